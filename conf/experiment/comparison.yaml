# @package _global_
# Section 5.3: tuned HGQGA against HQGA, 25 runs on each of 14 functions.
defaults:
  - override /task: compare

seed: 1
