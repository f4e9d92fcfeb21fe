"""The base of every backend that sends jobs to a device: it plans, lays out, sends and collects."""

import functools
import logging
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hgqga import seeds
from hgqga.arrays import Bits
from hgqga.backends.base import Backend, Ledger, Plan
from hgqga.backends.hardware import layout
from hgqga.backends.hardware.adapter import Adapter
from hgqga.backends.hardware.billing import Billed, Tariff
from hgqga.backends.hardware.device import Device
from hgqga.backends.hardware.faults import Faults, Gone
from hgqga.backends.hardware.job import HardwareJob, Provider
from hgqga.backends.hardware.options import Options
from hgqga.backends.hardware.spending import Spending
from hgqga.ir import Batch, Circuit, Workload, split
from hgqga.ir.circuit import side_by_side

log = logging.getLogger(__name__)


class HardwareBackend(Backend, Adapter, Billed):
    """A subclass implements `describe`, `submit` and `fetch`, and hands its `options` on to here.

    Those are `qubits`, `min_shots`, `max_shots`, `circuit_price`, `shot_price`, `max_cost`,
    `max_jobs`, `max_seconds`, `timeout` and `retries`.
    """

    noisy = True
    paid = True

    def __init__(self, **options: Any) -> None:
        self._terms = Options.of(options, type(self), self.name or type(self).__name__)
        self._spending = Spending(self._terms)
        self._faults = Faults(self._terms.retries, self)

    @property
    def max_jobs(self) -> int:
        """The most jobs that this object sends. It may be raised."""
        return self._terms.max_jobs

    @max_jobs.setter
    def max_jobs(self, jobs: int) -> None:
        self._terms.max_jobs = Options(max_jobs=jobs).max_jobs

    @property
    def jobs_sent(self) -> int:
        """How many it has sent."""
        return self._spending.jobs

    def _reach(self, ask: Callable[[int], Device], widest: int) -> Device:
        return self._terms.limited(self._faults.retrying(f"reach {self}", lambda: ask(widest)))

    def _priced(self, device: Device, jobs: int, circuits: int, shots: int) -> Plan:
        seconds = device.seconds(jobs, shots) if device.seconds else None
        billing = device.instance, device.allowance, self._terms.cost(circuits, shots)
        return Plan(device.name, jobs, circuits, shots, seconds, *billing)

    def plan(self, workloads: Sequence[Workload]) -> list[Plan]:
        device_for = functools.cache(lambda widest: self._reach(self.describe, widest))
        widths = [_widest(work.example) for work in workloads]
        volumes = map(layout.volume, workloads, map(device_for, widths))
        jobs, circuits, shots = map(sum, zip((0, 0, 0), *volumes, strict=True))
        return [self._priced(device_for(max(widths, default=1)), jobs, circuits, shots)]

    def reserve(self, workloads: Callable[[], Sequence[Workload]]) -> None:
        if work := workloads():
            self._spending.approve(*self.plan(work))

    def recall(self, ledger: Ledger) -> None:
        self._spending.recall(ledger.jobs())

    def tariff(self, widest: int) -> Tariff | None:
        device, options = self._reach(self.describe, widest), self._terms
        if options.circuit_price or options.shot_price:
            prices = options.circuit_price or 0.0, options.shot_price or 0.0
            return Tariff(device, *prices, is_known=True)
        # Time is charged by the job, not by the circuit. And unpacked, each kind is one circuit.
        if (device.seconds or not device.capacity) and device.min_shots == 1:
            return None
        return Tariff(device)

    def sample(self, batch: Batch, shots: int, seed: int) -> Bits:
        return self.sample_with_ledger(batch, shots, seed, Ledger())

    def sample_with_ledger(self, batch: Batch, shots: int, seed: int, ledger: Ledger) -> Bits:
        # Only a new job needs a device: a finished one is fetched even if its device is retired.
        device = functools.cache(lambda: self._reach(self.prepare, _widest(batch)))
        # A resumed batch is laid out as it was, since its jobs' results are laid out so.
        if ledger.get("device") is None:
            first = device()
            if ledger.get("piece 0") is not None:  # release 0.2 packed nothing for PennyLane
                first = Device(first.name, max_circuits=1)
            ledger.put("device", first.label)
        laid_out = layout.Layout(batch, shots, Device(*ledger.get("device")), seed)

        def more(number: int, circuit: Circuit, shots: int) -> Bits:
            notes = ledger.section(f"rest {number}")
            if notes.get("device") is None:
                log.warning("%s gave %d shot(s) too few, which take another job.", self, shots)
            return self._apart([circuit], shots, seeds.derive(seed, number, 1), notes)[0]

        return laid_out.bits(self._measured(laid_out.submissions, device, ledger), more)

    def _measured(
        self, contents: Sequence[layout.Submission], device: Callable[[], Device], ledger: Ledger
    ) -> list[Bits]:
        """The samples of every circuit of a batch's jobs."""
        provider = Provider(self, self._faults, self._spending, self._terms.timeout, self._priced)
        jobs = [HardwareJob(provider, own, ledger, number) for number, own in enumerate(contents)]

        def send(job: HardwareJob) -> None:
            if device().label == ledger.get("device"):
                job.send(device())
            else:  # another device, or other limits: its circuits become a batch of their own
                job.make_way()
                job.moved.put("device", device().label)

        def samples(job: HardwareJob) -> list[Bits]:
            return (
                self._apart(*job.content, job.moved) if job.moved.get("device") else job.samples()
            )

        # All are sent before any is awaited, so that they queue together.
        inherited = {job for job in jobs if job.moved.get("device") or job.pick_up()}
        for job in jobs:
            if job not in inherited:
                send(job)
        measured = []
        for job in jobs:
            try:
                measured += samples(job)
            except Gone as error:
                if job.moved.get("device"):
                    raise
                if job not in inherited:
                    raise Gone(f"{error}. Resuming looks again, then sends a new job") from None
                job.write_off(str(error))
                send(job)
                measured += samples(job)
        return measured

    def _apart(self, circuits: list[Circuit], shots: int, seed: int, ledger: Ledger) -> list[Bits]:
        """The samples of some circuits, as a batch of their own."""
        (bits,) = self.run(Batch.of([side_by_side(circuits)]), shots, seed, ledger)
        return np.hsplit(bits, np.cumsum([circuit.width for circuit in circuits])[:-1])


def _widest(batch: Batch) -> int:
    return split(batch)[-1].batch.width
