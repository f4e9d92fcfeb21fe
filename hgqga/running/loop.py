"""The one loop: circuits → backend → objective → algorithm, for any number of runs."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hgqga import checks, seeds
from hgqga.algorithms.base import Proposal, Search
from hgqga.arrays import Floats, Ints, Mask
from hgqga.backends import Backend
from hgqga.ir import Batch
from hgqga.running import result
from hgqga.running.answers import estimate, estimates
from hgqga.running.history import Record, Step
from hgqga.running.journal import Course, Parted
from hgqga.running.journal.course import Leg
from hgqga.running.journal.evaluations import Evaluations
from hgqga.running.result import Results
from hgqga.running.sampling import Supply, Watch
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
        if not settings.searches:
            checks.warn(result.ALL_FIXED)
        self._record = Record(settings.runs, settings.budget, len(settings.space.low))
        self._number = 0  # of the current step
        self._nit = np.zeros(settings.runs, np.int64)
        self._status = result.RUNNING
        self._step: Step | None = None
        self._leg: Leg | None = None
        self._level = 0  # the highest so far
        self._reached = self._at_target(self._prior_values())
        try:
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
        while self._idle and (self.settings.caches or self._stored(self._number)):
            self._open_step()
        return self._status != result.RUNNING

    @property
    def _idle(self) -> bool:
        return self._step is None and self._status == result.RUNNING

    def _stored(self, number: int) -> bool:
        return self._course is not None and self._course.reaches(number)

    @property
    def evaluations(self) -> int:
        """The evaluations so far, over all runs."""
        return int(self._record.nfev.sum() + (0 if self._step is None else self._known.sum()))

    @property
    def has_values(self) -> bool:
        """Whether any evaluation so far has not failed."""
        return not np.isnan(self._so_far().values()).all()

    def ask(self) -> tuple[Ints, Floats]:
        """The current step's points that still lack a value, and their places in it."""
        while self._idle:
            self._open_step()
        if self._step is None:
            return np.empty(0, np.int64), np.empty((0, len(self.settings.space.low)))
        places = (~self._known).nonzero()[0]
        return places, self._points.take(places, axis=0)

    @property
    def waiting(self) -> bool:
        """Whether points that have been asked for still lack their values."""
        return self._step is not None and not self._known.all()

    def label(self, place: int) -> tuple[int, int]:
        """The run of an asked point, from 0, and the number of its evaluation there, from 1."""
        assert self._step is not None  # it has been asked for
        runs, slots = self._step.labels
        return int(runs[place]), int(slots[place]) + 1

    def tell(self, places: Ints | int, values: Floats | float) -> None:
        """Take values of the current step, as they arrive."""
        if self._course is not None:
            assert self._step is not None  # it has been asked for
            at, (runs, slots) = np.atleast_1d(places), self._step.labels
            told = Evaluations(runs[at], slots[at], self._points[at], np.atleast_1d(values))
            self._course.add_values(self._number, told)
        self._values[places] = values
        self._known[places] = True

    def advance(self) -> None:
        """Close the current step, if all its values have arrived."""
        step, settings = self._step, self.settings
        if step is None or np.count_nonzero(self._known) < len(self._known):
            return
        self._step, opening = None, self._opening is not None
        values = settings.sign * self._record.add(step, self._points, self._values)
        self._number += 1
        if not opening:
            self._nit = self._nit + (step.used.all() or step.used.any(axis=1))
        self._running = self._running & (self._record.nfev < self._budget)
        if settings.caches:
            self._offered += step.used.sum(axis=1)
            self._running &= self._offered < settings.most_points
        if settings.target is not None:
            self._reached |= self._at_target(values)
            self._running &= ~self._reached
        if self._search is not None and np.count_nonzero(self._running):
            if opening:
                self._show_history(self._search)
            else:
                self._search.learn(values, self._running)
        self._settle()
        if not opening and self._callback_stops() and self._idle:
            self._status = result.CALLBACK
            self.close()

    def _prior_values(self) -> Floats:
        """The best of the prior as if each run had just found it, or nothing."""
        settings = self.settings
        values = np.empty(0) if settings.prior is None else settings.sign * settings.prior.fun
        return np.full((settings.runs, 1), np.fmin.reduce(values, initial=np.nan))

    def _at_target(self, values: Floats) -> Mask:
        """Marks the runs that these values take to the target. Under noise, one may be luck."""
        settings = self.settings
        target = np.nan if settings.target is None else settings.sign * settings.target
        reached: Mask = np.asarray((values <= target).any(axis=1))
        for run in np.flatnonzero(reached).tolist() if settings.algorithm.expects_noise else ():
            found = estimate(settings, self._record, run)
            reached[run] = found is not None and settings.sign * found.fun <= target
        return reached

    def _begin(self, leg: Leg) -> None:
        """Start a search, which hears of every evaluation so far."""
        settings, record = self.settings, self._record
        assert settings.seed is not None  # it has been settled
        self._leg, self._budget, self._sampler.number = leg, leg.budget, leg.batch
        self._running = (record.nfev < leg.budget) & ~self._reached
        self._offered, self._levels_before = record.nfev.copy(), self._level
        self._circuits: Batch | None = None
        self._search: Search | None = None
        if settings.caches:
            record.start_cache()
        if settings.searches and self._running.any():
            seed = (
                seeds.derive(settings.seed, seeds.Stream.LEG, leg.step)
                if leg.step
                else settings.seed
            )
            left = leg.budget - int(record.nfev[self._running].min())
            self._search = settings.algorithm.start(settings.domain, settings.runs, seed, left)
            if settings.prior is not None:
                prior = settings.space.project(settings.prior.x), settings.sign * settings.prior.fun
                for run in range(settings.runs):
                    self._search.observe(run, *prior)
            self._show_history(self._search)

    def _show_history(self, search: Search) -> None:
        settings, record = self.settings, self._record
        for run in np.flatnonzero(record.nfev).tolist():
            x, fun = record.of(run)
            search.observe(run, settings.space.project(x), settings.sign * fun)

    def _settle(self) -> None:
        """Between two steps: let the next leg take over if it is due, or end the runs."""
        course, number = self._course, self._number
        if course is not None and not course.ended(number):
            if self._leg is None and not course.reaches(number) and number:
                course.add_leg(number)
            if (leg := course.leg_at(number)) is not None and leg is not self._leg:
                self._begin(leg)
            if self._leg is None:
                return None
        ended = course is not None and course.ended(number)
        if (
            not ended
            and np.count_nonzero(self._running)
            and not (self._search and self._search.done)
        ):
            return None
        if course is not None and course.reaches(number):
            return self._part(Parted(course.path, "the lengths of its runs"))
        self._status = result.FINISHED
        if course is not None:
            noisy = self.settings.algorithm.expects_noise
            if noisy or np.count_nonzero(self._record.nfev < self._budget):
                course.add_end(number, estimates(self.settings, self._record, course.estimates))
        self.close()

    def _part(self, error: Parted) -> None:
        """Give up the replay of this leg, if a new search can take over after it."""
        if not self.settings.algorithm.observes:
            raise error
        self._leg = self._search = None
        if not self._stored(self._number):
            assert self._course is not None  # only a journal can be parted from
            self._course.add_leg(self._number)
            self._settle()

    def _callback_stops(self) -> bool:
        if self._callback is None:
            return False
        try:
            verdict = self._callback(self.results())
        except StopIteration:
            return True
        return verdict is True or verdict is np.True_

    @property
    def _opening(self) -> Floats | None:
        """The point that is evaluated before any generation, while it is this step's turn."""
        return None if self._number else self.settings.first_point

    def _open_step(self) -> None:
        if self._leg is None:
            self._adopt_step()
        else:
            try:
                self._propose_step()
            except Parted as error:
                return self._part(error)
        self.advance()

    def _propose_step(self) -> None:
        proposal = None
        if self._opening is not None:
            points = np.tile(self._opening, (self.settings.runs, 1, 1))
        else:
            proposal = self._propose()
            points = self.settings.space.embed(proposal.points)
        wanted = self._running[:, None].repeat(points.shape[1], axis=1)
        if proposal is not None and proposal.wanted is not None:
            wanted &= proposal.wanted
        step = self._record.admit(proposal, points, wanted, self._budget)
        self._points = points.reshape(-1, points.shape[2]).compress(step.paid.ravel(), axis=0)
        self._values, self._known = np.empty(len(self._points)), np.zeros(len(self._points), bool)
        if self._course is not None and self._course.reaches(self._number):
            step = self._replayed(self._course, step)
        if proposal is not None and self._course is not None:
            self._level = max(self._level, int(proposal.level.max()))
        self._step = step

    def _propose(self) -> Proposal:
        assert self._search is not None  # with every variable fixed, the first step is the last
        # Kept until it is sampled: making circuits moves the search, and a backend may fail.
        if self._circuits is None:
            self._circuits = self._search.circuits()
        bits, course = None, self._course
        if self._circuits is not None:
            if (
                course
                and course.reaches(self._number)
                and not course.has_bits(self._sampler.number)
            ):
                raise Parted(course.path, f"the circuits of step {self._number}")
            bits = self._sampler.outcomes(self._circuits, self.settings.algorithm.shots_per_circuit)
        self._circuits = None
        proposal = self._search.propose(bits)
        if self._levels_before:
            proposal = dataclasses.replace(proposal, level=proposal.level + self._levels_before)
        return proposal

    def _replayed(self, course: Course, step: Step) -> Step:
        """Fill in the stored values. Only a leg's last step may lack some."""
        places, stored = course.replayed(self._number, step, self._points)
        self._points[places], self._values[places], self._known[places] = stored.x, stored.fun, True
        if self._known.all():
            return step
        if course.leg_at(self._number + 1):
            step, self._points, self._values = self._arrived(step)
            self._known = self._known[self._known]
        elif course.reaches(self._number + 1):
            raise Parted(course.path, f"the points of step {self._number}")
        return step

    def _adopt_step(self) -> None:
        assert self._course is not None  # only a journal can be parted from
        stored = self._course.evaluations(self._number)
        counts = np.bincount(stored.run, minlength=self.settings.runs)
        self._step = self._record.step_of(None, np.arange(max(1, counts.max())) < counts[:, None])
        self._points, self._values, self._known = stored.x, stored.fun, np.ones(len(stored.x), bool)

    def _arrived(self, step: Step) -> tuple[Step, Floats, Floats]:
        """The step cut down to the points that have their values, with those points and values."""
        paid = np.zeros_like(step.paid)
        paid[step.paid] = self._known
        shorter = self._record.step_of(step.proposal, paid)
        return shorter, self._points[self._known], self._values[self._known]

    def _so_far(self) -> Record:
        if self._step is None or not self._known.any():
            return self._record
        record = self._record.copy()
        record.add(*self._arrived(self._step))
        return record

    def results(self) -> Results:
        """The results so far, with the values of an unfinished step too."""
        record, course = self._so_far(), self._course
        stored = course.estimates if course and course.ended(self._number) else None
        return Results(
            self.settings,
            self._backend,
            record,
            self._nit,
            self._status,
            estimates(self.settings, record, stored),
            self._sampler.jobs,
        )

    abandon = results

    def close(self) -> None:
        """Let go of the journal."""
        if self._course is not None:
            self._course.close()
