"""The archive: every evaluation of one run, in order."""

import math
from collections import deque
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hgqga.algorithms.adaptive.space import Cube
from hgqga.arrays import Floats, Ints
from hgqga.fitness import violation_of

# The archive: every evaluation of one run, in order.


# A height is this share of the objective's value, so that no sum of a few differences overflows.
HEIGHT = 1 / 16

# Most models look at these rows only, so that a step costs no more late in a run.
_RECENT, _RECENT_GENERATIONS = 300, 8  # the greater of the two
_SAMPLES = 400

_ROUNDING = 1e-14
_MOST_EXCESS = 1e150
_KNEE = 2.0  # times the usual excess
_BROKEN_FOR_EACH_KEPT = 2.5
_REPEATS_WITHIN = 1000  # rows
_REPEATS = 8  # the latest speak for the noise, which may be another where the search has moved


class Evaluation(NamedTuple):
    """A row of the archive.

    It has *failed* if its value or a limited output is NaN or infinite. Nothing beats −inf, so that
    is of no use to a search either. Its height and violation are then infinite.
    """

    row: int
    place: Floats
    height: float
    excess: Floats  # over each limit, which holds at 0 and below
    violation: float

    @property
    def failed(self) -> bool:
        return self.height == math.inf

    @property
    def rank(self) -> tuple[float, float]:
        """Sorts the feasible by height, then the infeasible by violation, then the failed."""
        return self.violation, self.height

    @property
    def fitness(self) -> float:
        """The height if it is feasible, and otherwise infinity."""
        return math.inf if self.violation else self.height


def lowest(*evaluations: Evaluation) -> Evaluation:
    """The first of those that rank best."""
    return min(evaluations, key=lambda evaluation: evaluation.rank)


def pressed(values: Floats, knee: Floats | float) -> Floats:
    """The values, of which those greater in size than the knee grow only by their logarithm."""
    sizes = np.maximum(np.abs(values), knee)
    beyond = np.sign(values) * knee * (1 + np.log(sizes) - np.log(knee))
    return np.where(sizes > knee, beyond, values)


class Archive:
    """Its arrays have a row for each evaluation. `best` is the best that has not failed."""

    def __init__(self, cube: Cube, batch: int = 1) -> None:
        self.cube = cube
        self.best: Evaluation | None = None
        self.recent: deque[int] = deque(maxlen=max(_RECENT, _RECENT_GENERATIONS * batch))
        # Apart from the descents' points, which crowd together and would bend a wide model.
        self.samples: deque[int] = deque(maxlen=_SAMPLES)
        self.sampled = 0  # the samples so far that have not failed
        self.kept = self.broken = 0  # the promises of the descents' models, at middling radii
        self._mixer = np.exp(np.sin(np.arange(1, cube.size + 1)))
        self._ends = np.cumsum([cube.variables, cube.size, cube.domain.limits, 1, 1, 1])
        self._table = np.empty((0, self._ends[-1]))
        self._use(0)

    def _use(self, count: int) -> None:
        """Show that many rows of the table, which has spare ones."""
        table, (points, places, excess, *_) = self._table[:count], self._ends
        self.count, self.points, self.places = count, table[:, :points], table[:, points:places]
        self.excess = table[:, places:excess]
        # Only the repeats of a place share a key.
        self.heights, self.violations, self.keys = table[:, excess:].T

    def __getitem__(self, row: int) -> Evaluation:
        height, violation = self.heights.item(row), self.violations.item(row)
        return Evaluation(int(row), self.places[row], height, self.excess[row], violation)

    def at(self, place: Floats) -> Evaluation | None:
        """The first evaluation at a place, but for rounding, if there is any."""
        rows = np.flatnonzero((np.abs(self.places - place) < _ROUNDING).all(axis=1))
        return self[rows[0]] if len(rows) else None

    def add(self, points: Floats, values: Floats) -> range:
        """Take points and their values, each followed by any excesses. Returns their rows."""
        values = values.reshape(len(points), 1 + self.cube.domain.limits)
        places, violations = self.cube.place(points), violation_of(values[:, 1:])
        failed = ~np.isfinite(values[:, 0]) | np.isinf(violations)
        heights, violations = np.where(failed, np.inf, [HEIGHT * values[:, 0], violations])
        excess = np.clip(values[:, 1:], -_MOST_EXCESS, _MOST_EXCESS)
        keys, rows = (places * self._mixer).sum(axis=1), range(self.count, self.count + len(points))
        if rows.stop > len(self._table):
            self._table = np.resize(self._table, (2 * rows.stop, self._ends[-1]))
        table = np.column_stack([points, places, excess, heights, violations, keys])
        self._table[rows.start : rows.stop] = table
        self._use(rows.stop)
        self.recent.extend(rows)
        if not failed.all():
            best = self[self.ranked(np.array(rows))[0]]
            self.best = lowest(self.best or best, best)
        return rows

    def add_sample(self, evaluation: Evaluation) -> None:
        """Count an evaluation among the samples, unless it has failed."""
        if not evaluation.failed:
            self.samples.append(evaluation.row)
            self.sampled += 1

    def is_best(self, evaluation: Evaluation) -> bool:
        """Whether an evaluation is the best of them all."""
        return self.best is not None and self.best.row == evaluation.row

    def ranked(self, rows: Ints | deque[int]) -> Ints:
        """The rows, from the best on."""
        order = np.array(rows, np.int64)
        return order[np.lexsort((self.heights[order], self.violations[order]))]

    @cached_property
    def usual_excess(self) -> Floats:
        """The size of each limit's excess over the box, by the samples so far. It then stays."""
        rows = np.array(self.samples or self.usable, np.int64)
        sizes = np.median(np.abs(self.excess[rows]), axis=0)
        return np.where(sizes > 0, sizes, _MOST_EXCESS)

    def pressed(self, excess: Floats) -> Floats:
        """Excesses as the models take them. A stress may grow without bound, and wreck a fit."""
        return pressed(excess, _KNEE * self.usual_excess) if excess.size else excess

    @property
    def least(self) -> float:
        """The height to beat: that of the best feasible evaluation, or infinity."""
        return math.inf if self.best is None else self.best.fitness

    @property
    def rough(self) -> bool:
        """Whether the models have seldom been right, as among ripples or on steps."""
        return self.broken > _BROKEN_FOR_EACH_KEPT * self.kept

    @property
    def usable(self) -> Ints:
        """The rows that have not failed."""
        return np.flatnonzero(self.heights < np.inf)

    def closing_repeats(self) -> Ints:
        """The last usable row, and the unbroken series of its repeats before it."""
        rows = self.usable
        others = np.flatnonzero(self.keys[rows] != self.keys[rows[-1:]])
        return rows[others[-1] + 1 if len(others) else 0 :]

    def noise(self) -> float | None:
        """The standard deviation of a height in the latest repeats, if there are any."""
        rows = self.usable[-_REPEATS_WITHIN:]
        keys, heights = self.keys[rows], self.heights[rows]
        order = keys.argsort(kind="stable")
        repeats = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
        if not len(repeats):
            return None
        latest = repeats[order[repeats + 1].argsort()[-_REPEATS:]]
        changes = heights[order[latest + 1]] - heights[order[latest]]
        return math.hypot(*changes) / math.sqrt(2 * len(changes))


# The samples that later searches may start from.


_STARTS = 64  # the most that are kept


class Starts:
    """The best samples that no search has started from: the other basins."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._waiting: list[tuple[Evaluation, float]] = []  # with the distance to a better point

    def match(self, evaluation: Evaluation) -> bool:
        """Whether any of them is as good as this evaluation."""
        return any(sample.rank <= evaluation.rank for sample, _ in self._waiting)

    def add(self, sample: Evaluation, others: Ints | None = None) -> None:
        """Offer a sample. `others` are rows to judge it by, beside the recent ones."""
        if not sample.failed:
            distance = math.inf if others is None else self._distance_to_better(sample, others)
            self._waiting.append((sample, distance))

    def take(self, clearance: float) -> Evaluation | None:
        """The best sample with no better point within `clearance`, or else the best of all.

        A better point close by suggests a basin that is already known.
        """
        recent = np.array(self._archive.recent)
        waiting = [
            (sample, min(distance, self._distance_to_better(sample, recent)))
            for sample, distance in self._waiting
        ]
        waiting.sort(key=lambda entry: (entry[1] < clearance, entry[0].rank))
        self._waiting = waiting[1:_STARTS]
        return waiting[0][0] if waiting else None

    def _distance_to_better(self, sample: Evaluation, rows: Ints) -> float:
        archive = self._archive
        violations, lower = archive.violations[rows], archive.heights[rows] < sample.height
        better = (violations < sample.violation) | (violations == sample.violation) & lower
        offsets = archive.places[rows[better]] - sample.place
        return float(np.sqrt(np.square(offsets).sum(axis=1).min(initial=np.inf)))
