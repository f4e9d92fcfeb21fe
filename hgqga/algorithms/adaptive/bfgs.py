"""BFGS, for where a trust-region descent is slow: in many variables, or in a curved valley.

Each iteration measures the gradient by finite differences, searches along the Newton direction,
and updates the Hessian. The differences are scaled by the Hessian's inverse square root, so their
errors are alike in every direction, however narrow the valley is.
"""

import math

import numpy as np

from hgqga.algorithms.adaptive.archive import Archive, Evaluation, best_of
from hgqga.algorithms.adaptive.descent import StopReason
from hgqga.algorithms.adaptive.space import Box, Subspace
from hgqga.algorithms.adaptive.trust_region import TrustRegion, norm
from hgqga.arrays import Floats

FINITE_DIFFERENCE = 1e-4  # of the last step's length
_DIFFERENCE_GROWTH = 100.0  # after a failed iteration, in case noise swamped the differences
_MAX_FAILURES = 2  # in a row
_ROUNDING = 2e-15  # relative, of an objective value
_MAX_DELTA_RATIO = 1e50  # to the first deltas; beyond it lies a discontinuity, not a curvature
_MAX_CONDITION = 1e14
_POWELL_DAMPING = 0.1  # the least curvature that a step may report, as a share of the expected
_MAX_DECREASE_GROWTH = 4.0  # a step aims at no more than this many times the last step's decrease

# BFGS soon corrects a Hessian that is too small, and only slowly one that is too large. So it
# starts smaller than the first step suggests: tenfold for every three variables, down to a limit.
_VARIABLES_PER_DECADE, _MIN_FIRST_SCALING = 3, 1e-4

# It gives up if many times the decrease of the recent steps would not beat the incumbent.
_RECENT_STEPS, _RECENT_MARGIN = 4, 10.0

# The line search.
_MAX_LINE_GENERATIONS = 8
_MAX_BRACKETED_TRIALS = 6  # it ends with this many trials, if they bracket a minimum
_LINE_TOLERANCE = 0.05  # it also ends when the step size would change by less than this share
_MAX_EXPANSION = 4.0
_TRIAL_FACTORS = (1.0, 2.0, 0.5, 4.0, 0.2, 1.4, 10.0, 0.05)  # of the step size, as room allows


class BFGS:
    """A quasi-Newton search of real variables, from a feasible start.

    `region` gives the length of the first step, and the shape of the first Hessian. That Hessian is
    scaled down at the first update, unless `trust_shape` says that it is already accurate.
    """

    def __init__(
        self,
        archive: Archive,
        subspace: Subspace,
        start: Evaluation,
        region: TrustRegion,
        trust_shape: bool,
    ) -> None:
        self.best = self._centre = start
        self._archive, self.subspace = archive, subspace
        scaling = max(_MIN_FIRST_SCALING, 10 ** (-subspace.size / _VARIABLES_PER_DECADE))
        self._first_scaling = 1.0 if trust_shape else scaling
        # The derivatives are those of the values divided by this scale, which keeps them in range.
        self._scale = 0.0
        self._hessian = region.inverse @ region.inverse
        self._inverse_root = region.shape  # the Hessian to the power of -1/2
        self._gradient = self._step = np.zeros(subspace.size)
        self._step_length = region.radius  # of the last step, in the Hessian's norm
        self._difference = FINITE_DIFFERENCE
        self._failures = self._updates = 0
        self._line_search: LineSearch | None = None
        self._recent_values = [start.value]

    @property
    def region(self) -> TrustRegion:
        """A trust region around the best point, shaped by the Hessian, sized by the last step."""
        lengths, axes = np.linalg.eigh(self._inverse_root)
        centre = self.subspace.project(self.best.normalised)
        return TrustRegion.from_axes(centre, axes, np.minimum(self._step_length * lengths, 1.0))

    @property
    def _position(self) -> Floats:
        """The current iterate, in the coordinates of the subspace being searched."""
        return self.subspace.project(self._centre.normalised)

    def granule(self) -> Box:
        """Return the box that a step of the last step's length could reach, in the unit cube."""
        half_widths = self._step_length * np.sqrt(np.square(self._inverse_root).sum(axis=1))
        return self.subspace.box(self._position, half_widths)

    def ask(self, room: int) -> list[Floats] | StopReason:
        """Return the next line-search or finite-difference points, or the reason to stop.

        A line search gives at most `room` points. Finite differences give one for each variable.
        """
        if self._line_search is not None:
            if points := self._line_search.ask(self.subspace, room):
                return points
            self._move_to(self._line_search.best)
        if self._is_hopeless():
            return StopReason.HOPELESS
        if self._failures >= _MAX_FAILURES:
            return StopReason.CONVERGED
        points = self.subspace.reserve_nearest(self._position + self._difference_offsets())
        return points or StopReason.CONVERGED

    def learn(self, evaluations: list[Evaluation]) -> None:
        """Use the evaluations of the points that `ask` returned.

        Those of a line search go to that search. Those of finite differences give a gradient, which
        updates the Hessian and starts the next line search.
        """
        self.best = best_of(self.best, *evaluations)
        if self._line_search is not None:
            self._line_search.learn(evaluations)
        elif (gradient := self._estimate_gradient(evaluations)) is None:
            self._record_failure()
        else:
            self._update_hessian(gradient - self._gradient)
            self._gradient = gradient
            direction = self._newton_direction()
            slope = self._scale * float(gradient @ direction)
            self._line_search = LineSearch(self._centre, direction, slope)

    def _is_hopeless(self) -> bool:
        """Return True if this search is unlikely ever to beat the run's best value.

        That is assumed if ten times its recent gain would not be enough.
        """
        values = self._recent_values
        reachable = self.best.value - _RECENT_MARGIN * (values[0] - values[-1])
        return len(values) > _RECENT_STEPS and reachable > self._archive.best_feasible_value

    def _difference_offsets(self) -> Floats:
        """Return a finite-difference offset for each variable, as rows. None leaves the bounds."""
        position, size = self._position, self._difference * self._step_length
        if self._scale:
            size = max(size, math.sqrt(_ROUNDING * abs(self._centre.value) / self._scale))
        offsets: Floats = size * self._inverse_root
        if (np.abs(offsets) > np.minimum(position, 1 - position)).any():
            sizes = np.minimum(size / np.sqrt(self._hessian.diagonal()), 0.5)
            offsets = np.diag(np.where(position < 0.5, sizes, -sizes))
        return offsets

    def _estimate_gradient(self, evaluations: list[Evaluation]) -> Floats | None:
        """Return the gradient from the evaluations of the finite-difference points.

        It is None if their values all equal the centre's, are infeasible, or differ by an
        implausible amount. The first call also sets the scale of the values and of the Hessian.
        """
        feasible = [evaluation for evaluation in evaluations if not evaluation.violation]
        deltas = np.array([evaluation.value - self._centre.value for evaluation in feasible])
        if not deltas.any():
            return None
        normalised = np.array([evaluation.normalised for evaluation in feasible])
        offsets = self.subspace.project(normalised) - self._position
        is_first, largest = not self._scale, float(np.abs(deltas).max())
        if is_first:
            self._scale = largest
        if not self._is_in_range(largest):
            return None
        deltas /= self._scale
        if self._updates:  # remove the second-order error of forward differences
            deltas -= (offsets @ self._hessian * offsets).sum(axis=1) / 2
        gradient: Floats = np.linalg.lstsq(offsets, deltas)[0]
        if is_first:  # scale the Hessian so that the Newton step just reaches the region's surface
            factor = norm(gradient @ self._inverse_root) / self._step_length
            self._set_hessian(self._hessian * factor)
            self._step_length *= math.sqrt(factor)
        return gradient

    def _is_in_range(self, delta: float) -> bool:
        return 1 / _MAX_DELTA_RATIO < delta / self._scale < _MAX_DELTA_RATIO

    def _update_hessian(self, change: Floats) -> None:
        """Apply the BFGS update with Powell's damping, given the gradient's change over a step."""
        step, hessian = self._step, self._hessian
        if not step.any():
            return
        expected, observed = float(step @ hessian @ step), float(step @ change)
        if not self._updates and observed > 0:
            hessian = hessian * (self._first_scaling * observed / expected)
            expected = self._first_scaling * observed
        expected_change = hessian @ step
        if observed < _POWELL_DAMPING * expected:
            share = (1 - _POWELL_DAMPING) * expected / (expected - observed)
            change = share * change + (1 - share) * expected_change
            observed = _POWELL_DAMPING * expected
        self._updates += 1
        added = np.outer(change, change) / observed
        removed = np.outer(expected_change, expected_change) / expected
        self._set_hessian(hessian + added - removed)

    def _set_hessian(self, hessian: Floats) -> None:
        """Store the Hessian with its condition number capped, and its inverse square root."""
        curvatures, axes = np.linalg.eigh(hessian)
        curvatures = np.maximum(curvatures, curvatures[-1] / _MAX_CONDITION)
        self._hessian = axes * curvatures @ axes.T
        self._inverse_root = axes / np.sqrt(curvatures) @ axes.T

    def _newton_direction(self) -> Floats:
        """Return the step to the minimum of the quadratic model within the unit cube."""
        from scipy.optimize import lsq_linear  # imported late: SciPy is slow to load

        position, slope = self._position, self._inverse_root @ self._gradient
        # The Hessian is too small where no step has gone yet, so expect little more than last time.
        slope *= min(
            1.0, _MAX_DECREASE_GROWTH * self._step_length**2 / (float(slope @ slope) or 1.0)
        )
        step: Floats = -self._inverse_root @ slope
        low, high = -position, 1 - position
        if ((step < low) | (step > high)).any():
            size = norm(slope)
            matrix = self._inverse_root @ self._hessian / size
            step = lsq_linear(matrix, -slope / size, (low, high), "bvls", tol=1e-14).x
        return step

    def _move_to(self, end: Evaluation) -> None:
        """Move to the result of the line search, or count a failure if it gained nothing."""
        decrease = self._centre.value - end.value
        self._line_search = None
        self._step = self.subspace.project(end.normalised) - self._position
        if decrease <= _ROUNDING * abs(end.value) or not self._is_in_range(decrease):
            self._record_failure()
            return
        self._centre, self._failures = end, 0
        self._step_length = math.sqrt(2 * decrease / self._scale)
        self._recent_values = [*self._recent_values[-_RECENT_STEPS:], end.value]

    def _record_failure(self) -> None:
        self._failures += 1
        self._step = np.zeros_like(self._step)
        self._difference = min(self._difference * _DIFFERENCE_GROWTH, 1.0)


class LineSearch:
    """A nearly exact search along start + t · direction, by parabolic interpolation.

    `slope` is the derivative by the step size t at the start. Being exact pays, since a few trials
    cost less than the finite differences of another iteration.
    """

    def __init__(self, start: Evaluation, direction: Floats, slope: float) -> None:
        self.best = self._start = start
        self._direction, self._slope = direction, slope
        self._deltas = {0.0: 0.0}  # the value minus the start's, by step size
        self._asked: list[float] = []
        self._generations = 0

    def ask(self, subspace: Subspace, room: int) -> list[Floats]:
        """Return up to `room` unused points on the line, or none if the search has ended."""
        step_size = self._next_step_size()
        self._asked = []
        self._generations += 1
        if step_size is None or self._generations > _MAX_LINE_GENERATIONS:
            return []
        start = subspace.project(self._start.normalised)
        points: list[Floats] = []
        for factor in _TRIAL_FACTORS[:room]:
            t = factor * step_size
            target = np.clip(start + t * self._direction, 0.0, 1.0)
            if t not in self._deltas and (reserved := subspace.reserve_nearest([target])):
                points += reserved
                self._asked.append(t)
        return points

    def learn(self, evaluations: list[Evaluation]) -> None:
        """Record the evaluations of the points that `ask` last returned."""
        for t, evaluation in zip(self._asked, evaluations, strict=True):
            self._deltas[t] = evaluation.feasible_value - self._start.value
        self.best = best_of(self.best, *evaluations)

    def _next_step_size(self) -> float | None:
        """Return the step size to try next, or None if the search has converged."""
        ts = sorted(self._deltas)
        if len(ts) == 1:
            return 1.0 if self._slope < 0 else None
        best = min(range(len(ts)), key=lambda index: self._deltas[ts[index]])
        t = ts[best]
        if best == 0:  # backtrack
            return min(max(self._vertex_from_slope(ts[1]), 0.1 * ts[1]), 0.5 * ts[1])
        if best == len(ts) - 1:  # extrapolate
            trial = self._vertex_from_slope(t) if best == 1 else self._vertex(*ts[-3:])
            trial = min(trial, _MAX_EXPANSION * t)
        elif len(ts) > _MAX_BRACKETED_TRIALS:
            return None
        else:
            trial = min(self._vertex(*ts[best - 1 : best + 2]), (t + ts[best + 1]) / 2)
        return trial if abs(trial - t) > _LINE_TOLERANCE * t else None

    def _vertex_from_slope(self, t: float) -> float:
        """Return the step size that minimises the parabola with the start's slope and t's value.

        The result is infinity if that parabola has no minimum.
        """
        curvature = 1 - self._deltas[t] / t / self._slope
        return t / (2 * curvature) if curvature > 0 else math.inf

    def _vertex(self, a: float, b: float, c: float) -> float:
        """Return the step size that minimises the parabola through the tried step sizes a, b, c.

        The result is infinity if the parabola has no minimum, or if one of the trials failed.
        """
        deltas = self._deltas
        left, right = (deltas[b] - deltas[a]) / (b - a), (deltas[c] - deltas[b]) / (c - b)
        if not -math.inf < left < right < math.inf:
            return math.inf
        return (a + b) / 2 + (c - a) / 2 * (left / (left - right))
