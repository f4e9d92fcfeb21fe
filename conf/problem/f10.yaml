name: f10
bounds: null  # the textbook range
