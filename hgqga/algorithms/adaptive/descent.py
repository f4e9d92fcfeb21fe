"""A descent: a granule that follows its best point downhill, one evaluation a step."""

import enum
import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hgqga.algorithms.adaptive.lattice import Claims
from hgqga.algorithms.adaptive.memory import Known, Memory
from hgqga.algorithms.adaptive.model import Quadratic, close_model
from hgqga.algorithms.adaptive.region import Region, length
from hgqga.arrays import Floats, Mask

_POINTS_PER_TERM = 1.1  # in the close model
_MAX_POINTS = 150  # unless two for each variable are more

_GOOD, _POOR = 0.3, 0.07  # a step's gain, as a share of the model's promise
_GROW, _SHRINK, _COLLAPSE = 2.5, 0.78, 0.25  # factors of the radius
_NEAR = 1.4  # radii, within which a point vouches for the model
_COVERED = 0.64  # the least weight of near points along a direction that needs no probe

_LEAST_RADIUS = 1e-13
_ROUNDING = 1e-14  # of a height: a smaller difference means nothing
_IDLE_STEPS = 2  # in a row, that promise nothing, before the descent has converged

# A descent is hopeless if it would still lose after many times the gain that is in sight.
_JUDGED_RADIUS = 0.03  # of the cube's diagonal; a wider model is too rough to judge by
_PROMISE_MARGIN = 6.0
_SPREAD_AS_PROMISE = 0.3
_PACE_STEPS = 3  # for each variable, and for one more
_PACE_MARGIN = 5.0


class End(enum.Enum):
    """Why a descent stops."""

    CONVERGED = enum.auto()
    HOPELESS = enum.auto()  # it cannot beat the run's best point
    TOO_FINE = enum.auto()  # its granule has become narrower than an integer variable's step


class _Step(NamedTuple):
    """A step of the model whose value is awaited."""

    model: Quadratic
    promise: float
    reach: float  # in radii
    vouched: bool  # whether the model rested on near points


class Descent:
    """A trust-region search over the `free` variables, from `best`. The others stay as they are."""

    def __init__(
        self, memory: Memory, claims: Claims, best: Known, free: Mask, region: Region
    ) -> None:
        self.best, self.free, self.region = best, free, region
        self._memory, self._claims = memory, claims
        self._size = size = len(region.centre)
        terms = size * (size + 3) / 2
        self._points = min(int(_POINTS_PER_TERM * terms) + 3, max(_MAX_POINTS, 2 * size + 1))
        self._model = Quadratic(np.zeros(size), np.zeros((size, size)))  # of offsets in the cube
        self._heights = deque([best.height], maxlen=_PACE_STEPS * (size + 1) + 1)
        self._step: _Step | None = None
        self._doubts = False  # whether the model has just failed
        self._idle = 0

    def propose(self) -> Floats | End:
        """The next point, claimed, or why there is none."""
        while (end := self._end()) is None:
            z, rises = self._neighbours()
            doubts, self._doubts = self._doubts or len(z) < 2, False
            outcome = self._probe(z) if doubts else None
            if outcome is None:
                outcome = self._follow_model(z, rises)
            if outcome is not None:
                return outcome
            self._idle, self._doubts = self._idle + 1, True
            self._resize(_COLLAPSE)
        return end

    def learn(self, known: Known | None) -> None:
        """Take the proposed point's height, or None if its value was not finite."""
        step, self._step = self._step, None
        gain = -math.inf if known is None else self.best.height - known.height
        if known is not None and gain > 0:
            self.best = known
            self.region = replace(self.region, centre=known.place[self.free])
        self._heights.append(self.best.height)
        if step is not None:
            self._adapt(step, gain)
        elif known is None:
            self._resize(_SHRINK)

    def _end(self) -> End | None:
        if self._idle >= _IDLE_STEPS or self.region.radius < _LEAST_RADIUS:
            return End.CONVERGED
        heights = self._heights
        if len(heights) == heights.maxlen and self._loses(
            _PACE_MARGIN * (heights[0] - heights[-1])
        ):
            return End.HOPELESS
        steps = self._claims.lattice.step[self.free]
        if steps.any() and (2 * self.region.extent < steps).any():
            return End.TOO_FINE
        return None

    def _loses(self, gain: float) -> bool:
        """Whether the run's best point would still be lower after this gain."""
        assert self._memory.best is not None  # the descent's own start is in the memory
        return self.best.height - gain > self._memory.best.height

    def _neighbours(self) -> tuple[Floats, Floats]:
        """The nearest known points that differ only in free variables: their z and their rises."""
        places, heights = self._memory.recent.places, self._memory.recent.heights
        if not self.free.all():
            alike = (places == self.best.place)[:, ~self.free].all(axis=1)
            places, heights = places[alike][:, self.free], heights[alike]
        z = self.region.coordinates(places)
        squares = np.square(z).sum(axis=1)
        nearest = squares.argsort(kind="stable")[: self._points]
        nearest = nearest[squares[nearest] > _ROUNDING**2]
        return z[nearest], heights[nearest] - self.best.height

    def _probe(self, z: Floats) -> Floats | None:
        """A point in the direction that the near points say least about, if they say too little."""
        distances = np.sqrt(np.square(z).sum(axis=1))
        weights = np.minimum(1, distances * _NEAR) / np.maximum(1, (distances / _NEAR) ** 2)
        directions = z * (weights / distances)[:, None]
        cover, axes = np.linalg.eigh(directions.T @ directions)
        if cover[0] >= _COVERED:
            return None
        uphill = self._model.gradient @ self.region.shape @ axes[:, 0] > 0
        for sign in (-1, 1) if uphill else (1, -1):
            point, reached = self._settle(self.region.place(sign * axes[:, 0]))
            if length(reached) >= 0.5 and self._claims.claim(point):  # a bound may cut it short
                return point
        return None

    def _follow_model(self, z: Floats, rises: Floats) -> Floats | End | None:
        """The model's least point, or None if it promises nothing new."""
        region, size = self.region, self._size
        rounding = _ROUNDING * abs(self.best.height)
        if np.abs(rises[: 2 * size]).max(initial=0.0) <= rounding:
            return None
        model = close_model(z, rises, self._model.through(region.shape * region.radius))
        self._model = model.through(region.inverse / region.radius)
        point, reached = self._settle(region.least(model))
        promise = model.gain(reached)
        if region.radius < _JUDGED_RADIUS * math.sqrt(size):
            spread = sorted(np.abs(rises[: size + 1]).tolist())[min(len(z) - 1, size) // 2]
            if self._loses(_PROMISE_MARGIN * max(promise, _SPREAD_AS_PROMISE * spread)):
                return End.HOPELESS
        if promise <= rounding or not self._claims.claim(point):
            return None
        vouched = length(z[min(len(z) - 1, size)]) < _NEAR
        self._step, self._idle = _Step(model, promise, length(reached), vouched), 0
        return point

    def _settle(self, free_place: Floats) -> tuple[Floats, Floats]:
        """The problem's point nearest to a place of the free variables, and that point's z."""
        lattice, place = self._claims.lattice, self.best.place.copy()
        place[self.free] = free_place
        point = lattice.point(place)
        return point, self.region.coordinates(lattice.place(point)[self.free])

    def _adapt(self, step: _Step, gain: float) -> None:
        """Grow after a step that kept its promise, and shrink after one that did not."""
        if gain > _GOOD * step.promise:
            self._resize(max(0.5, _GROW * step.reach))
        elif gain > _POOR * step.promise:
            self._resize(max(0.5, step.reach))
        else:
            # A model that rests on far points may be at fault itself, rather than the radius.
            self._doubts = True
            shrink = max(_COLLAPSE, min(_SHRINK, step.reach))
            self._resize(shrink if step.vouched else math.sqrt(_SHRINK))
        if self._size > 1:
            self.region = self.region.reshaped(step.model)

    def _resize(self, factor: float) -> None:
        radius = min(self.region.radius * factor, math.sqrt(self._size) / 2)
        self.region = replace(self.region, radius=radius)
