"""The search of one basin under noise: fit a model, move the centre, choose more points."""

import math
from collections import deque

import numpy as np

from hgqga.algorithms.adaptive.noisy.model import Habits, Model
from hgqga.algorithms.adaptive.noisy.record import Record
from hgqga.algorithms.adaptive.noisy.steps import Outlook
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


class NoisyBasin:
    """Goes downhill from row `centre`. `height` and `error` are the model's word on the centre."""

    def __init__(self, record: Record, centre: int, habits: Habits, *, roams: bool) -> None:
        """One that `roams` may move its centre to any row, and others only to later ones."""
        variables = record.lattice.variables
        self.centre, self.habits = centre, habits
        self.height, self.error = float(record.heights[centre]), 0.0
        self.granule = np.zeros(variables), np.ones(variables)
        self.stride = 1  # how many points to choose from the latest model
        self._record, self._first_row = record, 0 if roams else record.count
        self._promise, self._trust = math.inf, 1.0
        self._window = _PACE_ROWS * (variables + 1)
        self._course: deque[tuple[int, float]] = deque()  # rows and height, at the latest looks
        self._last_gain = record.count, math.inf

    def look(self, rng: np.random.Generator, wanted: int) -> Outlook:
        """Learn from the rows that have come since the last look, to choose `wanted` or more."""
        record, variables, before = self._record, self._record.lattice.variables, self.centre
        model = self._fit(wanted)
        noise, moved = self.habits.noise, self.centre != before
        if self._course and len(news := record.heights[self._course[-1][0] :]):
            lost = not moved and float(news.min()) - self.height > _CLEAR * noise
            self._trust = min(max(self._trust * (_SHRINK if lost else 2), _LEAST_TRUST), 1.0)
        reach = self._trust * min(_REACH, _MOST_REACH * math.sqrt(variables) / model.unit)
        outlook = Outlook(model, record.points[self.centre], reach, rng, wanted)
        height = model.height(outlook.rises[0])
        gained = moved and self.height - height > _GAIN * noise
        self.stride = max(2 - gained, 1 + len(model.rows) // _PLACES_PER_POINT, variables // 4)
        self.height, self.error = height, model.scale * float(outlook.errors[0])
        self._promise = model.scale * outlook.promise()
        self._note_height()
        extent = reach * np.linalg.norm(model.from_z, axis=1)
        self.granule = record.lattice.box(record.places[self.centre], extent)
        return outlook

    def finished(self, rival: float) -> bool:
        """Whether the budget is better spent elsewhere, given the least height of other basins."""
        if len(self._course) < 3:
            return False
        resolved = _RESOLVED * self.habits.noise
        if self._promise <= resolved or self.height - _MARGIN * self._promise > rival:
            return True
        rows, height = self._course[0]
        if self._record.count - rows < self._window:
            return False
        pace = max(height - self.height, 0)
        return (
            (pace <= resolved and self._promise <= _CLEAR * resolved)
            or self.height - _MARGIN * pace > rival
            or self._record.count - self._last_gain[0] > _PATIENCE * self._window
        )

    def recommend(self, rng: np.random.Generator) -> tuple[Floats, float]:
        """The point to answer with, and a height above which a value there would refute that."""
        outlook = self.look(rng, 1)
        limit = self.height + _CLEAR * math.hypot(self.error, self.habits.noise)
        return outlook.points[outlook.best(caution=0.0)], limit

    def _fit(self, wanted: int) -> Model:
        """A new model, after which the centre moves to the row that it finds lowest."""
        record = self._record
        # Far or not, the latest rows must count, or the same points would be chosen again.
        oldest = record.count - 2 * record.lattice.variables - wanted
        latest = np.arange(max(oldest, self._first_row), record.count)
        for _ in range(1 if self._course else _FIRST_FITS):
            steps, also = (_STEPS, latest) if self._course else (_FIRST_STEPS, None)
            model = Model(record, self.centre, self.habits, steps=steps, also=also)
            lowest = model.lowest(model.rows >= self._first_row)
            self.centre, self.habits = int(model.rows[lowest]), model.habits
        return model

    def _note_height(self) -> None:
        rows, course = self._record.count, self._course
        course.append((rows, self.height))
        while len(course) > 3 and rows - course[1][0] >= self._window:
            course.popleft()
        if self.height < self._last_gain[1] - _RESOLVED * self.habits.noise:
            self._last_gain = rows, self.height
