name: shubert
bounds: null  # the textbook range
