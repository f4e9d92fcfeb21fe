"""The one loop: circuits → backend → objective → algorithm, for any number of runs."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hgqga.arrays import Floats, Ints, Mask
from hgqga.running import answers, result
from hgqga.running.call import Settings
from hgqga.running.deadline import NEVER, Deadline
from hgqga.running.history import Histories, OpenStep
from hgqga.running.journal import CallJournal, Parted
from hgqga.running.leg import Leg, LegSearch
from hgqga.running.outputs import OutputCheck
from hgqga.running.result import Results
from hgqga.running.sampling import Sampler


class Loop:
    """Hands out points and takes their values, in any order, until every run has ended.

    With a journal it first replays the stored steps. If the search parts from them, the rest of
    the stored evaluations are adopted as they are, and a new search learns from them all.
    """

    def __init__(
        self,
        settings: Settings,
        sampler: Sampler,
        journal: CallJournal | None = None,
        callback: Callable[[Results], object] | None = None,
        deadline: Deadline = NEVER,
    ) -> None:
        self.settings, self._sampler = settings, sampler
        self._journal, self._callback = journal, callback
        self._deadline, self._check = deadline, OutputCheck(settings.limits)
        self._histories = Histories(settings.runs, settings.budget, len(settings.space.low))
        self._number = 0  # of the current step
        self._nit = np.zeros(settings.runs, np.int64)
        self._status = result.RUNNING
        self._open: OpenStep | None = None
        self._search: LegSearch | None = None  # None too while stored steps are adopted
        self._reached = answers.at_target_already(settings, self._histories)
        if journal is None:
            self._begin(Leg(0, 0, settings.maxfev, settings.budget))
        self._settle()

    @property
    def done(self) -> bool:
        """Whether every run has ended, or the time is up."""
        self.catch_up()
        # All the points that are left may be free. If none can be, don't open a step only to find
        # out: that would send a hardware job.
        while self._goes_on() and self._idle and self.settings.has_free_points:
            self._open_step()
        return self._status != result.RUNNING

    def catch_up(self) -> None:
        """Go through the steps that the journal holds."""
        while self._idle and self._replaying:
            self._open_step()

    @property
    def evaluations(self) -> int:
        """The number of evaluations so far, over all runs."""
        arrived = 0 if self._open is None else self._open.known.sum()
        return int(self._histories.nfev.sum() + arrived)

    @property
    def has_value(self) -> bool:
        """Whether any evaluation so far, or of the prior, has not failed."""
        known = [self._histories.values()]
        known += [] if self._open is None else [self._open.values[self._open.known]]
        known += [] if self.settings.prior is None else [self.settings.prior.fun]
        return not all(np.isnan(values).all() for values in known)

    @property
    def waiting(self) -> bool:
        """Whether points that have been asked for still lack their values."""
        return self._open is not None and not self._open.complete

    def ask(self) -> tuple[Ints, Floats]:
        """The current step's points that still lack a value, and their places in it."""
        self.catch_up()
        while self._idle and self._goes_on():
            self._open_step()
        if self._open is None:
            return np.empty(0, np.int64), np.empty((0, len(self.settings.space.low)))
        if self._journal:  # whoever opens it next must be asked for the same points
            self._journal.flush()
        places = (~self._open.known).nonzero()[0]
        return places, self._open.points.take(places, axis=0)

    def label(self, place: int) -> tuple[int, int]:
        """The run of an asked point, from 0, and the number of its evaluation there, from 1."""
        assert self._open is not None  # it has been asked for
        runs, slots = self._open.step.labels
        return int(runs[place]), int(slots[place]) + 1

    def tell(self, places: Ints | int, values: Floats | float, outputs: Mapping[str, Any]) -> None:
        """Take values of the current step as they arrive. An output that was no number is None."""
        assert self._open is not None  # they have been asked for
        kept = outputs and {name: each for name, each in outputs.items() if each is not None}
        if self._journal:
            self._journal.add_values(self._number, self._open, places, values, kept)
        self._open.put(places, values, kept)
        if outputs or self.settings.constrained:
            self._check.see(values, kept, dropped=[name for name in outputs if name not in kept])

    def advance(self) -> None:
        """Close the current step, if all its values have arrived."""
        opened, settings = self._open, self.settings
        if opened is None or not opened.complete:
            return
        moved = np.asarray(opened.step.used.any(axis=1))
        is_generation = self._first_point is None
        self._open, self._number = None, self._number + 1
        fun, outputs = self._histories.add(opened)
        if is_generation:
            self._nit = self._nit + moved
        self._reached |= answers.at_target(settings, self._histories, fun, outputs)
        if self._search is not None:
            self._search.learn(opened.step, fun, outputs, self._reached)
        self._settle()
        if is_generation and self._callback_stops(moved) and self._idle:
            self._status = result.CALLBACK
            self.close()

    def results(self) -> Results:
        """The results so far, with the values of an unfinished step too."""
        histories, sampler = self._histories, self._sampler
        if self._open is not None and self._open.known.any():
            histories = histories.copy()
            histories.add(histories.cut_short(self._open))
        stored = self._journal.estimates(self._number) if self._journal else None
        estimates = stored or answers.estimates(self.settings, histories)
        origin = sampler.backend.settings(), sampler.hardware_jobs, sampler.number
        return Results(self.settings, histories, self._nit, self._status, estimates, *origin)

    def close(self) -> None:
        """Let go of the journal."""
        if self._journal:
            self._journal.close()

    def _goes_on(self) -> bool:
        """Whether the runs go on. They stop here if the time is up."""
        if self._status == result.RUNNING and self._deadline.passed:
            self._status = result.TIMED_OUT
        return self._status == result.RUNNING

    @property
    def _idle(self) -> bool:
        return self._open is None and self._status == result.RUNNING

    @property
    def _replaying(self) -> CallJournal | None:
        """The journal, while it holds the current step."""
        return self._journal if self._journal and self._journal.reaches(self._number) else None

    @property
    def _first_point(self) -> Floats | None:
        return None if self._number else self.settings.first_point

    def _open_step(self) -> None:
        if self._search is None:
            assert self._journal is not None  # only a journal can be parted from
            stored = self._journal.evaluations(self._number)
            self._open = self._histories.adopt(stored.run, stored.x, stored.fun, stored.outputs)
        else:
            try:
                self._open = self._proposed(self._search)
            except Parted as error:
                self._part(error)
        self.advance()

    def _proposed(self, search: LegSearch) -> OpenStep:
        journal = self._replaying
        if self._first_point is not None:
            opened = search.first_step(self._first_point)
        elif (circuits := search.circuits()) is None:
            opened = search.generation(None)
        elif journal and not journal.has_bits(self._sampler.number):
            raise Parted(journal.path, f"the circuits of step {self._number}")
        else:
            shots = self.settings.algorithm.shots_per_circuit
            opened = search.generation(self._sampler.outcomes(circuits, shots))
        if journal:
            journal.replay(self._number, opened)
            if not opened.complete and journal.leg_at(self._number + 1):
                return self._histories.cut_short(opened)
        return opened

    def _begin(self, leg: Leg) -> None:
        self._sampler.number = leg.batch
        self._search = LegSearch(self.settings, leg, self._histories, self._reached)

    def _part(self, error: Parted) -> None:
        """Give up this leg's replay, if a new search can take over after its stored steps."""
        if not self.settings.algorithm.can_restart:
            raise error
        self._search = None
        if not self._replaying:
            self._take_over()

    def _take_over(self) -> None:
        """Begin a new leg here, under the call's budget."""
        assert self._journal is not None  # without one, a call has one leg
        self._journal.add_leg(self._number, self._sampler.number)
        self._settle()

    def _settle(self) -> None:
        """Between two steps: go on, let another leg take over, or end the runs."""
        journal = self._journal
        ended = journal is not None and journal.ended(self._number)
        if journal and not ended and (leg := journal.leg_at(self._number)):
            self._begin(leg)
        over = ended or (self._search is not None and self._search.over)
        if self._replaying:
            if over:
                self._part(Parted(self._replaying.path, "the lengths of its runs"))
        elif over and not (journal and journal.outgrown):
            self._end()
        elif over or self._search is None:
            self._take_over()

    def _end(self) -> None:
        journal, settings, histories = self._journal, self.settings, self._histories
        self._status = result.FINISHED
        # Runs that have spent their budget need no line to say that they are over.
        needs_line = settings.algorithm.expects_noise or histories.nfev.min() < settings.budget
        if journal and needs_line and not journal.ended(self._number):
            journal.add_end(self._number, answers.estimates(settings, histories))
        self.close()
        if settings.algorithm.expects_noise:
            answers.warn_of_absent_noise(histories)

    def _callback_stops(self, moved: Mask) -> bool:
        if self._callback is None or not moved.any():
            return False
        try:
            verdict = self._callback(self.results())
        except StopIteration:
            return True
        return verdict is True or verdict is np.True_
