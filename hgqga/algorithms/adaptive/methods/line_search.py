"""A nearly exact search along a line. Its few trials cost less than the differences before it."""

import math

import numpy as np

from hgqga.algorithms.adaptive.archive import Evaluation, lowest
from hgqga.algorithms.adaptive.subspace import Subspace
from hgqga.arrays import Floats

_GENERATIONS = 8  # the most
_ENOUGH = 6  # trials, once they enclose a dip
_EXACT = 0.05  # of a step: the search ends when its next trial would differ by less
_EXPANSION = 4.0
_LADDER = (1.0, 2.0, 0.5, 4.0, 0.2, 1.4, 10.0, 0.05)  # of a trial, where there is room for several


class LineSearch:
    """A search along start + t · direction by parabolas, given the `slope` in t at the start."""

    def __init__(self, start: Evaluation, direction: Floats, slope: float) -> None:
        self.best, self._start, self._direction, self._slope = start, start, direction, slope
        self._rises = {0.0: 0.0}  # by t
        self._asked: list[float] = []
        self._generations = 0

    def ask(self, subspace: Subspace, room: int) -> list[Floats]:
        """The next trials, claimed, or none if the search has ended."""
        points: list[Floats] = []
        trial, self._asked = self._trial(), []
        self._generations += 1
        if trial is None or self._generations > _GENERATIONS:
            return []
        start = subspace.own(self._start.place)
        for factor in _LADDER[:room]:
            place = np.clip(start + factor * trial * self._direction, 0.0, 1.0)
            if factor * trial not in self._rises and (claimed := subspace.claim_at([place])):
                points += claimed
                self._asked.append(factor * trial)
        return points

    def learn(self, evaluations: list[Evaluation]) -> None:
        """Take the evaluations of the trials."""
        for t, evaluation in zip(self._asked, evaluations, strict=True):
            self._rises[t] = evaluation.fitness - self._start.height
        self.best = lowest(self.best, *evaluations)

    def _trial(self) -> float | None:
        """The most promising t, unless it is close to the best so far."""
        ts = sorted(self._rises)
        if len(ts) == 1:
            return 1.0 if self._slope < 0 else None
        at = min(range(len(ts)), key=lambda index: self._rises[ts[index]])
        t = ts[at]
        if at == 0:
            return min(max(self._from_slope(ts[1]), 0.1 * ts[1]), 0.5 * ts[1])
        if at == len(ts) - 1:
            trial = self._from_slope(t) if at == 1 else self._vertex(*ts[-3:])
            trial = min(trial, _EXPANSION * t)
        elif len(ts) > _ENOUGH:
            return None
        else:
            trial = min(self._vertex(*ts[at - 1 : at + 2]), (t + ts[at + 1]) / 2)
        return trial if abs(trial - t) > _EXACT * t else None

    def _from_slope(self, t: float) -> float:
        """The least of the parabola that has the start's slope and meets the trial at `t`."""
        bend = 1 - self._rises[t] / t / self._slope
        return t / (2 * bend) if bend > 0 else math.inf

    def _vertex(self, a: float, b: float, c: float) -> float:
        """The least of the parabola through three trials."""
        rises = self._rises
        left, right = (rises[b] - rises[a]) / (b - a), (rises[c] - rises[b]) / (c - b)
        if not -math.inf < left < right < math.inf:
            return math.inf
        return (a + b) / 2 + (c - a) / 2 * (left / (left - right))
