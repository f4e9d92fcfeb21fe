# @package _global_
defaults:
  - override /problem: f1
  - override /backend: null

runs: 100
task:
  name: validate
  backends: null       # beside `backend`; with neither, every noiseless one installed
  shots: 1000
  alpha: 0.001         # the chance of a false alarm, over all tests together
  max_flip_rate: 0.15  # a backend of unknown noise disagrees above it
