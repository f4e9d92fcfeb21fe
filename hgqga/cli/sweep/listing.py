"""Lists the jobs of a sweep before the first one starts, and finds them again later.

The list is the sweep's *plan*, and is kept in `sweep.json`. A sweep of release 0.1 has no such
file, so its plan is rebuilt from Hydra's `multirun.yaml`.
"""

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
from hgqga.cli import arguments, conf, internals, launch
from hgqga.cli.inputs import COPIES_FOLDER, Inputs
from hgqga.cli.job import DRY_RUN, JOB_FILE, NOT_STARTED, Job

SWEEP_FILE, HYDRA_FILE = "sweep.json", "multirun.yaml"
# The flag that gave Hydra a configuration folder, by the provider that Hydra notes for it.
_FLAG_OF_PROVIDER = {"command-line": "--config-dir", "main": "--config-path"}


@dataclass
class ListedJob:
    """A job of a sweep, with the `name` of its subfolder.

    `typed` maps the key of each of its overrides to the text that the user wrote for it.
    """

    name: str
    job: Job
    typed: dict[str, str]


# Making the plan.


def has_basic_sweeper(config: Any) -> bool:
    """Return True if a sweep runs every combination, and no plugin picks jobs from results."""
    return str(config["hydra"]["sweeper"]["_target_"]).endswith(".BasicSweeper")


def plan_jobs(multirun: launch.Multirun, overrides: Sequence[str]) -> list[ListedJob]:
    """Return a job for each combination of the swept overrides, in Hydra's order."""
    return _compose_jobs(multirun, _combinations(multirun, overrides))


def _combinations(multirun: launch.Multirun, overrides: Sequence[str]) -> list[tuple[str, ...]]:
    """Return the overrides of each job, in the order of Hydra's basic sweeper."""
    choices = {}
    for override in OverridesParser.create(multirun.loader).parse_overrides(list(overrides)):
        key = override.get_key_element()
        if not override.is_sweep_override():
            choices[key] = [f"{key}={override.get_value_element_as_str()}"]
        elif override.is_discrete_sweep():
            choices[key] = [f"{key}={value}" for value in override.sweep_string_iterator()]
        else:
            raise checks.BadValue(
                f"only a sweeper plugin takes an interval, got {override.input_line}"
            )
    return list(itertools.product(*choices.values()))


def _compose_jobs(
    multirun: launch.Multirun, combinations: Sequence[Sequence[str]]
) -> list[ListedJob]:
    """Build each job's config and folder from its overrides, without running it.

    Interpolations that only the job's machine can resolve are left as they are.
    """
    entries, folder = [], multirun.folder
    for number, overrides in enumerate(combinations):
        config, name = multirun.compose(overrides), str(number)
        with open_dict(config):
            config.hydra.job.id, config.hydra.job.num = name, number
        HydraConfig.instance().set_config(config)  # for ${hydra:job.num}
        with suppress(OmegaConfBaseException):
            name = str(config.hydra.sweep.subdir)
        name = os.path.relpath(folder / name, folder)
        job = launch.planned_job(config, folder / name, Inputs(folder / COPIES_FOLDER))
        entries.append(ListedJob(name, job, _as_typed(overrides)))
    return entries


def _as_typed(overrides: Sequence[str]) -> dict[str, str]:
    """Return the overrides by key, with users' paths in place of the names made up for Hydra."""
    return {
        key: arguments.source_of(key, value).typed if key in conf.GROUPS else value
        for key, value in arguments.as_mapping(overrides).items()
    }


# Storing the plan, and finding its jobs again.


def write_plan(folder: Path, entries: Sequence[ListedJob]) -> Inputs:
    """Write the jobs to `sweep.json` and copy the user's data files. Return those files' hashes."""
    shared = Inputs(folder / COPIES_FOLDER)
    for entry in entries:
        shared.digests |= entry.job.inputs.digests  # of the jobs that have begun
    folder.mkdir(parents=True, exist_ok=True)
    records = []
    for entry in entries:
        job = entry.job
        inputs = Inputs(shared.copies, job.inputs.problem_file, dict(shared.digests))
        with job.in_cwd():
            inputs.record(job.config)
        shared.digests |= inputs.digests
        records.append(
            {
                "job": entry.name,
                "overrides": job.overrides,
                "typed": entry.typed,
                "config": job.config,
                "inputs": inputs.to_plain(folder),
            }
        )
    cwd = entries[0].job.cwd if entries else Path.cwd()
    content: dict[str, Any] = {"cwd": str(cwd), "jobs": records}
    if any((entry.job.config.get("problem") or {}).get("limits") for entry in entries):
        content = {"version": files.SWEEP_WITH_LIMITS, **content}
    files.write_json(folder / SWEEP_FILE, content, strict=False)
    return shared


def read_plan(folder: Path) -> list[ListedJob] | None:
    """Return the jobs in `sweep.json` as they were before any began, or None without that file."""
    if not (folder / SWEEP_FILE).exists():
        return None
    saved, entries = files.read_json(folder / SWEEP_FILE), []
    for record in saved["jobs"]:
        job = Job(
            folder / record["job"],
            conf.with_defaults(record["config"]),
            Path(saved["cwd"]),
            record["overrides"],
            Inputs.from_plain(record.get("inputs"), folder),
            {"status": NOT_STARTED},
        )
        entries.append(ListedJob(record["job"], job, record["typed"]))
    return entries


def current_jobs(folder: Path, plan: Sequence[ListedJob] | None) -> list[ListedJob]:
    """Load the current state of a sweep's listed jobs or, with no list, of those that began."""
    paths = sorted(_job_folders(folder), key=lambda path: (len(str(path)), str(path)))
    saved = {str(path.relative_to(folder)): Job.load(path) for path in paths}
    if plan is None:
        return [ListedJob(name, job, _as_typed(job.overrides)) for name, job in saved.items()]
    # A folder that is named after Slurm's id was not known in advance.
    planned_names = {entry.name for entry in plan}
    name_by_overrides = {
        tuple(job.overrides): name for name, job in saved.items() if name not in planned_names
    }
    entries = []
    for entry in plan:
        overrides = tuple(entry.job.overrides)
        name = entry.name if entry.name in saved else name_by_overrides.get(overrides)
        if name and not _is_outdated(saved[name], entry.job):
            entries.append(ListedJob(name, saved[name], entry.typed))
        else:
            entries.append(entry)
    return entries


def _is_outdated(saved: Job, planned: Job) -> bool:
    """Return True if the job in a folder belongs to an earlier command, and not to this plan.

    That is so if it was only a dry run, or if it had other overrides and another budget.
    """
    if saved.status == DRY_RUN and not planned.config["dry_run"]:
        return True
    has_other_budget = saved.config["maxfev"] != planned.config["maxfev"]
    return saved.overrides != planned.overrides and has_other_budget


def _job_folders(folder: Path) -> Iterator[Path]:
    for parent, subfolders, file_names in os.walk(folder):
        if JOB_FILE in file_names and Path(parent) != folder:
            subfolders.clear()  # a user's program may write any file there
            yield Path(parent)


# Sweeps of release 0.1.


def rebuild_plan_of_release_01(folder: Path) -> list[ListedJob] | None:
    """Rebuild the job list of a release 0.1 sweep from its `multirun.yaml`.

    That release stored no such list. Return None if every job has a folder already, or if a sweeper
    plugin chose the jobs.
    """
    stored: Any = OmegaConf.to_container(OmegaConf.load(folder / HYDRA_FILE))
    if not has_basic_sweeper(stored):
        return None
    hydra_config, begun = stored["hydra"], current_jobs(folder, None)
    params = [f"{key}={value}" for key, value in (hydra_config["sweeper"]["params"] or {}).items()]
    cwd = Path(hydra_config["runtime"]["cwd"])
    with chdir(cwd if cwd.is_dir() else "."):
        multirun = _rebuild_multirun(hydra_config, folder)
        combinations = _combinations(multirun, params + hydra_config["overrides"]["task"])
        if len(combinations) <= len(begun):
            return None
        for override in set(itertools.chain(*combinations)):
            _register_choice_again(override, begun)
        entries = _compose_jobs(multirun, combinations)
    for entry in entries:
        entry.job.cwd, entry.job.outcome = cwd, {"status": NOT_STARTED}
    return entries


def _rebuild_multirun(hydra_config: Any, folder: Path) -> launch.Multirun:
    """Compose a sweep again from the `hydra` part of its `multirun.yaml`, without its launcher."""
    flags = [
        f"{_FLAG_OF_PROVIDER[source['provider']]}={source['path']}"
        for source in hydra_config["runtime"]["config_sources"]
        # An earlier release's packaged folder is no folder of the user's.
        if source["provider"] in _FLAG_OF_PROVIDER
        and Path(source["path"]).is_dir()
        and not (source["provider"] == "main" and _is_packaged(Path(source["path"])))
    ]
    stored_overrides = hydra_config["overrides"]["hydra"]
    multirun = launch.start(
        [
            *(text for text in stored_overrides if not launch.is_launcher_override(text)),
            f"hydra.sweep.dir={arguments.quote_path(folder)}",
            "hydra/hydra_logging=none",  # or Qiskit's INFO lines would fill the terminal
            *flags,
            f"--config-name={hydra_config['job']['config_name']}",
            "-m",
        ]
    )
    assert multirun is not None
    return multirun


def _is_packaged(path: Path) -> bool:
    return (path.parent / "py.typed").exists() or (path.parent / "hgqga" / "py.typed").exists()


def _register_choice_again(override: str, begun: Sequence[ListedJob]) -> None:
    """Register with Hydra the plugin or problem file that an old sweep's `override` names.

    Release 0.1 registered those only for the life of its process. A problem's config is taken from
    one of the jobs that have `begun`, if possible.
    """
    group, _, name = override.partition("=")
    if group == "backend" and name in conf.options(group):
        arguments.register_choice(group, name, [], has_config_flag=False)
    elif group == "problem" and name not in conf.options(group):
        if sibling := next((entry.job for entry in begun if override in entry.job.overrides), None):
            internals.store(group, name, sibling.config[group])
        elif path := arguments.find_stored_file(name, Path().glob("**/")):
            with suppress(checks.BadValue):
                arguments.register_choice(group, str(path), [Path()], has_config_flag=False)
