"""A sweep from its start to its summary."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra._internal.utils import get_args_parser
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from hgqga import checks, cores
from hgqga.cli import arguments, errors
from hgqga.cli.jobs import launch, slurm
from hgqga.cli.jobs.job import DONE, DRY_RUN, resume_command
from hgqga.cli.jobs.sweep import outcomes, plan, summary
from hgqga.cli.terminal import warn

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
            params.append(f"{found[1]}={outcomes.unquoted(found[2])}")
        elif found and found[2].startswith("{"):
            mapping: Any = OverridesParser.create().parse_overrides([argument])[0].value()
            params += [f"{key}={value}" for key, value in mapping.items()]
        else:
            others.append(argument)
    return [*params, *others]


def run(multirun: launch.Multirun, typed: Sequence[str]) -> None:
    """List the jobs, launch them, and sum them up. `typed` is the command as the user gave it."""
    folder = multirun.folder
    slurm.wait_for_earlier_jobs(folder)
    if not plan.has_basic_sweeper(multirun.config):
        plan.write_unlisted(multirun)
        with concluded(folder, multirun.losses, multirun.launcher_overrides, are_in_order=False):
            multirun.leave_to_sweeper(launch.run_job)
        return
    batches = plan.batches(multirun, _overrides(multirun, typed))
    plan.write(multirun, [job for batch in batches for job in batch])
    with concluded(folder, multirun.losses, multirun.launcher_overrides):
        multirun.launch(batches, launch.run_job)


def _overrides(multirun: launch.Multirun, typed: Sequence[str]) -> list[str]:
    """The sweep's overrides. Those of `hydra.sweeper.params` are read as if they were typed."""
    about: Any = OmegaConf.to_container(multirun.config.hydra)
    params = [
        f"{key}={value}" for key, value in (multirun.config.hydra.sweeper.params or {}).items()
    ]
    if params:
        try:
            spelt = get_args_parser().parse_args(arguments.for_hydra([*params, *typed, "-m"]))
            return [
                o for o in spelt.overrides if not o.lstrip("+~").startswith(("hydra.", "hydra/"))
            ]
        except checks.BadValue:
            if not about["searchpath"]:  # where only Hydra looks
                raise
    return [*params, *about["overrides"]["task"]]


@contextmanager
def concluded(
    folder: Path,
    losses: Mapping[int, Mapping[str, str]],
    overrides: Sequence[str],
    report: bool | None = None,
    are_in_order: bool = True,
) -> Iterator[None]:
    """Sum a sweep up however its jobs end, and fail if any is not done.

    `losses` are by a job's place in the sweep, which says which job it is only if the jobs that are
    found `are_in_order`, with none missing. `overrides` belong in the command that resumes it.
    """
    failure: BaseException | None = None
    try:
        with cores.background():  # one job's report is drawn while the next job runs
            yield
    except (Exception, KeyboardInterrupt) as error:
        failure = error
    entries = plan.read(folder)
    for number, entry in enumerate(entries):
        if number in losses and are_in_order:
            entry.job.outcome = dict(losses[number])
    if failure and all(entry.status == plan.NOT_STARTED for entry in entries):
        if isinstance(failure, KeyboardInterrupt) and entries:
            warn(f"To go on: {resume_command(folder, *overrides)}")
        raise failure
    if entries:
        summary.conclude(
            folder, entries, False if isinstance(failure, KeyboardInterrupt) else report
        )
    left = sum(entry.status not in (DONE, DRY_RUN) for entry in entries)
    if left or losses:
        command = resume_command(folder, *overrides)
        warn(f"{max(left, len(losses))} job(s) of the sweep did not finish. To go on: {command}")
    if failure:
        raise failure
    if left or losses:
        raise errors.Reported
