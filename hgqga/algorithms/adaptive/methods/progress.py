"""When a descent should stop: it has converged, it is lost in noise, or it cannot win."""

import enum
import math
from collections import deque

from hgqga.algorithms.adaptive.archive import Archive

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
