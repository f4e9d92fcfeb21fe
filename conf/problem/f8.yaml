name: f8
bounds: null  # the textbook range
