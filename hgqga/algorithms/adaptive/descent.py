"""A descent: a trust region that follows quadratic models downhill, one generation a step."""

import enum
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hgqga.algorithms.adaptive.archive import Archive, Evaluation, lowest
from hgqga.algorithms.adaptive.quadratic import Quadratic, close_model, close_points
from hgqga.algorithms.adaptive.space import Box, Subspace
from hgqga.algorithms.adaptive.trust_region import (
    Boundary,
    Plane,
    Subproblem,
    TrustRegion,
    length,
    modelled,
)
from hgqga.arrays import Floats, Mask

# One step of a descent: where its models lead, and what they promise there.


_PENALTY = 2.0  # times the price of the limits
_LEAST_PENALTY = 0.5  # of the objective's slope, for a limit that no model saw coming
_INSIDE = 0.03  # of its promise: what a step gives up to end inside the limits
_MOST_INSIDE = 0.1  # of its length
_LEAST_INSIDE = 1e-7  # radii, for a step from outside


class ModelStep:
    """The least point of the objective's model, within a region and every constraint.

    `models` are functions of the region's z: the objective's, and then each excess's. A step is
    judged by the *merit*: the height, plus a penalty that outweighs what a violation gains.
    """

    def __init__(
        self,
        subspace: Subspace,
        region: TrustRegion,
        centre: Evaluation,
        models: Sequence[Quadratic],
    ) -> None:
        self._subspace, self._region, self._centre, self._models = subspace, region, centre, models
        self.lagrangian = model = models[0]  # whose contours matter along the constraints
        self.bound = False  # whether a constraint has held it back
        self._sizes, self._penalty = np.empty(0), 0.0  # of the limits; see `Boundary`
        place, whole = region.least(model), subspace.step > 0
        mixed = whole.any() and not whole.all()
        if mixed or len(models) > 1 or subspace.claims.repair:
            boundary = self._boundary()
            self.bound = bool(centre.violation) or not boundary.allows(place)
            if self.bound:
                place = self._within(boundary)
            if mixed:  # rounding alone would leave the floor of a valley
                place = self._within(boundary, Plane(subspace.rounded(place), ~whole))
        self.point = subspace.point(place)
        self.end = self._end_in(region)
        self.promise = self._promise(self.end)

    @property
    def reach(self) -> float:
        """Its length, in radii."""
        return length(self.end)

    @property
    def restores(self) -> bool:
        """Whether it is expected to lead from outside the limits to a feasible point."""
        return bool(self._centre.violation) and bool((self._excess(self.end) < 0).all())

    def gain(self, evaluation: Evaluation) -> float:
        """By how much an evaluation's merit is below the centre's."""
        fall = self._centre.height - evaluation.height
        return fall if evaluation.failed else fall + self._penalty * self._closer(evaluation.excess)

    def scaled(self, factor: float) -> "ModelStep":
        """The step within that many times the radius. Its `end` is in this one's z."""
        region = replace(self._region, radius=self._region.radius * factor)
        models = [model.through(factor * np.eye(len(self.end))) for model in self._models]
        step = ModelStep(self._subspace, region, self._centre, models)
        step.end = step._end_in(self._region)
        return step

    def _end_in(self, region: TrustRegion) -> Floats:
        place = region.centre if self.point is None else self._subspace.of(self.point)
        return region.coordinates(place)

    def _excess(self, z: Floats) -> Floats:
        return np.asarray(self._centre.excess - [model.gain(z) for model in self._models[1:]])

    def _closer(self, excess: Floats) -> float:
        """By how many radii these excesses are closer to the limits than the centre's."""
        if not len(excess):
            return 0.0
        before, after = (max(0.0, *each / self._sizes) for each in (self._centre.excess, excess))
        return float(before - after)

    def _promise(self, z: Floats) -> float:
        return self._models[0].gain(z) + self._penalty * self._closer(self._excess(z))

    def _boundary(self) -> Boundary:
        region, (model, *limits) = self._region, self._models
        of_offsets = [each.through(region.inverse / region.radius) for each in limits]
        excess = modelled(self._centre.excess, of_offsets) if limits else None
        boundary = Boundary(region, excess, self._subspace.known(region.centre))
        self._sizes = boundary.sizes[: len(limits)]
        self._penalty = _LEAST_PENALTY * model.scale * length(model.gradient) or model.scale
        return boundary

    def _within(self, boundary: Boundary, plane: Plane | None = None) -> Floats:
        """The subproblem's solution, a little inside the limits that hold it back."""
        model, *limits = self._models
        found = Subproblem(boundary, model, plane)
        if plane is None:
            weights = found.multipliers[: len(limits)] / self._sizes
            bends = (w * each.scale * each.hessian for w, each in zip(weights, limits, strict=True))
            gradient = model.gradient + found.multipliers @ boundary.slopes
            self.lagrangian = Quadratic(gradient, sum(bends, model.hessian))
        price, z = model.scale * found.price, self._region.coordinates(found.place)
        self._penalty = max(self._penalty, _PENALTY * price)
        if (closer := self._closer(self._excess(z))) > 0:  # a step back to the limits must pay
            self._penalty = max(self._penalty, -_PENALTY * model.gain(z) / closer)
        margin = _MOST_INSIDE * length(z)
        if price:
            margin = min(margin, _INSIDE * self._promise(z) / price)
        if self._centre.violation:
            return found.inside(max(margin, _LEAST_INSIDE))
        return found.inside(margin) if price else found.place


# When a descent should stop: it has converged, it is lost in noise, or it cannot win.


_LEAST_RADIUS = 1e-13
_IDLE_STEPS = 2  # in a row, for which the model promises nothing
_NOISE_SHRINKAGE = 100.0  # of the radius, over which the rises should at least halve

# A descent cannot win if it would still lose after many times the gain that is in sight.
_PACE_STEPS = 3  # that make its pace, for each variable and for one more
_PACE_MARGIN = 5.0
_PROMISE_MARGIN = 6.0
_SPREAD_AS_PROMISE = 0.3  # a model may promise too little: the rises around it count as well
_JUDGED_RADIUS = 0.03  # of the cube's diagonal; a wider model is too rough to judge by

# A descent crawls if a lap gains more than a small share of what the lap before it did.
_LAP_STEPS, _SHORTEST_LAP, _LONGEST_LAP = 8, 40, 100  # the first is for each variable
_CRAWL = 0.02
_MIDDLING = (1e-3, 0.045)  # of the diagonal: radii at which a smooth function suits a quadratic


class End(enum.Enum):
    """Why a descent stops."""

    CONVERGED = enum.auto()
    HOPELESS = enum.auto()  # it cannot beat the run's best point
    SETTLED = enum.auto()  # what it can still gain would not change which discrete values are best
    TOO_FINE = enum.auto()  # its granule has become narrower than an integer variable's step


class Progress:
    """Watches one descent. A *spread* is the typical size of the rises next to its centre."""

    def __init__(self, archive: Archive, variables: int, height: float, radius: float) -> None:
        self._archive, self._diagonal = archive, math.sqrt(variables)
        self._heights = deque([height], maxlen=_PACE_STEPS * (variables + 1) + 1)
        self._marked_spread, self._marked_radius = math.inf, radius
        self.idle_steps, self.in_sight = 0, math.inf  # the second is a gain
        self.crawling = False
        self._lap = min(max(_LAP_STEPS * variables, _SHORTEST_LAP), _LONGEST_LAP)
        self._laps, self._steps = [height], 0  # the height at each lap's end

    def judge(self, radius: float, kept: bool) -> None:
        """Note whether a step kept a fair part of its promise."""
        least, most = _MIDDLING
        if least < radius / self._diagonal < most:
            self._archive.kept += kept
            self._archive.broken += not kept

    def record(self, height: float, points: int) -> None:
        """Take the height of the descent's centre after a generation of that many points."""
        # Points that are chosen together gain less than as many in series.
        self._heights.extend([height] * math.isqrt(points))
        self._steps += points
        if self._steps >= self._lap:
            self._laps, self._steps = [*self._laps[-2:], height], 0
            if len(self._laps) == 3:
                first, second, third = self._laps
                self.crawling = second - third > _CRAWL * (first - second)

    def end(self, radius: float, spread: float) -> End | None:
        """Why to stop before the next step, if at all."""
        if spread < self._marked_spread / 2 or radius > self._marked_radius:
            self._marked_spread, self._marked_radius = spread, radius
        lost_in_noise = radius < self._marked_radius / _NOISE_SHRINKAGE
        if lost_in_noise or self.idle_steps >= _IDLE_STEPS or radius < _LEAST_RADIUS:
            return End.CONVERGED
        heights = self._heights
        pace = max(heights) - min(heights)
        if len(heights) == heights.maxlen and self._loses(_PACE_MARGIN * pace):
            return End.HOPELESS
        return None

    def too_little(self, promise: float, radius: float, spread: float) -> bool:
        """Whether the gain that the model promises leaves the descent hopeless."""
        self.in_sight = max(promise, _SPREAD_AS_PROMISE * spread)
        judged = radius < _JUDGED_RADIUS * self._diagonal
        return judged and self._loses(_PROMISE_MARGIN * self.in_sight)

    def _loses(self, gain: float) -> bool:
        """Whether the run's best point would still be lower after this gain."""
        return min(self._heights) - gain > self._archive.least


# A descent: a trust region that follows quadratic models downhill, one generation a step.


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
