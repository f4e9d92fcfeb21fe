"""The backend `qiskit`, for any `BackendV2`, and the compiling of circuits that `ibm` shares.

A `Chip` finds the qubits and couplers of a device that work well enough, and a `Region` compiles
circuits onto some of them. A *site* is the tuple of qubits that an operation can act on.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Sequence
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
from hgqga.backends.hardware.adapter import Note, usable_sites
from hgqga.backends.hardware.faults import NotFound, is_transient
from hgqga.backends.hardware.spending import lowest_limit
from hgqga.ir import Circuit
from hgqga.ir.gates import ALL_GATES, GATES

# For each operation's name, its properties on each site. The site None means any two qubits.
Sites = dict[str, dict[Any, Any]]

_GENERIC = "generic"
_REQUIRED_GATES = ("sx", "x", "u2", "u3", "r")  # a usable qubit has all those that the device has
_PROVIDER_STAGES = ("get_translation_stage_plugin", "get_scheduling_stage_plugin")


class QiskitBackend(HardwareBackend):
    """The backend for any Qiskit `BackendV2`, such as a device of IonQ, IQM or AQT.

    Args:
        device: a `BackendV2` or a function that returns one, which counts as paid, noisy hardware;
            or "generic" for Qiskit's made-up noisy device, as a free grid of 4 × 4 qubits.
        options: the limits, prices and caps that `HardwareBackend` lists.
    """

    name = "qiskit"
    supported_gates = ALL_GATES

    def __init__(self, device: Any = _GENERIC, **options: Any) -> None:
        super().__init__(**options)
        if isinstance(device, str) and device.lower() == _GENERIC:
            device = GenericBackendV2(16, coupling_map=CouplingMap.from_grid(4, 4), seed=1)
            self.paid = False
        self._backend = _check_backend(device() if callable(device) else device)
        self.device = str(self._backend.name)
        self.keeps_jobs = hasattr(self._backend, "retrieve_job")  # as IonQ's and IQM's have
        self._jobs: dict[str, Any] = {}
        self._chip: Chip | None = None  # read at first use; stays None if the size is unknown

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "device": self.device}

    def describe(self, widest: int) -> Device:
        backend = self._backend
        if self._chip is None and (target := backend.target).num_qubits:
            self._chip = Chip(self.device, target)
        region = self._chip.region(widest) if self._chip else None
        min_shots, max_shots = _shot_limits(backend)
        return Device(
            self.device,
            qubits=region.qubits if region else None,
            pairs=region.pairs if region else None,
            min_shots=min_shots,
            max_shots=max_shots,
            max_circuits=backend.max_circuits,
            convert=functools.partial(self._compile, region),
            names=region.names if region else (),
            place=lambda circuit, names: compile_on(names, to_qiskit(circuit), backend=backend),
        )

    def submit(self, circuits: Sequence[Any], shots: int, seed: int, note: Note) -> str:
        defaults, options = self._backend.options, dict[str, Any](shots=shots)
        if hasattr(defaults, "seed_simulator"):  # a fixed one would give every job the same draw
            options["seed_simulator"] = seed
        # On Aer, the state vector of a packed large device would not fit in memory.
        is_aer = hasattr(defaults, "noise_model")
        if is_aer and getattr(defaults, "method", "") in (None, "automatic"):
            options["method"] = "matrix_product_state"
        job = self._backend.run(list(circuits), **options)
        job_id = str(job.job_id()) if self.paid else f"local-{seed}"
        self._jobs[job_id] = job
        return job_id

    def find(self, note: Note) -> Note | None:
        if found_note := super().find(note):
            with self._open_job(note) as job:
                job.status()  # raises if the provider no longer has the job
        return found_note

    def fetch(self, note: Note) -> list[Bits] | None:
        with self._open_job(note) as job:
            if (status := job.status()) is JobStatus.CANCELLED:
                raise JobFailed(ending="was cancelled")
            if status is JobStatus.ERROR:
                raise JobFailed(self._failure_reason(job))
            if status is not JobStatus.DONE:
                return None
            result = job.result()
            del self._jobs[note["id"]]
            if not result.success:
                raise JobFailed(result.status)
            return [_counts_to_bits(result.get_counts(i)) for i in range(note["circuits"])]

    def _compile(self, region: "Region | None", circuit: Circuit) -> Any:
        """Compile a circuit onto the qubits of `region`. If that is None, Qiskit picks them."""
        logical, backend = to_qiskit(circuit), self._backend
        if region is None:
            return transpile(logical, backend, seed_transpiler=1)
        compiled = region.compile(logical)
        if not any(hasattr(backend, stage) for stage in _PROVIDER_STAGES):
            return compiled
        # Run the provider's own passes, such as AQT's limits on angles. The qubits stay in place.
        layout = list(range(compiled.num_qubits))
        return transpile(compiled, backend, initial_layout=layout, optimization_level=1)

    @contextlib.contextmanager
    def _open_job(self, note: Note) -> Iterator[Any]:
        """Yield the Qiskit job with the id in this record, and turn lasting errors into `NotFound`.

        Providers have no common error for a job that they lack.
        """
        try:
            if note["id"] not in self._jobs:
                self._jobs[note["id"]] = self._backend.retrieve_job(note["id"])
            yield self._jobs[note["id"]]
        except Exception as error:
            if isinstance(error, JobFailed) or is_transient(error):
                raise
            reason = self._faults.describe(error)
            raise NotFound(f"could not fetch job {note['id']}: {reason}") from None

    def _failure_reason(self, job: Any) -> str | None:
        """Return the provider's explanation of a failed job, or None if it gives none."""
        try:
            reason = job.error_message() if hasattr(job, "error_message") else job.result().status
        except Exception as error:
            return self._faults.describe(error)
        return str(reason) if reason else None


def _check_backend(backend: Any) -> Any:
    """Return the argument if it is a `BackendV2` that takes jobs through `run`, or else raise."""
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


def _shot_limits(backend: Any) -> tuple[int, int | None]:
    """Return the fewest and the most shots that a Qiskit backend takes. None is no limit."""
    limits = getattr(backend.options, "validator", {}).get("shots")
    low, high = (int(limits[0]), int(limits[1])) if isinstance(limits, tuple) else (1, None)
    attributes = [getattr(backend, name, None) for name in ("max_shots", "MAX_SHOTS")]
    return low, lowest_limit(high, *attributes)


def _counts_to_bits(counts: dict[str, int]) -> Bits:
    """Expand Qiskit's counts, whose keys have bit 0 last, into bits of shape (shots, width)."""
    outcomes = [[bit == "1" for bit in reversed(key.replace(" ", ""))] for key in counts]
    return np.repeat(np.array(outcomes, bool), list(counts.values()), axis=0)


# --- Compiling ---


def to_qiskit(circuit: Circuit) -> Any:
    """Convert a circuit to a `QuantumCircuit` that measures qubit q into bit q."""
    converted = QuantumCircuit(circuit.width, circuit.width)
    for gate in circuit.gates:
        angles = [] if gate.angle is None else [gate.angle]
        getattr(converted, GATES[gate.name].qasm)(*angles, *gate.qubits)
    converted.measure(range(circuit.width), range(circuit.width))
    return converted


def compile_on(names: Sequence[str], logical: Any, **device: Any) -> Any:
    """Transpile the Qiskit circuit `logical` unoptimised, with its qubit q on qubit `names[q]`.

    `device` is the keyword `backend` or `target` of Qiskit's `transpile`.
    """
    layout = list(map(int, names))
    return transpile(logical, initial_layout=layout, optimization_level=0, **device)


class Chip:
    """The usable qubits and couplers of a device, by the error rates in its Qiskit `Target`."""

    def __init__(self, name: str, target: Any) -> None:
        self.name, self.target, self.sites = name, target, _usable_operations(target)
        required = [self.sites[gate] for gate in _REQUIRED_GATES if gate in self.sites]
        measurable = sorted(self.sites.get("measure", ()))
        qubits = [site[0] for site in measurable if all(site in sites for sites in required)]
        if not qubits:
            raise BackendError(f"{name} can measure no qubit, by its latest calibration")
        all_sites = [site for sites in self.sites.values() for site in sites]
        if None in all_sites:
            couplers = list(itertools.combinations(qubits, 2))
        else:
            couplers = [site for site in all_sites if len(site) == 2]
        self.graph = rustworkx.PyGraph(multigraph=False)
        self.graph.add_nodes_from(range(target.num_qubits))
        self.graph.add_edges_from_no_data(couplers)
        self.graph.remove_nodes_from(sorted(set(range(target.num_qubits)) - set(qubits)))
        self._whole_region = Region(self, qubits)
        largest_component = max(rustworkx.connected_components(self.graph), key=len)
        self._connected_region = Region(self, sorted(largest_component))

    def region(self, widest: int) -> "Region":
        """Return the qubits to use for circuits in which gates connect up to `widest` qubits.

        For one or two, those are all the usable qubits. For more, they are the chip's largest
        connected group, since bad qubits can split the chip into parts.
        """
        return self._whole_region if widest <= 2 else self._connected_region


class Region:
    """A set of a chip's usable qubits, and a transpiler that uses no others.

    `qubits` is their number. `pairs` is the largest number of disjoint coupled pairs among them.
    `names` lists the qubits, with those pairs first.
    """

    def __init__(self, chip: Chip, indices: Sequence[int]) -> None:
        self._chip, self._indices = chip, list(indices)
        self._transpiler: Any = None  # made at first use, since a plan needs none
        graph = chip.graph.subgraph(indices)
        matching = rustworkx.max_weight_matching(graph, max_cardinality=True)
        pairs = sorted(sorted(graph[node] for node in pair) for pair in matching)
        self.qubits, self.pairs = len(indices), len(pairs)
        self.names = [str(qubit) for qubit in dict.fromkeys(itertools.chain(*pairs, indices))]

    def compile(self, logical: Any) -> Any:
        """Transpile a Qiskit circuit to the chip's gates on this region. Its bits stay in order."""
        if self._transpiler is None:
            self._transpiler = self._make_transpiler()
        compiled = self._transpiler.run(logical)
        physical = QuantumCircuit(self._chip.target.num_qubits)
        physical.add_register(*compiled.cregs)
        return physical.compose(compiled, self._indices[: compiled.num_qubits], copy=False)

    def _make_transpiler(self) -> Any:
        """Make a pass manager for a device that has only this region's qubits, numbered from 0."""
        local_index = {qubit: index for index, qubit in enumerate(self._indices)}
        target = Target(num_qubits=len(local_index))
        for name, sites in self._chip.sites.items():
            local_sites: dict[Any, Any] = {}
            for site, properties in sites.items():
                if site is None:
                    local_sites[None] = _round_error_rate(properties)
                elif all(qubit in local_index for qubit in site):
                    local_site = tuple(local_index[qubit] for qubit in site)
                    local_sites[local_site] = _round_error_rate(properties)
            if local_sites:
                operation = self._chip.target.operation_from_name(name)
                target.add_instruction(operation, local_sites, name=name)
        return generate_preset_pass_manager(target=target, seed_transpiler=1)


def _round_error_rate(properties: Any) -> Any:
    """Return an operation's properties with an error rate that sums exactly in any order.

    Qiskit's VF2Layout adds the rates in a random order, so rounding would choose between equally
    good placements, and a seed would not repeat its run.
    """
    if properties is None or properties.error is None:
        return properties
    return InstructionProperties(properties.duration, round(properties.error * 2**32) / 2**32)


def _usable_operations(target: Any) -> Sites:
    """Map each one- and two-qubit operation of a target to the qubits where its error is low."""
    usable: Sites = {}
    for name in sorted(target.operation_names):
        operation = target.operation_from_name(name)
        if isinstance(operation, type) or operation.num_qubits not in (1, 2):
            continue  # control flow and the like, which our circuits lack
        sites = target[name]  # IBM's client has already left out those that are not operational
        if None in sites and operation.num_qubits == 1:  # no calibration: it works everywhere
            sites = {(qubit,): None for qubit in range(target.num_qubits)}
        errors = {site: _error_rate(properties) for site, properties in sites.items()}
        usable[name] = {site: sites[site] for site in usable_sites(errors)}
    is_calibrated = any(_error_rate(p) for sites in usable.values() for p in sites.values())
    if not is_calibrated:
        # Qiskit chooses between equal qubits at random, so tiny made-up rates break the ties.
        for sites in usable.values():
            sites |= {s: InstructionProperties(error=(1 + sum(s)) / 2**20) for s in sites if s}
    return usable


def _error_rate(properties: Any) -> float:
    return getattr(properties, "error", 0) or 0
