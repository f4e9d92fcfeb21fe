"""The jobs of a sweep: listed in `sweep.json` before the first starts, and found again later."""

import itertools
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import open_dict
from omegaconf.errors import OmegaConfBaseException

from hgqga import checks, files
from hgqga.cli import conf, groups, launch
from hgqga.cli.jobs import inputs
from hgqga.cli.jobs.inputs import Inputs
from hgqga.cli.jobs.job import DRY_RUN, NOT_STARTED, Job
from hgqga.cli.jobs.job import FILE as JOB_FILE

FILE, HYDRA_FILE = "sweep.json", "multirun.yaml"


@dataclass
class ListedJob:
    """A job, its name in the sweep, and its overrides as the user typed them."""

    name: str
    job: Job
    typed: dict[str, str]


def has_basic_sweeper(config: Any) -> bool:
    """Whether the jobs are every combination. A plugin chooses them from their results."""
    return str(config["hydra"]["sweeper"]["_target_"]).endswith(".BasicSweeper")


def combinations(multirun: launch.Multirun, overrides: Sequence[str]) -> list[tuple[str, ...]]:
    """Each job's overrides, in the order of Hydra's basic sweeper."""
    choices = {}
    for each in OverridesParser.create(multirun.loader).parse_overrides(list(overrides)):
        key = each.get_key_element()
        if not each.is_sweep_override():
            choices[key] = [f"{key}={each.get_value_element_as_str()}"]
        elif each.is_discrete_sweep():
            choices[key] = [f"{key}={value}" for value in each.sweep_string_iterator()]
        else:
            raise checks.BadValue(f"only a sweeper plugin takes an interval, got {each.input_line}")
    return list(itertools.product(*choices.values()))


def composed(multirun: launch.Multirun, number: int, overrides: Sequence[str]) -> ListedJob:
    """A job as the launcher will compose it, as far as that is known before it runs."""
    config, name = multirun.compose(overrides), str(number)
    with open_dict(config):
        config.hydra.job.id, config.hydra.job.num = name, number
    HydraConfig.instance().set_config(config)  # for ${hydra:job.num}
    with suppress(OmegaConfBaseException):
        name = str(config.hydra.sweep.subdir)
    name = os.path.relpath(multirun.folder / name, multirun.folder)
    job = launch.job_of(config, multirun.folder / name, Inputs(multirun.folder / inputs.FOLDER))
    return ListedJob(name, job, _typed(overrides))


def write(folder: Path, jobs: Sequence[ListedJob]) -> Inputs:
    """Write the list, and keep the user's files. Returns those of all the jobs."""
    shared, described = Inputs(folder / inputs.FOLDER), []
    for each in jobs:
        shared.digests |= each.job.inputs.digests  # of those that have begun
    folder.mkdir(parents=True, exist_ok=True)
    for each in jobs:
        job = each.job
        own = Inputs(shared.copies, job.inputs.problem_file, dict(shared.digests))
        with job.at_home():
            own.keep(job.config)
        shared.digests |= own.digests
        about = {"job": each.name, "overrides": job.overrides, "typed": each.typed}
        described.append({**about, "config": job.config, "inputs": own.to_plain(folder)})
    content: dict[str, Any] = {
        "cwd": str(jobs[0].job.cwd if jobs else Path.cwd()),
        "jobs": described,
    }
    if any((each.job.config.get("problem") or {}).get("limits") for each in jobs):
        content = {"version": files.SWEEP_WITH_LIMITS, **content}
    files.write_json(folder / FILE, content, strict=False)
    return shared


def planned(folder: Path) -> list[ListedJob] | None:
    """The jobs in `sweep.json`, as they were before any began."""
    if not (folder / FILE).exists():
        return None
    saved = files.read_json(folder / FILE)
    return [_planned(each, folder, Path(saved["cwd"])) for each in saved["jobs"]]


def current(folder: Path, plan: Sequence[ListedJob] | None) -> list[ListedJob]:
    """The jobs of a sweep as they now stand, in order. Without a `plan`, those that have begun."""
    paths = sorted(_job_folders(folder), key=lambda path: (len(str(path)), str(path)))
    found = {str(path.relative_to(folder)): Job.load(path) for path in paths}
    if plan is None:
        return [ListedJob(name, job, _typed(job.overrides)) for name, job in found.items()]
    # A folder that is named after Slurm's id was not known in advance.
    unforeseen = found.keys() - {each.name for each in plan}
    renamed = {tuple(found[name].overrides): name for name in found if name in unforeseen}
    jobs = []
    for each in plan:
        name = each.name if each.name in found else renamed.get(tuple(each.job.overrides))
        is_current = name is not None and _is_current(found[name], each.job)
        jobs.append(ListedJob(name, found[name], each.typed) if name and is_current else each)
    return jobs


def _is_current(found: Job, plan: Job) -> bool:
    """False for a job that awaits a repeated command's larger budget, or that a look left dry."""
    if found.status == DRY_RUN and not plan.config["dry_run"]:
        return False
    return found.overrides == plan.overrides or found.config["maxfev"] == plan.config["maxfev"]


def _job_folders(folder: Path) -> Iterator[Path]:
    for place, below, names in os.walk(folder):
        if JOB_FILE in names and Path(place) != folder:
            below.clear()  # a user's program may write any file there
            yield Path(place)


def _typed(overrides: Sequence[str]) -> dict[str, str]:
    chosen = groups.as_mapping(overrides)
    return {k: groups.source(k, v).typed if k in conf.GROUPS else v for k, v in chosen.items()}


def _planned(saved: conf.Config, folder: Path, cwd: Path) -> ListedJob:
    config, kept = conf.completed(saved["config"]), Inputs.from_plain(saved.get("inputs"), folder)
    job = Job(folder / saved["job"], config, cwd, saved["overrides"], kept, {"status": NOT_STARTED})
    return ListedJob(saved["job"], job, saved["typed"])
