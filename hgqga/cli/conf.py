"""Reads the packaged Hydra configuration in `conf/`: its groups, their keys and their defaults.

A *group* is a part of the configuration that is chosen by name, as in `algorithm=qea`. A *node* is
the mapping that a job's configuration holds for one group.
"""

import copy
import functools
import string
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from hgqga.algorithms.registry import algorithm_names
from hgqga.backends.registry import backend_names
from hgqga.problems.catalogue import problem_names

GROUPS = ("problem", "algorithm", "backend", "task", "experiment")
Config = Mapping[str, Any]  # a job's composed configuration, or a part of it

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries conf/ inside the package; a checkout has it beside.
FOLDER = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_HYDRA_KEYS = ("defaults", "hydra")


def options(group: str) -> list[str]:
    """Return the names that a config group accepts: registered ones, then other packaged files."""
    registries = {"problem": problem_names, "backend": backend_names, "algorithm": algorithm_names}
    registered = registries[group]() if group in registries else []
    return list(dict.fromkeys(registered + packaged_options(group)))


def packaged_options(group: str) -> list[str]:
    """Return the names of a group's YAML files in `conf/`. A plugin has no such file."""
    return sorted(path.stem for path in (FOLDER / group).glob("*.yaml"))


def load(name: str) -> dict[str, Any]:
    """Return the content of a packaged file, such as "problem/custom", without composing it."""
    return copy.deepcopy(_parse(name))


@functools.cache
def _parse(name: str) -> dict[str, Any]:
    return dict(yaml.safe_load((FOLDER / f"{name}.yaml").read_text(encoding="utf-8")))


def with_defaults(stored: Config) -> dict[str, Any]:
    """Fill in the keys that a stored configuration lacks, because a later release added them."""
    config = {key: value for key, value in load("config").items() if key not in _HYDRA_KEYS}
    config.update(stored)
    task = config.get("task") or {}
    if task.get("name") == "compare" and "rivals" not in task:
        # Such a job compared HGQGA, whichever algorithm it named, and its journals are HGQGA's.
        config["algorithm"] = {**config["algorithm"], "name": "hgqga"}
    for group in ("problem", "algorithm", "backend", "task"):
        node = config.get(group)
        if not node or "class" in node:
            continue
        name = "custom" if group == "problem" and "function" in node else node["name"]
        if (FOLDER / f"{group}/{name}.yaml").is_file():
            defaults = load(f"{group}/{name}")
            config[group] = {**defaults.get(group, defaults), **node}
    return config


def as_list(value: Any) -> list[Any]:
    """Return a key's value as a list: None becomes [], and a single value [value]."""
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


def all_keys() -> list[str]:
    """Return every key that an override can set, such as `algorithm` and `algorithm.mu`."""
    keys = [*_dotted_keys(load("config"), ""), *_dotted_keys(load("task/grid/paper"), "task.grid.")]
    for group in GROUPS:
        for path in (FOLDER / group).glob("*.yaml"):
            at_root = path.read_text(encoding="utf-8").startswith("# @package _global_")
            keys += _dotted_keys(load(f"{group}/{path.stem}"), "" if at_root else f"{group}.")
    return sorted({*GROUPS, *keys})


def _dotted_keys(node: Config, prefix: str) -> Iterator[str]:
    for key, value in node.items():
        if key in _HYDRA_KEYS:
            continue
        if isinstance(value, dict):
            yield from _dotted_keys(value, f"{prefix}{key}.")
        else:
            yield prefix + key


def help_text() -> str:
    """Return the text that `hgqga --help` prints."""
    groups = [
        textwrap.fill(
            ", ".join(options(group)),
            96,
            initial_indent=f"  {group:12}",
            subsequent_indent=" " * 14,
        )
        for group in GROUPS
    ]
    keys = (FOLDER / "config.yaml").read_text(encoding="utf-8").split("\n\n")[1]
    problem_keys = ", ".join(load("problem/custom"))
    template = string.Template(Path(__file__).with_name("help.txt").read_text(encoding="utf-8"))
    return template.substitute(
        groups="\n".join(groups),
        problem_keys=textwrap.indent(textwrap.fill(problem_keys, 94), "  "),
        keys=textwrap.indent(keys, "  "),
    )
