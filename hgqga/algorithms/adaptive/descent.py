"""A descent: a granule that follows its best point downhill, one generation a step."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hgqga.algorithms.adaptive.lattice import Claims
from hgqga.algorithms.adaptive.memory import Known, Memory
from hgqga.algorithms.adaptive.model import Quadratic, close_model, close_points
from hgqga.algorithms.adaptive.progress import End, Progress
from hgqga.algorithms.adaptive.region import TrustRegion, length
from hgqga.arrays import Floats, Mask

_GOOD, _POOR = 0.3, 0.07  # a step's gain, as a share of the model's promise
_GROW = 2.5  # after a good step, the radius is this many times its length
_SETTLE = 0.5  # the least factor of the radius after a step that gained
_SHRINK, _COLLAPSE = 0.7, 0.25  # the greatest and the least after one that did not

_NEAR = 1.4  # radii, within which a point vouches for the model
_COVERED = 0.3  # the weight of near points along a direction that needs no probe
_SHORTEST_PROBE = 0.5  # radii; a bound or rounding may cut a probe short
_ROUNDING = 1e-14  # a smaller relative difference means nothing

_OTHER_RADII = (2.5, 0.4)  # of further steps, in a generation that has room for them
_DISTINCT = 0.2  # of its length: how far such a step must lie from the first
_ESCORT = 0.3  # of a step's length: how far the points around its end lie from it
_LEAST_ESCORT = 0.1  # radii: the least length that this is reckoned from
_OUTER_ESCORT = 1.5  # the factor of that distance, for each further point on an axis


class _Neighbours(NamedTuple):
    """Known points, nearest first: their coordinates in the region, and rises from its centre."""

    z: Floats
    rises: Floats
    spread: float  # the median size of the nearest rises


class _Step(NamedTuple):
    """A step of the model, whose value is awaited."""

    model: Quadratic
    promise: float
    reach: float  # in radii
    vouched: bool  # whether the model rested on near points


class Descent:
    """A trust-region search over the `free` variables, from `best`. The others stay as they are."""

    def __init__(
        self, memory: Memory, claims: Claims, best: Known, free: Mask, region: TrustRegion
    ) -> None:
        self.best, self.free, self.region = best, free, region
        self._memory, self._claims = memory, claims
        self._size = size = len(region.centre)
        self.progress = Progress(memory, size, best.height, region.radius)
        self._model = Quadratic(np.zeros(size), np.zeros((size, size)))  # of offsets in the cube
        self._steps: list[_Step] = []  # of the first points that were asked
        self._in_doubt = False  # whether the model has just failed

    @property
    def too_fine(self) -> Mask:
        """Marks the free integer variables whose next value is out of the region's reach."""
        return 2 * self.region.extent < self._claims.lattice.step[self.free]

    def ask(self, room: int) -> list[Floats] | End:
        """The next points, claimed, or why there are none."""
        # More than renew the whole model would be of better use to another round.
        room = min(room, close_points(self._size) - 1)
        while not self.too_fine.any():
            near = self._neighbours()
            if end := self.progress.end(self.region.radius, near.spread):
                return end
            doubt, self._in_doubt = self._in_doubt or len(near.z) < 2, False
            points = self._probes(near.z, room) if doubt else []
            if len(points) < room:
                steps = self._follow_model(near, room - len(points))
                if isinstance(steps, End) and not points:
                    return steps
                if not isinstance(steps, End):
                    points = steps + points
            if points:
                return points
            self.progress.idle_steps += 1
            self._in_doubt = True
            self._resize(_COLLAPSE)
        return End.TOO_FINE

    def learn(self, evaluations: list[Known]) -> None:
        """Take the heights of the points that were asked."""
        steps, self._steps = self._steps, []
        gains = [self.best.height - known.height for known in evaluations]
        if max(gains) > 0:
            self.best = evaluations[gains.index(max(gains))]
            self.region = replace(self.region, centre=self.best.place[self.free])
        self.progress.record(self.best.height, len(evaluations))
        if steps:
            gain = max(gains[: len(steps)])
            shortest = min(range(len(steps)), key=lambda index: steps[index].reach)
            self._adapt(steps[gains.index(gain) if gain > 0 else shortest], gain, len(gains))
        elif all(known.failed for known in evaluations):
            self._resize(_SHRINK)

    def _neighbours(self) -> _Neighbours:
        """The nearest known points that differ from the best in free variables only."""
        places, heights = self._memory.recent.places, self._memory.recent.heights
        if not self.free.all():
            alike = (places == self.best.place)[:, ~self.free].all(axis=1)
            places, heights = places[alike][:, self.free], heights[alike]
        z = self.region.coordinates(places)
        squares = np.square(z).sum(axis=1)
        nearest = squares.argsort(kind="stable")[: close_points(self._size)]
        nearest = nearest[squares[nearest] > _ROUNDING**2]  # not the centre itself
        rises = heights[nearest] - self.best.height
        # A failed point counts as the worst of the rest. A higher wall would drown their slope.
        failed = np.isinf(rises)
        rises[failed] = np.abs(rises[~failed]).max(initial=0.0)
        sizes = sorted(np.abs(rises[: self._size + 1]).tolist()) or [math.inf]
        return _Neighbours(z[nearest], rises, sizes[(len(sizes) - 1) // 2])

    def _probes(self, z: Floats, room: int) -> list[Floats]:
        """Points in the directions that the near points say too little about, least first."""
        distances = np.sqrt(np.square(z).sum(axis=1))
        weights = np.minimum(1, distances * _NEAR) / np.maximum(1, (distances / _NEAR) ** 2)
        directions = z * (weights / distances)[:, None]
        cover, axes = np.linalg.eigh(directions.T @ directions)
        points = []
        for axis in axes.T[cover < _COVERED][:room]:
            uphill = self._model.gradient @ self.region.shape @ axis > 0
            for sign in (-1, 1) if uphill else (1, -1):
                point, reached = self._snap(self.region.place(sign * axis))
                if length(reached) >= _SHORTEST_PROBE and self._claims.claim(point):
                    points.append(point)
                    break
        return points

    def _follow_model(self, near: _Neighbours, room: int) -> list[Floats] | End:
        """The model's least point and its company, or nothing if it promises nothing new."""
        region, rounding = self.region, _ROUNDING * abs(self.best.height)
        if np.abs(near.rises[: 2 * self._size]).max(initial=0.0) <= rounding:
            return []
        model = close_model(near.z, near.rises, self._model.through(region.shape * region.radius))
        self._model = model.through(region.inverse / region.radius)
        point, reached = self._snap(region.least(model))
        promise = model.gain(reached)
        if self.progress.too_little(promise, region.radius, near.spread):
            return End.HOPELESS
        if promise <= rounding or not self._claims.claim(point):
            return []
        vouched = length(near.z[: self._size + 1][-1]) < _NEAR
        self._steps, points = [_Step(model, promise, length(reached), vouched)], [point]
        self.progress.idle_steps = 0
        for share in _OTHER_RADII[: room // 2]:
            factor = share * length(reached)
            wider = replace(region, radius=region.radius * factor)
            point, other = self._snap(wider.least(model.through(factor * np.eye(self._size))))
            if length(other - reached) > _DISTINCT * length(reached) and self._claims.claim(point):
                self._steps.append(_Step(model, model.gain(other), length(other), vouched))
                points.append(point)
        return points + self._escort(reached, room - len(points))

    def _escort(self, end: Floats, count: int) -> list[Floats]:
        """Points around a step's end, from which the next model learns the slope there."""
        points, rng, size = [], self._claims.rng, self._size
        distance = _ESCORT * max(length(end), _LEAST_ESCORT)
        for due in range(count, 0, -size):
            # Across the step first, since the step itself tells the slope along it.
            axes = np.linalg.qr(np.column_stack([end, rng.normal(size=(size, size))]))[0]
            for axis in (axes * rng.choice([-1, 1], size)).T[::-1][:due]:
                point, _ = self._snap(self.region.place(end + distance * axis))
                if self._claims.claim(point):
                    points.append(point)
            distance *= _OUTER_ESCORT
        return points

    def _snap(self, free_place: Floats) -> tuple[Floats, Floats]:
        """The problem's point nearest to a place of the free variables, and that point's z."""
        lattice, place = self._claims.lattice, self.best.place.copy()
        place[self.free] = free_place
        point = lattice.point(place)
        return point, self.region.coordinates(lattice.place(point)[self.free])

    def _adapt(self, step: _Step, gain: float, points: int) -> None:
        """Grow after a step that kept its promise, and shrink after one that did not."""
        self.progress.judge(self.region.radius, gain > _POOR * step.promise)
        if gain > _GOOD * step.promise:
            self._resize(max(_SETTLE, _GROW * step.reach))
        elif gain > _POOR * step.promise:
            self._resize(max(_SETTLE, step.reach))
        else:
            # A model that rests on far points may be at fault itself, rather than the radius.
            self._in_doubt = True
            shrink = max(_COLLAPSE, min(_SHRINK, step.reach))
            self._resize(shrink if step.vouched else math.sqrt(_SHRINK))
        if self._size > 1:
            self.region = self.region.reshaped(step.model, points)

    def _resize(self, factor: float) -> None:
        half_diagonal = math.sqrt(self._size) / 2
        self.region = replace(self.region, radius=min(self.region.radius * factor, half_diagonal))
