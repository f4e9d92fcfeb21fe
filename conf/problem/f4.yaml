name: f4
bounds: null  # the textbook range
