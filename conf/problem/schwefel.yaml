name: schwefel
dimensions: 2
bounds: null  # the textbook range
