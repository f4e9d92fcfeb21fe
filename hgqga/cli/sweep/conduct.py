"""A sweep from its start to its summary."""

import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from hgqga import checks
from hgqga.cli import algorithms, arguments, errors, launch
from hgqga.cli.jobs.job import DONE, DRY_RUN, FILE, NOT_STARTED, OUT_OF_TIME, Job, resume_command
from hgqga.cli.sweep import listing, outcomes, slurm, standings, summary
from hgqga.cli.terminal import show, warn
from hgqga.running import helpers
from hgqga.studies import rechecks

_PARAMS = re.compile(r"\+{0,2}hydra\.sweeper\.params(?:\.([\w./]+))?=(.*)", re.DOTALL)


def with_typed_params(typed: Sequence[str]) -> list[str]:
    """The command with its `hydra.sweeper.params` as the plain overrides that they stand for.

    >>> with_typed_params(["-m", "+hydra.sweeper.params={seed: '1,2'}"])
    ['seed=1,2', '-m']
    """
    if not {"-m", "--multirun"} & set(typed):
        return list(typed)
    params, others = [], []
    for argument in typed:
        if (found := _PARAMS.fullmatch(argument)) and found[1]:
            params.append(f"{found[1]}={arguments.unquoted(found[2])}")
        elif found and found[2].startswith("{"):
            mapping: Any = OverridesParser.create().parse_overrides([argument])[0].value()
            params += [f"{key}={value}" for key, value in mapping.items()]
        else:
            others.append(argument)
    return [*arguments.checked(params), *others]


def run(multirun: launch.Multirun, typed: Sequence[str]) -> None:
    """List the jobs, launch them, and sum them up. `typed` is the command as the user gave it."""
    folder, losses, hint = multirun.folder, multirun.losses, multirun.launcher_overrides
    slurm.wait_for_earlier_jobs(folder)
    if not listing.has_basic_sweeper(multirun.config):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / listing.FILE).unlink(missing_ok=True)
        OmegaConf.save(multirun.config, folder / listing.HYDRA_FILE)  # not every plugin does
        with concluded(folder, losses, hint, are_in_order=False):
            multirun.launch(_task_overrides(multirun), launch.run_job)
        return
    if not hint and OmegaConf.select(multirun.config, "report", throw_on_resolution_failure=False):
        helpers.preload("hgqga.reports.run")  # while Hydra composes the jobs
    overrides = _overrides(multirun, typed)
    listed = _listed(multirun, overrides)
    if _needs_rechecks(listed):
        overrides = [*overrides, f"++task.rechecks={rechecks.USUAL}"]
        listed = _listed(multirun, overrides)
    jobs = [each.job for each in listed]
    for job in jobs:
        job.claim_folder()
    repeated = [job for job in jobs if job.former]
    if repeated and all(job.is_dry for job in jobs):
        look_at(jobs)
        return
    check(repeated, elsewhere=bool(hint))
    slurm.forget(folder)
    for job in jobs:
        if job.former is None:  # an earlier sweep's outcome is not this job's
            (job.folder / FILE).unlink(missing_ok=True)
    task = functools.partial(launch.run_job, sweep=listing.write(folder, listed))
    with concluded(folder, losses, hint):
        multirun.launch([*overrides, "hydra.sweeper.params=null"], task)


def _listed(multirun: launch.Multirun, overrides: Sequence[str]) -> list[listing.ListedJob]:
    combinations = listing.combinations(multirun, overrides)
    return [listing.composed(multirun, *each) for each in enumerate(combinations)]


def _needs_rechecks(listed: Sequence[listing.ListedJob]) -> bool:
    """Whether settings are compared, one of which expects noise, and the user has set no number."""
    configs = [each.job.config for each in listed if each.job.config["task"]["name"] == "optimize"]
    is_set = any(config["task"].get("rechecks") is not None for config in configs)
    if is_set or not standings.setting_keys(outcomes.swept_keys(listed)):
        return False
    for config in configs:
        with suppress(Exception):  # the job itself reports a bad setting
            if algorithms.build(config["algorithm"]).expects_noise:
                return True
    return False


def _task_overrides(multirun: launch.Multirun) -> list[str]:
    overrides: Any = OmegaConf.to_container(multirun.config.hydra.overrides.task)  # unresolved
    return list(overrides)


def _overrides(multirun: launch.Multirun, typed: Sequence[str]) -> list[str]:
    """The sweep's overrides. Those of `hydra.sweeper.params` are read as if they were typed."""
    about = multirun.config.hydra
    params = [f"{key}={value}" for key, value in (about.sweeper.params or {}).items()]
    if params:
        try:
            spelt = arguments.for_hydra([*arguments.checked(params), *typed, "-m"])
            return [each for each in spelt if arguments.is_for_job(each)]
        except checks.BadValue:
            if not about.searchpath:  # where only Hydra looks
                raise
    return [*params, *_task_overrides(multirun)]


def check(jobs: Sequence[Job], elsewhere: bool) -> None:
    """Refuse to resume any of these jobs, if one of them cannot go on.

    A job that has never been able to start holds up no other. Jobs that are to run `elsewhere`
    may need what this machine lacks.
    """
    for job in jobs:
        if (refusal := job.refusal()) is None:
            continue
        assert job.former is not None
        is_stuck = job.former.has_begun and not elsewhere
        if job.has_lost_code or is_stuck or job.former.changed({}).refusal() is None:
            if len(jobs) > 1:
                refusal.add_note(f"That is the job in {job.folder}, and none has been resumed")
            raise refusal


def look_at(jobs: Sequence[Job]) -> None:
    """Print the plans of dry jobs, and write nothing."""
    for job in jobs:
        show(f"Job {job.folder.name}")
        replace(job, former=job.former or job).run()


@contextmanager
def concluded(
    folder: Path,
    losses: Mapping[int, Mapping[str, str]],
    overrides: Sequence[str],
    report: bool | None = None,
    are_in_order: bool = True,
) -> Iterator[None]:
    """Sum a sweep up however its jobs end, and fail if any is neither done nor out of time.

    `losses` are by a job's place in the sweep, which says which job it is only if the jobs that are
    found `are_in_order`, with none missing. `overrides` belong in the command that resumes it.
    """
    failure: BaseException | None = None
    with helpers.background():  # one job's report is drawn while the next job runs
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            failure = error
        listed = listing.current(folder, listing.planned(folder))
        jobs = [each.job for each in listed]
        for number, job in enumerate(jobs):
            if number in losses and are_in_order:
                job.outcome = dict(losses[number])
        interrupted = isinstance(failure, KeyboardInterrupt)
        if failure and all(job.status == NOT_STARTED for job in jobs):
            if interrupted and jobs:
                warn(f"To go on: {resume_command(folder, *overrides)}")
            raise failure
        if jobs:
            summary.conclude(folder, listed, False if interrupted else report)
    left = sum(job.status not in (DONE, DRY_RUN) for job in jobs)
    if left or losses:
        command = resume_command(folder, *overrides)
        warn(f"{max(left, len(losses))} job(s) of the sweep did not finish. To go on: {command}")
    if failure:
        raise failure
    if losses or left > sum(job.status == OUT_OF_TIME for job in jobs):
        raise errors.Reported
