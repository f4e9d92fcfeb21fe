"""A descent: a derivative-free trust-region method on quadratic models, one step a generation.

`Descent` fits models of the objective and of each limit to the nearest evaluations. `ModelStep`
minimises them within the trust region, and `DescentProgress` decides when to stop. Under limits,
points are compared by their *merit*: the objective value plus a penalty for violation.
"""

import enum
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hgqga.algorithms.adaptive.archive import Archive, Evaluation, best_of
from hgqga.algorithms.adaptive.quadratic import Quadratic, fit_local_model, local_model_points
from hgqga.algorithms.adaptive.space import Box, Subspace
from hgqga.algorithms.adaptive.trust_region import (
    ConstrainedSubproblem,
    Plane,
    StepConstraints,
    TrustRegion,
    norm,
    quadratic_excess,
)
from hgqga.arrays import Floats, Mask

# The radius follows the ratio of a step's actual decrease to its predicted decrease.
_GOOD_RATIO, _POOR_RATIO = 0.3, 0.07
_GROWTH = 2.5  # after a good step, the radius is this many times the step's length
_MIN_FACTOR_AFTER_SUCCESS = 0.5
_MILD_SHRINK, _STRONG_SHRINK = 0.7, 0.25  # the range of the factor after a poor step

# Geometry points, which are evaluated to improve the model and not to decrease the objective.
_NEAR = 1.4  # radii, within which a point supports the model
_COVERED = 0.3  # with this weight of near points, a direction needs no geometry point
_MIN_GEOMETRY_DISTANCE = 0.5  # radii; a bound or rounding may bring such a point closer

# Further points for a generation that has room: steps of other lengths, then a stencil.
_OTHER_LENGTHS = (2.5, 0.4)  # times the first step's length
_DISTINCT = 0.2  # of that length: how far from the first step another one must end
_STENCIL_SIZE = 0.3  # of that length: how far from the step's end the stencil's points lie
_MIN_STENCIL_LENGTH = 0.1  # radii; a shorter step counts as this long
_STENCIL_GROWTH = 1.5  # for each further layer of points

# Steps under limits on outputs.
_PENALTY_FACTOR = 2.0  # times the limits' shadow price
_MIN_PENALTY = 0.5  # of the objective's slope, for a violation that no model predicted
_MARGIN_COST = 0.03  # of its predicted decrease: what a step gives up to end inside the limits
_MAX_MARGIN = 0.1  # of the step's length
_MIN_MARGIN = 1e-7  # radii, for a step from outside the limits
_MAX_EXCESS = 0.2  # of the typical excess: the centre moves no further outside a limit

# Convergence.
_ROUNDING = 1e-14  # a smaller relative difference means nothing
_MIN_RADIUS = 1e-13
_MAX_IDLE_STEPS = 2  # in a row, for which the model predicts no decrease
_NOISE_SHRINKAGE = 100.0  # if the radius shrinks this much and the deltas do not halve, it is noise

# A descent is hopeless if many times its likely decrease would still not beat the incumbent.
_RECENT_STEPS = 3  # times (variables + 1): the steps over which the recent decrease is measured
_RECENT_MARGIN = 5.0  # times the recent decrease
_EXPECTED_MARGIN = 6.0  # times the expected decrease
_SPREAD_AS_DECREASE = 0.3  # a model may predict too little, so the nearby deltas count as well
_MAX_RELIABLE_RADIUS = 0.03  # of the cube's diagonal; a wider model is too rough to judge by

# A descent is slow if a window of evaluations gains over a small share of what the last one did.
_WINDOW_PER_VARIABLE, _MIN_WINDOW, _MAX_WINDOW = 8, 40, 100
_SLOW_RATIO = 0.02
_MODERATE_RADII = (1e-3, 0.045)  # of the diagonal: where a smooth function should suit a quadratic


class StopReason(enum.Enum):
    """The reason why a trust-region descent or BFGS stops."""

    CONVERGED = enum.auto()
    HOPELESS = enum.auto()  # it cannot beat the incumbent
    PAUSED = enum.auto()  # what it can still gain would not change which discrete values are best
    TOO_FINE = enum.auto()  # its region has become narrower than an integer variable's step


class _Neighbours(NamedTuple):
    """The evaluations nearest to a trust region's centre, nearest first."""

    z: Floats
    deltas: Floats  # from the centre: a column for the objective value, and one for each excess
    spread: float  # the median size of the nearest deltas of the objective value


class Descent:
    """A derivative-free trust-region search from `start`, in some coordinates of the unit cube.

    An excess is how far an output lies past its limit, and the merit is the objective value plus a
    penalty for that.

    Attributes:
        best: the best evaluation so far. The region is centred on the one of least merit, which
            may be infeasible.
        models: quadratic models of the objective and of each limit's excess, as functions of the
            offset from the centre. Any that are passed in supply the first Hessians.
        is_constrained: True if a constraint held the latest step back.
    """

    def __init__(
        self,
        archive: Archive,
        subspace: Subspace,
        start: Evaluation,
        region: TrustRegion,
        models: Sequence[Quadratic] = (),
    ) -> None:
        self.best, self.subspace, self.region = start, subspace, region
        self._centre = start._replace(excess=archive.compress_excess(start.excess))
        self._archive, self._size = archive, subspace.size
        self.models = models or [Quadratic.zero(self._size)] * (1 + len(start.excess))
        self.progress = DescentProgress(archive, self._size, start.value, region.radius)
        self.is_constrained = False
        self._pending_steps: list[ModelStep] = []  # they lead to the first points that were asked
        self._latest_step: ModelStep | None = None  # its penalty defines the merit
        self._model_is_supported = False  # True if it was fitted to points near the centre
        self._model_has_failed = False

    @property
    def too_fine(self) -> Mask:
        """A mask of the integer variables whose step is wider than the whole trust region."""
        return 2 * self.region.half_widths < self.subspace.step

    def granule(self) -> Box:
        """Return the box in the unit cube that encloses the trust region."""
        return self.subspace.box(self.region.centre, self.region.half_widths)

    def ask(self, room: int) -> list[Floats] | StopReason:
        """Return up to `room` points that the run has not evaluated yet, or the reason to stop."""
        # Ask for no more points than the model uses, and leave the rest of the batch to others.
        room = min(room, local_model_points(self._size) - 1)
        while not self.too_fine.any():
            neighbours = self._neighbours()
            if reason := self.progress.check_stop(self.region.radius, neighbours.spread):
                return reason
            needs_geometry = self._model_has_failed or len(neighbours.z) < 2
            self._model_has_failed = False
            points = self._geometry_points(neighbours.z, room) if needs_geometry else []
            if len(points) < room:
                outcome = self._model_points(neighbours, room - len(points))
                if isinstance(outcome, StopReason):
                    return points or outcome
                points = outcome + points
            if points:
                return points
            self.progress.idle_steps += 1
            self._model_has_failed = True
            self._resize(_STRONG_SHRINK)
        return StopReason.TOO_FINE

    def learn(self, evaluations: list[Evaluation]) -> None:
        """Move, resize and reshape the trust region, given the evaluations of the asked points."""
        steps, self._pending_steps = self._pending_steps, []
        self.best = best_of(self.best, *evaluations)
        evaluations = [self._prepare_for_merit(evaluation) for evaluation in evaluations]
        if self._latest_step is None:
            self._centre = best_of(self._centre, *evaluations)
        else:
            self._centre = max(self._centre, *evaluations, key=self._latest_step.actual_decrease)
        self.region = replace(self.region, centre=self.subspace.project(self._centre.normalised))
        self.progress.record_generation(self._centre.value, len(evaluations))
        if steps:
            decreases = list(map(steps[0].actual_decrease, evaluations[: len(steps)]))
            decrease = max(decreases)
            if decrease > 0:
                self._update_radius(steps[decreases.index(decrease)], decrease)
            else:
                self._update_radius(min(steps, key=lambda step: step.length), decrease)
            if self._size > 1:
                self.region = self.region.reshape(steps[0].lagrangian, len(evaluations))
        elif all(evaluation.failed for evaluation in evaluations):
            self._resize(_MILD_SHRINK)

    def _prepare_for_merit(self, evaluation: Evaluation) -> Evaluation:
        """Return a copy of an evaluation, adjusted for use in the penalty function.

        Large violations of the limits on outputs are put on a log scale. A point that is far more
        infeasible than the trust region's centre is marked as failed.
        """
        if not evaluation.excess.size:
            return evaluation
        excess = self._archive.compress_excess(evaluation.excess)
        typical = self._archive.typical_excess()
        if (excess / typical).max() > max(_MAX_EXCESS, (self._centre.excess / typical).max()):
            return evaluation._replace(value=math.inf, violation=math.inf)
        return evaluation._replace(excess=excess)

    def _neighbours(self) -> _Neighbours:
        """Return the offsets and value differences of the evaluations nearest the current point."""
        archive, rows = self._archive, np.array(self._archive.recent)
        rows = rows[self.subspace.contains(archive.normalised[rows])]
        z = self.region.to_z(self.subspace.project(archive.normalised[rows]))
        squares = np.square(z).sum(axis=1)
        nearest = squares.argsort(kind="stable")[: local_model_points(self._size)]
        nearest = nearest[squares[nearest] > _ROUNDING**2]  # not the centre itself
        rows = rows[nearest]
        excess = archive.compress_excess(archive.excess[rows])
        deltas = np.column_stack([archive.values[rows], excess])
        deltas -= [self._centre.value, *self._centre.excess]
        # A failed point counts as the worst of the rest. A higher value would hide their slope.
        failed = np.isinf(deltas[:, 0])
        deltas[failed] = np.abs(deltas[~failed]).max(axis=0, initial=0.0)
        sizes = sorted(np.abs(deltas[: self._size + 1, 0]).tolist()) or [math.inf]
        return _Neighbours(z[nearest], deltas, sizes[(len(sizes) - 1) // 2])

    def _geometry_points(self, z: Floats, room: int) -> list[Floats]:
        """Return up to `room` new points in the directions that the model's data cover poorly.

        `z` holds those data, in coordinates in which the trust region is the unit ball. The least
        covered direction comes first, and each is tried downhill before uphill.
        """
        subspace, region = self.subspace, self.region
        distances = np.sqrt(np.square(z).sum(axis=1))
        weights = np.minimum(1, distances * _NEAR) / np.maximum(1, (distances / _NEAR) ** 2)
        directions = z * (weights / distances)[:, None]
        coverage, axes = np.linalg.eigh(directions.T @ directions)
        points: list[Floats] = []
        for axis in axes.T[coverage < _COVERED]:
            is_uphill = self.models[0].gradient @ region.shape @ axis > 0
            for sign in (-1, 1) if is_uphill else (1, -1):
                point = subspace.feasible_point(region.from_z(sign * axis))
                if point is None:
                    continue
                distance = norm(region.to_z(subspace.coordinates_of(point)))
                if distance >= _MIN_GEOMETRY_DISTANCE and subspace.reservations.reserve(point):
                    points.append(point)
                    break
            if len(points) == room:
                break
        return points

    def _model_points(self, neighbours: _Neighbours, room: int) -> list[Floats] | StopReason:
        """Refit the quadratic models, and return their minimum and up to `room` − 1 more points.

        The list is empty if they predict no decrease, or if their minimum has been proposed before.
        A `StopReason` says that the descent cannot beat the run's best value.
        """
        region, centre, reservations = self.region, self._centre, self.subspace.reservations
        rounding = 0.0 if centre.violation else _ROUNDING * abs(centre.value)
        columns = slice(None if centre.violation else 1)  # the excesses count only if infeasible
        if np.abs(neighbours.deltas[: 2 * self._size, columns]).max(initial=0.0) <= rounding:
            return []
        models = [
            fit_local_model(neighbours.z, deltas, previous.substitute(region.shape * region.radius))
            for deltas, previous in zip(neighbours.deltas.T, self.models, strict=True)
        ]
        self.models = [model.substitute(region.inverse / region.radius) for model in models]
        self._latest_step = step = ModelStep(self.subspace, region, centre, models)
        self.progress.record_prediction(step.predicted_decrease, neighbours.spread)
        if self.progress.expects_too_little(region.radius):
            return StopReason.HOPELESS
        if step.predicted_decrease <= rounding and not step.restores_feasibility:
            return []
        points = reservations.reserve(step.point)
        if not points:
            return []
        self._pending_steps, self.is_constrained = [step], step.is_constrained
        self.progress.idle_steps = 0
        self._model_is_supported = norm(neighbours.z[: self._size + 1][-1]) < _NEAR
        for factor in _OTHER_LENGTHS[: room // 2]:
            other = step.with_radius(factor * step.length)
            is_distinct = norm(other.end - step.end) > _DISTINCT * step.length
            if is_distinct and (reserved := reservations.reserve(other.point)):
                self._pending_steps.append(other)
                points += reserved
        return points + self._stencil_points(step.end, room - len(points))

    def _stencil_points(self, end: Floats, count: int) -> list[Floats]:
        """Return up to `count` new points around a step's end, to measure the slope there."""
        points, rng, size = [], self.subspace.reservations.rng, self._size
        distance = _STENCIL_SIZE * max(norm(end), _MIN_STENCIL_LENGTH)
        for remaining in range(count, 0, -size):
            # Across the step first, since the step itself shows the slope along it.
            axes = np.linalg.qr(np.column_stack([end, rng.normal(size=(size, size))]))[0]
            axes = (axes * rng.choice([-1, 1], size)).T[::-1][:remaining]
            targets = [self.region.from_z(end + distance * axis) for axis in axes]
            points += self.subspace.reserve_nearest(targets)
            distance *= _STENCIL_GROWTH
        return points

    def _update_radius(self, step: "ModelStep", decrease: float) -> None:
        """Resize the trust region by the ratio of a step's actual to its predicted decrease."""
        is_successful = decrease > _POOR_RATIO * step.predicted_decrease
        self.progress.record_step(self.region.radius, is_successful)
        if decrease > _GOOD_RATIO * step.predicted_decrease:
            self._resize(max(_MIN_FACTOR_AFTER_SUCCESS, _GROWTH * step.length))
        elif is_successful:
            self._resize(max(_MIN_FACTOR_AFTER_SUCCESS, step.length))
        else:
            self._model_has_failed = True
            if self._model_is_supported:
                self._resize(max(_STRONG_SHRINK, min(_MILD_SHRINK, step.length)))
            else:  # the fault may lie with the model's distant points, and not with the radius
                self._resize(math.sqrt(_MILD_SHRINK))

    def _resize(self, factor: float) -> None:
        half_diagonal = math.sqrt(self._size) / 2
        self.region = replace(self.region, radius=min(self.region.radius * factor, half_diagonal))


class ModelStep:
    """A step to the minimum of the objective's model, within a trust region and every constraint.

    The first of `models` is the objective's. Each further one models how far an output lies past
    its limit. They are functions of z, the coordinates in which the region is the unit ball. The
    merit is the objective value plus a penalty for exceeding the limits.

    Attributes:
        point: the feasible point where the step ends, or None if none was found.
        end: the z of that point.
        predicted_decrease: how much lower the models expect the merit to be there.
        is_constrained: True if a constraint has held the step back.
        lagrangian: the model whose contours matter when moving along the active constraints.
    """

    def __init__(
        self,
        subspace: Subspace,
        region: TrustRegion,
        centre: Evaluation,
        models: Sequence[Quadratic],
    ) -> None:
        self._subspace, self._region, self._centre, self._models = subspace, region, centre, models
        self.lagrangian, self.is_constrained = models[0], False
        self._limit_scales = np.empty(0)  # each limit's change over one radius
        self._penalty = 0.0  # in the merit, for each radius outside the limits
        minimum = region.minimise(models[0])
        is_integer = subspace.step > 0
        is_mixed = is_integer.any() and not is_integer.all()
        if is_mixed or len(models) > 1 or subspace.reservations.repair:
            constraints = self._set_up_constraints()
            self.is_constrained = bool(centre.violation) or not constraints.hold_at(minimum)
            if self.is_constrained:
                minimum = self._minimise_within(constraints)
            if is_mixed:  # the real variables follow the rounded ones, to stay on a valley's floor
                plane = Plane(subspace.snap(minimum), ~is_integer)
                minimum = self._minimise_within(constraints, plane)
        self.point = subspace.feasible_point(minimum)
        self.end = self._end_in(region)
        self.predicted_decrease = self._predict_decrease(self.end)

    @property
    def length(self) -> float:
        """The length of the step, as a multiple of the trust region's radius."""
        return norm(self.end)

    @property
    def restores_feasibility(self) -> bool:
        """True if the step starts at an infeasible point, and is predicted to end feasible."""
        return bool(self._centre.violation) and bool((self._predict_excess(self.end) < 0).all())

    def actual_decrease(self, evaluation: Evaluation) -> float:
        """Return how much an evaluation improves on the step's start, in value plus penalty."""
        decrease = self._centre.value - evaluation.value
        if evaluation.failed:
            return decrease
        return decrease + self._penalty * self._violation_decrease(evaluation.excess)

    def with_radius(self, factor: float) -> "ModelStep":
        """Solve this step's subproblem again, in a trust region `factor` times as large.

        The new step's end is given in the original region's coordinates, for comparison.
        """
        region = replace(self._region, radius=self._region.radius * factor)
        models = [model.substitute(factor * np.eye(len(self.end))) for model in self._models]
        step = ModelStep(self._subspace, region, self._centre, models)
        step.end = step._end_in(self._region)
        return step

    def _end_in(self, region: TrustRegion) -> Floats:
        end = region.centre if self.point is None else self._subspace.coordinates_of(self.point)
        return region.to_z(end)

    def _predict_excess(self, z: Floats) -> Floats:
        return np.asarray(self._centre.excess - [model.decrease(z) for model in self._models[1:]])

    def _predict_decrease(self, z: Floats) -> float:
        violation_decrease = self._violation_decrease(self._predict_excess(z))
        return self._models[0].decrease(z) + self._penalty * violation_decrease

    def _violation_decrease(self, excess: Floats) -> float:
        """Return the worst violation at the step's start, minus that at another point.

        `excess` holds how far each output lies past its limit at the other point. Each violation is
        divided by that output's change across one radius of the trust region.
        """
        if not len(excess):
            return 0.0
        before = max(0.0, *self._centre.excess / self._limit_scales)
        after = max(0.0, *excess / self._limit_scales)
        return float(before - after)

    def _set_up_constraints(self) -> StepConstraints:
        """Collect the constraints that this step must meet, and set a first penalty weight."""
        region = self._region
        objective, *limits = self._models
        of_offsets = [limit.substitute(region.inverse / region.radius) for limit in limits]
        excess = quadratic_excess(self._centre.excess, of_offsets) if limits else None
        constraints = StepConstraints(
            region, excess, self._subspace.known_constraints(region.centre)
        )
        self._limit_scales = constraints.scales[: len(limits)]
        self._penalty = _MIN_PENALTY * objective.scale * norm(objective.gradient) or objective.scale
        return constraints

    def _minimise_within(self, constraints: StepConstraints, plane: Plane | None = None) -> Floats:
        """Return the constrained minimum of the objective's model, with a safety margin.

        The margin keeps the point slightly on the feasible side of the limits. With a `plane`, only
        that plane's free coordinates may vary. The penalty's weight is raised as needed, so that
        violating a limit costs more than it gains.
        """
        objective, *limits = self._models
        subproblem = ConstrainedSubproblem(constraints, objective, plane)
        if plane is None:
            weights = subproblem.multipliers[: len(limits)] / self._limit_scales
            hessian = objective.hessian
            for weight, limit in zip(weights, limits, strict=True):
                hessian = hessian + weight * limit.scale * limit.hessian
            gradient = objective.gradient + subproblem.multipliers @ constraints.jacobian
            self.lagrangian = Quadratic(gradient, hessian)
        price = objective.scale * subproblem.shadow_price
        z = self._region.to_z(subproblem.solution)
        self._penalty = max(self._penalty, _PENALTY_FACTOR * price)
        violation_decrease = self._violation_decrease(self._predict_excess(z))
        if violation_decrease > 0:  # a step back towards the limits must lower the merit
            needed = -_PENALTY_FACTOR * objective.decrease(z) / violation_decrease
            self._penalty = max(self._penalty, needed)
        margin = _MAX_MARGIN * norm(z)
        if price:
            margin = min(margin, _MARGIN_COST * self._predict_decrease(z) / price)
        if self._centre.violation:
            return subproblem.solve_with_margin(max(margin, _MIN_MARGIN))
        return subproblem.solve_with_margin(margin) if price else subproblem.solution


class DescentProgress:
    """Tracks a trust-region search, to tell when it has converged or cannot beat the best.

    Attributes:
        idle_steps: the number of steps in a row for which the models gave no new point.
        expected_decrease: how much the next step may gain.
        is_slow: True if the descent converges only linearly, so that BFGS may do better.
    """

    def __init__(self, archive: Archive, variables: int, value: float, radius: float) -> None:
        self.idle_steps, self.expected_decrease, self.is_slow = 0, math.inf, False
        self._archive, self._diagonal = archive, math.sqrt(variables)
        self._recent_values = deque([value], maxlen=_RECENT_STEPS * (variables + 1) + 1)
        self._reference_spread, self._reference_radius = math.inf, radius
        self._window = min(max(_WINDOW_PER_VARIABLE * variables, _MIN_WINDOW), _MAX_WINDOW)
        self._window_values = [value]  # at the ends of the latest windows
        self._points_in_window = 0

    def record_step(self, radius: float, is_successful: bool) -> None:
        """Count a step in the run's totals of successful and of poor steps.

        The totals tell whether the function is too rough for quadratic models. So steps with a tiny
        or a wide `radius`, at which even a smooth function may fail, are left out.
        """
        smallest, largest = _MODERATE_RADII
        if smallest < radius / self._diagonal < largest:
            self._archive.successful_steps += is_successful
            self._archive.poor_steps += not is_successful

    def record_generation(self, value: float, points: int) -> None:
        """Record the objective value at the descent's centre after it has evaluated more points."""
        # Points that are chosen together gain less than as many chosen one after another.
        self._recent_values.extend([value] * math.isqrt(points))
        self._points_in_window += points
        if self._points_in_window >= self._window:
            self._window_values, self._points_in_window = [*self._window_values[-2:], value], 0
            if len(self._window_values) == 3:
                first, second, third = self._window_values
                self.is_slow = second - third > _SLOW_RATIO * (first - second)

    def record_prediction(self, predicted_decrease: float, spread: float) -> None:
        """Set `expected_decrease` to the model's prediction, or to a share of `spread` if more.

        `spread` is the typical difference between the current value and those nearby.
        """
        self.expected_decrease = max(predicted_decrease, _SPREAD_AS_DECREASE * spread)

    def check_stop(self, radius: float, spread: float) -> StopReason | None:
        """Return the reason to stop a trust-region search, or None to go on.

        The search has converged if `radius` is tiny, if its models give no new point, or if
        shrinking no longer reduces `spread`, the typical difference among nearby values. The search
        is hopeless if five times its recent gain would not take it below the run's best value.
        """
        if spread < self._reference_spread / 2 or radius > self._reference_radius:
            self._reference_spread, self._reference_radius = spread, radius
        is_lost_in_noise = radius < self._reference_radius / _NOISE_SHRINKAGE
        if is_lost_in_noise or self.idle_steps >= _MAX_IDLE_STEPS or radius < _MIN_RADIUS:
            return StopReason.CONVERGED
        values = self._recent_values
        recent_decrease = max(values) - min(values)
        if len(values) == values.maxlen and self._stays_behind(_RECENT_MARGIN * recent_decrease):
            return StopReason.HOPELESS
        return None

    def expects_too_little(self, radius: float) -> bool:
        """Return True if the model predicts far too small a gain to reach the run's best value.

        The result is False while the trust region's `radius` is too wide for a reliable model.
        """
        is_reliable = radius < _MAX_RELIABLE_RADIUS * self._diagonal
        return is_reliable and self._stays_behind(_EXPECTED_MARGIN * self.expected_decrease)

    def _stays_behind(self, decrease: float) -> bool:
        """Return True if this search, after gaining `decrease` more, would still not be best."""
        return min(self._recent_values) - decrease > self._archive.best_feasible_value
