# It needs no tuning. Set its budget with maxfev.
name: adaptive
batch: null   # the most points in a generation; set it to the number of workers
noisy: false  # true if the same point can give different values
