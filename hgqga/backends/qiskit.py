"""The backend `qiskit`, for any `BackendV2`."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from qiskit import transpile
from qiskit.providers import BackendV2, JobStatus
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap

from hgqga import checks
from hgqga.arrays import Bits
from hgqga.backends.aer import AerJob, refuse_if_too_entangled
from hgqga.backends.hardware import Device, HardwareBackend, JobFailed
from hgqga.backends.hardware.adapter import Note
from hgqga.backends.hardware.faults import NotFound, is_transient
from hgqga.backends.hardware.spending import lowest_limit
from hgqga.backends.transpiler import Chip, Region, compile_on, compiled_size, to_qiskit
from hgqga.ir import Circuit
from hgqga.ir.gates import ALL_GATES

_GENERIC = "generic"
_PROVIDER_STAGES = ("get_translation_stage_plugin", "get_scheduling_stage_plugin")


class QiskitBackend(HardwareBackend):
    """The backend for any Qiskit `BackendV2`, such as a device of IonQ, IQM or AQT.

    Args:
        device: a `BackendV2` or a function that returns one, which counts as paid, noisy hardware;
            or "generic" for Qiskit's made-up noisy device, as a free grid of 4 × 4 qubits.
        options: the limits, prices and caps that `HardwareBackend` lists.
    """

    name = "qiskit"
    ir_gates = ALL_GATES

    def __init__(self, device: Any = _GENERIC, **options: Any) -> None:
        super().__init__(**options)
        if isinstance(device, str) and device.lower() == _GENERIC:
            device = GenericBackendV2(16, coupling_map=CouplingMap.from_grid(4, 4), seed=1)
            self.paid = False
        self._backend = _check_backend(device() if callable(device) else device)
        self.device = str(self._backend.name)
        self.keeps_jobs = hasattr(self._backend, "retrieve_job")  # as IonQ's and IQM's have
        self._jobs: dict[str, Any] = {}
        self._aer_jobs: dict[str, AerJob] = {}  # by the job's id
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
            size_of=compiled_size,
            chip=self._chip.map if self._chip else None,
        )

    def submit(self, circuits: Sequence[Any], shots: int, seed: int, note: Note) -> str:
        options: dict[str, Any] = {"shots": shots}
        if hasattr(self._backend.options, "seed_simulator"):  # a fixed one would repeat its draw
            options["seed_simulator"] = seed
        aer_job = AerJob(circuits, seed) if self._needs_aer_method() else None
        if aer_job:
            circuits, options["method"] = aer_job.circuits, aer_job.method
        job = self._backend.run(list(circuits), **options)
        job_id = str(job.job_id()) if self.paid else f"local-{seed}"
        self._jobs[job_id] = job
        if aer_job:
            self._aer_jobs[job_id] = aer_job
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
            aer_job = self._aer_jobs.pop(note["id"], None)
            count = len(aer_job.circuits) if aer_job else note["circuits"]
            samples = [_counts_to_bits(result.get_counts(index)) for index in range(count)]
            return aer_job.join(samples) if aer_job else samples

    def _needs_aer_method(self) -> bool:
        """Return True if the device is a noisy model on Aer, and its owner has chosen no method."""
        defaults = self._backend.options
        is_aer = hasattr(defaults, "noise_model")
        return is_aer and getattr(defaults, "method", "") in (None, "automatic")

    def _compile(self, region: Region | None, circuit: Circuit) -> Any:
        """Compile a circuit onto the qubits of `region`. If that is None, Qiskit picks them."""
        logical, backend = to_qiskit(circuit), self._backend
        if region is None:
            return transpile(logical, backend, seed_transpiler=1)
        compiled = region.compile(logical)
        if self._needs_aer_method():
            refuse_if_too_entangled(circuit, compiled)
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
