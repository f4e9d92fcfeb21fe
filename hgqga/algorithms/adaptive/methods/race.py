"""The method under noise: search basins in turn, race the best of them, then measure the answer."""

import math

import numpy as np

from hgqga.algorithms.adaptive.archive import Archive, Evaluation
from hgqga.algorithms.adaptive.claims import Claims
from hgqga.algorithms.adaptive.cube import Box
from hgqga.algorithms.adaptive.estimate import LEAST_REPEATS
from hgqga.algorithms.adaptive.latin_hypercube import BROOD
from hgqga.algorithms.adaptive.methods.bayesian_search import BayesianSearch
from hgqga.algorithms.adaptive.surrogates.local_process import Hyperparameters
from hgqga.arrays import Floats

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
