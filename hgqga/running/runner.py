"""Takes calls through the loop, with the workers, bits and progress bar that they share."""

import contextlib
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self, Unpack

from hgqga import checks
from hgqga.backends import Backend
from hgqga.ir import Batch, Workload
from hgqga.running.call import Call
from hgqga.running.evaluation import Evaluation, EvaluationOptions, Evaluator
from hgqga.running.loop import Loop
from hgqga.running.result import Results
from hgqga.running.sampling import Supply, Watch


class _Enough(Exception):
    """The wanted circuits have been made."""


class Runner:
    """A context manager. `folder` is the job's, if the calls belong to one.

    After Ctrl-C, `interrupted` holds the call that it stopped, and what that call had found.
    """

    def __init__(
        self,
        *,
        progress: bool = False,
        dry_run: bool = False,
        folder: Path | None = None,
        **evaluation: Unpack[EvaluationOptions],
    ) -> None:
        self.folder, self._progress = folder, progress
        self._evaluator, self._supply = Evaluator(**evaluation), Supply(dry_run)
        self.interrupted: tuple[Call, Results] | None = None
        self._warned = False

    def announce(
        self, calls: Sequence[Call], other: Sequence[tuple[Backend, Workload]] = ()
    ) -> None:
        """Plan a task's calls, and any `other` work, as one. A dry run ends here."""
        self._supply.announce(calls, other)

    def run(self, calls: Sequence[Call], watch: Watch | None = None) -> Iterator[Results]:
        """The results of the calls, one after another."""
        with self._bar(sum(call.settings.runs * call.settings.budget for call in calls)) as bar:
            for call in calls:
                yield self._finish(call, bar, watch)

    def circuits(self, call: Call, count: int | None = None) -> list[Batch]:
        """The batches of a call. It stops at the `count`-th, without sending it."""
        batches: list[Batch] = []

        def watch(batch: Batch) -> None:
            batches.append(batch)
            if len(batches) == count:
                raise _Enough

        with contextlib.suppress(_Enough):
            list(self.run([call], watch))
        return batches

    def _finish(self, call: Call, bar: Any, watch: Watch | None) -> Results:
        problem, settings = call.problem, call.settings
        evaluation = Evaluation(self._evaluator, call, self.folder)
        self._warn_of_idle_workers(call)
        loop = Loop(
            settings,
            call.backend,
            self._supply,
            journal=call.journal,
            callback=call.callback,
            args=problem.args,
            watch=watch,
        )
        start = 0 if bar is None else bar.n

        def tick() -> None:
            if bar is not None:
                bar.update(start + loop.evaluations - bar.n)

        with contextlib.closing(loop):
            try:
                while not loop.done:
                    evaluation.step(loop, tick)
                    loop.advance()
            except KeyboardInterrupt:
                self.interrupted = call, loop.abandon()
                raise
        if bar is not None:
            bar.update(start + settings.runs * settings.budget - bar.n)
        return loop.results()

    def _warn_of_idle_workers(self, call: Call) -> None:
        workers, settings = self._evaluator.workers.count, call.settings
        if workers > 1 and settings.runs == settings.algorithm.width == 1 and not self._warned:
            self._warned = True
            checks.warn(
                f"{settings.algorithm.name} proposes one point at a time, so most of the {workers} "
                f"workers will idle. Set its batch: {type(settings.algorithm).__name__}"
                f"(batch={workers}), or algorithm.batch={workers} on the command line"
            )

    def _bar(self, evaluations: int) -> contextlib.AbstractContextManager[Any]:
        if not self._progress:
            return contextlib.nullcontext()
        from tqdm.auto import tqdm  # late: most calls show no bar

        return tqdm(total=evaluations, unit=" evaluations", file=sys.stderr, leave=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        self._evaluator.close(kill=failure is not None)
        self._supply.close()
