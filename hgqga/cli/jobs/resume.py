"""`hgqga resume=FOLDER`."""

import functools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from hgqga import checks
from hgqga.cli import arguments, errors
from hgqga.cli.jobs import changes, launch, slurm
from hgqga.cli.jobs.job import DONE, DRY_RUN, FILE, Job, resume_command
from hgqga.cli.jobs.sweep import conduct, plan
from hgqga.cli.terminal import show, warn


def resume(typed: str, others: Sequence[str]) -> None:
    """Go on with the job in a folder, or with the jobs of a sweep that are not done."""
    # Hydra's users are used to quoting a path once more, inside the shell's quotes.
    folder = Path(typed if Path(typed).exists() else typed.strip("'\"")).expanduser().absolute()
    if not any((folder / name).is_file() for name in (FILE, plan.FILE, plan.HYDRA_FILE)):
        raise checks.BadValue(f"resume must name the output folder of a job or sweep, got {folder}")
    overrides, for_launcher = _sorted(others)
    values = changes.parsed(overrides)
    multirun = _multirun(folder, for_launcher) if for_launcher else None
    slurm.wait_for_earlier_jobs(folder)
    if not (folder / FILE).is_file():
        _resume_sweep(folder, values, multirun, [*overrides, *for_launcher])
    elif multirun is None:
        Job.load(folder).changed(values).run()
    else:
        _launch_job(folder, values, multirun, [*overrides, *for_launcher])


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
    place = [f"hydra.sweep.dir={plan.quoted(folder)}", "hydra.sweep.subdir=."]
    quiet = "hydra.output_subdir=null"
    multirun = launch.start([*place, quiet, *arguments.for_hydra([*for_launcher, "-m"])])
    assert multirun is not None
    return multirun


def _resume_sweep(
    folder: Path, values: Mapping[str, Any], multirun: launch.Multirun | None, typed: Sequence[str]
) -> None:
    is_whole = (folder / plan.FILE).exists() or plan.rebuild(folder)
    entries = plan.read(folder)
    if not entries:
        raise checks.BadValue(f"no job of the sweep in {folder} began: give its command again")
    jobs = {
        number: _ready(entry.job, values)  # every refusal comes before any work
        for number, entry in enumerate(entries)
        if entry.status != DONE or _maxfev_differs(entry.job, values)
    }
    losses: slurm.Losses = {}
    report = checks.flag("report", values["report"]) if "report" in values else None
    with conduct.concluded(folder, losses, typed, report):
        if multirun is None:
            for job in jobs.values():
                _run(job)
        elif jobs:
            for number, job in jobs.items():
                if entries[number].status == plan.NOT_STARTED:
                    job.save()  # for the launcher's process to take up
            folders = {number: job.folder for number, job in jobs.items()}
            try:
                _launch(multirun, folders, values)
            finally:
                losses |= {list(jobs)[place]: loss for place, loss in multirun.losses.items()}
    if not is_whole:
        raise errors.Reported


def _maxfev_differs(job: Job, values: Mapping[str, Any]) -> bool:
    return bool(values.get("maxfev", job.config["maxfev"]) != job.config["maxfev"])


def _ready(job: Job, values: Mapping[str, Any]) -> Job:
    """A sweep's job with the new values. One that never began is a new job."""
    ready = job.changed(values)
    if job.outcome["status"] == plan.NOT_STARTED:
        ready.former = None
        ready.claim_folder()
    return ready


def _launch_job(
    folder: Path, values: Mapping[str, Any], multirun: launch.Multirun, typed: Sequence[str]
) -> None:
    Job.load(folder).changed(values)  # refuse here, and not in a log on the cluster
    _launch(multirun, {0: folder}, values)
    outcome = multirun.losses.get(0) or Job.load(folder).outcome
    if outcome["status"] not in (DONE, DRY_RUN):
        warn(f"Error: {outcome.get('error', 'the job did not finish')}")
        warn(f"To go on: {resume_command(folder, *typed)}")
        raise errors.Reported
    show(f"Output: {folder}")


def _launch(multirun: launch.Multirun, folders: dict[int, Path], values: Mapping[str, Any]) -> None:
    task = functools.partial(_run_launched, folders, values)
    multirun.launch([[[f"+job={number}"] for number in folders]], task)


def _run_launched(folders: dict[int, Path], values: Mapping[str, Any], config: DictConfig) -> float:
    """In the launcher's process. The job is read anew, since a requeued one has moved on."""
    return _run(Job.load(folders[config.job]).changed(values))


def _run(job: Job) -> float:
    try:
        return job.run()
    except errors.Reported:
        return math.nan  # the others go on
