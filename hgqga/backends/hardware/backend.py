"""The base classes of backends that send jobs to a device.

`HardwareBackend` is for an SDK that submits a job and fetches it later. `BlockingBackend` is for an
SDK whose one call does both, and `SimulatedHardware` puts a local simulator behind that.
"""

import dataclasses
import functools
import logging
import threading
from abc import abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import Any, Generic, TypeVar

from hgqga.arrays import Bits
from hgqga.backends.base import Backend, Ledger, Plan, checked_workloads
from hgqga.backends.hardware.adapter import Adapter, ChipMap, Device, Note, Register
from hgqga.backends.hardware.faults import ConnectionLost, FaultHandler, JobFailed, is_transient
from hgqga.backends.hardware.job import Dispatch, JobContext
from hgqga.backends.hardware.layout import PinnedBatch, max_volume
from hgqga.backends.hardware.spending import Billed, HardwareOptions, Spending, Tariff
from hgqga.ir import Batch, Circuit, Workload
from hgqga.ir.circuit import CircuitSize, circuit_size, count_two_qubit_gates
from hgqga.ir.gates import ALL_GATES
from hgqga.ir.pieces import widest_piece

T = TypeVar("T")

_POLL_WAIT = 0.2  # seconds for which a poll waits, so that a quick call needs no second poll

log = logging.getLogger(__name__)


class HardwareBackend(Backend, Adapter, Billed):
    """The base class for a device with a job queue. Implement `describe`, `submit` and `fetch`.

    It packs circuits onto the device, prints a plan, enforces the caps, retries after transient
    errors, and notes each job in the journal. A subclass with a constructor must pass its
    `**options` on to this one. If an option and `describe` both give a limit, the stricter holds.

    Args:
        qubits: the most qubits in one circuit. Without a size, nothing is packed.
        min_shots: the fewest shots of one circuit. A smaller request is padded.
        max_shots: the most shots of one circuit. A larger request is split.
        circuit_price: the price of one circuit, in any currency.
        shot_price: the price of one shot, in the same currency.
        max_cost: the most money to spend, including what a resumed journal has spent.
        max_jobs: the most jobs to send. The default is 250.
        max_seconds: the most estimated QPU seconds to use, if the device gives an estimate.
        timeout: the most seconds to wait for one job. By default there is no limit.
        retries: how often to repeat a request after transient errors. The default is 8.

    Attributes:
        first_retry_pause: the seconds before the first retry. Each further pause is twice as long,
            up to a minute. Set it on a subclass.
    """

    noisy = True
    paid = True
    first_retry_pause = 2.0

    def __init__(self, **options: Any) -> None:
        name = self.name or type(self).__name__
        self._hardware_options = HardwareOptions.from_keywords(options, type(self), name)
        self._spending = Spending(self._hardware_options)
        self._faults = FaultHandler(self, self._hardware_options.retries, self.first_retry_pause)
        self._recorded_chips: list[ChipMap] = []

    @property
    def max_jobs(self) -> int:
        """The cap on the number of jobs that this backend sends. Assign to it to change the cap."""
        return self._hardware_options.max_jobs

    @max_jobs.setter
    def max_jobs(self, jobs: int) -> None:
        self._hardware_options.max_jobs = HardwareOptions(max_jobs=jobs).max_jobs  # validates it

    @property
    def jobs_sent(self) -> int:
        """The number of jobs that this backend object has sent so far."""
        return self._spending.jobs

    def sample(self, batch: Batch, shots: int, seed: int) -> Bits:
        return self.sample_with_ledger(batch, shots, seed, Ledger())

    def sample_with_ledger(self, batch: Batch, shots: int, seed: int, ledger: Ledger) -> Bits:
        prepare_device = functools.partial(self._query_device, self.prepare)
        options, chips = self._hardware_options, self._recorded_chips
        context = JobContext(self, options, self._faults, self._spending, prepare_device, chips)
        self.refuse_wide_pieces(batch)
        return Dispatch(context, batch, ledger).sample(shots, seed)

    def plan(self, workloads: Sequence[Workload]) -> list[Plan]:
        _, plan = self._device_and_plan(workloads)
        return [plan]

    def reserve(self, workloads: Callable[[], Sequence[Workload]]) -> None:
        if work := workloads():
            device, plan = self._device_and_plan(work)
            if self.paid and not self.jobs_sent and device.capacity is None:
                log.warning(
                    "The size of %s is not known, so nothing is packed. With backend.qubits, the "
                    "same work takes far fewer circuits.",
                    self,
                )
            self._spending.approve(plan)

    def recall(self, ledger: Ledger) -> None:
        self._spending.add_earlier_jobs(ledger.jobs())

    def tariff(self, widest: int) -> Tariff | None:
        device, options = self._query_device(self.describe, widest), self._hardware_options
        if options.circuit_price or options.shot_price:
            prices = options.circuit_price or 0.0, options.shot_price or 0.0
            return Tariff(device, *prices, is_known=True)
        # Extra shots are nearly free if time is charged by the job, or if nothing is packed and so
        # all the copies of a piece are one circuit.
        if (device.seconds or not device.capacity) and device.min_shots == 1:
            return None
        return Tariff(device)

    def register(self) -> Register | None:
        """Return the names of the qubits that circuits may use, or None if the size is unknown."""
        device = self._query_device(self.describe, 2)
        if (capacity := device.capacity) is None:
            return None
        names = device.names or [str(qubit) for qubit in range(capacity.qubits)]
        return Register(list(names[: capacity.qubits]), capacity.pairs)

    def _query_device(self, method: Callable[[int], Device], widest: int) -> Device:
        """Return `method(widest)`, a description of the device, with the user's limits applied.

        `widest` is the most qubits that gates connect. A transient error is retried.
        """
        device = self._faults.retry(f"reach {self}", lambda: method(widest))
        return self._hardware_options.apply_limits(device)

    def _device_and_plan(self, workloads: Sequence[Workload]) -> tuple[Device, Plan]:
        """Return the device that the work would go to, and the plan of all the work on it."""
        workloads = checked_workloads(self, workloads)
        device_for = functools.cache(lambda widest: self._query_device(self.describe, widest))
        widths = [widest_piece(work.example) for work in workloads]
        jobs = circuits = shots = 0
        candidates = []  # each workload's largest circuit, with the workload and its device
        for work, widest in zip(workloads, widths, strict=True):
            volume = max_volume(work, device_for(widest))
            jobs += volume.jobs
            circuits += volume.circuits
            shots += volume.shots
            candidates.append((volume.largest, work, device_for(widest)))
        device, size = device_for(max(widths, default=1)), self._largest_size(candidates)
        return device, self._hardware_options.make_plan(device, jobs, circuits, shots, [size])

    def _largest_size(self, candidates: Sequence[tuple[Circuit, Workload, Device]]) -> CircuitSize:
        """Return the size, as it would be sent, of the circuit with the most two-qubit gates.

        Each circuit comes with its workload and its device. Only the largest is compiled, since a
        plan must be quick.
        """
        if not candidates:
            return CircuitSize(0, 0)
        circuit, work, device = max(
            candidates,
            key=lambda candidate: (count_two_qubit_gates(candidate[0]), len(candidate[0].gates)),
        )
        if isinstance(work.example, PinnedBatch):
            device = device.pinned(work.example.names)
        if device.size_of is None:
            return circuit_size(circuit)
        what, convert = f"convert a circuit for {device.name}", device.convert
        return device.size_of(self._faults.retry(what, lambda: convert(circuit)))


class BlockingBackend(HardwareBackend):
    """The base class for an SDK whose one call sends a circuit and waits for its samples.

    Implement `describe` and `execute`. Such a job cannot be fetched after a crash, so each job has
    only one circuit, and a crash loses at most that one.

    Args:
        options: the limits, prices and caps that `HardwareBackend` lists.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._calls = BackgroundCalls[list[Bits]]()

    @abstractmethod
    def execute(self, circuit: Any, shots: int, seed: int) -> Bits:
        """Run one circuit on the device, and wait for its samples. A background thread calls this.

        Args:
            circuit: the circuit, as the device's `convert` returned it.
            shots: how often to run it.
            seed: a seed for a simulated device. Real hardware ignores it.

        Returns:
            The measured bits, of shape (shots, width). The shots may be in any order.
        """

    def submit(self, circuits: Sequence[Any], shots: int, seed: int, note: Note) -> str:
        self._calls.start(note["tag"], lambda: [self.execute(circuits[0], shots, seed)])
        return str(note["tag"]) if self.paid else f"local-{seed}"

    def fetch(self, note: Note) -> list[Bits] | None:
        try:
            return self._calls.poll(note["tag"])
        except Exception as error:
            error_class = ConnectionLost if is_transient(error) else JobFailed
            raise error_class(self._faults.describe(error)) from None

    def _query_device(self, method: Callable[[int], Device], widest: int) -> Device:
        return dataclasses.replace(super()._query_device(method, widest), max_circuits=1)


class SimulatedHardware(BlockingBackend):
    """A local simulator that is treated like a paid device, to try out plans and limits for free.

    Its circuits are packed, priced and journalled. The simulator splits each packed circuit into
    its independent parts again, so a large size costs no memory.
    """

    ir_gates = ALL_GATES

    def __init__(self, simulator: Backend, **options: Any) -> None:
        super().__init__(**options)
        self._simulator = simulator
        self.device = simulator.settings()["device"]

    def describe(self, widest: int) -> Device:
        return Device(self.device)

    def refuse_wide_pieces(self, batch: Batch) -> None:
        self._simulator.refuse_wide_pieces(batch)

    def execute(self, circuit: Circuit, shots: int, seed: int) -> Bits:
        bits: Bits = self._simulator.run(Batch.of([circuit]), shots, seed)[0]
        return bits

    def settings(self) -> dict[str, Any]:
        return self._simulator.settings()

    def __str__(self) -> str:
        return str(self._simulator)


class BackgroundCalls(Generic[T]):
    """Blocking calls that run in threads and are polled by key, so that a wait can time out."""

    def __init__(self) -> None:
        self._futures: dict[str, Future[T]] = {}

    def __contains__(self, key: str) -> bool:
        return key in self._futures

    def start(self, key: str, function: Callable[[], T]) -> None:
        """Start calling a function in a new thread, to be polled under `key`."""
        self._futures[key] = run_in_background(function)

    def poll(self, key: str) -> T | None:
        """Return None while a call runs. Then return its result or raise its error, just once."""
        is_done = wait([self._futures[key]], _POLL_WAIT).done
        return self._futures.pop(key).result() if is_done else None


def run_in_background(function: Callable[..., T], *args: Any) -> Future[T]:
    """Call a function in a daemon thread, and return the future of its result.

    An executor's threads would keep Python from exiting after Ctrl-C while a job is queued.
    """
    future: Future[T] = Future()

    def work() -> None:
        try:
            future.set_result(function(*args))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return future
