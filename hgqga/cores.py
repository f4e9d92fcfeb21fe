"""Shares short tasks of our own among the cores.

Helpers are forks: a fresh interpreter takes longer to import matplotlib than most reports take
to draw. They only ever save time. What a helper has not delivered, whether it failed, hung or
was killed, the caller does itself, so results and errors are those of a plain loop.
"""

import contextlib
import mmap
import os
import pickle
import select
import signal
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import IO, Any, TypeVar

T = TypeVar("T")

_MOST_CORES = 4  # beyond these, a fork costs about what it saves
_PATIENCE = 2.0  # seconds to wait for a helper, beyond the time that the caller has worked
_LONGEST_ASIDE = 60.0  # seconds to wait for a task in the background


def shared_out(tasks: Sequence[Callable[[], T]]) -> list[T]:
    """The tasks' results, in order. A task may run twice, so it must change nothing outside.

    The caller takes the first task, which had best be the longest. Results must pickle.
    """
    count = min(len(tasks), _cores()) - 1
    if count < 1:
        return [task() for task in tasks]
    with mmap.mmap(-1, len(tasks)) as taken, contextlib.ExitStack() as stack:
        taken[0] = 1

        def work() -> Iterator[tuple[int, T]]:
            for place, task in enumerate(tasks):
                if not taken[place]:  # no lock: losing the race only repeats a task
                    taken[place] = 1
                    yield place, task()

        helpers = []
        with contextlib.suppress(OSError):  # no memory, processes or temporary files to spare
            for _ in range(count):
                helpers.append(_Helper(work, stack))
        start = time.monotonic()
        results = {0: tasks[0](), **dict(work())}
        deadline = 2 * time.monotonic() - start + _PATIENCE
        for helper in helpers:
            results.update(helper.delivered(deadline))
    return [results[place] if place in results else task() for place, task in enumerate(tasks)]


@contextlib.contextmanager
def background() -> Iterator[None]:
    """In this block `aside` returns at once. Its end, even by Ctrl-C, waits for the tasks."""
    queue = _Queue()
    token = _queue.set(queue)
    try:
        yield
    finally:
        _queue.reset(token)
        queue.finish()


def aside(task: Callable[[], object]) -> None:
    """Do a task that nothing waits for: in the `background` if there is one, or else now.

    It may run twice, so a second run must do no harm.
    """
    queue = _queue.get()
    if queue is None or _cores() < 2 or not queue.accepts(task):
        task()


class _Queue:
    """The tasks that helpers have in hand, one for each core."""

    def __init__(self) -> None:
        self._running: list[tuple[Callable[[], object], _Helper, contextlib.ExitStack]] = []
        self._undone: list[Callable[[], object]] = []
        self._warm = False

    def accepts(self, task: Callable[[], object]) -> bool:
        """The first task is left to the caller: it fills caches that every later fork inherits."""
        if not self._warm:
            self._warm = True
            return False
        if len(self._running) >= _cores():
            self._collect()

        def work() -> Iterator[bool]:
            task()
            yield True

        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            self._running.append((task, _Helper(work, stack), stack.pop_all()))
            return True
        return False

    def finish(self) -> None:
        with contextlib.ExitStack() as ending:  # a second Ctrl-C ends the helpers
            for _, _, stack in self._running:
                ending.push(stack)
            while self._running:
                self._collect()
        for task in self._undone:
            task()

    def _collect(self) -> None:
        task, helper, stack = self._running[0]
        if not any(helper.delivered(time.monotonic() + _LONGEST_ASIDE)):
            self._undone.append(task)
        del self._running[0]
        stack.close()


_queue: ContextVar[_Queue | None] = ContextVar("queue", default=None)
_helping: ContextVar[bool] = ContextVar("helping", default=False)


def _cores() -> int:
    """Those that this process may use, which Slurm limits. Only on Linux is a fork safe."""
    if sys.platform != "linux" or _helping.get():
        return 1
    return min(len(os.sched_getaffinity(0)), _MOST_CORES)


class _Helper:
    """A fork that writes what `work` yields to a file. Closing the `stack` ends it."""

    def __init__(self, work: Callable[[], Iterator[Any]], stack: contextlib.ExitStack) -> None:
        self._file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._ended, alive = os.pipe()  # readable once the helper's end has closed
        stack.callback(os.close, self._ended)
        # Ctrl-C and Slurm's signals reach the helper too, but only the caller may act on them.
        handled = [number for number in signal.Signals if callable(signal.getsignal(number))]
        mask, caller = signal.pthread_sigmask(signal.SIG_BLOCK, handled), os.getpid()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # that a fork beside threads may hang
                self._pid = os.fork()
            if self._pid == 0:
                _serve(work, self._file, caller)
            stack.callback(self._end)
        finally:
            os.close(alive)
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def delivered(self, deadline: float) -> Iterator[Any]:
        """What the helper has written by its end, or by the deadline."""
        poll = select.poll()
        poll.register(self._ended)
        poll.poll(1000 * max(0, deadline - time.monotonic()))
        self._end()
        self._file.seek(0)
        with contextlib.suppress(EOFError, pickle.UnpicklingError):
            while True:
                yield pickle.load(self._file)

    def _end(self) -> None:
        pid, self._pid = self._pid, 0
        if pid:
            with contextlib.suppress(ProcessLookupError, ChildProcessError):  # SIGCHLD is ignored
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)


def _serve(work: Callable[[], Iterator[Any]], file: IO[bytes], caller: int) -> None:
    """Never returns: the stack, the buffers and the exit handlers are the caller's."""
    try:
        _helping.set(True)
        for item in work():
            pickle.dump(item, file)
            file.flush()
            if os.getppid() != caller:
                break
    finally:
        os._exit(0)
