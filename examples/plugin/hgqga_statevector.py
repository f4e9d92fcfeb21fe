"""An hgqga backend on Qiskit's Statevector."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from hgqga.backends import PiecewiseBackend
from hgqga.ir import Circuit

METHODS = {"H": "h", "X": "x", "RX": "rx", "RY": "ry", "RZ": "rz", "CNOT": "cx", "RZZ": "rzz"}


class StatevectorBackend(PiecewiseBackend):
    ir_gates = tuple(METHODS)

    def sample_circuit(self, circuit: Circuit, shots: int, seed: int) -> np.ndarray:
        compiled = QuantumCircuit(circuit.width)
        for gate in circuit.gates:
            angles = [] if gate.angle is None else [gate.angle]
            getattr(compiled, METHODS[gate.name])(*angles, *gate.qubits)
        state = Statevector(compiled)
        state.seed(seed)
        # Qiskit writes qubit 0 last.
        return np.array([[bit == "1" for bit in shot[::-1]] for shot in state.sample_memory(shots)])
