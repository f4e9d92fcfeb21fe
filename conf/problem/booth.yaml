name: booth
bounds: null  # the textbook range
