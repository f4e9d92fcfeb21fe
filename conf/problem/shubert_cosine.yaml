name: shubert_cosine
bounds: null  # the textbook range
