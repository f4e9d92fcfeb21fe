# @package _global_
# The paper's future work: centred navigation against the paper's, random search and coins.
defaults:
  - override /task: compare

seed: 1
algorithm:
  navigation: centred
  levels: 4
  iterations: 5
task:
  rivals: [hgqga, random, coin]
  tuning_runs: 0
