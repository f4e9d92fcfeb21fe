# @package _global_
# Section 5.4: 15 runs without noise against 15 on Guadalupe's snapshot, on f1 to f10.
defaults:
  - override /task: robustness

seed: 1
