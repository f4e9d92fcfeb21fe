"""`hgqga resume=FOLDER`: goes on with a job, or with the unfinished jobs of a sweep.

Everything is checked before anything is written or spent. The jobs run in this process, unless the
command chooses one of Hydra's launchers.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from hgqga import checks
from hgqga.cli import arguments, changes, launch, slurm, terminal
from hgqga.cli.job import DONE, JOB_FILE, NOT_STARTED, OUT_OF_TIME, UNFINISHED, Job, resume_command
from hgqga.cli.sweep import listing
from hgqga.cli.sweep.run import check_resumable, print_plans, summarising
from hgqga.cli.terminal import show, warn

NewValues = Mapping[str, Any]  # the values that were typed beside `resume=`, by dotted key

_LAUNCHER_FOLDER = ".launches"  # for the launcher's own files, which must not replace the sweep's


def resume_folder(path: str, other_arguments: Sequence[str]) -> None:
    """Resume the job or the sweep in the folder at `path`, given the command's other arguments."""
    # Hydra's users are used to quoting a path once more, inside the shell's quotes.
    folder = Path(path if Path(path).exists() else path.strip("'\"")).expanduser().absolute()
    markers = (JOB_FILE, listing.SWEEP_FILE, listing.HYDRA_FILE)
    if not any((folder / name).is_file() for name in markers):
        raise checks.BadValue(f"resume must name the output folder of a job or sweep, got {folder}")
    overrides, launcher_arguments = _split_arguments(other_arguments)
    values = changes.parse(overrides)
    multirun = _compose_launcher(folder, launcher_arguments) if launcher_arguments else None
    if not _asks_for_dry_run(values):
        slurm.wait_for_earlier_jobs(folder)
    if (folder / JOB_FILE).is_file():
        _resume_job(folder, values, multirun, launcher_arguments)
    else:
        _resume_sweep(folder, values, multirun, launcher_arguments)


def _split_arguments(command: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the job's overrides and the launcher's arguments, and warn of any that are ignored."""
    overrides, launcher_overrides, config_flags = [], [], []
    has_ignored_key = False
    remaining = iter(command)
    for argument in remaining:
        if argument.startswith(arguments.CONFIG_FLAGS):
            config_flags += [argument] if "=" in argument else [argument, next(remaining, "")]
        elif launch.is_launcher_override(argument):
            launcher_overrides.append(argument)
        elif argument.lstrip("+").startswith(("hydra.", "hydra/")):
            has_ignored_key = True
        elif argument not in arguments.SWEEP_FLAGS:
            overrides.append(argument)
    if has_ignored_key:
        warn("A resumed job writes into its own folder, so only the launcher's hydra.* keys count.")
    if any("hydra/launcher" in argument for argument in launcher_overrides):
        return overrides, [*launcher_overrides, *config_flags]
    if launcher_overrides:
        warn("The jobs run here, so hydra.launcher.* has no effect. Add hydra/launcher=NAME.")
    return overrides, []


def _compose_launcher(folder: Path, launcher_arguments: Sequence[str]) -> launch.Multirun:
    """Have Hydra compose an empty sweep, to get the launcher that will run the resumed jobs."""
    multirun = launch.start(
        [
            f"hydra.sweep.dir={arguments.quote_path(folder / _LAUNCHER_FOLDER)}",
            "hydra.sweep.subdir=.",
            "hydra.output_subdir=null",
            *arguments.for_hydra([*launcher_arguments, "-m"]),
        ]
    )
    assert multirun is not None
    if multirun.is_on_cluster:
        slurm.require_login_node()
    return multirun


def _asks_for_dry_run(values: NewValues) -> bool:
    return checks.flag("dry_run", values.get("dry_run", False))


def _resume_job(
    folder: Path,
    values: NewValues,
    multirun: launch.Multirun | None,
    launcher_arguments: Sequence[str],
) -> None:
    job = Job.load(folder).with_changes(values)
    if job.is_dry_run:
        job.run()
        _say_how_to_run(folder, values)
    elif multirun is None:
        job.run()
        slurm.forget_job_ids(folder)
    else:
        check_resumable([job], runs_elsewhere=True)  # refuse here, not in a log on the cluster
        _save_as_pending(folder, [job])
        _launch(multirun, folder, [job])
        outcome = multirun.lost_jobs.get(0) or Job.load(folder).outcome
        if outcome["status"] == OUT_OF_TIME:
            warn(f"Stopped by max_time. To go on: {resume_command(folder, *launcher_arguments)}")
        elif outcome["status"] != DONE:
            warn(f"Error: {outcome.get('error', 'the job did not finish')}")
            warn(f"To go on: {resume_command(folder, *launcher_arguments)}")
            raise terminal.AlreadyReported
        show(f"Output: {folder}")


def _resume_sweep(
    folder: Path,
    values: NewValues,
    multirun: launch.Multirun | None,
    launcher_arguments: Sequence[str],
) -> None:
    plan, knows_all_jobs = _read_plan(folder)
    entries = listing.current_jobs(folder, plan)
    if not entries:
        raise checks.BadValue(f"no job of the sweep in {folder} began: give its command again")
    indices = [index for index, entry in enumerate(entries) if _needs_to_run(entry.job, values)]
    jobs = [entries[index].job.with_changes(values) for index in indices]
    if not jobs:
        _check_some_job_accepts([entry.job for entry in entries], values)
    if _asks_for_dry_run(values) or (jobs and all(job.is_dry_run for job in jobs)):
        print_plans(jobs)
        show(f"{len(entries) - len(jobs)} of the sweep's {len(entries)} job(s) are done.")
        _say_how_to_run(folder, values)
        return
    report = checks.flag("report", values["report"]) if "report" in values else None
    check_resumable(jobs, runs_elsewhere=multirun is not None)
    if plan and not (folder / listing.SWEEP_FILE).exists():
        listing.write_plan(folder, plan)
    _save_as_pending(folder, jobs)
    lost_jobs: slurm.LostJobs = {}
    with summarising(folder, lost_jobs, launcher_arguments, report):
        if multirun is None:
            for job in jobs:
                _run_saved_job(job.folder)
        elif jobs:
            try:
                _launch(multirun, folder, jobs)
            finally:
                lost_jobs |= {indices[i]: outcome for i, outcome in multirun.lost_jobs.items()}
    if not knows_all_jobs:
        raise terminal.AlreadyReported


def _read_plan(folder: Path) -> tuple[list[listing.ListedJob] | None, bool]:
    """Return a sweep's list of jobs, and whether every job of the sweep is known.

    The list is None for an old sweep whose jobs are known only by their folders.
    """
    if (folder / listing.SWEEP_FILE).exists():
        return listing.read_plan(folder), True
    try:
        return listing.rebuild_plan_of_release_01(folder), True
    except terminal.EXPECTED_ERRORS as error:
        warn(
            "Warning: jobs that never began cannot be listed, so only the others go on. The "
            "sweep's first command, given this folder, runs them all. "
            + terminal.error_message(error)
        )
        return None, False


def _needs_to_run(job: Job, values: NewValues) -> bool:
    """Return True if a sweep's job must run again on a resume with the new `values`.

    It must if it is unfinished, if `maxfev` or `task.rechecks` changes, or if its code has moved
    and `values` give the new path.
    """
    amounts = {"maxfev": job.config["maxfev"], "task.rechecks": job.config["task"].get("rechecks")}
    gets_more_work = any(values.get(key, old) != old for key, old in amounts.items())
    finds_lost_code = any(key in changes.MOVABLE_KEYS for key in values) and job.has_lost_code()
    return job.status != DONE or gets_more_work or finds_lost_code


def _check_some_job_accepts(jobs: Sequence[Job], values: NewValues) -> None:
    """Raise if none of a finished sweep's jobs could be resumed with the typed `values`."""
    errors = []
    for job in jobs:
        try:
            job.with_changes(values)
            return
        except checks.BadValue as error:
            errors.append(error)
    raise errors[0]


def _say_how_to_run(folder: Path, values: NewValues) -> None:
    if not _asks_for_dry_run(values):
        warn(f"This was begun as a dry run. To run it: {resume_command(folder, 'dry_run=false')}")


def _save_as_pending(folder: Path, jobs: Sequence[Job]) -> None:
    """Save each job as unfinished, with its changed config, before any of them is run.

    A plain `resume=` then finds those changes, even if this command is stopped.
    """
    slurm.forget_job_ids(folder)
    for job in jobs:
        is_new = job.former is not None and job.former.status == NOT_STARTED
        replace(job, outcome={"status": NOT_STARTED if is_new else UNFINISHED}).save()


def _launch(multirun: launch.Multirun, folder: Path, jobs: Sequence[Job]) -> None:
    """Run saved jobs through the sweep's launcher, by sweeping over their indices."""
    function = functools.partial(_run_job_at_index, [job.folder for job in jobs])
    multirun.launch([f"+job=range({len(jobs)})"], function, ids_folder=folder)


def _run_job_at_index(folders: Sequence[Path], config: DictConfig) -> float:
    return _run_saved_job(folders[config.job])


def _run_saved_job(folder: Path) -> float:
    """Run the job in a folder, and return its best value, or NaN if it fails.

    The job is read from disk, since Slurm may have requeued it after it had made progress.
    """
    try:
        return replace(Job.load(folder), outcome={"status": UNFINISHED}).run()
    except terminal.AlreadyReported:
        return math.nan  # the other jobs go on
