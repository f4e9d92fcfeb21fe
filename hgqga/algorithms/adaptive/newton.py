"""A quasi-Newton descent, for where a fitted quadratic crawls: many variables, or a bent valley.

It measures the slope by finite differences, searches along the Newton direction, and updates the
curvature by BFGS. The differences run along the axes of the curvature's ellipsoid, so their
errors are alike in every direction however narrow the valley is.
"""

import math

import numpy as np

from hgqga.algorithms.adaptive.lattice import Claims
from hgqga.algorithms.adaptive.line_search import LineSearch
from hgqga.algorithms.adaptive.memory import Known, Memory, lowest
from hgqga.algorithms.adaptive.region import TrustRegion, length
from hgqga.arrays import Floats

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


class Newton:
    """A `Method` over real variables. `region` gives its first step's length and shape.

    A `trusted` shape is the curvature's own, and is not flattened.
    """

    def __init__(
        self, memory: Memory, claims: Claims, start: Known, region: TrustRegion, trusted: bool
    ) -> None:
        self.best = self._centre = start
        self._memory, self._claims, size = memory, claims, len(start.place)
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
        return TrustRegion.along(self.best.place, axes, np.minimum(self._stride * lengths, 1.0))

    @property
    def hopeless(self) -> bool:
        """Whether the run's best point would still be lower after many times the recent gain."""
        assert self._memory.best is not None  # the start is in the memory
        heights = self._heights
        in_sight = _PACE_MARGIN * (heights[0] - heights[-1])
        return len(heights) > _PACE_STEPS and self.best.height - in_sight > self._memory.best.height

    def granule(self) -> tuple[Floats, Floats]:
        """The box around the region."""
        reach = self._stride * np.sqrt(np.square(self._root).sum(axis=1))
        return self._claims.lattice.box(self._centre.place, reach)

    def ask(self, room: int) -> list[Floats]:
        """The next trials along the line, or else the next differences."""
        if self._line is not None:
            if points := self._line.ask(self._claims, room):
                return points
            self._arrive(self._line.best)
        if self._failures >= _FAILURES or self.hopeless:
            return []
        return self._claims.claim_at(self._centre.place + self._offsets())

    def learn(self, evaluations: list[Known]) -> None:
        """Take the heights of the points that were asked."""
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
        place, size = self._centre.place, self._difference * self._stride
        if self._scale:
            size = max(size, math.sqrt(_ROUNDING * abs(self._centre.height) / self._scale))
        offsets: Floats = size * self._root
        if (np.abs(offsets) > np.minimum(place, 1 - place)).any():
            sizes = np.minimum(size / np.sqrt(self._hessian.diagonal()), 0.5)
            offsets = np.diag(np.where(place < 0.5, sizes, -sizes))
        return offsets

    def _slope(self, evaluations: list[Known]) -> Floats | None:
        """The gradient that the differences show, unless they are level, failed or a cliff."""
        usable = [known for known in evaluations if not known.failed]
        rises = np.array([known.height - self._centre.height for known in usable])
        if not rises.any():
            return None
        offsets = np.array([known.place for known in usable]) - self._centre.place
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

        place, slope = self._centre.place, self._root @ self._gradient
        # The curvature is too flat where no step has gone yet: expect little more than last time.
        slope *= min(1.0, _AMBITION * self._stride**2 / (float(slope @ slope) or 1.0))
        step: Floats = -self._root @ slope
        if ((step < -place) | (step > 1 - place)).any():
            size = length(slope)
            matrix = self._root @ self._hessian / size
            step = lsq_linear(matrix, -slope / size, (-place, 1 - place), "bvls", tol=1e-14).x
        return step

    def _arrive(self, end: Known) -> None:
        """Move to where the line search has ended."""
        gain = self._centre.height - end.height
        self._line, self._step = None, end.place - self._centre.place
        if gain <= _ROUNDING * abs(end.height) or not 1 / _CLIFF < gain / self._scale < _CLIFF:
            self._fail()
            return
        self._centre, self._failures = end, 0
        self._stride = math.sqrt(2 * gain / self._scale)
        self._heights = [*self._heights[-_PACE_STEPS:], end.height]

    def _fail(self) -> None:
        self._failures, self._step = self._failures + 1, np.zeros_like(self._step)
        self._difference = min(self._difference * _WIDER, 1.0)
