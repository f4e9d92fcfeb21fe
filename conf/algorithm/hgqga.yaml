name: hgqga
chromosomes: 3          # m
bits: 5                 # n, qubits per variable
levels: 3               # k, nested granules
iterations: 7           # generations after the initial one, per level
delta: pi/8             # the initial rotation
mu: 0.15                # the mutation probability of a free qubit
elitism: reinforcement  # or pure, deterministic
rho: pi/8               # the reinforcement step
shots: 1                # with more, the most frequent outcome counts
navigation: paper       # or centred: each granule lies around the best point so far
zoom: 0.25              # a centred granule's width, as a share of the one before
