name: draw
level: 1
generation: null  # 0 is a level's initial one; null is 1, the first with crossover, if there is one
