"""The base of every backend that sends jobs to a device, with its options, caps and plan."""

import dataclasses
import functools
import logging
import threading
from abc import abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import Any, Generic, TypeVar

from hgqga.arrays import Bits
from hgqga.backends.base import Backend, Ledger, Plan
from hgqga.backends.hardware import layout
from hgqga.backends.hardware.adapter import Adapter, Device, Note, Register
from hgqga.backends.hardware.faults import Dropped, Faults, JobFailed, is_passing
from hgqga.backends.hardware.job import Dispatch, Provider
from hgqga.backends.hardware.spending import Billed, HardwareOptions, Spending, Tariff
from hgqga.ir import Batch, Circuit, Workload

# The base of every backend that sends jobs to a device, with its options, caps and plan.


log = logging.getLogger(__name__)


class HardwareBackend(Backend, Adapter, Billed):
    """A subclass implements `describe`, `submit` and `fetch`, and hands its `options` on to here.

    Those are `qubits`, `min_shots`, `max_shots`, `circuit_price`, `shot_price`, `max_cost`,
    `max_jobs`, `max_seconds`, `timeout` and `retries`.
    """

    noisy = True
    paid = True

    def __init__(self, **options: Any) -> None:
        self._terms = HardwareOptions.of(options, type(self), self.name or type(self).__name__)
        self._spending = Spending(self._terms)
        self._faults = Faults(self._terms.retries, self)

    @property
    def max_jobs(self) -> int:
        """The most jobs that this object sends. It may be raised."""
        return self._terms.max_jobs

    @max_jobs.setter
    def max_jobs(self, jobs: int) -> None:
        self._terms.max_jobs = HardwareOptions(max_jobs=jobs).max_jobs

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

    def _planned(self, workloads: Sequence[Workload]) -> tuple[Device, Plan]:
        for work in workloads:
            self.refuse_unknown_gates(work.example)
        device_for = functools.cache(lambda widest: self._reach(self.describe, widest))
        widths = [layout.widest(work.example) for work in workloads]
        volumes = map(layout.volume, workloads, map(device_for, widths))
        jobs, circuits, shots = map(sum, zip((0, 0, 0), *volumes, strict=True))
        device = device_for(max(widths, default=1))
        return device, self._priced(device, jobs, circuits, shots)

    def plan(self, workloads: Sequence[Workload]) -> list[Plan]:
        return [self._planned(workloads)[1]]

    def reserve(self, workloads: Callable[[], Sequence[Workload]]) -> None:
        if work := workloads():
            device, plan = self._planned(work)
            if self.paid and not self.jobs_sent and device.capacity is None:
                log.warning(
                    "The size of %s is not known, so nothing is packed. With backend.qubits, the "
                    "same work takes far fewer circuits.",
                    self,
                )
            self._spending.approve(plan)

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

    def register(self) -> Register | None:
        """The qubits that circuits may use, if the device's size is known."""
        device = self._reach(self.describe, 2)
        if (capacity := device.capacity) is None:
            return None
        names = device.names or [str(qubit) for qubit in range(capacity.qubits)]
        return Register(list(names[: capacity.qubits]), capacity.pairs)

    def sample(self, batch: Batch, shots: int, seed: int) -> Bits:
        return self.sample_with_ledger(batch, shots, seed, Ledger())

    def sample_with_ledger(self, batch: Batch, shots: int, seed: int, ledger: Ledger) -> Bits:
        prepare, timeout = functools.partial(self._reach, self.prepare), self._terms.timeout
        provider = Provider(self, self._faults, self._spending, timeout, prepare, self._priced)
        return Dispatch(provider, batch, ledger).bits(shots, seed)


# Calls that wait for a provider, each in a thread of its own.


T = TypeVar("T")
_GLANCE = 0.2  # seconds for which a poll waits, so that a quick call needs no second one


def in_background(function: Callable[..., T], *args: Any) -> Future[T]:
    """Not an executor: after Ctrl-C, its threads would keep Python waiting in a queue."""
    future: Future[T] = Future()

    def work() -> None:
        try:
            future.set_result(function(*args))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return future


class Polled(Generic[T]):
    """Turns calls that block into calls that are polled, which a time-out can give up."""

    def __init__(self) -> None:
        self._running: dict[str, Future[T]] = {}

    def __contains__(self, key: str) -> bool:
        return key in self._running

    def start(self, key: str, function: Callable[..., T], *args: Any) -> None:
        """Begin a call."""
        self._running[key] = in_background(function, *args)

    def poll(self, key: str) -> T | None:
        """The call's result or its exception, once. None while it runs."""
        is_over = wait([self._running[key]], _GLANCE).done
        return self._running.pop(key).result() if is_over else None


# The adapter of an SDK whose one call sends a circuit and waits for its samples.


class BlockingBackend(HardwareBackend):
    """A subclass implements `describe` and `execute`.

    Such a job cannot be fetched later, so each circuit is one: a crash then loses one at most.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._calls = Polled[list[Bits]]()

    @abstractmethod
    def execute(self, circuit: Any, shots: int, seed: int) -> Bits:
        """A converted circuit's bits (shots, width), with the shots in any order."""

    def _reach(self, ask: Callable[[int], Device], widest: int) -> Device:
        return dataclasses.replace(super()._reach(ask, widest), max_circuits=1)

    def submit(self, circuits: Sequence[Any], shots: int, seed: int, note: Note) -> str:
        self._calls.start(note["tag"], lambda: [self.execute(circuits[0], shots, seed)])
        return str(note["tag"]) if self.paid else f"local-{seed}"

    def fetch(self, note: Note) -> list[Bits] | None:
        try:
            return self._calls.poll(note["tag"])
        except Exception as error:
            kind = Dropped if is_passing(error) else JobFailed
            raise kind(self._faults.reason(error)) from None


# A local simulator in the place of a device, to try out a size, limits and prices for free.


class SimulatedHardware(BlockingBackend):
    """It plans, counts and journals as hardware does. The simulator splits each circuit again."""

    supports_rz = True

    def __init__(self, simulator: Backend, **options: Any) -> None:
        super().__init__(**options)
        self._simulator, self.device = simulator, simulator.settings()["device"]

    def describe(self, widest: int) -> Device:
        return Device(self.device)

    def execute(self, circuit: Circuit, shots: int, seed: int) -> Bits:
        return self._simulator.run(Batch.of([circuit]), shots, seed)[0]  # type: ignore[no-any-return]

    def settings(self) -> dict[str, Any]:
        return self._simulator.settings()

    def __str__(self) -> str:
        return str(self._simulator)
