name: f9
bounds: null  # the textbook range
