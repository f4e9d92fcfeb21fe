"""The search of one basin: descents, and polls of the discrete variables that they hold."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hgqga.algorithms.adaptive.archive import Archive, Evaluation
from hgqga.algorithms.adaptive.bfgs import BFGS
from hgqga.algorithms.adaptive.descent import Descent, End
from hgqga.algorithms.adaptive.quadratic import Quadratic
from hgqga.algorithms.adaptive.space import Box, Claims, Subspace
from hgqga.algorithms.adaptive.trust_region import TrustRegion
from hgqga.arrays import Floats, Mask

# A poll: single moves in the discrete variables, away from the best point.


class Poll:
    """Tries each move in the `held` coordinates, and after a gain tries them all again.

    `losers` are the evaluations of the moves since the last gain.
    """

    def __init__(self, claims: Claims, start: Evaluation, held: Mask) -> None:
        self.best, self._claims, cube = start, claims, claims.cube
        self.losers: list[Evaluation] = []
        # The values of choices come in a random order, since theirs means nothing.
        choices = cube.moves(held & ~cube.ordered)
        shuffled = [choices[i] for i in claims.rng.permutation(len(choices))]
        self._untried = deque(cube.moves(held & cube.ordered) + shuffled)
        self._tried: list[tuple[int, int]] = []  # since the last one that gained
        self._asked: list[tuple[int, int]] = []

    def ask(self, room: int) -> list[Floats]:
        """The next free points that are one move from the best, repaired by the other variables."""
        points: list[Floats] = []
        claims, cube, self._asked = self._claims, self._claims.cube, []
        while self._untried and len(points) < room:
            self._tried.append(move := self._untried.popleft())
            point = cube.moved(start := cube.point(self.best.place), move)
            others = np.asarray(cube.variable != cube.variable[move[0]])
            if (point != start).any() and (claimed := claims.claim(claims.feasible(point, others))):
                points += claimed
                self._asked.append(move)
        return points

    def learn(self, evaluations: list[Evaluation]) -> None:
        """Take the evaluations of the points that were asked."""
        ranked = sorted(zip(evaluations, self._asked, strict=True), key=lambda pair: pair[0].rank)
        self.losers += [each for each in evaluations if not each.failed]
        if gains := [move for each, move in ranked if each.rank < self.best.rank]:
            self.best, self.losers = ranked[0][0], []
            # Go on with the moves that gained first. Every other is new again from here.
            rest = [move for move in self._tried if move not in gains]
            self._untried, self._tried = deque([*gains, *self._untried, *rest]), []


# The search of one basin: descents, and polls of the discrete variables that they hold.


_BFGS_FROM = 3  # variables
_BROAD = 0.01  # the least radius at which a region's shape speaks of the landscape, not a ripple
_SETTLED = 1e-3  # of its gain: a descent with less in sight waits until the trials are over
_TRIALS = 10  # in a row that lose
_TRIAL_LENGTH = 12  # evaluations for each variable and one more, after which a trial seems over
_TRIAL_RADIUS = 0.03  # of the diagonal, at least


class _Geometry(NamedTuple):
    """What one descent hands on to another: a region in the cube, and models of offsets there."""

    region: TrustRegion
    models: Sequence[Quadratic] = ()

    @classmethod
    def of(cls, method: Descent | BFGS) -> "_Geometry":
        models = method.models if isinstance(method, Descent) else ()
        subspace = method.subspace
        return cls(subspace.widened(method.region), [m.through(subspace.basis.T) for m in models])


class LocalSearch:
    """A `Method` that goes downhill from `start`, with `region` as its first trust region.

    With only real variables that is a descent, which hands over to BFGS if it crawls.

    A choice is always *held*, and an integer variable once the region is narrower than its step.
    Before and after each descent of the other variables, the held ones are polled. A move may gain
    only once those others follow it, so the run's best basin also tries descents from the moves
    that lost. The last digits are left until all those *trials* have lost too.
    """

    def __init__(
        self, archive: Archive, claims: Claims, start: Evaluation, region: TrustRegion
    ) -> None:
        self.best, self._archive, self._claims, self._cube = start, archive, claims, claims.cube
        self._held: Mask = (self._cube.step > region.radius) | ~self._cube.ordered
        self._method: Descent | BFGS | None = None
        self._poll = Poll(claims, start, self._held)
        self._due: _Geometry | None = _Geometry(region)  # of a descent that follows the poll
        self._broad = _Geometry(region)
        self._settled: Descent | None = None  # which waits for the trials
        self._before: Evaluation | None = start  # the best when the descent began, if it may settle
        self._tried: set[bytes] = set()  # the values of discrete variables that descents have had
        self._trials = 0

    @property
    def broad_region(self) -> TrustRegion | None:
        """The last region of a descent that was broad."""
        return self._broad.region if self._broad.models else None

    def granule(self) -> Box:
        """The box in which the proposed points lie."""
        if self._method is not None:
            return self._method.granule()
        return self._cube.box(self.best.place, self._cube.step * self._held)

    def ask(self, room: int) -> list[Floats]:
        """The next points, claimed, or none when the basin has no more to give."""
        while True:
            if self._method is not None:
                outcome = self._ask_method(self._method, room)
                if not isinstance(outcome, End):
                    return outcome
                if outcome is End.HOPELESS and self._method.best is self.best:
                    return []
                self._follow(self._method, outcome)
            elif points := self._poll.ask(room):
                return points
            elif self._held.all():
                return []
            elif self._due is not None:
                self._descend(self.best, self._due)
            elif loser := self._next_loser():
                self._try(loser)
            elif self._settled is not None:
                self._method, self._settled, self._before = self._settled, None, None
            else:
                return []

    def recall_trials(self) -> None:
        """Take the descent for settled, and earlier evaluations for its poll and trials so far.

        A run that is resumed a batch at a time would otherwise poll again after every last digit.
        """
        archive, held = self._archive, self._held
        if held.all() or not held.any():
            return
        rows = archive.ranked(archive.recent)
        values = archive.places[rows][:, held]
        _, firsts, counts = np.unique(values, axis=0, return_index=True, return_counts=True)
        changes = (values[firsts] != self.best.place[held]).sum(axis=1)  # two, for another choice
        short = counts < _TRIAL_LENGTH * ((~held).sum() + 1)
        losers = [archive[row] for row in rows[firsts[np.isin(changes, (1, 2)) & short]]]
        self._settled = self._descend(self.best, self._broad)
        self._method, self._poll = None, Poll(self._claims, self.best, held & False)
        self._poll.losers = [loser for loser in losers if not loser.failed]

    def hand_over(self, start: Evaluation, region: TrustRegion, *, trusted: bool = False) -> BFGS:
        """Let BFGS move the real variables, from a region in the cube."""
        subspace, self._due = Subspace(self._claims, start.place, self._cube.real), None
        self._method = BFGS(self._archive, subspace, start, subspace.narrowed(region), trusted)
        return self._method

    def learn(self, evaluations: list[Evaluation]) -> None:
        """Take the evaluations of the points that were asked."""
        method = self._method or self._poll
        method.learn(evaluations)
        if method.best.rank < self.best.rank:
            self.best, self._settled, self._trials = method.best, None, 0
            if method is self._poll:
                self._due = self._due or self._broad
        ahead = method.best is self.best
        if ahead and isinstance(method, Descent) and method.region.radius > _BROAD:
            self._broad = _Geometry.of(method)

    def _ask_method(self, method: Descent | BFGS, room: int) -> list[Floats] | End:
        """The method's answer, unless it is a descent that has settled or that BFGS takes over."""
        if isinstance(method, BFGS) or method.best.violation:
            return method.ask(room)
        if self._before is not None and method.best is self.best and self._held.any():
            gain = abs(self._before.height - self.best.height)
            if method.progress.in_sight < _SETTLED * gain:
                return End.SETTLED
        # With room for a point on every side of a step, the model has the slope already.
        wide = self._cube.real.sum() >= max(_BFGS_FROM, room)
        if wide and method.progress.crawling and not method.bound:
            method = self.hand_over(method.best, _Geometry.of(method).region)
        return method.ask(room)

    def _try(self, loser: Evaluation) -> None:
        """Open a trial, with what the last broad descent had learnt."""
        region, least = self._broad.region, _TRIAL_RADIUS * math.sqrt((~self._held).sum())
        region = replace(region, radius=max(region.radius, least))
        self._descend(loser, self._broad._replace(region=region))
        self._trials += 1

    def _descend(self, start: Evaluation, geometry: _Geometry) -> Descent:
        """Open a descent of the variables that are not held."""
        subspace = Subspace(self._claims, start.place, ~self._held)
        region = subspace.narrowed(replace(geometry.region, centre=start.place))
        models = [model.through(subspace.basis) for model in geometry.models]
        self._method = Descent(self._archive, subspace, start, region, models)
        self._due, self._before = None, self.best
        return self._method

    def _follow(self, method: Descent | BFGS, end: End) -> None:
        """Decide what comes after a method that has ended."""
        self._method, discrete = None, ~self._cube.real
        if end is not End.TOO_FINE:
            self._tried.add(method.best.place[discrete].tobytes())
        if end is End.HOPELESS or (method.best is not self.best and isinstance(method, Descent)):
            return
        if isinstance(method, BFGS):
            # A model can go on where differences cannot: along an edge, or at a kink.
            self._held = discrete
            self._descend(method.best, _Geometry.of(method))
            return
        held = discrete.copy()
        if end is End.TOO_FINE:
            held[method.subspace.free] = method.too_fine
        if changed := bool((held != self._held).any()):
            self._held, self._due = held, _Geometry.of(method)
        elif end is End.SETTLED:
            self._settled = method
        if changed or (self._poll.best is not self.best and self._before is not None):
            self._poll = Poll(self._claims, self.best, held)

    def _next_loser(self) -> Evaluation | None:
        """The lowest of the poll's losers whose discrete values no descent has had."""
        if self._trials == _TRIALS or not self._archive.is_best(self.best):
            return None
        losers, discrete = self._poll.losers, ~self._cube.real
        new = (each for each in losers if each.place[discrete].tobytes() not in self._tried)
        return min(new, key=lambda each: each.height, default=None)
