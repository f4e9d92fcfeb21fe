name: gramacy_lee
bounds: null  # the textbook range
