"""Calls a Python function in other processes, each of which can be ended alone."""

import faulthandler
import multiprocessing
import os
import signal
import sys
import time
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

from hgqga.running.evaluation.children import Children
from hgqga.running.evaluation.failures import CannotEvaluate, TimedOut, WorkerDied
from hgqga.running.evaluation.pickling import Failure, load

_POLL_SECONDS = 0.2
_EXIT_SECONDS = 2.0  # for a dismissed worker's exit handlers


class Processes:
    """Workers that start on demand, and have one item at a time. Any thread may use this.

    A pool with a shared queue would lose every running item with one worker, and not know
    which of them was to blame.
    """

    def __init__(self) -> None:
        self.children = Children()
        self._idle: list[_Worker] = []

    def call(self, task: bytes, item: Any, timeout: float | None) -> Any:
        """What the pickled task gives for the item. Starting and loading do not count as time."""
        for idle in (self._idle, []):
            try:
                worker = idle.pop()
            except IndexError:
                worker = _Worker(self.children)
            try:
                worker.begin(task, item)
            except WorkerDied as error:  # before it had begun, so the item is not to blame
                fate = error
                continue
            outcome = worker.receive(timeout)
            self._idle.append(worker)
            if isinstance(outcome, Failure):
                raise outcome.error
            return outcome
        raise CannotEvaluate(f"the objective could not be loaded, since {fate}")

    def close(self, kill: bool = False) -> None:
        """End the workers, and every other child."""
        idle, self._idle = self._idle, []
        try:
            for worker in idle:
                worker.dismiss()
            deadline = time.monotonic() + (0 if kill else _EXIT_SECONDS)
            for worker in idle:
                worker.process.join(max(0, deadline - time.monotonic()))
        finally:
            self.children.close()


@dataclass(frozen=True)
class Isolated:
    """A task that runs in a worker. Sent to another process, it starts one there for each item."""

    task: bytes
    timeout: float | None
    processes: Processes | None

    def __call__(self, item: Any) -> Any:
        if self.processes is not None:
            return self.processes.call(self.task, item, self.timeout)
        with closing(Processes()) as own:
            return own.call(self.task, item, self.timeout)

    def __reduce__(self) -> tuple[Any, ...]:
        return Isolated, (self.task, self.timeout, None)


class _Worker:
    def __init__(self, children: Children) -> None:
        # Late: it is slow to load. Its processes start afresh, and do not run `__main__` again.
        from loky.backend import get_context

        context = get_context("loky")
        self._children, self._task = children, b""
        self._pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs,), daemon=True)
        with closing(theirs):
            children.start(self._launch)

    def _launch(self) -> Any:
        # A pool's process may have no children, lest they be orphaned. Ours are watched.
        current = multiprocessing.current_process()
        daemon, current.daemon = current.daemon, False
        try:
            self.process.start()
        finally:
            current.daemon = daemon
        return self.process

    @property
    def lives(self) -> bool:
        return bool(self.process.is_alive())

    def begin(self, task: bytes, item: Any) -> None:
        """Hand over an item, and the task if it is new. Returns once the work has begun."""
        with suppress(OSError):  # `receive` tells of its death
            self._pipe.send((None if task == self._task else task, item))
        self._task = task
        if (failure := self.receive(None)) is not None:
            self._end()
            raise failure.error

    def receive(self, timeout: float | None) -> Any:
        deadline = time.monotonic() + (timeout or float("inf"))
        with suppress(EOFError, OSError):
            while True:
                # Its children may keep the pipe open after its death.
                lived, left = self.lives, deadline - time.monotonic()
                if self._pipe.poll(min(max(left, 0), _POLL_SECONDS)):
                    return self._pipe.recv()
                if not lived or left <= 0:
                    break
        if time.monotonic() >= deadline and self.lives:
            self._end()
            raise TimedOut(f"the objective timed out after {timeout:g} s")
        self.process.join(_POLL_SECONDS)
        self._end()
        raise WorkerDied(f"a worker {self._children.fate(self.process.exitcode or 0)}")

    def dismiss(self) -> None:
        with suppress(OSError), closing(self._pipe):
            self._pipe.send(None)

    def _end(self) -> None:
        self._children.end(self.process.pid)
        self.process.join(_POLL_SECONDS)
        self._pipe.close()


def _serve(pipe: Any) -> None:
    """A worker's life. It answers each item twice: as it begins, and with the outcome."""
    if os.name == "posix":
        os.setsid()  # this also leaves Ctrl-C to the parent
    else:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    multiprocessing.current_process().daemon = False  # the objective may start processes
    with suppress(RuntimeError, OSError):  # there may be no stderr
        faulthandler.enable()
    with suppress(EOFError, OSError):  # the parent has gone
        while (message := pipe.recv()) is not None:
            try:
                if message[0] is not None:
                    task = load(message[0])
                pipe.send(None)
                outcome = task(message[1])
            except BaseException as error:
                outcome = Failure(error)
            for stream in (sys.stdout, sys.stderr):  # a later time-out must not lose this output
                with suppress(AttributeError, OSError, ValueError):
                    stream.flush()
            pipe.send(outcome)
