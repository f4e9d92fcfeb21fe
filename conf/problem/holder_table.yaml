name: holder_table
bounds: null  # the textbook range
