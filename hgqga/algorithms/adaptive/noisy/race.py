"""The method under noise: search basins in turn, race the best of them, then measure the answer."""

import math

import numpy as np

from hgqga.algorithms.adaptive.archive import HEIGHT, Archive, Evaluation
from hgqga.algorithms.adaptive.latin_hypercube import BROOD
from hgqga.algorithms.adaptive.noisy.bayesian_search import BayesianSearch
from hgqga.algorithms.adaptive.noisy.local_process import Hyperparameters, LocalProcess
from hgqga.algorithms.adaptive.space import Box, Claims, Cube
from hgqga.algorithms.base import Estimate
from hgqga.arrays import Floats

# The answer that a set of noisy evaluations supports, whoever chose them.


LEAST_REPEATS = 3  # that count as a measurement of the answer

_PLACES, _FITS, _STEPS = 90, 2, 4  # a small model, since a callback asks in every generation
_MODEL_DOUBT = 1.5  # its error takes its hyperparameters for certain, and so comes out too low
_MODEL_FREEDOM = 8  # the degrees of freedom that the model's noise counts for
_AGREEING = 0.4, 1.5  # the repeats' deviation, as a share of the model's noise
_PLAUSIBLE = 6.0  # deviations above the luckiest draw
_REFUTED = 4.0  # errors above the model's choice
_BELOW_TWO = 0.97725  # the normal distribution at 2


def estimate(cube: Cube, points: Floats, values: Floats) -> Estimate:
    """The recommended point, its true value and that value's standard error.

    If the evaluations end in repeats of one point, that point was chosen before they were drawn,
    so their mean has no bias. Otherwise a model picks an evaluated point, and smooths its value.
    At least one value must be finite. If only one is, its error is infinite.
    """
    archive = Archive(cube)
    archive.add(points, values)
    if archive.best is None:  # every limited output is missing
        row = int(np.isfinite(values[:, 0]).argmax())
        return Estimate(points[row], values[row, 0], math.inf)
    if (count := len(archive.usable)) == 1:
        return _answer(archive, archive.best.row, archive.best.height, math.inf)
    modelled, noise = _modelled(archive)
    rows = archive.closing_repeats()
    heights = archive.heights[rows]
    if len(rows) < min(LEAST_REPEATS, count):
        return modelled
    mean = float(heights[0] + ((heights - heights[0]) / len(heights)).sum())
    deviation = math.hypot(*((heights - mean) / math.sqrt(len(heights) - 1)))
    # Coarse values, such as counts, can agree by chance.
    error = _error(deviation or archive.noise() or 0.0, len(heights), noise)
    measured = _answer(archive, rows[-1], mean, error)
    # A table may end in repeats of a point that nobody recommends.
    plausible = mean - float(archive.heights.min()) <= _PLAUSIBLE * deviation
    refuted = measured.fun - modelled.fun > _REFUTED * math.hypot(measured.error, modelled.error)
    return modelled if refuted and not plausible else measured


def _answer(archive: Archive, row: int, height: float, error: float) -> Estimate:
    return Estimate(archive.points[row].copy(), height / HEIGHT, error / HEIGHT)


def _error(deviation: float, count: int, noise: float) -> float:
    """Of the mean of `count` values, widened so that two errors cover what they usually do.

    A few values tell their deviation poorly. The model's `noise` helps, unless they contradict it.
    """
    from scipy.special import stdtrit

    freedom = count - 1
    if _AGREEING[0] * noise < deviation < _AGREEING[1] * noise:
        share = _MODEL_FREEDOM / (_MODEL_FREEDOM + freedom)
        deviation = math.hypot(math.sqrt(share) * noise, math.sqrt(1 - share) * deviation)
        freedom += _MODEL_FREEDOM
    return deviation / math.sqrt(count) * float(stdtrit(freedom, _BELOW_TWO)) / 2


def _modelled(archive: Archive) -> tuple[Estimate, float]:
    """The evaluated point that a model finds lowest, and the noise of a height around it."""
    assert archive.best is not None
    centre, fitted = archive.best.row, Hyperparameters.fresh(archive)
    for _ in range(_FITS):
        model = LocalProcess(
            archive, centre, fitted, steps=_STEPS, cautious=True, most_places=_PLACES
        )
        lowest = model.lowest(np.ones(len(model.rows), bool))
        centre, fitted = int(model.rows[lowest]), model.hyperparameters
    rise, variance = model.process.joint(model.z(archive.places[centre][None]))
    error = _MODEL_DOUBT * model.scale * math.sqrt(max(variance[0, 0], 0))
    return _answer(archive, centre, model.height(rise[0]), error), fitted.noise


# The method under noise: search basins in turn, race the best of them, then measure the answer.


_OPENING = 0.12  # of the budget, for the first samples: at most a brood a variable, and one more
_FIRST_REPEATS = 2  # of the first basin's centre, which tell noise from ruggedness
_RACING = 0.42  # of the budget, in which no new basin is begun
_LEAST_RACING = 8  # evaluations for each variable
_REPEATS = 0.9  # times the root of the budget: the closing evaluations of the answer

_MERGED = 0.04  # of the cube's diagonal: a search so close to a lower basin has run into it
_BASINS = 12  # the most that are kept
_HOPE = 1.5  # errors by which a basin may be lower than it seems


class Race:
    """A `Method` that each round `enter`s anew. It ends with a basin, until the race has begun.

    It shares out the run's budget, in whole generations of `batch` points.
    """

    def __init__(self, archive: Archive, claims: Claims, budget: int, batch: int) -> None:
        self.basins: list[BayesianSearch] = []
        self._archive, self._claims, self._batch = archive, claims, batch
        known, variables = len(archive.usable), claims.cube.variables
        repeats = min(round(_REPEATS * math.sqrt(budget + known)), budget // 3)
        repeats = max(repeats, min(LEAST_REPEATS, budget // 2))
        if budget >= 3 * batch:
            repeats += (budget - repeats) % batch
        self._answer: Floats | None = None
        if len(closing := archive.closing_repeats()) >= max(budget, LEAST_REPEATS):
            # Too few evaluations to find and measure a better answer, so sharpen the one there is.
            repeats, self._answer = budget, archive.points[closing[-1]]
        # The archive's sizes at which the closing repeats, and before them the race, begin.
        self._repeats_from = archive.count + budget - repeats
        self._race_from = self._repeats_from - max(_RACING * budget, _LEAST_RACING * variables)
        broods = min(round(_OPENING * (budget + known) / BROOD), variables + 1)
        samples = max(BROOD * broods, min(BROOD, math.ceil(budget / 3)))
        self.first_samples = self._affordable(max(samples - known, 0))
        self._near, self._owed = False, _FIRST_REPEATS
        self._answer_from, self._refuted_above = 0, math.inf

    @property
    def further_samples(self) -> int:
        """How many samples a later round takes."""
        return self._affordable(BROOD) or self._batch

    @property
    def best(self) -> Evaluation:
        """The centre of the basin to answer from."""
        return self._leader.centre

    def granule(self) -> Box:
        """That of the basin being searched."""
        return self._current.granule

    def enter(self, start: Evaluation | None, near: bool) -> None:
        """Begin a basin at a start, unless the race is on. The first begins at the best row."""
        archive, claims = self._archive, self._claims
        if not self.basins:
            assert archive.best is not None  # or there would be nowhere to start
            fresh = Hyperparameters.fresh(archive)
            self._current = BayesianSearch(archive, claims, archive.best, fresh, roams=True)
        elif archive.count < self._race_from:
            known = self._leader.hyperparameters
            self._current = BayesianSearch(archive, claims, start or self.best, known, roams=False)
        else:
            return
        self.basins.sort(key=BayesianSearch.rank)
        self.basins[_BASINS - 1 :], self._near = [self._current], near

    def ask(self, room: int) -> list[Floats]:
        """A basin's next points, none if it is finished, or in the end the answer."""
        archive = self._archive
        if archive.count >= self._repeats_from:
            return [self._measured()] * room
        if racing := archive.count >= self._race_from:
            # The basin that may well be the lowest, until it is known to be or not.
            self._current = min(self.basins, key=lambda basin: basin.rank(-_HOPE))
        basin, acquisition = self._current, self._current.look(room)
        if not racing and self._finished(basin):
            return []
        repeats, self._owed = [archive.points[basin.centre.row]] * self._owed, 0
        count = self._affordable(basin.stride + len(repeats))
        return [*repeats, *acquisition.choose(max(count - len(repeats), 1))][:count]

    def learn(self, evaluations: list[Evaluation]) -> None:
        """Nothing: its surrogates read the archive."""

    @property
    def _leader(self) -> BayesianSearch:
        return min(self.basins, key=lambda basin: basin.rank(0.5))

    def _affordable(self, count: int) -> int:
        """Rounded up to whole generations, and down to what leaves the closing repeats."""
        return max(min(count + -count % self._batch, self._repeats_from - self._archive.count), 0)

    def _finished(self, basin: BayesianSearch) -> bool:
        lower = [other for other in self.basins if other.rank() < basin.rank()]
        squares = (np.square(other.centre.place - basin.centre.place).sum() for other in lower)
        nearest = math.sqrt(min(squares, default=math.inf) / self._claims.cube.variables)
        # A near round is there to find a basin that lies close to the best one.
        merged = not self._near and nearest < _MERGED
        return merged or basin.finished(min((other.height for other in lower), default=math.inf))

    def _measured(self) -> Floats:
        """The answer. If at first it fails or is clearly too high, that is its basin's centre."""
        archive = self._archive
        if self._answer is None:
            if self._current is not self._leader:
                self._current.look(1)  # its last points may have put it ahead
            self._current = self._leader
            self._answer, self._refuted_above = self._current.recommend()
            self._answer_from = archive.count
        elif not any(archive.heights[self._answer_from :] <= self._refuted_above):
            self._answer = archive.points[self._current.centre.row]
        return self._answer
