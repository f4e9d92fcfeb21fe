"""The base classes of backends, and the plans and ledgers that backends share with the loop.

A *batch* is a set of circuits of one width. A *piece* of a circuit is a group of qubits that gates
connect, so it can be run apart from the rest. A *job* is one request to a provider.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hgqga import checks, seeds
from hgqga.arrays import Bits
from hgqga.ir import Batch, Circuit, Workload, split
from hgqga.ir.batch import largest_circuit, lower
from hgqga.ir.circuit import circuit_size
from hgqga.ir.gates import ALL_GATES, can_be_made
from hgqga.ir.pieces import equal_pieces, widest_piece

MAX_WIDTH = 24  # qubits in a simulated piece: a real state vector then takes 128 MiB


class BackendError(RuntimeError):
    """Raised when a backend cannot deliver its samples. The command prints it as one line."""


@dataclass(frozen=True)
class Plan:
    """An upper bound on what some work will send to one device, and on what that will cost.

    Attributes:
        device: the device's name.
        jobs: the number of jobs.
        circuits: the number of circuits in all the jobs.
        shots: the number of shots, summed over all the circuits.
        seconds: the estimated QPU time, or None if the provider has no formula for it.
        instance: who is billed and under which plan, or None if the provider does not say.
        allowance: the QPU seconds that the instance has left, or None if it has no limit.
        cost: the price in the currency of the user's prices, or None if none were given.
        two_qubit_gates: those of the largest circuit, after routing where hgqga routes. It is an
            estimate, since other circuits may take more swaps. None if it is unknown.
        depth: the depth of that circuit, or None.
    """

    device: str
    jobs: int
    circuits: int
    shots: int
    seconds: float | None = None
    instance: str | None = None
    allowance: float | None = None
    cost: float | None = None
    two_qubit_gates: int | None = field(default=None, compare=False)
    depth: int | None = field(default=None, compare=False)

    def __str__(self) -> str:
        text = (
            f"Plan: device {self.device}, {self.jobs:,} jobs, "
            f"{self.circuits:,} circuits, {self.shots:,} shots"
        )
        if self.seconds is not None:
            text += f", about {self.seconds:,.1f} s of QPU time"
        if self.cost is not None:
            text += f", cost {format_money(self.cost)}"
        if self.depth:
            text += (
                f"\nLargest circuit: {self.two_qubit_gates:,} two-qubit gates, depth {self.depth:,}"
            )
        if self.instance is not None:
            left = "no limit" if self.allowance is None else f"{self.allowance:,.0f} s left"
            text += f"\nInstance: {self.instance}, with {left}"
        return text


def format_money(amount: float) -> str:
    """Format an amount of money with two decimals, or two significant digits if it is below 0.01.

    >>> format_money(1361.2), format_money(0.0029)
    ('1,361.20', '0.0029')
    """
    return f"{amount:.2g}" if 0 < amount < 0.01 else f"{amount:,.2f}"


@dataclass(frozen=True)
class Ledger:
    """A key-value store for what a backend must remember of one batch, such as its job ids.

    If the run has a journal, the notes survive a crash and come back when the run resumes.

    Attributes:
        notes: all the notes, by their full keys.
        save: writes a key and its value to the journal. None keeps the notes in memory only.
        prefix: the text that `get` and `put` place before every key.
    """

    notes: dict[str, Any] = field(default_factory=dict)
    save: Callable[[str, Any], None] | None = None
    prefix: str = ""

    def get(self, key: str) -> Any:
        """Return the value that is stored under `key`, or None if there is none."""
        return self.notes.get(self.prefix + key)

    def put(self, key: str, value: Any) -> None:
        """Store a value under a key. If the run has a journal, it is on disk when this returns.

        Args:
            key: the note's name. An earlier note of that name is replaced.
            value: plain data that JSON can hold.
        """
        if self.save is not None:
            self.save(self.prefix + key, value)
        self.notes[self.prefix + key] = value

    def section(self, name: str) -> "Ledger":
        """Return a view of this ledger that prefixes keys with `name/`, to keep them apart."""
        return Ledger(self.notes, self.save, f"{self.prefix}{name}/")

    def jobs(self) -> list[dict[str, Any]]:
        """Return the stored records of jobs, which are the dicts with an "id" or a "tag"."""
        return [
            note
            for key, note in list(self.notes.items())
            if key.startswith(self.prefix)
            and isinstance(note, dict)
            and ("id" in note or "tag" in note)
        ]

    @property
    def sent(self) -> bool:
        """True if a job has been sent whose samples a resumed run can get without paying again.

        A job marked "failed" does not count. Nor does one marked "volatile", which only the process
        that sent it can fetch.
        """
        return any("failed" not in note and "volatile" not in note for note in self.jobs())


class Backend(ABC):
    """The base class of everything that runs circuits. A subclass must implement `sample`.

    Attributes:
        name: the name in messages and journals. `get_backend` sets it to the registered name.
        noisy: True if samples may deviate from the circuits' exact probabilities.
        paid: True if jobs cost money or use up a quota.
        ir_gates: the names of the gates that `sample` takes. Any other gate is decomposed into
            these first, and refused if it cannot be.
        supports_rz: True if `sample` takes RZ. Setting it adds RZ to those gates.
        changeable_settings: the keys of `settings()` that may differ when a run resumes.
    """

    name: str = ""
    noisy: bool = False
    paid: bool = False
    ir_gates: Collection[str] = ("H", "X", "RY", "CNOT")
    supports_rz: bool = False
    changeable_settings: tuple[str, ...] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if isinstance(gates := vars(cls).get("ir_gates"), Collection):
            checks.keys(f"gate in {cls.__name__}.ir_gates", gates, ALL_GATES)
            cls.supports_rz = vars(cls).get("supports_rz", "RZ" in gates)

    @abstractmethod
    def sample(self, batch: Batch, shots: int, seed: int) -> Bits:
        """Run every circuit of a batch, and measure all its qubits. Callers should use `run`.

        Args:
            batch: the circuits.
            shots: how often to run each circuit. Every shot must be an independent draw.
            seed: a whole number from 0. On a simulator, the same seed must give the same bits.

        Returns:
            The measured bits, of shape (circuits, shots, width). Column q is qubit q.
        """

    def sample_with_ledger(self, batch: Batch, shots: int, seed: int, ledger: Ledger) -> Bits:
        """Sample a batch, with a store for job ids that survives a crash.

        The default ignores the store and calls `sample`. Override this to note each job before it
        is sent, so that a resumed run can fetch the job instead of paying for it again.

        Args:
            batch: the circuits.
            shots: how often to run each circuit.
            seed: the seed, as in `sample`.
            ledger: the notes on this batch, including those of earlier attempts.

        Returns:
            The measured bits, of shape (circuits, shots, width).
        """
        return self.sample(batch, shots, seed)

    def run(self, batch: Batch, shots: int, seed: int, ledger: Ledger | None = None) -> Bits:
        """Sample a batch in the backend's own gates, and check the bits that come back.

        Args:
            batch: the circuits.
            shots: how often to run each circuit.
            seed: a whole number from 0. On a simulator, the same seed gives the same bits.
            ledger: where the backend notes its jobs. Pass the same one again to resume a batch.

        Returns:
            A boolean array of shape (circuits, shots, width). Column q is qubit q.

        Raises:
            BackendError: if the backend fails, lacks a gate, or returns anything but such bits.
        """
        lowered = lower_for(self, batch)
        bits = np.asarray(self.sample_with_ledger(lowered, shots, seed, ledger or Ledger()))
        shape = (batch.size, shots, batch.width)
        if bits.shape != shape:
            raise BackendError(f"{self} must return bits of shape {shape}, got {bits.shape}")
        if bits.dtype != bool and not np.isin(bits, (0, 1)).all():
            raise BackendError(f"{self} must return 0s and 1s, got {checks.quote(bits)}")
        return bits.astype(bool, copy=False)

    def refuse_unknown_gates(self, batch: Batch) -> None:
        """Raise `BackendError` if the batch has a gate that the backend's cannot make."""
        supported = gates_of(self)
        for layer in batch.layers:
            if not can_be_made(layer.gate, supported) and layer.where.any():
                remedy = f"add {layer.gate} to this one and list it in its ir_gates"
                if can_be_made(layer.gate, [*supported, "RZ"]):
                    remedy = "add RZ to this one and set supports_rz = True in its class"
                raise BackendError(
                    f"the circuits have the gate {layer.gate}, which the backend {self} does not "
                    f"know and cannot make of its gates. Choose another backend, or {remedy}"
                )

    def refuse_wide_pieces(self, batch: Batch) -> None:  # noqa: B027
        """Raise `ValueError` if a piece is too wide to simulate. By default, accept any.

        Plans call this, so that such work is refused before its first job.
        """

    def plan(self, workloads: Sequence[Workload]) -> list[Plan]:
        """Count the jobs, circuits and shots that some work would take, without sending any.

        Args:
            workloads: the work, each as an example batch, its shots and a number of such batches.

        Returns:
            A plan for each device that the work would go to.
        """
        examples = [work.example for work in checked_workloads(self, workloads)]
        jobs = sum(work.batches for work in workloads)
        circuits = sum(work.batches * work.example.size for work in workloads)
        shots = sum(work.batches * work.example.size * work.shots for work in workloads)
        largest = [circuit_size(largest_circuit(example)) for example in examples if example.size]
        gates, depth = max(((size.two_qubit_gates, size.depth) for size in largest), default=(0, 0))
        return [Plan(str(self), jobs, circuits, shots, two_qubit_gates=gates, depth=depth)]

    def reserve(self, workloads: Callable[[], Sequence[Workload]]) -> None:  # noqa: B027
        """Accept or refuse work before its first job is sent. By default, accept everything.

        A backend with a spending cap overrides this, and raises if the work would exceed the cap.

        Args:
            workloads: a function that returns the work, as `plan` takes it. Working that out takes
                time, so call the function only if you need its result.
        """

    def settings(self) -> dict[str, Any]:
        """Return the backend's name and the options that affect its samples, as plain data.

        Journals store the result and compare it on resuming, so it must never hold a credential.
        """
        return {"name": self.name or type(self).__name__}

    def __str__(self) -> str:
        name, *options = self.settings().values()
        return format_backend(name, options)


def gates_of(backend: Backend) -> set[str]:
    """Return the names of the gates that a backend takes as they are."""
    return {*backend.ir_gates, *(["RZ"] if backend.supports_rz else [])}


def lower_for(backend: Backend, batch: Batch) -> Batch:
    """Return a batch in the gates that a backend takes. Raise `BackendError` if it cannot be."""
    backend.refuse_unknown_gates(batch)
    return lower(batch, gates_of(backend))


def checked_workloads(backend: Backend, workloads: Sequence[Workload]) -> list[Workload]:
    """Return the workloads in the gates that a backend takes, or raise if it cannot run them."""
    lowered = [replace(work, example=lower_for(backend, work.example)) for work in workloads]
    for work in lowered:
        backend.refuse_wide_pieces(work.example)
    return lowered


def format_backend(name: object, options: Iterable[object]) -> str:
    """Return "name (option, option)" for messages, leaving out the options that are None."""
    listed = ", ".join(str(option) for option in options if option is not None)
    return f"{name} ({listed})" if listed else str(name)


class PiecewiseBackend(Backend):
    """The base class of simulators that run one small circuit at a time, in `sample_circuit`.

    It splits a batch into pieces, which are independent subcircuits, and samples equal pieces as
    extra shots of one circuit. A generation of thousands of runs has only a few dozen distinct
    pieces, so the SDK is called only a few dozen times.

    Attributes:
        max_width: the most qubits in one piece. A batch with a wider piece is refused.
    """

    max_width = MAX_WIDTH

    @abstractmethod
    def sample_circuit(self, circuit: Circuit, shots: int, seed: int) -> Bits:
        """Run one circuit, and measure all its qubits.

        Args:
            circuit: a connected piece of at most `max_width` qubits.
            shots: how often to run it.
            seed: the simulator's seed, from 1 to 2³¹ − 1.

        Returns:
            The measured bits, of shape (shots, width). The shots may be in any order.
        """

    def sample(self, batch: Batch, shots: int, seed: int) -> Bits:
        groups = split(batch)
        check_width(groups[-1].batch.width, self.max_width, str(self))
        rng = seeds.generator(seed)
        bits = np.empty((batch.size, shots, batch.width), bool)
        for copies in equal_pieces(groups):
            piece_seed = int(rng.integers(1, 2**31))
            samples = self.sample_circuit(copies.circuit(), len(copies) * shots, piece_seed)
            # Some SDKs group shots by outcome, which would correlate the pieces.
            copies.put(rng.permutation(samples), bits)
        return bits

    def refuse_wide_pieces(self, batch: Batch) -> None:
        check_width(widest_piece(batch), self.max_width, str(self))


def count_distinct_pieces(batch: Batch) -> int:
    """Count the distinct independent subcircuits that a batch falls into."""
    return len(equal_pieces(split(batch)))


def check_width(width: int, limit: int, simulator: str) -> None:
    """Raise if a connected group of `width` qubits exceeds the `limit` of the named simulator."""
    if width > limit:
        raise checks.BadValue(
            f"{simulator} simulates connected pieces of at most {limit} qubits (the limit), "
            f"got one of {width}. Entangle fewer qubits, or choose a backend that holds more"
        )
