"""Calls the user's function on the loop's points."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats
from hgqga.running.evaluation.returns import many_values, one_value
from hgqga.running.evaluation.workers import MapLike, Workers
from hgqga.running.loop import Loop

_CHUNKS_PER_PROCESS = 4  # of a vectorised step, so that one slow chunk idles nobody for long


class EvaluationOptions(TypedDict, total=False):
    """The keywords of `minimize`, and keys of the command, that say how points are evaluated."""

    workers: int | MapLike


@dataclass(frozen=True)
class Objective:
    """The user's function. It gets a copy of each point, so it may change its argument."""

    function: Callable[..., Any]
    args: tuple[Any, ...] = ()
    vectorized: bool = False

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise checks.BadType(f"fun must be callable, got {checks.shown(self.function)}")
        checks.flag("vectorized", self.vectorized)

    def __call__(self, x: Floats) -> Any:
        """The function's own return, for one point (d,) or, if vectorised, for many (S, d)."""
        return self.function(x.T.copy(), *self.args)


class Evaluator:
    """Evaluates the points of one call after another, with the same workers."""

    def __init__(self, workers: int | MapLike = 1) -> None:
        self._workers = Workers(workers)

    def check(self, objective: Objective) -> None:
        """Refuse an objective that cannot be evaluated this way, before anything is spent."""
        self._workers.check(objective)

    def evaluate(self, objective: Objective, loop: Loop, tick: Callable[[], None]) -> None:
        """Tell the loop the value of each point that it asks for. `tick` hears of every arrival."""
        places, points = loop.ask()
        if not len(points):
            return
        workers = self._workers
        parts: Any = range(len(points))
        if objective.vectorized and not workers.parallel:
            parts = [slice(None)]
        elif objective.vectorized:
            many = workers.processes > 1
            chunks = workers.processes * _CHUNKS_PER_PROCESS if many else len(points)
            parts = np.array_split(parts, min(chunks, len(points)))
        items = [points[part] for part in parts]
        read = many_values if objective.vectorized else one_value

        def deliver(index: int, returned: Any) -> None:
            loop.tell(places[parts[index]], read(returned, items[index]))
            tick()

        if workers.parallel:
            workers.run(objective, items, deliver)
        else:
            for index, item in enumerate(items):
                deliver(index, objective(item))

    def close(self, kill: bool = False) -> None:
        """End the workers."""
        self._workers.close(kill)
