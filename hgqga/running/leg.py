"""The algorithm's side of the loop: one search, from its start to its last generation."""

import dataclasses
from typing import NamedTuple

import numpy as np

from hgqga import seeds
from hgqga.algorithms.search import Proposal, Search
from hgqga.arrays import Bits, Floats, Mask
from hgqga.ir import Batch
from hgqga.running import order
from hgqga.running.call import Settings, most_barred
from hgqga.running.history import Histories, OpenStep, Outputs, Step


class Leg(NamedTuple):
    """The part of a call that one search makes: from this step and batch on, under this budget.

    A new search takes over when the budget has grown, or when a replay has parted from its journal.
    """

    step: int
    batch: int
    maxfev: int | None
    budget: int


class LegSearch:
    """A leg's search, which first hears of the prior and of all that `histories` hold.

    The loop sees the problem's variables, and the search only its domain.
    """

    def __init__(self, settings: Settings, leg: Leg, histories: Histories, reached: Mask) -> None:
        assert settings.seed is not None  # the runner has settled it
        self._leg, self._settings, self._histories = leg, settings, histories
        self._running = (histories.nfev < leg.budget) & ~reached
        self._offered = histories.nfev.copy()  # with the repeats that the cache answers
        self._barred: Floats | None = None  # the open step's violations of known constraints
        self._barred_count = np.zeros(settings.runs, np.int64)
        proposals = [step.proposal for step in histories.steps if step.proposal is not None]
        self._levels_before = max((int(each.level.max()) for each in proposals), default=0)
        self._circuits: Batch | None = None
        self._search: Search | None = None
        if settings.caches:
            histories.start_cache()
        if settings.searches and self._running.any():
            seed = settings.seed
            if leg.step:
                seed = seeds.derive(seed, seeds.Stream.LEG, leg.step)
            left, algorithm = leg.budget - histories.nfev[self._running].min(), settings.algorithm
            self._search = algorithm.start_checked(settings.domain, settings.runs, seed, int(left))
            if (prior := settings.prior) is not None:
                for run in range(settings.runs):
                    self._observe(run, prior.x, prior.fun, prior.outputs)
            self._observe_histories()

    @property
    def over(self) -> bool:
        """Whether every run has stopped."""
        return not self._running.any() or bool(self._search and self._search.done)

    def circuits(self) -> Batch | None:
        """The next generation's circuits, if it needs any."""
        assert self._search is not None  # with every variable fixed, the first step is the last
        # Kept until they are sampled: making circuits moves the search, and a backend may fail.
        if self._circuits is None:
            self._circuits = self._search.circuits()
        return self._circuits

    def generation(self, bits: Bits | None) -> OpenStep:
        """The next generation, given the outcomes of its circuits."""
        assert self._search is not None  # it has made the circuits
        self._circuits, proposal = None, self._search.propose(bits)
        if self._levels_before:
            proposal = dataclasses.replace(proposal, level=proposal.level + self._levels_before)
        return self._admit(proposal, self._settings.space.embed(proposal.points))

    def first_step(self, point: Floats) -> OpenStep:
        """The step in which every run evaluates this point, before any generation."""
        return self._admit(None, np.tile(point, (self._settings.runs, 1, 1)))

    def _admit(self, proposal: Proposal | None, points: Floats) -> OpenStep:
        wanted = self._running[:, None].repeat(points.shape[1], axis=1)
        if proposal is not None and proposal.wanted is not None:
            wanted &= proposal.wanted
        if (constraints := self._settings.constraints) is not None:
            self._barred = np.zeros(wanted.shape)
            self._barred[wanted] = constraints.violation(points[wanted])
            wanted &= self._barred == 0
        step = self._histories.admit(proposal, points, wanted, self._leg.budget)
        return OpenStep(step, points.reshape(-1, points.shape[2]).compress(step.paid.ravel(), 0))

    def learn(self, step: Step, fun: Floats, outputs: Outputs, reached: Mask) -> None:
        """Take a step's values and outputs, and which runs are at the target."""
        nfev = self._histories.nfev
        self._running = self._running & (nfev < self._leg.budget) & ~reached
        if self._barred is not None:
            self._barred_count += (self._barred > 0).sum(axis=1)
            self._running &= (self._barred_count < most_barred(nfev)) & self._settings.searches
        if self._settings.caches:
            self._offered += step.used.sum(axis=1)
            self._running &= self._offered < self._settings.most_points
        if self._search is None or not self._running.any():
            return
        if step.proposal is None:
            self._observe_histories()
        else:
            values = order.for_search(self._settings, fun, outputs, self._barred)
            self._search.learn(values, self._running)

    def _observe_histories(self) -> None:
        for run in np.flatnonzero(self._histories.nfev).tolist():
            self._observe(run, *self._histories.of(run), self._histories.outputs_of(run))

    def _observe(self, run: int, points: Floats, fun: Floats, outputs: Outputs) -> None:
        assert self._search is not None  # it has just been started
        values = order.for_search(self._settings, fun, outputs)
        self._search.observe(run, self._settings.space.project(points), values)
