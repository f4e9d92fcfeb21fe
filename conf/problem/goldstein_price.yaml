name: goldstein_price
bounds: null  # the textbook range
