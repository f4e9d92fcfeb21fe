# It needs no tuning. Set its budget with maxfev.
name: adaptive
