name: cirq
device: state_vector  # or density_matrix
