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
from typing import IO, Any, TypeVar

T = TypeVar("T")

_MOST_CORES = 4  # beyond these, a fork costs about what it saves
_PATIENCE = 2.0  # seconds to wait for a helper, beyond the time that the caller has worked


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


def _cores() -> int:
    """Those that this process may use, which Slurm limits. Only on Linux is a fork safe."""
    return min(len(os.sched_getaffinity(0)), _MOST_CORES) if sys.platform == "linux" else 1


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
        for item in work():
            pickle.dump(item, file)
            file.flush()
            if os.getppid() != caller:
                break
    finally:
        os._exit(0)
