"""What the loop asks of an algorithm.

A search gives circuits, takes bits, gives points and takes values, for many runs in lockstep. It
does no I/O, always minimises, and sees only the variables that are free to move.
"""

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

from hgqga import checks
from hgqga.arrays import Bits, Floats, Ints, Mask
from hgqga.genetics.granule import Granule
from hgqga.ir import Batch, Workload


@dataclass(frozen=True, eq=False)
class Proposal:
    """One generation of every run. The loop keeps it, so its arrays must not change later."""

    points: Floats  # (runs, k, variables)
    level: Ints  # (runs,), from 1
    granule: Granule  # low and high are (runs, 1, variables)
    chromosomes: Bits | None = None  # (runs, k, length), if the points were decoded from bits
    wanted: Mask | None = None  # (runs, k), if some runs have fewer than k points
    sampled: Mask | None = None  # (runs, k), if only some points came from circuits


class Search(ABC):
    """The state of a batch of runs. Each generation is `circuits`, `propose`, then `learn`."""

    @property
    @abstractmethod
    def done(self) -> bool:
        """Whether no run has anything more to propose. The loop also stops at the budget."""

    @abstractmethod
    def circuits(self) -> Batch | None:
        """This generation's circuits, run after run, or None if it needs none."""

    @abstractmethod
    def propose(self, bits: Bits | None) -> Proposal:
        """This generation's points, given one outcome (circuits, width) of each circuit."""

    @abstractmethod
    def learn(self, values: Floats, running: Mask) -> None:
        """Take the points' values (runs, k). Runs outside `running` have stopped for good."""

    def observe(self, run: int, points: Floats, values: Floats) -> None:  # noqa: B027
        """Take evaluations (k, variables) and (k,) that this search did not propose.

        They come before any generation: `prior`, then `x0` or the run's earlier course, in order.
        """


class Estimate(NamedTuple):
    """The answer under noise: a recommended point, its expected value, and that value's error."""

    x: Floats
    fun: float
    error: float


@dataclass(frozen=True)
class Algorithm(ABC):
    """An algorithm's settings. `domain` is the problem's own box, with shape (variables,)."""

    name: ClassVar[str]
    # Whether its search learns from `observe`. It then takes `prior`, and goes on from any journal.
    observes: ClassVar[bool] = False

    def __new__(cls, *_: Any, **settings: Any) -> Self:
        valid = [field.name for field in dataclasses.fields(cls) if field.init]
        checks.keywords(f"setting of {cls.name}", settings, valid)
        return super().__new__(cls)

    @abstractmethod
    def budget(self, domain: Granule, maxfev: int | None, given: int) -> int:
        """The most evaluations in a run, counting the `given` ones (x0) that come first."""

    @abstractmethod
    def qubits(self, domain: Granule, budget: int) -> int:
        """The qubits that one run measures in its largest batch, over all shots."""

    @abstractmethod
    def workload(self, domain: Granule, runs: int, budget: int, cache: bool) -> Workload:
        """The most that the runs can ask of a backend. With `cache`, repeats cost no budget."""

    @abstractmethod
    def start(self, domain: Granule, runs: int, seed: int, budget: int) -> Search:
        """Begin the runs."""

    @property
    def shots_per_circuit(self) -> int:
        """How often each circuit is measured. The most frequent outcome counts."""
        return 1

    @property
    def expects_noise(self) -> bool:
        """Whether the answer is `estimate`'s, and not the best value that was seen."""
        return False

    @property
    def width(self) -> int | None:
        """The points in most generations, if a `batch` setting decides that."""
        return None

    def estimate(self, domain: Granule, points: Floats, values: Floats) -> Estimate:
        """The answer that one run's evaluations support, of which at least one is finite."""
        raise NotImplementedError(f"{self.name} expects noise, so it must define estimate")

    def settings(self) -> dict[str, Any]:
        """The name and settings, as plain data."""
        return {"name": self.name, **dataclasses.asdict(self)}

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """Each setting's default, as plain data. A setting that has none is left out."""
        fields = dataclasses.fields(cls)
        return {
            f.name: f.default for f in fields if f.init and f.default is not dataclasses.MISSING
        }
