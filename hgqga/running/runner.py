"""Takes calls through the loop, with the workers, bits and progress bar that they share."""

import contextlib
import functools
import itertools
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar, Unpack

from hgqga import checks
from hgqga.backends import Backend
from hgqga.backends.numpy import NumpyBackend
from hgqga.cores import shared_out
from hgqga.ir import Batch, Workload
from hgqga.running.call import Call
from hgqga.running.evaluation import Evaluation, EvaluationOptions, Evaluator
from hgqga.running.loop import Loop
from hgqga.running.result import Results
from hgqga.running.sampling import Supply, Watch

T = TypeVar("T")

_WORTH_A_FORK = 32  # calls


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

    def one(self, call: Call) -> Results:
        """The results of a call. An objective's StopIteration could not leave a generator."""
        with self._bar(call.settings.runs * call.settings.budget) as bar:
            return self._finish(call, bar, None)

    def digests(self, calls: Sequence[Call], digest: Callable[[int, Results], T]) -> list[T]:
        """What `digest` keeps of each call's place and results. Free calls share the cores."""
        workers = self._evaluator.workers
        here = not workers.parallel and not workers.isolates
        if len(calls) < _WORTH_A_FORK or not here or not all(map(_free, calls)):
            return [digest(place, results) for place, results in enumerate(self.run(calls))]
        starts = [0, *itertools.accumulate(c.settings.runs * c.settings.budget for c in calls)]
        caller = os.getpid()
        with self._bar(starts[-1]) as bar:

            def finish(place: int) -> T:
                own = bar if os.getpid() == caller else None
                if own is not None:
                    own.update(starts[place] - own.n)  # past the calls that helpers took
                return digest(place, self._finish(calls[place], own, None))

            return shared_out([functools.partial(finish, place) for place in range(len(calls))])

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
                self.interrupted = call, loop.results()
                raise
        if bar is not None:
            bar.update(start + settings.runs * settings.budget - bar.n)
        return loop.results()

    def _warn_of_idle_workers(self, call: Call) -> None:
        workers, settings = self._evaluator.workers.count, call.settings
        if (
            workers > 1
            and settings.runs == settings.algorithm.generation_size == 1
            and not self._warned
        ):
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
        with contextlib.closing(self._supply):
            self._evaluator.close(kill=failure is not None)


def _free(call: Call) -> bool:
    """Whether the call runs only our own code, and neither spends nor stores anything."""
    ours = call.problem.built_in and type(call.settings.algorithm).__module__.startswith("hgqga.")
    alone = call.journal is None and call.callback is None and not call.settings.bank
    return ours and alone and type(call.backend) is NumpyBackend
