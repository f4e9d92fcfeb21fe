"""`hgqga resume=FOLDER`. All is checked before anything is written or spent."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from hgqga import checks
from hgqga.cli import arguments, changes, launch, slurm, terminal
from hgqga.cli.job import DONE, FILE, NOT_STARTED, OUT_OF_TIME, UNFINISHED, Job, resume_command
from hgqga.cli.sweep import listing, run
from hgqga.cli.terminal import show, warn

Values = Mapping[str, Any]  # what was typed beside `resume=`, by key

_LAUNCHES = ".launches"  # for the launcher's own files, which must not replace the sweep's


def resume(typed: str, others: Sequence[str]) -> None:
    """Go on with the job in a folder, or with the jobs of a sweep that are not done."""
    # Hydra's users are used to quoting a path once more, inside the shell's quotes.
    folder = Path(typed if Path(typed).exists() else typed.strip("'\"")).expanduser().absolute()
    if not any((folder / name).is_file() for name in (FILE, listing.FILE, listing.HYDRA_FILE)):
        raise checks.BadValue(f"resume must name the output folder of a job or sweep, got {folder}")
    overrides, for_launcher = _sorted(others)
    values = changes.parsed(overrides)
    multirun = _multirun(folder, for_launcher) if for_launcher else None
    if not _is_look(values):
        slurm.wait_for_earlier_jobs(folder)
    go_on = _resume_job if (folder / FILE).is_file() else _resume_sweep
    go_on(folder, values, multirun, for_launcher)


def _sorted(others: Sequence[str]) -> tuple[list[str], list[str]]:
    """The job's overrides, and the arguments that choose a launcher."""
    overrides, for_launcher, flags, idle = [], [], [], False
    rest = iter(others)
    for argument in rest:
        if argument.startswith(arguments.CONFIG_FLAGS):
            flags += [argument] if "=" in argument else [argument, next(rest, "")]
        elif launch.names_launcher(argument):
            for_launcher.append(argument)
        elif argument.lstrip("+").startswith(("hydra.", "hydra/")):
            idle = True
        elif argument not in ("-m", "--multirun"):
            overrides.append(argument)
    if idle:
        warn("A resumed job writes into its own folder, so only the launcher's hydra.* keys count.")
    if for_launcher and not any("hydra/launcher" in argument for argument in for_launcher):
        warn("The jobs run here, so hydra.launcher.* has no effect. Add hydra/launcher=NAME.")
        return overrides, []
    return overrides, for_launcher and [*for_launcher, *flags]


def _multirun(folder: Path, for_launcher: Sequence[str]) -> launch.Multirun:
    """A sweep that only lends its launcher: the jobs have their folders and settings."""
    place = [f"hydra.sweep.dir={arguments.quoted_path(folder / _LAUNCHES)}", "hydra.sweep.subdir=."]
    quiet = "hydra.output_subdir=null"
    multirun = launch.start([*place, quiet, *arguments.for_hydra([*for_launcher, "-m"])])
    assert multirun is not None
    if multirun.is_on_cluster:
        slurm.require_login_node()
    return multirun


def _is_look(values: Values) -> bool:
    return checks.flag("dry_run", values.get("dry_run", False))


def _resume_job(
    folder: Path, values: Values, multirun: launch.Multirun | None, hint: Sequence[str]
) -> None:
    job = Job.load(folder).changed(values)
    if job.is_dry:
        job.run()
        _say_how_to_run(folder, values)
    elif multirun is None:
        job.run()
        slurm.forget(folder)
    else:
        run.check([job], elsewhere=True)  # refuse here, and not in a log on the cluster
        _commit(folder, [job])
        _launch(multirun, folder, [job])
        outcome = multirun.losses.get(0) or Job.load(folder).outcome
        if outcome["status"] == OUT_OF_TIME:
            warn(f"Stopped by max_time. To go on: {resume_command(folder, *hint)}")
        elif outcome["status"] != DONE:
            warn(f"Error: {outcome.get('error', 'the job did not finish')}")
            warn(f"To go on: {resume_command(folder, *hint)}")
            raise terminal.Reported
        show(f"Output: {folder}")


def _resume_sweep(
    folder: Path, values: Values, multirun: launch.Multirun | None, hint: Sequence[str]
) -> None:
    plan, is_whole = _plan(folder)
    listed = listing.current(folder, plan)
    if not listed:
        raise checks.BadValue(f"no job of the sweep in {folder} began: give its command again")
    places = [place for place, each in enumerate(listed) if _is_due(each.job, values)]
    jobs = [listed[place].job.changed(values) for place in places]
    if not jobs:
        _refuse_idle_changes([each.job for each in listed], values)
    if _is_look(values) or (jobs and all(job.is_dry for job in jobs)):
        run.look_at(jobs)
        show(f"{len(listed) - len(jobs)} of the sweep's {len(listed)} job(s) are done.")
        _say_how_to_run(folder, values)
        return
    report = checks.flag("report", values["report"]) if "report" in values else None
    run.check(jobs, elsewhere=multirun is not None)
    if plan and not (folder / listing.FILE).exists():
        listing.write(folder, plan)
    _commit(folder, jobs)
    losses: slurm.Losses = {}
    with run.concluded(folder, losses, hint, report):
        if multirun is None:
            for job in jobs:
                _run(job.folder)
        elif jobs:
            try:
                _launch(multirun, folder, jobs)
            finally:
                losses |= {places[number]: loss for number, loss in multirun.losses.items()}
    if not is_whole:
        raise terminal.Reported


def _plan(folder: Path) -> tuple[list[listing.ListedJob] | None, bool]:
    """The sweep's list of jobs, if it has one, and whether all its jobs are known."""
    if (folder / listing.FILE).exists():
        return listing.planned(folder), True
    try:
        return listing.planned_by_release_01(folder), True
    except terminal.EXPECTED as error:
        warn(
            "Warning: jobs that never began cannot be listed, so only the others go on. The "
            f"sweep's first command, given this folder, runs them all. {terminal.message(error)}"
        )
        return None, False


def _is_due(job: Job, values: Values) -> bool:
    """Whether a sweep's job has work left, or must learn where its code has moved."""
    now = {"maxfev": job.config["maxfev"], "task.rechecks": job.config["task"].get("rechecks")}
    is_told = any(key in changes.MOVABLE for key in values) and job.has_lost_code
    return job.status != DONE or any(values.get(k, old) != old for k, old in now.items()) or is_told


def _refuse_idle_changes(jobs: Sequence[Job], values: Values) -> None:
    """A finished sweep must not seem to have taken values that none of its jobs could take."""
    refusals = []
    for job in jobs:
        try:
            job.changed(values)
            return
        except checks.BadValue as refusal:
            refusals.append(refusal)
    raise refusals[0]


def _say_how_to_run(folder: Path, values: Values) -> None:
    if not _is_look(values):
        warn(f"This was begun as a dry run. To run it: {resume_command(folder, 'dry_run=false')}")


def _commit(folder: Path, jobs: Sequence[Job]) -> None:
    """Give every job its new values now, so that a plain `resume=` finds them after a stop."""
    slurm.forget(folder)
    for job in jobs:
        is_new = job.former is not None and job.former.status == NOT_STARTED
        replace(job, outcome={"status": NOT_STARTED if is_new else UNFINISHED}).save()


def _launch(multirun: launch.Multirun, folder: Path, jobs: Sequence[Job]) -> None:
    task = functools.partial(_run_launched, [job.folder for job in jobs])
    multirun.launch([f"+job=range({len(jobs)})"], task, home=folder)


def _run_launched(folders: Sequence[Path], config: DictConfig) -> float:
    return _run(folders[config.job])


def _run(folder: Path) -> float:
    """Run a committed job. It is read anew, since one that Slurm has requeued has moved on."""
    try:
        return replace(Job.load(folder), outcome={"status": UNFINISHED}).run()
    except terminal.Reported:
        return math.nan  # the others go on
