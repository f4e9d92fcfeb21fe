"""The loop that every algorithm runs in: sample, propose, evaluate, learn."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hgqga import result
from hgqga.arrays import Floats, Ints
from hgqga.call import Settings
from hgqga.engine import answers
from hgqga.engine.leg import LegSearch
from hgqga.engine.replay import Replay
from hgqga.engine.sampler import EndOfJournal, Sampler
from hgqga.evaluation.evaluator import NEVER, Deadline
from hgqga.evaluation.returns import OutputCheck
from hgqga.history import Histories, PendingStep
from hgqga.ir import Batch
from hgqga.journal import CallJournal, Leg
from hgqga.result import CallRecord, Results

Evaluate = Callable[["Loop"], None]  # takes the loop's `unevaluated` points and `tell`s the values
OnBatch = Callable[[int, Batch], None]  # gets a step's number and circuits, before they are sampled


class Loop:
    """Moves all the runs of one call forward together, one step at a time.

    The state between two calls of `step` is plain data, so an `Optimizer` can be copied or pickled
    at any point.
    """

    def __init__(
        self,
        settings: Settings,
        sampler: Sampler,
        journal: CallJournal | None = None,
        callback: Callable[[Results], object] | None = None,
        deadline: Deadline = NEVER,
        on_batch: OnBatch | None = None,
    ) -> None:
        problem, algorithm = settings.problem, settings.algorithm
        self._settings, self._sampler, self._journal = settings, sampler, journal
        self._callback, self._deadline, self._on_batch = callback, deadline, on_batch
        self._record = CallRecord(
            problem, settings.describe(), settings.budget, algorithm.models_constraints
        )
        self._output_check = OutputCheck(problem.limits)
        self._histories = Histories(settings.runs, settings.budget, len(problem.space.low))
        self._pending: PendingStep | None = None
        self._nit = np.zeros(settings.runs, np.int64)
        self._status = result.RUNNING
        self._at_target = answers.prior_reaches_target(settings, self._histories)
        self._search: LegSearch | Replay
        if journal is None:
            leg = Leg(step=0, batch=0, maxfev=settings.maxfev, budget=settings.budget)
            self._search = LegSearch(settings, leg, self._histories, self._at_target)
        else:
            self._search = Replay(journal, sampler, self._histories, self._at_target)
        if self._search.is_over():
            self._finish()

    def run(self, evaluate: Evaluate) -> None:
        """Take steps until every run has ended, the callback stops them or the time is up."""
        while self._goes_on():
            self.step(evaluate)

    def step(self, evaluate: Evaluate | None = None) -> None:
        """Take one generation of every run through sample, propose, evaluate and learn.

        If values are still missing after `evaluate`, or without it, the generation stays pending.
        The next call then continues it, with whatever has been told in the meantime.
        """
        if self._pending is None:
            # Sample. The bits come from the journal, the bank or the backend.
            circuits, bits = self._search.circuits(), None
            if circuits is not None:
                if self._on_batch is not None:
                    self._on_batch(self._step_number, circuits)
                bits = self._sampler.outcomes(circuits, self._settings.algorithm.shots_per_circuit)
            # Propose. In a replay, the points come with their stored values.
            self._pending = self._search.propose(bits)
        pending = self._pending

        # Evaluate.
        if evaluate is not None and not pending.is_complete():
            evaluate(self)
        if not pending.is_complete():
            return

        # Learn.
        self._pending = None
        fun, outputs = self._histories.add(pending)
        if self._settings.target is not None:
            self._at_target |= answers.reaches_target(self._settings, self._histories, fun, outputs)
        self._search.learn(pending.step, fun, outputs, self._at_target)
        self._after_step(pending)

    def _after_step(self, completed: PendingStep) -> None:
        """Count a completed generation, finish if all runs are over, and call `callback`."""
        is_generation = self._step_number > 1 or self._settings.first_point is None
        took_part = completed.step.took_part()
        if is_generation:
            self._nit = self._nit + took_part
        if self._search.is_over():
            self._finish()
        if self._callback is None or not (is_generation and np.any(took_part)):
            return
        if _asks_to_stop(self._callback, self.results()) and not self.has_ended:
            self._status = result.CALLBACK
            self.close()

    def _goes_on(self) -> bool:
        """Return True unless the runs have ended. If `max_time` has passed, end them first."""
        # Stored steps cost nothing, and a result must hold them however late it is.
        if not self.has_ended and self._deadline.has_passed() and not self._next_step_is_stored():
            self._status = result.TIMED_OUT
        return not self.has_ended

    def _next_step_is_stored(self) -> bool:
        if self.has_pending_step or self._journal is None:
            return False
        return self._journal.holds_step(self._step_number)

    def _finish(self) -> None:
        """Mark the runs as finished, record that in the journal, and close the journal."""
        journal, settings, histories = self._journal, self._settings, self._histories
        self._status = result.FINISHED
        # A reader of the journal can see for itself that runs have spent their budget.
        needs_entry = settings.algorithm.expects_noise or histories.nfev.min() < settings.budget
        if journal and needs_entry and not journal.ends_at(self._step_number):
            journal.add_end(self._step_number, answers.estimates(settings, histories))
        self.close()
        if settings.algorithm.expects_noise:
            answers.warn_if_no_noise(histories)

    # For whoever evaluates the points: an `Evaluator`, or the caller of an `Optimizer`.

    def take_free_steps(self) -> None:
        """Advance as far as possible without a new evaluation, to find out if the runs have ended.

        A generation needs no evaluation if the journal has it, or if each of its points is cached
        or infeasible. Without a cache or constraints no new generation is begun, since that could
        send a hardware job.
        """
        while not (self.has_ended or self.has_pending_step) and (
            self._next_step_is_stored() or self._settings.has_free_points
        ):
            self.step()

    def ask(self) -> tuple[Ints, Floats]:
        """Advance until some points need evaluating, and return their indices and coordinates."""
        while not (self.has_ended or self.has_pending_step):
            self.step()
        return self.unevaluated()

    def unevaluated(self) -> tuple[Ints, Floats]:
        """Return the indices and the coordinates of the pending points that lack a value."""
        if self._pending is None:
            return np.empty(0, np.int64), np.empty((0, self._histories.x.shape[2]))
        if self._journal:  # whoever opens the journal next must be asked for the same points
            self._journal.flush()
        indices = (~self._pending.has_value).nonzero()[0]
        return indices, self._pending.points.take(indices, axis=0)

    def tell(self, indices: Ints | int, values: Floats | float, outputs: Mapping[str, Any]) -> None:
        """Record the values and outputs of pending points, and write them to the journal.

        An output that is None was not a number. It is dropped with a warning.
        """
        assert self._pending is not None  # the points have been asked for
        kept = outputs and {name: output for name, output in outputs.items() if output is not None}
        if self._journal:
            self._journal.add_values(self._step_number, self._pending, indices, values, kept)
        self._pending.set_values(indices, values, kept)
        if outputs or self._settings.problem.limits.ends:
            self._output_check.check(values, kept, [name for name in outputs if name not in kept])

    def run_and_number(self, index: int) -> tuple[int, int]:
        """Return a pending point's run, counted from 0, and its evaluation number, from 1."""
        assert self._pending is not None  # the point has been asked for
        runs, slots = self._pending.step.positions
        return int(runs[index]), int(slots[index]) + 1

    def has_any_value(self) -> bool:
        """Return True if any evaluation gave a number and not NaN, counting the user's `prior`."""
        known = [self._histories.values()]
        if self._pending is not None:
            known.append(self._pending.values[self._pending.has_value])
        if self._settings.prior is not None:
            known.append(self._settings.prior.fun)
        return not all(np.isnan(values).all() for values in known)

    # The state of the runs.

    @property
    def has_ended(self) -> bool:
        """True once all runs are over, or the callback or `max_time` has stopped them."""
        return self._status != result.RUNNING

    @property
    def has_pending_step(self) -> bool:
        """True if a generation's points have been proposed, and their values are awaited."""
        return self._pending is not None

    @property
    def lacks_values(self) -> bool:
        """True if some point of the pending step has no value yet."""
        return self._pending is not None and not self._pending.is_complete()

    @property
    def _step_number(self) -> int:
        """The number of the pending or the next step, counted from 0."""
        return len(self._histories.steps)

    def count_evaluations(self) -> int:
        """Return the number of evaluations that all the runs have made so far."""
        pending = 0 if self._pending is None else self._pending.has_value.sum()
        return int(self._histories.nfev.sum() + pending)

    def results(self) -> Results:
        """Return the results so far, including the values of a partly evaluated generation."""
        settings, histories, sampler = self._settings, self._histories, self._sampler
        if self._pending is not None and self._pending.has_value.any():
            histories = histories.copy()
            histories.add(histories.cut_short(self._pending))
        stored = self._journal.estimates(self._step_number) if self._journal else None
        estimates = stored or answers.estimates(settings, histories)
        return Results(
            self._record,
            histories,
            answers.run_answers(settings.problem, histories, settings.prior, estimates),
            nit=self._nit,
            status=self._status,
            backend=sampler.backend_settings(),
            jobs=sampler.hardware_jobs(),
            batches=sampler.next_batch,
        )

    def close(self) -> None:
        """Close the journal, so that another process can open it."""
        if self._journal:
            self._journal.close()


def replay_journal(journal: CallJournal) -> Loop:
    """Replay a journal to its end and return the `Loop`, with no backend and no objective."""
    loop = Loop(journal.settings, Sampler(journal.header["settings"]["seed"], journal), journal)
    with contextlib.suppress(EndOfJournal):
        loop.take_free_steps()
    return loop


def _asks_to_stop(callback: Callable[[Results], object], results: Results) -> bool:
    """Call the user's callback, and return True if it returns True or raises StopIteration."""
    try:
        returned = callback(results)
    except StopIteration:
        return True
    return returned is True or returned is np.True_
