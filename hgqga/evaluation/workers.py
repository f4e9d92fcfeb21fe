"""Where evaluations run: in this process, in worker processes, or through the user's own map.

A *task* is a function of one argument, which is called on each of several *items*. A call's
*outcome* is what the task returned, or a `Failure` that holds what it raised.
"""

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

MAX_WORKERS = 1024

_WAKE_SECONDS = 0.2  # a signal handler runs only while the main thread is awake
_POLL_SECONDS = 0.2  # between checks that a busy worker is alive
_EXIT_SECONDS = 2.0  # for a dismissed worker's exit handlers

# A scheduler sends these signals to every process of a job. If one has killed a child, ours would
# arrive within so many seconds.
_SIGNAL_DELAYS = dict.fromkeys(("SIGTERM", "SIGUSR1", "SIGUSR2", "SIGHUP", "SIGINT"), 1.0)
_SIGNAL_DELAYS["SIGKILL"] = 0.1

Task = Callable[[Any], Any]
MapLike = Callable[[Task, Iterable[Any]], Iterable[Any]]
OnOutcome = Callable[[int, Any], bool]  # takes an item's index and outcome; False starts no more
Process = TypeVar("Process", bound=Any)


class Workers:
    """Runs a task on many items, in the way that `minimize`'s `workers` and `timeout` ask for.

    `workers` is as in SciPy: a number of processes, -1 for every core, or a map-like callable.

    Attributes:
        count: the number of processes that we run at a time.
        timeout: the seconds that one item may take, or None.
        is_parallel: True if several items may run at once.
        needs_processes: True if tasks must be pickled and run in our worker processes.
        has_copied_task: True once several processes may each hold a copy of a task.
    """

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
        self.is_parallel = self._map is not None or self.count > 1
        # Only a process can be ended from outside, whatever code it hangs in.
        self.needs_processes = self.count > 1 or timeout is not None
        self.has_copied_task = self.count > 1

    @property
    def children(self) -> "Children":
        """The registry in which a task starts its own processes, so that `close` ends them."""
        return self._processes.children

    def pickle_task(self, task: Task) -> bytes:
        """Pickle a task for the worker processes, or raise `CannotEvaluate` with advice."""
        try:
            return bytes(cloudpickle.dumps(task))
        except Exception as error:
            setting = f"workers={self.count}" if self.count > 1 else "a timeout"
            raise CannotEvaluate(
                f"with {setting} the objective and its args must be picklable, got: {error}. Open "
                "such resources inside the objective, or pass a thread pool's map as workers and "
                "no timeout"
            ) from error

    def run(self, task: Task, items: Sequence[Any], on_outcome: OnOutcome, isolate: bool) -> None:
        """Call the task on each item, and pass each outcome to `on_outcome` as it arrives.

        With `isolate`, the task runs in another process even if `workers` and `timeout` need none.
        """
        isolate = isolate or self.needs_processes
        if isolate:
            # Pickled for each step, since a callback may have changed what it refers to.
            task = _IsolatedTask(self.pickle_task(task), self.timeout, self._processes)
        catching = _CatchingTask(task)
        if self._map is not None:
            self._through_map(self._map, catching, items, on_outcome)
            self.has_copied_task |= catching.was_copied
        elif isolate:
            self.supervise(task, items, on_outcome)
        else:
            for index, item in enumerate(items):
                if not on_outcome(index, catching(item)):
                    break

    def supervise(self, task: Task, items: Sequence[Any], on_outcome: OnOutcome) -> None:
        """Call the task on each item in a thread, and pass each outcome to `on_outcome`.

        Threads suit a task that only waits for another process.
        """
        if self._threads is None:
            self._threads = ThreadPoolExecutor(self.count, "hgqga")
        running: dict[Future[Any], int] = {}
        waiting, goes_on = enumerate(items), True
        try:
            while True:
                free_threads = self.count - len(running) if goes_on else 0
                for index, item in itertools.islice(waiting, free_threads):
                    running[self._threads.submit(_CatchingTask(task), item)] = index
                if not running:
                    return
                done = wait(running, _WAKE_SECONDS, FIRST_COMPLETED).done
                for future in sorted(done, key=running.__getitem__):
                    goes_on &= on_outcome(running.pop(future), future.result())
        except BaseException:
            self.close(kill=True)
            raise

    @staticmethod
    def _through_map(
        mapper: MapLike, task: Task, items: Sequence[Any], on_outcome: OnOutcome
    ) -> None:
        """Run the items through the user's map, and raise unless it gives one outcome each."""
        count = 0
        for count, outcome in enumerate(mapper(task, items), 1):
            if count <= len(items):
                on_outcome(count - 1, outcome)
        if count != len(items):
            raise checks.BadValue(
                f"workers must give one result for each of {len(items)} points, got {count}"
            )

    def close(self, kill: bool = False) -> None:
        """End all our processes and threads. With `kill`, do not wait for a tidy exit."""
        processes, self._processes = self._processes, Processes()
        threads, self._threads = self._threads, None
        processes.close(kill)
        if threads is not None:
            threads.shutdown(cancel_futures=True)


# Worker processes.


class Processes:
    """A pool of worker processes that start on demand. Any thread may use it.

    Each worker has one item at a time and can be ended alone. A pool with a shared queue would lose
    every running item with one worker, and not know which of them was to blame.
    """

    def __init__(self) -> None:
        self.children = Children()
        self._idle: list[_Worker] = []

    def call(self, task: bytes, item: Any, timeout: float | None) -> Any:
        """Run a pickled task on the item in a worker, and return its result or raise its error.

        Starting the worker and loading the task do not count towards the `timeout`.
        """
        for idle in (self._idle, []):  # the second attempt always starts a new worker
            try:
                worker = idle.pop()
            except IndexError:
                worker = _Worker(self.children)
            try:
                worker.begin(task, item)
            except WorkerDied as error:  # before it had begun, so the item is not to blame
                death = error
                continue
            outcome = worker.receive(timeout)
            self._idle.append(worker)
            if isinstance(outcome, Failure):
                raise outcome.error
            return outcome
        raise CannotEvaluate(f"the objective could not be loaded, since {death}")

    def close(self, kill: bool = False) -> None:
        """End the workers and all other children. With `kill`, do not wait for a tidy exit."""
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
class _IsolatedTask:
    """A callable that runs a pickled task in a worker process, under a time-out.

    A copy that is sent to another process has no pool, so it starts a worker for each item.
    """

    task: bytes
    timeout: float | None
    processes: Processes | None

    def __call__(self, item: Any) -> Any:
        if self.processes is not None:
            return self.processes.call(self.task, item, self.timeout)
        with closing(Processes()) as processes:
            return processes.call(self.task, item, self.timeout)

    def __reduce__(self) -> tuple[Any, ...]:
        return _IsolatedTask, (self.task, self.timeout, None)


class _Worker:
    """One worker process, and our end of the pipe to it."""

    def __init__(self, children: "Children") -> None:
        # Late: it is slow to load. Its processes start afresh, and do not run `__main__` again.
        from loky.backend import get_context

        context = get_context("loky")
        self._children, self._task = children, b""
        self._pipe, worker_pipe = context.Pipe()
        self.process = context.Process(target=_serve, args=(worker_pipe,), daemon=True)
        with closing(worker_pipe):
            children.start(self._launch)

    def _launch(self) -> Any:
        # multiprocessing forbids a pool's process to have children, which could be orphaned.
        # The watchdog sees to that, so we lift the ban.
        current = multiprocessing.current_process()
        daemon, current.daemon = current.daemon, False
        try:
            self.process.start()
        finally:
            current.daemon = daemon
        return self.process

    def begin(self, task: bytes, item: Any) -> None:
        """Have the worker call the pickled function `task` on `item`. Return once it has begun."""
        with suppress(OSError):  # `receive` reports a dead worker
            self._pipe.send((None if task == self._task else task, item))
        self._task = task
        if (failure := self.receive(None)) is not None:
            self._end()
            raise failure.error

    def receive(self, timeout: float | None) -> Any:
        """Wait for the worker's next message and return it, or raise `TimedOut` or `WorkerDied`."""
        deadline = time.monotonic() + (timeout or float("inf"))
        with suppress(EOFError, OSError):
            while True:
                # The worker's children may keep the pipe open after its death.
                was_alive, seconds_left = self.process.is_alive(), deadline - time.monotonic()
                if self._pipe.poll(min(max(seconds_left, 0), _POLL_SECONDS)):
                    return self._pipe.recv()
                if not was_alive or seconds_left <= 0:
                    break
        if time.monotonic() >= deadline and self.process.is_alive():
            self._end()
            raise TimedOut(f"the objective timed out after {timeout:g} s")
        self.process.join(_POLL_SECONDS)
        self._end()
        raise WorkerDied(f"a worker {self._children.describe_exit(self.process.exitcode or 0)}")

    def dismiss(self) -> None:
        """Ask an idle worker to exit."""
        with suppress(OSError), closing(self._pipe):
            self._pipe.send(None)

    def _end(self) -> None:
        self._children.end(self.process.pid)
        self.process.join(_POLL_SECONDS)
        self._pipe.close()


def _serve(pipe: Any) -> None:
    """Run a worker process: call each received function on its argument, and send the outcome.

    Before each call it sends None, to say that the function has loaded and work has begun.
    """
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
                pickled, item = message
                if pickled is not None:
                    task = _load_task(pickled)
                pipe.send(None)
                outcome = task(item)
            except BaseException as error:
                outcome = Failure(error)
            for stream in (sys.stdout, sys.stderr):  # a later time-out must not lose this output
                with suppress(AttributeError, OSError, ValueError):
                    stream.flush()
            pipe.send(outcome)


# Ending child processes.


class Children:
    """A registry of child processes, none of which outlives `close` or a kill of this process.

    Each child must lead its own session, by which its descendants are found. Any thread may use the
    registry.
    """

    def __init__(self) -> None:
        self._pids: set[int] = set()
        self._watchdog: subprocess.Popen[bytes] | None = None
        self._lock, self._closed = threading.Lock(), threading.Event()

    def start(self, launch: Callable[[], Process]) -> Process:
        """Call `launch` to start a child, register the child, and return it."""
        with self._lock:
            if self._closed.is_set():
                raise CannotEvaluate("the call has been stopped")
            if self._watchdog is None:
                # A process, since a thread would not run beside C code that holds the GIL.
                self._watchdog = subprocess.Popen(
                    [sys.executable, "-P", watchdog.__file__, str(os.getpid())],
                    bufsize=0,
                    stdin=subprocess.PIPE,
                    start_new_session=True,
                )
            process = launch()
            self._pids.add(process.pid)
            self._tell_watchdog(process.pid)
        return process

    def end(self, pid: int, patience: float = 0) -> None:
        """End a child and its descendants, unless they finish within `patience` seconds."""
        watchdog.end_families([pid], patience)
        with self._lock:
            self._pids.discard(pid)
            self._tell_watchdog(-pid)

    def describe_exit(self, status: int) -> str:
        """Return words for a child's exit status, such as "was killed by SIGSEGV".

        If the child was killed by a signal, first pause for up to a second, in case a scheduler is
        sending that signal to this process too. A stopped job then records no failed evaluation.
        """
        name = None
        with suppress(ValueError):  # a shell reports a signal as 128 plus its number
            name = signal.Signals(-status if status < 0 else status - 128).name
        self._closed.wait(_SIGNAL_DELAYS.get(name or "", 0))
        if status >= 0:
            return f"ended with exit status {status}"
        hint = " (often for lack of memory)" if name == "SIGKILL" else ""
        return f"was killed by {name or f'signal {-status}'}{hint}"

    def close(self) -> None:
        """End every child, and refuse to start any more."""
        self._closed.set()
        with self._lock:
            pids = set(self._pids)
        if pids:
            watchdog.end_families(pids)
        with self._lock:
            for pid in pids:
                self._tell_watchdog(-pid)
            self._tell_watchdog(0)
            watcher, self._watchdog = self._watchdog, None
        if watcher is not None:
            watcher.communicate()

    def _tell_watchdog(self, number: int) -> None:
        """Send the watchdog a new child's pid, an ended child's pid negated, or 0 to stop it."""
        if self._watchdog is not None and self._watchdog.stdin is not None:
            with suppress(OSError):  # someone has killed it
                self._watchdog.stdin.write(b"%d\n" % number)


# Sending a task to another process, and its exception back.


@dataclass
class _CatchingTask:
    """Wraps a function so that it returns its exception as a `Failure`, and can be pickled.

    It is pickled by cloudpickle, so even a lambda can be sent through a user's `map`.
    """

    task: Task
    was_copied: bool = False

    def __call__(self, item: Any) -> Any:
        try:
            return self.task(item)
        except POINT_ERRORS as error:
            return Failure(error)

    def __reduce__(self) -> tuple[Any, ...]:
        self.was_copied = True
        return _unpickle_catching_task, (cloudpickle.dumps(self.task),)


def _load_task(pickled: bytes) -> Task:
    """Unpickle a task in the process that it was sent to, or raise `CannotEvaluate`."""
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


def _unpickle_catching_task(pickled: bytes) -> _CatchingTask:
    # Loaded inside the `try`: multiprocessing's pool hangs on a task that fails to unpickle.
    return _CatchingTask(lambda item: _load_task(pickled)(item))


@dataclass(frozen=True)
class Failure:
    """An exception that a task raised. Pickling keeps its type, and its traceback as text."""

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
        return _unpickle_failure, (pickled, trace)


def _unpickle_failure(pickled: bytes, trace: str) -> Failure:
    error = cloudpickle.loads(pickled)
    if isinstance(error, tuple):
        kind, args, attributes = error
        error = kind.__new__(kind)
        error.args = args
        vars(error).update(attributes)
    error.__cause__ = RuntimeError(f"in a worker:\n{trace}")
    return Failure(error)
