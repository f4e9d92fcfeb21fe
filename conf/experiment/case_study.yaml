# @package _global_
# Section 4.2: the Forrester function in 36 evaluations.
defaults:
  - override /problem: forrester

algorithm:
  iterations: 3
