"""The trust region, an ellipsoid in the unit cube, and how a quadratic is minimised inside it.

A region has its own coordinates z, in which it is the unit ball. So a length in z is measured in
*radii*. `TrustRegion.minimise` respects only the cube's bounds. `ConstrainedSubproblem` also
respects the known constraints, and models of the limits on outputs.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from hgqga.algorithms.adaptive.quadratic import Quadratic
from hgqga.arrays import Floats, Mask

# Takes an offset from a region's centre, and returns some constraints' excesses and their Jacobian.
ExcessFunction = Callable[[Floats], tuple[Floats, Floats]]

# Reshaping scales each axis by its curvature to the minus this power. 0.5 would match the model.
_RESHAPE_POWER = 0.15
_RESHAPE_POWER_IN_ALL = 0.6  # over all variables: with many, one step says little about each
_MAX_RESHAPE_POWER = 0.35  # after a generation of many points
_GRADIENT_AS_CURVATURE = 0.25  # on a steep slope the curvature matters little, and reshapes little
_MIN_CURVATURE = 1e-3  # of the greatest, in one reshaping
_MAX_ELONGATION = 3e4

# The subproblem with bounds only.
_NEWTON_STEPS = 20
_LENGTH_TOLERANCE = 1.02  # radii
_MIN_DAMPING = 1e-13  # of the model's size; keeps a flat direction from dividing by zero
_BOUNDED_ATTEMPTS = 6
_LONG_ENOUGH = 0.7  # radii, for a step along a bound

# The subproblem with constraints. Its costs are per radius, for an objective with a slope near 1.
_MAX_DISTANCE = 1e6  # radii, from a constraint
_RELAXATION_COST = 1e3
_MARGIN_REWARD, _MIN_MARGIN_REWARD = 2.0, 0.1  # times the limits' shadow price, plus a constant
_SLSQP_ITERATIONS = 40
_SLSQP_TOLERANCE = 1e-10
_ROUNDING = 1e-15  # in the unit cube
_ACTIVE_DISTANCE = 1e-6  # radii; a constraint this close to the solution counts as active
_MIN_SINE = 1e-5  # of the angle between an equality and the others, for it to be independent


def norm(vector: Floats) -> float:
    """Return the Euclidean length of a vector, with less overhead than `np.linalg.norm`."""
    return math.sqrt(vector @ vector)


@dataclass(frozen=True, eq=False)
class TrustRegion:
    """The ellipsoid centre + radius · shape · z with |z| ≤ 1. The shape has determinant 1."""

    centre: Floats
    radius: float
    shape: Floats
    inverse: Floats  # of the shape

    @classmethod
    def ball(cls, centre: Floats, radius: float) -> Self:
        """Return a spherical trust region."""
        return cls(centre, radius, np.eye(len(centre)), np.eye(len(centre)))

    @classmethod
    def from_axes(cls, centre: Floats, axes: Floats, lengths: Floats) -> Self:
        """Return the ellipsoid with semi-axes of these lengths, along the columns of `axes`."""
        radius = math.exp(np.log(lengths).mean())
        lengths = lengths / radius
        return cls(centre, radius, axes * lengths @ axes.T, axes / lengths @ axes.T)

    @classmethod
    def from_norm(cls, centre: Floats, matrix: Floats, bound: float) -> Self:
        """Return the ellipsoid of all x for which |matrix · (x − centre)| ≤ bound."""
        squares, axes = np.linalg.eigh(matrix.T @ matrix)
        return cls.from_axes(centre, axes, bound / np.sqrt(squares))

    @property
    def half_widths(self) -> Floats:
        """The distance that the region extends from its centre along each coordinate."""
        half_widths: Floats = self.radius * np.sqrt(np.square(self.shape).sum(axis=1))
        return half_widths

    def to_z(self, normalised: Floats) -> Floats:
        """Convert points of the unit cube to coordinates in which the region is the unit ball."""
        z: Floats = (normalised - self.centre) @ self.inverse.T / self.radius
        return z

    def from_z(self, z: Floats) -> Floats:
        """Convert the region's unit-ball coordinates to a point of the unit cube, clipped to it."""
        return np.minimum(np.maximum(self.centre + self.radius * (self.shape @ z), 0.0), 1.0)

    def reshape(self, model: Quadratic, new_points: int = 1) -> Self:
        """Return the region stretched a little towards the shape of the model's contours.

        Over many steps, the region comes to lie along a narrow valley. The more `new_points` the
        model has learnt from, the greater the change.
        """
        curvatures, axes = np.linalg.eigh(model.hessian)
        curvatures = np.abs(curvatures)
        floor = _MIN_CURVATURE * curvatures.max() + _GRADIENT_AS_CURVATURE * norm(model.gradient)
        if floor == 0:
            return self
        power = min(_RESHAPE_POWER, _RESHAPE_POWER_IN_ALL / len(curvatures))
        power = min(power * math.sqrt(new_points), _MAX_RESHAPE_POWER)
        stretched = self.shape @ axes * (1 + curvatures / floor) ** -power
        squares, axes = np.linalg.eigh(stretched @ stretched.T)
        lengths = np.sqrt(np.maximum(squares, squares[-1] / _MAX_ELONGATION**2))
        return replace(self.from_axes(self.centre, axes, lengths), radius=self.radius)

    def minimise(self, model: Quadratic) -> Floats:
        """Return the approximate minimum of a quadratic within the region and the unit cube.

        The model takes the region's unit-ball coordinates, and the result is a point of the cube.
        """
        size = float(np.abs(model.hessian).max() + np.abs(model.gradient).max())
        if size == 0:
            return self.centre
        curvatures, axes = np.linalg.eigh(model.hessian / size)
        slopes = model.gradient @ axes / size
        # Raising the curvatures until none is negative changes nothing on the region's surface.
        curvatures = curvatures - min(0.0, curvatures[0]) + _MIN_DAMPING
        damping = _damping(slopes, curvatures)
        z = axes @ (-slopes / (curvatures + damping))
        minimum: Floats = self.centre + self.radius * (self.shape @ z)
        if minimum.min() < 0 or minimum.max() > 1:
            return self._minimise_with_bounds(axes, slopes, curvatures, damping)
        return minimum

    def _minimise_with_bounds(
        self, axes: Floats, slopes: Floats, curvatures: Floats, damping: float
    ) -> Floats:
        """Return the approximate minimum of a quadratic in the region, when a bound is active.

        The quadratic is given by its `slopes` and `curvatures` along its principal `axes`.
        `damping` is added to the curvatures, and is reduced until the step is nearly as long as the
        radius.
        """
        from scipy.optimize import lsq_linear  # imported late: SciPy is slow to load

        low, high = -self.centre / self.radius, (1 - self.centre) / self.radius
        for _ in range(_BOUNDED_ATTEMPTS):
            roots = np.sqrt(curvatures + damping)
            matrix = (axes * roots).T @ self.inverse
            step = lsq_linear(matrix, -slopes / roots, (low, high), method="bvls", tol=1e-14).x
            length = norm(self.inverse @ step)
            if length > _LONG_ENOUGH or damping < _MIN_DAMPING:
                break
            damping *= max(length, 0.1)
        end = self.centre + self.radius * step / max(1.0, length / _LENGTH_TOLERANCE)
        if length <= _LENGTH_TOLERANCE:  # rounding must not leave a step just short of its bound
            end = np.where(step <= low, 0.0, np.where(step >= high, 1.0, end))
        return np.clip(end, 0.0, 1.0)


def _damping(slopes: Floats, curvatures: Floats) -> float:
    """Return what to add to every curvature so that the Newton step fits in the unit ball.

    This solves the secular equation 1 / |step| = 1 by Newton's method, from a lower bound.
    """
    damping = max(0.0, float((np.abs(slopes) - curvatures).max()))
    for _ in range(_NEWTON_STEPS):
        step = slopes / (curvatures + damping)
        length = norm(step)
        if length < _LENGTH_TOLERANCE:
            break
        damping += (length - 1) * length**2 / float(step @ (step / (curvatures + damping)))
    return damping


class StepConstraints:
    """Evaluates all the constraints on a trust-region step. Each holds at 0 and below.

    In order, they are the predicted `limits` on outputs, the `known` constraints on the variables
    (with a mask of the equalities), and the cube's bounds near the region. Each is divided by its
    change over one radius, its entry in `scales`, so that it measures a distance in radii.
    """

    def __init__(
        self,
        region: TrustRegion,
        limits: ExcessFunction | None,
        known: tuple[ExcessFunction, Mask] | None,
    ) -> None:
        self.region, self._z_to_offset = region, region.radius * region.shape
        functions = (limits, known[0] if known else None, _nearby_faces(region))
        self._functions = [function for function in functions if function is not None]
        at_centre = [function(0 * region.centre) for function in self._functions]
        excess, jacobian = (np.concatenate(parts) for parts in zip(*at_centre, strict=True))
        self.limit_count = len(at_centre[0][0]) if limits else 0
        self.equality = np.zeros(len(excess), bool)
        if known:
            self.equality[self.limit_count : self.limit_count + len(known[1])] = known[1]
        scales = np.hypot.reduce(jacobian @ self._z_to_offset, axis=1)
        scales = np.maximum(scales, np.abs(excess) / _MAX_DISTANCE)
        self.scales: Floats = np.where(scales > 0, scales, 1.0)
        self.jacobian = jacobian @ self._z_to_offset / self.scales[:, None]  # at the centre, by z

    def distances(self, z: Floats) -> tuple[Floats, Floats]:
        """Return how far `z` lies outside each constraint, and the Jacobian of those distances."""
        parts = (function(self._z_to_offset @ z) for function in self._functions)
        excesses, jacobians = zip(*parts, strict=True)
        jacobian = np.vstack(jacobians) @ self._z_to_offset / self.scales[:, None]
        return np.concatenate(excesses) / self.scales, jacobian

    def hold_at(self, normalised: Floats) -> bool:
        """Return True if there is no equality, and every inequality holds at a unit-cube point."""
        if self.equality.any():
            return False
        distances, _ = self.distances(self.region.to_z(normalised))
        return bool(distances.max(initial=0) == 0)


def quadratic_excess(at_centre: Floats, models: Sequence[Quadratic]) -> ExcessFunction:
    """Return a function that predicts constraint values and their Jacobian from an offset.

    The offset is from a trust region's centre. Each value is its entry of `at_centre`, plus its
    quadratic model of the offset.
    """
    gradients = np.array([model.scale * model.gradient for model in models])
    hessians = np.array([model.scale * model.hessian for model in models])

    def excess(offset: Floats) -> tuple[Floats, Floats]:
        gradient_changes = hessians @ offset
        return at_centre + (gradients + gradient_changes / 2) @ offset, gradients + gradient_changes

    return excess


def _nearby_faces(region: TrustRegion) -> ExcessFunction:
    """Return the bounds 0 and 1 that lie near a trust region, as constraints on a step from it."""
    normals = np.vstack([-np.eye(len(region.centre)), np.eye(len(region.centre))])
    gaps = np.append(region.centre, 1 - region.centre)
    near = gaps < 2 * np.tile(region.half_widths, 2)
    normals, gaps = normals[near], gaps[near]
    return lambda offset: (normals @ offset - gaps, normals)


class Plane(NamedTuple):
    """The points of the unit cube that equal `through`, except in the `free` coordinates."""

    through: Floats
    free: Mask


class ConstrainedSubproblem:
    """Minimises a quadratic within a trust region and further constraints, by SLSQP.

    The quadratic takes z, the coordinates in which the region is the unit ball. If the limits on
    outputs cannot be met, they are all relaxed by as little as possible. With a `plane`, only its
    free coordinates may vary. The solver's unknowns v are the coordinates of z that may vary,
    followed by the relaxation.

    Attributes:
        solution: the minimum, as a normalised point.
        multipliers: each constraint's Lagrange multiplier, in units of the model's scale.
    """

    def __init__(
        self, constraints: StepConstraints, model: Quadratic, plane: Plane | None = None
    ) -> None:
        self._constraints, region = constraints, constraints.region
        self._size = norm(model.gradient) + float(np.abs(model.hessian).max()) or 1.0
        self._gradient, self._hessian = model.gradient / self._size, model.hessian / self._size
        self._origin, self._basis = 0 * region.centre, np.eye(len(region.centre))
        if plane is not None:
            self._basis = np.linalg.qr(region.inverse[:, plane.free])[0]
            through = region.to_z(plane.through)
            self._origin = through - self._basis @ (through @ self._basis)
        self._is_limit = np.arange(len(constraints.scales)) < constraints.limit_count
        self._inequality = np.append(~constraints.equality, True)
        self._equalities = _independent_equalities(
            constraints.jacobian @ self._basis, constraints.equality
        )
        self._slack_cache: dict[bytes, tuple[Floats, Floats]] = {}
        start = np.zeros(self._basis.shape[1] + 1)
        start[-1] = -self._slacks(start)[0][: constraints.limit_count].min(initial=0.0)
        self._v = self._solve(start, (0.0, start[-1]), _RELAXATION_COST)
        self.solution = self._to_normalised(self._v)
        self.multipliers = self._multipliers(self._v)

    @property
    def shadow_price(self) -> float:
        """The sum of the Lagrange multipliers of the limits on outputs, at the solution."""
        return float(self.multipliers[: self._constraints.limit_count].sum())

    def solve_with_margin(self, margin: float) -> Floats:
        """Solve again with the limits on outputs tightened, and return the new solution.

        They are tightened by up to `margin` radii of the trust region. The margin shrinks if it
        would raise the objective far more than the Lagrange multipliers predict.
        """
        if self._v[-1] > _ACTIVE_DISTANCE or not self._constraints.limit_count or margin <= 0:
            return self.solution
        reward = _MARGIN_REWARD * self.shadow_price / self._size + _MIN_MARGIN_REWARD
        return self._to_normalised(self._solve(self._v, (-margin, 0.0), reward))

    def _to_normalised(self, v: Floats) -> Floats:
        return self._constraints.region.from_z(self._origin + self._basis @ v[:-1])

    def _cost(self, v: Floats, relaxation_cost: float) -> tuple[float, Floats]:
        """Return the solver's objective and its gradient at `v`, a step followed by a relaxation.

        The objective is the quadratic, plus `relaxation_cost` for each unit of constraint
        relaxation.
        """
        z = self._origin + self._basis @ v[:-1]
        gradient = self._gradient + self._hessian @ z
        value = float(z @ (self._gradient + gradient)) / 2
        return value + relaxation_cost * v[-1], np.append(gradient @ self._basis, relaxation_cost)

    def _slacks(self, v: Floats) -> tuple[Floats, Floats]:
        """Return how far inside each constraint the unknowns `v` lie, and the Jacobian of that.

        The last constraint is the surface of the trust region.
        """
        key = v.tobytes()
        if key not in self._slack_cache:
            w, relaxation, is_limit = v[:-1], v[-1], self._is_limit
            outside, jacobian = self._constraints.distances(self._origin + self._basis @ w)
            jacobian = np.column_stack([-jacobian @ self._basis, is_limit])
            self._slack_cache[key] = (
                np.append(is_limit * relaxation - outside, (1 - w @ w) / 2),
                np.vstack([jacobian, np.append(-w, 0)]),
            )
        return self._slack_cache[key]

    def _solve(
        self, start: Floats, relaxation_bounds: tuple[float, float], relaxation_cost: float
    ) -> Floats:
        """Minimise the constrained quadratic by SLSQP from `start`, and return the solution.

        `start` and the solution each hold a step, and then the amount by which the limits on
        outputs are relaxed. That amount stays within `relaxation_bounds`, and is charged at
        `relaxation_cost`.
        """
        from scipy.optimize import minimize  # imported late: SciPy is slow to load

        def constraint(kind: str, rows: Any) -> Any:
            return {
                "type": kind,
                "fun": lambda v: self._slacks(v)[0][rows],
                "jac": lambda v: self._slacks(v)[1][rows],
            }

        constraints = [constraint("ineq", self._inequality)]
        if self._equalities:
            constraints.append(constraint("eq", self._equalities))
        tolerance = max(_SLSQP_TOLERANCE, _ROUNDING / self._constraints.region.radius)
        result = minimize(
            self._cost,
            start,
            (relaxation_cost,),
            "SLSQP",
            jac=True,
            bounds=[(-1, 1)] * (len(start) - 1) + [relaxation_bounds],
            constraints=constraints,
            options={"maxiter": _SLSQP_ITERATIONS, "ftol": tolerance},
        )
        # A failure needs no check here, since it shows as a small predicted decrease.
        v: Floats = np.nan_to_num(result.x)
        v[:-1] /= max(1.0, norm(v[:-1]))
        return v

    def _multipliers(self, v: Floats) -> Floats:
        """Return the Lagrange multipliers at the solution `v`, by non-negative least squares."""
        from scipy.optimize import nnls

        slacks, jacobian = self._slacks(v)
        equalities = self._equalities
        active = [*np.flatnonzero(self._inequality & (slacks < _ACTIVE_DISTANCE)), *equalities]
        multipliers = np.zeros(len(slacks))
        if active:
            is_relaxed = v[-1] > _ACTIVE_DISTANCE
            unknowns = slice(None if is_relaxed else -1)
            # An equality enters with both signs, since its multiplier may be negative.
            columns = np.vstack([jacobian[active], -jacobian[equalities]]).T[unknowns]
            gradient = self._cost(v, _RELAXATION_COST)[1][unknowns]
            weights = nnls(columns, gradient, maxiter=100 * columns.size)[0]
            multipliers[active] = weights[: len(active)]
            multipliers[equalities] -= weights[len(active) :]
        return self._size * multipliers[:-1]


def _independent_equalities(jacobian: Floats, equality: Mask) -> list[int]:
    """Return the indices of the equalities that do not follow from earlier ones.

    SLSQP gives up if it is given any that do.
    """
    rows: list[int] = []
    for row in np.flatnonzero(equality).tolist():
        if np.linalg.matrix_rank(jacobian[[*rows, row]], _MIN_SINE) > len(rows):
            rows.append(row)
    return rows
