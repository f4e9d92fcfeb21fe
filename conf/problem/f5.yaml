name: f5
bounds: null  # the textbook range
