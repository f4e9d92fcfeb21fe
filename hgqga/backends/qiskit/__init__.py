"""Any Qiskit backend, and the compiling for a target that IBM's backends share."""
