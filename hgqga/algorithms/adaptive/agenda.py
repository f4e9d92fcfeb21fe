"""Which round comes next."""

import math
from dataclasses import replace

import numpy as np

from hgqga.algorithms.adaptive import inheritance
from hgqga.algorithms.adaptive.basin import Basin
from hgqga.algorithms.adaptive.lattice import Claims
from hgqga.algorithms.adaptive.memory import Known, Memory, Starts
from hgqga.algorithms.adaptive.region import Region
from hgqga.algorithms.adaptive.rounds import Method, Round
from hgqga.algorithms.adaptive.stratified import BROOD
from hgqga.arrays import Floats

_CYCLE = 3  # rounds, of which the last is near and the others are far

# A width is half a granule's side, in the unit cube.
_NEAR_WIDTHS = (0.2, 0.1, 0.05)  # of the near rounds, in turn
_FIRST_DESCENT = 0.1  # wide, to ride over ripples
_FAR_DESCENT = 0.04  # narrow, to stay in its own basin
_NEAR_DESCENT = 0.35  # of the round's width

_TWO_BROODS_FROM = 40  # evaluations; a smaller budget opens with one, to leave room for a descent
_CLEARANCE = 0.08  # of the cube's diagonal: a sample so close to a lower point shares its basin
_CLEARANCE_IN_SPACINGS = 1.3  # which is less, once the samples are dense


class Agenda:
    """Opens a run's rounds, and gives each its method."""

    def __init__(
        self, memory: Memory, claims: Claims, rng: np.random.Generator, budget: int
    ) -> None:
        self.searches = 0  # the methods that have started
        self._memory, self._claims, self._rng = memory, claims, rng
        self._variables = claims.lattice.variables
        self._opening = BROOD * (2 if budget >= _TWO_BROODS_FROM else 1)
        self._far_starts, self._opened = Starts(), 0
        self._inherited: Region | None = None
        self._best_region: Region | None = None  # of the basin that holds the best point

    def inherit(self, places: Floats, values: Floats) -> None:
        """Take evaluations that were made before the first round."""
        self._inherited = inheritance.absorb(self._memory, self._far_starts, places, values)
        self._opening -= self._memory.samples.count

    def open(self, room: int) -> Round:
        """The next round. Its samples fill the `room` that is left in this generation."""
        memory, claims = self._memory, self._claims
        cycles, position = divmod(self._opened, _CYCLE)
        self._opened += 1
        if self._opened == 1:
            if self._inherited is not None:
                return Round(memory, claims, self._carry_on)
            samples = max(self._opening, room) if self._opening > 0 else 0
            return Round(memory, claims, self._first, samples, starts=self._far_starts)
        samples = max(BROOD, room)
        if memory.best is not None and position == _CYCLE - 1:
            width = _NEAR_WIDTHS[cycles % len(_NEAR_WIDTHS)]
            return Round(memory, claims, self._near, samples, memory.best.place, width)
        return Round(memory, claims, self._far, samples, starts=self._far_starts)

    def close(self, finished: Round) -> None:
        """Take note of a round that is over."""
        if finished.leads and isinstance(finished.method, Basin):
            self._best_region = finished.method.broad_region or self._best_region

    def _carry_on(self, _: Round) -> Method | None:
        assert self._memory.best is not None and self._inherited is not None
        return self._descend(self._memory.best, self._inherited)

    def _first(self, current: Round) -> Method | None:
        return self._from_samples(current, 0.0, _FIRST_DESCENT)

    def _far(self, current: Round) -> Method | None:
        spacing = max(1, self._memory.samples.count) ** (-1 / self._variables)
        clearance = min(_CLEARANCE * math.sqrt(self._variables), _CLEARANCE_IN_SPACINGS * spacing)
        return self._from_samples(current, clearance, _FAR_DESCENT)

    def _near(self, current: Round) -> Method | None:
        # All of its samples are close to a lower point: that is no fault in them.
        return self._from_samples(current, 0.0, _NEAR_DESCENT * current.width, self._best_region)

    def _from_samples(
        self, current: Round, clearance: float, width: float, like: Region | None = None
    ) -> Method | None:
        start = current.starts.take(self._memory.recent, clearance)
        if start is None:
            return None
        region = Region.ball(start.place, width * math.sqrt(self._variables))
        if like is not None:
            region = replace(like, centre=region.centre, radius=region.radius)
        return self._descend(start, region)

    def _descend(self, start: Known, region: Region) -> Method:
        self.searches += 1
        return Basin(self._memory, self._claims, start, region)
