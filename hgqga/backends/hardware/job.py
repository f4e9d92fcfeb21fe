"""One hardware job, from its note in the journal to its samples."""

import base64
import logging
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hgqga import seeds
from hgqga.arrays import Bits
from hgqga.backends.base import BackendError, Ledger, Plan, money
from hgqga.backends.hardware.adapter import Adapter, Device, Note
from hgqga.backends.hardware.faults import Dropped, Faults, Gone, JobFailed, is_passing
from hgqga.backends.hardware.layout import Layout, PinnedBatch, Submission, widest
from hgqga.backends.hardware.spending import Spending
from hgqga.checks import quote
from hgqga.ir import Batch, Circuit
from hgqga.ir.circuit import side_by_side

# One hardware job, from its note in the journal to its samples.


_LONGEST_POLL = 15.0  # seconds

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Provider:
    """An adapter, and the terms on which jobs go to it."""

    adapter: Adapter
    faults: Faults
    spending: Spending
    timeout: float | None
    prepare: Callable[[int], Device]  # the adapter's, with retries and the user's limits
    priced: Callable[[Device, int, int, int], Plan]  # so many jobs, circuits and shots


class HardwareJob:
    """The job with this `number` among those of a batch, whose notes are in `ledger`.

    Every step is noted before the next is taken, so a new process can go on from any of them.
    """

    def __init__(
        self, provider: Provider, content: Submission, ledger: Ledger, number: int
    ) -> None:
        self._provider, self._adapter, self._faults = provider, provider.adapter, provider.faults
        self.content, self._ledger, self._number = content, ledger, number
        self._key = f"job {number}"
        self.moved = ledger.section(self._key)  # the notes, if it has had to be laid out anew

    @property
    def note(self) -> Note:
        """What the ledger holds of the job."""
        return self._ledger.get(self._key) or {}

    def _keep(self, note: Note) -> None:
        if note != self.note:
            self._ledger.put(self._key, note)

    @property
    def _stored(self) -> str | None:
        """The samples as text. Release 0.2 kept those of a PennyLane device as a `piece`."""
        stored = self._ledger.get(f"{self._key} bits") or self._ledger.get(f"piece {self._number}")
        return None if stored is None else str(stored)

    def pick_up(self) -> bool:
        """Whether nothing need be sent, since an earlier attempt has seen to it."""
        if self._stored is not None:
            return True
        note = self.note
        if not note or "failed" in note:
            return False
        try:
            found = self._faults.retrying(f"look for {_called(note)}", self._find)
        except Gone as error:
            # The job may be alive where we cannot look, so the first try does not pay twice.
            if "unreachable" not in note:
                self._keep({**note, "unreachable": True})
                raise Gone(f"{error}. Resuming like this again sends a new job") from None
            self.write_off(str(error))
            return False
        if found is not None:
            self._keep(found)
        elif self._adapter.paid and ("id" in note or not self._adapter.finds_tags):
            self.write_off("the run stopped while it was out, and its result cannot be fetched")
        return found is not None

    def _find(self) -> Note | None:
        return self._adapter.find(self.note)

    def write_off(self, reason: str) -> None:
        """Give the job up. It stays on record, since it may have been charged."""
        self._keep({**self.note, "id": self.note.get("id", self.note.get("tag")), "failed": reason})

    def make_way(self) -> None:
        """Before another job takes the place of a failed one: say so, and keep its record."""
        if "failed" not in (old := self.note):
            return
        name = old.get("id", old.get("tag"))
        if self._adapter.paid:
            lost = f"Job {name}{_size(old)} may have been paid for, and is lost"
            log.warning("%s: %s. A new job takes its place.", lost, old["failed"].rstrip("."))
        self._ledger.put(f"{self._key} was {name}", old)
        self._keep({})

    def send(self, device: Device) -> None:
        """Submit the job. If no other process could fetch it, wait for its samples too."""
        # Samples can only be had by paying again, but a fault that stays must not run up a bill.
        for resends in range(min(self._faults.retries, 1), -1, -1):
            try:
                self._submit(device)
                if not self._adapter.keeps_jobs:
                    self.samples()
                return
            except Dropped as error:
                self.write_off(str(error))
                if not resends:
                    raise self._failure("was cut off", str(error)) from None
                self._faults.pause(0)

    def _submit(self, device: Device) -> None:
        circuits, shots, seed = self.content
        self.make_way()
        converted = self._faults.retrying(
            f"convert a circuit for {device.name}", lambda: list(map(device.convert, circuits))
        )
        plan = self._provider.priced(device, 1, len(circuits), len(circuits) * shots)
        note = {
            "tag": self.note.get("tag") or f"hgqga-{uuid.uuid4().hex}",
            "device": device.name,
            "circuits": plan.circuits,
            "shots": plan.shots,
            **({} if plan.seconds is None else {"estimate": round(plan.seconds, 5)}),
            **({} if plan.cost is None else {"cost": plan.cost}),
            **({} if self._adapter.keeps_jobs else {"volatile": True}),
            **device.address,
        }
        self._provider.spending.spend(plan, note["tag"])
        self._keep(note)  # first, so that no job can exist without a trace
        tried = False

        def submit() -> str:
            nonlocal tried
            # A failed request may have made the job all the same, and lost only the reply.
            if tried and (found := self._find()) is not None:
                return str(found["id"])
            tried = True
            try:
                return str(self._adapter.submit(converted, shots, seed, note))
            except Exception as error:
                if self._adapter.finds_tags:
                    raise
                reason = self._faults.reason(error)
                if is_passing(error):
                    raise Dropped(reason) from None
                self.write_off(reason)
                raise self._failure("could not be submitted", reason) from None

        job_id = self._faults.retrying(f"submit the job tagged {note['tag']}", submit)
        self._keep({**note, "id": job_id})

    def samples(self) -> list[Bits]:
        """Each circuit's bits (shots, width). It waits for them, unless the ledger has them."""
        circuits, shots, _ = self.content
        if self._stored is None:
            self._store(self._fetched())
        flat = np.unpackbits(np.frombuffer(base64.b64decode(str(self._stored)), np.uint8)) > 0
        counts = self.note.get("delivered") or [shots] * len(circuits)
        ends = np.cumsum([count * own.width for count, own in zip(counts, circuits, strict=True)])
        return [own.reshape(n, -1) for n, own in zip(counts, np.split(flat, ends), strict=False)]

    def _store(self, samples: list[Bits]) -> None:
        if set(counts := [len(own) for own in samples]) != {self.content.shots}:
            self._keep({**self.note, "delivered": counts})
        packed = np.packbits(np.concatenate([own.ravel() for own in samples]))
        self._ledger.put(f"{self._key} bits", base64.b64encode(packed.tobytes()).decode())
        self._keep({key: value for key, value in self.note.items() if key != "volatile"})
        self._note_usage()

    def _note_usage(self) -> None:
        if (seconds := self._adapter.usage(self.note)) is not None:
            self._keep({**self.note, "seconds": seconds})

    def _fetched(self) -> list[Bits]:
        note, start, timeout = self.note, time.monotonic(), self._provider.timeout
        level = logging.INFO if self._adapter.paid and self._adapter.keeps_jobs else logging.DEBUG
        log.log(level, "Job %s on %s", note["id"], self._ledger.get("device")[0])
        try:
            while (samples := self._poll()) is None:
                waited = time.monotonic() - start
                if timeout is not None and waited >= timeout:
                    raise self._late(timeout)
                time.sleep(min(0.005 + waited / 10, _LONGEST_POLL, (timeout or np.inf) - waited))
            return self._checked(samples)
        except JobFailed as error:
            reason = self._faults.reason(error)
            self.write_off(reason)
            self._note_usage()
            raise self._failure(error.ending, reason) from None

    def _poll(self) -> list[Bits] | None:
        samples = self._faults.retrying(
            f"fetch job {self.note['id']}", lambda: self._adapter.fetch(self.note)
        )
        return None if samples is None else list(map(np.asarray, samples))

    def _checked(self, samples: list[Bits]) -> list[Bits]:
        """The samples as bits, without any beyond the shots that were asked for."""
        circuits, shots, seed = self.content
        widths, given = [(own.width,) for own in circuits], [own.shape for own in samples]
        if [shape[1:] for shape in given] != widths or not all(map(len, samples)):
            wanted = [(shots, own.width) for own in circuits]
            raise JobFailed(f"it must give bits of shapes {quote(wanted)}, and gave {quote(given)}")
        if not all(own.dtype == bool or np.isin(own, (0, 1)).all() for own in samples):
            raise JobFailed("it must give 0s and 1s")
        rng = seeds.generator(seed)
        kept = [rng.permutation(own)[:shots] if len(own) > shots else own for own in samples]
        return [own.astype(bool, copy=False) for own in kept]

    def _late(self, timeout: float) -> BackendError:
        fate = "It may yet run and be paid for, but cannot be fetched. Resuming sends a new job"
        if self._adapter.keeps_jobs:
            fate = "It keeps its place in the queue, and resuming from the journal fetches it"
        return BackendError(
            f"job {self.note['id']} has not finished within the timeout of {timeout:g} s. {fate}"
        )

    def _failure(self, ending: str, reason: str) -> BackendError:
        paid = "It may have been paid for. " * self._adapter.paid
        return BackendError(
            f"job {self.note['id']} {ending}: {reason.rstrip('.')}. "
            f"{paid}Resuming sends a new job for it"
        )


def _called(note: Note) -> str:
    return f"job {note['id']}" if "id" in note else f"the job tagged {note['tag']}"


def _size(note: Note) -> str:
    """What a job held and cost, as far as its note says."""
    if "circuits" not in note:
        return ""
    cost = f", cost {money(note['cost'])}" if "cost" in note else ""
    return f" on {note['device']} ({note['circuits']:,} circuit(s), {note['shots']:,} shots{cost})"


# One batch on its way through a device: laid out, sent as jobs, and put together again.


class Dispatch:
    """It goes on from whatever the `ledger` holds of an earlier attempt."""

    def __init__(self, provider: Provider, batch: Batch, ledger: Ledger) -> None:
        self._provider, self._batch, self._ledger = provider, batch, ledger
        self._pins = batch.names if isinstance(batch, PinnedBatch) else None

    @cached_property
    def _device(self) -> Device:
        """Only a new job needs it: a finished one is fetched even if its device is retired."""
        device = self._provider.prepare(widest(self._batch))
        return device.pinned(self._pins) if self._pins else device

    def bits(self, shots: int, seed: int) -> Bits:
        """The batch's bits (circuits, shots, width)."""
        ledger = self._ledger
        # A resumed batch is laid out as it was, since its jobs' results are laid out so.
        if ledger.get("device") is None:
            is_old = ledger.get("piece 0") is not None  # release 0.2 packed nothing for PennyLane
            first = Device(self._device.name, max_circuits=1) if is_old else self._device
            ledger.put("device", first.label)
        layout = Layout(self._batch, shots, Device(*ledger.get("device")), seed)
        jobs = [
            HardwareJob(self._provider, content, ledger, number)
            for number, content in enumerate(layout.submissions)
        ]
        # All are sent before any is awaited, so that they queue together.
        inherited = {job for job in jobs if job.moved.get("device") or job.pick_up()}
        for job in jobs:
            if job not in inherited:
                self._send(job)
        samples = [own for job in jobs for own in self._samples(job, job in inherited)]

        def more(number: int, circuit: Circuit, shots: int) -> Bits:
            notes = ledger.section(f"rest {number}")
            if notes.get("device") is None:
                log.warning("The device gave %d shot(s) too few, which take another job.", shots)
            return self._apart([circuit], shots, seeds.derive(seed, number, 1), notes)[0]

        return layout.bits(samples, more)

    def _send(self, job: HardwareJob) -> None:
        if self._device.label == self._ledger.get("device"):
            job.send(self._device)
        else:  # another device, or other limits: its circuits become a batch of their own
            job.make_way()
            job.moved.put("device", self._device.label)

    def _samples(self, job: HardwareJob, is_inherited: bool) -> list[Bits]:
        if job.moved.get("device"):
            return self._apart(*job.content, job.moved)
        try:
            return job.samples()
        except Gone as error:
            if not is_inherited:
                raise Gone(f"{error}. Resuming looks again, then sends a new job") from None
            job.write_off(str(error))
        self._send(job)
        return self._samples(job, is_inherited=False)

    def _apart(self, circuits: list[Circuit], shots: int, seed: int, ledger: Ledger) -> list[Bits]:
        """The samples of some of the circuits, as a batch of their own."""
        if self._pins:
            pinned = PinnedBatch.on(self._pins, Batch.of(circuits))
            return list(Dispatch(self._provider, pinned, ledger).bits(shots, seed))
        whole = Dispatch(self._provider, Batch.of([side_by_side(circuits)]), ledger)
        ends = np.cumsum([circuit.width for circuit in circuits])
        return np.hsplit(whole.bits(shots, seed)[0], ends[:-1])
