"""The search space: the unit cube, its subspaces, and the points that a run may still propose.

A *normalised point* lies in the unit cube, and a *point* in the domain. An ordered variable, real
or integer, is one coordinate of the cube. A choice is one-hot, with a coordinate for each of its
values, so that all its values are equally far apart. Many normalised points give the same point if
a variable is an integer, or if its range holds only a few floats.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from hgqga.algorithms.adaptive.trust_region import ExcessFunction, TrustRegion
from hgqga.algorithms.domain import Domain, DomainConstraints
from hgqga.arrays import Floats, Mask

Box = tuple[Floats, Floats]  # the low and the high corner, in the unit cube
Move = tuple[int, int]  # a discrete coordinate, and the direction to move it in: 1 or -1

# Repairing a point that violates the known constraints.
_FINITE_DIFFERENCE = 1e-7  # in the unit cube
_REPAIR_STEPS = 30  # at most, plus one for each coordinate
_OVERSHOOT = 1e-3  # a step aims inside the constraints by this share of its distance outside
_MIN_OVERSHOOT = 2e-16  # and by at least this distance, which doubles with every step
_DAMPING = 1e-7  # the weight of a step's length, which picks the shortest step that suffices
_STEP_FRACTIONS = np.array([[1.0], [0.5], [0.2], [0.05]])  # the best of these is taken
_STALL_RATIO = 0.999  # a step must cut the squared violation to less than this share

# Finding any point that is feasible and not yet reserved.
_ATTEMPTS = 8  # at random, before the domain is scanned in order
_ATTEMPTS_WITH_CONSTRAINTS = 100
_DRAWS_PER_ATTEMPT = 64  # with constraints; the least violating one is repaired
_SHRINK_PER_ATTEMPT = 0.85  # of the box around a feasible point, in which attempts are drawn
_MAX_SCANNED = 100_000  # a larger domain with constraints is not scanned


class UnitCube:
    """Converts between the points of a domain and normalised points, which lie in the unit cube.

    Attributes:
        variables: the number of variables.
        size: the number of coordinates. A choice has one for each of its values.
        variable_of: the variable that each coordinate belongs to.
        real: marks the coordinates of real variables.
        ordered: marks the coordinates of real and integer variables.
        graded: marks the ordered coordinates that have more than two values.
        step: the distance between neighbouring values of each coordinate, or 0 if it is real.
        point_count: the number of distinct points in the domain.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain, self.variables = domain, len(domain.low)
        # The width of (-1e308, 1e308) overflows, so such bounds are halved first.
        with np.errstate(over="ignore"):
            self._factor = np.where(np.isinf(domain.high - domain.low), 0.5, 1.0)
        self._width = domain.high * self._factor - domain.low * self._factor
        counts = np.where(domain.unordered, self._width + 1, 1).astype(np.int64)
        self.variable_of = np.repeat(np.arange(self.variables), counts)
        self.size = len(self.variable_of)
        self._first_coordinate = counts.cumsum() - counts
        self._choice_value = np.arange(self.size) - self._first_coordinate[self.variable_of]
        self._choice_coordinates = {
            variable: self.variable_of == variable
            for variable in np.flatnonzero(domain.unordered).tolist()
        }
        self.real: Mask = ~domain.whole[self.variable_of]
        self.ordered: Mask = ~domain.unordered[self.variable_of]
        self._variable_step = domain.whole / np.where(domain.whole, self._width, 1.0)
        self.step: Floats = np.where(self.ordered, self._variable_step[self.variable_of], 1.0)
        self.graded: Mask = self.step < 1
        self.point_count = math.prod(
            int(high - low) + 1 if whole else _float_index(high) - _float_index(low) + 1
            for low, high, whole in zip(domain.low, domain.high, domain.whole, strict=True)
        )

    @property
    def whole_box(self) -> Box:
        """The low and high corners of the whole unit cube."""
        return np.zeros(self.size), np.ones(self.size)

    def normalise(self, point: Floats) -> Floats:
        """Return the coordinates in the unit cube of a point, or of each row of points."""
        fractions = (point * self._factor - self.domain.low * self._factor) / self._width
        if not self._choice_coordinates:
            return fractions
        is_chosen = point[..., self.variable_of] == self._choice_value
        return np.where(self.ordered, fractions[..., self.variable_of], is_chosen)

    def denormalise(self, normalised: Floats) -> Floats:
        """Convert unit-cube coordinates to the nearest valid values of the problem's variables."""
        point = self._point_at(normalised[..., self._first_coordinate])
        for variable, coordinates in self._choice_coordinates.items():
            point[..., variable] = normalised[..., coordinates].argmax(axis=-1)
        return point

    def snap(self, normalised: Floats) -> Floats:
        """Round a point of the unit cube so that its integers and choices take valid values."""
        return self.normalise(self.denormalise(normalised))

    def in_domain(self, points: Floats) -> Mask:
        """Mark the points that lie within the bounds, with whole numbers for integer variables."""
        in_bounds = (self.domain.low <= points) & (points <= self.domain.high)
        valid: Mask = (in_bounds & (~self.domain.whole | (points == np.rint(points)))).all(axis=1)
        return valid

    def box(self, centre: Floats, half_widths: Floats) -> Box:
        """Return the box with this centre and these half-widths, clipped to the unit cube."""
        return np.maximum(centre - half_widths, 0.0), np.minimum(centre + half_widths, 1.0)

    def corners(self, box: Box) -> Floats:
        """Convert a box's low and high corners from the unit cube to the problem's units."""
        return self._point_at(self._corner_fractions(box))

    def point_in_box(self, fractions: Floats, box: Box) -> Floats:
        """Return the point that lies the given fraction of the way across a box in each variable.

        The whole numbers at the box's edges get the same share of the fractions as those inside.
        """
        low, high = self._corner_fractions(box) + np.outer([-0.5, 0.5], self._variable_step)
        return self._point_at(np.clip(low + fractions * (high - low), 0.0, 1.0))

    def moves(self, coordinates: Mask) -> list[Move]:
        """List the moves in the marked discrete coordinates: ±1 for an integer, or a new choice."""
        return [
            (coordinate, sign)
            for coordinate in np.flatnonzero(coordinates).tolist()
            for sign in ((1, -1) if self.ordered.item(coordinate) else (1,))
        ]

    def apply_move(self, point: Floats, move: Move) -> Floats:
        """Return a copy of the point with one integer moved by ±1, or one choice replaced."""
        coordinate, sign = move
        variable, point = self.variable_of[coordinate], point.copy()
        new = point[variable] + sign if self.ordered[coordinate] else self._choice_value[coordinate]
        point[variable] = min(max(new, self.domain.low[variable]), self.domain.high[variable])
        return point

    def next_point(self, point: Floats) -> Floats:
        """Return the point that follows `point` when all points are listed in order.

        The first variable changes fastest, and a real variable steps to the next float. The last
        point is followed by the first.
        """
        point, domain = point.copy(), self.domain
        for variable, (x, high) in enumerate(zip(point, domain.high, strict=True)):
            if x < high:
                point[variable] = x + 1 if domain.whole[variable] else math.nextafter(x, high)
                break
            point[variable] = domain.low[variable]
        return point + 0.0  # turns -0.0 into 0.0

    def _corner_fractions(self, box: Box) -> Floats:
        """Return a box's two corners as fractions of each variable's range."""
        corners = np.array(box)[:, self._first_coordinate]
        for variable, coordinates in self._choice_coordinates.items():
            included = np.flatnonzero(box[1][coordinates])
            corners[:, variable] = included[[0, -1]] / self._width[variable]
        return corners

    def _point_at(self, fractions: Floats) -> Floats:
        with np.errstate(over="ignore"):  # a sum near the largest float may overflow; it is clipped
            return self.domain.point(fractions) + 0.0


def _float_index(number: float) -> int:
    """Return a float's position in the ordered list of all floats, where 0.0 has position 0."""
    position = int(np.float64(abs(number)).view(np.int64))
    return -position if number < 0 else position


class Repair:
    """Moves points that violate the problem's known constraints to feasible points nearby."""

    def __init__(
        self, cube: UnitCube, constraints: DomainConstraints, rng: np.random.Generator
    ) -> None:
        self._cube, self._constraints, self._rng = cube, constraints, rng
        self.equality = constraints.equality

    def violation(self, points: Floats) -> Floats:
        """Return each point's largest constraint violation, which is 0 if it is feasible."""
        return self._constraints.violation(points)

    def linearise(self, normalised: Floats, free: Mask) -> tuple[Floats, Floats]:
        """Return the constraint values at a point of the unit cube, and their Jacobian.

        A constraint holds where its value is at most 0. The Jacobian has a column for each `free`
        coordinate, found by finite differences. If an integer variable is not whole, the
        constraints are evaluated at the rounded point and extrapolated from there.
        """
        cube = self._cube
        base = cube.snap(normalised)
        steps = np.where(cube.real, _FINITE_DIFFERENCE, cube.step) * np.where(base < 0.5, 1, -1)
        stencil = np.vstack([base, base + np.diag(steps)[free]])
        excess = self._constraints.excess(cube.denormalise(stencil))
        with np.errstate(invalid="ignore", over="ignore"):
            jacobian = np.nan_to_num((excess[1:] - excess[0]).T / steps[free], posinf=0, neginf=0)
        return _make_finite(excess[0]) + jacobian @ (normalised - base)[free], jacobian

    def nearest_feasible(self, point: Floats, free: Mask) -> Floats | None:
        """Return a nearby feasible point that differs only in the `free` coordinates, or None.

        The search takes Gauss-Newton steps on the violation, and discrete moves where those stall.
        """
        cube, ordered = self._cube, free & self._cube.ordered
        movable = [ordered]
        if (ordered & ~cube.real).any():
            # Rounding may undo an integer's part of a step, so the real variables also step alone.
            movable.append(ordered & cube.real)
        for iteration in range(_REPAIR_STEPS + cube.size):
            if not self.violation(point[None])[0]:
                return point
            normalised = cube.normalise(point)
            excess, jacobian = self.linearise(normalised, ordered)
            # Excesses become distances in the cube, so that no constraint's unit gives it weight.
            scales = np.linalg.norm(jacobian, axis=1)
            scales = np.where(scales > 0, scales, np.abs(excess) + (excess == 0))
            distances, normals = excess / scales, np.zeros((len(excess), cube.size))
            normals[:, ordered] = jacobian / scales[:, None]
            overshoot = _MIN_OVERSHOOT * 2 ** min(iteration, 20)
            steps = [
                self._step(normalised, distances, normals, mask, overshoot) for mask in movable
            ]
            trials = cube.denormalise(
                np.vstack([normalised + _STEP_FRACTIONS * step for step in steps])
            )
            to_beat = _STALL_RATIO * self._squared_violation(distances)
            squares = self._squared_violation_at(trials, scales)
            if squares.min() >= to_beat and (moves := cube.moves(free & ~cube.real)):
                trials = self._rng.permutation([cube.apply_move(point, move) for move in moves])
                squares = self._squared_violation_at(trials, scales)
            if squares.min() >= to_beat > (1e3 * overshoot) ** 2:  # stalled, and not by rounding
                return None
            point = trials[squares.argmin()]
        return None

    def _squared_violation_at(self, points: Floats, scales: Floats) -> Floats:
        return self._squared_violation(_make_finite(self._constraints.excess(points)) / scales)

    def _squared_violation(self, distances: Floats) -> Floats:
        outside = np.where(self.equality, distances, np.maximum(distances, 0))
        return np.asarray(np.square(np.clip(outside, -1e100, 1e100)).sum(axis=-1))

    def _step(
        self, start: Floats, distances: Floats, normals: Floats, movable: Mask, overshoot: float
    ) -> Floats:
        """Return the shortest step within the cube that best meets the linearised constraints.

        `start` lies `distances` outside the constraints, whose unit gradients are `normals`. The
        step changes only the `movable` coordinates, and aims at least `overshoot` inside.
        """
        from scipy.optimize import lsq_linear  # imported late: SciPy is slow to load

        step, size = np.zeros(len(start)), int(movable.sum())
        if not size:
            return step
        outside = float(np.sqrt(self._squared_violation(distances))) + overshoot
        near = self.equality | (distances > -10 * outside)
        inequality = ~self.equality[near]
        target = -distances[near] / outside - inequality * (_OVERSHOOT + overshoot / outside)
        # Each inequality has a slack variable, which is not negative and costs nothing.
        slacks = np.eye(len(target))[:, inequality]
        matrix = np.hstack([normals[near][:, movable], slacks])
        matrix = np.vstack([matrix, _DAMPING * np.eye(size, matrix.shape[1])])
        low = np.append(-start[movable] / outside, np.zeros(slacks.shape[1]))
        high = np.append((1 - start[movable]) / outside, np.full(slacks.shape[1], np.inf))
        target = np.append(target, np.zeros(size))
        solution = lsq_linear(matrix, target, (low, high), "bvls", tol=1e-15)
        step[movable] = outside * solution.x[:size]
        return step


def _make_finite(excess: Floats) -> Floats:
    """Replace infinite constraint values by huge finite ones, and NaN by a huge violation."""
    return np.asarray(np.nan_to_num(excess, nan=1e50, posinf=1e50, neginf=-1e50))


class Reservations:
    """The points that one run has proposed or is about to, so that none is evaluated twice.

    With `allow_repeats`, as under noise, every point stays available. The run's cube, random
    generator and constraint repair are kept here too, since every method needs them to make points.
    """

    def __init__(self, cube: UnitCube, rng: np.random.Generator, allow_repeats: bool) -> None:
        self.cube, self.rng, self._allow_repeats = cube, rng, allow_repeats
        constraints = cube.domain.constraints
        self.repair = None if constraints is None else Repair(cube, constraints, rng)
        self._reserved: set[bytes] = set()
        self._latest: Floats | None = None
        self._scan_point = cube.domain.low + 0.0  # every point before it is reserved or infeasible
        self._has_given_up = False

    @property
    def exhausted(self) -> bool:
        """True if every point has been used, or no further feasible point can be found."""
        return self._has_given_up or len(self._reserved) >= self.cube.point_count

    def make_feasible(self, point: Floats, free: Mask | None = None) -> Floats | None:
        """Return the point if it meets the known constraints, or else a repaired one, or None.

        A repair changes only the `free` coordinates, which by default are all of them.
        """
        if self.repair is None:
            return point
        if free is None:
            free = np.ones(self.cube.size, bool)
        return self.repair.nearest_feasible(point, free)

    def reserve(self, point: Floats | None) -> list[Floats]:
        """Mark a point as used and return `[point]`, or return `[]` if it is used or None."""
        if point is None or point.tobytes() in self._reserved:
            return []
        self.reserve_all(point[None])
        return [point]

    def reserve_all(self, points: Floats) -> None:
        """Mark points as used, so that the run does not propose them again."""
        self._latest = points[-1]
        if not self._allow_repeats:
            self._reserved.update(point.tobytes() for point in points + 0.0)

    def reserve_any(self) -> list[Floats]:
        """Return `[point]` with any feasible point that the run has not yet proposed, or else `[]`.

        The point then counts as proposed.
        """
        if self.exhausted:
            return []
        for attempt in range(_ATTEMPTS if self.repair is None else _ATTEMPTS_WITH_CONSTRAINTS):
            if reserved := self.reserve(self._draw_feasible(attempt)):
                return reserved
        if self.repair is None or self.cube.point_count <= _MAX_SCANNED:
            none_free = np.zeros(self.cube.size, bool)
            for _ in range(self.cube.point_count):
                if reserved := self.reserve(self.make_feasible(self._scan_point, none_free)):
                    return reserved
                self._scan_point = self.cube.next_point(self._scan_point)
        self._has_given_up = True
        return []

    def _draw_feasible(self, attempt: int) -> Floats | None:
        """Draw a random point and move it onto the feasible set. Return None if that fails.

        With constraints, a later `attempt` draws closer to the last point that was proposed.
        """
        cube, box = self.cube, self.cube.whole_box
        if self.repair is None:
            return cube.point_in_box(self.rng.random(cube.variables), box)
        if self._latest is not None:
            half_widths = np.maximum(_SHRINK_PER_ATTEMPT**attempt, cube.step)
            box = cube.box(cube.normalise(self._latest), half_widths)
        points = cube.point_in_box(self.rng.random((_DRAWS_PER_ATTEMPT, cube.variables)), box)
        return self.make_feasible(points[self.repair.violation(points).argmin()])


class Subspace:
    """The points of the unit cube that differ from `base` only in the `free` coordinates.

    A search method works in *subspace coordinates*, which are just the free ones. None of them may
    belong to a categorical variable.
    """

    def __init__(self, reservations: Reservations, base: Floats, free: Mask) -> None:
        self.reservations, self.free, self._base = reservations, free, base
        self.size, self.step = int(free.sum()), reservations.cube.step[free]
        self.basis: Floats = np.eye(len(free))[:, free]  # maps offsets in it to offsets in the cube

    def contains(self, normalised: Floats) -> Mask:
        """Mark the points of the unit cube (rows) that lie in the subspace."""
        return np.asarray((normalised[:, ~self.free] == self._base[~self.free]).all(axis=1))

    def project(self, normalised: Floats) -> Floats:
        """Return only the free coordinates of a point of the unit cube, or of each row."""
        return normalised if self.size == len(self.free) else normalised[..., self.free]

    def embed(self, coordinates: Floats) -> Floats:
        """Expand the free coordinates to full points of the unit cube, adding the fixed ones."""
        normalised = np.empty((*coordinates.shape[:-1], len(self.free)))
        normalised[...] = self._base
        normalised[..., self.free] = coordinates
        return normalised

    def coordinates_of(self, point: Floats) -> Floats:
        """Scale a point, or rows of points, to the unit cube, and return the free coordinates."""
        return self.project(self.reservations.cube.normalise(point))

    def snap(self, coordinates: Floats) -> Floats:
        """Round subspace coordinates to those of the nearest point of the domain."""
        return self.project(self.reservations.cube.snap(self.embed(coordinates)))

    def feasible_point(self, coordinates: Floats) -> Floats | None:
        """Return the nearest point that meets the constraints, given values of the free variables.

        `coordinates` are those values, scaled to 0 to 1. The result has every variable, in the
        problem's units. It is None if no such point is found.
        """
        point = self.reservations.cube.denormalise(self.embed(coordinates))
        return self.reservations.make_feasible(point, self.free)

    def reserve_nearest(self, targets: Iterable[Floats]) -> list[Floats]:
        """Move each target to the nearest feasible point, and return the points that are new.

        Those then count as proposed. The targets are in subspace coordinates.
        """
        points = []
        for target in targets:
            points += self.reservations.reserve(self.feasible_point(target))
        return points

    def known_constraints(self, centre: Floats) -> tuple[ExcessFunction, Mask] | None:
        """Return the constraints on the variables as a function, and a mask of the equalities.

        The function maps an offset from `centre` to the constraint values and their Jacobian. The
        result is None if the problem has no such constraints.
        """
        repair = self.reservations.repair
        if repair is None:
            return None

        def excess(offset: Floats) -> tuple[Floats, Floats]:
            return repair.linearise(self.embed(centre + offset), self.free)

        return excess, repair.equality

    def box(self, centre: Floats, half_widths: Floats) -> Box:
        """Return the box in the unit cube for a centre and half-widths in subspace coordinates."""
        return self.reservations.cube.box(self.embed(centre), self.embed(half_widths) * self.free)

    def restrict_region(self, region: TrustRegion) -> TrustRegion:
        """Return the cross-section in the free coordinates of a trust region in the whole cube."""
        if self.free.all():
            return region
        centre, columns = region.centre[self.free], region.inverse[:, self.free]
        return TrustRegion.from_norm(centre, columns, region.radius)

    def embed_region(self, region: TrustRegion) -> TrustRegion:
        """Extend a trust region from the free coordinates to the whole unit cube.

        In each added coordinate, it extends as far as its radius.
        """
        block = np.ix_(self.free, self.free)
        shape, inverse = np.eye(len(self.free)), np.eye(len(self.free))
        shape[block], inverse[block] = region.shape, region.inverse
        return replace(region, centre=self.embed(region.centre), shape=shape, inverse=inverse)
