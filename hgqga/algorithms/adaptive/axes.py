"""A search of each variable's whole range, for a function that is a sum of one term for each.

Crossover tells such a function: its two children's heights add up to their parents'. The search
of a line follows Brent-STEP: parabolas where one promises a new low, and
otherwise halving the interval that most easily could hide one.
"""

import bisect
import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from hgqga.algorithms.adaptive.lattice import Claims
from hgqga.algorithms.adaptive.memory import Known, Ring, lowest
from hgqga.arrays import Floats

_MISMATCH = 1e-3  # the most that a sum may be off by, as a share of the differences in it
_PARABOLAS = 3  # the most in a row on one line
_ROUNDING = 1e-14
_PATIENCE = 20  # evaluations for each variable without a gain, after which it pauses
_CLIFF = 5e-3  # in the cube: half a line's greatest rise within this distance is a cliff
_NOTABLE = 1e-4  # of a line's heights: a smaller gain does not renew the patience
_MAX_POINTS = 200  # on a line
_RECALLED = 400  # of the lowest earlier points, among which one on a line is sought
_HOPE = 1e-2  # of a line's heights: how far below the lowest a hidden dip is taken to go


def crossover(a: Floats, b: Floats) -> list[Floats]:
    """The two children that take their parents' variables in turn."""
    even = np.arange(len(a)) % 2 == 0
    return [np.where(even, a, b), np.where(even, b, a)]


def separable(parents: Sequence[Known], children: Sequence[Known]) -> bool:
    """Whether the children of a crossover differ from their parents, and add up to them."""
    if any(child.failed for child in children):
        return False
    (a, b), (c, d) = ([known.height for known in pair] for pair in (parents, children))
    return abs((c - a) + (d - b)) < _MISMATCH * min(abs(c - a), abs(d - a))


def lined_up(place: Floats, others: Floats) -> bool:
    """Whether any of the others differs from the place in just one variable."""
    return bool(((others != place).sum(axis=1) == 1).any())


class Axes:
    """A `Method` over real variables. After it has ended, `resume` lets it go on."""

    def __init__(self, claims: Claims, start: Known) -> None:
        self.best, self._claims = start, claims
        self._base = start  # has every line's best value; its height may be a prediction
        self._lines = [_Line(t) for t in start.place.tolist()]
        self._asked: list[int] = []  # the variables that the points change
        self.stints, self._turn, self._fruitless = 1, 0, 0
        self.refuted = False  # whether the function has turned out to be no such sum

    def granule(self) -> tuple[Floats, Floats]:
        """The whole cube."""
        return np.zeros(len(self._lines)), np.ones(len(self._lines))

    @property
    def _pauses(self) -> bool:
        # A cliff may be the edge of a forbidden region, which only a descent can follow.
        if self.stints == 1 and self._lines[self._turn].at_cliff:
            return True
        return self._fruitless >= _PATIENCE * len(self._lines)

    def resume(self) -> None:
        """Renew its patience."""
        self.stints, self._fruitless = self.stints + 1, 0

    @classmethod
    def after(cls, claims: Claims, best: Known, earlier: Ring) -> Self:
        """Goes on from the lines that earlier points lie on, if there are any."""
        starts = earlier.lowest(_RECALLED)
        start = next(
            (s for s in starts if not s.failed and lined_up(s.place, earlier.places)), best
        )
        axes = cls(claims, start)
        axes._recall(earlier)
        return axes

    def _recall(self, earlier: Ring) -> None:
        places, heights = earlier.places[::-1], earlier.heights[::-1].tolist()
        for variable, line in enumerate(self._lines):
            groups: dict[bytes, dict[float, float]] = {}
            others, ts = np.delete(places, variable, axis=1), places[:, variable].tolist()
            for rest, t, height in zip(others, ts, heights, strict=True):
                groups.setdefault(rest.tobytes(), {})[t] = height
            line.recall([group for group in groups.values() if len(group) > 1])

    def ask(self, room: int) -> list[Floats]:
        """One point on each of the next lines, after the base if that is still unknown."""
        if self.refuted:
            return []
        points: list[Floats] = []
        count, self._asked = len(self._lines), []
        if self._base is not self.best:
            points += self._claims.claim_at([self._base.place])
        for _ in range(0 if self._pauses else count):
            if len(points) == room:
                break
            variable, self._turn = self._turn, (self._turn + 1) % count
            place = self._base.place.copy()
            for t in self._lines[variable].trials():
                place[variable] = t
                if claimed := self._claims.claim_at([place]):
                    points += claimed
                    self._asked.append(variable)
                    break
        return points

    def learn(self, evaluations: list[Known]) -> None:
        """Take the heights of the points that were asked."""
        if len(evaluations) > len(self._asked):
            error = abs(evaluations[0].height - self._base.height)
            self.refuted = error > _NOTABLE * max(line.spread for line in self._lines)
            self._base = evaluations[0]
        base, gains = self._base, []
        self._fruitless += len(evaluations)
        for variable, known in zip(self._asked[::-1], evaluations[::-1], strict=False):
            line, rise = self._lines[variable], known.height - base.height
            if not self.refuted:
                line.add(float(known.place[variable]), rise, _ROUNDING * abs(base.height))
            if rise < 0:
                gains.append((variable, known))
            if -rise > _NOTABLE * line.spread:
                self._fruitless = 0
        self.best = lowest(self.best, *evaluations)
        if len(gains) == 1:
            self._base = gains[0][1]
        elif gains:
            place = base.place.copy()
            for variable, known in gains:
                place[variable] = known.place[variable]
            self._base = Known(place, base.height + sum(k.height - base.height for _, k in gains))


class _Line:
    """What is known of one variable's term: its rises above the lowest, by place."""

    def __init__(self, t: float) -> None:
        self._ts, self._rises = [t], [0.0]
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
        ease = [(ts[i + 1] - ts[i]) / (roots[i] + roots[i + 1]) for i in range(len(ts) - 1)]
        at = ease.index(max(ease))
        return [*trials, (ts[at] + ts[at + 1]) / 2]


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
