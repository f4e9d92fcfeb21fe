"""A search of each variable's whole range in turn, for separable functions.

A function is separable if it is a sum of one term for each variable. Crossover tests for that: the
values of two children then add up to those of their parents. Each variable's *line* is searched
as in Brent-STEP: by parabolic interpolation where that predicts a new minimum, and otherwise by
halving the interval that could most easily hide one. A position on a line is called t.
"""

import bisect
import math
from collections.abc import Sequence

import numpy as np

from hgqga.algorithms.adaptive.archive import Archive, Evaluation, best_of
from hgqga.algorithms.adaptive.space import Box, Subspace
from hgqga.arrays import Floats, Ints, Mask

_ADDITIVE_TOLERANCE = 1e-3  # how far the sums may differ, as a share of the differences in them
_ROUNDING = 1e-14
_PATIENCE = 20  # evaluations for each variable without a decrease, after which the search pauses
_SIGNIFICANT = 1e-4  # of a line's spread: a smaller decrease or prediction error does not count
_MAX_EARLIER_STARTS = 400  # the best earlier evaluations, among which one on a line is looked for

_MAX_LINE_POINTS = 200
_MAX_PARABOLAS = 3  # in a row on one line
_JUMP_DISTANCE = 5e-3  # half of a line's range of values within this distance counts as a jump
_HIDDEN_DEPTH = 1e-2  # of a line's spread: how far below the best a hidden minimum is assumed to be


def crossover(a: Floats, b: Floats, crossed: Mask) -> list[Floats]:
    """Return two children that take each `crossed` coordinate from the other parent by turns.

    The first child has a's value in the first such coordinate, b's in the second, and so on. The
    second child has the opposite. The parents should agree in all other coordinates.
    """
    odd = crossed.cumsum() % 2 == 1
    return [np.where(odd, a, b), np.where(odd, b, a)]


def find_parents(normalised: Floats, crossed: Mask) -> tuple[Floats, Floats] | None:
    """Find two rows of `normalised` (points, coordinates) that a later row was mixed from.

    The later row takes the coordinates marked in `crossed` from the two by turns. Returns the first
    such pair, or None if there is none.
    """
    by_first_half: dict[bytes, Floats] = {}
    by_second_half: dict[bytes, Floats] = {}
    for child in normalised:
        first_half, second_half = crossover(child, ~crossed * child, crossed)
        a = by_first_half.setdefault(first_half.tobytes(), child)
        b = by_second_half.setdefault(second_half.tobytes(), child)
        if (a != b)[crossed].all():
            return a, b
    return None


def is_additive(family: Sequence[Evaluation | None]) -> bool:
    """Return True if the sum of two children's values equals the sum of their parents'.

    That holds for a separable function. `family` is the two parents and then the two children. The
    result is False if one is missing or has failed, or if a child merely has the value of the first
    parent.
    """
    a, b, c, d = (math.inf if member is None else member.value for member in family)
    if max(a, b, c, d) == math.inf:
        return False
    return abs((c - a) + (d - b)) < _ADDITIVE_TOLERANCE * min(abs(c - a), abs(d - a))


def shares_a_line(point: Floats, others: Floats) -> bool:
    """Return True if any row of `others` differs from the point in exactly one coordinate."""
    return bool(((others != point).sum(axis=1) == 1).any())


class CoordinateSearch:
    """A search method that minimises along each coordinate in turn, over its whole range.

    It stops when it has gained nothing for a while, and `resume` lets it go on. `earlier_rows` are
    the indices of a previous run's evaluations. If that run was a coordinate search too, this one
    continues where it ended, and ignores `start`.

    Attributes:
        resumed: True once `resume` has been called.
        found_inseparable: True if a value has contradicted the assumption of separability.
    """

    def __init__(
        self, archive: Archive, subspace: Subspace, start: Evaluation, earlier_rows: Ints | None
    ) -> None:
        rows = np.empty(0, np.int64) if earlier_rows is None else earlier_rows
        rows = rows[subspace.contains(archive.normalised[rows])]
        earlier, values = subspace.project(archive.normalised[rows]), archive.values[rows]
        for row in archive.sort_best_first(rows)[:_MAX_EARLIER_STARTS]:
            candidate = archive[row]
            if not candidate.failed and shares_a_line(
                subspace.project(candidate.normalised), earlier
            ):
                start = candidate
                break
        self.best, self._subspace = start, subspace
        self.resumed = self.found_inseparable = False
        self._base = start  # has the best position on every line; its value may be a prediction
        positions = subspace.project(start.normalised).tolist()
        self._lines = list(map(_CoordinateLine, positions, subspace.step.tolist()))
        self._coordinates = np.flatnonzero(subspace.free).tolist()  # of the lines, in the cube
        self._asked: list[int] = []  # the line of each asked point
        self._next_line = self._evaluations_since_gain = 0
        self._restore_lines(earlier[::-1], values[::-1].tolist())

    def granule(self) -> Box:
        """Return the box being searched: the whole range of every coordinate that it varies."""
        half = np.full(self._subspace.size, 0.5)
        return self._subspace.box(half, half)

    def resume(self) -> None:
        """Let the search go on after it has stopped for lack of progress."""
        self.resumed, self._evaluations_since_gain = True, 0

    def ask(self, room: int) -> list[Floats]:
        """Return up to `room` new points, each varying one coordinate, or none if it has stopped.

        The point that combines every coordinate's best position comes first, if it is not yet
        evaluated.
        """
        if self.found_inseparable:
            return []
        subspace, base = self._subspace, self._subspace.project(self._base.normalised)
        self._asked = []
        points = [] if self._base is self.best else subspace.reserve_nearest([base])
        if self._should_pause():
            return points
        for _ in self._lines:
            if len(points) == room:
                break
            index = self._next_line
            self._next_line = (index + 1) % len(self._lines)
            target = base.copy()
            for t in self._lines[index].next_positions():
                target[index] = t
                if reserved := subspace.reserve_nearest([target]):
                    points += reserved
                    self._asked.append(index)
                    break
        return points

    def learn(self, evaluations: list[Evaluation]) -> None:
        """Record the values of the points that `ask` returned, and update the base point.

        Each point differs from the base point in one coordinate. The new base point takes every
        coordinate that brought an improvement.
        """
        if len(evaluations) > len(self._asked):  # the first is the base, which was a prediction
            error = abs(evaluations[0].value - self._base.value)
            self.found_inseparable = error > _SIGNIFICANT * max(line.spread for line in self._lines)
            self._base = evaluations[0]
        base, gains = self._base, []
        self._evaluations_since_gain += len(evaluations)
        for index, evaluation in zip(self._asked[::-1], evaluations[::-1], strict=False):
            line, coordinate = self._lines[index], self._coordinates[index]
            delta = evaluation.value - base.value
            if not self.found_inseparable:
                t = float(evaluation.normalised[coordinate])
                line.add(t, delta, _ROUNDING * abs(base.value))
            if delta < 0:
                gains.append((coordinate, evaluation))
            if -delta > _SIGNIFICANT * line.spread:
                self._evaluations_since_gain = 0
        self.best = best_of(self.best, *evaluations)
        if len(gains) == 1:
            self._base = gains[0][1]
        elif gains:
            combined = base.normalised.copy()
            for coordinate, evaluation in gains:
                combined[coordinate] = evaluation.normalised[coordinate]
            value = base.value + sum(evaluation.value - base.value for _, evaluation in gains)
            self._base = base._replace(normalised=combined, value=value)

    def _should_pause(self) -> bool:
        # A jump may be the edge of a forbidden region, which only a descent can follow.
        if not self.resumed and self._lines[self._next_line].has_jump_at_best():
            return True
        return self._evaluations_since_gain >= _PATIENCE * len(self._lines)

    def _restore_lines(self, points: Floats, values: list[float]) -> None:
        """Seed each coordinate's search with earlier points that differ only in that coordinate."""
        for index, line in enumerate(self._lines):
            groups: dict[bytes, dict[float, float]] = {}
            others, ts = np.delete(points, index, axis=1), points[:, index].tolist()
            for rest, t, value in zip(others, ts, values, strict=True):
                groups.setdefault(rest.tobytes(), {})[t] = value
            line.restore([group for group in groups.values() if len(group) > 1])


class _CoordinateLine:
    """The values tried for one coordinate, and how much worse than the best each one was."""

    def __init__(self, t: float, step: float) -> None:
        self._ts, self._deltas, self._step = [t], [0.0], step
        self._parabolas_in_a_row, self._rounding = 0, 0.0

    @property
    def spread(self) -> float:
        """The median amount by which the values tried along this coordinate exceed the best one."""
        deltas = sorted(filter(math.isfinite, self._deltas))
        return deltas[len(deltas) // 2]

    def has_jump_at_best(self) -> bool:
        """Return True if the function jumps right beside the best setting of this coordinate.

        A jump is a failure, or a rise by over half of the range of all the values seen.
        """
        best = self._ts[self._deltas.index(0.0)]
        highest = max(filter(math.isfinite, self._deltas))
        return any(
            0 < abs(t - best) < _JUMP_DISTANCE and delta > highest / 2
            for t, delta in zip(self._ts, self._deltas, strict=True)
        )

    def add(self, t: float, delta: float, rounding: float) -> None:
        """Record that the value at position `t` is `delta` above the best, ± `rounding`."""
        self._rounding = rounding
        if t not in self._ts:
            index = bisect.bisect(self._ts, t)
            self._ts.insert(index, t)
            self._deltas.insert(index, delta)
            if delta < 0:
                self._deltas = [other - delta for other in self._deltas]

    def restore(self, groups: list[dict[float, float]]) -> None:
        """Add earlier evaluations along this coordinate, as dicts from its setting to the value.

        In each dict the other variables were constant, which shifts all its values alike. So a dict
        is used only if it has a setting that is known here already, which reveals the shift.
        """
        deltas = dict(zip(self._ts, self._deltas, strict=True))
        for group in groups:
            shared = [t for t in group if math.isfinite(group[t] - deltas.get(t, math.inf))]
            if shared and len(deltas) < _MAX_LINE_POINTS // 2:
                shift = group[shared[0]] - deltas[shared[0]]
                # A better position is left to be found again, since the base does not have it.
                deltas |= {t: y - shift for t, y in group.items() if y > shift and t not in deltas}
        self._ts = sorted(deltas)
        self._deltas = [deltas[t] for t in self._ts]

    def next_positions(self) -> list[float]:
        """Return the positions on the line that are worth trying next, the most promising first."""
        ts = self._ts
        if len(ts) >= _MAX_LINE_POINTS:
            return []
        positions = [end for end in (0.0, 1.0) if min(abs(end - ts[0]), abs(end - ts[-1])) > 1e-3]
        if positions or len(ts) < 2:
            return positions
        worst = max(filter(math.isfinite, self._deltas)) or 1.0
        deltas = [min(delta / worst, 1.0) for delta in self._deltas]
        vertex = _lowest_vertex(ts, deltas) if self._parabolas_in_a_row < _MAX_PARABOLAS else None
        if vertex is not None and -vertex[0] * worst > self._rounding:
            positions.append(vertex[1])
        self._parabolas_in_a_row = self._parabolas_in_a_row + 1 if positions else 0
        # The easiest interval has the widest parabola that joins its ends and dips to that depth.
        depth = _HIDDEN_DEPTH * self.spread / worst + 1e-30
        roots = [math.sqrt(delta + depth) for delta in deltas]
        divisible = [i for i in range(len(ts) - 1) if ts[i + 1] - ts[i] > 1.5 * self._step]
        divisible.sort(key=lambda i: (ts[i] - ts[i + 1]) / (roots[i] + roots[i + 1]))
        return positions + [(ts[i] + ts[i + 1]) / 2 for i in divisible[:1]]


def _lowest_vertex(ts: list[float], values: list[float]) -> tuple[float, float] | None:
    """Fit a parabola at each local minimum of the values, and return the lowest vertex, or None.

    The vertex is returned as (value, t). The positions `ts` must be sorted.
    """
    vertices = []
    for middle in range(1, len(ts) - 1):
        if values[middle - 1] >= values[middle] <= values[middle + 1]:
            # Three points on one side converge faster, once they are the closest together.
            firsts = range(max(middle - 2, 0), min(middle, len(ts) - 3) + 1)
            for first in min(firsts, key=lambda i: ts[i + 2] - ts[i]), middle - 1:
                a, b, c = ts[first : first + 3]
                fa, fb, fc = values[first : first + 3]
                slope = (fb - fa) / (b - a)
                curvature = ((fc - fb) / (c - b) - slope) / (c - a)
                if curvature > 0:
                    t = (a + b - slope / curvature) / 2
                    if ts[middle - 1] < t < ts[middle + 1]:
                        vertices.append((fb + (t - b) * (slope + curvature * (t - a)), t))
                        break
    return min(vertices, default=None)
