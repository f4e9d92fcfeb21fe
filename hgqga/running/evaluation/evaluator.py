"""Calls the user's function or program on the loop's points."""

import inspect
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypedDict

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats, Ints
from hgqga.problems.problem import Problem
from hgqga.problems.space import Space
from hgqga.running.call import Call
from hgqga.running.deadline import Deadline
from hgqga.running.evaluation import failures
from hgqga.running.evaluation.pickling import Failure
from hgqga.running.evaluation.program import Program
from hgqga.running.evaluation.randomness import holds_generator
from hgqga.running.evaluation.returns import Reading, joined, many_readings, one_reading
from hgqga.running.evaluation.workers import Arrive, MapLike, Workers
from hgqga.running.journal.successors import Leftovers
from hgqga.running.loop import Loop

_CHUNKS_PER_PROCESS = 4  # of a vectorised step, so that one slow chunk idles nobody for long
_SPLITS = 8  # of a vectorised call that failed, in the search for the points to blame


class EvaluationOptions(TypedDict, total=False):
    """The keywords of `minimize`, and keys of the command, that say how points are evaluated."""

    workers: int | MapLike
    timeout: float | None
    on_error: Literal["raise", "skip"]
    max_time: float | None


@dataclass(frozen=True)
class Objective:
    """The user's function. It gets a copy of each point, so it may change its argument."""

    function: Callable[..., Any]
    space: Space
    args: tuple[Any, ...] = ()
    vectorized: bool = False

    def __call__(self, x: Floats) -> Reading:
        """The value and outputs of one point (d,) or, if vectorised, of many (S, d)."""
        returned = self.function(self.space.argument(x), *self.args)
        if isinstance(returned, float) and not self.vectorized:  # the usual case, made quick
            return returned, {}
        read = many_readings if self.vectorized else one_reading
        return read(returned, self.space.readable(x))


class Evaluator:
    """Evaluates the points of one call after another, with the same workers.

    `folder` is the job's, if the calls belong to one.
    """

    def __init__(
        self,
        folder: Path | None,
        workers: int | MapLike = 1,
        timeout: float | None = None,
        on_error: str = "raise",
        max_time: float | None = None,
    ) -> None:
        self.folder, self.workers = folder, Workers(workers, _seconds("timeout", timeout))
        self.deadline = Deadline.after(_seconds("max_time", max_time))
        self.skips = checks.choice("on_error", on_error, ("raise", "skip")) == "skip"
        self.working: set[Problem] = set()  # those that have given a value
        self._warned: set[str] = set()

    @property
    def is_local(self) -> bool:
        """Whether the objective is called in this process, one point after another."""
        return not (self.workers.parallel or self.workers.isolates)

    def of(self, call: Call) -> "CallEvaluator":
        """The evaluator of one call. An objective that cannot be evaluated is refused here."""
        count, algorithm = self.workers.count, call.settings.algorithm
        if count > 1 and call.settings.runs == algorithm.generation_size == 1:
            self.warn_once(
                f"{algorithm.name} proposes one point at a time, so most of the {count} workers "
                f"will idle. Set its batch: {type(algorithm).__name__}(batch={count}), or "
                f"algorithm.batch={count} on the command line"
            )
        return CallEvaluator(self, call)

    def warn_once(self, message: str) -> None:
        """Warn, unless an earlier call has."""
        if message not in self._warned:
            self._warned.add(message)
            checks.warn(message)

    def close(self, kill: bool = False) -> None:
        """End the workers."""
        self.workers.close(kill)


def _seconds(name: str, given: object) -> float | None:
    if given is None or (isinstance(given, float) and given == math.inf):
        return None
    if isinstance(given, bool | str):
        raise checks.BadType(f"{name} must be a number of seconds, got {checks.shown(given)}")
    if (seconds := checks.real(name, given)) <= 0:
        raise checks.BadValue(f"{name} must be above 0 seconds, got {checks.shown(given)}")
    return min(seconds, threading.TIMEOUT_MAX / 2)


class CallEvaluator:
    """Gets one call's values, step by step."""

    def __init__(self, evaluator: Evaluator, call: Call) -> None:
        problem, folder = call.problem, evaluator.folder
        self._evaluator, self._workers, self._problem = evaluator, evaluator.workers, problem
        self._objective = Objective(
            problem.function, problem.space, problem.args, problem.vectorized
        )
        self._program = problem.function if isinstance(problem.function, Program) else None
        if self._program is None and self._workers.isolates:
            self._workers.pickled(self._objective)
        # So that a crash can be skipped. In Python, a caller may count on a function's effects.
        self._apart = evaluator.skips and folder is not None and not problem.built_in
        # A study keeps the journals of its many calls in a folder below the job's.
        study = folder is not None and call.journal is not None and call.journal.parent != folder
        self._name = call.journal.stem if study and call.journal else ""
        works = problem in evaluator.working
        self._skipped = failures.Skipped(self._name, works) if evaluator.skips else None
        self._leftovers = Leftovers(call)
        self._inspected = False

    def step(self, loop: Loop, tick: Callable[[], None]) -> None:
        """Tell the loop the value of each point that it asks for. `tick` hears of every arrival."""
        places, points = loop.ask()
        if self._leftovers and (found := self._leftovers.take(points)):
            at = list(found)
            loop.tell(places[at], *joined(found.values()))
            places, points = np.delete(places, at), np.delete(points, at, axis=0)
        parts = self._parts(len(points))
        while parts:
            parts = self._attempt(loop, places, points, parts, tick)
        if self._workers.copies and not self._inspected:
            self._inspected = True
            self._warn_of_copied_generator()

    def conclude(self, loop: Loop) -> None:
        """Note for a study's later calls whether the objective works."""
        if self._skipped is not None and loop.has_value:
            self._evaluator.working.add(self._problem)

    def _warn_of_copied_generator(self) -> None:
        if holds_generator((inspect.unwrap(self._problem.function), self._problem.args)):
            self._evaluator.warn_once(
                "the objective holds a random generator. Each worker has a copy of it, so a seeded "
                "one repeats its draws. Make one inside the objective, as np.random.default_rng() "
                "with no seed, or use one worker"
            )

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
        """Evaluate the parts. Returns smaller ones for any that failed with several points."""
        errors: dict[int, BaseException] = {}
        again: dict[int, list[Ints]] = {}
        skipped, items = self._skipped, [points[part] for part in parts]
        # Python's own integers index an array more quickly, which a cheap objective notices.
        spots = places.tolist() if isinstance(parts, range) else [places[part] for part in parts]

        def arrive(index: int, outcome: Any) -> bool:
            if outcome is None:  # the time was up
                return False
            part = parts[index]
            if not isinstance(outcome, Failure):
                values, outputs = outcome
                loop.tell(spots[index], values, outputs)
            elif skipped is None or isinstance(outcome.error, failures.CannotEvaluate):
                errors[index] = failures.located(outcome.error, items[index], loop)
            elif (count := places[part].size) > 1:
                failures.log.info(f"A call for {count} points failed, so they are tried apart.")
                again[index] = np.array_split(np.arange(len(points))[part], min(_SPLITS, count))
            else:
                skipped.add(loop, places[part].item(), items[index].ravel(), outcome.error)
            if skipped is not None:
                skipped.settle(loop)
            tick()
            return not errors

        if self._program is None:
            task = self._evaluator.deadline.guarded(self._objective)
            self._workers.run(task, items, arrive, self._apart)
        else:
            self._start(self._program, loop, places, points, arrive)
        if errors:  # only now, so that the values of the points beside it are kept
            raise errors[min(errors)]
        return [part for index in sorted(again) for part in again[index]]

    def _start(
        self, program: Program, loop: Loop, places: Ints, points: Floats, arrive: Arrive
    ) -> None:
        children, timeout = self._workers.children, self._workers.timeout
        home = (self._evaluator.folder or Path()).absolute() / "evaluations" / self._name

        def run(index: int) -> Reading:
            run, number = loop.label(int(places[index]))
            folder = home / (f"run{run}" if loop.settings.runs > 1 else "") / str(number)
            return one_reading(program.run(points[index], folder, children, timeout), points[index])

        self._workers.supervise(self._evaluator.deadline.guarded(run), range(len(points)), arrive)
