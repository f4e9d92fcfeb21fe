"""IBM's devices and their noisy snapshots, through pennylane-qiskit and qiskit-ibm-runtime."""
