"""Where evaluations run: here, in other processes, or through the user's own map."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

import cloudpickle

from hgqga import checks, system
from hgqga.running.evaluation.children import Children
from hgqga.running.evaluation.failures import CannotEvaluate
from hgqga.running.evaluation.pickling import Catching, Task
from hgqga.running.evaluation.processes import Isolated, Processes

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
