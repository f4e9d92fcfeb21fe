name: beale
bounds: null  # the textbook range
