"""The archive of one run's evaluations, and the samples that later searches may start from."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from hgqga.algorithms.adaptive.space import UnitCube
from hgqga.arrays import Floats, Ints
from hgqga.fitness import violation_of

# Objective values are stored times this factor, so that a sum of a few differences cannot overflow.
VALUE_SCALE = 1 / 16

# Most models see only the recent rows or samples, so that a step costs no more late in a run.
_RECENT_ROWS, _RECENT_GENERATIONS = 300, 8  # whichever is more
_RECENT_SAMPLES = 400

# The noise is measured by the latest repeats, since it may differ where the search has moved to.
_NOISE_REPEATS = 8
_NOISE_ROWS = 1000  # how far back those are looked for

_ROUNDING = 1e-14
_MAX_EXCESS = 1e150
_EXCESS_KNEE = 2.0  # an excess beyond this many times the typical one is compressed
_ROUGH_RATIO = 2.5  # with more poor steps than this for each successful one, a function is rough
_MAX_START_CANDIDATES = 64


class Evaluation(NamedTuple):
    """One evaluated point, as the archive holds it.

    It has *failed* if its objective value or a limited output is NaN or infinite. That includes
    −inf, which no search could improve on. Its `value` and `violation` are then infinity.
    """

    row: int
    normalised: Floats
    value: float  # the objective value, times VALUE_SCALE
    excess: Floats  # over each limit, which holds at 0 and below
    violation: float

    @property
    def failed(self) -> bool:
        return self.value == math.inf

    @property
    def sort_key(self) -> tuple[float, float]:
        """A key that sorts feasible points by value, then the rest by violation, failures last."""
        return self.violation, self.value

    @property
    def feasible_value(self) -> float:
        """The objective value if the point is feasible, and otherwise infinity."""
        return math.inf if self.violation else self.value


def best_of(*evaluations: Evaluation) -> Evaluation:
    """Return the evaluation of least violation and then least value. The first wins a tie."""
    return min(evaluations, key=lambda evaluation: evaluation.sort_key)


def log_compress(numbers: Floats, knee: Floats | float) -> Floats:
    """Return the numbers unchanged within ±`knee`, and growing only logarithmically beyond."""
    sizes = np.maximum(np.abs(numbers), knee)
    compressed = np.sign(numbers) * knee * (1 + np.log(sizes) - np.log(knee))
    return np.where(sizes > knee, compressed, numbers)


class Archive:
    """Every evaluation of one run, in order.

    The arrays `points`, `normalised`, `values`, `excess`, `violations` and `keys` have a row for
    each of the `count` evaluations. Rows have the same key only if they repeat the same point.

    Attributes:
        best: the incumbent, or None while every evaluation has failed.
        recent: the rows that local models are fitted to.
        samples: the rows of the latest samples that have not failed. They are kept apart from the
            descents' points, which crowd together and would distort a model of the trend.
        sample_count: the number of such samples in the whole run.
        successful_steps: how many trust-region steps lowered the value about as predicted.
        poor_steps: how many did not.
    """

    def __init__(self, cube: UnitCube, batch: int = 1) -> None:
        self.cube = cube
        self.best: Evaluation | None = None
        self.recent: deque[int] = deque(maxlen=max(_RECENT_ROWS, _RECENT_GENERATIONS * batch))
        self.samples: deque[int] = deque(maxlen=_RECENT_SAMPLES)
        self.sample_count = self.successful_steps = self.poor_steps = 0
        self._typical_excess: Floats | None = None
        self._key_weights = np.exp(np.sin(np.arange(1, cube.size + 1)))
        self._column_ends = np.cumsum([cube.variables, cube.size, cube.domain.limits, 1, 1, 1])
        self._table = np.empty((0, self._column_ends[-1]))
        self._set_count(0)

    def _set_count(self, count: int) -> None:
        """Point `points`, `values` and the other arrays at the first `count` rows of the buffer."""
        table = self._table[:count]
        points_end, normalised_end, excess_end, *_ = self._column_ends
        self.count = count
        self.points = table[:, :points_end]
        self.normalised = table[:, points_end:normalised_end]
        self.excess = table[:, normalised_end:excess_end]
        self.values, self.violations, self.keys = table[:, excess_end:].T

    def __getitem__(self, row: int) -> Evaluation:
        value, violation = self.values.item(row), self.violations.item(row)
        return Evaluation(int(row), self.normalised[row], value, self.excess[row], violation)

    def add(self, points: Floats, results: Floats) -> range:
        """Append evaluations, and return their rows.

        For each point, `results` holds the objective value, followed by how far each constrained
        output lies past its limit. That excess is at most 0 within the limit.
        """
        results = results.reshape(len(points), 1 + self.cube.domain.limits)
        normalised, violations = self.cube.normalise(points), violation_of(results[:, 1:])
        failed = ~np.isfinite(results[:, 0]) | np.isinf(violations)
        values, violations = np.where(failed, np.inf, [VALUE_SCALE * results[:, 0], violations])
        excess = np.clip(results[:, 1:], -_MAX_EXCESS, _MAX_EXCESS)
        keys = (normalised * self._key_weights).sum(axis=1)
        rows = range(self.count, self.count + len(points))
        if rows.stop > len(self._table):
            self._table = np.resize(self._table, (2 * rows.stop, self._column_ends[-1]))
        columns = [points, normalised, excess, values, violations, keys]
        self._table[rows.start : rows.stop] = np.column_stack(columns)
        self._set_count(rows.stop)
        self.recent.extend(rows)
        if not failed.all():
            best = self[self.sort_best_first(np.array(rows))[0]]
            self.best = best_of(self.best or best, best)
        return rows

    def add_sample(self, evaluation: Evaluation) -> None:
        """Add an evaluation to `samples`, the random points of the run, unless it has failed."""
        if not evaluation.failed:
            self.samples.append(evaluation.row)
            self.sample_count += 1

    @property
    def best_feasible_value(self) -> float:
        """The least objective value of any feasible evaluation, or infinity if there is none."""
        return math.inf if self.best is None else self.best.feasible_value

    @property
    def seems_rough(self) -> bool:
        """True if most trust-region steps gained far less than their model predicted."""
        return self.poor_steps > _ROUGH_RATIO * self.successful_steps

    def is_best(self, evaluation: Evaluation) -> bool:
        """Return True if this evaluation is the best of the run so far."""
        return self.best is not None and self.best.row == evaluation.row

    def find(self, normalised: Floats) -> Evaluation | None:
        """Return the first evaluation at these unit-cube coordinates, up to rounding, or None."""
        rows = np.flatnonzero((np.abs(self.normalised - normalised) < _ROUNDING).all(axis=1))
        return self[rows[0]] if len(rows) else None

    def sort_best_first(self, rows: Ints | deque[int]) -> Ints:
        """Sort indices of evaluations by constraint violation, and then by objective value."""
        order = np.array(rows, np.int64)
        return order[np.lexsort((self.values[order], self.violations[order]))]

    def usable_rows(self) -> Ints:
        """Return the indices of the evaluations whose value and constrained outputs are finite."""
        return np.flatnonzero(self.values < np.inf)

    def typical_excess(self) -> Floats:
        """Return the median distance of each constrained output from its limit, as its scale.

        The median is taken over the exploratory samples, and the first call fixes it for the run.
        """
        if self._typical_excess is None:
            rows = np.array(self.samples or self.usable_rows(), np.int64)
            sizes = np.median(np.abs(self.excess[rows]), axis=0)
            self._typical_excess = np.where(sizes > 0, sizes, _MAX_EXCESS)
        return self._typical_excess

    def compress_excess(self, excess: Floats) -> Floats:
        """Return the outputs' distances from their limits, with large ones on a log scale.

        An output such as a stress can grow without bound, and would ruin a fit.
        """
        return log_compress(excess, _EXCESS_KNEE * self.typical_excess()) if excess.size else excess

    def final_repeats(self) -> Ints:
        """Return the indices of the last evaluations in a row that were all made at one point.

        Failed evaluations are ignored.
        """
        rows = self.usable_rows()
        others = np.flatnonzero(self.keys[rows] != self.keys[rows[-1:]])
        first = others[-1] + 1 if len(others) else 0
        return rows[first:]

    def measure_noise(self) -> float | None:
        """Return the noise's standard deviation from recent repeated points, or None if none."""
        rows = self.usable_rows()[-_NOISE_ROWS:]
        keys, values = self.keys[rows], self.values[rows]
        order = keys.argsort(kind="stable")
        repeats = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
        if not len(repeats):
            return None
        latest = repeats[order[repeats + 1].argsort()[-_NOISE_REPEATS:]]
        changes = values[order[latest + 1]] - values[order[latest]]
        return math.hypot(*changes) / math.sqrt(2 * len(changes))


class StartCandidates:
    """The best exploratory points that no local search has started from yet."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._candidates: list[tuple[Evaluation, float]] = []  # with the distance to a better point

    def has_one_as_good_as(self, evaluation: Evaluation) -> bool:
        return any(sample.sort_key <= evaluation.sort_key for sample, _ in self._candidates)

    def add(self, sample: Evaluation, other_rows: Ints | None = None) -> None:
        """Add an evaluated point from which a local search may start, unless it has failed.

        `take` passes over a point that has a better neighbour. Neighbours are sought among the
        recent evaluations, and among those with the indices `other_rows`.
        """
        if sample.failed:
            return
        distance = math.inf if other_rows is None else self._distance_to_better(sample, other_rows)
        self._candidates.append((sample, distance))

    def take(self, clearance: float) -> Evaluation | None:
        """Remove and return the best candidate that has no better point within `clearance`.

        A better point close by suggests a basin that is already known. If every candidate has one,
        the best of all is returned, and if there is no candidate, None.
        """
        recent = np.array(self._archive.recent)
        candidates = [
            (sample, min(distance, self._distance_to_better(sample, recent)))
            for sample, distance in self._candidates
        ]
        candidates.sort(key=lambda entry: (entry[1] < clearance, entry[0].sort_key))
        self._candidates = candidates[1:_MAX_START_CANDIDATES]
        return candidates[0][0] if candidates else None

    def _distance_to_better(self, sample: Evaluation, rows: Ints) -> float:
        archive = self._archive
        violations, is_lower = archive.violations[rows], archive.values[rows] < sample.value
        is_better = (violations < sample.violation) | (violations == sample.violation) & is_lower
        offsets = archive.normalised[rows[is_better]] - sample.normalised
        return float(np.sqrt(np.square(offsets).sum(axis=1).min(initial=np.inf)))
