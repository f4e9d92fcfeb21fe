"""The path that `ibm` and `ibm_fake` share: plan, pack, compile, submit, wait, unpack."""

import dataclasses
import logging
import math
import time
import uuid
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from qiskit_ibm_runtime import SamplerV2

from hgqga import checks, seeds
from hgqga.arrays import Bits
from hgqga.backends.base import Backend, BackendError, Ledger, Plan
from hgqga.backends.ibm.device import Device
from hgqga.backends.ibm.faults import Faults
from hgqga.backends.spending import Spending
from hgqga.ir import Batch, Workload
from hgqga.ir.packing import Capacity, Packed, pack

MAX_EXECUTIONS = 10_000_000  # IBM's limit on circuits × shots in one Sampler job
DEFAULT_TIMEOUT = 24 * 3600.0
DEFAULT_RETRIES = 8
_LONGEST_POLL = 15.0  # seconds

log = logging.getLogger(__name__)


class SamplerBackend(Backend):
    """Sends each batch as one `SamplerV2` job. A subclass says where the job goes."""

    noisy = True

    def __init__(self, device: str | None, max_jobs: int, timeout: float, retries: int) -> None:
        self.device = device
        self.timeout = checks.real("timeout", timeout, 0)
        self._spending = Spending(max_jobs)
        self._faults = Faults(checks.whole("retries", retries, 0))
        self._devices: dict[str | None, Device] = {}

    @abstractmethod
    def _connect(self, name: str | None) -> Device:
        """The device of that name, or with None the least busy one."""

    @abstractmethod
    def _job_options(self, tag: str, seed: int) -> dict[str, Any]:
        """The options of `SamplerV2`."""

    @abstractmethod
    def _find_job(self, tag: str, job_id: str | None) -> Any:
        """The job that may have been sent under this tag, or None if there is none."""

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "device": self.device}

    def plan(self, workloads: Sequence[Workload]) -> list[Plan]:
        device = self._device(self.device)
        jobs = circuits = shots = 0
        for work in workloads:
            packed = len(pack(work.example, device.capacity))
            jobs += work.batches * math.ceil(packed / _circuits_per_job(work.shots))
            circuits += work.batches * packed
            shots += work.batches * packed * work.shots
        return [Plan(device.name, jobs, circuits, shots)]

    def reserve(self, workloads: Callable[[], Sequence[Workload]]) -> None:
        if not (work := workloads()):
            return
        (plan,) = self.plan(work)
        self._spending.approve(plan)

    def sample(self, batch: Batch, shots: int, seed: int) -> Bits:
        return self.sample_with_ledger(batch, shots, seed, Ledger())

    def sample_with_ledger(self, batch: Batch, shots: int, seed: int, ledger: Ledger) -> Bits:
        # A resumed batch is packed as it was, though another device may be the least busy now.
        if ledger.get("device") is None:
            device = self._device(self.device)
            ledger.put("device", [device.name, *dataclasses.astuple(device.capacity)])
        name, *capacity = ledger.get("device")
        packed, per_job = pack(batch, Capacity(*capacity)), _circuits_per_job(shots)
        shares = [packed[start : start + per_job] for start in range(0, len(packed), per_job)]
        # All are sent before any is awaited, so that they queue together.
        jobs = [
            self._job(self._device(name), share, shots, seeds.derive(seed, i), ledger, f"job {i}")
            for i, share in enumerate(shares)
        ]
        bits, rng = np.empty((batch.size, shots, batch.width), bool), seeds.generator(seed)
        for i, (job, share) in enumerate(zip(jobs, shares, strict=True)):
            for circuit, result in zip(share, self._results(job, ledger, f"job {i}"), strict=True):
                samples = result.join_data().to_bool_array(order="little")
                # Shots may come grouped by outcome, which would correlate separate circuits.
                circuit.put(rng.permutation(samples), bits)
        return bits

    def _device(self, name: str | None) -> Device:
        if name not in self._devices:
            device = self._connect(name)
            self._devices[name] = self._devices[device.name] = device
        return self._devices[name]

    def _job(
        self, device: Device, share: list[Packed], shots: int, seed: int, ledger: Ledger, key: str
    ) -> Any:
        """The job for these circuits: the one already sent if there is one, or else a new one."""
        note = ledger.get(key)
        if note is None or "failed" in note:
            job, tag = None, f"hgqga-{uuid.uuid4().hex}"
        else:
            job, tag = self._find_job(note["tag"], note.get("id")), note["tag"]
        if job is None:
            self._spending.spend()
            circuits = [device.compile(packed.circuit()) for packed in share]
            ledger.put(key, {"tag": tag})  # first, so that no job can exist without a trace
            job = self._submit(device, circuits, shots, tag, seed)
        if (known := {"tag": tag, "id": job.job_id()}) != note:
            ledger.put(key, known)
        log.log(
            logging.INFO if self.paid else logging.DEBUG, "Job %s on %s", known["id"], device.name
        )
        return job

    def _submit(self, device: Device, circuits: list[Any], shots: int, tag: str, seed: int) -> Any:
        sampler = SamplerV2(device.mode, options=self._job_options(tag, seed))
        tried = False

        def send() -> Any:
            nonlocal tried
            # A failed request may have made the job all the same, and lost only the reply.
            if tried and (job := self._find_job(tag, None)) is not None:
                return job
            tried = True
            return sampler.run(circuits, shots=shots)

        return self._faults.retrying(f"submit the job tagged {tag}", send)

    def _results(self, job: Any, ledger: Ledger, key: str) -> Any:
        job_id, start = job.job_id(), time.monotonic()
        while not self._faults.retrying(f"ask after job {job_id}", job.in_final_state):
            waited = time.monotonic() - start
            if waited >= self.timeout:
                raise BackendError(
                    f"job {job_id} has not finished within the timeout of {self.timeout:g} s. "
                    "It keeps its place in the queue, and resuming from the journal fetches it"
                )
            time.sleep(min(0.005 + waited / 10, _LONGEST_POLL, self.timeout - waited))
        if job.status() in ("ERROR", "CANCELLED"):
            # error_message() is empty for a cancelled job; the client keeps that reason private.
            reason = self._faults.scrub(job._reason or job.error_message() or "no reason given")
            ledger.put(key, {**ledger.get(key), "failed": reason})
            ending = "failed" if job.status() == "ERROR" else "was cancelled"
            raise BackendError(f"job {job_id} {ending}: {reason}. Resuming sends a new job for it")
        return self._faults.retrying(f"fetch the result of job {job_id}", job.result)


def _circuits_per_job(shots: int) -> int:
    return MAX_EXECUTIONS // checks.whole("shots on an IBM device", shots, 1, MAX_EXECUTIONS)
