"""Calls the user's function or program on the loop's points."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypedDict

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats, Ints
from hgqga.running.call import Call
from hgqga.running.evaluation import failures
from hgqga.running.evaluation.pickling import Failure
from hgqga.running.evaluation.program import Program
from hgqga.running.evaluation.returns import many_values, one_value
from hgqga.running.evaluation.workers import Arrive, MapLike, Workers
from hgqga.running.loop import Loop

_CHUNKS_PER_PROCESS = 4  # of a vectorised step, so that one slow chunk idles nobody for long
_PIECES = 8  # of a vectorised call that failed, in the search for the points to blame


class EvaluationOptions(TypedDict, total=False):
    """The keywords of `minimize`, and keys of the command, that say how points are evaluated."""

    workers: int | MapLike
    timeout: float | None
    on_error: Literal["raise", "skip"]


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

    def __call__(self, x: Floats) -> float | Floats:
        """The value of one point (d,) or, if vectorised, the values of many (S, d)."""
        returned = self.function(x.T.copy(), *self.args)
        return many_values(returned, x) if self.vectorized else one_value(returned, x)


class Evaluator:
    """Evaluates the points of one call after another, with the same workers."""

    def __init__(
        self, workers: int | MapLike = 1, timeout: float | None = None, on_error: str = "raise"
    ) -> None:
        self.workers = Workers(workers, _seconds(timeout))
        self.skips = checks.choice("on_error", on_error, ("raise", "skip")) == "skip"

    def close(self, kill: bool = False) -> None:
        """End the workers."""
        self.workers.close(kill)


def _seconds(timeout: object) -> float | None:
    if timeout is None or (isinstance(timeout, float) and timeout == math.inf):
        return None
    if isinstance(timeout, bool | str):
        raise checks.BadType(f"timeout must be a number of seconds, got {checks.shown(timeout)}")
    if (seconds := checks.real("timeout", timeout)) <= 0:
        raise checks.BadValue(f"timeout must be above 0 seconds, got {checks.shown(timeout)}")
    return min(seconds, threading.TIMEOUT_MAX / 2)


class Evaluation:
    """One call's evaluations. An objective that cannot be evaluated is refused at once."""

    def __init__(self, evaluator: Evaluator, call: Call, folder: Path | None) -> None:
        problem = call.problem
        self._objective = Objective(problem.function, problem.args, problem.vectorized)
        self._workers = evaluator.workers
        self._program = problem.function if isinstance(problem.function, Program) else None
        if self._program is None and self._workers.isolates:
            self._workers.pickled(self._objective)
        # So that a crash can be skipped. In Python, a caller may count on a function's effects.
        self._apart = evaluator.skips and folder is not None and not problem.built_in
        # A study keeps the journals of its many calls in a folder below the job's.
        study = folder is not None and call.journal is not None and call.journal.parent != folder
        name = call.journal.stem if study and call.journal else ""
        self._folder = (folder or Path()).absolute() / "evaluations" / name
        self._skipped = failures.Skipped(name) if evaluator.skips else None

    def step(self, loop: Loop, tick: Callable[[], None]) -> None:
        """Tell the loop the value of each point that it asks for. `tick` hears of every arrival."""
        places, points = loop.ask()
        parts = self._parts(len(points))
        while parts:
            parts = self._attempt(loop, places, points, parts, tick)

    def _parts(self, count: int) -> Any:
        """What each call of the objective takes: the index of one point, or of many."""
        if not self._objective.vectorized or not count:
            return range(count)
        if not self._workers.parallel:
            return [slice(count)]
        processes = self._workers.count
        chunks = processes * _CHUNKS_PER_PROCESS if processes > 1 else count
        return np.array_split(np.arange(count), min(chunks, count))

    def _attempt(
        self, loop: Loop, places: Ints, points: Floats, parts: Any, tick: Callable[[], None]
    ) -> list[Ints]:
        """Evaluate the parts. Returns the pieces of any that failed with several points."""
        errors: dict[int, BaseException] = {}
        again: dict[int, list[Ints]] = {}
        skipped, items = self._skipped, [points[part] for part in parts]

        def arrive(index: int, outcome: Any) -> bool:
            part = parts[index]
            if not isinstance(outcome, Failure):
                loop.tell(places[part], outcome)
            elif skipped is None or isinstance(outcome.error, failures.CannotEvaluate):
                errors[index] = failures.located(outcome.error, items[index], loop)
            elif (count := places[part].size) > 1:
                failures.log.info(f"A call for {count} points failed, so they are tried apart.")
                again[index] = np.array_split(np.arange(len(points))[part], min(_PIECES, count))
            else:
                skipped.add(loop, places[part].item(), items[index].ravel(), outcome.error)
            if skipped is not None:
                skipped.settle(loop)
            tick()
            return not errors

        if self._program is None:
            self._workers.run(self._objective, items, arrive, self._apart)
        else:
            self._start(self._program, loop, places, points, arrive)
        if errors:  # only now, so that the values of the points beside it are kept
            raise errors[min(errors)]
        return [piece for index in sorted(again) for piece in again[index]]

    def _start(
        self, program: Program, loop: Loop, places: Ints, points: Floats, arrive: Arrive
    ) -> None:
        children, timeout = self._workers.children, self._workers.timeout

        def run(index: int) -> float:
            run, number = loop.label(int(places[index]))
            folder = self._folder / (f"run{run}" if loop.settings.runs > 1 else "") / str(number)
            return program.run(points[index], folder, children, timeout)

        self._workers.supervise(run, range(len(points)), arrive)
