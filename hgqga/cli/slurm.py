"""The submitter's side of Slurm: waiting for every job, and saying what became of a lost one.

Hydra's submitit launcher gives up at the first job that leaves no result, with a traceback. It
learns of such a job from `sacct` alone, which needs accounting and can miss one that never began.
"""

import getpass
import math
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.utils import JobReturn, JobStatus

from hgqga import checks, files
from hgqga.cli import internals
from hgqga.cli.job import FAILED
from hgqga.cli.terminal import warn

_FILE = "slurm.json"  # the ids of a folder's jobs, while they may be in the queue
_LONGEST_PAUSE = 30  # seconds between two questions to Slurm
_TRIES = 5  # of a question that Slurm does not answer
_LAG = 10  # seconds that a shared file system may take to show a result
_ALIVE = ("PENDING", "RUNNING", "REQUEUED", "COMPLETING", "SUSPENDED")
_ENDINGS = {
    "CANCELLED": "was cancelled",
    "TIMEOUT": "was killed at its time limit, hydra.launcher.timeout_min",
    "OUT_OF_MEMORY": "ran out of memory, hydra.launcher.mem_gb",
    "PREEMPTED": "was preempted and not requeued",
    "NODE_FAIL": "lost its node",
    "UNKNOWN": "left the queue with no result",
}

Losses = dict[int, dict[str, str]]  # the outcomes of lost jobs, by their place in the launch


@dataclass(frozen=True)
class _Ended:
    """Answers the launcher as a submitit job would."""

    returned: JobReturn

    def results(self) -> list[JobReturn]:
        return [self.returned]


def require_login_node() -> None:
    """Refuse a machine from which no job can be submitted."""
    if not shutil.which("srun"):
        raise checks.BadValue("Slurm's srun was not found: start the sweep on a login node")


@contextmanager
def attended(folder: Path, losses: Losses, cluster: bool) -> Iterator[None]:
    """Within this, submitit's launchers wait for every job, and a lost one returns NaN."""
    from submitit.core.utils import FailedJobError, FailedSubmissionError

    if cluster:
        require_login_node()
    ended: list[_Ended] = []

    def submit_and_wait(submit: Callable[[], list[Any]]) -> list[_Ended]:
        try:
            jobs = submit()
        except (FailedJobError, FailedSubmissionError) as error:
            reason = re.sub(r"sbatch: (error: )?", "", str(error)).strip().replace("\n", "; ")
            raise checks.BadValue(f"Slurm refused the jobs: {reason}") from None
        if cluster:
            _wait_in_queue(jobs, folder)
        first = len(ended)
        for number, job in enumerate(jobs, first):
            if loss := _loss(job, cluster):
                losses[number] = loss
                returned = JobReturn(status=JobStatus.COMPLETED)
                returned.return_value = math.nan
                ended.append(_Ended(returned))
            else:
                ended.append(_Ended(job.results()[0]))
        return ended[first:]

    with internals.around_submission(submit_and_wait):
        yield


def wait_for_earlier_jobs(folder: Path) -> None:
    """Jobs outlive the command that submitted them, and must not be started a second time."""
    if not (folder / _FILE).exists():
        return
    left, pauses = _still_queued(set(files.read_json(folder / _FILE)["ids"]), folder), _pauses()
    if left:
        warn(f"Waiting for {len(left)} job(s) still in Slurm. To end them: {_scancel(left)}")
    while left:
        time.sleep(next(pauses))
        left = _still_queued(left, folder)


def forget(folder: Path) -> None:
    """Note that none of the folder's jobs is in the queue."""
    (folder / _FILE).unlink(missing_ok=True)


def _still_queued(ids: set[str], folder: Path) -> set[str]:
    for attempt in range(_TRIES if shutil.which("squeue") else 0):
        time.sleep(attempt**2)
        if (queue := _queue()) is not None:
            return ids & queue
    raise checks.BadValue(
        f"squeue does not answer here, so {len(ids)} job(s) of {folder} may still be in Slurm. Try "
        f"again on a login node, or delete {folder / _FILE} if you know that they have ended"
    )


def _wait_in_queue(jobs: Sequence[Any], folder: Path) -> None:
    ids = [job.job_id for job in jobs]
    files.write_json(folder / _FILE, {"ids": ids})
    warn(f"Slurm has {len(jobs)} job(s). To end them: {_scancel(ids)}")
    left, pauses, next_question = list(jobs), _pauses(), 0.0
    try:
        while left := [job for job in left if not _has_result(job)]:
            if time.monotonic() >= next_question:
                queue = _queue()
                left = [job for job in left if _is_alive(job, queue)]
                next_question = time.monotonic() + next(pauses)
            time.sleep(0.5)
    except KeyboardInterrupt:
        warn(f"\nInterrupted. The jobs go on in Slurm. To end them: {_scancel(ids)}")
        raise
    forget(folder)


def _has_result(job: Any) -> bool:
    return bool(job.paths.result_pickle.exists())


def _is_alive(job: Any, queue: set[str] | None) -> bool:
    if queue is None:
        return not job.done()
    return job.job_id in queue or job.state in _ALIVE  # squeue shows only the default cluster


def _loss(job: Any, cluster: bool) -> dict[str, str] | None:
    """The outcome of an ended job that has none of its own."""
    if not cluster:
        job.wait()
    state = (job.state.split() or ["UNKNOWN"])[0]  # sacct says "CANCELLED by 1000"
    deadline = time.monotonic() + _LAG * (cluster and state in ("COMPLETED", "UNKNOWN"))
    while job.paths.stderr.exists() and not _has_result(job) and time.monotonic() < deadline:
        time.sleep(0.5)
    if _has_result(job) and job.exception() is None:
        return None
    ending = _ENDINGS.get(state, "died") if cluster else "died"
    error = f"{'Slurm job' if cluster else 'process'} {job.job_id} {ending}"
    if state == "CANCELLED":
        return {"status": "cancelled", "error": error}
    see = f". See {job.paths.stderr}" if job.paths.stderr.exists() else ""
    return {"status": FAILED, "error": error + see}


def _queue() -> set[str] | None:
    """The ids of this user's waiting and running jobs, or None if Slurm does not answer."""
    command = ["squeue", "--noheader", "--all", "--array", "--format=%i"]
    try:
        listed = subprocess.run(
            [*command, f"--user={getpass.getuser()}"], capture_output=True, text=True, check=True
        )
    except (OSError, KeyError, subprocess.CalledProcessError):
        return None
    return set(listed.stdout.split())


def _pauses() -> Iterator[float]:
    """Short at first, and then kind to the controller."""
    start = time.monotonic()
    while True:
        yield min(_LONGEST_PAUSE, 1 + (time.monotonic() - start) / 20)


def _scancel(ids: Sequence[str] | set[str]) -> str:
    return " ".join(["scancel", *sorted({each.partition("_")[0] for each in ids})])
