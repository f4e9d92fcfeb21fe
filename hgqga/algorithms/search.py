"""What the loop asks of an algorithm.

A search gives circuits, takes bits, gives points and takes values, for many runs in lockstep. It
does no I/O, always minimises, and sees only the variables that are free to move.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from hgqga.arrays import Bits, Floats, Ints, Mask
from hgqga.genetics.granule import Granule
from hgqga.ir import Batch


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
