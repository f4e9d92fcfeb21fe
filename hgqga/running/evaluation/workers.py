"""Evaluation in other processes, or through the user's own map."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import as_completed
from typing import Any

import cloudpickle

from hgqga import checks
from hgqga.running.evaluation.pickling import Failure, Guarded, Task

MAX_WORKERS = 1024
_WATCH_SECONDS = 0.5

MapLike = Callable[[Task, Iterable[Any]], Iterable[Any]]
Deliver = Callable[[int, Any], None]


class Workers:
    """`workers` as in SciPy: a number of processes, -1 for every core, or a map-like callable."""

    def __init__(self, workers: int | MapLike) -> None:
        self._map: MapLike | None = None
        self._executor: Any = None
        self.processes = 1
        if callable(workers):
            self._map = None if workers is map else workers
        elif checks.whole("workers", workers, -1, MAX_WORKERS) == 0:
            raise checks.BadValue("workers must be at least 1, or -1 for every core, got 0")
        else:
            self.processes = (os.cpu_count() or 1) if workers == -1 else int(workers)

    @property
    def parallel(self) -> bool:
        """Whether tasks leave this thread."""
        return self._map is not None or self.processes > 1

    def check(self, task: Task) -> None:
        """Refuse a task that cannot travel to our processes."""
        if self.processes > 1:
            try:
                cloudpickle.dumps(task)
            except Exception as error:
                raise checks.BadType(
                    f"with workers={self.processes} the objective and its args must be picklable, "
                    f"got: {error}. Open such resources inside the objective, or pass a thread "
                    "pool's map as workers"
                ) from error

    def run(self, task: Task, items: Sequence[Any], deliver: Deliver) -> None:
        """Deliver each result as it arrives. After a failure, keep the rest and then raise it."""
        failures: dict[int, BaseException] = {}

        def arrive(index: int, outcome: Any) -> None:
            try:
                if isinstance(outcome, Failure):
                    failures[index] = outcome.error
                else:
                    deliver(index, outcome)
            except checks.InputError as error:
                failures[index] = error

        if self._map is None:
            futures = {self._pool().submit(Guarded(task), x): i for i, x in enumerate(items)}
            for future in as_completed(futures):
                arrive(futures.pop(future), future.result())
                if failures:
                    break
            for future in [future for future in futures if not future.cancel()]:
                arrive(futures[future], future.result())
        else:
            arrived = 0
            for arrived, outcome in enumerate(self._map(Guarded(task), items), 1):
                arrive(arrived - 1, outcome)
            if arrived != len(items):
                raise checks.BadValue(
                    f"workers must give one result for each of {len(items)} points, got {arrived}"
                )
        if failures:
            raise failures[min(failures)]

    def _pool(self) -> Any:
        if self._executor is None:
            import loky  # late: it is slow to load. Its workers start afresh, and take lambdas

            self._executor = loky.ProcessPoolExecutor(
                self.processes, initializer=_serve, initargs=(os.getpid(),)
            )
        return self._executor

    def close(self, kill: bool = False) -> None:
        """End our processes."""
        if self._executor is not None:
            self._executor.shutdown(kill_workers=kill)
            self._executor = None


def _serve(parent: int) -> None:
    """Set a worker up to leave Ctrl-C to its parent, and not to outlive a killed one."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # elsewhere a process is not told of a new parent
        threading.Thread(target=watch, daemon=True).start()
