"""Cirq's simulators."""

from typing import Any

import cirq
import numpy as np

from hgqga import checks
from hgqga.arrays import Bits
from hgqga.backends.piecewise import PiecewiseBackend
from hgqga.ir import Circuit

_SIMULATORS = {"state_vector": cirq.Simulator, "density_matrix": cirq.DensityMatrixSimulator}
_FIXED_GATES = {"H": cirq.H, "X": cirq.X, "CNOT": cirq.CNOT}


def to_cirq(circuit: Circuit) -> Any:
    """The circuit in Cirq, with all its qubits measured under the key `bits`."""
    qubits = cirq.LineQubit.range(circuit.width)
    operations = []
    for gate in circuit.gates:
        kind = cirq.ry(gate.angle) if gate.name == "RY" else _FIXED_GATES[gate.name]
        operations.append(kind.on(*(qubits[q] for q in gate.qubits)))
    return cirq.Circuit(*operations, cirq.measure(*qubits, key="bits"))


class CirqBackend(PiecewiseBackend):
    """`device` is `state_vector` (`cirq.Simulator`) or `density_matrix`."""

    name = "cirq"

    def __init__(self, device: str = "state_vector") -> None:
        self.device = checks.choice("the device of backend cirq", device, _SIMULATORS)
        if self.device == "density_matrix":
            self.max_width //= 2

    def sample_circuit(self, circuit: Circuit, shots: int, seed: int) -> Bits:
        result = _SIMULATORS[self.device](seed=seed).run(to_cirq(circuit), repetitions=shots)
        return np.asarray(result.measurements["bits"], bool)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "device": self.device}
