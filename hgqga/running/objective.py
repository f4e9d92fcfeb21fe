"""Calls the user's function on the loop's points."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats
from hgqga.running.loop import Loop
from hgqga.running.values import many_values, one_value
from hgqga.running.workers import Workers

_CHUNKS_PER_PROCESS = 4  # of a vectorised step, so that one slow chunk idles nobody for long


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


def solve(
    loop: Loop, objective: Objective, workers: Workers, tick: Callable[[], None] | None = None
) -> None:
    """Evaluate the loop's points until it is done. `tick` hears of every arrival."""
    while not loop.done:
        _evaluate_step(loop, objective, workers, tick)
        loop.advance()


def _evaluate_step(
    loop: Loop, objective: Objective, workers: Workers, tick: Callable[[], None] | None
) -> None:
    places, points = loop.ask()
    if not len(points):
        return
    parts: Any = range(len(points))
    if objective.vectorized and not workers.parallel:
        parts = [slice(None)]
    elif objective.vectorized:
        chunks = workers.processes * _CHUNKS_PER_PROCESS if workers.processes > 1 else len(points)
        parts = np.array_split(parts, min(chunks, len(points)))
    items = [points[part] for part in parts]
    read = many_values if objective.vectorized else one_value

    def deliver(index: int, returned: Any) -> None:
        loop.tell(places[parts[index]], read(returned, items[index]))
        if tick is not None:
            tick()

    if workers.parallel:
        workers.run(objective, items, deliver)
    else:
        for index, item in enumerate(items):
            deliver(index, objective(item))
