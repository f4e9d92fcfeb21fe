"""The one loop: circuits → backend → objective → algorithm, for any number of runs."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hgqga import checks, seeds
from hgqga.arrays import Floats, Ints
from hgqga.backends import Backend
from hgqga.running import result
from hgqga.running.answers import at_target, estimates
from hgqga.running.history import OpenStep, Record
from hgqga.running.journal import Course, Parted
from hgqga.running.result import Results
from hgqga.running.sampling import Supply, Watch
from hgqga.running.searching import Leg, Searching
from hgqga.running.settings import Settings


class Loop:
    """Hands out points and takes their values, in any order, until every run has ended.

    With a journal it first replays the stored course. If the search parts from that course, the
    rest of the stored evaluations are adopted as they are, and a new search learns from them all.
    """

    def __init__(
        self,
        settings: Settings,
        backend: Backend,
        supply: Supply,
        *,
        journal: Path | Course | None = None,
        callback: Callable[[Results], object] | None = None,
        args: tuple[Any, ...] = (),
        watch: Watch | None = None,
    ) -> None:
        self._backend, self._callback = backend.settings(), callback
        if isinstance(journal, Path):
            journal = Course(journal, settings, self._backend, args)
        if journal is not None:
            settings = journal.settings
        elif settings.seed is None:
            settings = dataclasses.replace(settings, seed=seeds.fresh())
        self.settings, self._course = settings, journal
        self._record = Record(settings.runs, settings.budget, len(settings.space.low))
        self._number = 0  # of the current step
        self._nit = np.zeros(settings.runs, np.int64)
        self._status = result.RUNNING
        self._open: OpenStep | None = None
        self._searching: Searching | None = None  # None too while stored steps are adopted
        try:
            if not settings.searches:
                checks.warn(result.ALL_FIXED)
            earlier = np.empty(0) if settings.prior is None else settings.sign * settings.prior.fun
            least = np.full((settings.runs, 1), np.fmin.reduce(earlier, initial=np.nan))
            self._reached = at_target(settings, self._record, least)
            self._sampler = supply.sampler(settings, backend, journal, watch)
            if journal is None:
                self._begin(Leg(0, 0, settings.maxfev, settings.budget))
            self._settle()
        except BaseException:
            self.close()
            raise

    @property
    def done(self) -> bool:
        """Whether every run has ended."""
        # The cache or the journal may supply all that is left. Without them, don't open a step
        # only to find out: that would send a job.
        while self._idle and (self.settings.caches or self._replaying):
            self._open_step()
        return self._status != result.RUNNING

    @property
    def _idle(self) -> bool:
        return self._open is None and self._status == result.RUNNING

    @property
    def _replaying(self) -> Course | None:
        """The journal, while it holds the current step."""
        return self._course if self._course and self._course.reaches(self._number) else None

    @property
    def evaluations(self) -> int:
        """The evaluations so far, over all runs."""
        return int(self._record.nfev.sum() + (0 if self._open is None else self._open.known.sum()))

    @property
    def has_values(self) -> bool:
        """Whether any evaluation so far has not failed."""
        return not np.isnan(self._so_far().values()).all()

    @property
    def waiting(self) -> bool:
        """Whether points that have been asked for still lack their values."""
        return self._open is not None and not self._open.complete

    def ask(self) -> tuple[Ints, Floats]:
        """The current step's points that still lack a value, and their places in it."""
        while self._idle:
            self._open_step()
        if self._open is None:
            return np.empty(0, np.int64), np.empty((0, len(self.settings.space.low)))
        places = (~self._open.known).nonzero()[0]
        return places, self._open.points.take(places, axis=0)

    def label(self, place: int) -> tuple[int, int]:
        """The run of an asked point, from 0, and the number of its evaluation there, from 1."""
        assert self._open is not None  # it has been asked for
        runs, slots = self._open.step.labels
        return int(runs[place]), int(slots[place]) + 1

    def tell(self, places: Ints | int, values: Floats | float) -> None:
        """Take values of the current step, as they arrive."""
        assert self._open is not None  # they have been asked for
        if self._course is not None:
            self._course.add_values(self._number, self._open, *np.atleast_1d(places, values))
        self._open.put(places, values)

    def advance(self) -> None:
        """Close the current step, if all its values have arrived."""
        opened, settings = self._open, self.settings
        if opened is None or not opened.complete:
            return
        is_generation = self._first_point is None
        self._open, self._number = None, self._number + 1
        values = settings.sign * self._record.add(opened)
        if is_generation:
            used = opened.step.used
            self._nit = self._nit + (np.count_nonzero(used) == used.size or used.any(axis=1))
        if settings.target is not None:
            self._reached |= at_target(settings, self._record, values)
        if self._searching is not None:
            self._searching.learn(opened.step, values, self._reached)
        self._settle()
        if is_generation and self._callback_stops() and self._idle:
            self._status = result.CALLBACK
            self.close()

    @property
    def _first_point(self) -> Floats | None:
        return None if self._number else self.settings.first_point

    def _open_step(self) -> None:
        if self._searching is None:
            assert self._course is not None  # only a journal can be parted from
            stored = self._course.evaluations(self._number)
            self._open = self._record.adopt(stored.run, stored.x, stored.fun)
        else:
            try:
                self._open = self._proposed(self._searching)
            except Parted as error:
                self._part(error)
        self.advance()

    def _proposed(self, searching: Searching) -> OpenStep:
        course = self._replaying
        if self._first_point is not None:
            opened = searching.first_step(self._first_point)
        elif (circuits := searching.circuits()) is None:
            opened = searching.generation(None)
        elif course and not course.has_bits(self._sampler.number):
            raise Parted(course.path, f"the circuits of step {self._number}")
        else:
            shots = self.settings.algorithm.shots_per_circuit
            opened = searching.generation(self._sampler.outcomes(circuits, shots))
        if course:
            course.replay(self._number, opened)
            if not opened.complete and course.leg_at(self._number + 1):
                return self._record.cut_short(opened)
        return opened

    def _begin(self, leg: Leg) -> None:
        self._sampler.number = leg.batch
        self._searching = Searching(self.settings, leg, self._record, self._reached)

    def _part(self, error: Parted) -> None:
        """Give up this leg's replay, if a new search can take over after its stored steps."""
        if not self.settings.algorithm.observes:
            raise error
        self._searching = None
        if self._course is not None and not self._replaying:
            self._course.add_leg(self._number)
            self._settle()

    def _settle(self) -> None:
        """Between two steps: let the next leg take over if it is due, or end the runs."""
        course, number = self._course, self._number
        if course is not None and course.ended(number):
            self._end()
            return
        if course is not None:
            if self._searching is None and not (course.leg_at(number) or self._replaying):
                course.add_leg(number)
            if leg := course.leg_at(number):
                self._begin(leg)
        if self._searching is None or not self._searching.over:
            return
        if self._replaying:
            self._part(Parted(self._replaying.path, "the lengths of its runs"))
        else:
            self._end()

    def _end(self) -> None:
        course, settings, record = self._course, self.settings, self._record
        self._status = result.FINISHED
        # Runs that have spent their budget need no line to say that they are over.
        if course and (settings.algorithm.expects_noise or record.nfev.min() < settings.budget):
            course.add_end(self._number, estimates(settings, record, course.estimates))
        self.close()

    def _callback_stops(self) -> bool:
        if self._callback is None:
            return False
        try:
            verdict = self._callback(self.results())
        except StopIteration:
            return True
        return verdict is True or verdict is np.True_

    def _so_far(self) -> Record:
        if self._open is None or not self._open.known.any():
            return self._record
        record = self._record.copy()
        record.add(record.cut_short(self._open))
        return record

    def results(self) -> Results:
        """The results so far, with the values of an unfinished step too."""
        record, course = self._so_far(), self._course
        stored = course.estimates if course and course.ended(self._number) else None
        found, jobs = estimates(self.settings, record, stored), self._sampler.jobs
        return Results(self.settings, self._backend, record, self._nit, self._status, found, jobs)

    def close(self) -> None:
        """Let go of the journal."""
        if self._course is not None:
            self._course.close()
