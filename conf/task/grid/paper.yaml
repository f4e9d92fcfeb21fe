# @package _global_.task.grid
# The 32 settings of section 5.2, for HGQGA and its subclasses.
# Add any setting of any algorithm, as in task.grid.bits=[4,5].
# Set a key to null to take it from `algorithm`.
elitism: [deterministic, pure, reinforcement]
delta: [pi/8, pi/16]
mu: [0.15, 0.3]
rho: [pi/8, pi/16]  # with reinforcement only
levels_iterations: [[3, 7], [4, 5]]
