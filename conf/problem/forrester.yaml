name: forrester
bounds: null  # the textbook range
