"""Finds what `GROUP=NAME` means: a packaged file, a plugin, or something of the user's own."""

import json
import os
import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from hydra.core.config_store import ConfigStore
from hydra.plugins.config_source import ConfigLoadError

from hgqga import checks
from hgqga.cli import algorithms, conf, internals
from hgqga.cli.problem.file import listed_file, read_problem_file

_PROVIDER = "hgqga "  # then a node's `Source`: Hydra takes its store to a launcher's workers
_GRID_TASKS = {"tune", "compare", "tuning", "comparison"}


class Source(NamedTuple):
    """What the user typed for a group, and the file or class of their own that it stands for."""

    typed: str
    place: str | None = None


def option(group: str, typed: str, folders: Sequence[Path], own_configs: bool) -> str:
    """The name under which Hydra finds what the user means."""
    offered = conf.options(group)
    packaged = typed.lower() in map(str.lower, offered)
    if group == "problem" and typed.lower() != "custom" and (path := listed_file(typed, folders)):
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
        internals.store(group, name, node)
    return name


def _stored(group: str, stem: str, place: str | Path, node: conf.Config, typed: str) -> str:
    name, provider = _stored_name(stem, place), _PROVIDER + json.dumps(Source(typed, str(place)))
    internals.store(group, name, node, provider)
    return name


def _stored_name(stem: str, place: str | Path) -> str:
    """The name under which Hydra knows something of the user's own. Its grammar takes few signs."""
    stem = re.sub(r"\W", "_", stem, flags=re.ASCII)
    return f"{stem}_{zlib.crc32(os.fsencode(place)):08x}"


def stored_file(name: str, folders: Iterable[Path]) -> Path | None:
    """The file in these folders that Hydra once knew by this name, if there is one."""
    if not (stored := re.fullmatch(r"(\w+)_[0-9a-f]{8}", name)):
        return None
    pattern = f"{stored[1].replace('_', '?')}.*"
    paths = (path.resolve() for folder in folders for path in folder.glob(pattern))
    return next((path for path in paths if _stored_name(path.stem, path) == name), None)


def source(group: str, name: str) -> Source:
    """Where one of `option`'s names came from, in any process of the command."""
    try:
        provider = ConfigStore.instance().load(f"{group}/{name}.yaml").provider or ""
    except ConfigLoadError:
        provider = ""
    is_own = provider.startswith(_PROVIDER)
    return Source(*json.loads(provider.removeprefix(_PROVIDER))) if is_own else Source(name)


def as_mapping(overrides: Sequence[str]) -> dict[str, str]:
    """The text of each overridden key."""
    return dict(override.lstrip("+").partition("=")[::2] for override in overrides)


def hydra_key(key: str, typed: Mapping[str, str]) -> str:
    """The key, with `++` if no file need list it. `typed` holds all the command's overrides.

    Whatever takes such a key checks it: the grid, the algorithm or the backend.
    """

    def chosen(group: str) -> set[str]:
        return set(re.findall(r"[^\s,()'\"]+", typed.get(group, "").lower()))

    bare = key.lstrip("+")
    if bare.startswith("task.grid."):
        is_open = key != bare or bool((chosen("task") | chosen("experiment")) & _GRID_TASKS)
    elif bare.split(".")[:2] in (["backend", "options"], ["problem", "limits"]):
        is_open = True
    elif bare.startswith(("algorithm.", "backend.")):
        group = bare.partition(".")[0]
        is_open = key != bare or bool(chosen(group) - set(conf.packaged(group)))
    else:
        is_open = key != bare and bare == "task.rivals"
    return f"++{bare}" if is_open else key
