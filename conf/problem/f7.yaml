name: f7
bounds: null  # the textbook range
