"""PennyLane's devices."""

import inspect
from importlib import metadata
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.exceptions import DeviceError

from hgqga import checks
from hgqga.arrays import Bits
from hgqga.backends.base import BackendError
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
        installed = metadata.entry_points(group="pennylane.plugins")
        self.device = checks.choice(
            "the device of backend pennylane", device, sorted(installed.names)
        )
        if self.device == "qiskit.remote":
            raise checks.BadValue(
                "qiskit.remote would send one job for every piece: use backend ibm or ibm_fake"
            )
        if self.device == "default.mixed":
            self.max_width //= 2
        with needing_extra(None, f"device {self.device}"):
            options = inspect.signature(installed[self.device].load()).parameters
        # A device that takes no seed still runs, but cannot repeat a run.
        self._seed_keywords = ["seed"] if "seed" in options else []
        if self.device.startswith("qiskit."):
            self._seed_keywords = ["seed_simulator", "seed_transpiler"]

    def sample_circuit(self, circuit: Circuit, shots: int, seed: int) -> Bits:
        try:
            # A new device for each circuit: with one seed, Aer would repeat its draw on every call.
            device = qml.device(
                self.device, wires=circuit.width, **dict.fromkeys(self._seed_keywords, seed)
            )
            (samples,) = qml.execute(
                [to_tape(circuit, shots)], device, diff_method=None, cache=False
            )
        except (DeviceError, ImportError) as error:
            raise BackendError(
                f"PennyLane's {self.device} cannot run the circuit: {error}"
            ) from error
        return np.asarray(samples, bool).reshape(shots, circuit.width)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "device": self.device}
