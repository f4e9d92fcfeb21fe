"""The search of one basin under noise: fit a model, move the centre, choose more points."""

import math
from collections import deque

import numpy as np

from hgqga.algorithms.adaptive.noisy.model import Habits, Model
from hgqga.algorithms.adaptive.noisy.record import Record
from hgqga.algorithms.adaptive.noisy.steps import Outlook
from hgqga.arrays import Floats

_FIRST_FITS, _FIRST_STEPS, _STEPS = 2, 6, 2  # fits at the start, and Newton steps in a fit
_REACH = 1.2  # of the model's typical distance
_MOST_REACH = 0.12  # of the cube's diagonal
_PLACES_PER_POINT = 35  # a model on more places is slower to change, so it chooses more points
_FINAL_CAUTION = 0.0

_RESOLVED = 1.0  # deviations of the noise: a smaller promise is left for the end of the run
_PROMISE_MARGIN = 3.0
_PACE_ROWS, _PACE_MARGIN = 5, 3.0  # for each variable and one more


class Basin:
    """Goes downhill from row `centre`. `height` and `error` are the model's word on the centre."""

    def __init__(self, record: Record, centre: int, habits: Habits, *, roams: bool) -> None:
        """One that `roams` may move its centre to any row, and others only to their own."""
        self._record, self.centre, self.habits = record, centre, habits
        self._first_row = 0 if roams else record.count
        self._seen: int | None = None
        self.height, self.error, self.promise = float(record.heights[centre]), 0.0, math.inf
        self._course: deque[tuple[int, float]] = deque()
        self._gained, self._places = False, 0
        self.granule = np.zeros(record.lattice.variables), np.ones(record.lattice.variables)

    def look(self, rng: np.random.Generator, wanted: int) -> Outlook:
        """Learn from the rows that have come since the last look."""
        record, lattice = self._record, self._record.lattice
        latest = np.arange(max(record.count - 2 * lattice.variables - wanted, 0), record.count)
        before, first = self.centre, self._seen is None
        for _ in range(_FIRST_FITS if first else 1):
            also = None if first else latest[latest >= self._first_row]
            steps = _FIRST_STEPS if first else _STEPS
            model = Model(record, self.centre, self.habits, steps=steps, also=also)
            reach = min(_REACH, _MOST_REACH * math.sqrt(lattice.variables) / model.unit)
            lowest = model.lowest(model.rows >= self._first_row)
            self.centre, self.habits = int(model.rows[lowest]), model.habits
        outlook = Outlook(model, record.points[self.centre], reach, rng, wanted)
        height, self._seen = model.height(outlook.rises[0]), record.count
        self._gained = self.centre != before and self.height - height > 2 * self.habits.noise
        self.height, self.error = height, model.scale * float(outlook.errors[0])
        self.promise, self._places = model.scale * outlook.promise(), len(model.rows)
        self._course.append((record.count, height))
        extent = reach * np.linalg.norm(model.from_z, axis=1)
        self.granule = lattice.box(record.places[self.centre], extent)
        return outlook

    @property
    def stride(self) -> int:
        """How many points to choose from one model."""
        variables = self._record.lattice.variables
        return max(2 - self._gained, 1 + self._places // _PLACES_PER_POINT, variables // 4)

    def finished(self, rival: float) -> bool:
        """Whether the budget is better spent elsewhere, given the least height of other basins."""
        window, course = _PACE_ROWS * (self._record.lattice.variables + 1), self._course
        while len(course) > 2 and course[-1][0] - course[1][0] >= window:
            course.popleft()
        if len(course) < 3:
            return False
        resolved = _RESOLVED * self.habits.noise
        if self.promise <= resolved or self.height - _PROMISE_MARGIN * self.promise > rival:
            return True
        if course[-1][0] - course[0][0] < window:
            return False
        pace = course[0][1] - self.height
        stalled = pace <= resolved and self.promise <= 4 * resolved
        return stalled or self.height - _PACE_MARGIN * max(pace, 0) > rival

    def recommend(self, rng: np.random.Generator) -> tuple[Floats, float]:
        """The point to answer with, and a height above which a value there would refute that."""
        outlook = self.look(rng, 1)
        best = outlook.best(_FINAL_CAUTION)
        return outlook.points[best], self.height + 4 * math.hypot(self.error, self.habits.noise)
