"""Where evaluations run: here, in other processes, or through the user's own map."""

import copy
import faulthandler
import itertools
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import cloudpickle

from hgqga import checks, system
from hgqga.evaluation import watchdog
from hgqga.evaluation.failures import POINT_ERRORS, CannotEvaluate, TimedOut, WorkerDied

# Carries a task to another process, and its exception back as itself.


Task = Callable[[Any], Any]


@dataclass
class Catching:
    """A task that returns its exception, and that plain `pickle` can carry even as a lambda."""

    task: Task
    was_copied: bool = False

    def __call__(self, item: Any) -> Any:
        try:
            return self.task(item)
        except POINT_ERRORS as error:
            return Failure(error)

    def __reduce__(self) -> tuple[Any, ...]:
        self.was_copied = True
        return _load_task, (cloudpickle.dumps(self.task),)


def load(pickled: bytes) -> Task:
    """The task, in the process that it was sent to."""
    try:
        task: Task = cloudpickle.loads(pickled)
    except ImportError as error:
        raise CannotEvaluate(
            f"a worker must be able to import what the objective uses, got: {error}. Put that "
            "module on sys.path, or pass a thread pool's map as workers and no timeout"
        ) from error
    except POINT_ERRORS as error:
        raise CannotEvaluate(
            f"a worker must be able to load the objective, got {type(error).__name__}: {error}"
        ) from error
    return task


def _load_task(pickled: bytes) -> Catching:
    # Loaded inside the `try`: multiprocessing's pool hangs on a task that fails to unpickle.
    return Catching(lambda item: load(pickled)(item))


@dataclass(frozen=True)
class Failure:
    """An exception on its way back from a worker."""

    error: BaseException

    def __reduce__(self) -> tuple[Any, ...]:
        error, trace = self.error, "".join(traceback.format_exception(self.error))
        try:
            copy.copy(error)  # fails, as pickle would, if __init__ takes other arguments
            pickled = cloudpickle.dumps(error)
        except Exception:
            try:
                pickled = cloudpickle.dumps((type(error), error.args, vars(error)))
            except Exception:
                pickled = cloudpickle.dumps((type(error), (str(error),), {}))
        return _load_failure, (pickled, trace)


def _load_failure(pickled: bytes, trace: str) -> Failure:
    error = cloudpickle.loads(pickled)
    if isinstance(error, tuple):
        kind, args, attributes = error
        error = kind.__new__(kind)
        error.args = args
        vars(error).update(attributes)
    error.__cause__ = RuntimeError(f"in a worker:\n{trace}")
    return Failure(error)


# Keeps the processes that evaluate, so that none outlives the call or a killed parent.


Process = TypeVar("Process", bound=Any)

# A scheduler sends these to every process of a job. Seconds within which ours would arrive:
_SENT_TO_ALL = dict.fromkeys(("SIGTERM", "SIGUSR1", "SIGUSR2", "SIGHUP", "SIGINT"), 1.0)
_SENT_TO_ALL["SIGKILL"] = 0.1


class Children:
    """Each child leads a session, which marks its descendants. Any thread may use this."""

    def __init__(self) -> None:
        self._pids: set[int] = set()
        self._watcher: subprocess.Popen[bytes] | None = None
        self._lock, self._closed = threading.Lock(), threading.Event()

    def start(self, launch: Callable[[], Process]) -> Process:
        """The process that `launch` starts."""
        with self._lock:
            if self._closed.is_set():
                raise CannotEvaluate("the call has been stopped")
            if self._watcher is None:
                # A process, since a thread would not run beside C code that holds the GIL.
                self._watcher = subprocess.Popen(
                    [sys.executable, "-P", watchdog.__file__, str(os.getpid())],
                    bufsize=0,
                    stdin=subprocess.PIPE,
                    start_new_session=True,
                )
            process = launch()
            self._pids.add(process.pid)
            self._tell_watcher(process.pid)
        return process

    def end(self, pid: int, patience: float = 0) -> None:
        """End a child and its family, if they have not finished within `patience` seconds."""
        watchdog.end([pid], patience)
        with self._lock:
            self._pids.discard(pid)
            self._tell_watcher(-pid)

    def fate(self, status: int) -> str:
        """How a child ended. If a signal may be on its way to us too, this waits for it first."""
        name = None
        with suppress(ValueError):
            name = signal.Signals(-status if status < 0 else status - 128).name  # as shells tell
        self._closed.wait(_SENT_TO_ALL.get(name or "", 0))
        if status >= 0:
            return f"ended with exit status {status}"
        hint = " (often for lack of memory)" if name == "SIGKILL" else ""
        return f"was killed by {name or f'signal {-status}'}{hint}"

    def close(self) -> None:
        """End every child. No more can start."""
        self._closed.set()
        with self._lock:
            pids = set(self._pids)
        if pids:
            watchdog.end(pids)
        with self._lock:
            for pid in pids:
                self._tell_watcher(-pid)
            self._tell_watcher(0)
            watcher, self._watcher = self._watcher, None
        if watcher is not None:
            watcher.communicate()

    def _tell_watcher(self, number: int) -> None:
        if self._watcher is not None and self._watcher.stdin is not None:
            with suppress(OSError):  # someone has killed it
                self._watcher.stdin.write(b"%d\n" % number)


# Calls a Python function in other processes, each of which can be ended alone.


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


# Where evaluations run: here, in other processes, or through the user's own map.


MAX_WORKERS = 1024
_WAKE_SECONDS = 0.2  # a signal handler runs only while the main thread is awake

MapLike = Callable[[Task, Iterable[Any]], Iterable[Any]]
# Takes an item's index and its result or `Failure`. Returns whether to start more items.
Arrive = Callable[[int, Any], bool]


class Workers:
    """`workers` as in SciPy: a number of processes, -1 for every core, or a map-like callable."""

    def __init__(self, workers: int | MapLike, timeout: float | None) -> None:
        self._map: MapLike | None = None
        self._threads: ThreadPoolExecutor | None = None
        self._processes = Processes()
        self.count, self.timeout = 1, timeout
        if callable(workers):
            self._map = None if workers is map else workers
        elif checks.whole("workers", workers, -1, MAX_WORKERS) == 0:
            raise checks.BadValue("workers must be at least 1, or -1 for every core, got 0")
        else:
            self.count = system.usable_cores() if workers == -1 else int(workers)
        self.parallel = self._map is not None or self.count > 1
        # Only a process can be ended from outside, whatever code it hangs in.
        self.isolates = self.count > 1 or timeout is not None
        self.copies = self.count > 1  # whether several processes have had a copy of a task

    @property
    def children(self) -> Children:
        """The keeper of the processes that tasks start."""
        return self._processes.children

    def pickled(self, task: Task) -> bytes:
        """The task as it travels to our processes. Refuses one that cannot."""
        try:
            return bytes(cloudpickle.dumps(task))
        except Exception as error:
            setting = f"workers={self.count}" if self.count > 1 else "a timeout"
            raise CannotEvaluate(
                f"with {setting} the objective and its args must be picklable, got: {error}. Open "
                "such resources inside the objective, or pass a thread pool's map as workers and "
                "no timeout"
            ) from error

    def run(self, task: Task, items: Sequence[Any], arrive: Arrive, apart: bool) -> None:
        """Call a function on each item, and pass on each outcome as it arrives.

        With `apart`, it runs in another process even if `workers` and `timeout` need none.
        """
        if apart := apart or self.isolates:
            # Pickled for each step, since a callback may have changed what it refers to.
            task = Isolated(self.pickled(task), self.timeout, self._processes)
        if self._map is not None:
            self._through_map(self._map, catching := Catching(task), items, arrive)
            self.copies |= catching.was_copied
        elif apart:
            self.supervise(task, items, arrive)
        else:
            catching = Catching(task)
            for index, item in enumerate(items):
                if not arrive(index, catching(item)):
                    break

    def supervise(self, task: Task, items: Sequence[Any], arrive: Arrive) -> None:
        """As `run`, for a task that only waits for one of `children`. Each has a thread."""
        if self._threads is None:
            self._threads = ThreadPoolExecutor(self.count, "hgqga")
        running: dict[Future[Any], int] = {}
        waiting, more = enumerate(items), True
        try:
            while True:
                for index, item in itertools.islice(waiting, more * (self.count - len(running))):
                    running[self._threads.submit(Catching(task), item)] = index
                if not running:
                    return
                done = wait(running, _WAKE_SECONDS, FIRST_COMPLETED).done
                for future in sorted(done, key=running.__getitem__):
                    more &= arrive(running.pop(future), future.result())
        except BaseException:
            self.close(kill=True)
            raise

    @staticmethod
    def _through_map(mapper: MapLike, task: Task, items: Sequence[Any], arrive: Arrive) -> None:
        arrived = 0
        for arrived, outcome in enumerate(mapper(task, items), 1):
            if arrived <= len(items):
                arrive(arrived - 1, outcome)
        if arrived != len(items):
            raise checks.BadValue(
                f"workers must give one result for each of {len(items)} points, got {arrived}"
            )

    def close(self, kill: bool = False) -> None:
        """End our processes."""
        processes, self._processes = self._processes, Processes()
        threads, self._threads = self._threads, None
        processes.close(kill)
        if threads is not None:
            threads.shutdown(cancel_futures=True)
