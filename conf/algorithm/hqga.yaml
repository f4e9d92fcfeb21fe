# HGQGA with one level; hgqga.yaml explains the settings.
name: hqga
chromosomes: 3
bits: 5
iterations: 7
delta: pi/8
mu: 0.15
elitism: reinforcement
rho: pi/8
shots: 1
