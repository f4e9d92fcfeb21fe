"""One run, as a series of rounds: sample a granule, try its trend, then search one basin.

The rounds take turns. A *far* one samples the whole box and starts in a basin not yet searched. A
*near* one samples around the best point, where rugged functions tend to hide a better one.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hgqga.algorithms.adaptive.basin import Basin
from hgqga.algorithms.adaptive.lattice import Claims, Lattice
from hgqga.algorithms.adaptive.memory import Known, Memory, Starts
from hgqga.algorithms.adaptive.model import wide_model
from hgqga.algorithms.adaptive.region import Region
from hgqga.arrays import Bits, Floats, Mask

_TWO_BROODS_FROM = 40  # evaluations; a smaller budget opens with one, to leave room for a descent

# Widths are half a granule's side, in the unit cube.
_NEAR_WIDTHS = (0.2, 0.1, 0.05)  # of the near rounds, in turn
_FIRST_DESCENT = 0.14  # wide, to ride over ripples
_FAR_DESCENT = 0.04  # narrow, to stay in its own basin
_NEAR_DESCENT = 0.35  # of the round's width
_CLEARANCE = 0.08  # a sample this close to a lower point is taken to share its basin
_CLEARANCE_IN_SPACINGS = 1.3  # or less, once the samples are dense

_TREND_SAMPLES_PER_TERM = 4.5
_MAX_TREND_SAMPLES = 200
_TREND_REACH = 0.4  # of the way to the granule's corners
_FAR_EVERY = 2


class Brood(NamedTuple):
    """Chromosomes that were measured together, and how far across a granule each one lies."""

    chromosomes: Bits
    fractions: Floats


@dataclass(frozen=True, eq=False)
class Move:
    """One generation of one run. The granule's edges are places in the unit cube."""

    points: Floats
    level: int
    low: Floats
    high: Floats
    chromosomes: Bits | None = None
    sampled: Mask | None = None


class Run:
    """Each generation is `plan`, then `propose` once any samples it needs are in, then `learn`."""

    def __init__(self, lattice: Lattice, rng: np.random.Generator, budget: int) -> None:
        self.broods: deque[Brood] = deque()
        self._lattice, self._claims = lattice, Claims(lattice, rng)
        self._memory, self._starts = Memory(lattice.variables, budget), Starts()
        self._round, self._level = 0, 1
        self._best_region: Region | None = None  # of the basin that holds the best point
        self._move: Move | None = None
        self._begin(near=None, broods=2 if budget >= _TWO_BROODS_FROM else 1)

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
        if self._move is not None or self._broods_due:
            return
        if self._trend_due:
            self._trend_due = False
            self._move = self._try_trend()
        if self._move is None:
            self._move = self._search_basin()
        if self._move is None:
            self._next_round()

    def propose(self) -> Move:
        """The planned generation."""
        if self._move is None:
            self._broods_due -= 1
            self._move = self._sample(self.broods.popleft())
        return self._move

    def learn(self, values: Floats) -> None:
        """Take the values of the proposed points. Any beyond them are padding."""
        assert self._move is not None  # `propose` came first
        points, self._move = self._move.points, None
        for point, value in zip(points, values.tolist(), strict=False):
            self._remember(point, value)

    def _remember(self, point: Floats, value: float) -> None:
        known = Known(self._lattice.place(point), value / 2) if math.isfinite(value) else None
        if known is not None:
            self._memory.add(known, sample=self._basin is None)
        if self._basin is not None:
            self._basin.learn(known)
        elif known is not None:
            (self._near_starts if self._near else self._starts).add(known)

    def _begin(self, near: Known | None, broods: int) -> None:
        """Open a round around a point, or over the whole box."""
        self._near = near is not None
        self._centre, self._width = np.full(self._lattice.variables, 0.5), 0.5
        if near is not None:
            self._centre = near.place
            self._width = _NEAR_WIDTHS[self._round // _FAR_EVERY % len(_NEAR_WIDTHS)]
        self._broods_due, self._trend_due = broods, True
        self._near_starts = Starts()
        self._basin: Basin | None = None

    def _next_round(self) -> None:
        basin, best = self._basin, self._memory.best
        if basin is not None and basin.best is best:
            self._best_region = basin.broad_region or self._best_region
        self._round += 1
        self._level += basin is not None
        self._begin(near=best if self._round % _FAR_EVERY == _FAR_EVERY - 1 else None, broods=1)

    def _granule(self) -> tuple[Floats, Floats]:
        """The round's box. It reaches at least the next value of an integer variable."""
        reach = np.maximum(self._width, self._lattice.step)
        return np.maximum(self._centre - reach, 0.0), np.minimum(self._centre + reach, 1.0)

    def _sample(self, brood: Brood) -> Move:
        """The brood's points in the round's granule. A repeat gives way to any free point."""
        lattice, count = self._lattice, min(len(brood.fractions), self._claims.left)
        low, high = self._granule()
        points = lattice.point(lattice.spread(brood.fractions[:count], low, high))
        sampled = np.array([self._claims.claim(point) for point in points])
        for repeat in np.flatnonzero(~sampled):
            points[repeat] = self._claims.claim_any()
        return self._as_move(points, (low, high), brood.chromosomes[:count], sampled)

    def _try_trend(self) -> Move | None:
        """The least point of a wide model of the samples in and around the round's granule."""
        samples, size = self._memory.samples, self._lattice.variables
        count = min(int(_TREND_SAMPLES_PER_TERM * size * (size + 3) / 2) + 8, _MAX_TREND_SAMPLES)
        z = (samples.places - self._centre) / self._width
        nearest = np.square(z).sum(axis=1).argsort(kind="stable")[:count]
        rises = samples.heights[nearest] - samples.heights[nearest].min(initial=math.inf)
        if not rises.any():
            return None
        reach = _TREND_REACH * math.sqrt(size)
        model = wide_model(z[nearest], rises).through(reach * np.eye(size))
        point = self._lattice.point(Region.ball(self._centre, reach * self._width).least(model))
        return self._as_move(point[None], self._granule()) if self._claims.claim(point) else None

    def _search_basin(self) -> Move | None:
        if self._basin is None:
            self._basin = self._choose_basin()
            if self._basin is None:
                return None
            self._level = max(self._level, 2)
        point = self._basin.propose()
        return None if point is None else self._as_move(point[None], self._basin.granule())

    def _choose_basin(self) -> Basin | None:
        memory, size = self._memory, self._lattice.variables
        if self._near:
            start = self._near_starts.take(memory.recent, clearance=0.0)
            width, like = _NEAR_DESCENT * self._width, self._best_region
        else:
            spacing = max(1, memory.samples.count) ** (-1 / size)
            clearance = min(_CLEARANCE * math.sqrt(size), _CLEARANCE_IN_SPACINGS * spacing)
            start = self._starts.take(memory.recent, clearance)
            width, like = _FIRST_DESCENT if self._level == 1 else _FAR_DESCENT, None
        return None if start is None else Basin(memory, self._claims, start, width, like)

    def _as_move(
        self,
        points: Floats,
        granule: tuple[Floats, Floats],
        chromosomes: Bits | None = None,
        sampled: Mask | None = None,
    ) -> Move:
        """The move, with its granule widened to any point that strays from it."""
        edges = np.vstack([*granule, self._lattice.place(points)])
        return Move(points, self._level, edges.min(axis=0), edges.max(axis=0), chromosomes, sampled)
