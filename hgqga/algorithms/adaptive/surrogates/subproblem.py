"""The trust-region subproblem under constraints, solved by SLSQP."""

from typing import Any, NamedTuple

import numpy as np

from hgqga.algorithms.adaptive.surrogates.boundary import Boundary
from hgqga.algorithms.adaptive.surrogates.quadratic import Quadratic
from hgqga.algorithms.adaptive.surrogates.trust_region import length
from hgqga.arrays import Floats, Mask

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
