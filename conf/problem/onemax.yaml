name: onemax
dimensions: 5
bounds: null  # the textbook range
