"""The search of one basin: descents in the continuous variables, and polls of the discrete ones.

With only real variables, this is one trust-region descent, which hands over to BFGS if it is slow.

A descent holds every choice *fixed*, and an integer variable too once the trust region is narrower
than its step. Before and after each descent, a *poll* tries single moves in the fixed variables. A
move may pay only once the other variables have followed it, so the incumbent's basin also runs
*trials*: descents from the moves that the poll rejected. The main descent is paused before its
last digits, until all the trials have lost.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hgqga.algorithms.adaptive.archive import Archive, Evaluation
from hgqga.algorithms.adaptive.bfgs import BFGS
from hgqga.algorithms.adaptive.descent import Descent, StopReason
from hgqga.algorithms.adaptive.quadratic import Quadratic
from hgqga.algorithms.adaptive.space import Box, Move, Reservations, Subspace
from hgqga.algorithms.adaptive.trust_region import TrustRegion
from hgqga.arrays import Floats, Mask

_MIN_BFGS_VARIABLES = 3
_BROAD_RADIUS = 0.01  # above it, a region's shape describes the basin and not just a ripple
_PAUSE_RATIO = 1e-3  # a descent pauses when it expects less than this share of its decrease so far
_MAX_TRIALS = 10  # in a row that find nothing better
_TRIAL_LENGTH = 12  # times (variables + 1): with so many earlier evaluations, a trial seems done
_MIN_TRIAL_RADIUS = 0.03  # of the cube's diagonal


class _DescentState(NamedTuple):
    """The trust region and quadratic models that one trust-region search hands to the next.

    They are in all the coordinates of the unit cube, and not only in those that were varied.
    """

    region: TrustRegion
    models: Sequence[Quadratic] = ()

    @classmethod
    def from_method(cls, method: Descent | BFGS) -> "_DescentState":
        models = method.models if isinstance(method, Descent) else ()
        embedded = [model.substitute(method.subspace.basis.T) for model in models]
        return cls(method.subspace.embed_region(method.region), embedded)


class LocalSearch:
    """A search method that goes downhill from `start`, with `region` as its first trust region."""

    def __init__(
        self, archive: Archive, reservations: Reservations, start: Evaluation, region: TrustRegion
    ) -> None:
        self.best = start
        self._archive, self._reservations, self._cube = archive, reservations, reservations.cube
        self._fixed: Mask = (self._cube.step > region.radius) | ~self._cube.ordered
        self._method: Descent | BFGS | None = None  # None while the poll has its turn
        self._poll = Poll(reservations, start, self._fixed)
        self._after_poll: _DescentState | None = _DescentState(region)  # for a descent that is due
        self._broad = _DescentState(region)  # the latest state that had a broad region
        self._paused: Descent | None = None
        # The best evaluation when the descent began, or None if the descent may not pause again.
        self._best_before: Evaluation | None = start
        self._searched: set[bytes] = set()  # the discrete values at which descents have ended
        self._trials = 0

    @property
    def broad_region(self) -> TrustRegion | None:
        """The last wide trust region that this search had around its best point, or None."""
        return self._broad.region if self._broad.models else None

    def granule(self) -> Box:
        """Return the box in the unit cube that is being searched at present."""
        if self._method is not None:
            return self._method.granule()
        return self._cube.box(self.best.normalised, self._cube.step * self._fixed)

    def ask(self, room: int) -> list[Floats]:
        """Return the next new points to evaluate, or none if the search has ended.

        `room` is how many can be evaluated at once.
        """
        while True:
            if self._method is not None:
                outcome = self._ask_method(self._method, room)
                if not isinstance(outcome, StopReason):
                    return outcome
                if outcome is StopReason.HOPELESS and self._method.best is self.best:
                    return []
                self._on_stop(self._method, outcome)
            elif points := self._poll.ask(room):
                return points
            elif self._fixed.all():
                return []
            elif self._after_poll is not None:
                self._start_descent(self.best, self._after_poll)
            elif start := self._next_trial_start():
                self._start_trial(start)
            elif self._paused is not None:
                self._method = self._paused
                self._paused = self._best_before = None
            else:
                return []

    def learn(self, evaluations: list[Evaluation]) -> None:
        """Pass evaluations to whichever of the search's methods is running, and update `best`."""
        method = self._method or self._poll
        method.learn(evaluations)
        if method.best.sort_key < self.best.sort_key:
            self.best, self._paused, self._trials = method.best, None, 0
            if method is self._poll:
                self._after_poll = self._after_poll or self._broad
        has_best = method.best is self.best
        if has_best and isinstance(method, Descent) and method.region.radius > _BROAD_RADIUS:
            self._broad = _DescentState.from_method(method)

    def switch_to_bfgs(
        self, start: Evaluation, region: TrustRegion, *, trust_shape: bool = False
    ) -> BFGS:
        """Switch this search to BFGS on the real variables, and return the BFGS object.

        The radius of `region` gives the length of the first step, and its shape gives the initial
        Hessian. That Hessian is later scaled down, unless `trust_shape` is set.
        """
        subspace = Subspace(self._reservations, start.normalised, self._cube.real)
        self._after_poll = None
        region = subspace.restrict_region(region)
        self._method = BFGS(self._archive, subspace, start, region, trust_shape)
        return self._method

    def restore_trials(self) -> None:
        """On resuming, queue local searches from the best point's discrete neighbours.

        The neighbours are taken from the archive, and are not evaluated again. Otherwise a run that
        is resumed for one batch at a time would spend every batch on evaluating them.
        """
        archive, fixed = self._archive, self._fixed
        if fixed.all() or not fixed.any():
            return
        rows = archive.sort_best_first(archive.recent)
        settings = archive.normalised[rows][:, fixed]
        _, firsts, counts = np.unique(settings, axis=0, return_index=True, return_counts=True)
        changes = (settings[firsts] != self.best.normalised[fixed]).sum(axis=1)
        is_neighbour = np.isin(changes, (1, 2))  # another choice changes two coordinates
        is_unfinished = counts < _TRIAL_LENGTH * ((~fixed).sum() + 1)
        neighbours = [archive[row] for row in rows[firsts[is_neighbour & is_unfinished]]]
        self._paused = self._start_descent(self.best, self._broad)
        self._method = None
        self._poll = Poll(self._reservations, self.best, np.zeros_like(fixed))
        self._poll.rejected = [neighbour for neighbour in neighbours if not neighbour.failed]

    def _ask_method(self, method: Descent | BFGS, room: int) -> list[Floats] | StopReason:
        """Return up to about `room` next points of a descent or BFGS, or the reason to stop.

        A descent that has little left to gain is paused, and a slow one is replaced by BFGS.
        """
        if isinstance(method, BFGS) or method.best.violation:
            return method.ask(room)
        if self._best_before is not None and method.best is self.best and self._fixed.any():
            decrease = abs(self._best_before.value - self.best.value)
            if method.progress.expected_decrease < _PAUSE_RATIO * decrease:
                return StopReason.PAUSED
        # With room for a point in every direction, the descent's model has the gradient already.
        has_many_variables = self._cube.real.sum() >= max(_MIN_BFGS_VARIABLES, room)
        if has_many_variables and method.progress.is_slow and not method.is_constrained:
            method = self.switch_to_bfgs(method.best, _DescentState.from_method(method).region)
        return method.ask(room)

    def _start_descent(self, start: Evaluation, state: _DescentState) -> Descent:
        """Start and return a trust-region search from `start`, reusing an earlier `state`.

        Categorical variables stay fixed. So do integer variables whose step is wider than the
        region.
        """
        subspace = Subspace(self._reservations, start.normalised, ~self._fixed)
        region = subspace.restrict_region(replace(state.region, centre=start.normalised))
        models = [model.substitute(subspace.basis) for model in state.models]
        self._method = Descent(self._archive, subspace, start, region, models)
        self._after_poll, self._best_before = None, self.best
        return self._method

    def _start_trial(self, start: Evaluation) -> None:
        """Optimise the continuous variables from `start`, a discrete neighbour of the best."""
        min_radius = _MIN_TRIAL_RADIUS * math.sqrt((~self._fixed).sum())
        region = replace(self._broad.region, radius=max(self._broad.region.radius, min_radius))
        self._start_descent(start, self._broad._replace(region=region))
        self._trials += 1

    def _next_trial_start(self) -> Evaluation | None:
        """Return the next discrete neighbour of the best point to optimise from, or None.

        That is the lowest neighbour whose discrete values have not been tried yet. The result is
        None after ten neighbours have brought no gain, or if another search holds the run's best
        point.
        """
        if self._trials == _MAX_TRIALS or not self._archive.is_best(self.best):
            return None
        unsearched = (
            evaluation
            for evaluation in self._poll.rejected
            if self._discrete_key(evaluation) not in self._searched
        )
        return min(unsearched, key=lambda evaluation: evaluation.value, default=None)

    def _discrete_key(self, evaluation: Evaluation) -> bytes:
        return evaluation.normalised[~self._cube.real].tobytes()

    def _on_stop(self, method: Descent | BFGS, reason: StopReason) -> None:
        """Choose the next method, after the trust-region method or BFGS has stopped.

        If it stopped because it could not win, there is none. After BFGS comes the trust-region
        method. After the trust-region method, single changes of the discrete variables are tried.
        """
        self._method = None
        if reason is not StopReason.TOO_FINE:
            self._searched.add(self._discrete_key(method.best))
        is_lost_trial = isinstance(method, Descent) and method.best is not self.best
        if reason is StopReason.HOPELESS or is_lost_trial:
            return
        fixed = ~self._cube.real
        if isinstance(method, BFGS):
            # A model can go on where finite differences cannot: along an edge, or at a kink.
            self._fixed = fixed
            self._start_descent(method.best, _DescentState.from_method(method))
            return
        if reason is StopReason.TOO_FINE:
            fixed[method.subspace.free] = method.too_fine
        has_changed = bool((fixed != self._fixed).any())
        if has_changed:
            self._fixed, self._after_poll = fixed, _DescentState.from_method(method)
        elif reason is StopReason.PAUSED:
            self._paused = method
        if has_changed or (self._poll.best is not self.best and self._best_before is not None):
            self._poll = Poll(self._reservations, self.best, fixed)


class Poll:
    """Tries every single move in the marked discrete coordinates, and starts over after a gain.

    Attributes:
        best: the best evaluation so far, from which the moves are made.
        rejected: the evaluations since the last gain that were no better, except failed ones.
    """

    def __init__(self, reservations: Reservations, start: Evaluation, coordinates: Mask) -> None:
        self.best = start
        self.rejected: list[Evaluation] = []
        self._reservations, cube = reservations, reservations.cube
        # A choice's values are tried in random order, since their own order means nothing.
        choices = cube.moves(coordinates & ~cube.ordered)
        shuffled = [choices[index] for index in reservations.rng.permutation(len(choices))]
        self._untried = deque(cube.moves(coordinates & cube.ordered) + shuffled)
        self._tried: list[Move] = []  # since the last gain
        self._asked: list[Move] = []

    def ask(self, room: int) -> list[Floats]:
        """Return up to `room` new points that differ from the best in one discrete variable.

        If such a point violates a constraint, the other variables are changed to repair it.
        """
        reservations, cube = self._reservations, self._reservations.cube
        points: list[Floats] = []
        self._asked = []
        while self._untried and len(points) < room:
            move = self._untried.popleft()
            self._tried.append(move)
            start = cube.denormalise(self.best.normalised)
            point = cube.apply_move(start, move)
            if (point == start).all():
                continue
            others = np.asarray(cube.variable_of != cube.variable_of[move[0]])
            if reserved := reservations.reserve(reservations.make_feasible(point, others)):
                points += reserved
                self._asked.append(move)
        return points

    def learn(self, evaluations: list[Evaluation]) -> None:
        """Record the evaluated neighbours of the best point, and move to one that is better."""
        results = sorted(zip(evaluations, self._asked, strict=True), key=lambda r: r[0].sort_key)
        self.rejected += [evaluation for evaluation in evaluations if not evaluation.failed]
        gains = [move for evaluation, move in results if evaluation.sort_key < self.best.sort_key]
        if gains:
            self.best, self.rejected = results[0][0], []
            # Repeat the moves that gained first. From the new point, all the others are new again.
            rest = [move for move in self._tried if move not in gains]
            self._untried, self._tried = deque([*gains, *self._untried, *rest]), []
