"""The jobs of a sweep: listed in `sweep.json` before the first starts, and found again later."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import chdir, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from hgqga import checks
from hgqga.cli import conf, errors, groups
from hgqga.cli.jobs import files, launch
from hgqga.cli.jobs.job import FILE as JOB_FILE
from hgqga.cli.jobs.job import Job
from hgqga.cli.terminal import warn

FILE, HYDRA_FILE = "sweep.json", "multirun.yaml"
NOT_STARTED = "not started"


@dataclass
class Entry:
    """A job, its name in the sweep, and its overrides as the user typed them."""

    name: str
    job: Job
    typed: dict[str, str]

    @property
    def status(self) -> str:
        """How far the job has come."""
        return str(self.job.outcome["status"])


def has_basic_sweeper(config: Any) -> bool:
    """Whether the jobs are every combination. A plugin chooses them from their results."""
    return str(config["hydra"]["sweeper"]["_target_"]).endswith(f".{BasicSweeper.__name__}")


def batches(multirun: launch.Multirun, overrides: Sequence[str]) -> list[list[list[str]]]:
    """Each job's overrides, in the batches in which they are launched."""
    parser = OverridesParser.create(config_loader=multirun.loader)
    size = multirun.config.hydra.sweeper.max_batch_size
    return BasicSweeper.split_arguments(parser.parse_overrides(list(overrides)), size)


def write(multirun: launch.Multirun, jobs: Sequence[Sequence[str]]) -> None:
    """List the jobs in the sweep's folder, unless it holds the work of others."""
    entries = [_composed(multirun, number, overrides) for number, overrides in enumerate(jobs)]
    listed = [_described(entry) for entry in entries]
    for entry in entries:
        entry.job.claim_folder()
    for entry in entries:
        if entry.job.former is None:  # an earlier sweep's outcome is not this job's
            (entry.job.folder / JOB_FILE).unlink(missing_ok=True)
    multirun.folder.mkdir(parents=True, exist_ok=True)
    files.write_json(multirun.folder / FILE, {"cwd": str(Path.cwd()), "jobs": listed}, strict=False)
    OmegaConf.save(multirun.config, multirun.folder / HYDRA_FILE)


def write_unlisted(multirun: launch.Multirun) -> None:
    """Mark the folder as a sweep's whose jobs are not known in advance. Not every plugin does."""
    multirun.folder.mkdir(parents=True, exist_ok=True)
    (multirun.folder / FILE).unlink(missing_ok=True)
    OmegaConf.save(multirun.config, multirun.folder / HYDRA_FILE)


def read(folder: Path) -> list[Entry]:
    """The jobs of a sweep as they now stand, in order."""
    paths = sorted(_job_folders(folder), key=lambda path: (len(str(path)), str(path)))
    found = [_found(Job.load(path), folder) for path in paths]
    if not (folder / FILE).exists():
        return found
    saved = files.read_json(folder / FILE)
    planned = [_planned(each, folder, Path(saved["cwd"])) for each in saved["jobs"]]
    by_name = {entry.name: entry for entry in found}
    started = [by_name.pop(entry.name, None) for entry in planned]
    for entry, match in zip(planned, started, strict=True):
        job = entry.job
        # A folder that is named after Slurm's id was not known in advance.
        match = match or next((e for e in by_name.values() if _is(e.job, job)), None)
        if match is None:
            continue
        by_name.pop(match.name, None)
        if _is(match.job, job) or match.job.config["maxfev"] == job.config["maxfev"]:
            entry.name, entry.job = match.name, match.job  # or else it awaits its larger budget
    return planned


def rebuild(folder: Path) -> bool:
    """List the jobs of a sweep that has only `multirun.yaml`. Returns whether all are known."""
    master: Any = OmegaConf.to_container(OmegaConf.load(folder / HYDRA_FILE))
    if not has_basic_sweeper(master):
        return True
    about, found = master["hydra"], read(folder)
    params = [f"{key}={value}" for key, value in (about["sweeper"]["params"] or {}).items()]
    cwd = Path(about["runtime"]["cwd"])
    try:
        with chdir(cwd if cwd.is_dir() else "."):
            multirun = _as_it_was(about, folder)
            jobs = [
                job
                for batch in batches(multirun, params + about["overrides"]["task"])
                for job in batch
            ]
            if len(jobs) <= len(found):
                return True
            _store_choices(jobs, found)
            entries = [_composed(multirun, number, job) for number, job in enumerate(jobs)]
    except errors.EXPECTED as error:
        warn(
            "Warning: jobs that never began cannot be listed, so only the others go on. The "
            f"sweep's first command, given this folder, runs them all. {errors.message(error)}"
        )
        return False
    listed = [_described(entry) for entry in entries]
    files.write_json(folder / FILE, {"cwd": str(cwd), "jobs": listed}, strict=False)
    return True


def quoted(path: Path) -> str:
    """A path as the value of an override."""
    return QuotedString(str(path).replace("${", r"\${"), Quote.single).with_quotes()


def _job_folders(folder: Path) -> Iterator[Path]:
    for place, below, names in os.walk(folder):
        if JOB_FILE in names and Path(place) != folder:
            below.clear()  # a user's program may write any file there
            yield Path(place)


def _as_it_was(about: Any, folder: Path) -> launch.Multirun:
    flags = {"command-line": "--config-dir", "main": "--config-path"}
    sources = [
        f"{flags[source['provider']]}={source['path']}"
        for source in about["runtime"]["config_sources"]
        # An earlier release's packaged folder is no folder of the user's.
        if source["provider"] in flags
        and Path(source["path"]).is_dir()
        and not (source["provider"] == "main" and _is_packaged(Path(source["path"])))
    ]
    kept = [each for each in about["overrides"]["hydra"] if not launch.names_launcher(each)]
    overrides = [*kept, f"hydra.sweep.dir={quoted(folder)}"]
    overrides.append("hydra/hydra_logging=none")  # or Qiskit's INFO lines would fill the terminal
    multirun = launch.start(
        [*overrides, *sources, f"--config-name={about['job']['config_name']}", "-m"]
    )
    assert multirun is not None
    return multirun


def _is_packaged(path: Path) -> bool:
    return (path.parent / "py.typed").exists() or (path.parent / "hgqga" / "py.typed").exists()


def _store_choices(jobs: Sequence[Sequence[str]], found: Sequence[Entry]) -> None:
    """Give Hydra again the plugins, and the problem files that it knew by a name of ours."""
    for override in {override for job in jobs for override in job}:
        group, _, name = override.partition("=")
        if group == "backend" and name in conf.options(group):
            groups.option(group, name, [], own_configs=False)
        elif group == "problem" and (stored := re.fullmatch(r"(\w+)_[0-9a-f]{8}", name)):
            if sibling := next((e.job for e in found if override in e.job.overrides), None):
                ConfigStore.instance().store(name, sibling.config[group], group)
            else:  # the name holds a checksum of the path, so no other file can pass for it
                for path in Path().glob(f"**/{stored[1].replace('_', '?')}.y*ml"):
                    with suppress(checks.BadValue):
                        groups.option(group, str(path), [Path()], own_configs=False)


def _composed(multirun: launch.Multirun, number: int, overrides: Sequence[str]) -> Entry:
    """A job as the launcher will compose it, as far as that is known before it runs."""
    composed = multirun.compose(overrides)
    with open_dict(composed):
        composed.hydra.job.id = composed.hydra.job.num = number
    whole: Any = OmegaConf.to_container(
        OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
    )
    name = str(number)
    holder: Any = HydraConfig.instance()
    before, holder.cfg = holder.cfg, composed  # for ${hydra:job.num}; `set_config` copies it all
    try:
        with suppress(OmegaConfBaseException):
            name = str(composed.hydra.sweep.subdir)
        config = {key: _resolved(composed, key, value) for key, value in whole.items()}
    finally:
        holder.cfg = before
    name = os.path.relpath(multirun.folder / name, multirun.folder)
    job = Job(multirun.folder / name, {**conf.completed({}), **config}, Path.cwd(), [*overrides])
    return Entry(name, job, _typed(overrides))


def _resolved(composed: DictConfig, key: str, unresolved: Any) -> Any:
    try:
        node = composed[key]
        return OmegaConf.to_container(node, resolve=True) if OmegaConf.is_config(node) else node
    except OmegaConfBaseException:  # it may name a variable that only the job's machine has
        return unresolved


def _typed(overrides: Sequence[str]) -> dict[str, str]:
    chosen = dict(override.lstrip("+").partition("=")[::2] for override in overrides)
    return {k: groups.typed_name(k, v) if k in conf.GROUPS else v for k, v in chosen.items()}


def _described(entry: Entry) -> dict[str, Any]:
    job = entry.job
    return {
        "job": entry.name,
        "overrides": job.overrides,
        "typed": entry.typed,
        "config": job.config,
    }


def _planned(saved: dict[str, Any], folder: Path, cwd: Path) -> Entry:
    config, outcome = conf.completed(saved["config"]), {"status": NOT_STARTED}
    job = Job(folder / saved["job"], config, cwd, saved["overrides"], outcome)
    return Entry(saved["job"], job, saved["typed"])


def _found(job: Job, folder: Path) -> Entry:
    return Entry(str(job.folder.relative_to(folder)), job, _typed(job.overrides))


def _is(job: Job, other: Job) -> bool:
    return job.overrides == other.overrides
