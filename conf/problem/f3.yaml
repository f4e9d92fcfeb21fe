name: f3
bounds: null  # the textbook range
