name: quartic
dimensions: 2
bounds: null  # the textbook range
