"""Local Bayesian optimisation of one basin, under noise.

Each update refits the surrogate, and moves the search's centre to the evaluated point that it
expects to be best. Candidate points are then drawn within a *radius* of that centre, measured in
the surrogate's coordinates z. An acquisition function chooses which of them to evaluate.
"""

import math
from collections import deque

import numpy as np

from hgqga.algorithms.adaptive.archive import Archive, Evaluation
from hgqga.algorithms.adaptive.noisy_surrogate import Hyperparameters, NoisySurrogate
from hgqga.algorithms.adaptive.quadratic import Quadratic
from hgqga.algorithms.adaptive.space import Reservations, Subspace
from hgqga.algorithms.adaptive.trust_region import (
    ConstrainedSubproblem,
    StepConstraints,
    TrustRegion,
)
from hgqga.arrays import Floats, Mask
from hgqga.fitness import violation_of

# Fitting the surrogate.
_FIRST_FITS = 2  # at the start of a search; later there is one in each update
_FIRST_FITTING_STEPS, _FITTING_STEPS = 6, 2
_MODEL_POINTS_PER_CHOICE = 35  # a model of more points changes more slowly, so it chooses more

# The radius.
_RADIUS = 1.2  # in z, where the model's typical point lies at a distance of 1
_MAX_RADIUS = 0.12  # of the cube's diagonal
_SHRINK, _MIN_RADIUS_FACTOR = 0.6, 0.03  # when all the points of an update were clearly worse

# Differences of values, in standard deviations of the noise.
_CLEAR_DIFFERENCE = 4.0
_REAL_DECREASE = 2.0
_NEGLIGIBLE_DECREASE = 0.7  # anything smaller is left for the end of the run

# Stopping.
_DECREASE_MARGIN = 3.0  # it gives up if this many times its likely decrease would not win
_WINDOW_ROWS = 5  # times (variables + 1): the evaluations over which its progress is measured
_PATIENCE = 3  # windows without a decrease

# The acquisition function.
_MAX_CHOSEN = 128  # from one model; if more points are wanted, these are repeated
_CAUTION = 0.3  # standard deviations that count against a candidate's predicted decrease
_LEAST_VIOLATING = 0.1  # the share of candidates that is kept if none should keep the limits

# The candidates. Their distances from the predicted minimum are ranges, as shares of the radius.
_RANDOM_COUNT, _RANDOM_DISTANCES = 60, (0.05, 1.0)
_VALLEY_COUNT, _VALLEY_DISTANCES = 50, (0.3, 1.5)
_VALLEY_STEPS = 2
_STEP_FRACTIONS = np.array([[0.15], [0.4], [0.7]])  # of the way to the predicted minimum
_NEWTON_STEPS = 4
_DAMPINGS = np.append(0.0, np.logspace(-2, 1.5, 8))
_MAX_REPAIRED = 12  # any further candidates that violate a known constraint are dropped
_FINITE_DIFFERENCE = 1e-4  # of the radius
_LIMIT_MARGIN = 0.01  # of the radius: how far inside the limits a step ends

_TINY = 1e-30  # keeps a divisor above 0


class BayesianSearch:
    """A local Bayesian optimisation of a noisy function, which starts at the point `centre`.

    It refits a Gaussian process to the nearby evaluations, and moves its centre to the one that the
    process finds best. Unless `uses_all_rows` is set, only evaluations made since the search began
    can become the centre.

    Attributes:
        centre: the evaluation that the surrogate expects to be best.
        value: the surrogate's estimate of the true objective value at the centre.
        error: the standard error of that estimate.
        violation: the surrogate's estimate of the centre's violation of the limits.
        granule: the box in the unit cube that is being searched.
        points_per_update: how many points to evaluate before the surrogate is refitted.
    """

    def __init__(
        self,
        archive: Archive,
        reservations: Reservations,
        centre: Evaluation,
        hyperparameters: Hyperparameters,
        *,
        uses_all_rows: bool,
    ) -> None:
        self.centre, self.hyperparameters = centre, hyperparameters
        self.value, self.error, self.violation = centre.value, 0.0, centre.violation
        self.granule = archive.cube.whole_box
        self.points_per_update = 1
        self._archive, self._reservations = archive, reservations
        self._first_row = 0 if uses_all_rows else archive.count
        self._possible_decrease, self._radius_factor = math.inf, 1.0
        self._window = _WINDOW_ROWS * (archive.cube.variables + 1)
        self._updates: deque[tuple[int, float]] = deque()  # the archive's size and `value` at each
        self._last_gain_count, self._last_gain_value = archive.count, math.inf

    def sort_key(self, errors: float = 0.0) -> tuple[float, float]:
        """Return a key that sorts searches by how good their best points are estimated to be.

        It is the constraint violation, and then the value plus `errors` standard errors.
        """
        return self.violation, self.value + errors * self.error

    def update(self, wanted: int, *, cautious: bool = False) -> "Acquisition":
        """Refit the surrogate, and return an acquisition function for choosing `wanted` points.

        With `cautious`, a point counts as feasible only if its constrained outputs keep their
        limits by more than the surrogate's uncertainty.
        """
        archive, cube = self._archive, self._archive.cube
        previous_row = self.centre.row
        model = self._fit_and_recentre(wanted, cautious)
        noise, has_moved = self.hyperparameters.noise, self.centre.row != previous_row
        if self._updates and len(new_values := archive.values[self._updates[-1][0] :]):
            all_worse = float(new_values.min()) - self.value > _CLEAR_DIFFERENCE * noise
            change = _SHRINK if all_worse and not (has_moved or self.violation) else 2
            self._radius_factor = min(max(self._radius_factor * change, _MIN_RADIUS_FACTOR), 1.0)
        max_radius = _MAX_RADIUS * math.sqrt(cube.variables) / model.unit_length
        radius = self._radius_factor * min(_RADIUS, max_radius)
        centre = archive.points[self.centre.row]
        acquisition = Acquisition(model, self._reservations, centre, radius, wanted)

        value = model.to_value(acquisition.means[0])
        has_gained = has_moved and self.value - value > _REAL_DECREASE * noise
        self.points_per_update = max(
            1 if has_gained else 2,
            1 + len(model.rows) // _MODEL_POINTS_PER_CHOICE,
            cube.variables // 4,
        )
        self.value, self.error = value, model.scale * float(acquisition.errors[0])
        self.violation = acquisition.centre_violation
        self._possible_decrease = model.scale * acquisition.possible_decrease()
        self._record_update()
        half_widths = radius * np.linalg.norm(model.z_to_offset, axis=1)
        self.granule = cube.box(self.centre.normalised, half_widths)
        return acquisition

    def is_finished(self, rival_value: float) -> bool:
        """Return True if the search has converged, stalled or cannot beat another basin's value."""
        count = self._archive.count
        if len(self._updates) < 3:
            return False
        if self.violation:
            return count - self._first_row > _PATIENCE * self._window
        possible = self._possible_decrease
        negligible = _NEGLIGIBLE_DECREASE * self.hyperparameters.noise
        if possible <= negligible or self.value - _DECREASE_MARGIN * possible > rival_value:
            return True
        earlier_count, earlier_value = self._updates[0]
        if count - earlier_count < self._window:
            return False
        recent = max(earlier_value - self.value, 0)
        return (
            (recent <= negligible and possible <= _CLEAR_DIFFERENCE * negligible)
            or self.value - _DECREASE_MARGIN * recent > rival_value
            or count - self._last_gain_count > _PATIENCE * self._window
        )

    def recommend(self) -> tuple[Floats, float]:
        """Return the point to give as the answer, and the highest value that is plausible there."""
        acquisition = self.update(1, cautious=True)
        deviation = math.hypot(self.error, self.hyperparameters.noise)
        point = acquisition.points[acquisition.best_index(caution=0.0)]
        return point, self.value + _CLEAR_DIFFERENCE * deviation

    def _fit_and_recentre(self, wanted: int, cautious: bool) -> NoisySurrogate:
        """Fit and return a new Gaussian process, and move `centre` to its best point.

        The fit always includes the latest evaluations, at least `wanted` of them. With `cautious`,
        a point is feasible only if it keeps the limits by more than the model's uncertainty.
        """
        archive = self._archive
        if self._updates:
            # However far away, the latest rows must count, or their points would be chosen again.
            oldest = archive.count - 2 * archive.cube.variables - wanted
            latest = np.arange(max(oldest, self._first_row), archive.count)
            fits, steps, extra_rows = 1, _FITTING_STEPS, latest[archive.values[latest] < math.inf]
        else:
            fits, steps, extra_rows = _FIRST_FITS, _FIRST_FITTING_STEPS, None
        for _ in range(fits):
            model = NoisySurrogate(
                archive,
                self.centre.row,
                self.hyperparameters,
                steps=steps,
                cautious=cautious,
                extra_rows=extra_rows,
            )
            self.centre = archive[model.best_row(self._first_row)]
            self.hyperparameters = model.hyperparameters
        return model

    def _record_update(self) -> None:
        """Append the best estimated value to the short history by which stalling is detected."""
        count, updates = self._archive.count, self._updates
        updates.append((count, self.value))
        while len(updates) > 3 and count - updates[1][0] >= self._window:
            updates.popleft()
        if self.value < self._last_gain_value - _NEGLIGIBLE_DECREASE * self.hyperparameters.noise:
            self._last_gain_count, self._last_gain_value = count, self.value


class Acquisition:
    """Chooses the points to evaluate, among candidates within `radius` of the point `centre`.

    Attributes:
        points: the centre, followed by the candidates that are expected to keep the limits, or
            that come closest to keeping them.
        means: the surrogate's posterior mean at each of the points.
        errors: its posterior standard deviation there.
        centre_violation: the centre's expected violation of the limits.
    """

    def __init__(
        self,
        model: NoisySurrogate,
        reservations: Reservations,
        centre: Floats,
        radius: float,
        wanted: int,
    ) -> None:
        cube, self._model = reservations.cube, model
        extra = 2 * min(wanted, _MAX_CHOSEN)
        candidates = _draw_candidates(model, reservations, cube.normalise(centre), radius, extra)
        points = np.vstack([centre, candidates[model.predict_success(cube.normalise(candidates))]])
        violations = violation_of(model.predict_excess(cube.normalise(points)))
        self.centre_violation = float(violations[0])
        tolerated = np.quantile(violations, _LEAST_VIOLATING) if violations.min() else 0.0
        keep = violations <= tolerated
        # An infeasible centre serves only as a reference.
        self._first_eligible = 0 if keep[0] else 1
        keep[0] = True
        self.points = points[keep]
        z = model.to_z(cube.normalise(self.points))
        self.means, self._covariance = model.process.mean_and_covariance(z)
        self.errors = np.sqrt(np.maximum(self._covariance.diagonal(), 0))
        self._errors_from_centre = self._difference_errors(0)

    def best_index(self, caution: float = _CAUTION) -> int:
        """Return the index of the candidate with the lowest predicted value.

        Each prediction is raised by `caution` standard errors of its difference from the value at
        the search's current point.
        """
        bounds = self.means + caution * self._errors_from_centre
        return self._first_eligible + int(bounds[self._first_eligible :].argmin())

    def possible_decrease(self) -> float:
        """Return an optimistic estimate of how far the best candidate lies below the current point.

        Each candidate's predicted gain is raised by its standard error.
        """
        return float((self.means[0] - self.means + self._errors_from_centre).max())

    def choose(self, count: int) -> Floats:
        """Return `count` points to evaluate: the best candidate, then informative ones.

        Each further pick is the candidate whose evaluation would most reduce the uncertainty about
        which is the best. Under noise, such picks lie some way from the minimum. A value on a slope
        says more about where the minimum is than a value on the flat bottom does.
        """
        best = self.best_index()
        chosen, differences = [best], self.means - self.means[best]
        difference_errors = self._difference_errors(best)
        log_densities = -np.square(np.minimum(np.abs(differences) / difference_errors, 30)) / 2
        # Candidates that differ from the best one only by rounding error are ignored.
        rates = np.where(difference_errors > 1e-7, np.exp(log_densities) / difference_errors, 0.0)
        noise = self._model.observation_variance(differences) + 1e-14
        covariance = self._covariance.copy()
        while len(chosen) < min(count, _MAX_CHOSEN):
            # Condition the covariance on an evaluation of the last pick.
            last = chosen[-1]
            errors = np.sqrt(np.maximum(covariance.diagonal(), 0))
            bound = errors * errors[last]  # only rounding error can exceed it
            column = np.clip(covariance[last], -bound, bound)
            covariance -= np.outer(column, column / (bound[last] + noise[last]))
            scores = rates @ np.square(covariance - covariance[best])
            scores /= np.maximum(covariance.diagonal(), 0) + noise
            if not scores.any():  # no other candidate can be better, so just explore
                scores = self.errors.copy()
            # A repeat may score a little more, but only a new point can show the model wrong.
            scores[chosen[len(chosen) // len(scores) * len(scores) :]] = -1
            chosen.append(int(scores.argmax()))
        return np.asarray(self.points[np.resize(chosen, count)])

    def _difference_errors(self, index: int) -> Floats:
        """Return the standard error of each candidate's value minus that of candidate `index`."""
        covariance = self._covariance
        variances = covariance.diagonal() + covariance[index, index] - 2 * covariance[index]
        return np.asarray(np.sqrt(np.maximum(variances, _TINY)))


def _draw_candidates(
    model: NoisySurrogate, reservations: Reservations, start: Floats, radius: float, extra: int
) -> Floats:
    """Return feasible candidate points for the next evaluation, near `start` in the unit cube.

    They are of three kinds: points on the way to the model's minimum within `radius`, random points
    around that minimum, and points along the model's flattest directions. `extra` is a number of
    further random points.
    """
    cube, rng, repair = reservations.cube, reservations.rng, reservations.repair
    if repair or cube.domain.limits:
        path = [_constrained_minimum(model, reservations, start, radius)]
    else:
        path = _path_to_minimum(model, start, radius)
    minimum = path[-1]
    on_the_way = start + _STEP_FRACTIONS * (minimum - start)
    around = _draw_around(model, minimum, radius, _RANDOM_DISTANCES, rng, _RANDOM_COUNT + extra)
    valley = _draw_around(model, minimum, radius, _VALLEY_DISTANCES, rng, _VALLEY_COUNT)
    valley = _slide_to_valley_floor(model, minimum, valley, rng)
    points = cube.denormalise(np.vstack([on_the_way, *path, around, valley]))
    if repair is None:
        return points
    violates = repair.violation(points) > 0
    repaired = [reservations.make_feasible(point) for point in points[violates][:_MAX_REPAIRED]]
    return np.vstack([points[~violates], *(point for point in repaired if point is not None)])


def _constrained_minimum(
    model: NoisySurrogate, reservations: Reservations, start: Floats, radius: float
) -> Floats:
    """Return the minimum of the model's second-order expansion at `start`, in the unit cube.

    It lies within `radius` of `start`, and meets the constraints on the variables and the outputs.
    """
    subspace = Subspace(reservations, start, reservations.cube.ordered)
    if not subspace.size:
        return start
    z, offset_to_z = model.to_z(start), model.offset_to_z @ subspace.basis
    region = TrustRegion.from_norm(subspace.project(start), offset_to_z, radius)
    expansion = Quadratic(model.process.gradients(z[None])[0], model.process.hessian(z))
    expansion = expansion.substitute(offset_to_z @ region.shape * region.radius)
    steps = _FINITE_DIFFERENCE * region.half_widths
    stencil = np.vstack([0 * steps, np.diag(steps)])

    def excess(offset: Floats) -> tuple[Floats, Floats]:
        table = model.predict_excess(subspace.embed(region.centre + offset + stencil))
        return table[0], (table[1:] - table[0]).T / steps

    constraints = StepConstraints(region, excess, subspace.known_constraints(region.centre))
    subproblem = ConstrainedSubproblem(constraints, expansion)
    return subspace.embed(subproblem.solve_with_margin(_LIMIT_MARGIN))


def _path_to_minimum(model: NoisySurrogate, start: Floats, radius: float) -> list[Floats]:
    """Return the iterates of Newton's method on the model's mean, within `radius` of `start`."""
    cube, path = model.archive.cube, [start]
    for _ in range(_NEWTON_STEPS):
        path.append(_newton_step(model, path[-1], start, radius, cube.ordered))
        if np.linalg.norm(model.offset_to_z @ (path[-1] - path[-2])) < 0.01 * radius:
            break
    if (cube.ordered & ~cube.real).any():  # round the integers, and let the real variables follow
        rounded = cube.snap(path[-1])
        path.append(_newton_step(model, rounded, rounded, radius, cube.real))
    return path[1:]


def _newton_step(
    model: NoisySurrogate, current: Floats, centre: Floats, radius: float, movable: Mask
) -> Floats:
    """Try several damped Newton steps on the model from `current`, and return the best end point.

    The steps change only the `movable` coordinates, and stay in the cube and within `radius` of
    `centre`. The best one has the lowest posterior mean.
    """
    z = model.to_z(current)
    gradient, hessian = model.process.gradients(z[None])[0], model.process.hessian(z)
    at_low, at_high = current <= 0, current >= 1
    slopes = gradient @ model.offset_to_z
    free = movable & ~(at_low & (slopes > 0) | at_high & (slopes < 0))
    while True:  # fix the coordinates in which the step would leave the cube, until there are none
        if not free.any() or not gradient.any():
            return current
        basis = np.eye(len(current)) if free.all() else np.linalg.qr(model.offset_to_z[:, free])[0]
        curvatures, axes = np.linalg.eigh(basis.T @ hessian @ basis)
        axis_slopes = gradient @ basis @ axes
        unit_damping = math.hypot(*axis_slopes) / radius + _TINY
        damped = np.abs(curvatures) + unit_damping * _DAMPINGS[:, None]
        axis_steps = -axis_slopes / np.maximum(damped, np.abs(axis_slopes) / radius + _TINY)
        steps = axis_steps @ (model.z_to_offset @ basis @ axes).T * free
        blocked = at_low & (steps[0] < 0) | at_high & (steps[0] > 0)
        if not blocked.any():
            break
        free = free & ~blocked
    # In a narrow valley, a step that is cut short at a bound beats one that slides along it.
    to_bound = np.where(steps > 0, 1 - current, current) / np.maximum(np.abs(steps), _TINY)
    shares = np.minimum(np.where(steps == 0, 1, to_bound).min(axis=1) * (1 + 1e-9), 1)
    steps = np.vstack([np.zeros(len(current)), steps, steps * shares[:, None]])
    ends = np.clip(current + steps, 0.0, 1.0)
    distances = np.linalg.norm((ends - centre) @ model.offset_to_z.T, axis=1)
    too_far = distances > radius
    ends[too_far] = centre + (ends[too_far] - centre) * (radius / distances[too_far])[:, None]
    return np.asarray(ends[model.process.mean(model.to_z(ends)).argmin()])


def _draw_around(
    model: NoisySurrogate,
    centre: Floats,
    radius: float,
    distances: tuple[float, float],
    rng: np.random.Generator,
    count: int,
) -> Floats:
    """Draw `count` random points of the unit cube around `centre`.

    `distances` is the range of their distances from it, as shares of `radius`. In some of the
    points, an integer or a categorical variable is changed as well.
    """
    cube, z = model.archive.cube, rng.standard_normal((count, len(centre)))
    near, far = distances
    lengths = radius * far * (near / far) ** rng.random(count) ** 1.5
    z *= (lengths / np.linalg.norm(z, axis=1))[:, None]
    drawn = centre + z @ model.z_to_offset.T * cube.ordered
    moves = cube.moves(~cube.real)
    for index in range(min(2 * len(moves), count // 3)):
        move = moves[rng.integers(len(moves))]
        moved = cube.normalise(cube.apply_move(cube.denormalise(centre), move))
        rest = drawn[index] if index % 2 else centre  # every other one makes only the move
        drawn[index] = np.where(cube.variable_of == cube.variable_of[move[0]], moved, rest)
    return np.clip(drawn, 0.0, 1.0)


def _slide_to_valley_floor(
    model: NoisySurrogate, minimum: Floats, normalised: Floats, rng: np.random.Generator
) -> Floats:
    """Move points down the steep sides of the model's valley around `minimum`, but not along it.

    The points on the floor are the ones that could beat `minimum`, and few random ones fall there.
    """
    curvatures, axes = np.linalg.eigh(model.process.hessian(model.to_z(minimum)))
    curvatures = np.abs(curvatures) + _TINY
    low, high = np.log(curvatures.min()), np.log(curvatures.max())
    damped = curvatures + np.exp(rng.uniform(max(low, high - 5), high, (len(normalised), 1)))
    for _ in range(_VALLEY_STEPS):
        slopes = model.process.gradients(model.to_z(normalised)) @ model.offset_to_z
        slopes[(normalised <= 0) & (slopes > 0) | (normalised >= 1) & (slopes < 0)] = 0
        steps = -(slopes @ model.z_to_offset @ axes / damped)
        longest = np.linalg.norm(
            (normalised - minimum) @ model.offset_to_z.T, axis=1, keepdims=True
        )
        steps *= np.minimum(1, longest / (np.linalg.norm(steps, axis=1, keepdims=True) + _TINY))
        offsets = steps @ (model.z_to_offset @ axes).T * model.archive.cube.ordered
        normalised = np.clip(normalised + offsets, 0.0, 1.0)
    return normalised
