"""The jobs of a sweep: listed in `sweep.json` before the first starts, and found again later."""

import itertools
import os
from collections.abc import Iterator, Sequence
from contextlib import chdir, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from hgqga import checks, files
from hgqga.cli import arguments, changes, conf, internals, launch
from hgqga.cli.changes import Inputs
from hgqga.cli.job import DRY_RUN, NOT_STARTED, Job
from hgqga.cli.job import FILE as JOB_FILE

# The jobs of a sweep: listed in `sweep.json` before the first starts, and found again later.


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
    job = launch.job_of(config, multirun.folder / name, Inputs(multirun.folder / changes.FOLDER))
    return ListedJob(name, job, _typed(overrides))


def write(folder: Path, jobs: Sequence[ListedJob]) -> Inputs:
    """Write the list, and keep the user's files. Returns those of all the jobs."""
    shared, described = Inputs(folder / changes.FOLDER), []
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
    chosen = arguments.as_mapping(overrides)
    return {k: arguments.source(k, v).typed if k in conf.GROUPS else v for k, v in chosen.items()}


def _planned(saved: conf.Config, folder: Path, cwd: Path) -> ListedJob:
    config, kept = conf.completed(saved["config"]), Inputs.from_plain(saved.get("inputs"), folder)
    job = Job(folder / saved["job"], config, cwd, saved["overrides"], kept, {"status": NOT_STARTED})
    return ListedJob(saved["job"], job, saved["typed"])


# Sweeps of release 0.1, which have no `sweep.json`: their jobs are listed from `multirun.yaml`.


_FLAGS = {"command-line": "--config-dir", "main": "--config-path"}  # by a source's provider


def planned_by_release_01(folder: Path) -> list[ListedJob] | None:
    """The jobs that the sweep was to run, or None if every one has begun or a plugin chose them."""
    master: Any = OmegaConf.to_container(OmegaConf.load(folder / HYDRA_FILE))
    if not has_basic_sweeper(master):
        return None
    about, begun = master["hydra"], current(folder, None)
    params = [f"{key}={value}" for key, value in (about["sweeper"]["params"] or {}).items()]
    cwd = Path(about["runtime"]["cwd"])
    with chdir(cwd if cwd.is_dir() else "."):
        multirun = _as_it_was(about, folder)
        swept = combinations(multirun, params + about["overrides"]["task"])
        if len(swept) <= len(begun):
            return None
        for override in {override for job in swept for override in job}:
            _store_choice(override, begun)
        jobs = [composed(multirun, *each) for each in enumerate(swept)]
    for each in jobs:
        each.job.cwd, each.job.outcome = cwd, {"status": NOT_STARTED}
    return jobs


def _as_it_was(about: Any, folder: Path) -> launch.Multirun:
    sources = [
        f"{_FLAGS[source['provider']]}={source['path']}"
        for source in about["runtime"]["config_sources"]
        # An earlier release's packaged folder is no folder of the user's.
        if source["provider"] in _FLAGS
        and Path(source["path"]).is_dir()
        and not (source["provider"] == "main" and _is_packaged(Path(source["path"])))
    ]
    kept = [each for each in about["overrides"]["hydra"] if not launch.names_launcher(each)]
    overrides = [*kept, f"hydra.sweep.dir={arguments.quoted_path(folder)}"]
    overrides.append("hydra/hydra_logging=none")  # or Qiskit's INFO lines would fill the terminal
    multirun = launch.start(
        [*overrides, *sources, f"--config-name={about['job']['config_name']}", "-m"]
    )
    assert multirun is not None
    return multirun


def _is_packaged(path: Path) -> bool:
    return (path.parent / "py.typed").exists() or (path.parent / "hgqga" / "py.typed").exists()


def _store_choice(override: str, begun: Sequence[ListedJob]) -> None:
    """Give Hydra again a plugin, or a problem file that it knew by a name of ours."""
    group, _, name = override.partition("=")
    if group == "backend" and name in conf.options(group):
        arguments.option(group, name, [], own_configs=False)
    elif group == "problem" and name not in conf.options(group):
        if sibling := next((each.job for each in begun if override in each.job.overrides), None):
            internals.store(group, name, sibling.config[group])
        elif path := arguments.stored_file(name, Path().glob("**/")):
            with suppress(checks.BadValue):
                arguments.option(group, str(path), [Path()], own_configs=False)
