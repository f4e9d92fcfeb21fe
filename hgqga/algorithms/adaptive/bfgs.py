"""BFGS, for where a fitted quadratic crawls: many variables, or a bent valley.

It measures the slope by finite differences, searches along the Newton direction, and updates the
curvature by BFGS. The differences run along the axes of the curvature's ellipsoid, so their
errors are alike in every direction however narrow the valley is.
"""

import math

import numpy as np

from hgqga.algorithms.adaptive.archive import Archive, Evaluation, lowest
from hgqga.algorithms.adaptive.descent import End
from hgqga.algorithms.adaptive.space import Box, Subspace
from hgqga.algorithms.adaptive.trust_region import TrustRegion, length
from hgqga.arrays import Floats

# A nearly exact search along a line. Its few trials cost less than the differences before it.


_GENERATIONS = 8  # the most
_ENOUGH = 6  # trials, once they enclose a dip
_EXACT = 0.05  # of a step: the search ends when its next trial would differ by less
_EXPANSION = 4.0
_LADDER = (1.0, 2.0, 0.5, 4.0, 0.2, 1.4, 10.0, 0.05)  # of a trial, where there is room for several


class LineSearch:
    """A search along start + t · direction by parabolas, given the `slope` in t at the start."""

    def __init__(self, start: Evaluation, direction: Floats, slope: float) -> None:
        self.best, self._start, self._direction, self._slope = start, start, direction, slope
        self._rises = {0.0: 0.0}  # by t
        self._asked: list[float] = []
        self._generations = 0

    def ask(self, subspace: Subspace, room: int) -> list[Floats]:
        """The next trials, claimed, or none if the search has ended."""
        points: list[Floats] = []
        trial, self._asked = self._trial(), []
        self._generations += 1
        if trial is None or self._generations > _GENERATIONS:
            return []
        start = subspace.own(self._start.place)
        for factor in _LADDER[:room]:
            place = np.clip(start + factor * trial * self._direction, 0.0, 1.0)
            if factor * trial not in self._rises and (claimed := subspace.claim_at([place])):
                points += claimed
                self._asked.append(factor * trial)
        return points

    def learn(self, evaluations: list[Evaluation]) -> None:
        """Take the evaluations of the trials."""
        for t, evaluation in zip(self._asked, evaluations, strict=True):
            self._rises[t] = evaluation.fitness - self._start.height
        self.best = lowest(self.best, *evaluations)

    def _trial(self) -> float | None:
        """The most promising t, unless it is close to the best so far."""
        ts = sorted(self._rises)
        if len(ts) == 1:
            return 1.0 if self._slope < 0 else None
        at = min(range(len(ts)), key=lambda index: self._rises[ts[index]])
        t = ts[at]
        if at == 0:
            return min(max(self._from_slope(ts[1]), 0.1 * ts[1]), 0.5 * ts[1])
        if at == len(ts) - 1:
            trial = self._from_slope(t) if at == 1 else self._vertex(*ts[-3:])
            trial = min(trial, _EXPANSION * t)
        elif len(ts) > _ENOUGH:
            return None
        else:
            trial = min(self._vertex(*ts[at - 1 : at + 2]), (t + ts[at + 1]) / 2)
        return trial if abs(trial - t) > _EXACT * t else None

    def _from_slope(self, t: float) -> float:
        """The least of the parabola that has the start's slope and meets the trial at `t`."""
        bend = 1 - self._rises[t] / t / self._slope
        return t / (2 * bend) if bend > 0 else math.inf

    def _vertex(self, a: float, b: float, c: float) -> float:
        """The least of the parabola through three trials."""
        rises = self._rises
        left, right = (rises[b] - rises[a]) / (b - a), (rises[c] - rises[b]) / (c - b)
        if not -math.inf < left < right < math.inf:
            return math.inf
        return (a + b) / 2 + (c - a) / 2 * (left / (left - right))


# BFGS, for where a fitted quadratic crawls: many variables, or a bent valley.


DIFFERENCE = 1e-4  # of the last step
_WIDER = 100.0  # the factor of the differences after a step that fails, in case noise swamped them
_FAILURES = 2  # in a row, which end it
_ROUNDING = 2e-15  # of a height
_CLIFF = 1e50  # times the first rises; no curvature spans that
_MAX_CONDITION = 1e14
_DAMPING = 0.1  # the least curvature that a step may report, as a share of the expected
_AMBITION = 4.0  # the most that a step sets out to gain, over the last one's gain
# BFGS soon corrects a curvature that is too flat, and slowly one that is too sharp. So it starts
# flatter than its first step finds: tenfold for every three variables, down to a limit.
_VARIABLES_PER_DECADE, _FLATTEST = 3, 1e-4
_PACE_STEPS, _PACE_MARGIN = 4, 10.0


class BFGS:
    """Moves real variables from a feasible start. `region` has its first step's length and shape.

    A `trusted` shape is the curvature's own, and is not flattened.
    """

    def __init__(
        self,
        archive: Archive,
        subspace: Subspace,
        start: Evaluation,
        region: TrustRegion,
        trusted: bool,
    ) -> None:
        self.best = self._centre = start
        self._archive, self.subspace, size = archive, subspace, subspace.size
        self._flatter = 1.0 if trusted else max(_FLATTEST, 10 ** (-size / _VARIABLES_PER_DECADE))
        # Slopes and curvatures are of heights divided by the scale, which keeps them in range.
        self._scale = 0.0
        self._hessian = region.inverse @ region.inverse
        self._root = region.shape  # of the inverse of the hessian
        self._gradient = self._step = np.zeros(size)
        self._stride = region.radius  # the last step's length, where the hessian is the identity
        self._difference, self._failures, self._updates = DIFFERENCE, 0, 0
        self._line: LineSearch | None = None
        self._heights = [start.height]

    @property
    def region(self) -> TrustRegion:
        """The ellipsoid of steps as long as the last."""
        lengths, axes = np.linalg.eigh(self._root)
        place = self.subspace.own(self.best.place)
        return TrustRegion.along(place, axes, np.minimum(self._stride * lengths, 1.0))

    @property
    def _hopeless(self) -> bool:
        """Whether the run's best point would still be lower after many times the recent gain."""
        heights = self._heights
        in_sight = _PACE_MARGIN * (heights[0] - heights[-1])
        return len(heights) > _PACE_STEPS and self.best.height - in_sight > self._archive.least

    @property
    def _place(self) -> Floats:
        return self.subspace.own(self._centre.place)

    def granule(self) -> Box:
        """The box around the region."""
        reach = self._stride * np.sqrt(np.square(self._root).sum(axis=1))
        return self.subspace.box(self._place, reach)

    def ask(self, room: int) -> list[Floats] | End:
        """The next trials along the line, or else the next differences, or why there are none."""
        if self._line is not None:
            if points := self._line.ask(self.subspace, room):
                return points
            self._arrive(self._line.best)
        if self._hopeless:
            return End.HOPELESS
        if self._failures >= _FAILURES:
            return End.CONVERGED
        return self.subspace.claim_at(self._place + self._offsets()) or End.CONVERGED

    def learn(self, evaluations: list[Evaluation]) -> None:
        """Take the evaluations of the points that were asked."""
        self.best = lowest(self.best, *evaluations)
        if self._line is not None:
            self._line.learn(evaluations)
        elif (gradient := self._slope(evaluations)) is None:
            self._fail()
        else:
            self._update(gradient - self._gradient)
            self._gradient = gradient
            direction = self._direction()
            self._line = LineSearch(
                self._centre, direction, self._scale * float(gradient @ direction)
            )

    def _offsets(self) -> Floats:
        """One small offset for each variable, all inside the cube."""
        place, size = self._place, self._difference * self._stride
        if self._scale:
            size = max(size, math.sqrt(_ROUNDING * abs(self._centre.height) / self._scale))
        offsets: Floats = size * self._root
        if (np.abs(offsets) > np.minimum(place, 1 - place)).any():
            sizes = np.minimum(size / np.sqrt(self._hessian.diagonal()), 0.5)
            offsets = np.diag(np.where(place < 0.5, sizes, -sizes))
        return offsets

    def _slope(self, evaluations: list[Evaluation]) -> Floats | None:
        """The gradient that the differences show, unless they are level, failed or a cliff."""
        usable = [each for each in evaluations if not each.violation]
        rises = np.array([each.height - self._centre.height for each in usable])
        if not rises.any():
            return None
        offsets = self.subspace.own(np.array([each.place for each in usable])) - self._place
        if first := not self._scale:
            self._scale = float(np.abs(rises).max())
        if not 1 / _CLIFF < float(np.abs(rises).max()) / self._scale < _CLIFF:
            return None
        rises /= self._scale
        if self._updates:
            rises -= (offsets @ self._hessian * offsets).sum(axis=1) / 2
        gradient: Floats = np.linalg.lstsq(offsets, rises)[0]
        if first:  # a curvature under which the Newton step just crosses the region
            factor = length(gradient @ self._root) / self._stride
            self._set_hessian(self._hessian * factor)
            self._stride *= math.sqrt(factor)
        return gradient

    def _update(self, change: Floats) -> None:
        """BFGS with Powell's damping, from the change in the gradient over the last step."""
        step, hessian = self._step, self._hessian
        if not step.any():
            return
        expected, found = float(step @ hessian @ step), float(step @ change)
        if not self._updates and found > 0:
            hessian, expected = hessian * (self._flatter * found / expected), self._flatter * found
        image = hessian @ step
        if found < _DAMPING * expected:
            share = (1 - _DAMPING) * expected / (expected - found)
            change, found = share * change + (1 - share) * image, _DAMPING * expected
        self._updates += 1
        self._set_hessian(
            hessian + np.outer(change, change) / found - np.outer(image, image) / expected
        )

    def _set_hessian(self, hessian: Floats) -> None:
        curvatures, axes = np.linalg.eigh(hessian)
        curvatures = np.maximum(curvatures, curvatures[-1] / _MAX_CONDITION)
        self._hessian = axes * curvatures @ axes.T
        self._root = axes / np.sqrt(curvatures) @ axes.T

    def _direction(self) -> Floats:
        """The step to the quadratic's least point in the cube."""
        from scipy.optimize import lsq_linear  # imported late: SciPy is slow to load

        place, slope = self._place, self._root @ self._gradient
        # The curvature is too flat where no step has gone yet: expect little more than last time.
        slope *= min(1.0, _AMBITION * self._stride**2 / (float(slope @ slope) or 1.0))
        step: Floats = -self._root @ slope
        if ((step < -place) | (step > 1 - place)).any():
            size = length(slope)
            matrix = self._root @ self._hessian / size
            step = lsq_linear(matrix, -slope / size, (-place, 1 - place), "bvls", tol=1e-14).x
        return step

    def _arrive(self, end: Evaluation) -> None:
        """Move to where the line search has ended."""
        gain = self._centre.height - end.height
        self._line, self._step = None, self.subspace.own(end.place) - self._place
        if gain <= _ROUNDING * abs(end.height) or not 1 / _CLIFF < gain / self._scale < _CLIFF:
            self._fail()
            return
        self._centre, self._failures = end, 0
        self._stride = math.sqrt(2 * gain / self._scale)
        self._heights = [*self._heights[-_PACE_STEPS:], end.height]

    def _fail(self) -> None:
        self._failures, self._step = self._failures + 1, np.zeros_like(self._step)
        self._difference = min(self._difference * _WIDER, 1.0)
