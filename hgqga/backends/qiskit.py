"""The adapter of any Qiskit `BackendV2`."""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import rustworkx
from qiskit import QuantumCircuit, transpile
from qiskit.providers import BackendV2, JobStatus
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import (
    CouplingMap,
    InstructionProperties,
    Target,
    generate_preset_pass_manager,
)

from hgqga import checks
from hgqga.arrays import Bits
from hgqga.backends.base import BackendError
from hgqga.backends.hardware import Device, HardwareBackend, JobFailed
from hgqga.backends.hardware.adapter import Note, good_parts
from hgqga.backends.hardware.faults import Gone, is_passing
from hgqga.ir import Circuit

# Compiles circuits for the good qubits of a Qiskit target.


_NEEDED = ("sx", "x", "u2", "u3", "r")  # of every qubit, if the device has them at all

Sites = dict[str, dict[Any, Any]]  # each operation's properties, by its qubits or None for any two


class Chip:
    """The qubits and couplers that work, by a target's calibration."""

    def __init__(self, name: str, target: Any) -> None:
        self.name, self.target, self.sites = name, target, _good_sites(target)
        gates = [self.sites[gate] for gate in _NEEDED if gate in self.sites]
        measured = sorted(self.sites.get("measure", ()))
        qubits = [site[0] for site in measured if all(site in sites for sites in gates)]
        if not qubits:
            raise BackendError(f"{name} can measure no qubit, by its latest calibration")
        couplers = [site for sites in self.sites.values() for site in sites]
        if None in couplers:
            couplers = list(itertools.combinations(qubits, 2))
        self.graph = rustworkx.PyGraph(multigraph=False)
        self.graph.add_nodes_from(range(target.num_qubits))
        self.graph.add_edges_from_no_data([site for site in couplers if len(site) == 2])
        self.graph.remove_nodes_from(sorted(set(range(target.num_qubits)) - set(qubits)))
        self._whole = Region(self, qubits)
        largest = max(rustworkx.connected_components(self.graph), key=len)
        self._joined = Region(self, sorted(largest))

    def region(self, widest: int) -> "Region":
        """Where pieces of up to this width go. Bad parts cut off islands that only pairs fit."""
        return self._whole if widest <= 2 else self._joined


def placed(logical: Any, names: Sequence[str], **device: Any) -> Any:
    """A Qiskit circuit on these qubits of a `backend` or `target`, with no gates merged."""
    layout = list(map(int, names))
    return transpile(logical, initial_layout=layout, optimization_level=0, **device)


class Region:
    """Some good qubits of a chip. The transpiler sees no others, so it cannot use them."""

    def __init__(self, chip: Chip, qubits: Sequence[int]) -> None:
        self._chip, self._qubits = chip, list(qubits)
        graph = chip.graph.subgraph(qubits)
        matching = rustworkx.max_weight_matching(graph, max_cardinality=True)
        pairs = sorted(sorted(graph[node] for node in pair) for pair in matching)
        self.qubits, self.pairs = len(qubits), len(pairs)
        self.names = [str(qubit) for qubit in dict.fromkeys(itertools.chain(*pairs, qubits))]

    def compile(self, logical: Any) -> Any:
        """A Qiskit circuit in the chip's own gates, placed by Qiskit. It keeps its bits."""
        narrow = self._transpiler.run(logical)
        physical = QuantumCircuit(self._chip.target.num_qubits)
        physical.add_register(*narrow.cregs)
        return physical.compose(narrow, self._qubits[: narrow.num_qubits], copy=False)

    @cached_property
    def _transpiler(self) -> Any:
        places = {qubit: place for place, qubit in enumerate(self._qubits)}
        target = Target(num_qubits=len(places))
        for name, sites in self._chip.sites.items():
            own = {
                site and tuple(places[qubit] for qubit in site): _rounded(properties)
                for site, properties in sites.items()
                if all(qubit in places for qubit in site or ())
            }
            if own:
                target.add_instruction(self._chip.target.operation_from_name(name), own, name=name)
        return generate_preset_pass_manager(target=target, seed_transpiler=1)


def _rounded(properties: Any) -> Any:
    """An operation's properties, with an error rate that sums exactly in any order.

    Qiskit's VF2Layout adds the rates in a random order, so rounding would choose between equally
    good placements, and a seed would not repeat its run.
    """
    if properties is None or properties.error is None:
        return properties
    return InstructionProperties(properties.duration, round(properties.error * 2**32) / 2**32)


def _good_sites(target: Any) -> Sites:
    """Where each operation works. IBM's client has left out what IBM calls not operational."""
    good: Sites = {}
    for name in sorted(target.operation_names):
        operation = target.operation_from_name(name)
        if isinstance(operation, type) or operation.num_qubits not in (1, 2):
            continue  # control flow and the like, which the IR lacks
        sites = target[name]
        if None in sites and operation.num_qubits == 1:  # no calibration: it works everywhere
            sites = {(qubit,): None for qubit in range(target.num_qubits)}
        errors = {site: getattr(known, "error", 0) or 0 for site, known in sites.items()}
        good[name] = {site: sites[site] for site in good_parts(errors)}
    if not any(getattr(known, "error", 0) for sites in good.values() for known in sites.values()):
        # Between equal qubits Qiskit chooses by chance, and a seed would not repeat its run.
        for sites in good.values():
            sites |= {s: InstructionProperties(error=(1 + sum(s)) / 2**20) for s in sites if s}
    return good


# The adapter of any Qiskit `BackendV2`.


_GENERIC = "generic"
_METHODS = {"H": "h", "X": "x", "RY": "ry", "RZ": "rz", "CNOT": "cx"}  # of a QuantumCircuit
_OWN_STAGES = ("get_translation_stage_plugin", "get_scheduling_stage_plugin")


def to_qiskit(circuit: Circuit) -> Any:
    """The circuit in Qiskit, with qubit q measured into bit q."""
    converted = QuantumCircuit(circuit.width, circuit.width)
    for gate in circuit.gates:
        add = getattr(converted, _METHODS[gate.name])
        add(*([] if gate.angle is None else [gate.angle]), *gate.qubits)
    converted.measure(range(circuit.width), range(circuit.width))
    return converted


class QiskitBackend(HardwareBackend):
    """`device` is a `BackendV2`, a function that returns one, or `generic`.

    That is Qiskit's made-up noisy device, as a grid of 4 × 4 qubits.
    """

    name = "qiskit"
    supports_rz = True

    def __init__(self, device: Any = _GENERIC, **options: Any) -> None:
        super().__init__(**options)
        if isinstance(device, str) and device.lower() == _GENERIC:
            device = GenericBackendV2(16, coupling_map=CouplingMap.from_grid(4, 4), seed=1)
            self.paid = False
        self._backend = _checked(device() if callable(device) else device)
        self.device = str(self._backend.name)
        self.keeps_jobs = hasattr(self._backend, "retrieve_job")  # as IonQ's and IQM's have
        self._jobs: dict[str, Any] = {}

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "device": self.device}

    @functools.cached_property
    def _chip(self) -> Chip | None:
        target = self._backend.target
        return Chip(self.device, target) if target.num_qubits else None

    def describe(self, widest: int) -> Device:
        backend, region = self._backend, self._chip.region(widest) if self._chip else None
        stated = (getattr(backend, name, None) for name in ("max_shots", "MAX_SHOTS"))
        low, high = _shot_range(backend)
        return Device(
            self.device,
            qubits=region.qubits if region else None,
            pairs=region.pairs if region else None,
            min_shots=low,
            max_shots=min(filter(None, (high, *stated)), default=None),
            max_circuits=backend.max_circuits,
            convert=functools.partial(self._compiled, region),
            names=region.names if region else (),
            place=lambda circuit, names: placed(to_qiskit(circuit), names, backend=backend),
        )

    def _compiled(self, region: Region | None, circuit: Circuit) -> Any:
        logical, backend = to_qiskit(circuit), self._backend
        if region is None:
            return transpile(logical, backend, seed_transpiler=1)
        compiled = region.compile(logical)
        if not any(hasattr(backend, stage) for stage in _OWN_STAGES):
            return compiled
        # The provider's own passes, such as AQT's limits on angles. The qubits stay in place.
        layout = list(range(compiled.num_qubits))
        return transpile(compiled, backend, initial_layout=layout, optimization_level=1)

    def submit(self, circuits: Sequence[Any], shots: int, seed: int, note: Note) -> str:
        known, options = self._backend.options, dict[str, Any](shots=shots)
        if hasattr(known, "seed_simulator"):  # a fixed one would give every job the same draw
            options["seed_simulator"] = seed
        # On Aer, the state vector of a packed large device would not fit in memory.
        if hasattr(known, "noise_model") and getattr(known, "method", "") in (None, "automatic"):
            options["method"] = "matrix_product_state"
        job = self._backend.run(list(circuits), **options)
        job_id = str(job.job_id()) if self.paid else f"local-{seed}"
        self._jobs[job_id] = job
        return job_id

    def find(self, note: Note) -> Note | None:
        if found := super().find(note):
            with self._asking(note) as job:
                job.status()
        return found

    def fetch(self, note: Note) -> list[Bits] | None:
        with self._asking(note) as job:
            return self._samples(job, note)

    @contextlib.contextmanager
    def _asking(self, note: Note) -> Iterator[Any]:
        """A job. Providers share no error for one that they lack, so any lasting error says so."""
        try:
            if note["id"] not in self._jobs:
                self._jobs[note["id"]] = self._backend.retrieve_job(note["id"])
            yield self._jobs[note["id"]]
        except Exception as error:
            if isinstance(error, JobFailed) or is_passing(error):
                raise
            raise Gone(f"could not fetch job {note['id']}: {self._faults.reason(error)}") from None

    def _samples(self, job: Any, note: Note) -> list[Bits] | None:
        if (status := job.status()) is JobStatus.CANCELLED:
            raise JobFailed(ending="was cancelled")
        if status is JobStatus.ERROR:
            raise JobFailed(self._reason(job))
        if status is not JobStatus.DONE:
            return None
        result = job.result()
        del self._jobs[note["id"]]
        if not result.success:
            raise JobFailed(result.status)
        return [_bits(result.get_counts(number)) for number in range(note["circuits"])]

    def _reason(self, job: Any) -> str | None:
        """Why a job has failed. Qiskit has no one way to ask."""
        try:
            reason = job.error_message() if hasattr(job, "error_message") else job.result().status
        except Exception as error:
            return self._faults.reason(error)
        return reason and str(reason)


def _checked(backend: Any) -> Any:
    if not isinstance(backend, BackendV2):
        given = checks.quote(backend) if isinstance(backend, str) else type(backend).__name__
        raise checks.BadType(
            "the device of backend qiskit must be a BackendV2, a function that returns one "
            f"(backend.device=lab.py:make), or {_GENERIC}; got {given}"
        )
    if type(backend).__module__ == "qiskit_ibm_runtime.ibm_backend":
        raise checks.BadValue(
            f"IBM's devices take no job through BackendV2.run: use backend ibm:{backend.name}"
        )
    return backend


def _shot_range(backend: Any) -> tuple[int, int | None]:
    """The limits that a backend's options check, where they do."""
    limits = getattr(backend.options, "validator", {}).get("shots")
    return (int(limits[0]), int(limits[1])) if isinstance(limits, tuple) else (1, None)


def _bits(counts: dict[str, int]) -> Bits:
    """A row for each shot. Qiskit writes bit 0 last."""
    outcomes = [[bit == "1" for bit in reversed(key.replace(" ", ""))] for key in counts]
    return np.repeat(np.array(outcomes, bool), list(counts.values()), axis=0)
