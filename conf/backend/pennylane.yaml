name: pennylane
device: default.qubit  # or lightning.qubit, default.mixed, qiskit.aer
