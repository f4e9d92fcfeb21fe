"""Finds what `GROUP=NAME` means: a packaged file, a plugin, or something of the user's own."""

import os
import re
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path

from hydra.core.config_store import ConfigStore

from hgqga import checks
from hgqga.cli import algorithms, conf
from hgqga.cli.problem.file import find_problem_file, read_problem_file

_TYPED = "hgqga, as "  # a stored node's provider; Hydra takes the store to a launcher's workers
_GRID_TASKS = {"tune", "compare", "tuning", "comparison"}


def option(group: str, typed: str, folders: Sequence[Path], own_configs: bool) -> str:
    """The name under which Hydra finds what the user means."""
    offered = conf.options(group)
    packaged = typed.lower() in map(str.lower, offered)
    if group == "problem" and not packaged and (path := find_problem_file(typed, folders)):
        node = {**conf.load("problem/custom"), **read_problem_file(path)}
        return _stored(group, path.stem, path, node, typed)
    if group == "algorithm" and algorithms.is_class(typed):
        node = algorithms.node_for(typed)
        return _stored(group, node["name"], node["class"], node, typed)
    if (own_configs and not packaged) or (group, typed) == ("experiment", "null"):
        return typed  # Hydra may find it in the user's own folder
    name = checks.choice(group, typed, offered)
    if not (conf.FOLDER / group / f"{name}.yaml").exists():
        node = algorithms.node_for(name) if group == "algorithm" else {"name": name}
        ConfigStore.instance().store(name, node, group)
    return name


def _stored(group: str, stem: str, place: str | Path, node: conf.Config, typed: str) -> str:
    """Hand Hydra something of the user's own, under a name that its grammar takes."""
    stem = re.sub(r"\W", "_", stem, flags=re.ASCII)
    name = f"{stem}_{zlib.crc32(os.fsencode(place)):08x}"
    ConfigStore.instance().store(name, node, group, provider=_TYPED + typed)
    return name


def typed_name(group: str, option: str) -> str:
    """What the user typed for one of `option`'s names, in any process of their command."""
    stored = ConfigStore.instance().repo.get(group, {}).get(f"{option}.yaml")
    provider = getattr(stored, "provider", None) or ""
    return provider.removeprefix(_TYPED) if provider.startswith(_TYPED) else option


def hydra_key(key: str, typed: Mapping[str, str]) -> str:
    """The key, with `++` if no file need list it. `typed` holds all the command's overrides.

    Whatever takes such a key checks it: the grid, the algorithm or the backend.
    """

    def chosen(group: str) -> set[str]:
        return set(re.findall(r"[^\s,()'\"]+", typed.get(group, "").lower()))

    bare = key.lstrip("+")
    if bare.startswith("task.grid."):
        is_open = key != bare or bool((chosen("task") | chosen("experiment")) & _GRID_TASKS)
    elif bare.startswith(("algorithm.", "backend.")):
        group = bare.partition(".")[0]
        is_open = key != bare or bool(chosen(group) - set(conf.packaged(group)))
    else:
        is_open = key != bare and bare == "task.rivals"
    return f"++{bare}" if is_open else key
