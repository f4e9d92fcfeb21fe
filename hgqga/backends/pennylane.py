"""PennyLane's devices."""

from importlib import metadata
from typing import Any

import numpy as np
import pennylane as qml

from hgqga import checks
from hgqga.arrays import Bits
from hgqga.backends.piecewise import PiecewiseBackend
from hgqga.backends.registry import needing_extra
from hgqga.ir import Circuit

_GATES = {"H": qml.Hadamard, "X": qml.PauliX, "RY": qml.RY, "CNOT": qml.CNOT}


def to_tape(circuit: Circuit, shots: int) -> Any:
    """The circuit as a PennyLane tape."""
    operations = [
        _GATES[gate.name](*([] if gate.angle is None else [gate.angle]), wires=gate.qubits)
        for gate in circuit.gates
    ]
    # Without wires=, the columns would come in the order in which the wires first appear.
    return qml.tape.QuantumScript(operations, [qml.sample(wires=range(circuit.width))], shots=shots)


class PennyLaneBackend(PiecewiseBackend):
    """`device` names any installed PennyLane simulator."""

    name = "pennylane"

    def __init__(self, device: str = "default.qubit") -> None:
        if str(device).lower().startswith("qiskit."):
            with needing_extra("ibm", f"device {device}"):
                import pennylane_qiskit  # noqa: F401
        installed = sorted(metadata.entry_points(group="pennylane.plugins").names)
        self.device = checks.choice("the device of backend pennylane", device, installed)
        if self.device == "qiskit.remote":
            raise checks.BadValue(
                "qiskit.remote would send one job for every piece: use backend ibm or ibm_fake"
            )
        if self.device == "default.mixed":
            self.max_width //= 2

    def sample_circuit(self, circuit: Circuit, shots: int, seed: int) -> Bits:
        # A new device for each circuit: with one seed, Aer would repeat its draw on every call.
        qiskit = self.device.startswith("qiskit.")
        seeding = {"seed_simulator": seed, "seed_transpiler": seed} if qiskit else {"seed": seed}
        device = qml.device(self.device, wires=circuit.width, **seeding)
        (samples,) = qml.execute([to_tape(circuit, shots)], device, diff_method=None, cache=False)
        return np.asarray(samples, bool).reshape(shots, circuit.width)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "device": self.device}
