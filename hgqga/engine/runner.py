"""Checks calls, opens a loop for each and drives it, with shared workers and one progress bar."""

import contextlib
import dataclasses
import functools
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar, Unpack, overload

from hgqga import checks, parallel, result, seeds
from hgqga.algorithms import fields
from hgqga.backends import Backend
from hgqga.backends.numpy import NumpyBackend
from hgqga.call import Call
from hgqga.engine.loop import Loop, OnBatch, replay_journal
from hgqga.engine.planner import Planner
from hgqga.evaluation import EvaluationOptions, Evaluator
from hgqga.evaluation.evaluator import NEVER
from hgqga.evaluation.returns import join_points
from hgqga.ir import Batch, Workload
from hgqga.journal import CallJournal, Journal
from hgqga.journal.file import refuse_if_live
from hgqga.journal.series import ReusableEvaluations
from hgqga.result import Results

T = TypeVar("T")
Summarise = Callable[[Call, Results], T]

_CALLS_PER_CHUNK = 16  # that a helper process takes at a time
_MIN_CHUNKS = 8  # fewer are done before a helper process has started


class DryRun(Exception):
    """Ends a dry run, once its plan has been printed."""


class OutOfTime(Exception):
    """Raised when `max_time` stops a study. Comparing its unfinished runs would be unfair."""


class _EnoughBatches(Exception):
    """Raised internally to stop runs early, once enough of their circuits have been collected."""


class Runner:
    """Runs calls, each of which is some runs of one algorithm on one problem and backend.

    Use it in a `with` block, `announce` all the calls, and then `run` them.

    `announce` raises every refusal that can be foreseen, before anything is written or spent.

    Args:
        progress: show a progress bar.
        dry_run: print the plan in `announce`, and raise `DryRun`.
        folder: the folder of the job that the calls belong to, if there is one.
        on_start: is called when `announce` has accepted the calls.
        evaluation: how the points are evaluated, as in `minimize`.

    Attributes:
        interrupted: after Ctrl-C, the call that was stopped and its results so far.
    """

    def __init__(
        self,
        *,
        progress: bool = False,
        dry_run: bool = False,
        folder: Path | None = None,
        on_start: Callable[[], None] = lambda: None,
        **evaluation: Unpack[EvaluationOptions],
    ) -> None:
        self._progress, self._dry_run, self._on_start = progress, dry_run, on_start
        self._evaluator, self._planner = Evaluator(folder, **evaluation), Planner(dry_run)
        self._bar: Any = None
        self.interrupted: tuple[Call, Results] | None = None

    def announce(
        self, calls: Sequence[Call], other_work: Sequence[tuple[Backend, Workload]] = ()
    ) -> None:
        """Check that the calls can start, and have their backends approve the total cost.

        `other_work` is any further circuits that the task will send, with the backend of each.
        """
        self._planner.announce({call: self.check(call) for call in calls}, other_work)
        if self._dry_run:
            raise DryRun
        self._on_start()

    def check(self, call: Call) -> CallJournal | None:
        """Raise if a call cannot resume from its journal. Return the journal, or None if new."""
        for path in call.superseded:
            Journal(path).report_spending(call.backend)
        if call.journal is None or not call.journal.is_file():
            return None
        if not self._dry_run:
            refuse_if_live(call.journal)
        journal = CallJournal.for_call(call, writing=False)
        journal.report_spending(call.backend)
        if not call.settings.algorithm.can_restart:  # one that can survives any replay mismatch
            replay_journal(journal)
        return journal

    def needs_plan(self, call: Call) -> bool:
        """Return True if the circuits of these runs must be counted before the first is sent.

        That is so for a dry run, with `bank=true`, and for a backend that checks costs.
        """
        backend_reserves = type(call.backend).reserve is not Backend.reserve
        return self._dry_run or call.settings.bank or backend_reserves

    def open(self, call: Call, on_batch: OnBatch | None = None) -> Loop:
        """Open a call's journal, and return a `Loop` that is ready to make the call's runs.

        The call must have been passed to `announce`.
        """
        settings, journal = call.settings, None
        if not call.problem.space.has_free_variables:
            checks.warn(result.ALL_FIXED)
        with contextlib.ExitStack() as on_failure:
            if call.journal is not None:
                journal = on_failure.enter_context(CallJournal.for_call(call, writing=True))
                settings = journal.settings
            elif settings.seed is None:
                settings = dataclasses.replace(settings, seed=seeds.fresh())
            sampler = self._planner.sampler(call, settings, journal)
            deadline = self._evaluator.deadline
            loop = Loop(settings, sampler, journal, call.callback, deadline, on_batch)
            on_failure.pop_all()
        return loop

    @overload
    def run(self, calls: Sequence[Call]) -> list[Results]: ...
    @overload
    def run(self, calls: Sequence[Call], summarise: Summarise[T]) -> list[T]: ...
    def run(
        self, calls: Sequence[Call], summarise: Summarise[Any] = lambda _, results: results
    ) -> list[Any]:
        """Run calls to their end, and return their results or what `summarise` makes of them.

        Many cheap calls are shared among helper processes. Raises `OutOfTime` at `max_time`.
        """
        with self._progress_bar(calls):
            starts = range(0, len(calls), _CALLS_PER_CHUNK)
            chunks = [calls[start : start + _CALLS_PER_CHUNK] for start in starts]
            if len(chunks) < _MIN_CHUNKS or not all(map(self._can_run_in_helper, calls)):
                return [summarise(call, _require_finished(self._drive(call))) for call in calls]
            tasks = [functools.partial(_run_chunk, chunk, summarise) for chunk in chunks]
            summaries = parallel.share(
                tasks, lambda index: self._advance_bar(_total_budget(chunks[index]))
            )
            return [summary for of_chunk in summaries for summary in of_chunk]

    def run_one(self, call: Call, on_batch: OnBatch | None = None) -> Results:
        """Make the runs that `call` describes, and return their results.

        If `max_time` stops them, the results so far are returned, and nothing is raised.
        """
        with self._progress_bar([call]):
            return self._drive(call, on_batch)

    def circuits(self, call: Call, count: int | None = None) -> list[Batch]:
        """Run a call and return the batches of circuits that it made.

        With `count`, stop as soon as that many have been made, without sampling the last.
        """
        batches: list[Batch] = []

        def collect(_: int, batch: Batch) -> None:
            batches.append(batch)
            if len(batches) == count:
                raise _EnoughBatches

        with contextlib.suppress(_EnoughBatches):
            _require_finished(self.run_one(call, collect))
        return batches

    def _drive(self, call: Call, on_batch: OnBatch | None = None) -> Results:
        """Make the runs that `call` describes, evaluate their points, and return the results."""
        evaluator, reusable = self._evaluator.for_call(call), ReusableEvaluations(call)
        shown = 0  # the call's evaluations that the bar has counted

        def show_progress() -> None:
            nonlocal shown
            if self._bar is not None:
                made = loop.count_evaluations()
                self._advance_bar(made - shown)
                shown = made

        def evaluate(loop: Loop) -> None:
            if reusable:
                _tell_reusable_evaluations(loop, reusable)
            evaluator.evaluate(loop, show_progress)

        with contextlib.closing(self.open(call, on_batch)) as loop:
            try:
                loop.run(evaluate)
            except KeyboardInterrupt:
                self.interrupted = call, loop.results()
                raise
        evaluator.note_whether_objective_works(loop)
        self._advance_bar(_total_budget([call]) - shown)
        return loop.results()

    def _can_run_in_helper(self, call: Call) -> bool:
        """Return True if a call may be made in another process.

        It may if it runs none of the user's code, uses the NumPy simulator, and keeps no journal.
        """
        return (
            call.problem.built_in
            and fields.is_built_in(type(call.settings.algorithm))
            and type(call.backend) is NumpyBackend
            and call.journal is None
            and call.callback is None
            and not call.settings.bank
            and self._evaluator.is_local
            and self._evaluator.deadline == NEVER
        )

    def _progress_bar(self, calls: Sequence[Call]) -> contextlib.AbstractContextManager[Any]:
        if not self._progress:
            return contextlib.nullcontext()
        from tqdm.auto import tqdm  # imported late, since most calls show no bar

        self._bar = tqdm(
            total=_total_budget(calls), unit=" evaluations", file=sys.stderr, leave=False
        )
        return contextlib.closing(self._bar)

    def _advance_bar(self, evaluations: int) -> None:
        if self._bar is not None:
            self._bar.update(evaluations)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        with contextlib.closing(self._planner):
            self._evaluator.close(kill=failure is not None)


def _tell_reusable_evaluations(loop: Loop, reusable: ReusableEvaluations) -> None:
    """Look up the loop's unevaluated points in earlier journals, and tell it any values found."""
    indices, points = loop.unevaluated()
    if found := reusable.take(points):
        loop.tell(indices[list(found)], *join_points(found.values()))


def _require_finished(results: Results) -> Results:
    if results.timed_out:
        raise OutOfTime(
            "max_time has passed before every run had ended, so there is no verdict yet. With "
            "journals, resuming goes on from here"
        )
    return results


def _total_budget(calls: Sequence[Call]) -> int:
    return sum(call.settings.runs * call.settings.budget for call in calls)


def _run_chunk(calls: Sequence[Call], summarise: Summarise[T]) -> list[T]:
    with Runner() as runner:
        return runner.run(calls, summarise)
