# @package _global_.task.grid
# The 32 settings of section 5.2. Add any other setting, as in +task.grid.bits=[4,5].
# Set a key to null to take it from `algorithm`.
elitism: [deterministic, pure, reinforcement]
delta: [pi/8, pi/16]
mu: [0.15, 0.3]
rho: [pi/8, pi/16]  # with reinforcement only
levels_iterations: [[3, 7], [4, 5]]
