"""Drives calls to their end, with the workers and the progress bar that they share."""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from hgqga.backends import Backend
from hgqga.running.loop import Loop
from hgqga.running.objective import Objective, solve
from hgqga.running.result import Results
from hgqga.running.settings import Settings
from hgqga.running.workers import MapLike, Workers


class Driver:
    """Takes calls to their end. After Ctrl-C, `interrupted` holds what the last one had found."""

    def __init__(self, workers: Workers, bar: Any) -> None:
        self._workers, self._bar = workers, bar
        self.interrupted: Results | None = None

    def run(
        self, objective: Objective, settings: Settings, backend: Backend, **options: Any
    ) -> Results:
        """The results of one call. The options are those of `Loop`."""
        self._workers.check(objective)
        loop = Loop(settings, backend, args=objective.args, **options)
        bar = self._bar
        start = 0 if bar is None else bar.n
        tick = None if bar is None else lambda: bar.update(start + loop.evaluations - bar.n)
        with closing(loop):
            try:
                solve(loop, objective, self._workers, tick)
            except KeyboardInterrupt:
                self.interrupted = loop.abandon()
                raise
        if bar is not None:
            bar.update(start + settings.runs * settings.budget - bar.n)
        return loop.results()


@contextmanager
def driving(workers: int | MapLike, evaluations: int, progress: bool) -> Iterator[Driver]:
    """A driver, with a bar over this many evaluations if `progress` is asked for."""
    pool, bar = Workers(workers), None
    if progress:
        from tqdm.auto import tqdm

        bar = tqdm(total=evaluations, unit=" evaluations", file=sys.stderr, leave=False)
    finished = False
    try:
        yield Driver(pool, bar)
        finished = True
    finally:
        pool.close(kill=not finished)
        if bar is not None:
            bar.close()
