"""PennyLane's devices: its local simulators, and through the hardware layer any other."""

import inspect
import logging
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.exceptions import DeviceError

from hgqga import checks, seeds
from hgqga.arrays import Bits
from hgqga.backends import credentials
from hgqga.backends.base import Backend, BackendError
from hgqga.backends.hardware import BlockingBackend, Device
from hgqga.backends.hardware.backend import SimulatedHardware
from hgqga.backends.hardware.faults import Faults
from hgqga.backends.hardware.spending import HardwareOptions
from hgqga.backends.noise import NOISELESS, Noise, Simulator
from hgqga.backends.piecewise import PiecewiseBackend
from hgqga.ir import Circuit

# An installed PennyLane device, known by its name and made anew for each circuit.


# By name and not by prefix: a third party may call its hardware anything.
_LOCAL_SIMULATORS = {
    *(f"default.{kind}" for kind in ("qubit", "mixed", "clifford", "tensor")),
    *(f"lightning.{kind}" for kind in ("qubit", "gpu", "amdgpu", "kokkos", "tensor")),
    *("default.gaussian", "default.qutrit", "default.qutrit.mixed"),  # local, if of no use here
    *("null.qubit", "reference.qubit", "qiskit.aer", "qiskit.basicaer", "qiskit.basicsim"),
    *("cirq.simulator", "cirq.mixedsimulator", "qulacs.simulator", "braket.local.qubit"),
}
_EXTRAS = {"qiskit": ("ibm", "pennylane_qiskit"), "braket": ("braket", "braket.pennylane_plugin")}


class Plugin:
    """`options` are the device's own keywords. `wires` among them gives its size."""

    def __init__(self, name: str, options: Mapping[str, Any] | None) -> None:
        installed = metadata.entry_points(group="pennylane.plugins")
        family = name.lower().partition(".")[0]
        if family in _EXTRAS and name not in installed.names:
            with checks.require_extra(_EXTRAS[family][0], f"device {name}"):
                __import__(_EXTRAS[family][1])
        what = "the device of backend pennylane, unless you install its plugin,"
        self.name = checks.choice(what, name, sorted(installed.names))
        if self.name == "qiskit.remote":
            raise checks.BadValue(
                "qiskit.remote would lose its job in a crash: use backend qiskit, ibm or ibm_fake"
            )
        self.is_local = self.name in _LOCAL_SIMULATORS
        self.options = _checked({} if options is None else options)
        wires = self.options.get("wires")
        self.size = None if wires is None else checks.whole("options.wires", wires, 1)
        with checks.require_extra(None, f"device {self.name}"):
            kind = installed[self.name].load()
        self.package = kind.__module__.partition(".")[0]
        self.seed_keywords = ["seed"] if "seed" in inspect.signature(kind).parameters else []
        if self.name.startswith("qiskit."):
            self.seed_keywords = ["seed_simulator", "seed_transpiler"]

    def device(self, width: int, seed: int) -> Any:
        """A new device for each circuit: with one seed, a simulator would repeat its draw."""
        own = {
            key: seeds.derive(seed, abs(value))
            for key, value in self.options.items()
            if "seed" in key and type(value) is int
        }
        keywords = {**dict.fromkeys(self.seed_keywords, seed), **self.options, **own}
        return qml.device(self.name, **{**keywords, "wires": width})

    def settings(self) -> dict[str, Any]:
        """The name and the options, with those that PennyLane's `config.toml` adds to hardware."""
        sections = "main", f"{self.name.partition('.')[0]}.global", self.name
        configured = {
            key: value
            for section in sections * (not self.is_local)
            for key, value in qml.default_config[section].items()
            if key not in (*self.options, "shots", "wires")
        }
        found = credentials.storable({"options": self.options, "configured": configured})
        return {"device": self.name, **{key: value for key, value in found.items() if value}}


def _checked(options: object) -> dict[str, Any]:
    if not isinstance(options, Mapping) or not all(isinstance(key, str) for key in options):
        raise checks.BadType(
            f"options must map a device's keywords to values, got a {type(options).__name__}"
        )
    if "shots" in options:
        raise checks.BadValue(
            "options.shots cannot be set, since each circuit has its own. For the device's limits, "
            "set min_shots and max_shots"
        )
    return dict(options)


# Circuits as PennyLane's tapes, and running one on a device.


_GATES = {"H": qml.Hadamard, "X": qml.PauliX, "RY": qml.RY, "RZ": qml.RZ, "CNOT": qml.CNOT}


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


def sampled(tape: Any, device: Any) -> Bits:
    """The bits (shots, width) of one of our tapes, on the device's first wires."""
    width = len(tape.measurements[0].wires)
    if not is_pennylanes_own(device):
        # Braket takes no sample without an observable, and IonQ no circuit without a gate.
        measurements = [qml.sample(qml.Z(q)) for q in range(width)]
        tape = tape.copy(operations=tape.operations or [qml.RY(0.0, 0)], measurements=measurements)
    if device.wires is not None and list(device.wires[:width]) != list(range(width)):
        (tape,), _ = qml.map_wires(tape, dict(enumerate(device.wires)))
    (samples,) = qml.execute([tape], device, diff_method=None, cache=False)  # no equal draws
    if is_pennylanes_own(device):
        return np.asarray(samples, bool).reshape(-1, width)
    return np.asarray(samples).reshape(width, -1).T < 0


def is_pennylanes_own(device: Any) -> bool:
    """Whether the device is one of PennyLane's own simulators, and no plugin's."""
    return package_of(device) in ("pennylane", "pennylane_lightning")


def package_of(device: Any) -> str:
    """The package that defines a device."""
    return type(getattr(device, "target_device", device)).__module__.partition(".")[0]


# The adapter of any PennyLane device that may bill.


# These hold an array of 2^qubits numbers here, or of 4^qubits, however the circuit splits.
# IonQ's plugin makes it from the counts, and so would run out of memory after the job is paid.
_WIDEST = {"pennylane": 20, "pennylane_lightning": 20, "pennylane_ionq": 24}
_WIDEST_MIXED = 10

log = logging.getLogger(__name__)


class PennyLaneHardware(BlockingBackend):
    """`source` is a `Plugin` or a device object. PennyLane cannot fetch a job by its id."""

    name = "pennylane"
    supports_rz = True

    def __init__(self, source: Any, **options: Any) -> None:
        super().__init__(**options)
        self._source, self.device = source, str(source.name)
        if isinstance(source, Plugin):
            size, package = source.size, source.package
        else:
            size, package = source.wires and len(source.wires), package_of(source)
        size = min(filter(None, (size, self._terms.qubits)), default=None)
        widest = _WIDEST_MIXED if self.device == "default.mixed" else _WIDEST.get(package)
        if size and widest and size > widest:
            log.warning(
                "%s needs memory for every outcome, so circuits use %d of its %d qubits.",
                *(self.device, widest, size),
            )
            size = widest
        self._size = size

    def describe(self, widest: int) -> Device:
        return Device(self.device, self._size)

    def prepare(self, widest: int) -> Device:
        # A wrong keyword or a missing credential shows here, where it cannot have cost anything.
        if isinstance(self._source, Plugin) and not self.jobs_sent:
            self._source.device(widest, 1)
        return self.describe(widest)

    def execute(self, circuit: Circuit, shots: int, seed: int) -> Bits:
        device = self._source
        if isinstance(device, Plugin):
            device = device.device(circuit.width, seed)
        return sampled(to_tape(circuit, shots), device)

    def settings(self) -> dict[str, Any]:
        own = self._source.settings() if isinstance(self._source, Plugin) else {}
        return {**super().settings(), "device": self.device, **own}

    def __str__(self) -> str:
        options = self.settings().get("options", {}).items()
        return f"{self.name} ({', '.join([self.device, *(f'{k}={v}' for k, v in options)])})"


# The local simulators that PennyLane runs.


_MIXED = "default.mixed"  # the one simulator that takes PennyLane's channels


class PennyLaneSimulator(Simulator, PiecewiseBackend):
    """Runs each distinct piece on a device of its own."""

    name = "pennylane"

    def __init__(self, plugin: Plugin, depolarizing: float = 0.0, readout: float = 0.0) -> None:
        super().__init__(depolarizing, readout)
        if self._noise and plugin.name != _MIXED:
            if plugin.name != "default.qubit":
                log.warning(
                    "%s takes no noise channels, so %s runs in its place.", plugin.name, _MIXED
                )
            plugin = Plugin(_MIXED, plugin.options)
        if not plugin.seed_keywords:
            log.warning("%s takes no seed, so a run on it cannot be repeated.", plugin.name)
        self._plugin, self.device = plugin, plugin.name
        if self.device == _MIXED:
            self.max_width //= 2
        if any("noise" in key or "readout" in key for key in plugin.options):
            self.noisy = True

    def sample_circuit(self, circuit: Circuit, shots: int, seed: int) -> Bits:
        device = Faults(0, self).retrying(
            f"make PennyLane's {self.device}", lambda: self._plugin.device(circuit.width, seed)
        )
        try:
            return sampled(to_tape(circuit, shots, self._noise), device)
        except (DeviceError, ImportError) as error:
            raise BackendError(
                f"PennyLane's {self.device} cannot run the circuit: {error}"
            ) from error

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), **self._plugin.settings()}


# PennyLane's devices: its local simulators, and through the hardware layer any other.


def pennylane_backend(
    device: Any = "default.qubit",
    depolarizing: float = 0.0,
    readout: float = 0.0,
    *,
    options: Mapping[str, Any] | None = None,
    **hardware: Any,
) -> Backend:
    """`device` is an installed device's name, a device, or a function that returns one.

    `options` are a named device's own keywords. All but the known local simulators are taken for
    paid, noisy hardware.
    """
    terms = HardwareOptions.of(hardware, pennylane_backend, "pennylane")
    if isinstance(device, str):
        device = Plugin(device, options)
        if device.is_local:
            simulator = PennyLaneSimulator(device, depolarizing, readout)
            return (
                SimulatedHardware(simulator, **hardware) if terms.describe_a_device else simulator
            )
    elif options:
        raise checks.BadValue("options go with a device's name: a device object has its own")
    else:
        device = device() if callable(device) else device
        if isinstance(device, qml.devices.LegacyDevice):
            device = qml.devices.LegacyDeviceFacade(device)
        if not isinstance(device, qml.devices.Device):
            raise checks.BadType(
                "the device of backend pennylane must be a name, a PennyLane device or a function "
                f"that returns one, got a {type(device).__name__}"
            )
    if Noise(depolarizing, readout):
        raise checks.BadValue(
            "depolarizing and readout need a local simulator by its name, such as default.mixed; "
            f"got {device.name}"
        )
    return PennyLaneHardware(device, **hardware)
