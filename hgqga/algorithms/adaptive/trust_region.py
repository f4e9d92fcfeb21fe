"""The trust region: an ellipsoid in the unit cube, and a model's least point inside both."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from hgqga.algorithms.adaptive.quadratic import Quadratic
from hgqga.arrays import Floats, Mask

# The trust region: an ellipsoid in the unit cube, and a model's least point inside both.


_RESHAPING = 0.15  # the power of the curvature that one step takes on; 0.5 would be all of it
_RESHAPING_IN_ALL = 0.6  # over all variables: with many, one step says little about each
_SLOPE_AS_CURVATURE = 0.25  # on a steep slope the curvature matters little, and reshapes little
_MOST_RESHAPING = 0.35  # after a generation of many points
_LEAST_CURVATURE = 1e-3  # of the greatest, in one reshaping
_MAX_ELONGATION = 3e4

_NEWTON_STEPS = 20
_LENGTH_TOLERANCE = 1.02
_LEAST_DAMPING = 1e-13  # of the model's size; keeps a flat direction from dividing by zero
_BOUNDED_TRIES = 6
_LONG_ENOUGH = 0.7  # of the radius, for a step along a bound


@dataclass(frozen=True, eq=False)
class TrustRegion:
    """The places centre + radius · shape · z with |z| ≤ 1. The shape has determinant 1."""

    centre: Floats
    radius: float
    shape: Floats
    inverse: Floats  # of the shape

    @classmethod
    def ball(cls, centre: Floats, radius: float) -> Self:
        """A round region."""
        return cls(centre, radius, np.eye(len(centre)), np.eye(len(centre)))

    @classmethod
    def along(cls, centre: Floats, axes: Floats, lengths: Floats) -> Self:
        """The region that reaches these lengths along the orthonormal columns of `axes`."""
        radius = math.exp(np.log(lengths).mean())
        lengths = lengths / radius
        return cls(centre, radius, axes * lengths @ axes.T, axes / lengths @ axes.T)

    @classmethod
    def within(cls, centre: Floats, matrix: Floats, reach: float) -> Self:
        """The region of the offsets that a matrix takes to vectors no longer than `reach`."""
        squares, axes = np.linalg.eigh(matrix.T @ matrix)
        return cls.along(centre, axes, reach / np.sqrt(squares))

    @property
    def extent(self) -> Floats:
        """How far the region reaches from its centre in each variable."""
        extent: Floats = self.radius * np.sqrt(np.square(self.shape).sum(axis=1))
        return extent

    def coordinates(self, places: Floats) -> Floats:
        """The z of each place."""
        z: Floats = (places - self.centre) @ self.inverse.T / self.radius
        return z

    def place(self, z: Floats) -> Floats:
        """The place at `z`, or the nearest in the cube."""
        return np.minimum(np.maximum(self.centre + self.radius * (self.shape @ z), 0.0), 1.0)

    def reshaped(self, model: Quadratic, points: int = 1) -> Self:
        """Stretched a little towards the model's contours, so that a valley comes to look round."""
        curvatures, axes = np.linalg.eigh(model.hessian)
        curvatures = np.abs(curvatures)
        floor = _LEAST_CURVATURE * curvatures.max() + _SLOPE_AS_CURVATURE * length(model.gradient)
        if floor == 0:
            return self
        power = min(_RESHAPING, _RESHAPING_IN_ALL / len(curvatures))
        power = min(power * math.sqrt(points), _MOST_RESHAPING)
        stretched = self.shape @ axes * (1 + curvatures / floor) ** -power
        squares, axes = np.linalg.eigh(stretched @ stretched.T)
        lengths = np.sqrt(np.maximum(squares, squares[-1] / _MAX_ELONGATION**2))
        return replace(self.along(self.centre, axes, lengths), radius=self.radius)

    def least(self, model: Quadratic) -> Floats:
        """The place where a model of z is about least, within the region and the cube."""
        size = float(np.abs(model.hessian).max() + np.abs(model.gradient).max())
        if size == 0:
            return self.centre
        curvatures, axes = np.linalg.eigh(model.hessian / size)
        slopes = model.gradient @ axes / size
        # Lifting the curvatures until none is negative changes nothing on the region's surface.
        curvatures = curvatures - min(0.0, curvatures[0]) + _LEAST_DAMPING
        damping = _damping(slopes, curvatures)
        z = axes @ (-slopes / (curvatures + damping))
        place: Floats = self.centre + self.radius * (self.shape @ z)
        if place.min() < 0 or place.max() > 1:
            return self._least_on_bounds(axes, slopes, curvatures, damping)
        return place

    def _least_on_bounds(
        self, axes: Floats, slopes: Floats, curvatures: Floats, damping: float
    ) -> Floats:
        """Minimise the damped model over the cube, with less damping while the step is short."""
        from scipy.optimize import lsq_linear  # imported late: SciPy is slow to load

        room = -self.centre / self.radius, (1 - self.centre) / self.radius
        for _ in range(_BOUNDED_TRIES):
            roots = np.sqrt(curvatures + damping)
            matrix = (axes * roots).T @ self.inverse
            step = lsq_linear(matrix, -slopes / roots, room, method="bvls", tol=1e-14).x
            reach = length(self.inverse @ step)
            if reach > _LONG_ENOUGH or damping < _LEAST_DAMPING:
                break
            damping *= max(reach, 0.1)
        # Rounding must not leave a step that ends on a bound just short of it.
        inside = self.centre + self.radius * step / max(1.0, reach / _LENGTH_TOLERANCE)
        if reach <= _LENGTH_TOLERANCE:
            inside = np.where(step <= room[0], 0.0, np.where(step >= room[1], 1.0, inside))
        return np.clip(inside, 0.0, 1.0)


def length(vector: Floats) -> float:
    """The Euclidean length."""
    return math.sqrt(vector @ vector)


def _damping(slopes: Floats, curvatures: Floats) -> float:
    """What to add to the curvatures so that the Newton step fits the unit ball.

    Newton's method on 1 / |step|, which rises to the answer from this lower bound.
    """
    damping = max(0.0, float((np.abs(slopes) - curvatures).max()))
    for _ in range(_NEWTON_STEPS):
        step = slopes / (curvatures + damping)
        reach = length(step)
        if reach < _LENGTH_TOLERANCE:
            break
        damping += (reach - 1) * reach**2 / float(step @ (step / (curvatures + damping)))
    return damping


# The constraints that a step must keep, as distances in its trust region.


_FARTHEST = 1e6  # radii

# Gives some constraints' excesses, and their slopes, at an offset from a region's centre.
Excess = Callable[[Floats], tuple[Floats, Floats]]


class Boundary:
    """The limits, then the known constraints with their `equality` marks, then the cube's faces.

    A constraint's *size* is its change over one radius, by which its excess becomes a distance.
    """

    def __init__(
        self, region: TrustRegion, limits: Excess | None, known: tuple[Excess, Mask] | None
    ) -> None:
        self.region, self._change = region, region.radius * region.shape  # from z to offsets
        self._parts = [part for part in (limits, known and known[0], _faces(region)) if part]
        at_centre = [part(0 * region.centre) for part in self._parts]
        excess, slopes = (np.concatenate(each) for each in zip(*at_centre, strict=True))
        self.limits = len(at_centre[0][0]) if limits else 0
        self.equality = np.zeros(len(excess), bool)
        if known:
            self.equality[self.limits : self.limits + len(known[1])] = known[1]
        sizes = np.hypot.reduce(slopes @ self._change, axis=1)
        sizes = np.maximum(sizes, np.abs(excess) / _FARTHEST)
        self.sizes: Floats = np.where(sizes > 0, sizes, 1.0)
        self.slopes = slopes @ self._change / self.sizes[:, None]  # at the centre

    def at(self, z: Floats) -> tuple[Floats, Floats]:
        """How far z lies outside each constraint, and the slopes of that."""
        excess, slopes = zip(*(part(self._change @ z) for part in self._parts), strict=True)
        sizes = self.sizes
        return np.concatenate(excess) / sizes, np.vstack(slopes) @ self._change / sizes[:, None]

    def allows(self, place: Floats) -> bool:
        """Whether every constraint holds at a place."""
        return (
            not self.equality.any()
            and self.at(self.region.coordinates(place))[0].max(initial=0) == 0
        )


def modelled(levels: Floats, models: Sequence[Quadratic]) -> Excess:
    """The excesses that rise from these levels as these models of offsets do."""
    gradients = np.array([model.scale * model.gradient for model in models])
    hessians = np.array([model.scale * model.hessian for model in models])

    def excess(offset: Floats) -> tuple[Floats, Floats]:
        bends = hessians @ offset
        return levels + (gradients + bends / 2) @ offset, gradients + bends

    return excess


def _faces(region: TrustRegion) -> Excess:
    """The cube's faces that lie within twice the region's reach."""
    rows = np.vstack([-np.eye(len(region.centre)), np.eye(len(region.centre))])
    gaps = np.append(region.centre, 1 - region.centre)
    near = gaps < 2 * np.tile(region.extent, 2)
    rows, gaps = rows[near], gaps[near]
    return lambda offset: (rows @ offset - gaps, rows)


# The trust-region subproblem under constraints, solved by SLSQP.


# Prices are of one radius, where the objective has a slope of about 1.
_EASING = 1e3  # the price of easing the limits
_MARGIN, _LEAST_MARGIN = 2.0, 0.1  # a margin is worth this many times their own price, and this
_ITERATIONS = 40
_TOLERANCE, _ROUNDING = 1e-10, 1e-15  # the second is in the cube
_ACTIVE = 1e-6  # radii: a constraint so near to a step's end may have held it back
_INDEPENDENT = 1e-5  # the least sine of an equality's angle to the others


class Plane(NamedTuple):
    """Where a step must end: at this place, but for the `free` coordinates."""

    place: Floats
    free: Mask


class Subproblem:
    """The least `place` of a model of z within a boundary. The limits are eased if they must be.

    `multipliers` are Lagrange's, one for each constraint, in units of the model's scale. The
    solver's unknowns v are z within the plane, and then the easing.
    """

    def __init__(self, boundary: Boundary, model: Quadratic, plane: Plane | None = None) -> None:
        self._boundary, region = boundary, boundary.region
        self._size = length(model.gradient) + float(np.abs(model.hessian).max()) or 1.0
        self._gradient, self._hessian = model.gradient / self._size, model.hessian / self._size
        self._origin, self._basis = 0 * region.centre, np.eye(len(region.centre))
        if plane is not None:
            self._basis = np.linalg.qr(region.inverse[:, plane.free])[0]
            through = region.coordinates(plane.place)
            self._origin = through - self._basis @ (through @ self._basis)
        self._eased = np.arange(len(boundary.sizes)) < boundary.limits
        self._inequality = np.append(~boundary.equality, True)
        self._equality = _independent(boundary.slopes @ self._basis, boundary.equality)
        self._rooms: dict[bytes, tuple[Floats, Floats]] = {}
        start = np.zeros(self._basis.shape[1] + 1)
        start[-1] = -self._room(start)[0][: boundary.limits].min(initial=0.0)
        self._least = self._solved(start, (0.0, start[-1]), _EASING)
        self.place, self.multipliers = self._place(self._least), self._multipliers(self._least)

    @property
    def price(self) -> float:
        """The gain that would come of easing every limit by one radius."""
        return float(self.multipliers[: self._boundary.limits].sum())

    def inside(self, margin: float) -> Floats:
        """A place that is up to so many radii inside the limits.

        In a narrow wedge a margin costs far more than the limits' price, and is not taken.
        """
        if self._least[-1] > _ACTIVE or not self._boundary.limits or margin <= 0:
            return self.place
        worth = _MARGIN * self.price / self._size + _LEAST_MARGIN
        return self._place(self._solved(self._least, (-margin, 0.0), worth))

    def _place(self, v: Floats) -> Floats:
        return self._boundary.region.place(self._origin + self._basis @ v[:-1])

    def _cost(self, v: Floats, price: float) -> tuple[float, Floats]:
        z = self._origin + self._basis @ v[:-1]
        slope = self._gradient + self._hessian @ z
        value = float(z @ (self._gradient + slope)) / 2
        return value + price * v[-1], np.append(slope @ self._basis, price)

    def _room(self, v: Floats) -> tuple[Floats, Floats]:
        """How far inside each constraint v lies, the region's edge last, and the slopes of that."""
        if (key := v.tobytes()) not in self._rooms:
            w, eased = v[:-1], self._eased
            outside, slopes = self._boundary.at(self._origin + self._basis @ w)
            self._rooms[key] = (
                np.append(eased * v[-1] - outside, (1 - w @ w) / 2),
                np.vstack([np.column_stack([-slopes @ self._basis, eased]), np.append(-w, 0)]),
            )
        return self._rooms[key]

    def _solved(self, start: Floats, easing: tuple[float, float], price: float) -> Floats:
        from scipy.optimize import minimize  # imported late: SciPy is slow to load

        def constraint(kind: str, rows: Any) -> Any:
            room, slopes = (lambda v: self._room(v)[0][rows]), (lambda v: self._room(v)[1][rows])
            return {"type": kind, "fun": room, "jac": slopes}

        constraints = [constraint("ineq", self._inequality)]
        constraints += [constraint("eq", self._equality)] if self._equality else []
        tolerance = max(_TOLERANCE, _ROUNDING / self._boundary.region.radius)
        found = minimize(
            self._cost,
            start,
            (price,),
            "SLSQP",
            jac=True,
            bounds=[(-1, 1)] * (len(start) - 1) + [easing],
            constraints=constraints,
            options={"maxiter": _ITERATIONS, "ftol": tolerance},
        )
        v: Floats = np.nan_to_num(found.x)  # however it ended: the step's promise will tell
        v[:-1] /= max(1.0, length(v[:-1]))
        return v

    def _multipliers(self, v: Floats) -> Floats:
        """The weights by which the active constraints' slopes add up to the cost's."""
        from scipy.optimize import nnls

        (room, slopes), equality = self._room(v), self._equality
        active = [*np.flatnonzero(self._inequality & (room < _ACTIVE)), *equality]
        multipliers, unknowns = np.zeros(len(room)), slice(None if v[-1] > _ACTIVE else -1)
        if active:
            columns = np.vstack([slopes[active], -slopes[equality]]).T[unknowns]
            gradient = self._cost(v, _EASING)[1][unknowns]
            weights = nnls(columns, gradient, maxiter=100 * columns.size)[0]
            multipliers[active] = weights[: len(active)]
            multipliers[equality] -= weights[len(active) :]
        return self._size * multipliers[:-1]


def _independent(slopes: Floats, equality: Mask) -> list[int]:
    """The equalities that do not follow from earlier ones. SLSQP gives up on any that do."""
    rows: list[int] = []
    for row in np.flatnonzero(equality).tolist():
        if np.linalg.matrix_rank(slopes[[*rows, row]], _INDEPENDENT) > len(rows):
            rows.append(row)
    return rows
