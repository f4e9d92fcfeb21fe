"""A run under noise: how it spends its budget, and the answer that its evaluations support.

The run has three phases. First it searches one basin after another. Then it *races* them, by giving
each evaluation to the basin that may well be the lowest. Last, it repeats the recommended point, so
that the mean of those repeats is an unbiased estimate of that point's true value.
"""

import math

import numpy as np

from hgqga.algorithms.adaptive.archive import VALUE_SCALE, Archive, Evaluation
from hgqga.algorithms.adaptive.bayesian_search import BayesianSearch
from hgqga.algorithms.adaptive.latin_hypercube import SET_SIZE
from hgqga.algorithms.adaptive.noisy_surrogate import Hyperparameters, NoisySurrogate
from hgqga.algorithms.adaptive.space import Box, Reservations, UnitCube
from hgqga.algorithms.base import Estimate
from hgqga.arrays import Floats

# The budget.
_FIRST_SAMPLES_SHARE = 0.12  # but at most (variables + 1) sample sets
_FIRST_REPEATS = 2  # of the first basin's centre, which tell noise from ruggedness
_RACE_SHARE = 0.42
_MIN_RACE_PER_VARIABLE = 8  # evaluations
_FINAL_REPEATS = 0.9  # times the square root of the budget
_MIN_FINAL_REPEATS = 3  # fewer do not count as a measurement of the answer

# The basins.
_MAX_BASINS = 12
_MERGE_DISTANCE = 0.04  # of the cube's diagonal: a search so close to a lower basin has joined it
_OPTIMISM = 1.5  # standard errors by which a basin may be lower than its estimate

# The estimate. Its model is small, since a callback asks for one in every generation.
_MODEL_POINTS, _MODEL_FITS, _FITTING_STEPS = 90, 2, 4
_MODEL_ERROR_FACTOR = 1.5  # a model's own error is too low, as it trusts its hyperparameters
_MODEL_DEGREES_OF_FREEDOM = 8  # the weight of the model's noise, when it is pooled with repeats
_AGREEING_RATIOS = 0.4, 1.5  # of the repeats' deviation to the model's noise, for such pooling
_PLAUSIBLE_DEVIATIONS = 6.0  # by which the repeats' mean may exceed the lowest value seen
_CLEARLY_WORSE_ERRORS = 4.0  # by which it may exceed the model's best value
_NORMAL_CDF_AT_TWO = 0.97725


class BasinRace:
    """The search method under noise, which shares the budget among several local searches.

    Each local search covers one basin of the function, and `add_basin` starts another. At first
    they run one after another. Then each evaluation goes to the search with the lowest optimistic
    estimate. The last evaluations repeat the best point. Each of these phases lasts whole
    generations of `batch` points.

    Attributes:
        basins: the search of each basin that is still a contender.
        first_samples: the number of samples that the run's first round should take.
    """

    def __init__(
        self, archive: Archive, reservations: Reservations, budget: int, batch: int
    ) -> None:
        self.basins: list[BayesianSearch] = []
        self._archive, self._reservations, self._batch = archive, reservations, batch
        earlier, variables = len(archive.usable_rows()), archive.cube.variables
        repeats = min(round(_FINAL_REPEATS * math.sqrt(budget + earlier)), budget // 3)
        repeats = max(repeats, min(_MIN_FINAL_REPEATS, budget // 2))
        if budget >= 3 * batch:
            repeats += (budget - repeats) % batch
        self._answer: Floats | None = None
        earlier_repeats = archive.final_repeats()
        if len(earlier_repeats) >= max(budget, _MIN_FINAL_REPEATS):
            # The budget is too small to find and measure a better answer, so refine the old one.
            repeats, self._answer = budget, archive.points[earlier_repeats[-1]]
        # The sizes of the archive at which the final repeats, and before them the race, begin.
        self._repeats_from = archive.count + budget - repeats
        race_length = max(_RACE_SHARE * budget, _MIN_RACE_PER_VARIABLE * variables)
        self._race_from = self._repeats_from - race_length
        sets = min(round(_FIRST_SAMPLES_SHARE * (budget + earlier) / SET_SIZE), variables + 1)
        samples = max(SET_SIZE * sets, min(SET_SIZE, math.ceil(budget / 3)))
        self.first_samples = self._affordable_count(max(samples - earlier, 0))
        self._is_nearby, self._repeats_due = False, _FIRST_REPEATS
        self._answer_from, self._max_plausible_value = 0, math.inf

    @property
    def later_samples(self) -> int:
        """How many random points to evaluate before each local search after the first."""
        return self._affordable_count(SET_SIZE) or self._batch

    @property
    def best(self) -> Evaluation:
        """The evaluation at the centre of the basin that is currently estimated to be lowest."""
        return self._leader().centre

    def granule(self) -> Box:
        """Return the box in the unit cube that the current basin's search covers."""
        return self._current.granule

    def add_basin(self, start: Evaluation | None, nearby: bool) -> None:
        """Start a further local search from `start`, unless the budget for new ones is spent.

        The run's first search starts from the best evaluation instead. A search normally stops when
        it comes close to a better search. With `nearby` it does not, since it was started there on
        purpose.
        """
        archive, is_first = self._archive, not self.basins
        if is_first:
            assert archive.best is not None  # or there would be nowhere to start
            centre, hyperparameters = archive.best, Hyperparameters.initial(archive)
        elif archive.count < self._race_from:
            centre, hyperparameters = start or self.best, self._leader().hyperparameters
        else:
            return
        self._current = BayesianSearch(
            archive, self._reservations, centre, hyperparameters, uses_all_rows=is_first
        )
        self._is_nearby = nearby
        self.basins.sort(key=BayesianSearch.sort_key)
        self.basins[_MAX_BASINS - 1 :] = [self._current]

    def ask(self, room: int) -> list[Floats]:
        """Return the next points to evaluate in a basin, or none if its search is finished.

        At the end of the budget, it returns `room` copies of the point that the run will report.
        """
        archive = self._archive
        if archive.count >= self._repeats_from:
            return [self._choose_answer()] * room
        is_racing = archive.count >= self._race_from
        if is_racing:
            self._current = min(self.basins, key=lambda basin: basin.sort_key(-_OPTIMISM))
        basin = self._current
        acquisition = basin.update(room)
        if not is_racing and self._is_finished(basin):
            return []
        repeats = [archive.points[basin.centre.row]] * self._repeats_due
        self._repeats_due = 0
        count = self._affordable_count(basin.points_per_update + len(repeats))
        return [*repeats, *acquisition.choose(max(count - len(repeats), 1))][:count]

    def learn(self, evaluations: list[Evaluation]) -> None:
        """Ignore the new evaluations, since each local search reads them from the archive."""

    def _leader(self) -> BayesianSearch:
        """Return the local search whose best estimated value, plus half its error, is lowest."""
        return min(self.basins, key=lambda basin: basin.sort_key(0.5))

    def _affordable_count(self, count: int) -> int:
        """Round `count` up to a multiple of `batch`, within the budget left for searching."""
        rounded = count + -count % self._batch
        return max(min(rounded, self._repeats_from - self._archive.count), 0)

    def _is_finished(self, basin: BayesianSearch) -> bool:
        """Return True if a basin's search has run into a lower basin, or has little to gain."""
        lower = [other for other in self.basins if other.sort_key() < basin.sort_key()]
        centre = basin.centre.normalised
        squares = (np.square(other.centre.normalised - centre).sum() for other in lower)
        distance = math.sqrt(min(squares, default=math.inf) / self._archive.cube.variables)
        # A nearby round is meant to find a basin close to the best one, so it is exempt.
        if not self._is_nearby and distance < _MERGE_DISTANCE:
            return True
        return basin.is_finished(min((other.value for other in lower), default=math.inf))

    def _choose_answer(self) -> Floats:
        """Return the point that the run will report. The run's last evaluations repeat it.

        The point is recommended by the best local search. If its repeats have all failed, or are
        far worse than predicted, that search's best evaluated point is returned instead.
        """
        archive = self._archive
        if self._answer is None:
            if self._current is not self._leader():
                self._current.update(1)  # its last points may have put it ahead
            self._current = self._leader()
            self._answer, self._max_plausible_value = self._current.recommend()
            self._answer_from = archive.count
        elif not any(archive.values[self._answer_from :] <= self._max_plausible_value):
            self._answer = archive.points[self._current.centre.row]
        return self._answer


def estimate_best(cube: UnitCube, points: Floats, values: Floats) -> Estimate:
    """Return the best point of some noisy evaluations, its estimated true value, and the error.

    If the evaluations end in repeats of one point, that point was chosen before they were made, so
    their mean has no bias. Otherwise a model picks an evaluated point, and smooths its value. At
    least one value must be finite. If only one is, the standard error is infinite.
    """
    archive = Archive(cube)
    archive.add(points, values)
    if archive.best is None:  # a limited output is missing from every evaluation
        row = int(np.isfinite(values[:, 0]).argmax())
        return Estimate(points[row], values[row, 0], math.inf)
    usable = len(archive.usable_rows())
    if usable == 1:
        return _unscaled_estimate(archive, archive.best.row, archive.best.value, math.inf)
    modelled, model_noise = _estimate_by_model(archive)
    rows = archive.final_repeats()
    if len(rows) < min(_MIN_FINAL_REPEATS, usable):
        return modelled
    repeats = archive.values[rows]
    mean = float(repeats[0] + ((repeats - repeats[0]) / len(repeats)).sum())  # cannot overflow
    deviation = math.hypot(*((repeats - mean) / math.sqrt(len(repeats) - 1)))
    # Coarse values, such as counts, can all agree by chance.
    error = _error_of_mean(deviation or archive.measure_noise() or 0.0, len(repeats), model_noise)
    measured = _unscaled_estimate(archive, rows[-1], mean, error)
    # A user's table may end in repeats of a point that nobody recommends.
    is_plausible = mean - float(archive.values.min()) <= _PLAUSIBLE_DEVIATIONS * deviation
    joint_error = math.hypot(measured.error, modelled.error)
    is_clearly_worse = measured.fun - modelled.fun > _CLEARLY_WORSE_ERRORS * joint_error
    return modelled if is_clearly_worse and not is_plausible else measured


def _estimate_by_model(archive: Archive) -> tuple[Estimate, float]:
    """Return the evaluated point that a surrogate finds best, and the noise's deviation near it."""
    assert archive.best is not None
    row, hyperparameters = archive.best.row, Hyperparameters.initial(archive)
    for _ in range(_MODEL_FITS):
        model = NoisySurrogate(
            archive,
            row,
            hyperparameters,
            steps=_FITTING_STEPS,
            cautious=True,
            max_points=_MODEL_POINTS,
        )
        row, hyperparameters = model.best_row(), model.hyperparameters
    mean, variance = model.process.mean_and_covariance(model.to_z(archive.normalised[row][None]))
    error = _MODEL_ERROR_FACTOR * model.scale * math.sqrt(max(variance[0, 0], 0))
    return _unscaled_estimate(archive, row, model.to_value(mean[0]), error), hyperparameters.noise


def _error_of_mean(deviation: float, count: int, model_noise: float) -> float:
    """Return the standard error of a mean of `count` values, with Student's correction.

    The true mean then lies within two such errors in 95% of cases. A few values give a poor
    `deviation`, so that is pooled with `model_noise` if the two agree.
    """
    from scipy.special import stdtrit  # imported late: SciPy is slow to load

    freedom = count - 1
    low, high = _AGREEING_RATIOS
    if low * model_noise < deviation < high * model_noise:
        share = _MODEL_DEGREES_OF_FREEDOM / (_MODEL_DEGREES_OF_FREEDOM + freedom)
        deviation = math.hypot(math.sqrt(share) * model_noise, math.sqrt(1 - share) * deviation)
        freedom += _MODEL_DEGREES_OF_FREEDOM
    return deviation / math.sqrt(count) * float(stdtrit(freedom, _NORMAL_CDF_AT_TWO)) / 2


def _unscaled_estimate(archive: Archive, row: int, value: float, error: float) -> Estimate:
    """Return evaluation `row`'s point with `value` and `error`, both divided by `VALUE_SCALE`."""
    return Estimate(archive.points[row].copy(), value / VALUE_SCALE, error / VALUE_SCALE)
