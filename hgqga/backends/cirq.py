"""The backend `cirq`: Cirq's simulators, any sampler, and Google's processors and noisy models.

`cirq_backend` chooses the class for a device. All but the plain simulators go through the hardware
layer, and `Placer` fits their circuits to the device's qubits and gates. A *piece* is a group of
qubits that gates connect.
"""

import dataclasses
import functools
import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import cirq
import networkx
import numpy as np

from hgqga import checks
from hgqga.arrays import Bits
from hgqga.backends.base import MAX_WIDTH, Backend, BackendError, PiecewiseBackend, check_width
from hgqga.backends.hardware import BlockingBackend, Device, HardwareBackend, JobFailed
from hgqga.backends.hardware.adapter import ChipMap, Note, usable_sites
from hgqga.backends.hardware.backend import BackgroundCalls, SimulatedHardware
from hgqga.backends.hardware.faults import is_not_found
from hgqga.backends.hardware.spending import HardwareOptions
from hgqga.backends.noise import NOISELESS, Noise, Simulator
from hgqga.ir import Batch, Circuit, split
from hgqga.ir.circuit import CircuitSize
from hgqga.ir.gates import ALL_GATES
from hgqga.ir.pieces import widest_piece

_SIMULATORS = {"state_vector": cirq.Simulator, "density_matrix": cirq.DensityMatrixSimulator}
_GOOGLE_MODELS = ("rainbow", "weber", "willow_pink")
_FIXED_GATES = {"H": cirq.H, "X": cirq.X, "CNOT": cirq.CNOT}
_ROTATIONS = {
    "RX": cirq.rx,
    "RY": cirq.ry,
    "RZ": cirq.rz,
    "RZZ": lambda angle: cirq.ZZPowGate(exponent=angle / np.pi, global_shift=-0.5),
}
# Parts of the names of error rates in Google's calibrations.
_READOUT_METRICS, _GATE_METRICS = ("p00_error", "p11_error"), ("pauli_error",)
_ERROR_METRICS = _READOUT_METRICS + _GATE_METRICS
_MAPPED_METRICS = {1: _READOUT_METRICS, 2: _GATE_METRICS}  # on one qubit, and on a coupler
_SMALL_DENSITY_MATRIX = 10  # qubits
_SMALL_MODEL_PIECE = 4  # qubits; under a processor's many noise channels, a wider one is too slow


def cirq_backend(
    device: Any = "state_vector", depolarizing: float = 0.0, readout: float = 0.0, **hardware: Any
) -> Backend:
    """Make the backend for one of Cirq's simulators, samplers or processors.

    Args:
        device: the simulator "state_vector" or "density_matrix"; one of Google's noisy models
            "rainbow", "weber" and "willow_pink"; or a `cirq.Sampler`, a processor, or a function
            that returns either. Samplers and processors count as paid, noisy hardware.
        depolarizing: the probability that a gate leaves an X, Y or Z error on each of its qubits.
            Only the two simulators take it.
        readout: the probability that a measured bit flips. Only the two simulators take it.
        hardware: the limits, prices and caps that `HardwareBackend` lists. A simulator that is
            given a size, a shot limit or a price is planned and billed like a device.

    Returns:
        The backend.
    """
    hardware_options = HardwareOptions.from_keywords(hardware, cirq_backend, "cirq")
    if isinstance(device, str):
        names = [*_SIMULATORS, *_GOOGLE_MODELS]
        device = checks.choice("the device of backend cirq", device, names)
        if device in _SIMULATORS:
            simulator = CirqSimulator(device, depolarizing, readout)
            if hardware_options.describes_device:
                return SimulatedHardware(simulator, **hardware)
            return simulator
    if Noise(depolarizing, readout):
        raise checks.BadValue(
            f"depolarizing and readout need the device {' or '.join(_SIMULATORS)}"
        )
    if isinstance(device, str):
        return GoogleModelBackend(device, **hardware)
    device = device() if callable(device) else device
    if hasattr(getattr(device, "processor", device), "get_device"):  # a processor, or its sampler
        return ProcessorBackend(device, **hardware)
    if isinstance(device, cirq.Sampler):
        return SamplerBackend(device, **hardware)
    raise checks.BadType(
        "the device of backend cirq must be a name, a cirq.Sampler, a processor or a function that "
        f"returns one, got a {type(device).__name__}"
    )


class CirqSimulator(Simulator, PiecewiseBackend):
    """The backend for Cirq's local simulators. `device` is "state_vector" or "density_matrix"."""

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
        if self._noise and circuit.width <= _SMALL_DENSITY_MATRIX:
            device = "density_matrix"
        converted = to_cirq(circuit, self._noise)
        converted.append(cirq.measure(*cirq.LineQubit.range(circuit.width), key="bits"))
        result = _SIMULATORS[device](seed=seed).run(converted, repetitions=shots)
        return np.asarray(result.measurements["bits"], bool)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "device": self.device}


class SamplerBackend(BlockingBackend):
    """The backend for any `cirq.Sampler`. If that has a `device`, circuits are fitted to it."""

    name = "cirq"
    ir_gates = ALL_GATES

    def __init__(self, sampler: Any, **options: Any) -> None:
        super().__init__(**options)
        self._sampler, self.device = sampler, type(sampler).__name__
        chip = getattr(sampler, "device", None)
        self._placer = Placer(self.device, chip, {}) if getattr(chip, "metadata", None) else None

    def describe(self, widest: int) -> Device:
        return self._placer.describe(widest) if self._placer else _unknown_device(self.device)

    def execute(self, circuit: Any, shots: int, seed: int) -> Bits:
        return _read_bits(self._sampler.run(circuit, repetitions=shots))

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "device": self.device}


class GoogleModelBackend(BlockingBackend):
    """A local simulation of one of Google's processors, with its median calibration's noise."""

    name = "cirq"
    ir_gates = ALL_GATES
    paid = False

    def __init__(self, device: str, **options: Any) -> None:
        super().__init__(**options)
        self.device = device
        _load_google_model(device)  # so that a missing package is reported now

    def describe(self, widest: int) -> Device:
        return _load_google_model(self.device).placer.describe(widest)

    def execute(self, circuit: Any, shots: int, seed: int) -> Bits:
        model = _load_google_model(self.device)
        model.chip.validate_circuit(circuit)
        if max(map(len, circuit.get_independent_qubit_sets())) > _SMALL_MODEL_PIECE:
            simulator = _trajectory_simulator(model.noise, seed)
        else:
            simulator = cirq.DensityMatrixSimulator(
                noise=model.noise, seed=seed, dtype=np.complex128
            )
        return _read_bits(simulator.run(circuit, repetitions=shots))

    def refuse_wide_pieces(self, batch: Batch) -> None:
        check_width(widest_piece(batch), MAX_WIDTH, str(self))

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "device": self.device}


def _trajectory_simulator(noise: Any, seed: int) -> Any:
    """Return a simulator that draws each shot's errors, and so needs only a state vector."""
    try:
        from qsimcirq import QSimSimulator
    except ImportError:  # qsim is not built for every platform, and Cirq's own is far slower
        return cirq.Simulator(noise=noise, seed=seed)
    return QSimSimulator(noise=noise, seed=seed)


class _GoogleModel(NamedTuple):
    placer: "Placer"
    chip: Any  # a `cirq.Device`
    noise: Any  # a `cirq.NoiseModel`


@functools.cache
def _load_google_model(name: str) -> _GoogleModel:
    """Load the layout and the noise model of one of Google's processors, by its name.

    Google's own virtual machine is not used, since it cannot be seeded anew for each job.
    """
    with checks.require_extra("google", f"device {name}"):
        from cirq_google import NoiseModelFromGoogleNoiseProperties, engine
    chip = engine.create_device_from_processor_id(name)
    noise = NoiseModelFromGoogleNoiseProperties(engine.load_device_noise_properties(name))
    placer = Placer(name, chip, engine.load_median_device_calibration(name))
    return _GoogleModel(placer, chip, noise)


class ProcessorBackend(HardwareBackend):
    """The backend for a processor of Google's Quantum Engine.

    `source` is the processor, or its sampler. Our tag for a job serves as the id of both Google's
    program and Google's job, so the job can be found even if the reply to its submission is lost.
    """

    name = "cirq"
    ir_gates = ALL_GATES
    finds_tags = True

    def __init__(self, source: Any, **options: Any) -> None:
        super().__init__(**options)
        self._source, self._processor = source, getattr(source, "processor", source)
        self.device = str(self._processor.processor_id)
        self.keeps_jobs = not hasattr(self._processor, "get_program")  # only a virtual one has it
        self._results = BackgroundCalls[Any]()
        self._placer: Placer | None = None
        self._has_read_device = False

    def describe(self, widest: int) -> Device:
        if not self._has_read_device:
            chip = self._processor.get_device()
            if chip.metadata:
                calibration = self._processor.get_current_calibration() or {}
                self._placer = Placer(self.device, chip, calibration)
            self._has_read_device = True
        device = self._placer.describe(widest) if self._placer else _unknown_device(self.device)
        return dataclasses.replace(device, max_circuits=1)

    def submit(self, circuits: Sequence[Any], shots: int, seed: int, note: Note) -> str:
        sampler = self._source.get_sampler() if self._source is self._processor else self._source
        job = self._processor.run_sweep(
            circuits[0],
            repetitions=shots,
            program_id=note["tag"],
            job_id=note["tag"],
            run_name=sampler.run_name,
            snapshot_id=sampler.snapshot_id,
            device_config_name=sampler.device_config_name,
        )
        self._results.start(note["tag"], job.results)
        return str(note["tag"])

    def find(self, note: Note) -> Note | None:
        try:
            self._get_job(note).execution_status()
        except Exception as error:
            if isinstance(error, KeyError) or is_not_found(error):  # a local engine has KeyError
                return None
            raise
        return {**note, "id": note["tag"]}

    def fetch(self, note: Note) -> list[Bits] | None:
        if note["tag"] not in self._results:
            self._results.start(note["tag"], self._get_job(note).results)
        try:
            results = self._results.poll(note["tag"])
        except Exception as error:
            if self._get_job(note).execution_status().name in ("FAILURE", "CANCELLED"):
                raise JobFailed(self._faults.describe(error)) from None
            raise
        return None if results is None else list(map(_read_bits, results))

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "device": self.device}

    def _get_job(self, note: Note) -> Any:
        engine = self._processor.engine() or self._processor  # a local processor may have none
        return engine.get_program(note["tag"]).get_job(note["tag"])


class Placer:
    """Places circuits on a Cirq device's best qubits and couplers, and compiles them to its gates.

    `calibration` holds Google's error metrics. If it is empty, all qubits count as equally good.
    """

    def __init__(self, name: str, chip: Any, calibration: Mapping[str, Any]) -> None:
        self._name, self._map = name, _chip_map(chip, calibration)
        graph, errors = _usable_graph(chip, calibration)
        if not graph:
            raise BackendError(f"{name} can measure no qubit, by its latest calibration")
        # Sorted, since the order of a set would give a seed another run in each process.
        self._graph = networkx.Graph(sorted(map(sorted, graph.edges)))
        self._graph.add_nodes_from(sorted(graph))
        largest_component = max(networkx.connected_components(self._graph), key=len)
        self._connected_graph = self._graph.subgraph(largest_component)
        # The qubits, and coupled pairs that share no qubit, each with the best first.
        self._qubits = sorted(graph, key=lambda q: (errors.get(frozenset([q]), 0), q))
        pairs = map(sorted, networkx.max_weight_matching(self._graph, maxcardinality=True))
        self._pairs = sorted(pairs, key=lambda pair: (errors.get(frozenset(pair), 0), pair))
        # Sycamore chips also list CZ, but are calibrated for √iSWAP.
        gatesets = getattr(chip.metadata, "compilation_target_gatesets", ())
        preferred = [g for g in gatesets if isinstance(g, cirq.SqrtIswapTargetGateset)]
        self._gateset = next(iter([*preferred, *gatesets]), None)

    def describe(self, widest: int) -> Device:
        """Return a `Device` with this chip's size and a function that compiles circuits for it.

        `widest` is the most qubits that gates connect in any circuit. If it is over two, circuits
        need routing, and each may then use only `widest` qubits.
        """
        if widest > 2:
            qubits = min(widest, len(self._connected_graph))
            return Device(self._name, qubits, convert=self._route, size_of=_size_of, chip=self._map)
        by_name = {_qubit_name(q): q for q in itertools.chain(*self._pairs, self._qubits)}
        return Device(
            self._name,
            len(self._qubits),
            len(self._pairs),
            convert=self._place_on_best_qubits,
            names=list(by_name),
            place=lambda circuit, names: self._place(circuit, [by_name[name] for name in names]),
            size_of=_size_of,
            chip=self._map,
        )

    def _place_on_best_qubits(self, circuit: Circuit) -> Any:
        """Compile a circuit with its pairs on the best couplers, and the rest on good qubits."""
        by_width = {pieces.batch.width: pieces.qubits for pieces in split(Batch.of([circuit]))}
        paired, single = np.ravel(by_width.get(2, [])), np.ravel(by_width.get(1, []))
        mapping = dict(zip(paired, itertools.chain(*self._pairs), strict=False))
        free = [qubit for qubit in self._qubits if qubit not in mapping.values()]
        mapping |= zip(single, free, strict=False)
        return self._place(circuit, [mapping[q] for q in range(circuit.width)])

    def _place(self, circuit: Circuit, qubits: Sequence[Any]) -> Any:
        """Compile a circuit to the device's gates, with its qubit q on the device's `qubits[q]`."""
        placed_pieces = []
        for pieces in split(Batch.of([circuit])):
            for piece, indices in zip(pieces.batch, pieces.qubits, strict=True):
                mapping = {cirq.LineQubit(i): qubits[q] for i, q in enumerate(indices)}
                compiled = _compile(to_cirq(piece).freeze(), self._gateset)
                placed_pieces.append(compiled.transform_qubits(mapping))
        return _add_measurements(cirq.Circuit.zip(*placed_pieces), qubits)

    def _route(self, circuit: Circuit) -> Any:
        """Compile a circuit for the device, with swaps wherever a gate's qubits are not coupled."""
        line = cirq.LineQubit.range(circuit.width)
        gates = cirq.Circuit(cirq.I.on_each(line), to_cirq(circuit))  # so idle qubits are placed
        routed, initial, swapped = cirq.RouteCQC(self._connected_graph).route_circuit(gates)
        compiled = _compile(routed.freeze(), self._gateset)
        # Fewer moments leave the qubits less time to decay. One- and two-qubit gates stay apart.
        compiled = cirq.stratified_circuit(compiled, categories=[lambda op: len(op.qubits) == 2])
        return _add_measurements(compiled, [swapped[initial[qubit]] for qubit in line])


def _usable_graph(chip: Any, calibration: Mapping[str, Any]) -> tuple[Any, dict[Any, float]]:
    """Return a device's graph without its bad qubits and couplers, and their summed error rates.

    The key of an error rate is the frozenset of its one or two qubits.
    """
    graph = networkx.Graph(chip.metadata.nx_graph)
    errors: dict[frozenset[Any], float] = {}
    for metric in sorted(m for m in calibration if any(word in m for word in _ERROR_METRICS)):
        rates = {frozenset(site): values[0] for site, values in calibration[metric].items()}
        for site in rates.keys() - set(usable_sites(rates)):
            if len(site) == 1:
                graph.remove_nodes_from(site)
            else:
                graph.remove_edges_from([tuple(site)])
        errors |= {site: errors.get(site, 0) + rate for site, rate in rates.items()}
    return graph, errors


def _chip_map(chip: Any, calibration: Mapping[str, Any]) -> ChipMap:
    """Return a device's qubits and couplers with their error rates, from its calibration.

    A qubit's rate is the mean of its errors in reading 0 and 1. A coupler's is that of its best
    two-qubit gate.
    """
    graph, rates = chip.metadata.nx_graph, defaultdict[frozenset[Any], list[float]](list)
    for metric in sorted(calibration):
        for site, values in calibration[metric].items():
            if any(word in metric for word in _MAPPED_METRICS.get(len(site), ())):
                rates[frozenset(site)].append(values[0])
    readout = {_qubit_name(q): float(np.mean(rates[frozenset([q])] or 0)) for q in sorted(graph)}
    couplers = [
        (_qubit_name(first), _qubit_name(second), min(rates[frozenset([first, second])], default=0))
        for first, second in sorted(map(sorted, graph.edges))
    ]
    return ChipMap(readout, couplers)


def _size_of(circuit: Any) -> CircuitSize:
    """Return the size of a Cirq circuit that has been placed on a device."""
    gates = sum(len(operation.qubits) == 2 for operation in circuit.all_operations())
    return CircuitSize(gates, len(circuit), list(map(_qubit_name, sorted(circuit.all_qubits()))))


def _qubit_name(qubit: Any) -> str:
    return f"{qubit.row}_{qubit.col}" if isinstance(qubit, cirq.GridQubit) else str(qubit)


@functools.lru_cache(1024)  # a run has a few dozen distinct pieces
def _compile(gates: Any, gateset: Any) -> Any:
    return cirq.optimize_for_target_gateset(gates, gateset=gateset).unfreeze()


def _unknown_device(name: str) -> Device:
    """Describe a sampler of unknown size: no limits, and circuits on plain line qubits."""

    def convert(circuit: Circuit) -> Any:
        return _add_measurements(to_cirq(circuit), cirq.LineQubit.range(circuit.width))

    return Device(name, convert=convert)


def to_cirq(circuit: Circuit, noise: Noise = NOISELESS) -> Any:
    """Convert a circuit to Cirq, on line qubits, with noise channels but without measurements."""
    qubits = cirq.LineQubit.range(circuit.width)
    operations = []
    for gate in circuit.gates:
        if gate.angle is None:
            cirq_gate = _FIXED_GATES[gate.name]
        else:
            cirq_gate = _ROTATIONS[gate.name](gate.angle)
        operands = [qubits[q] for q in gate.qubits]
        operations.append(cirq_gate.on(*operands))
        if noise.depolarizing:
            operations += cirq.depolarize(noise.depolarizing).on_each(operands)
    if noise.readout:
        operations += cirq.bit_flip(noise.readout).on_each(qubits)
    return cirq.Circuit(operations)


def _add_measurements(gates: Any, qubits: Sequence[Any]) -> Any:
    """Return a Cirq circuit followed by a measurement of each qubit, with the keys q0, q1, ….

    One joint measurement would make a noisy simulator build the state of all the qubits together.
    """
    measurements = cirq.Moment(cirq.measure(qubit, key=f"q{q}") for q, qubit in enumerate(qubits))
    return gates + cirq.Circuit(measurements)


def _read_bits(result: Any) -> Bits:
    """Return the bits (shots, width) of a Cirq result whose measurement keys are q0, q1, …."""
    columns = result.measurements
    return np.hstack([columns[f"q{q}"] for q in range(len(columns))]).astype(bool)
