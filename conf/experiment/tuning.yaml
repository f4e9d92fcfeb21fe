# @package _global_
# Section 5.2: 32 settings x 15 runs x 14 functions.
defaults:
  - override /task: tune

seed: 1
