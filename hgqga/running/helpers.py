"""Shares our own work, such as a study's calls or a report's figures, with worker processes.

These helpers only ever save time. The caller does every task that none has begun, and any that
one has failed at, so results and errors are those of a plain loop. A task may run twice.
"""

import contextlib
import functools
import importlib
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
_BACKLOG = 8  # postponed tasks for each helper, all of which a kill would lose


class _Helpers:
    """A worker process for each spare core. Each starts with its first task."""

    def __init__(self) -> None:
        self._processes = Processes()
        self._threads: ThreadPoolExecutor | None = None

    @functools.cached_property
    def count(self) -> int:
        return 0 if _is_helper.get() else min(system.usable_cores(), _MOST_CORES) - 1

    def offer(self, task: Task[T]) -> Future[T]:
        """The task's future, which stays pending if there is no helper."""

        def send() -> Any:
            return self._processes.call(cloudpickle.dumps(_help), cloudpickle.dumps(task), None)

        if not self.count:
            return Future()
        self._threads = self._threads or ThreadPoolExecutor(self.count)
        return self._threads.submit(send)

    def close(self) -> None:
        if self._threads is not None:
            self._threads.shutdown(wait=False, cancel_futures=True)
            self._processes.close(kill=True)
            self._threads.shutdown()


_kept: ContextVar[_Helpers | None] = ContextVar("kept", default=None)
_postponed: ContextVar[dict[Future[Any], Task[Any]] | None] = ContextVar("postponed", default=None)
_is_helper: ContextVar[bool] = ContextVar("is_helper", default=False)


@contextlib.contextmanager
def _set(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def _help(pickled: bytes) -> Any:
    _is_helper.set(True)
    return cloudpickle.loads(pickled)()


def _result(future: Future[T], task: Task[T]) -> T:
    return task() if future.cancel() or future.exception() else future.result()


@contextlib.contextmanager
def kept() -> Iterator[_Helpers]:
    """A block whose tasks all go to the same helpers, since each takes a second to start."""
    if (helpers := _kept.get()) is not None:
        yield helpers
        return
    with contextlib.closing(_Helpers()) as helpers, _set(_kept, helpers):
        yield helpers


def preload(module: str) -> None:
    """Let a `kept` helper start now, and import what its tasks will need."""
    if (helpers := _kept.get()) is not None:
        helpers.offer(lambda: importlib.import_module(module).__name__)


def share(tasks: Sequence[Task[T]], on_done: Callable[[int], None] = lambda _: None) -> list[T]:
    """The tasks' results, in order. `on_done` hears the index of each task that has ended."""
    results = {}
    with kept() as helpers:
        futures = [helpers.offer(task) for task in tasks]
        try:
            for index in reversed(range(len(tasks))):  # the helpers work from the other end
                results[index] = _result(futures[index], tasks[index])
                on_done(index)
        finally:
            for future in futures:  # after a failure, a sweep's next job needs the helpers
                future.cancel()
    return [results[index] for index in range(len(tasks))]


@contextlib.contextmanager
def background() -> Iterator[None]:
    """In this block `postpone` may return at once. Its end, even by Ctrl-C, waits for the tasks."""
    postponed: dict[Future[Any], Task[Any]] = {}
    with kept(), _set(_postponed, postponed):
        try:
            yield
        finally:
            for future, task in reversed(postponed.items()):
                _result(future, task)


def postpone(task: Task[object]) -> None:
    """Do a task that nothing waits for: in the `background` if its helpers keep up, or else now."""
    helpers, postponed = _kept.get(), _postponed.get()
    if helpers is not None and postponed is not None:
        for future in [future for future in postponed if future.done()]:
            _result(future, postponed.pop(future))
        if len(postponed) < _BACKLOG * helpers.count:
            postponed[helpers.offer(task)] = task
            return
    task()
