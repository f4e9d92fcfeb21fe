name: f2
bounds: null  # the textbook range
