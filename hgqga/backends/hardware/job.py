"""Sends a batch to a device as jobs, and resumes from the ledger without paying for one twice.

The ledger of a batch has these keys, which stored journals depend on:

    device          the device's name and limits when the batch was laid out
    chip            the device's name and `ChipMap`, unless an earlier batch has the same
    job N           the note on job N: its "tag", its "id" once sent, and "failed" if given up
    job N bits      the job's samples, packed and in base 64
    job N was ID    the note on a failed job that job N has replaced
    job N/...       the ledger of job N's circuits, if they were laid out again for another device
    rest N/...      the ledger of the shots that the device failed to deliver for circuit N
"""

import logging
import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hgqga import seeds
from hgqga.arrays import Bits, bits_from_text, bits_to_text
from hgqga.backends.base import BackendError, Ledger, Plan, format_money
from hgqga.backends.hardware.adapter import Adapter, ChipMap, Device, Note
from hgqga.backends.hardware.faults import (
    ConnectionLost,
    FaultHandler,
    JobFailed,
    NotFound,
    is_transient,
)
from hgqga.backends.hardware.layout import Layout, PinnedBatch, Submission
from hgqga.backends.hardware.spending import HardwareOptions, Spending
from hgqga.checks import quote
from hgqga.ir import Batch, Circuit
from hgqga.ir.circuit import CircuitSize, circuit_size, side_by_side
from hgqga.ir.pieces import widest_piece

_LONGEST_POLL_INTERVAL = 15.0  # seconds

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class JobContext:
    """What a job needs of its backend: the provider's adapter, options, retries and spending.

    `prepare_device` returns the device to send to, with the user's limits applied.
    `recorded_chips` are the calibrations that the backend has written to a ledger so far.
    """

    adapter: Adapter
    options: HardwareOptions
    faults: FaultHandler
    spending: Spending
    prepare_device: Callable[[int], Device]
    recorded_chips: list[ChipMap]


class Dispatch:
    """Samples one batch on a device: divides it into jobs, sends them, and joins their samples.

    If the ledger has records from an earlier attempt, only the jobs that are missing are sent.
    """

    def __init__(self, context: JobContext, batch: Batch, ledger: Ledger) -> None:
        self._context, self._batch, self._ledger = context, batch, ledger
        self._pinned_qubits = batch.names if isinstance(batch, PinnedBatch) else None
        self._device: Device | None = None

    def sample(self, shots: int, seed: int) -> Bits:
        """Send or resume the batch's jobs, and return its bits (circuits, shots, width)."""
        ledger = self._ledger
        # A resumed batch keeps its first layout, since its jobs' samples follow that layout.
        if ledger.get("device") is None:
            device = self._prepare_device()
            if ledger.get("piece 0") is not None:  # release 0.2 packed nothing for PennyLane
                device = Device(device.name, max_circuits=1)
            ledger.put("device", device.label)
        layout = Layout(self._batch, shots, Device(*ledger.get("device")), seed)
        jobs = [
            HardwareJob(self._context, submission, ledger, number)
            for number, submission in enumerate(layout.submissions)
        ]
        resumed = {job for job in jobs if job.is_moved or job.resume()}
        # All are sent before any is awaited, so that they queue together.
        for job in jobs:
            if job not in resumed:
                self._send(job)
        samples = [bits for job in jobs for bits in self._collect(job, job in resumed)]

        def sample_missing(number: int, circuit: Circuit, shots: int) -> Bits:
            section = ledger.section(f"rest {number}")
            if section.get("device") is None:
                log.warning("The device gave %d shot(s) too few, which take another job.", shots)
            submission = Submission([circuit], shots, seeds.derive(seed, number, 1))
            return self._sample_as_new_batch(submission, section)[0]

        return layout.assemble_bits(samples, sample_missing)

    def _prepare_device(self) -> Device:
        """Return the device for new jobs, asking the provider only the first time.

        Fetching a job does not call this, so it works even if the device has been retired.
        """
        if self._device is None:
            device = self._context.prepare_device(widest_piece(self._batch))
            names = self._pinned_qubits
            self._device = device.pinned(names) if names else device
            if device.chip and device.chip not in self._context.recorded_chips:
                self._ledger.put("chip", {"device": device.name, **device.chip._asdict()})
                self._context.recorded_chips.append(device.chip)
        return self._device

    def _send(self, job: "HardwareJob") -> None:
        """Send a job, unless the device's limits have changed since its circuits were packed.

        In that case, record that they must be divided into new jobs for the new limits.
        """
        device = self._prepare_device()
        if device.label == self._ledger.get("device"):
            job.send(device)
        else:
            job.move_to(device)

    def _collect(self, job: "HardwareJob", is_resumed: bool) -> list[Bits]:
        """Return the samples of a job's circuits. Send a resumed job again if it has vanished."""
        if job.is_moved:
            return self._sample_as_new_batch(job.submission, job.section)
        try:
            return job.samples()
        except NotFound as error:
            if not is_resumed:
                raise NotFound(f"{error}. Resuming looks again, then sends a new job") from None
            job.mark_failed(str(error))
        self._send(job)
        return self._collect(job, is_resumed=False)

    def _sample_as_new_batch(self, submission: Submission, ledger: Ledger) -> list[Bits]:
        """Run some circuits as a batch of their own, and return the bits (shots, width) of each.

        `ledger` is where the jobs of that batch are recorded.
        """
        circuits, shots, seed = submission
        if self._pinned_qubits:
            pinned = PinnedBatch.on(self._pinned_qubits, Batch.of(circuits))
            return list(Dispatch(self._context, pinned, ledger).sample(shots, seed))
        joined = Batch.of([side_by_side(circuits)])
        (bits,) = Dispatch(self._context, joined, ledger).sample(shots, seed)
        ends = np.cumsum([circuit.width for circuit in circuits])
        return np.hsplit(bits, ends[:-1])


class HardwareJob:
    """One job on a device, which can be sent, awaited, or resumed after a crash.

    Each step is saved in the `ledger`, the batch's durable store, before the next is taken. So a
    new process can continue from any point.
    """

    def __init__(
        self, context: JobContext, submission: Submission, ledger: Ledger, number: int
    ) -> None:
        self._context, self._adapter, self._faults = context, context.adapter, context.faults
        self._ledger, self._number, self._key = ledger, number, f"job {number}"
        self.submission = submission
        self.section = ledger.section(self._key)  # the ledger of its circuits, if it is moved

    @property
    def note(self) -> Note:
        """This job's stored record (tag, id, size, cost), empty until it is about to be sent."""
        return self._ledger.get(self._key) or {}

    @property
    def is_moved(self) -> bool:
        """True if this job was replaced by others, because the device's limits had changed."""
        return bool(self.section.get("device"))

    def resume(self) -> bool:
        """Look for this job's earlier attempt, and return True if it need not be sent again.

        That is so if its samples are stored, or if the provider still has the job. Nothing is
        fetched yet. A paid job that was sent but cannot be found is marked as failed.
        """
        if self._stored_bits() is not None:
            return True
        note = self.note
        if not note or "failed" in note:
            return False
        name = f"job {note['id']}" if "id" in note else f"the job tagged {note['tag']}"
        try:
            found_note = self._faults.retry(f"look for {name}", self._find)
        except NotFound as error:
            # The job may be alive where we cannot look, so the first try does not pay twice.
            if "unreachable" not in note:
                self._save_note({**note, "unreachable": True})
                raise NotFound(f"{error}. Resuming like this again sends a new job") from None
            self.mark_failed(str(error))
            return False
        if found_note is not None:
            self._save_note(found_note)
        elif self._adapter.paid and ("id" in note or not self._adapter.finds_tags):
            self.mark_failed("the run stopped while it was out, and its result cannot be fetched")
        return found_note is not None

    def send(self, device: Device) -> None:
        """Submit the job and, if the provider cannot return it later by its id, wait for it too.

        After a lost connection it is sent at most once more, since each attempt may be charged.
        """
        max_resends = min(self._faults.retries, 1)
        for resends in range(max_resends + 1):
            try:
                self._submit(device)
                if not self._adapter.keeps_jobs:
                    self.samples()
                return
            except ConnectionLost as error:
                self.mark_failed(str(error))
                if resends == max_resends:
                    raise self._failure_error("was cut off", str(error)) from None
                self._faults.pause(0)

    def samples(self) -> list[Bits]:
        """Return each circuit's bits (shots, width), waiting for the job unless they are stored."""
        circuits, shots, _ = self.submission
        if self._stored_bits() is None:
            self._store_samples(self._wait_for_samples())
        flat = bits_from_text(str(self._stored_bits()))
        counts = self.note.get("delivered") or [shots] * len(circuits)
        sizes = [count * circuit.width for count, circuit in zip(counts, circuits, strict=True)]
        *by_circuit, _padding = np.split(flat, np.cumsum(sizes))
        return [bits.reshape(count, -1) for count, bits in zip(counts, by_circuit, strict=True)]

    def mark_failed(self, reason: str) -> None:
        """Record that the job is given up. Its record is kept, since it may have been charged."""
        note = self.note
        self._save_note({**note, "id": note.get("id", note.get("tag")), "failed": reason})

    def move_to(self, device: Device) -> None:
        """Record that this job's circuits must be divided into new jobs that fit `device`."""
        self._archive_failed_note()
        self.section.put("device", device.label)

    # --- Submitting ---

    def _submit(self, device: Device) -> None:
        """Convert the circuits, check the spending limits, record the job, and submit it."""
        circuits, shots, seed = self.submission
        self._archive_failed_note()
        converted = self._faults.retry(
            f"convert a circuit for {device.name}", lambda: list(map(device.convert, circuits))
        )
        if device.size_of is None:
            sizes = list(map(circuit_size, circuits))
        else:
            sizes = list(map(device.size_of, converted))
        count = len(circuits)
        plan = self._context.options.make_plan(device, 1, count, count * shots, sizes)
        note = self._make_note(device, plan, sizes)
        self._context.spending.add_job(plan, note["tag"])
        self._save_note(note)  # first, so that no job can exist without a trace
        has_tried = False

        def submit_once() -> str:
            nonlocal has_tried
            # A failed request may have created the job all the same, and lost only the reply.
            if has_tried and (found_note := self._find()) is not None:
                return str(found_note["id"])
            has_tried = True
            try:
                return str(self._adapter.submit(converted, shots, seed, note))
            except Exception as error:
                if self._adapter.finds_tags:  # a retry is safe, since it looks for the job first
                    raise
                reason = self._faults.describe(error)
                if is_transient(error):
                    raise ConnectionLost(reason) from None
                self.mark_failed(reason)
                raise self._failure_error("could not be submitted", reason) from None

        job_id = self._faults.retry(f"submit the job tagged {note['tag']}", submit_once)
        self._save_note({**note, "id": job_id})

    def _make_note(self, device: Device, plan: Plan, sizes: Sequence[CircuitSize]) -> Note:
        """Return the record to store for a job before it is sent: a unique tag, size and price."""
        note: Note = {
            "tag": self.note.get("tag") or f"hgqga-{uuid.uuid4().hex}",
            "device": device.name,
            "circuits": plan.circuits,
            "shots": plan.shots,
            "two_qubit_gates": plan.two_qubit_gates,
            "depth": plan.depth,
        }
        if qubits := dict.fromkeys(qubit for size in sizes for qubit in size.qubits):
            note["qubits"] = list(qubits)
        if plan.seconds is not None:
            note["estimate"] = round(plan.seconds, 5)
        if plan.cost is not None:
            note["cost"] = plan.cost
        if not self._adapter.keeps_jobs:
            note["volatile"] = True
        return {**note, **device.address}

    def _archive_failed_note(self) -> None:
        """If the job has failed, warn that it is sent anew, and move its record to a new key."""
        note = self.note
        if "failed" not in note:
            return
        name = note.get("id", note.get("tag"))
        if self._adapter.paid:
            lost = f"Job {name}{_describe_size(note)} may have been paid for, and is lost"
            log.warning("%s: %s. A new job takes its place.", lost, note["failed"].rstrip("."))
        self._ledger.put(f"{self._key} was {name}", note)
        self._save_note({})

    def _find(self) -> Note | None:
        return self._adapter.find(self.note)

    # --- Fetching ---

    def _wait_for_samples(self) -> list[Bits]:
        """Poll the provider until it has the job's samples. Raise on a failure or the time-out."""
        job_id, start, timeout = self.note["id"], time.monotonic(), self._context.options.timeout
        level = logging.INFO if self._adapter.paid and self._adapter.keeps_jobs else logging.DEBUG
        log.log(level, "Job %s on %s", job_id, self._ledger.get("device")[0])
        try:
            while (samples := self._poll()) is None:
                waited = time.monotonic() - start
                if timeout is not None and waited >= timeout:
                    raise self._timeout_error(timeout)
                time_left = (timeout or np.inf) - waited
                time.sleep(min(0.005 + waited / 10, _LONGEST_POLL_INTERVAL, time_left))
            return self._check_samples(list(map(np.asarray, samples)))
        except JobFailed as error:
            reason = self._faults.describe(error)
            self.mark_failed(reason)
            self._record_usage()
            raise self._failure_error(error.ending, reason) from None

    def _poll(self) -> Sequence[Bits] | None:
        return self._faults.retry(
            f"fetch job {self.note['id']}", lambda: self._adapter.fetch(self.note)
        )

    def _check_samples(self, samples: list[Bits]) -> list[Bits]:
        """Return fetched samples as booleans without surplus shots, or raise if they are wrong."""
        circuits, shots, seed = self.submission
        shapes = [bits.shape for bits in samples]
        has_widths = [shape[1:] for shape in shapes] == [(circuit.width,) for circuit in circuits]
        if not has_widths or not all(map(len, samples)):
            expected = [(shots, circuit.width) for circuit in circuits]
            raise JobFailed(
                f"it must give bits of shapes {quote(expected)}, and gave {quote(shapes)}"
            )
        if not all(bits.dtype == bool or np.isin(bits, (0, 1)).all() for bits in samples):
            raise JobFailed("it must give 0s and 1s")
        rng = seeds.generator(seed)
        trimmed = [rng.permutation(bits)[:shots] if len(bits) > shots else bits for bits in samples]
        return [bits.astype(bool, copy=False) for bits in trimmed]

    # --- The ledger ---

    def _save_note(self, note: Note) -> None:
        if note != self.note:
            self._ledger.put(self._key, note)

    def _stored_bits(self) -> str | None:
        """Return the job's saved samples, in base 64, or None if none have been saved."""
        old_key = f"piece {self._number}"  # release 0.2 used this for a PennyLane device
        stored = self._ledger.get(f"{self._key} bits") or self._ledger.get(old_key)
        return None if stored is None else str(stored)

    def _store_samples(self, samples: list[Bits]) -> None:
        """Save the job's samples and its QPU usage, so that a crash can no longer lose them."""
        counts = [len(bits) for bits in samples]
        if set(counts) != {self.submission.shots}:
            self._save_note({**self.note, "delivered": counts})
        self._ledger.put(f"{self._key} bits", bits_to_text(samples))
        self._save_note({key: value for key, value in self.note.items() if key != "volatile"})
        self._record_usage()

    def _record_usage(self) -> None:
        if (seconds := self._adapter.usage(self.note)) is not None:
            self._save_note({**self.note, "seconds": seconds})

    # --- Messages ---

    def _timeout_error(self, timeout: float) -> BackendError:
        if self._adapter.keeps_jobs:
            fate = "It keeps its place in the queue, and resuming from the journal fetches it"
        else:
            fate = "It may yet run and be paid for, but cannot be fetched. Resuming sends a new job"
        return BackendError(
            f"job {self.note['id']} has not finished within the timeout of {timeout:g} s. {fate}"
        )

    def _failure_error(self, ending: str, reason: str) -> BackendError:
        paid = "It may have been paid for. " if self._adapter.paid else ""
        return BackendError(
            f"job {self.note['id']} {ending}: {reason.rstrip('.')}. "
            f"{paid}Resuming sends a new job for it"
        )


def _describe_size(note: Note) -> str:
    """Return a job's device, size and cost for a message, or "" if its record lacks them."""
    if "circuits" not in note:
        return ""
    cost = f", cost {format_money(note['cost'])}" if "cost" in note else ""
    return f" on {note['device']} ({note['circuits']:,} circuit(s), {note['shots']:,} shots{cost})"
