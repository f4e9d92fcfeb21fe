"""The trust-region subproblem under constraints: a model's least point where theirs are met."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hgqga.algorithms.adaptive.surrogates.quadratic import Quadratic
from hgqga.algorithms.adaptive.surrogates.trust_region import TrustRegion, length
from hgqga.arrays import Floats, Mask

_PRICE = 1e3  # of a violation, where the objective and each constraint have a slope of 1
_DEARER = 2.0  # times the price of the limits: the most that a margin may cost
_LEAST_WORTH = 0.1
_ITERATIONS = 40
_TOLERANCE, _ROUNDING = 1e-10, 1e-15  # the second is in the cube
_ACTIVE = 1e-6  # radii: a constraint so near to a step's end may have held it back
_MOST = 1e6  # radii: a constraint's distance counts for no more


class Inequalities(NamedTuple):
    """Functions that hold at 0 and below, or only at 0 where `equality` marks them.

    `at` gives their values and slopes at an offset from a region's centre.
    """

    at: Callable[[Floats], tuple[Floats, Floats]]
    equality: Mask | bool = False


class Plane(NamedTuple):
    """Where a step must end: at this place, but for the `free` coordinates."""

    place: Floats
    free: Mask


class Solution(NamedTuple):
    """A step's end, and the Lagrange multipliers that say what held it back."""

    place: Floats
    gradient: Floats  # of the Lagrangian at the centre, by z and in the model's scale
    multipliers: Floats  # of the limits, by their own units and in the model's scale
    price: float  # the gain that would come of easing every limit by one radius
    inside: Callable[[float], Floats]  # gives an end that is up to so many radii inside the limits


class Subproblem:
    """`model` is a function of z. The `limits` are eased if they must be, but not the `known`."""

    def __init__(
        self,
        region: TrustRegion,
        model: Quadratic,
        limits: Inequalities | None,
        known: Inequalities | None,
    ) -> None:
        self._region, self._model = region, model
        self._change = region.radius * region.shape  # from z to offsets
        self._size = length(model.gradient) + float(np.abs(model.hessian).max()) or 1.0
        self._parts = [each for each in (limits, known, _bounds(region)) if each is not None]
        at_centre = [each.at(0 * region.centre) for each in self._parts]
        counts = [len(values) for values, _ in at_centre]
        self._limits = 0 if limits is None else counts[0]
        marks = (np.resize(each.equality, n) for each, n in zip(self._parts, counts, strict=True))
        self._equality: Mask = np.concatenate(list(marks))
        values, slopes = (np.concatenate(each) for each in zip(*at_centre, strict=True))
        self._slopes = slopes @ self._change
        # A constraint's *size* is its change over one radius, which makes its excess a distance.
        sizes = np.maximum(np.hypot.reduce(self._slopes, axis=1), np.abs(values) / _MOST)
        self._sizes = np.where(sizes > 0, sizes, 1.0)
        # An equality that no free coordinate moves would make the solver's matrices singular.
        self._equality &= self._slopes.any(axis=1)

    def violation(self, excess: Floats) -> float:
        """The greatest of the limits' excesses as a distance in radii, or 0."""
        return float((excess / self._sizes[: self._limits]).max(initial=0.0))

    def allows(self, place: Floats) -> bool:
        """Whether every constraint holds at a place."""
        values, _ = self._at(self._region.coordinates(place))
        return bool((values <= 0).all()) and not self._equality.any()

    def solve(self, plane: Plane | None = None) -> Solution:
        """The step. It eases the limits only if that is the one way to keep them."""
        region, model = self._region, self._model
        program = _Program(model, self._size, self._at, self._limits, self._equality, region, plane)
        start = np.zeros(program.basis.shape[1] + 1)
        start[-1] = -program.room(start)[0][: self._limits].min(initial=0.0)
        found = program.least(start, (0.0, start[-1]), _PRICE)
        multipliers = self._size * program.multipliers(found)
        price = float(multipliers[: self._limits].sum())

        def inside(margin: float) -> Floats:
            if found[-1] > _ACTIVE or not self._limits:
                return program.place(found)
            # In a narrow wedge a margin costs far more than its price, and is not taken.
            worth = _DEARER * price / self._size + _LEAST_WORTH
            return program.place(program.least(found, (-margin, 0.0), worth))

        return Solution(
            program.place(found),
            model.gradient + multipliers / self._sizes @ self._slopes,
            (multipliers / self._sizes)[: self._limits],
            model.scale * price,
            inside,
        )

    def _at(self, z: Floats) -> tuple[Floats, Floats]:
        """Every constraint's value and slopes by z, in units of its size."""
        values, slopes = zip(*(each.at(self._change @ z) for each in self._parts), strict=True)
        sizes = self._sizes
        return np.concatenate(values) / sizes, np.vstack(slopes) @ self._change / sizes[:, None]


def quadratic_limits(levels: Floats, models: Sequence[Quadratic]) -> Inequalities:
    """Limits whose excesses rise from these levels as these models of offsets do."""
    gradients = np.array([model.scale * model.gradient for model in models])
    hessians = np.array([model.scale * model.hessian for model in models])

    def at(offset: Floats) -> tuple[Floats, Floats]:
        bends = hessians @ offset
        return levels + (gradients + bends / 2) @ offset, gradients + bends

    return Inequalities(at)


def _bounds(region: TrustRegion) -> Inequalities:
    """The cube's faces that lie within twice the region's reach."""
    rows = np.vstack([-np.eye(len(region.centre)), np.eye(len(region.centre))])
    gaps = np.append(region.centre, 1 - region.centre)
    near = gaps < 2 * np.tile(region.extent, 2)
    rows, gaps = rows[near], gaps[near]
    return Inequalities(lambda offset: (rows @ offset - gaps, rows))


class _Program:
    """The subproblem as SLSQP takes it. The unknowns v are z within the plane, then the easing."""

    def __init__(
        self,
        model: Quadratic,
        size: float,
        at: Callable[[Floats], tuple[Floats, Floats]],
        limits: int,
        equality: Mask,
        region: TrustRegion,
        plane: Plane | None,
    ) -> None:
        self._gradient, self._hessian = model.gradient / size, model.hessian / size
        self._at, self._region, self._equality = at, region, np.append(equality, False)
        self._eased = np.arange(len(equality)) < limits
        self._origin, self.basis = 0 * region.centre, np.eye(len(region.centre))
        if plane is not None:
            self.basis = np.linalg.qr(region.inverse[:, plane.free])[0]
            through = region.coordinates(plane.place)
            self._origin = through - self.basis @ (through @ self.basis)
        self._rooms: dict[bytes, tuple[Floats, Floats]] = {}

    def place(self, v: Floats) -> Floats:
        return self._region.place(self._origin + self.basis @ v[:-1])

    def cost(self, v: Floats, price: float) -> tuple[float, Floats]:
        z = self._origin + self.basis @ v[:-1]
        slope = self._gradient + self._hessian @ z
        value = float(z @ (self._gradient + slope)) / 2
        return value + price * v[-1], np.append(slope @ self.basis, price)

    def room(self, v: Floats) -> tuple[Floats, Floats]:
        """How far inside each constraint v lies, the region's edge last, and the slopes of that."""
        if (key := v.tobytes()) not in self._rooms:
            w, eased = v[:-1], self._eased
            values, slopes = self._at(self._origin + self.basis @ w)
            self._rooms[key] = (
                np.append(eased * v[-1] - values, (1 - w @ w) / 2),
                np.vstack([np.column_stack([-slopes @ self.basis, eased]), np.append(-w, 0)]),
            )
        return self._rooms[key]

    def least(self, start: Floats, easing: tuple[float, float], price: float) -> Floats:
        from scipy.optimize import minimize  # imported late: SciPy is slow to load

        def constraint(kind: str, rows: Mask) -> Any:
            value, slopes = (lambda v: self.room(v)[0][rows]), (lambda v: self.room(v)[1][rows])
            return {"type": kind, "fun": value, "jac": slopes}

        kinds = ("eq", self._equality), ("ineq", ~self._equality)
        tolerance = max(_TOLERANCE, _ROUNDING / self._region.radius)
        found = minimize(
            self.cost,
            start,
            (price,),
            "SLSQP",
            jac=True,
            bounds=[(-1, 1)] * (len(start) - 1) + [easing],
            constraints=[constraint(kind, rows) for kind, rows in kinds if rows.any()],
            options={"maxiter": _ITERATIONS, "ftol": tolerance},
        )
        v: Floats = np.nan_to_num(found.x)
        v[:-1] /= max(1.0, length(v[:-1]))
        return v

    def multipliers(self, v: Floats) -> Floats:
        """The weights by which the active constraints' slopes add up to the cost's."""
        from scipy.optimize import nnls

        (room, slopes), equality = self.room(v), self._equality
        multipliers, active = np.zeros(len(room)), equality | (room < _ACTIVE)
        if active.any():
            unknowns = slice(None if v[-1] > _ACTIVE else -1)
            columns = np.vstack([slopes[active], -slopes[equality]]).T[unknowns]
            weights = nnls(columns, self.cost(v, _PRICE)[1][unknowns], maxiter=100 * columns.size)[
                0
            ]
            multipliers[active] = weights[: active.sum()]
            multipliers[equality] -= weights[active.sum() :]
        return multipliers[:-1]
