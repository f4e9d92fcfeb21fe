"""Repair: moves a point that violates the known constraints to one nearby that does not."""

import numpy as np

from hgqga.algorithms.adaptive.cube import Cube
from hgqga.algorithms.domain import DomainConstraints
from hgqga.arrays import Floats, Mask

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
