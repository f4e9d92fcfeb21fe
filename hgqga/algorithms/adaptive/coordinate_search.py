"""A coordinate search of each variable's whole range, for a sum of one term for each variable.

Crossover tells such a function: its two children's heights add up to their parents'. The search
of a line follows Brent-STEP: parabolas where one promises a new low, and
otherwise halving the interval that most easily could hide one.
"""

import bisect
import math
from collections.abc import Sequence

import numpy as np

from hgqga.algorithms.adaptive.archive import Archive, Evaluation, lowest
from hgqga.algorithms.adaptive.space import Box, Subspace
from hgqga.arrays import Floats, Ints, Mask

_MISMATCH = 1e-3  # the most that a sum may be off by, as a share of the differences in it
_PARABOLAS = 3  # the most in a row on one line
_ROUNDING = 1e-14
_PATIENCE = 20  # evaluations for each variable without a gain, after which it pauses
_CLIFF = 5e-3  # in the cube: half a line's greatest rise within this distance is a cliff
_NOTABLE = 1e-4  # of a line's heights: a smaller gain does not renew the patience
_MAX_POINTS = 200  # on a line
_RECALLED = 400  # of the lowest earlier points, among which one on a line is sought
_HOPE = 1e-2  # of a line's heights: how far below the lowest a hidden dip is taken to go


def crossover(a: Floats, b: Floats, crossed: Mask) -> list[Floats]:
    """The two children that take their parents' `crossed` coordinates in turn."""
    odd = crossed.cumsum() % 2 == 1
    return [np.where(odd, a, b), np.where(odd, b, a)]


def parents_among(places: Floats, crossed: Mask) -> tuple[Floats, Floats] | None:
    """The first two rows of which a later one is a child."""
    firsts: dict[bytes, Floats] = {}
    seconds: dict[bytes, Floats] = {}
    for place in places:
        first, second = (half.tobytes() for half in crossover(place, ~crossed * place, crossed))
        a, b = firsts.setdefault(first, place), seconds.setdefault(second, place)
        if (a != b)[crossed].all():
            return a, b
    return None


def separable(family: Sequence[Evaluation | None]) -> bool:
    """Whether, of two parents and their two children, the children differ and add up to them."""
    a, b, c, d = (math.inf if member is None else member.height for member in family)
    return max(a, b, c, d) < math.inf and abs((c - a) + (d - b)) < _MISMATCH * min(
        abs(c - a), abs(d - a)
    )


def lined_up(place: Floats, others: Floats) -> bool:
    """Whether any of the others differs from the place in just one variable."""
    return bool(((others != place).sum(axis=1) == 1).any())


class CoordinateSearch:
    """A `Method`. After it has ended, `resume` lets it go on.

    It goes on from the lines that any `earlier` rows lie on.
    """

    def __init__(
        self, archive: Archive, subspace: Subspace, start: Evaluation, earlier: Ints | None
    ) -> None:
        rows = np.empty(0, np.int64) if earlier is None else earlier
        rows = rows[subspace.holds(archive.places[rows])]
        places, heights = subspace.own(archive.places[rows]), archive.heights[rows]
        best = (archive[row] for row in archive.ranked(rows)[:_RECALLED])
        lined = (b for b in best if not b.failed and lined_up(subspace.own(b.place), places))
        self.best, self._subspace = next(lined, start), subspace
        self._base = self.best  # has every line's best value; its height may be a prediction
        ts, steps = subspace.own(self.best.place).tolist(), subspace.step.tolist()
        self._lines = list(map(_Line, ts, steps))
        self._coordinates = np.flatnonzero(subspace.free).tolist()  # of the lines, in the cube
        self._asked: list[int] = []  # the lines that the points lie on
        self.stints, self._turn, self._fruitless = 1, 0, 0
        self.refuted = False  # whether the function has turned out to be no such sum
        self._recall(places[::-1], heights[::-1].tolist())

    def granule(self) -> Box:
        """The whole subspace."""
        half = np.full(self._subspace.size, 0.5)
        return self._subspace.box(half, half)

    @property
    def _pauses(self) -> bool:
        # A cliff may be the edge of a forbidden region, which only a descent can follow.
        if self.stints == 1 and self._lines[self._turn].at_cliff:
            return True
        return self._fruitless >= _PATIENCE * len(self._lines)

    def resume(self) -> None:
        """Renew its patience."""
        self.stints, self._fruitless = self.stints + 1, 0

    def _recall(self, places: Floats, heights: list[float]) -> None:
        for index, line in enumerate(self._lines):
            groups: dict[bytes, dict[float, float]] = {}
            others, ts = np.delete(places, index, axis=1), places[:, index].tolist()
            for rest, t, height in zip(others, ts, heights, strict=True):
                groups.setdefault(rest.tobytes(), {})[t] = height
            line.recall([group for group in groups.values() if len(group) > 1])

    def ask(self, room: int) -> list[Floats]:
        """One point on each of the next lines, after the base if that is still unknown."""
        if self.refuted:
            return []
        points: list[Floats] = []
        subspace, count, self._asked = self._subspace, len(self._lines), []
        if self._base is not self.best:
            points += subspace.claim_at([subspace.own(self._base.place)])
        for _ in range(0 if self._pauses else count):
            if len(points) == room:
                break
            index, self._turn = self._turn, (self._turn + 1) % count
            place = subspace.own(self._base.place).copy()
            for t in self._lines[index].trials():
                place[index] = t
                if claimed := subspace.claim_at([place]):
                    points += claimed
                    self._asked.append(index)
                    break
        return points

    def learn(self, evaluations: list[Evaluation]) -> None:
        """Take the evaluations of the points that were asked."""
        if len(evaluations) > len(self._asked):
            error = abs(evaluations[0].height - self._base.height)
            self.refuted = error > _NOTABLE * max(line.spread for line in self._lines)
            self._base = evaluations[0]
        base, gains = self._base, []
        self._fruitless += len(evaluations)
        for index, each in zip(self._asked[::-1], evaluations[::-1], strict=False):
            line, coordinate = self._lines[index], self._coordinates[index]
            rise = each.height - base.height
            if not self.refuted:
                line.add(float(each.place[coordinate]), rise, _ROUNDING * abs(base.height))
            if rise < 0:
                gains.append((coordinate, each))
            if -rise > _NOTABLE * line.spread:
                self._fruitless = 0
        self.best = lowest(self.best, *evaluations)
        if len(gains) == 1:
            self._base = gains[0][1]
        elif gains:
            place = base.place.copy()
            for coordinate, each in gains:
                place[coordinate] = each.place[coordinate]
            height = base.height + sum(each.height - base.height for _, each in gains)
            self._base = base._replace(place=place, height=height)


class _Line:
    """What is known of one variable's term: its rises above the lowest, by place."""

    def __init__(self, t: float, step: float) -> None:
        self._ts, self._rises, self._step = [t], [0.0], step
        self._parabolas, self._rounding = 0, 0.0

    @property
    def spread(self) -> float:
        """The median rise."""
        rises = sorted(filter(math.isfinite, self._rises))
        return rises[len(rises) // 2]

    @property
    def at_cliff(self) -> bool:
        """Whether a great rise or a failure lies right next to the lowest place."""
        at = self._rises.index(0.0)
        close = (i for i, t in enumerate(self._ts) if 0 < abs(t - self._ts[at]) < _CLIFF)
        highest = max(filter(math.isfinite, self._rises))
        return any(self._rises[i] > highest / 2 for i in close)

    def add(self, t: float, rise: float, rounding: float) -> None:
        """Take the rise at `t` from the lowest so far."""
        at, self._rounding = bisect.bisect(self._ts, t), rounding
        if t not in self._ts:
            self._ts.insert(at, t)
            self._rises.insert(at, rise)
            if rise < 0:
                self._rises = [other - rise for other in self._rises]

    def recall(self, groups: list[dict[float, float]]) -> None:
        """Take heights by place. Each group has a level of its own, which a shared place tells."""
        known = dict(zip(self._ts, self._rises, strict=True))
        for group in groups:
            shared = [t for t in group if math.isfinite(group[t] - known.get(t, math.inf))]
            if shared and len(known) < _MAX_POINTS // 2:
                level = group[shared[0]] - known[shared[0]]
                # A lower place is left out, to be found again: the base does not have it.
                known |= {t: y - level for t, y in group.items() if y > level and t not in known}
        self._ts = sorted(known)
        self._rises = [known[t] for t in self._ts]

    def trials(self) -> list[float]:
        """Places to try next, the best first."""
        ts = self._ts
        if len(ts) >= _MAX_POINTS:
            return []
        trials = [end for end in (0.0, 1.0) if min(abs(end - ts[0]), abs(end - ts[-1])) > 1e-3]
        if trials or len(ts) < 2:
            return trials
        worst = max(filter(math.isfinite, self._rises)) or 1.0
        rises = [min(rise / worst, 1.0) for rise in self._rises]
        vertex = _lowest_vertex(ts, rises) if self._parabolas < _PARABOLAS else None
        if vertex is not None and -vertex[0] * worst > self._rounding:
            trials.append(vertex[1])
        self._parabolas = self._parabolas + 1 if trials else 0
        # An interval's ease is the width of the parabola through its ends that dips that far.
        hope = _HOPE * self.spread / worst + 1e-30
        roots = [math.sqrt(rise + hope) for rise in rises]
        wide = [i for i in range(len(ts) - 1) if ts[i + 1] - ts[i] > 1.5 * self._step]
        wide.sort(key=lambda i: (ts[i] - ts[i + 1]) / (roots[i] + roots[i + 1]))
        return trials + [(ts[i] + ts[i + 1]) / 2 for i in wide[:1]]


def _lowest_vertex(ts: list[float], rises: list[float]) -> tuple[float, float] | None:
    """The rise and place of the lowest vertex among the parabolas through the dips."""
    vertices = []
    for at in range(1, len(ts) - 1):
        if rises[at - 1] >= rises[at] <= rises[at + 1]:
            # Three points on one side converge faster, once they are closer together.
            firsts = range(max(at - 2, 0), min(at, len(ts) - 3) + 1)
            for first in min(firsts, key=lambda i: ts[i + 2] - ts[i]), at - 1:
                (a, b, c), (p, q, r) = ts[first : first + 3], rises[first : first + 3]
                slope = (q - p) / (b - a)
                bend = ((r - q) / (c - b) - slope) / (c - a)
                if bend > 0 and ts[at - 1] < (t := (a + b - slope / bend) / 2) < ts[at + 1]:
                    vertices.append((q + (t - b) * (slope + bend * (t - a)), t))
                    break
    return min(vertices, default=None)
