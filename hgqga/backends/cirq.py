"""Cirq's simulators, and through the hardware layer any sampler, processor or model of Google's."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import cirq
import networkx
import numpy as np

from hgqga import checks
from hgqga.arrays import Bits
from hgqga.backends.base import Backend, BackendError
from hgqga.backends.hardware import BlockingBackend, Device, HardwareBackend, JobFailed
from hgqga.backends.hardware.adapter import Note, good_parts
from hgqga.backends.hardware.backend import Polled, SimulatedHardware
from hgqga.backends.hardware.faults import is_missing
from hgqga.backends.hardware.spending import HardwareOptions
from hgqga.backends.noise import NOISELESS, Noise, Simulator
from hgqga.backends.piecewise import PiecewiseBackend
from hgqga.ir import Batch, Circuit, split

# Circuits in Cirq: as they are, or on the qubits and in the gates of a device.


_FIXED_GATES = {"H": cirq.H, "X": cirq.X, "CNOT": cirq.CNOT}
_ROTATIONS = {"RY": cirq.ry, "RZ": cirq.rz}
_ERRORS = ("p00_error", "p11_error", "pauli_error")  # in the names of Google's metrics


def gates_of(circuit: Circuit, noise: Noise = NOISELESS) -> Any:
    """The circuit on line qubits, without measurements."""
    qubits = cirq.LineQubit.range(circuit.width)
    operations = []
    for gate in circuit.gates:
        kind = _FIXED_GATES[gate.name] if gate.angle is None else _ROTATIONS[gate.name](gate.angle)
        own = [qubits[q] for q in gate.qubits]
        operations.append(kind.on(*own))
        if noise.depolarizing:
            operations += cirq.depolarize(noise.depolarizing).on_each(own)
    if noise.readout:
        operations += cirq.bit_flip(noise.readout).on_each(qubits)
    return cirq.Circuit(operations)


def measured(gates: Any, qubits: Sequence[Any]) -> Any:
    """With a key for each qubit: a joint measurement makes a noisy simulator join their states."""
    last = cirq.Moment(cirq.measure(qubit, key=f"q{q}") for q, qubit in enumerate(qubits))
    return gates + cirq.Circuit(last)


def bits_of(result: Any) -> Bits:
    """The bits (shots, width) in the result of a `measured` circuit."""
    columns = result.measurements
    return np.hstack([columns[f"q{q}"] for q in range(len(columns))]).astype(bool)


def unplaced(circuit: Circuit) -> Any:
    """The circuit for a sampler that places and compiles it by itself."""
    return measured(gates_of(circuit), cirq.LineQubit.range(circuit.width))


class Placer:
    """Puts pieces on a device's best qubits and couplers. `calibration` is Google's, or empty."""

    def __init__(self, name: str, device: Any, calibration: Mapping[str, Any]) -> None:
        self._name, graph = name, networkx.Graph(device.metadata.nx_graph)
        errors: dict[frozenset[Any], float] = {}
        for metric in sorted(m for m in calibration if any(word in m for word in _ERRORS)):
            rates = {frozenset(site): values[0] for site, values in calibration[metric].items()}
            for site in rates.keys() - set(good_parts(rates)):
                if len(site) == 1:
                    graph.remove_nodes_from(site)
                else:
                    graph.remove_edges_from([tuple(site)])
            errors |= {site: errors.get(site, 0) + rate for site, rate in rates.items()}
        if not graph:
            raise BackendError(f"{name} can measure no qubit, by its latest calibration")
        # Sorted, since the order of a set would give a seed another run in each process.
        self._graph = networkx.Graph(sorted(map(sorted, graph.edges)))
        self._graph.add_nodes_from(sorted(graph))
        self._qubits = sorted(graph, key=lambda q: (errors.get(frozenset([q]), 0), q))
        pairs = map(sorted, networkx.max_weight_matching(self._graph, maxcardinality=True))
        self._pairs = sorted(pairs, key=lambda pair: (errors.get(frozenset(pair), 0), pair))
        # Sycamore chips also list CZ, but are calibrated for √iSWAP.
        gatesets = getattr(device.metadata, "compilation_target_gatesets", ())
        native = [each for each in gatesets if isinstance(each, cirq.SqrtIswapTargetGateset)]
        self._gateset = next(iter([*native, *gatesets]), None)

    def device(self, widest: int) -> Device:
        """Pieces of more than two qubits need routing, and are not packed beside one another."""
        if widest > 2:
            return Device(self._name, min(widest, len(self._joined)), convert=self._routed)
        named = {_name(qubit): qubit for qubit in itertools.chain(*self._pairs, self._qubits)}
        return Device(
            self._name,
            len(self._qubits),
            len(self._pairs),
            convert=self._packed,
            names=list(named),
            place=lambda circuit, names: self._placed(circuit, [named[name] for name in names]),
        )

    def _packed(self, circuit: Circuit) -> Any:
        groups = {pieces.batch.width: pieces.qubits for pieces in split(Batch.of([circuit]))}
        places = dict(zip(np.ravel(groups.get(2, [])), itertools.chain(*self._pairs), strict=False))
        free = [qubit for qubit in self._qubits if qubit not in places.values()]
        places |= zip(np.ravel(groups.get(1, [])), free, strict=False)
        return self._placed(circuit, [places[q] for q in range(circuit.width)])

    def _placed(self, circuit: Circuit, qubits: Sequence[Any]) -> Any:
        parts = []
        for pieces in split(Batch.of([circuit])):
            for piece, own in zip(pieces.batch, pieces.qubits, strict=True):
                spots = {cirq.LineQubit(place): qubits[q] for place, q in enumerate(own)}
                compiled = _compiled(gates_of(piece).freeze(), self._gateset)
                parts.append(compiled.transform_qubits(spots))
        return measured(cirq.Circuit.zip(*parts), qubits)

    @functools.cached_property
    def _joined(self) -> Any:
        return self._graph.subgraph(max(networkx.connected_components(self._graph), key=len))

    def _routed(self, circuit: Circuit) -> Any:
        line = cirq.LineQubit.range(circuit.width)
        gates = cirq.Circuit(cirq.I.on_each(line), gates_of(circuit))  # idle qubits need places too
        routed, start, swapped = cirq.RouteCQC(self._joined).route_circuit(gates)
        compiled = _compiled(routed.freeze(), self._gateset)
        return measured(compiled, [swapped[start[qubit]] for qubit in line])


def _name(qubit: Any) -> str:
    return f"{qubit.row}_{qubit.col}" if isinstance(qubit, cirq.GridQubit) else str(qubit)


@functools.lru_cache(1024)  # a run has a few dozen distinct pieces
def _compiled(gates: Any, gateset: Any) -> Any:
    return cirq.optimize_for_target_gateset(gates, gateset=gateset).unfreeze()


# The adapters of a Cirq sampler, of a processor, and of Google's noisy models.


MODELS = ("rainbow", "weber", "willow_pink")


class SamplerBackend(BlockingBackend):
    """Any `cirq.Sampler`. If it has a `device` with qubits, circuits are placed on them."""

    name = "cirq"
    supports_rz = True

    def __init__(self, sampler: Any, **options: Any) -> None:
        super().__init__(**options)
        self._sampler, self.device = sampler, type(sampler).__name__
        own = getattr(sampler, "device", None)
        self._placer = Placer(self.device, own, {}) if getattr(own, "metadata", None) else None

    def describe(self, widest: int) -> Device:
        return (
            self._placer.device(widest) if self._placer else Device(self.device, convert=unplaced)
        )

    def execute(self, circuit: Any, shots: int, seed: int) -> Bits:
        return bits_of(self._sampler.run(circuit, repetitions=shots))

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "device": self.device}


class GoogleModel(BlockingBackend):
    """One of Google's processors, simulated here with the noise of its median calibration."""

    name = "cirq"
    supports_rz = True
    paid = False

    def __init__(self, device: str, **options: Any) -> None:
        super().__init__(**options)
        self.device = device
        _model(device)

    def describe(self, widest: int) -> Device:
        return _model(self.device)[0].device(widest)

    def execute(self, circuit: Any, shots: int, seed: int) -> Bits:
        _, chip, noise = _model(self.device)
        chip.validate_circuit(circuit)
        simulator = cirq.DensityMatrixSimulator(noise=noise, seed=seed, dtype=np.complex128)
        return bits_of(simulator.run(circuit, repetitions=shots))

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "device": self.device}


@functools.cache
def _model(name: str) -> tuple[Placer, Any, Any]:
    """The parts of Google's virtual machine, which as a whole takes no new seed for each job."""
    with checks.require_extra("google", f"device {name}"):
        from cirq_google import NoiseModelFromGoogleNoiseProperties, engine
    chip = engine.create_device_from_processor_id(name)
    noise = NoiseModelFromGoogleNoiseProperties(engine.load_device_noise_properties(name))
    return Placer(name, chip, engine.load_median_device_calibration(name)), chip, noise


class ProcessorBackend(HardwareBackend):
    """A processor of Google's engine, or its sampler. A job and its program have our tag as id."""

    name = "cirq"
    supports_rz = True
    finds_tags = True

    def __init__(self, source: Any, **options: Any) -> None:
        super().__init__(**options)
        self._source, self._processor = source, getattr(source, "processor", source)
        self.device = str(self._processor.processor_id)
        self.keeps_jobs = not hasattr(self._processor, "get_program")  # only a virtual one has it
        self._results = Polled[Any]()

    @functools.cached_property
    def _placer(self) -> Placer | None:
        chip, calibration = self._processor.get_device(), self._processor.get_current_calibration
        return Placer(self.device, chip, calibration() or {}) if chip.metadata else None

    def describe(self, widest: int) -> Device:
        own = self._placer.device(widest) if self._placer else Device(self.device, convert=unplaced)
        return dataclasses.replace(own, max_circuits=1)

    def submit(self, circuits: Sequence[Any], shots: int, seed: int, note: Note) -> str:
        sampler = self._source.get_sampler() if self._source is self._processor else self._source
        chosen = {k: getattr(sampler, k) for k in ("run_name", "snapshot_id", "device_config_name")}
        ids = dict.fromkeys(("program_id", "job_id"), note["tag"])
        job = self._processor.run_sweep(circuits[0], repetitions=shots, **ids, **chosen)
        self._results.start(note["tag"], job.results)
        return str(note["tag"])

    def _job(self, note: Note) -> Any:
        holder = self._processor.engine() or self._processor  # a local one may have no engine
        return holder.get_program(note["tag"]).get_job(note["tag"])

    def find(self, note: Note) -> Note | None:
        try:
            self._job(note).execution_status()
        except Exception as error:
            if isinstance(error, KeyError) or is_missing(error):  # a local engine raises the first
                return None
            raise
        return {**note, "id": note["tag"]}

    def fetch(self, note: Note) -> list[Bits] | None:
        if note["tag"] not in self._results:
            self._results.start(note["tag"], self._job(note).results)
        try:
            results = self._results.poll(note["tag"])
        except Exception as error:
            if self._job(note).execution_status().name in ("FAILURE", "CANCELLED"):
                raise JobFailed(self._faults.reason(error)) from None
            raise
        return results and list(map(bits_of, results))

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "device": self.device}


# Cirq's simulators.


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


# Cirq's simulators, and through the hardware layer any sampler, processor or model of Google's.


def cirq_backend(
    device: Any = "state_vector", depolarizing: float = 0.0, readout: float = 0.0, **hardware: Any
) -> Backend:
    """`device` is a name, a `cirq.Sampler`, a processor, or a function that returns one of those.

    The names are `state_vector`, `density_matrix`, and Google's `rainbow`, `weber`, `willow_pink`.
    """
    terms = HardwareOptions.of(hardware, cirq_backend, "cirq")
    if isinstance(device, str):
        device = checks.choice("the device of backend cirq", device, [*SIMULATORS, *MODELS])
        if device in SIMULATORS:
            simulator = CirqSimulator(device, depolarizing, readout)
            return (
                SimulatedHardware(simulator, **hardware) if terms.describe_a_device else simulator
            )
    if Noise(depolarizing, readout):
        raise checks.BadValue(f"depolarizing and readout need the device {' or '.join(SIMULATORS)}")
    if isinstance(device, str):
        return GoogleModel(device, **hardware)
    device = device() if callable(device) else device
    if hasattr(getattr(device, "processor", device), "get_device"):  # or a processor's sampler
        return ProcessorBackend(device, **hardware)
    if isinstance(device, cirq.Sampler):
        return SamplerBackend(device, **hardware)
    raise checks.BadType(
        "the device of backend cirq must be a name, a cirq.Sampler, a processor or a function that "
        f"returns one, got a {type(device).__name__}"
    )
