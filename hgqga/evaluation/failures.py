"""The ways in which an evaluation fails, and what `on_error="skip"` does with a failure."""

import logging
import math
from collections.abc import Mapping
from concurrent.futures.process import BrokenProcessPool
from typing import Any, Protocol

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats, Ints
from hgqga.call import Settings
from hgqga.problems.space import Space

MAX_FIRST_FAILURES = 10  # if so many evaluations fail from the start, the objective is broken
POINT_ERRORS = (Exception, SystemExit)  # anything else, such as Ctrl-C, stops the whole call

log = logging.getLogger(__name__)


class AskTell(Protocol):
    """What an evaluator needs of the optimisation loop: to get points, and to tell values."""

    def unevaluated(self) -> tuple[Ints, Floats]: ...
    def tell(
        self, indices: Ints | int, values: Floats | float, outputs: Mapping[str, Any]
    ) -> None: ...
    def run_and_number(self, index: int) -> tuple[int, int]: ...
    def has_any_value(self) -> bool: ...


class EvaluationError(Exception):
    """A failure that hgqga detected. The first argument says what happened, and the rest why."""

    where = ""  # the failed point, which `name_points` adds to the message
    by_name = True  # whether to give that point as its variables' names and values

    def __str__(self) -> str:
        what, *details = self.args
        return ". ".join([f"{what}{self.where}", *details])


class TimedOut(EvaluationError, TimeoutError):
    """An evaluation was ended for taking too long."""


class WorkerDied(EvaluationError, BrokenProcessPool):
    """A worker crashed or was killed during an evaluation."""


class ProgramFailed(EvaluationError, RuntimeError):
    """A program ended with an error, or printed no number."""


class CannotEvaluate(checks.BadType, checks.BadValue):
    """The objective could not even be started. No point is to blame, so it is never skipped."""


def name_points(error: BaseException, x: Floats, space: Space) -> BaseException:
    """Add the failed point or points to the message of an `EvaluationError`. Return the error."""
    if isinstance(error, EvaluationError):
        points = np.atleast_2d(x)
        if len(points) == 1:
            error.where = f" for {_describe_point(points[0], space, error.by_name)}"
        else:
            first = checks.quote(space.for_message(points[:13]))
            error.where = f" in one call for the {len(points)} points {first}"
    return error


def _describe_point(x: Floats, space: Space, by_name: bool = True) -> str:
    """Write a point as text, at full precision so that the user can repeat the failure."""
    if not space.has_text and (not by_name or space.names[0] == "x[0]" or len(space.names) > 12):
        return f"x = {checks.quote(x)}"
    return ", ".join(
        f"{name} = {str(value).removesuffix('.0') if isinstance(value, float) else value}"
        for name, value in space.params(x).items()
    )


class SkippedPoints:
    """Logs the points whose evaluation failed under `on_error="skip"`, and gives them NaN.

    If the first ten evaluations all fail, the run is stopped, unless `objective_works` says that
    the objective has worked before. `call_name` appears in the log.
    """

    def __init__(self, settings: Settings, call_name: str, objective_works: bool) -> None:
        self._space, self._runs = settings.problem.space, settings.runs
        self._in_call = f" in {call_name}" if call_name else ""
        self._objective_works = objective_works
        self._untold: dict[int, BaseException] = {}  # by the point's index in its step
        self._told = 0

    def add(self, loop: AskTell, index: int, x: Floats, error: BaseException) -> None:
        """Log that the evaluation of point `x` failed, and queue the point to be given NaN."""
        run, number = loop.run_and_number(index)
        of_run = f" of run {run}" if self._runs > 1 else ""
        kind = "" if isinstance(error, EvaluationError) else f"{type(error).__name__}: "
        reason = " ".join(f"{kind}{error}".split())
        point = _describe_point(x, self._space)
        log.warning(f"Evaluation {number}{of_run}{self._in_call} failed at {point}: {reason}")
        if kind or error.__cause__:
            log.debug("Its traceback:", exc_info=error)
        self._untold[index] = name_points(error, x, self._space)

    def tell_or_raise(self, loop: AskTell) -> None:
        """Report NaN for the queued failed points, or raise if the first evaluations all failed.

        While it is still open which of the two applies, the points stay queued. So if the run
        stops, they are tried again on resuming.
        """
        if not self._untold:
            return
        self._objective_works = self._objective_works or loop.has_any_value()
        if not self._objective_works:
            # Count by the points' order and not by arrival, since crashes come back sooner.
            first = loop.unevaluated()[0][: MAX_FIRST_FAILURES - self._told].tolist()
            if not all(index in self._untold for index in first):
                return
            if self._told + len(first) == MAX_FIRST_FAILURES:
                error = self._untold[first[-1]]
                error.add_note(
                    f"The first {MAX_FIRST_FAILURES} evaluations all failed, so the run stopped. "
                    "If the objective works in only a part of the bounds, start again with a point "
                    "of that part as x0 or in prior, or let it give NaN elsewhere."
                )
                raise error
        failed, self._untold = sorted(self._untold), {}
        self._told += len(failed)
        loop.tell(np.array(failed), np.full(len(failed), math.nan), {})
