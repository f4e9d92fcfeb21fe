"""Local Bayesian optimisation, under noise: fit a surrogate, move the centre, choose points."""

import math
from collections import deque

import numpy as np

from hgqga.algorithms.adaptive.archive import Archive, Evaluation
from hgqga.algorithms.adaptive.claims import Claims
from hgqga.algorithms.adaptive.methods.acquisition import Acquisition
from hgqga.algorithms.adaptive.surrogates.local_process import Hyperparameters, LocalProcess
from hgqga.arrays import Floats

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
