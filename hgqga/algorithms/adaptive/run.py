"""One run: a series of rounds, cut into generations."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hgqga.algorithms.adaptive.lattice import Claims, Lattice
from hgqga.algorithms.adaptive.memory import Known, Memory, Starts
from hgqga.algorithms.adaptive.region import Region
from hgqga.algorithms.adaptive.rounds import Round
from hgqga.arrays import Bits, Floats, Mask

_CYCLE = 3  # rounds, of which the last is near and the others are far


class Brood(NamedTuple):
    """Chromosomes that were measured together, and how far across a granule each one lies."""

    chromosomes: Bits
    fractions: Floats


@dataclass(frozen=True, eq=False)
class Move:
    """One generation of one run, in the problem's coordinates."""

    points: Floats
    level: int
    low: Floats
    high: Floats
    chromosomes: Bits | None
    sampled: Mask | None


class Run:
    """Each generation is `plan`, then `propose` once any samples it needs are in, then `learn`.

    Level 1 is the opening exploration. Each basin that is searched takes the next level, along
    with the samples that led to it.
    """

    def __init__(self, lattice: Lattice, rng: np.random.Generator, budget: int) -> None:
        self.broods: deque[Brood] = deque()
        self._lattice, self._claims = lattice, Claims(lattice, rng)
        self._memory, self._far_starts = Memory(lattice.variables, budget), Starts()
        self._round = Round.first(lattice.variables, self._far_starts, budget)
        self._finished_rounds, self._level = 0, 1
        self._best_region: Region | None = None  # of the basin that holds the best point
        self._move: Move | None = None

    @property
    def exhausted(self) -> bool:
        """Whether every point of the problem has been proposed."""
        return not self._claims.left

    @property
    def needs_samples(self) -> bool:
        """Whether the planned generation is a brood that has yet to be measured."""
        return self._move is None and not self.broods

    def start_from(self, point: Floats, value: float) -> None:
        """Take the user's starting point, as one more sample."""
        self._claims.claim(point)
        self._remember(point, value)

    def plan(self) -> None:
        """Choose the next single point, unless a brood comes next."""
        if self._move is None and not self._round.broods_due:
            self._move = self._try_trend() or self._search_basin()
            if self._move is None:
                self._next_round()

    def propose(self) -> Move:
        """The planned generation."""
        if self._move is None:
            self._round.broods_due -= 1
            self._move = self._sample(self.broods.popleft())
        return self._move

    def learn(self, values: Floats) -> None:
        """Take the values of the proposed points. Any beyond them are padding."""
        assert self._move is not None  # `propose` came first
        points, self._move = self._move.points, None
        for point, value in zip(points, values.tolist(), strict=False):
            self._remember(point, value)

    def _remember(self, point: Floats, value: float) -> None:
        known, basin = Known.of(self._lattice.place(point), value), self._round.basin
        self._memory.add(known, sample=basin is None)
        if basin is None:
            self._round.starts.add(known)
        else:
            basin.learn(known)

    def _next_round(self) -> None:
        basin, best = self._round.basin, self._memory.best
        if basin is not None:
            self._level += 1
            if basin.best is best:
                self._best_region = basin.broad_region or self._best_region
        self._finished_rounds += 1
        cycles, position = divmod(self._finished_rounds, _CYCLE)
        if best is not None and position == _CYCLE - 1:
            self._round = Round.near(best, cycles, self._best_region)
        else:
            self._round = Round.far(self._lattice.variables, self._far_starts)

    def _sample(self, brood: Brood) -> Move:
        """The brood's points in the round's granule. A repeat gives way to any free point."""
        lattice, count = self._lattice, min(len(brood.fractions), self._claims.left)
        granule = self._round.granule(lattice)
        points = lattice.point(lattice.spread(brood.fractions[:count], *granule))
        sampled = np.array([self._claims.claim(point) for point in points])
        for repeat in np.flatnonzero(~sampled):
            points[repeat] = self._claims.claim_any()
        return self._as_move(points, granule, brood.chromosomes[:count], sampled)

    def _try_trend(self) -> Move | None:
        due, self._round.trend_due = self._round.trend_due, False
        place = self._round.trend(self._memory.samples) if due else None
        if place is None or not self._claims.claim(point := self._lattice.point(place)):
            return None
        return self._as_move(point[None], self._round.granule(self._lattice))

    def _search_basin(self) -> Move | None:
        if self._round.basin is None:
            self._round.choose_basin(self._memory, self._claims)
        basin = self._round.basin
        if basin is None:
            return None
        self._level = max(self._level, 2)
        point = basin.propose()
        return None if point is None else self._as_move(point[None], basin.granule())

    def _as_move(
        self,
        points: Floats,
        granule: tuple[Floats, Floats],
        chromosomes: Bits | None = None,
        sampled: Mask | None = None,
    ) -> Move:
        """The move, with its granule widened to any point that strays from it."""
        edges = np.vstack([self._lattice.point(np.array(granule)), points])
        return Move(points, self._level, edges.min(axis=0), edges.max(axis=0), chromosomes, sampled)
