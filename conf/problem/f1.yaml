name: f1
bounds: null  # the textbook range
