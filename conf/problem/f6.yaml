name: f6
bounds: null  # the textbook range
