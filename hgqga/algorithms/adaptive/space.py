"""The unit cube that the search works in.

A *place* lies in the cube, and a *point* in the domain. An ordered variable is one coordinate. A
choice is one-hot, with a coordinate for each value, so that no value is nearer to one than to
another. Whole numbers, and float64 in a narrow range, make many places one point.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from hgqga.algorithms.adaptive.trust_region import Excess, TrustRegion
from hgqga.algorithms.domain import Domain, DomainConstraints
from hgqga.arrays import Floats, Mask

# The unit cube that the search works in.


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


# Repair: moves a point that violates the known constraints to one nearby that does not.


_DIFFERENCE = 1e-7  # in the cube
_STEPS = 30  # the most, and one more for each coordinate
_INSIDE = 1e-3  # of the distance outside: how far inside a step aims
_ROUNDING = 2e-16  # and at least this far, which doubles with every step
_DAMPING = 1e-7  # of a step's length, which makes it the shortest of those that suffice
_SHARES = np.array([[1.0], [0.5], [0.2], [0.05]])  # of a step, of which the best is taken
_STALLED = 0.999  # of the squared violation: what a step must at least get below


class Repair:
    """The known constraints, as functions of places."""

    def __init__(
        self, cube: Cube, constraints: DomainConstraints, rng: np.random.Generator
    ) -> None:
        self._rng = rng
        self._cube, self._constraints, self.equality = cube, constraints, constraints.equality

    def violation(self, points: Floats) -> Floats:
        """Of each row. It is 0 where the point may be evaluated."""
        return self._constraints.violation(points)

    def linearised(self, place: Floats, free: Mask) -> tuple[Floats, Floats]:
        """Each constraint's excess, and its slopes in the `free` coordinates, by differences.

        The user's functions see points only. Between and beyond those, the slopes stand in.
        """
        cube = self._cube
        base = cube.place(cube.point(place))
        steps = np.where(cube.real, _DIFFERENCE, cube.step) * np.where(base < 0.5, 1, -1)
        excess = self._constraints.excess(
            cube.point(np.vstack([base, base + np.diag(steps)[free]]))
        )
        with np.errstate(invalid="ignore", over="ignore"):
            slopes = np.nan_to_num((excess[1:] - excess[0]).T / steps[free], posinf=0, neginf=0)
        return _finite(excess[0]) + slopes @ (place - base)[free], slopes

    def nearest(self, point: Floats, free: Mask) -> Floats | None:
        """A feasible point close by that differs only in the `free` coordinates, if it finds one.

        It takes Gauss-Newton steps on the violation, and single discrete moves where those stall.
        """
        cube, ordered = self._cube, free & self._cube.ordered
        for count in range(_STEPS + cube.size):
            if not self.violation(point[None])[0]:
                return point
            place = cube.place(point)
            excess, slopes = self.linearised(place, ordered)
            # As distances in the cube, so that no constraint counts for more by its unit.
            sizes = np.linalg.norm(slopes, axis=1)
            sizes = np.where(sizes > 0, sizes, np.abs(excess) + (excess == 0))
            rows = np.zeros((len(excess), cube.size))
            rows[:, ordered] = slopes / sizes[:, None]
            rounding = _ROUNDING * 2 ** min(count, 20)
            # Rounding may undo an integer's share of a step, so the real ones also step alone.
            movers = [ordered] + [ordered & cube.real] * bool((ordered & ~cube.real).any())
            steps = [self._step(place, excess / sizes, rows, each, rounding) for each in movers]
            others = cube.point(np.vstack([place + _SHARES * step for step in steps]))
            now = self._squares(excess / sizes)
            squares = self._squares(_finite(self._constraints.excess(others)) / sizes)
            if squares.min() >= _STALLED * now and (moves := cube.moves(free & ~cube.real)):
                others = self._rng.permutation([cube.moved(point, move) for move in moves])
                squares = self._squares(_finite(self._constraints.excess(others)) / sizes)
            if squares.min() >= _STALLED * now > (1e3 * rounding) ** 2:
                return None
            point = others[squares.argmin()]
        return None

    def _squares(self, distances: Floats) -> Floats:
        outside = np.where(self.equality, distances, np.maximum(distances, 0))
        return np.asarray(np.square(np.clip(outside, -1e100, 1e100)).sum(axis=-1))

    def _step(
        self, place: Floats, distances: Floats, rows: Floats, movers: Mask, rounding: float
    ) -> Floats:
        """The shortest step within the cube that best meets the linearised constraints."""
        from scipy.optimize import lsq_linear  # imported late: SciPy is slow to load

        step, size = np.zeros(len(place)), int(movers.sum())
        if not size:
            return step
        outside = float(np.sqrt(self._squares(distances))) + rounding
        near = self.equality | (distances > -10 * outside)
        inequality = ~self.equality[near]
        wanted = -distances[near] / outside - inequality * (_INSIDE + rounding / outside)
        # Each inequality has a slack, which is not negative and costs nothing.
        slacks = np.eye(len(wanted))[:, inequality]
        matrix = np.hstack([rows[near][:, movers], slacks])
        matrix = np.vstack([matrix, _DAMPING * np.eye(size, matrix.shape[1])])
        low = np.append(-place[movers] / outside, np.zeros(slacks.shape[1]))
        high = np.append((1 - place[movers]) / outside, np.full(slacks.shape[1], np.inf))
        found = lsq_linear(
            matrix, np.append(wanted, np.zeros(size)), (low, high), "bvls", tol=1e-15
        )
        step[movers] = outside * found.x[:size]
        return step


def _finite(excess: Floats) -> Floats:
    """With a great violation in place of NaN."""
    return np.asarray(np.nan_to_num(excess, nan=1e50, posinf=1e50, neginf=-1e50))


# Which points a run may propose: the feasible ones, and unless it is noisy each only once.


_TRIES = 8  # for a free point, before a scan
_TRIES_WITH_CONSTRAINTS, _DRAWS = 100, 64  # and the points of which each repairs the best
_CLOSER = 0.85  # the factor of each further try's reach around a feasible point
_MOST_SCANNED = 100_000  # points of a domain with constraints


class Claims:
    """The points that one run has taken. With `repeats`, it may take any of them again."""

    def __init__(self, cube: Cube, rng: np.random.Generator, repeats: bool) -> None:
        self.cube, self.rng, self._repeats = cube, rng, repeats
        constraints = cube.domain.constraints
        self.repair = None if constraints is None else Repair(cube, constraints, rng)
        self._taken: set[bytes] = set()
        self._latest: Floats | None = None
        self._scanned = cube.domain.low + 0.0  # every point before this one is taken or infeasible
        self._given_up = False

    @property
    def exhausted(self) -> bool:
        """Whether no point is left, or none can be found."""
        return self._given_up or len(self._taken) >= self.cube.points

    def feasible(self, point: Floats, free: Mask | None = None) -> Floats | None:
        """The point, repaired in the `free` coordinates if it needs that, or None if that fails."""
        if self.repair is None:
            return point
        return self.repair.nearest(point, np.ones(self.cube.size, bool) if free is None else free)

    def claim(self, point: Floats | None) -> list[Floats]:
        """Take a feasible point. Returns it in a list, which is empty if it was not free."""
        if point is None or point.tobytes() in self._taken:
            return []
        self.claim_all(point[None])
        return [point]

    def claim_all(self, points: Floats) -> None:
        """Take some feasible points, free or not."""
        self._latest = points[-1]
        if not self._repeats:
            self._taken.update(point.tobytes() for point in points + 0.0)

    def claim_any(self) -> list[Floats]:
        """Take some free point, unless none can be found."""
        if self.exhausted:
            return []
        for attempt in range(_TRIES if self.repair is None else _TRIES_WITH_CONSTRAINTS):
            if claimed := self.claim(self._drawn(attempt)):
                return claimed
        if self.repair is None or self.cube.points <= _MOST_SCANNED:
            for _ in range(self.cube.points):
                if claimed := self.claim(self.feasible(self._scanned, self.cube.real & False)):
                    return claimed
                self._scanned = self.cube.following(self._scanned)
        self._given_up = True
        return []

    def _drawn(self, attempt: int) -> Floats | None:
        """A random feasible point. Later attempts stay ever closer to one that is known."""
        cube, box = self.cube, self.cube.whole_box
        if self.repair is None:
            return cube.spread(self.rng.random(cube.variables), box)
        if self._latest is not None:
            box = cube.box(cube.place(self._latest), np.maximum(_CLOSER**attempt, cube.step))
        points = cube.spread(self.rng.random((_DRAWS, cube.variables)), box)
        return self.feasible(points[self.repair.violation(points).argmin()])


# A subspace: the coordinates that a method moves, while the others stay where they are.


class Subspace:
    """The places that differ from `base` only in the `free` coordinates, which are ordered ones.

    A method's *own* places and regions have just those coordinates.
    """

    def __init__(self, claims: Claims, base: Floats, free: Mask) -> None:
        self.claims, self.free, self._base = claims, free, base
        self.size, self.step = int(free.sum()), claims.cube.step[free]
        self.basis: Floats = np.eye(len(free))[:, free]  # takes own offsets to the cube's

    def own(self, places: Floats) -> Floats:
        """The free coordinates of a place, or of many."""
        return places if self.size == len(self.free) else places[..., self.free]

    def holds(self, places: Floats) -> Mask:
        """Marks the rows that lie in the subspace."""
        return np.asarray((places[:, ~self.free] == self._base[~self.free]).all(axis=1))

    def place(self, own: Floats) -> Floats:
        """The place in the cube of an own one, or of many."""
        place = np.empty((*own.shape[:-1], len(self.free)))
        place[...], place[..., self.free] = self._base, own
        return place

    def of(self, point: Floats) -> Floats:
        """The own place of a point."""
        return self.own(self.claims.cube.place(point))

    def rounded(self, own: Floats) -> Floats:
        """The nearest own place that is a point's."""
        return self.of(self.claims.cube.point(self.place(own)))

    def known(self, centre: Floats) -> tuple[Excess, Mask] | None:
        """The known constraints by the offset from an own place, and which are equalities."""
        if (repair := self.claims.repair) is None:
            return None
        return lambda by: repair.linearised(self.place(centre + by), self.free), repair.equality

    def box(self, centre: Floats, reach: Floats) -> Box:
        """The box in the cube that reaches so far from an own place."""
        return self.claims.cube.box(self.place(centre), self.place(reach) * self.free)

    def point(self, own: Floats) -> Floats | None:
        """The feasible point that is nearest to an own place, if there is one."""
        return self.claims.feasible(self.claims.cube.point(self.place(own)), self.free)

    def claim_at(self, places: Iterable[Floats]) -> list[Floats]:
        """Take the points that are nearest to own places. Returns those that were free."""
        return [point for own in places for point in self.claims.claim(self.point(own))]

    def narrowed(self, region: TrustRegion) -> TrustRegion:
        """The own region that is a section through the centre of one in the cube."""
        if self.free.all():
            return region
        centre, columns = region.centre[self.free], region.inverse[:, self.free]
        return TrustRegion.within(centre, columns, region.radius)

    def widened(self, region: TrustRegion) -> TrustRegion:
        """A region in the cube, of which an own one is the section."""
        block, shape = np.ix_(self.free, self.free), np.eye(len(self.free))
        inverse = shape.copy()
        shape[block], inverse[block] = region.shape, region.inverse
        return replace(region, centre=self.place(region.centre), shape=shape, inverse=inverse)
