"""Local Bayesian optimisation, under noise: fit a surrogate, move the centre, choose points."""

import math
from collections import deque

import numpy as np

from hgqga.algorithms.adaptive.archive import Archive, Evaluation
from hgqga.algorithms.adaptive.noisy.local_process import Hyperparameters, LocalProcess
from hgqga.algorithms.adaptive.quadratic import Quadratic
from hgqga.algorithms.adaptive.space import Claims, Subspace
from hgqga.algorithms.adaptive.trust_region import Boundary, Subproblem, TrustRegion
from hgqga.arrays import Floats, Mask
from hgqga.fitness import violation_of

# Candidates under noise: around the surrogate's least point, and on the floor of its valley.


_AROUND, _AROUND_REACH = 60, (0.05, 1.0)  # how many, and how near and far in shares of the reach
_FLOOR, _FLOOR_REACH = 50, (0.3, 1.5)
_SHORTER = np.array([[0.15], [0.4], [0.7]])  # shares of the way to the least point
_SETTLINGS = 2
_NEWTON_STEPS = 4
_DAMPINGS = np.append(0.0, np.logspace(-2, 1.5, 8))
_REPAIRED = 12  # the most that are repaired; any others that violate a constraint are dropped
_DIFFERENCE = 1e-4  # of the reach
_INSIDE = 0.01  # of the reach: how far inside the limits a step ends
_TINY_STEP = 1e-30


def candidates(
    model: LocalProcess, claims: Claims, start: Floats, reach: float, more: int
) -> Floats:
    """Points within about `reach` of `start`, in the model's z, that keep the known constraints."""
    cube, rng = claims.cube, claims.rng
    if claims.repair or cube.domain.limits:
        path = [start, _within_constraints(model, claims, start, reach)]
    else:
        path = _downhill(model, start, reach)
    least = path[-1]
    around = _around(model, least, reach, _AROUND_REACH, rng, _AROUND + more)
    floor = _settled(model, least, _around(model, least, reach, _FLOOR_REACH, rng, _FLOOR), rng)
    points = cube.point(np.vstack([start + _SHORTER * (least - start), *path[1:], around, floor]))
    if claims.repair is None:
        return points
    violates = claims.repair.violation(points) > 0
    repaired = [claims.feasible(point) for point in points[violates][:_REPAIRED]]
    return np.vstack([points[~violates], *(point for point in repaired if point is not None)])


def _within_constraints(model: LocalProcess, claims: Claims, start: Floats, reach: float) -> Floats:
    """The least point of the mean's Taylor model, where the constraints and the limits hold."""
    subspace, here = Subspace(claims, start, claims.cube.ordered), model.z(start)
    if not subspace.size:
        return start
    to_z = model.to_z @ subspace.basis
    region = TrustRegion.within(subspace.own(start), to_z, reach)
    mean = Quadratic(model.process.gradients(here[None])[0], model.process.hessian(here))
    steps = _DIFFERENCE * region.extent
    offsets = np.vstack([0 * steps, np.diag(steps)])

    def excess(offset: Floats) -> tuple[Floats, Floats]:
        table = model.excess(subspace.place(region.centre + offset + offsets))
        return table[0], (table[1:] - table[0]).T / steps

    mean = mean.through(to_z @ region.shape * region.radius)
    boundary = Boundary(region, excess, subspace.known(region.centre))
    return subspace.place(Subproblem(boundary, mean).inside(_INSIDE))


def _around(
    model: LocalProcess,
    place: Floats,
    reach: float,
    shares: tuple[float, float],
    rng: np.random.Generator,
    count: int,
) -> Floats:
    """Random places at all distances within reach, and some a discrete move away."""
    cube, z = model.archive.cube, rng.standard_normal((count, len(place)))
    near, far = shares
    lengths = reach * far * (near / far) ** rng.random(count) ** 1.5
    z *= (lengths / np.linalg.norm(z, axis=1))[:, None]
    places = place + z @ model.from_z.T * cube.ordered
    moves = cube.moves(~cube.real)
    for row in range(min(2 * len(moves), count // 3)):
        move = moves[rng.integers(len(moves))]
        moved = cube.place(cube.moved(cube.point(place), move))
        places[row] = np.where(
            cube.variable == cube.variable[move[0]], moved, places[row] if row % 2 else place
        )
    return np.clip(places, 0.0, 1.0)


def _settled(
    model: LocalProcess, least: Floats, places: Floats, rng: np.random.Generator
) -> Floats:
    """The places, slid down the steep sides of the valley around `least` but not along it.

    Those on its floor are the rivals of `least`, and few random places fall there.
    """
    curvatures, axes = np.linalg.eigh(model.process.hessian(model.z(least)))
    curvatures = np.abs(curvatures) + _TINY_STEP
    low, high = np.log(curvatures.min()), np.log(curvatures.max())
    damped = curvatures + np.exp(rng.uniform(max(low, high - 5), high, (len(places), 1)))
    for _ in range(_SETTLINGS):
        slopes = model.process.gradients(model.z(places)) @ model.to_z
        slopes[(places <= 0) & (slopes > 0) | (places >= 1) & (slopes < 0)] = 0
        z = -(slopes @ model.from_z @ axes / damped)
        limit = np.linalg.norm((places - least) @ model.to_z.T, axis=1, keepdims=True)
        z *= np.minimum(1, limit / (np.linalg.norm(z, axis=1, keepdims=True) + _TINY_STEP))
        places = np.clip(
            places + z @ (model.from_z @ axes).T * model.archive.cube.ordered, 0.0, 1.0
        )
    return places


def _downhill(model: LocalProcess, start: Floats, reach: float) -> list[Floats]:
    """Places on the way from the start to a least point of the model's mean."""
    cube, path = model.archive.cube, [start]
    for _ in range(_NEWTON_STEPS):
        path.append(_newton(model, path[-1], start, reach, cube.ordered))
        if np.linalg.norm(model.to_z @ (path[-1] - path[-2])) < 0.01 * reach:
            break
    if (cube.ordered & ~cube.real).any():
        rounded = cube.place(cube.point(path[-1]))
        path.append(_newton(model, rounded, rounded, reach, cube.real))
    return path


def _newton(
    model: LocalProcess, place: Floats, start: Floats, reach: float, movable: Mask
) -> Floats:
    """The best of some damped Newton steps, within the cube and within `reach` of `start`."""
    here = model.z(place)
    gradient, hessian = model.process.gradients(here[None])[0], model.process.hessian(here)
    low, high = place <= 0, place >= 1
    slopes = gradient @ model.to_z
    free = movable & ~(low & (slopes > 0) | high & (slopes < 0))
    while True:
        if not free.any() or not gradient.any():
            return place
        basis = np.eye(len(place)) if free.all() else np.linalg.qr(model.to_z[:, free])[0]
        curvatures, axes = np.linalg.eigh(basis.T @ hessian @ basis)
        along = gradient @ basis @ axes
        steepest = math.hypot(*along) / reach + _TINY_STEP
        damped = np.abs(curvatures) + steepest * _DAMPINGS[:, None]
        z = -along / np.maximum(damped, np.abs(along) / reach + _TINY_STEP)
        steps = z @ (model.from_z @ basis @ axes).T * free
        blocked = low & (steps[0] < 0) | high & (steps[0] > 0)
        if not blocked.any():
            break
        free = free & ~blocked
    # In a narrow valley, a step that is cut short at a bound beats one that slides along it.
    room = np.where(steps > 0, 1 - place, place) / np.maximum(np.abs(steps), _TINY_STEP)
    short = steps * np.minimum(np.where(steps == 0, 1, room).min(axis=1) * (1 + 1e-9), 1)[:, None]
    places = np.clip(place + np.vstack([np.zeros(len(place)), steps, short]), 0.0, 1.0)
    lengths = np.linalg.norm((places - start) @ model.to_z.T, axis=1)
    far = lengths > reach
    places[far] = start + (places[far] - start) * (reach / lengths[far])[:, None]
    return np.asarray(places[model.process.mean(model.z(places)).argmin()])


# The acquisition: where the surrogate is least, and where it would learn most about that.


_MOST_CHOSEN = 128  # in one plan, beyond which they are repeated
_CAUTION = 0.3  # deviations that count against a step
_NEAREST = 0.1  # the share of the candidates that is kept if none is expected to keep the limits
_TINY = 1e-30


class Acquisition:
    """What the surrogate expects of candidates within `reach` of `centre`, the first of them.

    The others are expected to keep the limits, or else come nearest to that. `violation` is the
    centre's.
    """

    def __init__(
        self, model: LocalProcess, claims: Claims, centre: Floats, reach: float, wanted: int
    ) -> None:
        cube, self._model = claims.cube, model
        others = candidates(model, claims, cube.place(centre), reach, 2 * min(wanted, _MOST_CHOSEN))
        points = np.vstack([centre, others[model.works(cube.place(others))]])
        violations = violation_of(model.excess(cube.place(points)))
        self.violation = float(violations[0])
        kept = violations <= (violations.min() and np.quantile(violations, _NEAREST))
        self._first = int(not kept[0])  # of the candidates that may be stepped to
        kept[0] = True
        self.points = points[kept]
        self.rises, self._covariance = model.process.joint(model.z(cube.place(self.points)))
        self.errors = np.sqrt(np.maximum(self._covariance.diagonal(), 0))
        self._doubts = self._doubts_from(0)

    def best(self, caution: float = _CAUTION) -> int:
        """The candidate to step to. A gain over the centre counts for less if in doubt."""
        return self._first + int((self.rises + caution * self._doubts)[self._first :].argmin())

    def promise(self) -> float:
        """How far below the centre some candidate may well lie."""
        return float((self.rises[0] - self.rises + self._doubts).max())

    def choose(self, count: int) -> Floats:
        """The best candidate, then those that tell most about whether any other is better.

        Their expected improvement grows with the variance of their difference from the best one,
        at a known rate. Each pick takes away as much of that as it can. So under noise the
        picks lie well up the slopes, where a value says more about the least than one beside it.
        """
        chosen = [best := self.best()]
        doubts = self._doubts_from(best)
        odds = -np.square(np.minimum(np.abs(self.rises - self.rises[best]) / doubts, 30)) / 2
        # The best candidate's twins differ from it by rounding alone.
        rates = np.where(doubts > 1e-7, np.exp(odds) / doubts, 0.0)
        noise = self._model.error_variance(self.rises - self.rises[best]) + 1e-14
        covariance = self._covariance.copy()
        while len(chosen) < min(count, _MOST_CHOSEN):
            errors = np.sqrt(np.maximum(covariance.diagonal(), 0))
            bound = errors * errors[chosen[-1]]  # which only rounding can pass
            column = np.clip(covariance[chosen[-1]], -bound, bound)
            variance = bound[chosen[-1]] + noise[chosen[-1]]
            covariance -= np.outer(column, column / variance)
            worth = rates @ np.square(covariance - covariance[best])
            worth /= np.maximum(covariance.diagonal(), 0) + noise
            if not worth.any():  # nothing is in doubt, so anything new will do
                worth = self.errors.copy()
            # A repeat may be worth a little more, but only a new point can show the model wrong.
            worth[chosen[len(chosen) // len(worth) * len(worth) :]] = -1
            chosen.append(int(worth.argmax()))
        return np.asarray(self.points[np.resize(chosen, count)])

    def _doubts_from(self, index: int) -> Floats:
        """The deviation of each candidate's difference from that one."""
        covariance = self._covariance
        variances = covariance.diagonal() + covariance[index, index] - 2 * covariance[index]
        return np.asarray(np.sqrt(np.maximum(variances, _TINY)))


# Local Bayesian optimisation, under noise: fit a surrogate, move the centre, choose points.


_FIRST_FITS, _FIRST_STEPS, _STEPS = 2, 6, 2  # fits at the start, and Newton steps in a fit
_PLACES_PER_POINT = 35  # a model on more places is slower to change, so it chooses more points

_REACH = 1.2  # of the model's typical distance
_MOST_REACH = 0.12  # of the cube's diagonal
_SHRINK, _LEAST_TRUST = 0.6, 0.03  # of the reach, when all of a model's points were clearly worse

# In deviations of the noise:
_CLEAR = 4.0  # a difference that is beyond doubt
_GAIN = 2.0
_RESOLVED = 0.7  # a smaller promise is left for the end of the run

# A basin cannot win if it would still lose after some times the gain that is in sight.
_MARGIN = 3.0
_PACE_ROWS = 5  # that make its pace, for each variable and for one more
_PATIENCE = 3  # times as many rows without a gain end a search


class BayesianSearch:
    """Goes downhill in one basin. `height` and `error` are the surrogate's word on its `centre`.

    One that `roams` may move its centre to any row, and others only to later ones.
    """

    def __init__(
        self,
        archive: Archive,
        claims: Claims,
        centre: Evaluation,
        hyperparameters: Hyperparameters,
        *,
        roams: bool,
    ) -> None:
        self.centre, self.hyperparameters = centre, hyperparameters
        self.height, self.error, self.violation = centre.height, 0.0, centre.violation
        self.granule = claims.cube.whole_box
        self.stride = 1  # how many points to choose from the latest model
        self._archive, self._claims = archive, claims
        self._first_row = 0 if roams else archive.count
        self._promise, self._trust = math.inf, 1.0
        self._window = _PACE_ROWS * (claims.cube.variables + 1)
        self._course: deque[tuple[int, float]] = deque()  # rows and height, at the latest looks
        self._last_gain = archive.count, math.inf

    def rank(self, errors: float = 0.0) -> tuple[float, float]:
        """As an evaluation's, with a height that is off by so many errors."""
        return self.violation, self.height + errors * self.error

    def look(self, wanted: int, *, cautious: bool = False) -> Acquisition:
        """Learn from the rows that have come since the last look, to choose `wanted` or more."""
        archive, cube, before = self._archive, self._claims.cube, self.centre.row
        model = self._fit(wanted, cautious)
        noise, moved = self.hyperparameters.noise, self.centre.row != before
        if self._course and len(news := archive.heights[self._course[-1][0] :]):
            worse = float(news.min()) - self.height > _CLEAR * noise
            lost = worse and not (moved or self.violation)
            self._trust = min(max(self._trust * (_SHRINK if lost else 2), _LEAST_TRUST), 1.0)
        reach = self._trust * min(_REACH, _MOST_REACH * math.sqrt(cube.variables) / model.unit)
        acquisition = Acquisition(
            model, self._claims, archive.points[self.centre.row], reach, wanted
        )
        height = model.height(acquisition.rises[0])
        gained = moved and self.height - height > _GAIN * noise
        self.stride = max(2 - gained, 1 + len(model.rows) // _PLACES_PER_POINT, cube.variables // 4)
        self.height, self.error = height, model.scale * float(acquisition.errors[0])
        self.violation, self._promise = acquisition.violation, model.scale * acquisition.promise()
        self._note_height()
        self.granule = cube.box(self.centre.place, reach * np.linalg.norm(model.from_z, axis=1))
        return acquisition

    def finished(self, rival: float) -> bool:
        """Whether the budget is better spent elsewhere, given the least height of other basins."""
        if len(self._course) < 3:
            return False
        if self.violation:
            return self._archive.count - self._first_row > _PATIENCE * self._window
        resolved = _RESOLVED * self.hyperparameters.noise
        if self._promise <= resolved or self.height - _MARGIN * self._promise > rival:
            return True
        rows, height = self._course[0]
        if self._archive.count - rows < self._window:
            return False
        pace = max(height - self.height, 0)
        return (
            (pace <= resolved and self._promise <= _CLEAR * resolved)
            or self.height - _MARGIN * pace > rival
            or self._archive.count - self._last_gain[0] > _PATIENCE * self._window
        )

    def recommend(self) -> tuple[Floats, float]:
        """The point to answer with, and a height above which a value there would refute that."""
        acquisition = self.look(1, cautious=True)
        limit = self.height + _CLEAR * math.hypot(self.error, self.hyperparameters.noise)
        return acquisition.points[acquisition.best(caution=0.0)], limit

    def _fit(self, wanted: int, cautious: bool) -> LocalProcess:
        """A new model, after which the centre moves to the row that it finds lowest."""
        archive = self._archive
        # Far or not, the latest rows must count, or the same points would be chosen again.
        oldest = archive.count - 2 * archive.cube.variables - wanted
        latest = np.arange(max(oldest, self._first_row), archive.count)
        latest = latest[archive.heights[latest] < math.inf]
        for _ in range(1 if self._course else _FIRST_FITS):
            steps, also = (_STEPS, latest) if self._course else (_FIRST_STEPS, None)
            model = LocalProcess(
                archive,
                self.centre.row,
                self.hyperparameters,
                steps=steps,
                cautious=cautious,
                also=also,
            )
            lowest = model.lowest(model.rows >= self._first_row)
            self.centre, self.hyperparameters = archive[model.rows[lowest]], model.hyperparameters
        return model

    def _note_height(self) -> None:
        rows, course = self._archive.count, self._course
        course.append((rows, self.height))
        while len(course) > 3 and rows - course[1][0] >= self._window:
            course.popleft()
        if self.height < self._last_gain[1] - _RESOLVED * self.hyperparameters.noise:
            self._last_gain = rows, self.height
