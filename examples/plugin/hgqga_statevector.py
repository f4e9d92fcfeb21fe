"""An hgqga backend on Qiskit's Statevector."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from hgqga.backends import PiecewiseBackend
from hgqga.ir import Circuit


class StatevectorBackend(PiecewiseBackend):
    def sample_circuit(self, circuit: Circuit, shots: int, seed: int) -> np.ndarray:
        compiled = QuantumCircuit(circuit.width)
        methods = {"H": compiled.h, "X": compiled.x, "RY": compiled.ry, "CNOT": compiled.cx}
        for gate in circuit.gates:
            angles = [] if gate.angle is None else [gate.angle]
            methods[gate.name](*angles, *gate.qubits)
        state = Statevector(compiled)
        state.seed(seed)
        # Qiskit writes qubit 0 last.
        return np.array([[bit == "1" for bit in shot[::-1]] for shot in state.sample_memory(shots)])
