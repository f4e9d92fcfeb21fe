name: bohachevsky
bounds: null  # the textbook range
