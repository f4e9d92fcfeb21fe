"""The unit cube that the search works in.

A *place* lies in the cube, and a *point* in the domain. An ordered variable is one coordinate. A
choice is one-hot, with a coordinate for each value, so that no value is nearer to one than to
another. Whole numbers, and float64 in a narrow range, make many places one point.
"""

import math

import numpy as np

from hgqga.algorithms.domain import Domain
from hgqga.arrays import Floats, Mask

Box = tuple[Floats, Floats]  # its low and high corners


class Cube:
    """Converts between places and points. Its masks, and `step`, are by coordinate."""

    def __init__(self, domain: Domain) -> None:
        self.domain, self.variables = domain, len(domain.low)
        with np.errstate(over="ignore"):  # only halves of (-1e308, 1e308) can be subtracted
            self._factor = np.where(np.isinf(domain.high - domain.low), 0.5, 1.0)
        self._width = domain.high * self._factor - domain.low * self._factor
        counts = np.where(domain.unordered, self._width + 1, 1).astype(np.int64)
        self.variable = np.repeat(np.arange(self.variables), counts)  # of each coordinate
        self.size, self._first = len(self.variable), counts.cumsum() - counts
        self._value = np.arange(self.size) - self._first[self.variable]
        self._choices = {i: self.variable == i for i in np.flatnonzero(domain.unordered).tolist()}
        self.real: Mask = ~domain.whole[self.variable]
        self.ordered: Mask = ~domain.unordered[self.variable]
        self._step = domain.whole / np.where(domain.whole, self._width, 1.0)
        # The distance between a coordinate's values, and 0 for a real one.
        self.step: Floats = np.where(self.ordered, self._step[self.variable], 1.0)
        self.graded: Mask = self.step < 1  # the ordered coordinates with more than two values
        self.points = math.prod(
            int(high - low) + 1 if whole else _ordinal(high) - _ordinal(low) + 1
            for low, high, whole in zip(domain.low, domain.high, domain.whole, strict=True)
        )

    @property
    def whole_box(self) -> Box:
        """The cube's own corners."""
        return np.zeros(self.size), np.ones(self.size)

    def point(self, place: Floats) -> Floats:
        """The point that is nearest to a place, or to each of many."""
        point = self._at(place[..., self._first])
        for variable, coordinates in self._choices.items():
            point[..., variable] = place[..., coordinates].argmax(axis=-1)
        return point

    def place(self, point: Floats) -> Floats:
        """Where a point lies, or each of many."""
        place = (point * self._factor - self.domain.low * self._factor) / self._width
        if not self._choices:
            return place
        chosen = point[..., self.variable] == self._value
        return np.where(self.ordered, place[..., self.variable], chosen)

    def holds(self, points: Floats) -> Mask:
        """Marks the rows that are points of the domain."""
        fits = (self.domain.low <= points) & (points <= self.domain.high)
        held: Mask = (fits & (~self.domain.whole | (points == np.rint(points)))).all(axis=1)
        return held

    def box(self, centre: Floats, reach: Floats) -> Box:
        """What the cube holds of the box that reaches so far from a centre."""
        return np.maximum(centre - reach, 0.0), np.minimum(centre + reach, 1.0)

    def corners(self, box: Box) -> Floats:
        """A box's low and high corners as points."""
        return self._at(self._edges(box))

    def spread(self, fractions: Floats, box: Box) -> Floats:
        """The points that lie these fractions of the way across a box, in each variable.

        The whole numbers at its edges get the same share as those inside.
        """
        low, high = self._edges(box) + np.outer([-0.5, 0.5], self._step)
        return self._at(np.clip(low + fractions * (high - low), 0.0, 1.0))

    def _edges(self, box: Box) -> Floats:
        """A box's corners as fractions of each variable's range."""
        edges = np.array(box)[:, self._first]
        for variable, coordinates in self._choices.items():
            open_values = np.flatnonzero(box[1][coordinates])
            edges[:, variable] = open_values[[0, -1]] / self._width[variable]
        return edges

    def _at(self, fractions: Floats) -> Floats:
        with np.errstate(over="ignore"):  # a sum next to the largest float; it is clipped
            return self.domain.point(fractions) + 0.0

    def moves(self, held: Mask) -> list[tuple[int, int]]:
        """The single moves in these discrete coordinates: an integer ±1, a choice to any value."""
        signs = {True: (1, -1), False: (1,)}
        return [
            (i, sign) for i in np.flatnonzero(held).tolist() for sign in signs[self.ordered.item(i)]
        ]

    def moved(self, point: Floats, move: tuple[int, int]) -> Floats:
        """The point after a move. One that would leave the domain changes nothing."""
        (coordinate, sign), point = move, point.copy()
        variable, domain = self.variable[coordinate], self.domain
        value = point[variable] + sign if self.ordered[coordinate] else self._value[coordinate]
        point[variable] = min(max(value, domain.low[variable]), domain.high[variable])
        return point

    def following(self, point: Floats) -> Floats:
        """The next point, as an odometer counts. The last is followed by the first."""
        point, domain = point.copy(), self.domain
        for variable, (value, high) in enumerate(zip(point, domain.high, strict=True)):
            if value < high:
                whole = domain.whole[variable]
                point[variable] = value + 1 if whole else math.nextafter(value, high)
                break
            point[variable] = domain.low[variable]
        return point + 0.0


def _ordinal(number: float) -> int:
    """A float's position among all floats, counted from zero."""
    position = int(np.float64(abs(number)).view(np.int64))
    return -position if number < 0 else position
