name: cirq
device: state_vector  # or density_matrix
depolarizing: 0.0  # the chance of X, Y or Z on each qubit of each gate
readout: 0.0       # the chance that a measured bit flips
