"""The path that `ibm` and `ibm_fake` share: plan, pack, compile, submit, wait, unpack."""

import dataclasses
import functools
import logging
import math
import time
import uuid
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hgqga import checks, seeds
from hgqga.arrays import Bits
from hgqga.backends.base import Backend, BackendError, Ledger, Plan
from hgqga.backends.ibm.device import Device, Region
from hgqga.backends.ibm.faults import Faults, Gone
from hgqga.backends.spending import Spending, past_allowance
from hgqga.ir import Batch, Workload, split
from hgqga.ir.packing import Capacity, Packed, pack

MAX_EXECUTIONS = 10_000_000  # IBM's limit on circuits × shots in one Sampler job
SECONDS_PER_JOB, SECONDS_PER_EXECUTION = 2.0, 0.00035  # from IBM's guide "Workload usage"
DEFAULT_TIMEOUT = 24 * 3600.0
DEFAULT_RETRIES = 8
_LONGEST_POLL = 15.0  # seconds

Note = dict[str, Any]  # what the ledger keeps of a job

log = logging.getLogger(__name__)


def estimate(jobs: int, executions: int) -> float:
    """The QPU seconds of jobs that hold this many circuits × shots between them.

    >>> round(estimate(24, 24), 2)
    48.01
    """
    return jobs * SECONDS_PER_JOB + executions * SECONDS_PER_EXECUTION


@dataclasses.dataclass
class _Share:
    """The circuits of a batch that go into one job, whose note has this `key`."""

    circuits: list[Packed]
    shots: int
    seed: int
    ledger: Ledger
    key: str

    @property
    def note(self) -> Note:
        return self.ledger.get(self.key) or {}

    def keep(self, note: Note) -> None:
        if note != self.note:
            self.ledger.put(self.key, note)


class SamplerBackend(Backend):
    """Sends each batch as one `SamplerV2` job. A subclass says where the job goes."""

    noisy = True

    def __init__(
        self, device: str | None, spending: Spending, timeout: float, retries: int
    ) -> None:
        self.device, self._spending = device, spending
        self.timeout = checks.real("timeout", timeout, 0)
        self._faults = Faults(checks.whole("retries", retries, 0))

    @property
    def max_jobs(self) -> int:
        """The most jobs that this object sends. It may be raised."""
        return self._spending.max_jobs

    @max_jobs.setter
    def max_jobs(self, jobs: int) -> None:
        self._spending.max_jobs = checks.whole("max_jobs", jobs, 0)

    @property
    def jobs_sent(self) -> int:
        """How many it has sent."""
        return self._spending.jobs

    @abstractmethod
    def _connect(self, sending: bool) -> Device:
        """The device that a job would go to now. For `sending`, it must be taking jobs."""

    def _billing(self) -> dict[str, Any]:
        """The `instance` and the `allowance` of a plan for that device."""
        return {}

    def _address(self) -> Note:
        """What a job's note needs, beside its tag, for `_find` to find it."""
        return {}

    @abstractmethod
    def _submit(
        self, device: Device, circuits: list[Any], shots: int, seed: int, note: Note
    ) -> str:
        """Send one job, and return its id."""

    @abstractmethod
    def _find(self, note: Note) -> Note | None:
        """The note of an earlier job with its `id`, or None if the job was never made."""

    @abstractmethod
    def _state(self, note: Note) -> tuple[str, str | None]:
        """The job's status in IBM's words, such as `queued`, and the reason for a bad one."""

    @abstractmethod
    def _result(self, note: Note) -> Any:
        """The result of a completed job."""

    def _usage(self, note: Note) -> float | None:
        """The seconds that a job which has ended is charged, if that is known."""
        return None

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "device": self.device}

    def plan(self, workloads: Sequence[Workload]) -> list[Plan]:
        device = self._connect(sending=False)
        jobs = circuits = shots = 0
        for work in workloads:
            packed = len(pack(work.example, _region(device, work.example).capacity))
            jobs += work.batches * math.ceil(packed / _circuits_per_job(work.shots))
            circuits += work.batches * packed
            shots += work.batches * packed * work.shots
        return [Plan(device.name, jobs, circuits, shots, estimate(jobs, shots), **self._billing())]

    def reserve(self, workloads: Callable[[], Sequence[Workload]]) -> None:
        if work := workloads():
            self._spending.approve(*self.plan(work))

    def sample(self, batch: Batch, shots: int, seed: int) -> Bits:
        return self.sample_with_ledger(batch, shots, seed, Ledger())

    def sample_with_ledger(self, batch: Batch, shots: int, seed: int, ledger: Ledger) -> Bits:
        # Only a new job needs a device: a finished one is fetched even if its device is retired.
        region = functools.cache(lambda: _region(self._connect(sending=True), batch))
        # A resumed batch is packed as it was, since its jobs' results are laid out so.
        if ledger.get("device") is None:
            ledger.put("device", _label(region()))
        packed, per_job = pack(batch, Capacity(*ledger.get("device")[1:])), _circuits_per_job(shots)
        shares = [
            _Share(packed[at : at + per_job], shots, seeds.derive(seed, i), ledger, f"job {i}")
            for i, at in enumerate(range(0, len(packed), per_job))
        ]
        # All are sent before any is awaited, so that they queue together.
        inherited = [self._picked_up(share) for share in shares]
        for share, found in zip(shares, inherited, strict=True):
            if not found:
                self._send(share, region)
        bits, rng = np.empty((batch.size, shots, batch.width), bool), seeds.generator(seed)
        for share, found in zip(shares, inherited, strict=True):
            try:
                measured = self._measured(share)
            except Gone as error:
                if not found:
                    raise Gone(f"{error}. Resuming looks again, then sends a new job") from None
                log.warning("%s. A new job takes its place.", error)
                share.keep({**share.note, "failed": str(error)})
                self._send(share, region)
                measured = self._measured(share)
            for circuit, samples in measured:
                # Shots may come grouped by outcome, which would correlate separate circuits.
                circuit.put(rng.permutation(samples), bits)
        return bits

    def _picked_up(self, share: _Share) -> bool:
        """Whether the share needs no new job, since an earlier process has seen to it."""
        if _moved(share).get("device") is not None:
            return True
        if not share.note or "failed" in share.note:
            return False
        try:
            found = self._find(share.note)
        except Gone as error:
            # The job may be alive where we cannot look, so the first try does not pay twice.
            if "unreachable" not in share.note:
                share.keep({**share.note, "unreachable": True})
                raise Gone(f"{error}. Resuming like this again sends a new job") from None
            share.keep({**share.note, "failed": str(error)})
            return False
        if found is not None:
            share.keep(found)
        return found is not None

    def _send(self, share: _Share, where: Callable[[], Region]) -> None:
        region, old = where(), share.note
        if _label(region) != share.ledger.get("device"):
            # Another device, or fewer good qubits: `_measured` packs the share anew.
            if old:
                share.keep({"failed": "it was not found", **old})
            _moved(share).put("device", _label(region))
            return
        seconds = estimate(1, len(share.circuits) * share.shots)
        plan = Plan(region.device.name, 1, 0, 0, seconds, **self._billing())
        if beyond := past_allowance(plan):  # IBM would take the job, and never run it
            raise BackendError(beyond)
        self._spending.spend(seconds)
        circuits = [region.compile(packed.circuit()) for packed in share.circuits]
        if "id" in old and "failed" in old:  # it may have been charged, so it stays on record
            share.ledger.put(f"{share.key} was {old['id']}", old)
        note = {
            "tag": old["tag"] if old and "failed" not in old else f"hgqga-{uuid.uuid4().hex}",
            "device": plan.device,
            "estimate": round(seconds, 5),
            **self._address(),
        }
        share.keep(note)  # first, so that no job can exist without a trace
        job_id = self._submit(region.device, circuits, share.shots, share.seed, note)
        share.keep({**note, "id": job_id})

    def _measured(self, share: _Share) -> list[tuple[Packed, Bits]]:
        """The share's circuits, each with its samples (shots, width)."""
        if _moved(share).get("device") is not None:
            whole = Packed([member for packed in share.circuits for member in packed.members])
            batch = Batch.of([whole.circuit()])
            return [(whole, self.run(batch, share.shots, share.seed, _moved(share))[0])]
        self._wait(share)
        results = self._result(share.note)
        share.keep({**share.note, "seconds": self._usage(share.note)})
        samples = [result.join_data().to_bool_array(order="little") for result in results]
        return list(zip(share.circuits, samples, strict=True))

    def _wait(self, share: _Share) -> None:
        note, start = share.note, time.monotonic()
        device = share.ledger.get("device")[0]
        log.log(logging.INFO if self.paid else logging.DEBUG, "Job %s on %s", note["id"], device)
        while (state := self._state(note))[0] not in ("completed", "failed", "cancelled"):
            waited = time.monotonic() - start
            if waited >= self.timeout:
                raise BackendError(
                    f"job {note['id']} has not finished within the timeout of {self.timeout:g} s. "
                    "It keeps its place in the queue, and resuming from the journal fetches it"
                )
            time.sleep(min(0.005 + waited / 10, _LONGEST_POLL, self.timeout - waited))
        status, reason = state
        if status != "completed":
            reason = self._faults.scrub(reason or "no reason given")
            share.keep({**note, "failed": reason, "seconds": self._usage(note)})
            ending = "failed" if status == "failed" else "was cancelled"
            raise BackendError(
                f"job {note['id']} {ending}: {reason}. Resuming sends a new job for it"
            )


def _region(device: Device, batch: Batch) -> Region:
    return device.region(split(batch)[-1].batch.width)


def _label(region: Region) -> list[Any]:
    """All that decides how a batch is packed, and where it goes."""
    return [region.device.name, *dataclasses.astuple(region.capacity)]


def _moved(share: _Share) -> Ledger:
    """The notes of a share that had to be packed again, as a batch of its own."""
    return share.ledger.section(share.key)


def _circuits_per_job(shots: int) -> int:
    return MAX_EXECUTIONS // checks.whole("shots on an IBM device", shots, 1, MAX_EXECUTIONS)
