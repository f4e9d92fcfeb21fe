"""PennyLane's devices."""

import base64
import inspect
import itertools
import logging
from collections.abc import Callable, Sequence
from importlib import metadata
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.exceptions import DeviceError

from hgqga import checks
from hgqga.arrays import Bits
from hgqga.backends.base import BackendError, Ledger, Plan
from hgqga.backends.noise import NOISELESS, Noise, Simulator
from hgqga.backends.piecewise import PiecewiseBackend
from hgqga.backends.registry import needing_extra
from hgqga.backends.spending import DEFAULT_MAX_JOBS, Spending
from hgqga.ir import Batch, Circuit, Workload, split

_GATES = {"H": qml.Hadamard, "X": qml.PauliX, "RY": qml.RY, "CNOT": qml.CNOT}
# By name and not by prefix: a third party may call its hardware anything.
_LOCAL_SIMULATORS = {
    *(f"default.{kind}" for kind in ("qubit", "mixed", "clifford", "tensor")),
    *(f"lightning.{kind}" for kind in ("qubit", "gpu", "amdgpu", "kokkos", "tensor")),
    *("default.gaussian", "default.qutrit", "default.qutrit.mixed"),  # local, if of no use here
    *("null.qubit", "reference.qubit", "qiskit.aer", "qiskit.basicaer", "qiskit.basicsim"),
    *("cirq.simulator", "cirq.mixedsimulator", "qulacs.simulator", "braket.local.qubit"),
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
    """`device` names any installed PennyLane device.

    One that is not a known local simulator is taken for hardware: noisy, and paid by the
    execution, of which it makes at most `max_jobs`.
    """

    name = "pennylane"

    def __init__(
        self,
        device: str = "default.qubit",
        depolarizing: float = 0.0,
        readout: float = 0.0,
        max_jobs: int = DEFAULT_MAX_JOBS,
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
        if self.device not in _LOCAL_SIMULATORS:
            self.paid = self.noisy = True
        self._spending = Spending(max_jobs)
        if self.device == _MIXED:
            self.max_width //= 2
        with needing_extra(None, f"device {self.device}"):
            options = inspect.signature(installed[self.device].load()).parameters
        # A device that takes no seed still runs, but cannot repeat a run.
        self._seed_keywords = ["seed"] if "seed" in options else []
        if self.device.startswith("qiskit."):
            self._seed_keywords = ["seed_simulator", "seed_transpiler"]

    def plan(self, workloads: Sequence[Workload]) -> list[Plan]:
        if not self.paid:
            return super().plan(workloads)
        jobs = shots = 0
        for work in workloads:
            pieces = sum(group.batch.size for group in split(work.example))
            # Equal pieces share an execution, but an example cannot say how many will be equal.
            jobs += work.batches * min(pieces, work.pieces or pieces)
            # Each piece takes its own shots, and other batches may fall into more pieces.
            most = pieces if work.batches == 1 else work.example.size * work.example.width
            shots += work.batches * most * work.shots
        return [Plan(self.device, jobs, jobs, shots)]

    def reserve(self, workloads: Callable[[], Sequence[Workload]]) -> None:
        if self.paid and (work := workloads()):
            self._spending.approve(*self.plan(work))

    def sample_with_ledger(self, batch: Batch, shots: int, seed: int, ledger: Ledger) -> Bits:
        if not self.paid:
            return self.sample(batch, shots, seed)
        numbers = itertools.count()

        def draw(circuit: Circuit, shots: int, seed: int) -> Bits:
            """A batch is many executions, and a crash must not lose the finished ones."""
            key = f"piece {next(numbers)}"
            if ledger.get(key) is None:
                bits = self.sample_circuit(circuit, shots, seed)
                ledger.put(key, base64.b64encode(np.packbits(bits).tobytes()).decode())
            packed = np.frombuffer(base64.b64decode(ledger.get(key)), np.uint8)
            return np.unpackbits(packed, count=shots * circuit.width).reshape(shots, -1) > 0

        return self._sample_with(draw, batch, shots, seed)

    def sample_circuit(self, circuit: Circuit, shots: int, seed: int) -> Bits:
        if self.paid:
            self._spending.spend()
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
