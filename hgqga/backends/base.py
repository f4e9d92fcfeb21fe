"""What every backend is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.arrays import Bits
from hgqga.ir import Batch, Workload


class BackendError(RuntimeError):
    """A backend could not deliver its samples."""


def money(amount: float) -> str:
    """An amount as a plan shows it.

    >>> money(1361.2), money(0.0029)
    ('1,361.20', '0.0029')
    """
    return f"{amount:.2g}" if 0 < amount < 0.01 else f"{amount:,.2f}"


@dataclass(frozen=True)
class Plan:
    """The most that some work will send to one device. `shots` counts over all circuits."""

    device: str
    jobs: int
    circuits: int
    shots: int
    seconds: float | None = None  # the estimated QPU time, where the provider has a formula
    instance: str | None = None  # who is billed, and under which plan
    allowance: float | None = None  # the seconds that the instance has left, if it has a limit
    cost: float | None = None  # in the currency of the user's prices, if there are any

    def __str__(self) -> str:
        text = (
            f"Plan: device {self.device}, {self.jobs:,} jobs, "
            f"{self.circuits:,} circuits, {self.shots:,} shots"
        )
        if self.seconds is not None:
            text += f", about {self.seconds:,.1f} s of QPU time"
        if self.cost is not None:
            text += f", cost {money(self.cost)}"
        if self.instance is not None:
            left = "no limit" if self.allowance is None else f"{self.allowance:,.0f} s left"
            text += f"\nInstance: {self.instance}, with {left}"
        return text


@dataclass(frozen=True)
class Ledger:
    """A backend's notes on one batch, such as job ids. With a journal they outlive a crash."""

    notes: dict[str, Any] = field(default_factory=dict)
    save: Callable[[str, Any], None] | None = None
    prefix: str = ""

    def get(self, key: str) -> Any:
        """The note under `key`, or None."""
        return self.notes.get(self.prefix + key)

    def put(self, key: str, value: Any) -> None:
        """Keep plain JSON data under `key`. It is on disk when this returns."""
        if self.save is not None:
            self.save(self.prefix + key, value)
        self.notes[self.prefix + key] = value

    def section(self, name: str) -> "Ledger":
        """A part of this ledger with keys of its own."""
        return Ledger(self.notes, self.save, f"{self.prefix}{name}/")

    def jobs(self) -> list[dict[str, Any]]:
        """The notes on jobs: mappings with an `id`, or a `tag` until there is one."""
        return [
            note
            for key, note in list(self.notes.items())
            if key.startswith(self.prefix)
            and isinstance(note, dict)
            and ("id" in note or "tag" in note)
        ]

    @property
    def sent(self) -> bool:
        """Whether a job is out or done, so that going on fetches it and does not pay for it.

        A `volatile` one is lost with the process that sent it.
        """
        return any("failed" not in note and "volatile" not in note for note in self.jobs())


class Backend(ABC):
    """Runs circuits. A subclass implements `sample` and inherits the rest."""

    name: str = ""
    noisy: bool = False  # whether samples may stray from the exact probabilities
    paid: bool = False  # whether jobs spend a quota
    supports_rz: bool = False  # without it, a batch that has the gate RZ is refused
    changeable_settings: tuple[str, ...] = ()  # keys of `settings` that may differ on resuming

    @abstractmethod
    def sample(self, batch: Batch, shots: int, seed: int) -> Bits:
        """Measure every circuit `shots` times, giving bits of shape (circuits, shots, width).

        Column q is qubit q. Every shot of every circuit is an independent draw, and on a
        simulator the same seed gives the same bits.
        """

    def sample_with_ledger(self, batch: Batch, shots: int, seed: int, ledger: Ledger) -> Bits:
        """`sample`, for a backend that can pick up its jobs after a crash."""
        return self.sample(batch, shots, seed)

    def run(self, batch: Batch, shots: int, seed: int, ledger: Ledger | None = None) -> Bits:
        """Sample the batch, and check what comes back."""
        self.refuse_unknown_gates(batch)
        bits = np.asarray(self.sample_with_ledger(batch, shots, seed, ledger or Ledger()))
        shape = (batch.size, shots, batch.width)
        if bits.shape != shape:
            raise BackendError(f"{self} must return bits of shape {shape}, got {bits.shape}")
        if bits.dtype != bool and not np.isin(bits, (0, 1)).all():
            raise BackendError(f"{self} must return 0s and 1s, got {checks.quote(bits)}")
        return bits.astype(bool, copy=False)

    def refuse_unknown_gates(self, batch: Batch) -> None:
        """Keep RZ from a backend that was written for the other gates alone."""
        if not self.supports_rz and batch.has("RZ"):
            raise BackendError(
                f"the circuits have the gate RZ, which the backend {self} does not know. Choose "
                "another backend, or add RZ to this one and set supports_rz = True in its class"
            )

    def plan(self, workloads: Sequence[Workload]) -> list[Plan]:
        """What the work would send, device by device. Sends nothing."""
        jobs = sum(work.batches for work in workloads)
        circuits = sum(work.batches * work.example.size for work in workloads)
        shots = sum(work.batches * work.example.size * work.shots for work in workloads)
        return [Plan(str(self), jobs, circuits, shots)]

    def reserve(self, workloads: Callable[[], Sequence[Workload]]) -> None:  # noqa: B027
        """Hear of work before its first job. A backend with a spending cap refuses it here."""

    def settings(self) -> dict[str, Any]:
        """The name and whatever else decides the samples, as plain data. Never a credential."""
        return {"name": self.name or type(self).__name__}

    def __str__(self) -> str:
        name, *options = self.settings().values()
        shown = ", ".join(str(option) for option in options if option is not None)
        return f"{name} ({shown})" if shown else str(name)
