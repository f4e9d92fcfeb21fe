"""Takes calls through the loop, with the workers, plan and progress bar that they share."""

import contextlib
import dataclasses
import functools
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar, Unpack, overload

from hgqga import checks, seeds
from hgqga.backends import Backend
from hgqga.backends.numpy import NumpyBackend
from hgqga.ir import Batch, Workload
from hgqga.running import helpers, result
from hgqga.running.call import Call
from hgqga.running.deadline import NEVER
from hgqga.running.evaluation import EvaluationOptions, Evaluator
from hgqga.running.journal import CallJournal, Journal
from hgqga.running.journal.file import refuse_if_live
from hgqga.running.loading import replay
from hgqga.running.loop import Loop
from hgqga.running.result import Results
from hgqga.running.sampling import Planner, Watch

T = TypeVar("T")
Summarise = Callable[[Call, Results], T]

_CALLS_IN_A_TASK = 16  # for a helper
_WORTH_SHARING = 8  # such tasks, which outlast a helper's start


class DryRun(Exception):
    """The plan has been printed, and nothing is to be sent."""


class OutOfTime(Exception):
    """`max_time` has stopped a study, whose verdict would not be fair on unfinished runs."""


class _Enough(Exception):
    """The wanted circuits have been made."""


class Runner:
    """A context manager. A task `announce`s its calls, and only then `run`s them.

    So all that can be refused is refused before anything is written or spent. `on_start` is called
    at that moment. `folder` is the job's, if the calls belong to one. After Ctrl-C, `interrupted`
    holds the call that it stopped, and what that call had found.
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

    def check(self, call: Call) -> CallJournal | None:
        """Refuse a call that cannot go on from its journal. Returns that, if it has been begun."""
        for path in call.superseded:
            Journal(path).remind(call.backend)
        if call.journal is None or not call.journal.is_file():
            return None
        if not self._dry_run:
            refuse_if_live(call.journal)
        journal = CallJournal.of(call, writing=False)
        journal.remind(call.backend)
        if not call.settings.algorithm.can_restart:  # or else no replay can be refused
            replay(journal)
        return journal

    def plans(self, call: Call) -> bool:
        """Whether anything asks what the call will send: a dry run, a bank, or its backend."""
        return (
            self._dry_run or call.settings.bank or type(call.backend).reserve is not Backend.reserve
        )

    def announce(
        self, calls: Sequence[Call], other: Sequence[tuple[Backend, Workload]] = ()
    ) -> None:
        """Check the calls, and plan them and any `other` work as one. A dry run ends here."""
        self._planner.close()  # a second announcement reads the banks' journals anew
        self._planner.announce({call: self.check(call) for call in calls}, other)
        if self._dry_run:
            raise DryRun
        self._on_start()

    def open(self, call: Call, watch: Watch | None = None) -> Loop:
        """The loop of a call. `watch` sees each of its batches before it is sampled."""
        settings, journal = call.settings, None
        if not settings.searches:
            checks.warn(result.ALL_FIXED)
        with contextlib.ExitStack() as on_failure:
            if call.journal is not None:
                journal = on_failure.enter_context(CallJournal.of(call, writing=True))
                settings = journal.settings
            elif settings.seed is None:
                settings = dataclasses.replace(settings, seed=seeds.fresh())
            sampler = self._planner.sampler(call, settings, journal, watch)
            loop = Loop(settings, sampler, journal, call.callback, self._evaluator.deadline)
            on_failure.pop_all()
        return loop

    @overload
    def run(self, calls: Sequence[Call]) -> list[Results]: ...
    @overload
    def run(self, calls: Sequence[Call], summarise: Summarise[T]) -> list[T]: ...
    def run(self, calls: Sequence[Call], summarise: Summarise[Any] = lambda _, r: r) -> list[Any]:
        """Each call's results, or what `summarise` keeps of them. All must run to their end."""
        with self._showing_progress(calls):
            size = _CALLS_IN_A_TASK
            parts = [calls[start : start + size] for start in range(0, len(calls), size)]
            if len(parts) < _WORTH_SHARING or not all(map(self._is_free, calls)):
                return [summarise(call, _whole(self._finish(call))) for call in calls]
            tasks = [functools.partial(_run_apart, part, summarise) for part in parts]
            kept = helpers.share(tasks, lambda place: self._count(_evaluations(parts[place])))
            return [each for part in kept for each in part]

    def watched(self, call: Call, watch: Watch | None) -> Results:
        """One call's results, even if `max_time` cuts it short. `watch` sees each batch first."""
        with self._showing_progress([call]):
            return self._finish(call, watch)

    def circuits(self, call: Call, count: int | None = None) -> list[Batch]:
        """The batches of a call. It stops at the `count`-th, without sending it."""
        batches: list[Batch] = []

        def watch(batch: Batch) -> None:
            batches.append(batch)
            if len(batches) == count:
                raise _Enough

        with contextlib.suppress(_Enough):
            _whole(self.watched(call, watch))
        return batches

    def _finish(self, call: Call, watch: Watch | None = None) -> Results:
        evaluator, counted = self._evaluator.of(call), 0

        def tick() -> None:
            nonlocal counted
            if self._bar is not None:
                self._count(loop.evaluations - counted)
                counted = loop.evaluations

        with contextlib.closing(self.open(call, watch)) as loop:
            try:
                while not loop.done:
                    evaluator.step(loop, tick)
                    loop.advance()
            except KeyboardInterrupt:
                self.interrupted = call, loop.results()
                raise
        evaluator.conclude(loop)
        self._count(_evaluations([call]) - counted)
        return loop.results()

    def _is_free(self, call: Call) -> bool:
        """Whether the call runs only our own code, here, and neither spends nor stores anything."""
        algorithm, settings = type(call.settings.algorithm), call.settings
        ours = call.problem.built_in and algorithm.__module__.startswith("hgqga.")
        alone = call.journal is None and call.callback is None and not settings.bank
        plain = self._evaluator.is_local and self._evaluator.deadline == NEVER
        return ours and alone and plain and type(call.backend) is NumpyBackend

    def _showing_progress(self, calls: Sequence[Call]) -> contextlib.AbstractContextManager[Any]:
        if not self._progress:
            return contextlib.nullcontext()
        from tqdm.auto import tqdm  # late: most calls show no bar

        self._bar = tqdm(
            total=_evaluations(calls), unit=" evaluations", file=sys.stderr, leave=False
        )
        return contextlib.closing(self._bar)

    def _count(self, evaluations: int) -> None:
        if self._bar is not None:
            self._bar.update(evaluations)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        with contextlib.closing(self._planner):
            self._evaluator.close(kill=failure is not None)


def _whole(results: Results) -> Results:
    if results.timed_out:
        raise OutOfTime(
            "max_time has passed before every run had ended, so there is no verdict yet. With "
            "journals, resuming goes on from here"
        )
    return results


def _evaluations(calls: Sequence[Call]) -> int:
    return sum(call.settings.runs * call.settings.budget for call in calls)


def _run_apart(calls: Sequence[Call], summarise: Summarise[T]) -> list[T]:
    with Runner() as runner:
        return runner.run(calls, summarise)
