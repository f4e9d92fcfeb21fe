"""Calls the user's function or program on the loop's points, and tells the loop the values."""

import inspect
import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypedDict

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats, Ints
from hgqga.call import Call
from hgqga.evaluation import failures
from hgqga.evaluation.failures import AskTell, CannotEvaluate, SkippedPoints
from hgqga.evaluation.program import Program
from hgqga.evaluation.randomness import holds_generator
from hgqga.evaluation.returns import ValueAndOutputs, read_many, read_one
from hgqga.evaluation.workers import Failure, MapLike, OnOutcome, Workers
from hgqga.problems.space import Space

_CHUNKS_PER_PROCESS = 4  # of a vectorised step, so that a slow chunk leaves no worker idle for long
_SPLITS = 8  # the parts into which a failed vectorised call is cut, to find the points to blame


class EvaluationOptions(TypedDict, total=False):
    """The keywords of `minimize`, and keys of the command, that say how points are evaluated."""

    workers: int | MapLike
    timeout: float | None
    on_error: Literal["raise", "skip"]
    max_time: float | None


@dataclass(frozen=True)
class Deadline:
    """The moment after which no evaluation starts and no circuit is sent, from `max_time`."""

    at: float = math.inf  # on the wall clock, which worker processes share

    @classmethod
    def after(cls, seconds: float | None) -> "Deadline":
        """Return the deadline that lies so many seconds from now. None means never."""
        return cls() if seconds is None else cls(time.time() + seconds)

    def has_passed(self) -> bool:
        """Return True if the time is up."""
        return time.time() >= self.at

    def guard(self, task: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """Wrap a task so that it returns None without running once the time is up.

        The check is inside the task because a user's `map` cannot be stopped from starting items.
        """
        if self.at == math.inf:
            return task
        return lambda item: None if self.has_passed() else task(item)


NEVER = Deadline()


@dataclass(frozen=True)
class Objective:
    """The user's function with its arguments, in the form that is sent to workers.

    The function gets a copy of each point, so it may change its argument.
    """

    function: Callable[..., Any]
    space: Space
    args: tuple[Any, ...] = ()
    vectorized: bool = False

    def __call__(self, x: Floats) -> ValueAndOutputs:
        """Evaluate one point (variables,) or, if vectorised, many points (count, variables)."""
        returned = self.function(self.space.argument(x), *self.args)
        if isinstance(returned, float) and not self.vectorized:  # the usual case, made quick
            return returned, {}
        read = read_many if self.vectorized else read_one
        return read(returned, self.space.for_message(x))


class Evaluator:
    """Owns the worker processes that evaluate objectives, and the options for doing so.

    One instance serves all the runs of a task. `folder` is the command's output folder, if there is
    one. The other arguments are the keywords of `minimize`.
    """

    def __init__(
        self,
        folder: Path | None,
        workers: int | MapLike = 1,
        timeout: float | None = None,
        on_error: str = "raise",
        max_time: float | None = None,
    ) -> None:
        self.folder, self.workers = folder, Workers(workers, _check_seconds("timeout", timeout))
        self.deadline = Deadline.after(_check_seconds("max_time", max_time))
        self.skips_failures = checks.choice("on_error", on_error, ("raise", "skip")) == "skip"
        self.working_problems: set[str] = set()  # the names of those that have given a value
        self._warnings_given: set[str] = set()

    @property
    def is_local(self) -> bool:
        """True if the objective is called in this process, one point after another."""
        return not (self.workers.is_parallel or self.workers.needs_processes)

    def for_call(self, call: Call) -> "CallEvaluator":
        """Return the object that evaluates the objective of `call.problem` on these workers.

        Raise if the objective cannot be sent to a worker.
        """
        count, algorithm = self.workers.count, call.settings.algorithm
        if count > 1 and call.settings.runs == algorithm.generation_size == 1:
            self.warn_once(
                f"{algorithm.name} proposes one point at a time, so most of the {count} workers "
                f"will idle. Set its batch: {type(algorithm).__name__}(batch={count}), or "
                f"algorithm.batch={count} on the command line"
            )
        return CallEvaluator(self, call)

    def warn_once(self, message: str) -> None:
        """Give a warning, unless an earlier call has given the same one."""
        if message not in self._warnings_given:
            self._warnings_given.add(message)
            checks.warn(message)

    def close(self, kill: bool = False) -> None:
        """End the workers. With `kill`, do not wait for the evaluations that they are making."""
        self.workers.close(kill)


def _check_seconds(name: str, given: object) -> float | None:
    """Check a time limit, and return it in seconds, or None if there is no limit."""
    if given is None or (isinstance(given, float) and given == math.inf):
        return None
    if isinstance(given, bool | str):
        raise checks.BadType(f"{name} must be a number of seconds, got {checks.quote(given)}")
    if (seconds := checks.real(name, given)) <= 0:
        raise checks.BadValue(f"{name} must be above 0 seconds, got {checks.quote(given)}")
    return min(seconds, threading.TIMEOUT_MAX / 2)


class CallEvaluator:
    """Calls one problem's objective on each generation's points, and handles its failures."""

    def __init__(self, shared: Evaluator, call: Call) -> None:
        problem, folder = call.problem, shared.folder
        self._shared, self._workers = shared, shared.workers
        self._problem, self._runs = problem, call.settings.runs
        self._objective = Objective(
            problem.function, problem.space, problem.args, problem.vectorized
        )
        self._program = problem.function if isinstance(problem.function, Program) else None
        if self._program is None and self._workers.needs_processes:
            self._workers.pickle_task(self._objective)
        # The command evaluates in another process, so that even a crash can be skipped. Python
        # callers may count on their function's side effects, so they keep it in this process.
        self._in_other_process = (
            shared.skips_failures and folder is not None and not problem.built_in
        )
        # A study's calls keep their journals in a subfolder, and are named after them.
        self._name = ""
        if folder is not None and call.journal is not None and call.journal.parent != folder:
            self._name = call.journal.stem
        self._skipped: SkippedPoints | None = None
        if shared.skips_failures:
            objective_works = problem.name in shared.working_problems
            self._skipped = SkippedPoints(call.settings, self._name, objective_works)
        self._has_looked_for_generator = False

    def evaluate(self, loop: AskTell, on_progress: Callable[[], None]) -> None:
        """Evaluate the loop's pending points. Tell it each value, then call `on_progress`."""
        indices, points = loop.unevaluated()
        parts = self._split(len(points))
        while parts:
            parts = self._evaluate_parts(loop, indices, points, parts, on_progress)
        if self._workers.has_copied_task and not self._has_looked_for_generator:
            self._has_looked_for_generator = True
            self._warn_of_copied_generator()

    def note_whether_objective_works(self, loop: AskTell) -> None:
        """Under `on_error="skip"`, record that this problem's objective has given a value.

        Later runs on the same problem then go on even if their first evaluations all fail.
        """
        if self._skipped is not None and loop.has_any_value():
            self._shared.working_problems.add(self._problem.name)

    def _warn_of_copied_generator(self) -> None:
        if holds_generator((inspect.unwrap(self._problem.function), self._problem.args)):
            self._shared.warn_once(
                "the objective holds a random generator. Each worker has a copy of it, so a seeded "
                "one repeats its draws. Make one inside the objective, as np.random.default_rng() "
                "with no seed, or use one worker"
            )

    def _split(self, count: int) -> Any:
        """Return an index into a generation's `count` points for each call of the objective.

        A plain objective gets one point in each call, so each index is an integer. A vectorised one
        gets a slice of all the points or, with workers, a few arrays of indices for each worker.
        """
        if not self._objective.vectorized or not count:
            return range(count)
        if not self._workers.is_parallel:
            return [slice(count)]
        processes = self._workers.count
        chunks = processes * _CHUNKS_PER_PROCESS if processes > 1 else count
        return np.array_split(np.arange(count), min(chunks, count))

    def _evaluate_parts(
        self,
        loop: AskTell,
        indices: Ints,
        points: Floats,
        parts: Any,
        on_progress: Callable[[], None],
    ) -> list[Ints]:
        """Call the objective on each of the `parts`, and report the values by `loop.tell`.

        A part selects rows of `points`, and `indices` has each row's index for `tell`. When
        failures are skipped, a failed part of several points is cut up, and the smaller parts are
        returned to be tried again.
        """
        errors: dict[int, BaseException] = {}
        retries: dict[int, list[Ints]] = {}
        skipped, arguments = self._skipped, [points[part] for part in parts]
        # Python's own integers index an array more quickly, which a cheap objective notices.
        in_step = indices.tolist() if isinstance(parts, range) else [indices[p] for p in parts]

        def on_outcome(number: int, outcome: Any) -> bool:
            """Report the values or the failure of one objective call. Return False to stop."""
            if outcome is None:  # the time was up
                return False
            part, argument = parts[number], arguments[number]
            if not isinstance(outcome, Failure):
                values, outputs = outcome
                loop.tell(in_step[number], values, outputs)
            elif skipped is None or isinstance(outcome.error, CannotEvaluate):
                errors[number] = failures.name_points(outcome.error, argument, self._problem.space)
            elif (count := indices[part].size) > 1:
                failures.log.info(f"A call for {count} points failed, so they are tried apart.")
                retries[number] = np.array_split(np.arange(len(points))[part], min(_SPLITS, count))
            else:
                skipped.add(loop, indices[part].item(), argument.ravel(), outcome.error)
            if skipped is not None:
                skipped.tell_or_raise(loop)
            on_progress()
            return not errors

        if self._program is None:
            task = self._shared.deadline.guard(self._objective)
            self._workers.run(task, arguments, on_outcome, self._in_other_process)
        else:
            self._run_program(self._program, loop, indices, points, on_outcome)
        if errors:  # raised only now, so that the values of the other points are kept
            raise errors[min(errors)]
        return [part for number in sorted(retries) for part in retries[number]]

    def _run_program(
        self, program: Program, loop: AskTell, indices: Ints, points: Floats, on_outcome: OnOutcome
    ) -> None:
        """Run the program once for each point, in a folder named after the evaluation."""
        children, timeout = self._workers.children, self._workers.timeout
        parent = (self._shared.folder or Path()).absolute() / "evaluations" / self._name

        def run_at(row: int) -> ValueAndOutputs:
            run, number = loop.run_and_number(int(indices[row]))
            folder = parent / (f"run{run}" if self._runs > 1 else "") / str(number)
            return read_one(program.run(points[row], folder, children, timeout), points[row])

        self._workers.supervise(self._shared.deadline.guard(run_at), range(len(points)), on_outcome)
