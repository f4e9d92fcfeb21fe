"""Shares our own work, such as a study's calls or a report's figures, with worker processes.

These helpers only ever save time. The caller does every task that none has begun, and any that
one has failed at, so results and errors are those of a plain loop. A task may run twice.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar

import cloudpickle

from hgqga import system
from hgqga.running.evaluation.processes import Processes

T = TypeVar("T")
Task = Callable[[], T]

_MOST_CORES = 4  # beyond these, a worker's start costs about what it saves


class _Helpers:
    """A worker process for each spare core. Each starts with its first task."""

    def __init__(self) -> None:
        self.count = 0 if _is_helper.get() else min(system.usable_cores(), _MOST_CORES) - 1
        self._processes, self._threads = Processes(), ThreadPoolExecutor(max(1, self.count))
        self.postponed: dict[Future[Any], Task[Any]] = {}

    def offer(self, task: Task[T]) -> Future[T]:
        """The task's future, which stays pending if there is no helper."""

        def send() -> Any:
            return self._processes.call(cloudpickle.dumps(_help), cloudpickle.dumps(task), None)

        return self._threads.submit(send) if self.count else Future()

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        self._processes.close(kill=True)
        self._threads.shutdown()


_background: ContextVar[_Helpers | None] = ContextVar("background", default=None)
_is_helper: ContextVar[bool] = ContextVar("is_helper", default=False)


def _help(pickled: bytes) -> Any:
    _is_helper.set(True)
    return cloudpickle.loads(pickled)()


def _result(future: Future[T], task: Task[T]) -> T:
    return task() if future.cancel() or future.exception() else future.result()


def share(tasks: Sequence[Task[T]], on_done: Callable[[int], None] = lambda _: None) -> list[T]:
    """The tasks' results, in order. `on_done` hears the index of each task that has ended."""
    results = {}
    with contextlib.closing(_Helpers()) as helpers:
        futures = [helpers.offer(task) for task in tasks]
        for index in reversed(range(len(tasks))):  # the helpers work from the other end
            results[index] = _result(futures[index], tasks[index])
            on_done(index)
    return [results[index] for index in range(len(tasks))]


@contextlib.contextmanager
def background() -> Iterator[None]:
    """In this block `postpone` may return at once. Its end, even by Ctrl-C, waits for the tasks."""
    with contextlib.closing(_Helpers()) as helpers:
        token = _background.set(helpers)
        try:
            yield
        finally:
            _background.reset(token)
            for future, task in reversed(helpers.postponed.items()):
                _result(future, task)


def postpone(task: Task[object]) -> None:
    """Do a task that nothing waits for: in the `background` if its helpers keep up, or else now."""
    if (helpers := _background.get()) is not None:
        for future in [future for future in helpers.postponed if future.done()]:
            _result(future, helpers.postponed.pop(future))
        if len(helpers.postponed) < 4 * helpers.count:
            helpers.postponed[helpers.offer(task)] = task
            return
    task()
