"""Cirq's simulators."""

from typing import Any

import cirq
import numpy as np

from hgqga import checks
from hgqga.arrays import Bits
from hgqga.backends.noise import NOISELESS, Noise, Simulator
from hgqga.backends.piecewise import PiecewiseBackend
from hgqga.ir import Circuit

_SIMULATORS = {"state_vector": cirq.Simulator, "density_matrix": cirq.DensityMatrixSimulator}
_FIXED_GATES = {"H": cirq.H, "X": cirq.X, "CNOT": cirq.CNOT}
_SMALL_MATRIX = 10  # qubits


def to_cirq(circuit: Circuit, noise: Noise = NOISELESS) -> Any:
    """The circuit in Cirq, with all its qubits measured under the key `bits`."""
    qubits = cirq.LineQubit.range(circuit.width)
    operations = []
    for gate in circuit.gates:
        kind = cirq.ry(gate.angle) if gate.name == "RY" else _FIXED_GATES[gate.name]
        own = [qubits[q] for q in gate.qubits]
        operations.append(kind.on(*own))
        if noise.depolarizing:
            operations += cirq.depolarize(noise.depolarizing).on_each(own)
    if noise.readout:
        operations += cirq.bit_flip(noise.readout).on_each(qubits)
    return cirq.Circuit(*operations, cirq.measure(*qubits, key="bits"))


class CirqBackend(Simulator, PiecewiseBackend):
    """`device` is `state_vector` (`cirq.Simulator`) or `density_matrix`."""

    name = "cirq"

    def __init__(
        self, device: str = "state_vector", depolarizing: float = 0.0, readout: float = 0.0
    ) -> None:
        super().__init__(depolarizing, readout)
        self.device = checks.choice("the device of backend cirq", device, _SIMULATORS)
        if self.device == "density_matrix":
            self.max_width //= 2

    def sample_circuit(self, circuit: Circuit, shots: int, seed: int) -> Bits:
        device = self.device
        # Under noise a state vector is simulated anew for each shot, and a density matrix once.
        if self._noise and circuit.width <= _SMALL_MATRIX:
            device = "density_matrix"
        result = _SIMULATORS[device](seed=seed).run(
            to_cirq(circuit, self._noise), repetitions=shots
        )
        return np.asarray(result.measurements["bits"], bool)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "device": self.device}
