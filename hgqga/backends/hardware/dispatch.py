"""One batch on its way through a device: laid out, sent as jobs, and put together again."""

import logging
from functools import cached_property

import numpy as np

from hgqga import seeds
from hgqga.arrays import Bits
from hgqga.backends.base import Ledger
from hgqga.backends.hardware.device import Device
from hgqga.backends.hardware.faults import Gone
from hgqga.backends.hardware.job import HardwareJob, Provider
from hgqga.backends.hardware.layout import Layout, PinnedBatch, widest
from hgqga.ir import Batch, Circuit
from hgqga.ir.circuit import side_by_side

log = logging.getLogger(__name__)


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
