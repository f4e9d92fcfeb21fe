"""Cirq's simulators."""

from typing import Any

import cirq
import numpy as np

from hgqga.arrays import Bits
from hgqga.backends.cirq.circuits import gates_of
from hgqga.backends.noise import Simulator
from hgqga.backends.piecewise import PiecewiseBackend
from hgqga.ir import Circuit

SIMULATORS = {"state_vector": cirq.Simulator, "density_matrix": cirq.DensityMatrixSimulator}
_SMALL_MATRIX = 10  # qubits


class CirqSimulator(Simulator, PiecewiseBackend):
    """`device` is `state_vector` (`cirq.Simulator`) or `density_matrix`."""

    name = "cirq"

    def __init__(
        self, device: str = "state_vector", depolarizing: float = 0.0, readout: float = 0.0
    ) -> None:
        super().__init__(depolarizing, readout)
        self.device = device
        if self.device == "density_matrix":
            self.max_width //= 2

    def sample_circuit(self, circuit: Circuit, shots: int, seed: int) -> Bits:
        device = self.device
        # Under noise a state vector is simulated anew for each shot, and a density matrix once.
        if self._noise and circuit.width <= _SMALL_MATRIX:
            device = "density_matrix"
        converted = gates_of(circuit, self._noise)
        converted.append(cirq.measure(*cirq.LineQubit.range(circuit.width), key="bits"))
        result = SIMULATORS[device](seed=seed).run(converted, repetitions=shots)
        return np.asarray(result.measurements["bits"], bool)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "device": self.device}
