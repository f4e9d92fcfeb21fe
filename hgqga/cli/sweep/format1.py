"""Sweeps of release 0.1, which have no `sweep.json`: their jobs are listed from `multirun.yaml`."""

from collections.abc import Sequence
from contextlib import chdir, suppress
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from hgqga import checks
from hgqga.cli import arguments, conf, groups, internals, launch
from hgqga.cli.jobs.job import NOT_STARTED
from hgqga.cli.sweep import listing
from hgqga.cli.sweep.listing import ListedJob

_FLAGS = {"command-line": "--config-dir", "main": "--config-path"}  # by a source's provider


def planned(folder: Path) -> list[ListedJob] | None:
    """The jobs that the sweep was to run, or None if every one has begun or a plugin chose them."""
    master: Any = OmegaConf.to_container(OmegaConf.load(folder / listing.HYDRA_FILE))
    if not listing.has_basic_sweeper(master):
        return None
    about, begun = master["hydra"], listing.current(folder, None)
    params = [f"{key}={value}" for key, value in (about["sweeper"]["params"] or {}).items()]
    cwd = Path(about["runtime"]["cwd"])
    with chdir(cwd if cwd.is_dir() else "."):
        multirun = _as_it_was(about, folder)
        combinations = listing.combinations(multirun, params + about["overrides"]["task"])
        if len(combinations) <= len(begun):
            return None
        for override in {override for job in combinations for override in job}:
            _store_choice(override, begun)
        jobs = [listing.composed(multirun, *each) for each in enumerate(combinations)]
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
        groups.option(group, name, [], own_configs=False)
    elif group == "problem" and name not in conf.options(group):
        if sibling := next((each.job for each in begun if override in each.job.overrides), None):
            internals.store(group, name, sibling.config[group])
        elif path := groups.stored_file(name, Path().glob("**/")):
            with suppress(checks.BadValue):
                groups.option(group, str(path), [Path()], own_configs=False)
