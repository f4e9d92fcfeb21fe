"""A job's side of Slurm's signals.

submitit's handler requeues the job and then raises `SystemExit`, or an error, in whatever code is
running. That is most often the user's function, which must not get the blame.
"""

import logging
import signal
import time
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar

from hgqga.cli.internals import is_requeue_handler

_GRACE_SECONDS = 10  # after SIGTERM, for the requeue or the kill that usually follows

T = TypeVar("T")
log = logging.getLogger("hgqga")


class NotRequeued(OSError):
    """The scheduler stopped the job, and will not start it again."""


class _Stopped(BaseException):
    """Passes every handler of a failed evaluation. Its cause is what submitit raised, if any."""


def endured(work: Callable[[], T]) -> T:
    """Do work that can start over. Under submitit, a signal ends it with nothing blamed on it."""
    warnings = [n for n in signal.valid_signals() if is_requeue_handler(signal.getsignal(n))]
    if not warnings:
        return work()
    theirs: dict[int, Any] = {n: signal.getsignal(n) for n in (signal.SIGTERM, *warnings)}

    def handle(handler: Any) -> None:
        for number in theirs:
            signal.signal(number, handler)

    def stop(number: int, frame: FrameType | None) -> None:
        if number not in warnings:
            raise _Stopped  # SIGTERM has also killed the job's workers and programs
        handle(signal.SIG_IGN)  # `scontrol requeue` inherits this, and so outlives its own SIGTERM
        try:
            theirs[number](number, frame)
        except (Exception, SystemExit) as ending:
            raise _Stopped from ending
        handle(stop)

    pause = 0
    try:
        while True:
            try:
                handle(stop)
                time.sleep(pause)
                return work()
            except _Stopped as stopped:
                ending, pause = stopped.__cause__, _GRACE_SECONDS
            if isinstance(ending, SystemExit):
                log.info("The scheduler stopped this job, and has requeued it.")
                raise ending
            if ending is not None:
                raise NotRequeued(_why(ending)) from ending
            log.info("The scheduler sent SIGTERM. If it spares this job, the job will go on.")
    finally:
        for number, handler in theirs.items():
            signal.signal(number, handler)


def _why(error: BaseException) -> str:
    if "too many times" in str(error):
        return (
            "it reached its time limit, with no requeue left. Raise hydra.launcher.timeout_min or "
            "hydra.launcher.max_num_timeout"
        )
    return f"the scheduler stopped it, and it could not be requeued: {error}"
