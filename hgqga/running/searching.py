"""The algorithm's side of the loop: one search, from its start to its last generation."""

import dataclasses
from typing import NamedTuple

import numpy as np

from hgqga import seeds
from hgqga.algorithms.search import Proposal, Search
from hgqga.arrays import Bits, Floats, Mask
from hgqga.ir import Batch
from hgqga.running.history import OpenStep, Record, Step
from hgqga.running.settings import Settings


class Leg(NamedTuple):
    """A stretch that one search makes, from this step and batch on, under this budget.

    A new search takes over when the budget grows, or when a replay has parted from its journal.
    """

    step: int
    batch: int
    maxfev: int | None
    budget: int


class Searching:
    """A leg's search, which first hears of the prior and of all that `record` holds.

    It speaks the problem's variables and sign to the loop, and the domain's to the search.
    """

    def __init__(self, settings: Settings, leg: Leg, record: Record, reached: Mask) -> None:
        assert settings.seed is not None  # the loop has settled it
        self.leg, self._settings, self._record = leg, settings, record
        self._running = (record.nfev < leg.budget) & ~reached
        self._offered = record.nfev.copy()  # with the repeats that the cache answers
        proposals = [step.proposal for step in record.steps if step.proposal is not None]
        self._levels_before = max((int(each.level.max()) for each in proposals), default=0)
        self._circuits: Batch | None = None
        self._search: Search | None = None
        if settings.caches:
            record.start_cache()
        if settings.searches and self._running.any():
            seed = settings.seed
            if leg.step:
                seed = seeds.derive(seed, seeds.Stream.LEG, leg.step)
            left = leg.budget - int(record.nfev[self._running].min())
            self._search = settings.algorithm.start_checked(
                settings.domain, settings.runs, seed, left
            )
            if settings.prior is not None:
                for run in range(settings.runs):
                    self._show(run, settings.prior.x, settings.prior.fun)
            self._show_record()

    @property
    def over(self) -> bool:
        """Whether every run has stopped."""
        return not np.count_nonzero(self._running) or bool(self._search and self._search.done)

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
        step = self._record.admit(proposal, points, wanted, self.leg.budget)
        return OpenStep(step, points.reshape(-1, points.shape[2]).compress(step.paid.ravel(), 0))

    def learn(self, step: Step, values: Floats, reached: Mask) -> None:
        """Take a recorded step's values, low being good, and which runs are at the target."""
        self._running = self._running & (self._record.nfev < self.leg.budget) & ~reached
        if self._settings.caches:
            self._offered += step.used.sum(axis=1)
            self._running &= self._offered < self._settings.most_points
        if self._search is None or not np.count_nonzero(self._running):
            return
        if step.proposal is None:
            self._show_record()
        else:
            self._search.learn(values, self._running)

    def _show_record(self) -> None:
        for run in np.flatnonzero(self._record.nfev).tolist():
            self._show(run, *self._record.of(run))

    def _show(self, run: int, points: Floats, values: Floats) -> None:
        assert self._search is not None  # it has just been started
        settings = self._settings
        self._search.observe(run, settings.space.project(points), settings.sign * values)
