"""The backend `pennylane`, for any of PennyLane's devices.

`pennylane_backend` chooses the class for a device. The known local simulators run directly, and
every other device goes through the hardware layer, since it may charge for its jobs.
"""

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
from hgqga.backends.base import Backend, BackendError, PiecewiseBackend, format_backend
from hgqga.backends.hardware import BlockingBackend, Device
from hgqga.backends.hardware.backend import SimulatedHardware
from hgqga.backends.hardware.faults import FaultHandler
from hgqga.backends.hardware.spending import HardwareOptions, lowest_limit
from hgqga.backends.noise import NOISELESS, Noise, Simulator
from hgqga.ir import Circuit
from hgqga.ir.gates import ALL_GATES, GATES

# By name and not by prefix: a third party may call its hardware anything.
_LOCAL_SIMULATORS = {
    *(f"default.{kind}" for kind in ("qubit", "mixed", "clifford", "tensor")),
    *(f"lightning.{kind}" for kind in ("qubit", "gpu", "amdgpu", "kokkos", "tensor")),
    *("default.gaussian", "default.qutrit", "default.qutrit.mixed"),  # local, if of no use here
    *("null.qubit", "reference.qubit", "qiskit.aer", "qiskit.basicaer", "qiskit.basicsim"),
    *("cirq.simulator", "cirq.mixedsimulator", "qulacs.simulator", "braket.local.qubit"),
}
_MIXED = "default.mixed"  # the one simulator that takes PennyLane's noise channels
# For the first part of a device's name: the extra of hgqga that installs it, and its module.
_PLUGINS = {"qiskit": ("ibm", "pennylane_qiskit"), "braket": ("braket", "braket.pennylane_plugin")}
# These packages hold 2^qubits numbers in memory, however the circuit splits, and `default.mixed`
# holds 4^qubits. IonQ's makes them from the counts, so it would fail after the job is paid for.
_MAX_QUBITS_BY_PACKAGE = {"pennylane": 20, "pennylane_lightning": 20, "pennylane_ionq": 24}
_MAX_MIXED_QUBITS = 10

log = logging.getLogger(__name__)


def pennylane_backend(
    device: Any = "default.qubit",
    depolarizing: float = 0.0,
    readout: float = 0.0,
    *,
    options: Mapping[str, Any] | None = None,
    **hardware: Any,
) -> Backend:
    """Make the backend for one of PennyLane's devices.

    Args:
        device: an installed device's name, a device object, or a function that returns one. All
            but the known local simulators, given by name, count as paid, noisy hardware.
        depolarizing: the probability that a gate leaves an X, Y or Z error on each of its qubits.
            Only a local simulator takes it, and `default.mixed` then runs in its place.
        readout: the probability that a measured bit flips, on the same terms.
        options: keywords for `qml.device`, if `device` is a name. "wires" gives the device's size.
        hardware: the limits, prices and caps that `HardwareBackend` lists. A simulator that is
            given a size, a shot limit or a price is planned and billed like a device.

    Returns:
        The backend.
    """
    hardware_options = HardwareOptions.from_keywords(hardware, pennylane_backend, "pennylane")
    if isinstance(device, str):
        device = DeviceFactory(device, options)
        if device.is_local:
            simulator = PennyLaneSimulator(device, depolarizing, readout)
            if hardware_options.describes_device:
                return SimulatedHardware(simulator, **hardware)
            return simulator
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


class DeviceFactory:
    """Makes PennyLane devices from an installed device's name and the keywords in `options`.

    Each circuit gets a new device, since a simulator with one seed would repeat its draws.
    """

    def __init__(self, name: str, options: Mapping[str, Any] | None) -> None:
        installed = metadata.entry_points(group="pennylane.plugins")
        family = name.lower().partition(".")[0]
        if family in _PLUGINS and name not in installed.names:
            extra, module = _PLUGINS[family]
            with checks.require_extra(extra, f"device {name}"):
                __import__(module)
        what = "the device of backend pennylane, unless you install its plugin,"
        self.name = checks.choice(what, name, sorted(installed.names))
        if self.name == "qiskit.remote":
            raise checks.BadValue(
                "qiskit.remote would lose its job in a crash: use backend qiskit, ibm or ibm_fake"
            )
        self.is_local = self.name in _LOCAL_SIMULATORS
        self.options = _check_options({} if options is None else options)
        wires = self.options.get("wires")
        self.size = None if wires is None else checks.whole("options.wires", wires, 1)
        with checks.require_extra(None, f"device {self.name}"):
            device_class = installed[self.name].load()
        self.package = device_class.__module__.partition(".")[0]
        takes_seed = "seed" in inspect.signature(device_class).parameters
        self.seed_keywords = ["seed"] if takes_seed else []
        if self.name.startswith("qiskit."):
            self.seed_keywords = ["seed_simulator", "seed_transpiler"]

    def make_device(self, width: int, seed: int) -> Any:
        """Make a device of `width` wires. A fixed seed among the options is mixed with `seed`."""
        keywords = {**dict.fromkeys(self.seed_keywords, seed), **self.options, "wires": width}
        for key, value in self.options.items():
            if "seed" in key and type(value) is int:
                keywords[key] = seeds.derive(seed, abs(value))
        return qml.device(self.name, **keywords)

    def settings(self) -> dict[str, Any]:
        """Return the device's name and options for a journal, without credentials.

        For hardware, the keywords that PennyLane's `config.toml` adds are under "configured".
        """
        family = self.name.partition(".")[0]
        sections = () if self.is_local else ("main", f"{family}.global", self.name)
        configured = {
            key: value
            for section in sections
            for key, value in qml.default_config[section].items()
            if key not in (*self.options, "shots", "wires")
        }
        keywords = credentials.to_plain_data({"options": self.options, "configured": configured})
        return {"device": self.name, **{key: value for key, value in keywords.items() if value}}


def _check_options(options: object) -> dict[str, Any]:
    """Return a device's keywords as a dict, or raise if they are no mapping or set `shots`."""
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


class PennyLaneSimulator(Simulator, PiecewiseBackend):
    """The backend for PennyLane's local simulators. Under noise it uses `default.mixed`."""

    name = "pennylane"

    def __init__(
        self, factory: DeviceFactory, depolarizing: float = 0.0, readout: float = 0.0
    ) -> None:
        super().__init__(depolarizing, readout)
        if self._noise and factory.name != _MIXED:
            if factory.name != "default.qubit":
                log.warning(
                    "%s takes no noise channels, so %s runs in its place.", factory.name, _MIXED
                )
            factory = DeviceFactory(_MIXED, factory.options)
        if not factory.seed_keywords:
            log.warning("%s takes no seed, so a run on it cannot be repeated.", factory.name)
        self._factory, self.device = factory, factory.name
        if self.device == _MIXED:
            self.max_width //= 2
        if any("noise" in key or "readout" in key for key in factory.options):
            self.noisy = True

    def sample_circuit(self, circuit: Circuit, shots: int, seed: int) -> Bits:
        # Nothing is retried here, but an error becomes one line without credentials.
        device = FaultHandler(self).retry(
            f"make PennyLane's {self.device}",
            lambda: self._factory.make_device(circuit.width, seed),
        )
        try:
            return _run_tape(to_tape(circuit, shots, self._noise), device)
        except (DeviceError, ImportError) as error:
            raise BackendError(
                f"PennyLane's {self.device} cannot run the circuit: {error}"
            ) from error

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), **self._factory.settings()}


class PennyLaneHardware(BlockingBackend):
    """The backend for a PennyLane device that may charge for its jobs.

    `source` is the device, or a `DeviceFactory`. Each call blocks, since PennyLane cannot fetch a
    job by its id.
    """

    name = "pennylane"
    ir_gates = ALL_GATES

    def __init__(self, source: Any, **options: Any) -> None:
        super().__init__(**options)
        self._source, self.device = source, str(source.name)
        if isinstance(source, DeviceFactory):
            size, package = source.size, source.package
        else:
            size, package = len(source.wires) if source.wires else None, _package_of(source)
        size = lowest_limit(size, self._hardware_options.qubits)
        limit = _MAX_MIXED_QUBITS if self.device == _MIXED else _MAX_QUBITS_BY_PACKAGE.get(package)
        if size and limit and size > limit:
            message = "%s needs memory for every outcome, so circuits use %d of its %d qubits."
            log.warning(message, self.device, limit, size)
            size = limit
        self._size = size

    def describe(self, widest: int) -> Device:
        return Device(self.device, self._size)

    def prepare(self, widest: int) -> Device:
        # A wrong keyword or a missing credential shows here, where it cannot have cost anything.
        if isinstance(self._source, DeviceFactory) and not self.jobs_sent:
            self._source.make_device(widest, 1)
        return self.describe(widest)

    def execute(self, circuit: Circuit, shots: int, seed: int) -> Bits:
        device = self._source
        if isinstance(device, DeviceFactory):
            device = device.make_device(circuit.width, seed)
        return _run_tape(to_tape(circuit, shots), device)

    def settings(self) -> dict[str, Any]:
        settings = {**super().settings(), "device": self.device}
        if isinstance(self._source, DeviceFactory):
            settings |= self._source.settings()
        return settings

    def __str__(self) -> str:
        options = [f"{key}={value}" for key, value in self.settings().get("options", {}).items()]
        return format_backend(self.name, [self.device, *options])


def to_tape(circuit: Circuit, shots: int, noise: Noise = NOISELESS) -> Any:
    """Convert a circuit to a PennyLane tape that samples every wire, with noise channels if any."""
    operations = []
    for gate in circuit.gates:
        angles = [] if gate.angle is None else [gate.angle]
        operations.append(getattr(qml, GATES[gate.name].pennylane)(*angles, wires=gate.qubits))
        if noise.depolarizing:
            operations += [qml.DepolarizingChannel(noise.depolarizing, q) for q in gate.qubits]
    if noise.readout:
        operations += [qml.BitFlip(noise.readout, q) for q in range(circuit.width)]
    # Without wires=, the columns would come in the order in which the wires first appear.
    return qml.tape.QuantumScript(operations, [qml.sample(wires=range(circuit.width))], shots=shots)


def _run_tape(tape: Any, device: Any) -> Bits:
    """Run a tape from `to_tape` on a device's first wires, and return its bits (shots, width)."""
    width = len(tape.measurements[0].wires)
    is_plugin = _package_of(device) not in ("pennylane", "pennylane_lightning")
    if is_plugin:
        # Braket takes no sample without an observable, and IonQ no circuit without a gate.
        measurements = [qml.sample(qml.Z(q)) for q in range(width)]
        tape = tape.copy(operations=tape.operations or [qml.RY(0.0, 0)], measurements=measurements)
    if device.wires is not None and list(device.wires[:width]) != list(range(width)):
        (tape,), _ = qml.map_wires(tape, dict(enumerate(device.wires)))
    # With the cache, equal circuits would get the same samples.
    (samples,) = qml.execute([tape], device, diff_method=None, cache=False)
    if is_plugin:
        return np.asarray(samples).reshape(width, -1).T < 0  # Z's eigenvalue −1 is the bit 1
    return np.asarray(samples, bool).reshape(-1, width)


def _package_of(device: Any) -> str:
    """Return the name of the top-level package that defines a PennyLane device."""
    return type(getattr(device, "target_device", device)).__module__.partition(".")[0]
