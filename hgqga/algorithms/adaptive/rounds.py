"""A round: sample a granule, try the least point of its trend, then search one basin.

A *far* round samples the whole box, and starts in a basin that is not yet searched. A *near* one
samples around the best point, where a rugged function tends to hide a better one.
"""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from hgqga.algorithms.adaptive.basin import Basin
from hgqga.algorithms.adaptive.lattice import Claims, Lattice
from hgqga.algorithms.adaptive.memory import Known, Memory, Ring, Starts
from hgqga.algorithms.adaptive.model import wide_model, wide_points
from hgqga.algorithms.adaptive.region import Region
from hgqga.arrays import Floats

# A width is half a granule's side, in the unit cube.
_WHOLE_BOX = 0.5
_NEAR_WIDTHS = (0.2, 0.1, 0.05)  # of the near rounds, in turn
_FIRST_DESCENT = 0.1  # wide, to ride over ripples
_FAR_DESCENT = 0.04  # narrow, to stay in its own basin
_NEAR_DESCENT = 0.35  # of the round's width

_TWO_BROODS_FROM = 40  # evaluations; a smaller budget opens with one, to leave room for a descent
_TREND_REACH = 0.4  # of the way to the granule's corners
_CLEARANCE = 0.08  # of the cube's diagonal: a sample so close to a lower point shares its basin
_CLEARANCE_IN_SPACINGS = 1.3  # which is less, once the samples are dense


@dataclass(eq=False)
class Round:
    """Where a round searches, and what it has yet to do."""

    centre: Floats
    width: float
    descent_width: float
    starts: Starts = field(default_factory=Starts)
    like: Region | None = None  # lends the descent its shape
    broods_due: int = 1
    trend_due: bool = True
    basin: Basin | None = None

    @classmethod
    def first(cls, variables: int, starts: Starts, budget: int) -> Self:
        """The far round that opens a run."""
        broods = 2 if budget >= _TWO_BROODS_FROM else 1
        return cls(np.full(variables, 0.5), _WHOLE_BOX, _FIRST_DESCENT, starts, broods_due=broods)

    @classmethod
    def far(cls, variables: int, starts: Starts) -> Self:
        """A round over the whole box. `starts` holds the earlier far rounds' samples."""
        return cls(np.full(variables, 0.5), _WHOLE_BOX, _FAR_DESCENT, starts)

    @classmethod
    def near(cls, best: Known, turn: int, like: Region | None) -> Self:
        """The near round of that number, from 0."""
        width = _NEAR_WIDTHS[turn % len(_NEAR_WIDTHS)]
        return cls(best.place, width, _NEAR_DESCENT * width, like=like)

    def granule(self, lattice: Lattice) -> tuple[Floats, Floats]:
        """The box to sample. It reaches at least the next value of an integer variable."""
        return lattice.box(self.centre, np.maximum(self.width, lattice.step))

    def trend(self, samples: Ring) -> Floats | None:
        """The least place of a wide model of the nearest samples, unless they are level."""
        variables = len(self.centre)
        z = (samples.places - self.centre) / self.width
        nearest = np.square(z).sum(axis=1).argsort(kind="stable")[: wide_points(variables)]
        heights = samples.heights[nearest]
        rises = heights - heights.min(initial=math.inf)
        if not rises.any():
            return None
        reach = _TREND_REACH * math.sqrt(variables)
        model = wide_model(z[nearest], rises).through(reach * np.eye(variables))
        return Region.ball(self.centre, reach * self.width).least(model)

    def choose_basin(self, memory: Memory, claims: Claims) -> None:
        """Set `basin` to that of the most promising start, if any sample has not failed."""
        variables = len(self.centre)
        spacing = max(1, memory.samples.count) ** (-1 / variables)
        clearance = min(_CLEARANCE * math.sqrt(variables), _CLEARANCE_IN_SPACINGS * spacing)
        # All of a near round's samples are close to a lower point: that is no fault in them.
        start = self.starts.take(memory.recent, clearance if self.width == _WHOLE_BOX else 0.0)
        if start is not None:
            self.basin = Basin(memory, claims, start, self.descent_width, self.like)
