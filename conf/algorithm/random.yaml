# Uniform random search, with no circuit: the baseline of every comparison.
name: random
evaluations: null  # maxfev, or 72 for each variable
