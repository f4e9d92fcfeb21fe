"""PennyLane's devices."""

import inspect
import logging
from importlib import metadata
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.exceptions import DeviceError

from hgqga import checks
from hgqga.arrays import Bits
from hgqga.backends.base import BackendError
from hgqga.backends.noise import NOISELESS, Noise, Simulator
from hgqga.backends.piecewise import PiecewiseBackend
from hgqga.backends.registry import needing_extra
from hgqga.ir import Circuit

_GATES = {"H": qml.Hadamard, "X": qml.PauliX, "RY": qml.RY, "CNOT": qml.CNOT}
# By name and not by prefix: a third party may call its hardware anything.
_LOCAL_SIMULATORS = {
    *(f"default.{kind}" for kind in ("qubit", "mixed", "clifford", "tensor")),
    *(f"lightning.{kind}" for kind in ("qubit", "gpu", "amdgpu", "kokkos", "tensor")),
    *("null.qubit", "reference.qubit", "qiskit.aer", "qiskit.basicsim"),
}
_MIXED = "default.mixed"  # the one simulator that takes PennyLane's channels

log = logging.getLogger(__name__)


def to_tape(circuit: Circuit, shots: int, noise: Noise = NOISELESS) -> Any:
    """The circuit as a PennyLane tape."""
    operations = []
    for gate in circuit.gates:
        angles = [] if gate.angle is None else [gate.angle]
        operations.append(_GATES[gate.name](*angles, wires=gate.qubits))
        if noise.depolarizing:
            operations += [qml.DepolarizingChannel(noise.depolarizing, q) for q in gate.qubits]
    if noise.readout:
        operations += [qml.BitFlip(noise.readout, q) for q in range(circuit.width)]
    # Without wires=, the columns would come in the order in which the wires first appear.
    return qml.tape.QuantumScript(operations, [qml.sample(wires=range(circuit.width))], shots=shots)


class PennyLaneBackend(Simulator, PiecewiseBackend):
    """`device` names any installed PennyLane simulator."""

    name = "pennylane"

    def __init__(
        self, device: str = "default.qubit", depolarizing: float = 0.0, readout: float = 0.0
    ) -> None:
        super().__init__(depolarizing, readout)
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
        if self._noise:
            self.device = _for_channels(self.device)
        if self.device == _MIXED:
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
                [to_tape(circuit, shots, self._noise)], device, diff_method=None, cache=False
            )
        except (DeviceError, ImportError) as error:
            raise BackendError(
                f"PennyLane's {self.device} cannot run the circuit: {error}"
            ) from error
        return np.asarray(samples, bool).reshape(shots, circuit.width)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "device": self.device}


def _for_channels(device: str) -> str:
    """The simulator that stands in for `device` under noise."""
    if device not in _LOCAL_SIMULATORS:
        raise checks.BadValue(
            f"depolarizing and readout need a local simulator, such as {_MIXED}; got {device}"
        )
    if device not in ("default.qubit", _MIXED):
        log.warning("%s takes no noise channels, so %s runs in its place.", device, _MIXED)
    return _MIXED
