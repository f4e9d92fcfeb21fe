"""Shares hgqga's own work, such as a study's calls or a report's figures, with helper processes.

Helpers only ever save time. The caller does each task that no helper has begun, and each that a
helper has failed at, so results and errors are those of a plain loop. A task may run twice.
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
from hgqga.evaluation.workers import Processes

T = TypeVar("T")
Task = Callable[[], T]

_MAX_CORES = 4  # beyond these, a worker's start costs about what it saves
_BACKLOG = 8  # postponed tasks for each helper, all of which a kill would lose


class _Helpers:
    """A worker process for each spare core. Each starts with its first task."""

    def __init__(self) -> None:
        self._processes = Processes()
        self._threads: ThreadPoolExecutor | None = None

    @functools.cached_property
    def count(self) -> int:
        return 0 if _is_helper.get() else min(system.usable_cores(), _MAX_CORES) - 1

    def offer(self, task: Task[T]) -> Future[T]:
        """Queue a task for the helpers. Its future stays pending if there is no helper."""

        def send() -> Any:
            function, argument = cloudpickle.dumps(_run_in_helper), cloudpickle.dumps(task)
            return self._processes.call(function, argument, None)

        if not self.count:
            return Future()
        self._threads = self._threads or ThreadPoolExecutor(self.count)
        return self._threads.submit(send)

    def close(self) -> None:
        if self._threads is not None:
            self._threads.shutdown(wait=False, cancel_futures=True)
            self._processes.close(kill=True)
            self._threads.shutdown()


_helpers: ContextVar[_Helpers | None] = ContextVar("helpers", default=None)
_postponed: ContextVar[dict[Future[Any], Task[Any]] | None] = ContextVar("postponed", default=None)
_is_helper: ContextVar[bool] = ContextVar("is_helper", default=False)


@contextlib.contextmanager
def _set(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def _run_in_helper(pickled: bytes) -> Any:
    _is_helper.set(True)
    return cloudpickle.loads(pickled)()


def _result(future: Future[T], task: Task[T]) -> T:
    """Return a helper's result, or do the task here if no helper has begun it or one has failed."""
    return task() if future.cancel() or future.exception() else future.result()


@contextlib.contextmanager
def keep_helpers() -> Iterator[_Helpers]:
    """Keep the same helper processes for all tasks in a block, as each takes a second to start."""
    if (helpers := _helpers.get()) is not None:
        yield helpers
        return
    with contextlib.closing(_Helpers()) as helpers, _set(_helpers, helpers):
        yield helpers


def preload(module: str) -> None:
    """Start a helper process now, and have it import a module that its tasks will need.

    This does nothing outside a `keep_helpers` block.
    """
    if (helpers := _helpers.get()) is not None:
        helpers.offer(lambda: importlib.import_module(module).__name__)


def share(tasks: Sequence[Task[T]], on_done: Callable[[int], None] = lambda _: None) -> list[T]:
    """Run the tasks in this process and in helper processes, and return their results in order.

    `on_done` gets the index of each task that ends.
    """
    results = {}
    with keep_helpers() as helpers:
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
    """Open a block in which `postpone` may hand tasks to helper processes.

    The block's end waits for those tasks, even on Ctrl-C.
    """
    postponed: dict[Future[Any], Task[Any]] = {}
    with keep_helpers(), _set(_postponed, postponed):
        try:
            yield
        finally:
            for future, task in reversed(postponed.items()):
                _result(future, task)


def postpone(task: Task[object]) -> None:
    """Hand a task to a helper process and return at once, if possible, or else do it now.

    It is possible inside a `background` block, unless too many tasks are waiting already.
    """
    helpers, postponed = _helpers.get(), _postponed.get()
    if helpers is not None and postponed is not None:
        for future in [future for future in postponed if future.done()]:
            _result(future, postponed.pop(future))
        if len(postponed) < _BACKLOG * helpers.count:
            postponed[helpers.offer(task)] = task
            return
    task()
