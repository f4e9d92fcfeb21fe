"""The points that a problem can tell apart, and which of them a run has claimed.

The search works in the unit cube. Whole numbers, and float64 in a narrow range, make many places
in the cube one point of the problem.
"""

import math
from collections.abc import Iterable

import numpy as np

from hgqga.arrays import Floats, Mask
from hgqga.genetics.granule import Granule

_RANDOM_TRIES = 8  # for a free point, before a scan


class Lattice:
    """Converts between places in the unit cube and the problem's points."""

    def __init__(self, domain: Granule) -> None:
        self.domain, self.whole, self.variables = domain, domain.whole, len(domain.low)
        with np.errstate(over="ignore"):  # only halves of (-1e308, 1e308) can be subtracted
            self._factor = np.where(np.isinf(domain.high - domain.low), 0.5, 1.0)
        self._width = domain.high * self._factor - domain.low * self._factor
        # The distance in the cube between an integer variable's values, and 0 for a real one.
        self.step: Floats = self.whole / np.where(self.whole, self._width, 1.0)
        self.size = math.prod(
            int(high - low) + 1 if whole else _ordinal(high) - _ordinal(low) + 1
            for low, high, whole in zip(domain.low, domain.high, domain.whole, strict=True)
        )

    def point(self, place: Floats) -> Floats:
        """The problem's point that is nearest to a place."""
        with np.errstate(over="ignore"):  # a sum next to the largest float; it is clipped
            return self.domain.point(place) + 0.0

    def place(self, point: Floats) -> Floats:
        """Where a point lies in the cube."""
        return (point * self._factor - self.domain.low * self._factor) / self._width

    def holds(self, points: Floats) -> Mask:
        """Marks the rows that are points of the problem."""
        fits = (self.domain.low <= points) & (points <= self.domain.high)
        held: Mask = (fits & (~self.whole | (points == np.rint(points)))).all(axis=1)
        return held

    def box(self, centre: Floats, reach: Floats) -> tuple[Floats, Floats]:
        """The low and high corners of what the cube holds of a box."""
        return np.maximum(centre - reach, 0.0), np.minimum(centre + reach, 1.0)

    def spread(self, fraction: Floats, low: Floats, high: Floats) -> Floats:
        """The place `fraction` of the way across a box.

        The whole numbers at its edges get the same share as those inside.
        """
        low, high = low - self.step / 2, high + self.step / 2
        return np.clip(low + fraction * (high - low), 0.0, 1.0)

    def following(self, point: Floats) -> Floats:
        """The next point, as an odometer counts. The last is followed by the first."""
        point = point.copy()
        for variable, (value, high) in enumerate(zip(point, self.domain.high, strict=True)):
            if value < high:
                point[variable] = value + 1 if self.whole[variable] else math.nextafter(value, high)
                break
            point[variable] = self.domain.low[variable]
        return point + 0.0


def _ordinal(number: float) -> int:
    """A float's position among all floats, counted from zero."""
    position = int(np.float64(abs(number)).view(np.int64))
    return -position if number < 0 else position


class Claims:
    """The points that one run has proposed, so that it proposes none twice."""

    def __init__(self, lattice: Lattice, rng: np.random.Generator) -> None:
        self.lattice, self.rng = lattice, rng
        self._taken: set[bytes] = set()
        self._scanned = lattice.domain.low + 0.0  # every point before this one is taken

    @property
    def left(self) -> int:
        """How many points are still free."""
        return self.lattice.size - len(self._taken)

    def claim(self, point: Floats) -> bool:
        """Take the point. Returns whether it was free."""
        key = point.tobytes()
        free = key not in self._taken
        self._taken.add(key)
        return free

    def claim_all(self, points: Floats) -> None:
        """Take the points, free or not."""
        self._taken.update(point.tobytes() for point in points + 0.0)

    def claim_together(self, places: list[Floats]) -> list[Floats]:
        """Take the points that are nearest to the places if all are free, or else none."""
        points = [self.lattice.point(place) for place in places]
        if len({point.tobytes() for point in points} - self._taken) < len(points):
            return []
        return [point for point in points if self.claim(point)]

    def claim_at(self, places: Iterable[Floats]) -> list[Floats]:
        """Take the points that are nearest to the places. Returns those that were free."""
        return [point for point in map(self.lattice.point, places) if self.claim(point)]

    def claim_any(self) -> Floats:
        """Take some free point. There must be one left."""
        lattice = self.lattice
        edges = np.zeros(lattice.variables), np.ones(lattice.variables)
        for _ in range(_RANDOM_TRIES):
            point = lattice.point(lattice.spread(self.rng.random(lattice.variables), *edges))
            if self.claim(point):
                return point
        while not self.claim(self._scanned):
            self._scanned = lattice.following(self._scanned)
        return self._scanned
