"""What passes between the lockstep and one run: samples go in, and moves come out."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from hgqga.algorithms.adaptive.lattice import Lattice
from hgqga.arrays import Bits, Floats, Mask


class Brood(NamedTuple):
    """Chromosomes, and how far across a granule each one lies."""

    chromosomes: Bits
    fractions: Floats


class UnusedSamples:
    """A run's measured samples that it has yet to use, in order.

    Other runs refill it too, so nothing that a run decides may depend on its length.
    """

    def __init__(self) -> None:
        self._rows: deque[tuple[Bits, Floats]] = deque()

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, brood: Brood) -> None:
        """Keep the brood's samples."""
        self._rows.extend(zip(*brood, strict=True))

    def take(self, count: int) -> Brood:
        """The next `count` samples, which is at least one."""
        chromosomes, fractions = zip(*(self._rows.popleft() for _ in range(count)), strict=True)
        return Brood(np.array(chromosomes), np.array(fractions))


@dataclass(frozen=True, eq=False)
class Move:
    """One generation of one run, in the problem's coordinates."""

    points: Floats
    level: int
    low: Floats
    high: Floats
    chromosomes: Bits | None
    sampled: Mask | None

    @classmethod
    def of(
        cls,
        lattice: Lattice,
        points: Floats,
        level: int,
        granule: tuple[Floats, Floats],
        chromosomes: Bits | None = None,
        sampled: Mask | None = None,
    ) -> Self:
        """From a granule in the unit cube, which is widened to any point that strays from it."""
        edges = np.vstack([lattice.point(np.array(granule)), points])
        return cls(points, level, edges.min(axis=0), edges.max(axis=0), chromosomes, sampled)


class AdaptiveRun(Protocol):
    """One run. A generation is `plan`, then `propose` once its samples are in, then `learn`."""

    stock: UnusedSamples

    @property
    def exhausted(self) -> bool:
        """Whether there is no point left to propose."""

    @property
    def needs_samples(self) -> bool:
        """Whether the planned generation takes more samples than the stock holds."""

    def observe(self, points: Floats, values: Floats) -> None:
        """Take evaluations that were made before the first generation."""

    def plan(self) -> None:
        """Decide on the next generation."""

    def propose(self) -> Move:
        """The planned generation."""

    def learn(self, values: Floats) -> None:
        """Take the values of the proposed points. Any beyond them are padding."""
