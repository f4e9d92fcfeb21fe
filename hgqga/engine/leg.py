"""An algorithm's search, fitted to a problem and a budget for one leg of a call.

A leg is the part of a call that one search makes. Most calls have one leg; `replay.py` starts more.
"""

import dataclasses

import numpy as np

from hgqga import seeds
from hgqga.algorithms.search import Proposal, Search
from hgqga.arrays import Bits, Floats, Mask, Outputs, any_true
from hgqga.call import Settings, max_rejected
from hgqga.engine.answers import values_for_search
from hgqga.history import Histories, PendingStep, Step
from hgqga.ir import Batch
from hgqga.journal import Leg


class LegSearch:
    """Wraps an algorithm's `Search`, to enforce the budget and target and to convert its points.

    The search sees only the variables that are not fixed, and always minimises. It is first told of
    the user's earlier evaluations, and of everything that `histories` already hold.
    """

    def __init__(self, settings: Settings, leg: Leg, histories: Histories, at_target: Mask) -> None:
        self._settings, self._budget, self._histories = settings, leg.budget, histories
        self._running = (histories.nfev < leg.budget) & ~at_target
        self._first_point = None if histories.steps else settings.first_point
        self._points_used = histories.nfev.copy()  # by each run, cached points included
        self._points_rejected = np.zeros(settings.runs, np.int64)  # for violating a constraint
        self._violations: Floats | None = None  # of the constraints, by the pending step's points
        proposals = [step.proposal for step in histories.steps if step.proposal is not None]
        self._earlier_levels = max((int(proposal.level.max()) for proposal in proposals), default=0)
        self._circuits: Batch | None = None
        self._has_made_circuits = False
        if settings.uses_cache:
            histories.start_cache()
        self._search: Search | None = None
        if settings.problem.space.has_free_variables and self._running.any():
            self._start_search(leg)

    def _start_search(self, leg: Leg) -> None:
        settings, seed = self._settings, self._settings.seed
        assert seed is not None  # the runner has chosen one
        if leg.step:
            seed = seeds.derive(seed, seeds.Stream.LEG, leg.step)
        remaining = int(leg.budget - self._histories.nfev[self._running].min())
        algorithm = settings.algorithm
        self._search = algorithm.start_checked(settings.domain, settings.runs, seed, remaining)
        if (prior := settings.prior) is not None:
            for run in range(settings.runs):
                self._observe(run, prior.x, prior.fun, prior.outputs)
        self._observe_histories()

    def is_over(self) -> bool:
        """Return True if every run has stopped, or the search has nothing more to propose."""
        return not any_true(self._running) or bool(self._search and self._search.done)

    def circuits(self) -> Batch | None:
        """Return the next generation's circuits, or None if it needs none.

        Until `propose`, asking again returns the same circuits, so a backend that has failed can
        be tried again.
        """
        if self._first_point is None and not self._has_made_circuits:
            assert self._search is not None  # with every variable fixed, one step is all there is
            self._circuits, self._has_made_circuits = self._search.circuits(), True
        return self._circuits

    def propose(self, bits: Bits | None) -> PendingStep:
        """Return the next generation's points, given the measured bits of `circuits()`, if any."""
        if self._first_point is not None:
            points = np.tile(self._first_point, (self._settings.runs, 1, 1))
            self._first_point = None
            return self._new_step(None, points)
        assert self._search is not None  # it has made the circuits
        self._circuits, self._has_made_circuits = None, False
        proposal = self._search.propose(bits)
        if self._earlier_levels:
            proposal = dataclasses.replace(proposal, level=proposal.level + self._earlier_levels)
        return self._new_step(proposal, self._settings.problem.space.embed(proposal.points))

    def _new_step(self, proposal: Proposal | None, points: Floats) -> PendingStep:
        """Return the generation to evaluate: the proposed points of the runs that still go on.

        Points that violate a constraint are left out. `proposal` is None for `x0`.
        """
        wanted = self._running[:, None].repeat(points.shape[1], axis=1)
        if proposal is not None and proposal.wanted is not None:
            wanted &= proposal.wanted
        if (constraints := self._settings.problem.constraints) is not None:
            self._violations = np.zeros(wanted.shape)
            self._violations[wanted] = constraints.violation(points[wanted])
            wanted &= self._violations == 0
        return self._histories.new_step(proposal, points, wanted, self._budget)

    def learn(self, step: Step, fun: Floats, outputs: Outputs, at_target: Mask) -> None:
        """Pass a step's values (runs, k) on to the search, and stop the runs that are done.

        A run is done when it is `at_target` or has spent its budget, or when too many of its points
        were repeats or violated a constraint.
        """
        settings, nfev = self._settings, self._histories.nfev
        self._running = self._running & (nfev < self._budget) & ~at_target
        if self._violations is not None:
            self._points_rejected += (self._violations > 0).sum(axis=1)
            self._running &= self._points_rejected < max_rejected(nfev)
            self._running &= self._search is not None  # the only point may have been rejected
        if settings.uses_cache:
            self._points_used += step.used.sum(axis=1)
            self._running &= self._points_used < settings.max_points
        if self._search is None or not any_true(self._running):
            return
        if step.proposal is None:
            self._observe_histories()
        else:
            values = values_for_search(settings, fun, outputs, self._violations)
            self._search.learn(values, self._running)

    def _observe_histories(self) -> None:
        for run in np.flatnonzero(self._histories.nfev).tolist():
            self._observe(run, *self._histories.of_run(run))

    def _observe(self, run: int, points: Floats, fun: Floats, outputs: Outputs) -> None:
        """Pass evaluations that the algorithm did not propose, such as `x0`, to one of its runs."""
        assert self._search is not None  # it has been started
        values = values_for_search(self._settings, fun, outputs)
        self._search.observe(run, self._settings.problem.space.project(points), values)
