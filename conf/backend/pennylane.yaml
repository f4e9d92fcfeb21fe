name: pennylane
device: default.qubit  # or lightning.qubit, default.mixed, qiskit.aer
depolarizing: 0.0  # the chance of X, Y or Z on each qubit of each gate
readout: 0.0       # the chance that a measured bit flips
max_jobs: 250      # executions on a device that is not a known local simulator
