"""The ways in which an evaluation fails, and what `on_error` makes of them."""

import logging
import math
from concurrent.futures.process import BrokenProcessPool

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats
from hgqga.running.loop import Loop

PATIENCE = 10  # failures at the start, after which the objective itself is taken to be broken
OF_A_POINT = (Exception, SystemExit)  # anything else, such as Ctrl-C or preemption, stops the call

log = logging.getLogger(__name__)


class EvaluationError(Exception):
    """An evaluation failed, in words of ours: what happened, then details. `located` adds where."""

    where, by_name = "", True

    def __str__(self) -> str:
        what, *details = self.args
        return ". ".join([f"{what}{self.where}", *details])


class TimedOut(EvaluationError, TimeoutError):
    """An evaluation was ended for taking too long."""


class WorkerDied(EvaluationError, BrokenProcessPool):
    """A worker crashed or was killed while it evaluated."""


class ProgramFailed(EvaluationError, RuntimeError):
    """A program ended with an error, or printed no number."""


class CannotEvaluate(checks.BadType, checks.BadValue):
    """The objective could not even be started. That is no point's fault, so it is never skipped."""


def located(error: BaseException, x: Floats, loop: Loop) -> BaseException:
    """The error, which names its point or points if it is one of ours."""
    if isinstance(error, EvaluationError):
        points = np.atleast_2d(x)
        if len(points) == 1:
            error.where = f" for {_named(points[0], loop, error.by_name)}"
        else:
            first = checks.shown(loop.settings.space.readable(points[:13]))
            error.where = f" in one call for the {len(points)} points {first}"
    return error


def _named(x: Floats, loop: Loop, by_name: bool = True) -> str:
    """At full precision, so that the failure can be repeated."""
    space = loop.settings.space
    if not space.has_text and (not by_name or space.names[0] == "x[0]" or len(space.names) > 12):
        return f"x = {checks.shown(x)}"
    return ", ".join(
        f"{name} = {str(value).removesuffix('.0') if isinstance(value, float) else value}"
        for name, value in space.params(x).items()
    )


class Skipped:
    """A call's failed points under `on_error="skip"`. The loop is told NaN for each.

    `works` says that the objective is known to give values, so that no failures stop the call.
    """

    def __init__(self, name: str, works: bool) -> None:
        self._within = name and f" in {name}"
        self._held: dict[int, BaseException] = {}
        self._told, self._works = 0, works

    def add(self, loop: Loop, place: int, x: Floats, error: BaseException) -> None:
        """Log a failure. It reaches the loop with `settle`."""
        run, number = loop.label(place)
        of_run = f" of run {run}" if loop.settings.runs > 1 else ""
        kind = "" if isinstance(error, EvaluationError) else f"{type(error).__name__}: "
        reason = " ".join(f"{kind}{error}".split())
        log.warning(
            f"Evaluation {number}{of_run}{self._within} failed at {_named(x, loop)}: {reason}"
        )
        if kind or error.__cause__:
            log.debug("Its traceback:", exc_info=error)
        self._held[place] = located(error, x, loop)

    def settle(self, loop: Loop) -> None:
        """Tell the loop of the failures, or raise if they are all that there has been.

        Until some value is known they are held back to the step's end, so that a call that
        stops leaves them to be tried again.
        """
        if not self._held:
            return
        self._works = self._works or loop.has_value
        if not self._works:
            # By their order, not their arrival: crashes come back sooner than values.
            first = loop.ask()[0][: PATIENCE - self._told].tolist()
            if not all(place in self._held for place in first):
                return
            if self._told + len(first) == PATIENCE:
                error = self._held[first[-1]]
                error.add_note(
                    f"The first {PATIENCE} evaluations all failed, so the run stopped. If the "
                    "objective works in only a part of the bounds, start again with a point of "
                    "that part as x0 or in prior, or let it give NaN elsewhere."
                )
                raise error
        held, self._held = self._held, {}
        self._told += len(held)
        loop.tell(np.array(sorted(held)), np.full(len(held), math.nan), {})
