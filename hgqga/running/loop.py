"""The one loop: circuits → backend → objective → algorithm, for any number of runs."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hgqga import seeds
from hgqga.algorithms.base import Proposal, Search
from hgqga.arrays import Floats, Ints
from hgqga.backends import Backend
from hgqga.ir import Batch
from hgqga.running import result
from hgqga.running.history import Record, Step
from hgqga.running.journal import Journal
from hgqga.running.journal.fingerprint import fingerprint
from hgqga.running.result import Results
from hgqga.running.sampling import Supply, Watch
from hgqga.running.settings import Settings


class Loop:
    """Hands out points and takes their values, in any order, until every run has ended."""

    def __init__(
        self,
        settings: Settings,
        backend: Backend,
        supply: Supply,
        *,
        journal: Path | None = None,
        callback: Callable[[Results], object] | None = None,
        args: tuple[Any, ...] = (),
        watch: Watch | None = None,
    ) -> None:
        self._backend, self._callback = backend.settings(), callback
        self._journal = None
        seed = seeds.fresh() if settings.seed is None else settings.seed
        if journal is not None:
            described = {**settings.describe(), "backend": self._backend, "args": fingerprint(args)}
            self._journal = Journal(journal, described)
            seed = self._journal.seed
        if settings.seed is None:
            settings = dataclasses.replace(settings, seed=seed)
        self.settings = settings
        try:
            self._sampler = supply.sampler(settings, backend, self._journal, watch)
        except BaseException:
            self.close()
            raise
        runs, space = settings.runs, settings.space
        self._record = Record(runs, settings.budget, len(space.low), settings.cache)
        self._search: Search | None = None
        if settings.searches:
            self._search = settings.algorithm.start(settings.domain, runs, seed, settings.budget)
        self._start = settings.x0 if settings.searches else space.low
        self._running = np.ones(runs, bool)
        self._nit = np.zeros(runs, np.int64)
        self._status = result.RUNNING
        self._circuits: Batch | None = None
        self._step: Step | None = None

    @property
    def done(self) -> bool:
        """Whether every run has ended."""
        # The cache or the journal may supply all that is left. Without them, don't open a step
        # only to find out: that would send a job.
        while self._idle and (
            self.settings.cache
            or (self._journal and self._journal.has_values(len(self._record.steps)))
        ):
            self._open_step()
        return self._status != result.RUNNING

    @property
    def _idle(self) -> bool:
        return self._step is None and self._status == result.RUNNING

    @property
    def evaluations(self) -> int:
        """The evaluations so far, over all runs."""
        return int(self._record.nfev.sum() + (0 if self._step is None else self._known.sum()))

    def ask(self) -> tuple[Ints, Floats]:
        """The current step's points that still lack a value, and their places in it."""
        while self._idle:
            self._open_step()
        if self._step is None:
            return np.empty(0, np.int64), np.empty((0, len(self.settings.space.low)))
        places = (~self._known).nonzero()[0]
        return places, self._points.take(places, axis=0)

    def label(self, place: int) -> tuple[int, int]:
        """The run of an asked point, from 0, and the number of its evaluation there, from 1."""
        assert self._step is not None  # it has been asked for
        run, column = divmod(int(np.flatnonzero(self._step.paid)[place]), self._step.paid.shape[1])
        return run, int(self._step.slots[run, column]) + 1

    def tell(self, places: Ints | int, values: Floats | float) -> None:
        """Take values of the current step, as they arrive."""
        if self._journal:
            at = np.atleast_1d(places)
            step = len(self._record.steps)
            self._journal.add_values(step, at, self._points[at], np.atleast_1d(values))
        self._values[places] = values
        self._known[places] = True

    def advance(self) -> None:
        """Close the current step, if all its values have arrived."""
        step, settings = self._step, self.settings
        if step is None or np.count_nonzero(self._known) < len(self._known):
            return
        self._step = None
        values = settings.sign * self._record.add(step, self._points, self._values)
        if step.proposal is not None:
            self._nit = self._nit + np.logical_or.reduce(step.used, axis=1)
        self._running = self._running & (self._record.nfev < settings.budget)
        if settings.target is not None:
            self._running &= ~(values <= settings.sign * settings.target).any(axis=1)
        if not self._teach(step, values):
            self._status = result.FINISHED
        if step.proposal is not None and self._callback_stops() and self._idle:
            self._status = result.CALLBACK
        if self._status != result.RUNNING:
            self.close()

    def _teach(self, step: Step, values: Floats) -> bool:
        """Pass the values on to the algorithm. Returns whether the search goes on."""
        if self._search is None or not np.count_nonzero(self._running):
            return False
        if step.proposal is None:
            for run, value in enumerate(values):
                self._search.observe(run, self.settings.space.project(self._points[:1]), value)
        else:
            self._search.learn(values, self._running)
        return not self._search.done

    def _callback_stops(self) -> bool:
        if self._callback is None:
            return False
        try:
            verdict = self._callback(self.results())
        except StopIteration:
            return True
        return verdict is True or verdict is np.True_

    def _open_step(self) -> None:
        proposal = None
        if self._start is not None and not self._record.steps:
            points = np.tile(self._start, (self.settings.runs, 1, 1))
        else:
            proposal = self._propose()
            points = self.settings.space.embed(proposal.points)
        wanted = self._running[:, None].repeat(points.shape[1], axis=1)
        if proposal is not None and proposal.wanted is not None:
            wanted &= proposal.wanted
        step = self._record.admit(proposal, points, wanted)
        self._points = points.reshape(-1, points.shape[2]).compress(step.paid.ravel(), axis=0)
        self._values, self._known = np.empty(len(self._points)), np.zeros(len(self._points), bool)
        self._step = step
        if self._journal:
            for places, values in self._journal.values(len(self._record.steps), self._points):
                self._values[places], self._known[places] = values, True
        self.advance()

    def _propose(self) -> Proposal:
        assert self._search is not None  # with every variable fixed, the first step is the last
        # Kept until it is sampled: making circuits moves the search, and a backend may fail.
        if self._circuits is None:
            self._circuits = self._search.circuits()
        bits = None
        if self._circuits is not None:
            bits = self._sampler.outcomes(self._circuits, self.settings.algorithm.shots_per_circuit)
        self._circuits = None
        return self._search.propose(bits)

    def results(self) -> Results:
        """The results as of the last whole step."""
        return Results(self.settings, self._backend, self._record, self._nit, self._status)

    def abandon(self) -> Results:
        """The results with the values of an unfinished step too. The loop cannot go on."""
        if self._step is not None:
            step, self._step = self._step, None
            paid = np.zeros_like(step.paid)
            paid[step.paid] = self._known
            slots = paid.cumsum(axis=1) + self._record.nfev[:, None] - 1
            arrived = Step(step.proposal, paid, paid, slots)
            self._record.add(arrived, self._points[self._known], self._values[self._known])
        return self.results()

    def close(self) -> None:
        """Let go of the journal."""
        if self._journal:
            self._journal.close()
