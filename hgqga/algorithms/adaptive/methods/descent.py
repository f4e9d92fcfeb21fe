"""A descent: a trust region that follows quadratic models downhill, one generation a step."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hgqga.algorithms.adaptive.archive import Archive, Evaluation, lowest
from hgqga.algorithms.adaptive.cube import Box
from hgqga.algorithms.adaptive.methods.progress import End, Progress
from hgqga.algorithms.adaptive.methods.step import ModelStep
from hgqga.algorithms.adaptive.subspace import Subspace
from hgqga.algorithms.adaptive.surrogates.quadratic import Quadratic, close_model, close_points
from hgqga.algorithms.adaptive.surrogates.trust_region import TrustRegion, length
from hgqga.arrays import Floats, Mask

_GOOD, _POOR = 0.3, 0.07  # a step's gain, as a share of the model's promise
_GROW = 2.5  # after a good step, the radius is this many times its length
_SETTLE = 0.5  # the least factor of the radius after a step that gained
_SHRINK, _COLLAPSE = 0.7, 0.25  # the greatest and the least after one that did not

_NEAR = 1.4  # radii, within which a point vouches for the model
_COVERED = 0.3  # the weight of near points along a direction that needs no probe
_SHORTEST_PROBE = 0.5  # radii; a bound or rounding may cut a probe short
_STRAY = 0.2  # of the usual excess: the centre moves no further outside a limit
_ROUNDING = 1e-14  # a smaller relative difference means nothing

_OTHER_RADII = (2.5, 0.4)  # of further steps, in a generation that has room for them
_DISTINCT = 0.2  # of its length: how far such a step must lie from the first
_ESCORT = 0.3  # of a step's length: how far the points around its end lie from it
_LEAST_ESCORT = 0.1  # radii: the least length that this is reckoned from
_OUTER_ESCORT = 1.5  # the factor of that distance, for each further point on an axis


class _Neighbours(NamedTuple):
    """Evaluated points, nearest first: their z in the region, and their rises from its centre."""

    z: Floats
    rises: Floats  # a column for the height, and one for each excess
    spread: float  # the median size of the nearest rises in height


class Descent:
    """A trust-region search from `start`, which has the first `models` of offsets, if any.

    `best` is its best evaluation. Its centre is that of least merit, which may be infeasible.
    """

    def __init__(
        self,
        archive: Archive,
        subspace: Subspace,
        start: Evaluation,
        region: TrustRegion,
        models: Sequence[Quadratic] = (),
    ) -> None:
        self.best, self._centre = start, start._replace(excess=archive.pressed(start.excess))
        self.subspace, self.region = subspace, region
        self._archive, self._size = archive, subspace.size
        self.models = models or [Quadratic.level(self._size)] * (1 + len(start.excess))
        self.progress = Progress(archive, self._size, start.height, region.radius)
        self.bound = False  # whether a constraint held its latest step back
        self._steps: list[ModelStep] = []  # to the first points that were asked
        self._judge: ModelStep | None = None  # the latest, whose merit is the one to go by
        self._vouched = False  # whether its models rested on near points
        self._in_doubt = False  # whether they have just failed

    @property
    def too_fine(self) -> Mask:
        """Marks the free integer variables whose next value is out of the region's reach."""
        return 2 * self.region.extent < self.subspace.step

    def granule(self) -> Box:
        """The box around the region."""
        return self.subspace.box(self.region.centre, self.region.extent)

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
                steps = self._follow_models(near, room - len(points))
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

    def learn(self, evaluations: list[Evaluation]) -> None:
        """Take the evaluations of the points that were asked."""
        steps, self._steps = self._steps, []
        self.best = lowest(self.best, *evaluations)
        evaluations = list(map(self._judged, evaluations))
        if self._judge is None:
            better = lowest(self._centre, *evaluations)
        else:
            better = max(self._centre, *evaluations, key=self._judge.gain)
        self._centre = better
        self.region = replace(self.region, centre=self.subspace.own(better.place))
        self.progress.record(better.height, len(evaluations))
        if steps:
            gains = [steps[0].gain(each) for each in evaluations[: len(steps)]]
            gain, shortest = max(gains), min(steps, key=lambda step: step.reach)
            self._adapt(steps[gains.index(gain)] if gain > 0 else shortest, gain)
            if self._size > 1:
                self.region = self.region.reshaped(steps[0].lagrangian, len(evaluations))
        elif all(each.failed for each in evaluations):
            self._resize(_SHRINK)

    def _judged(self, evaluation: Evaluation) -> Evaluation:
        """With its excesses as the models take them. It fails if it has strayed far outside."""
        if not evaluation.excess.size:
            return evaluation
        excess, usual = self._archive.pressed(evaluation.excess), self._archive.usual_excess
        if (excess / usual).max() > max(_STRAY, (self._centre.excess / usual).max()):
            return evaluation._replace(height=math.inf, violation=math.inf)
        return evaluation._replace(excess=excess)

    def _neighbours(self) -> _Neighbours:
        """The nearest recent points of the subspace."""
        archive, rows = self._archive, np.array(self._archive.recent)
        rows = rows[self.subspace.holds(archive.places[rows])]
        z = self.region.coordinates(self.subspace.own(archive.places[rows]))
        squares = np.square(z).sum(axis=1)
        nearest = squares.argsort(kind="stable")[: close_points(self._size)]
        nearest = nearest[squares[nearest] > _ROUNDING**2]  # not the centre itself
        rows, centre = rows[nearest], self._centre
        rises = np.column_stack([archive.heights[rows], archive.pressed(archive.excess[rows])])
        rises -= [centre.height, *centre.excess]
        # A failed point counts as the worst of the rest. A higher wall would drown their slope.
        failed = np.isinf(rises[:, 0])
        rises[failed] = np.abs(rises[~failed]).max(axis=0, initial=0.0)
        sizes = sorted(np.abs(rises[: self._size + 1, 0]).tolist()) or [math.inf]
        return _Neighbours(z[nearest], rises, sizes[(len(sizes) - 1) // 2])

    def _probes(self, z: Floats, room: int) -> list[Floats]:
        """Points in the directions that the near points say too little about, least first."""
        distances = np.sqrt(np.square(z).sum(axis=1))
        weights = np.minimum(1, distances * _NEAR) / np.maximum(1, (distances / _NEAR) ** 2)
        directions = z * (weights / distances)[:, None]
        cover, axes = np.linalg.eigh(directions.T @ directions)
        points: list[Floats] = []
        for axis in axes.T[cover < _COVERED]:
            uphill = self.models[0].gradient @ self.region.shape @ axis > 0
            for sign in (-1, 1) if uphill else (1, -1):
                point = self.subspace.point(self.region.place(sign * axis))
                if point is None:
                    continue
                reached = self.region.coordinates(self.subspace.of(point))
                if length(reached) >= _SHORTEST_PROBE and self.subspace.claims.claim(point):
                    points.append(point)
                    break
            if len(points) == room:
                break
        return points

    def _follow_models(self, near: _Neighbours, room: int) -> list[Floats] | End:
        """The models' least point and its company, or nothing if they promise nothing new."""
        region, centre, claims = self.region, self._centre, self.subspace.claims
        rounding = 0.0 if centre.violation else _ROUNDING * abs(centre.height)
        changes = near.rises[: 2 * self._size, : None if centre.violation else 1]
        if np.abs(changes).max(initial=0.0) <= rounding:
            return []
        formers = (model.through(region.shape * region.radius) for model in self.models)
        models = [close_model(near.z, *each) for each in zip(near.rises.T, formers, strict=True)]
        self.models = [model.through(region.inverse / region.radius) for model in models]
        self._judge = step = ModelStep(self.subspace, region, centre, models)
        if self.progress.too_little(step.promise, region.radius, near.spread):
            return End.HOPELESS
        worthless = step.promise <= rounding and not step.restores
        if worthless or not (points := claims.claim(step.point)):
            return []
        self._steps, self.bound, self.progress.idle_steps = [step], step.bound, 0
        self._vouched = length(near.z[: self._size + 1][-1]) < _NEAR
        for share in _OTHER_RADII[: room // 2]:
            other = step.scaled(share * step.reach)
            distinct = length(other.end - step.end) > _DISTINCT * step.reach
            if distinct and (claimed := claims.claim(other.point)):
                self._steps.append(other)
                points += claimed
        return points + self._escort(step.end, room - len(points))

    def _escort(self, end: Floats, count: int) -> list[Floats]:
        """Points around a step's end, from which the next model learns the slope there."""
        points, rng, size = [], self.subspace.claims.rng, self._size
        distance = _ESCORT * max(length(end), _LEAST_ESCORT)
        for due in range(count, 0, -size):
            # Across the step first, since the step itself tells the slope along it.
            axes = np.linalg.qr(np.column_stack([end, rng.normal(size=(size, size))]))[0]
            axes = (axes * rng.choice([-1, 1], size)).T[::-1][:due]
            points += self.subspace.claim_at(self.region.place(end + distance * a) for a in axes)
            distance *= _OUTER_ESCORT
        return points

    def _adapt(self, step: ModelStep, gain: float) -> None:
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
            self._resize(shrink if self._vouched else math.sqrt(_SHRINK))

    def _resize(self, factor: float) -> None:
        half_diagonal = math.sqrt(self._size) / 2
        self.region = replace(self.region, radius=min(self.region.radius * factor, half_diagonal))
