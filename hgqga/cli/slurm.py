"""Jobs under Slurm: the command waits for them, and each job handles the scheduler's signals.

A job is *lost* if it ends without leaving a result, as when it is cancelled. Hydra's submitit
launcher gives up at the first lost job, with a traceback. It also learns of one from `sacct` alone,
which needs accounting and can miss a job that never began. So the command does its own waiting.
"""

import getpass
import logging
import math
import re
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import FrameType
from typing import Any, TypeVar

from hydra.core.utils import JobReturn, JobStatus

from hgqga import checks, files
from hgqga.cli import internals
from hgqga.cli.terminal import warn

_IDS_FILE = "slurm.json"  # the ids of a folder's jobs, while they may be in the queue
_MAX_PAUSE_SECONDS = 30  # between two calls of squeue
_SQUEUE_ATTEMPTS = 5
_FILE_SYSTEM_LAG_SECONDS = 10  # that a shared file system may take to show a result
_GRACE_SECONDS = 10  # after SIGTERM, for the requeue or the kill that usually follows
_ACTIVE_STATES = ("PENDING", "RUNNING", "REQUEUED", "COMPLETING", "SUSPENDED")
_ENDINGS = {
    "CANCELLED": "was cancelled",
    "TIMEOUT": "was killed at its time limit, hydra.launcher.timeout_min",
    "OUT_OF_MEMORY": "ran out of memory, hydra.launcher.mem_gb",
    "PREEMPTED": "was preempted and not requeued",
    "NODE_FAIL": "lost its node",
    "UNKNOWN": "left the queue with no result",
}

LostJobs = dict[int, dict[str, str]]  # the `Job.outcome` of each, by its index in the launch
T = TypeVar("T")

log = logging.getLogger("hgqga")


# In the command that submits the jobs.


@dataclass(frozen=True)
class _EndedJob:
    """A stand-in for a submitit job that has ended, from which Hydra's launcher reads a result."""

    returned: JobReturn

    def results(self) -> list[JobReturn]:
        return [self.returned]


def require_login_node() -> None:
    """Raise if this machine cannot submit jobs to Slurm."""
    if not shutil.which("srun"):
        raise checks.BadValue("Slurm's srun was not found: start the sweep on a login node")


@contextmanager
def waiting_for_all_jobs(folder: Path, lost_jobs: LostJobs, on_cluster: bool) -> Iterator[None]:
    """Make submitit's launchers wait for every job, and record those that left no result.

    Those are added to `lost_jobs`, and Hydra gets NaN as their result. While jobs are on a cluster,
    `folder` holds their ids.
    """
    from submitit.core.utils import FailedJobError, FailedSubmissionError

    if on_cluster:
        require_login_node()
    ended: list[_EndedJob] = []

    def submit_and_wait(submit: Callable[[], list[Any]]) -> list[_EndedJob]:
        try:
            jobs = submit()
        except (FailedJobError, FailedSubmissionError) as error:
            reason = re.sub(r"sbatch: (error: )?", "", str(error)).strip().replace("\n", "; ")
            raise checks.BadValue(f"Slurm refused the jobs: {reason}") from None
        if on_cluster:
            _wait_in_queue(jobs, folder)
        first = len(ended)  # a sweeper may submit several batches
        for index, job in enumerate(jobs, first):
            if outcome := _outcome_if_lost(job, on_cluster):
                lost_jobs[index] = outcome
                returned = JobReturn(status=JobStatus.COMPLETED)
                returned.return_value = math.nan
                ended.append(_EndedJob(returned))
            else:
                ended.append(_EndedJob(job.results()[0]))
        return ended[first:]

    with internals.around_submission(submit_and_wait):
        yield


def wait_for_earlier_jobs(folder: Path) -> None:
    """Wait until the jobs that an earlier command submitted for `folder` have left the queue.

    Jobs outlive the command that submitted them, and must not be started a second time.
    """
    if not (folder / _IDS_FILE).exists():
        return
    queued = _still_queued(set(files.read_json(folder / _IDS_FILE)["ids"]), folder)
    if queued:
        warn(f"Waiting for {len(queued)} job(s) still in Slurm. To end them: {_scancel(queued)}")
    pauses = _pauses()
    while queued:
        time.sleep(next(pauses))
        queued = _still_queued(queued, folder)


def forget_job_ids(folder: Path) -> None:
    """Delete a folder's list of Slurm ids, once none of its jobs is in the queue."""
    (folder / _IDS_FILE).unlink(missing_ok=True)


def _still_queued(ids: set[str], folder: Path) -> set[str]:
    if shutil.which("squeue"):
        for attempt in range(_SQUEUE_ATTEMPTS):
            time.sleep(attempt**2)
            if (queue := _queued_ids()) is not None:
                return ids & queue
    raise checks.BadValue(
        f"squeue does not answer here, so {len(ids)} job(s) of {folder} may still be in Slurm. Try "
        f"again on a login node, or delete {folder / _IDS_FILE} if you know that they have ended"
    )


def _wait_in_queue(jobs: Sequence[Any], folder: Path) -> None:
    """Wait until each submitit job has left a result or has left Slurm's queue."""
    ids = [job.job_id for job in jobs]
    files.write_json(folder / _IDS_FILE, {"ids": ids})
    warn(f"Slurm has {len(jobs)} job(s). To end them: {_scancel(ids)}")
    pending, pauses, next_poll = list(jobs), _pauses(), 0.0
    try:
        while pending := [job for job in pending if not _has_result(job)]:
            if time.monotonic() >= next_poll:
                queue = _queued_ids()
                pending = [job for job in pending if _is_active(job, queue)]
                next_poll = time.monotonic() + next(pauses)
            time.sleep(0.5)
    except KeyboardInterrupt:
        warn(f"\nInterrupted. The jobs go on in Slurm. To end them: {_scancel(ids)}")
        raise
    forget_job_ids(folder)


def _has_result(job: Any) -> bool:
    return bool(job.paths.result_pickle.exists())


def _is_active(job: Any, queue: set[str] | None) -> bool:
    if queue is None:
        return not job.done()
    # squeue shows only the default cluster.
    return job.job_id in queue or job.state in _ACTIVE_STATES


def _outcome_if_lost(job: Any, on_cluster: bool) -> dict[str, str] | None:
    """Return the status and the error of an ended job that left no result, or else None.

    `on_cluster` is True for a Slurm job, and False for a local process, which is first waited for.
    """
    if not on_cluster:
        job.wait()
    state = (job.state.split() or ["UNKNOWN"])[0]  # sacct says "CANCELLED by 1000"
    if on_cluster and state in ("COMPLETED", "UNKNOWN"):
        deadline = time.monotonic() + _FILE_SYSTEM_LAG_SECONDS
        while job.paths.stderr.exists() and not _has_result(job) and time.monotonic() < deadline:
            time.sleep(0.5)
    if _has_result(job) and job.exception() is None:
        return None
    if on_cluster:
        error = f"Slurm job {job.job_id} {_ENDINGS.get(state, 'died')}"
    else:
        error = f"process {job.job_id} died"
    if state == "CANCELLED":
        return {"status": "cancelled", "error": error}
    if job.paths.stderr.exists():
        error += f". See {job.paths.stderr}"
    return {"status": "failed", "error": error}


def _queued_ids() -> set[str] | None:
    """Return the ids of this user's waiting and running jobs, or None if Slurm does not answer."""
    command = ["squeue", "--noheader", "--all", "--array", "--format=%i"]
    try:
        squeue = subprocess.run(
            [*command, f"--user={getpass.getuser()}"], capture_output=True, text=True, check=True
        )
    except (OSError, KeyError, subprocess.CalledProcessError):
        return None
    return set(squeue.stdout.split())


def _pauses() -> Iterator[float]:
    """Yield the seconds to wait between two polls. They grow, to spare Slurm's controller."""
    start = time.monotonic()
    while True:
        yield min(_MAX_PAUSE_SECONDS, 1 + (time.monotonic() - start) / 20)


def _scancel(ids: Iterable[str]) -> str:
    """Return the shell command that cancels the job arrays to which these ids belong."""
    return " ".join(["scancel", *sorted({job_id.partition("_")[0] for job_id in ids})])


# In a job that the scheduler runs.


class NotRequeued(OSError):
    """The error of a job that the scheduler has stopped and will not start again."""


class _Stopped(BaseException):
    """A stop by the scheduler, whose `__cause__` is whatever submitit raised.

    As a `BaseException`, it passes every handler of a failed evaluation.
    """


def run_with_signal_handling(work: Callable[[], T]) -> T:
    """Return `work()`, and handle the signals that Slurm sends to a submitit job.

    On the requeue signal, the job is requeued and the process exits. If requeuing fails,
    `NotRequeued` is raised. Without this, submitit's exception would look like a failure of the
    user's objective.

    SIGTERM interrupts the work. If no kill follows within ten seconds, `work` is called again, so
    it must be able to resume.
    """
    requeue_signals = [
        number
        for number in signal.valid_signals()
        if internals.is_requeue_handler(signal.getsignal(number))
    ]
    if not requeue_signals:
        return work()
    original_handlers: dict[int, Any] = {
        number: signal.getsignal(number) for number in (signal.SIGTERM, *requeue_signals)
    }

    def install(handler: Any) -> None:
        for number in original_handlers:
            signal.signal(number, handler)

    def stop(number: int, frame: FrameType | None) -> None:
        if number not in requeue_signals:
            raise _Stopped  # SIGTERM has also killed the job's workers and programs
        install(signal.SIG_IGN)  # `scontrol requeue` inherits this, and so outlives its own SIGTERM
        try:
            original_handlers[number](number, frame)
        except (Exception, SystemExit) as error:
            raise _Stopped from error
        install(stop)

    pause = 0
    try:
        while True:
            try:
                install(stop)
                time.sleep(pause)
                return work()
            except _Stopped as stopped:
                cause, pause = stopped.__cause__, _GRACE_SECONDS
            if isinstance(cause, SystemExit):
                log.info("The scheduler stopped this job, and has requeued it.")
                raise cause
            if cause is not None:
                raise NotRequeued(_why_not_requeued(cause)) from cause
            log.info("The scheduler sent SIGTERM. If it spares this job, the job will go on.")
    finally:
        for number, handler in original_handlers.items():
            signal.signal(number, handler)


def _why_not_requeued(error: BaseException) -> str:
    if "too many times" in str(error):
        return (
            "it reached its time limit, with no requeue left. Raise hydra.launcher.timeout_min or "
            "hydra.launcher.max_num_timeout"
        )
    return f"the scheduler stopped it, and it could not be requeued: {error}"
