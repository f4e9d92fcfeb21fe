name: bird
bounds: null  # the textbook range
