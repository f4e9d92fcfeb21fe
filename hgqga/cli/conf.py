"""Where the packaged configuration is, and what it holds."""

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


def options(group: str) -> list[str]:
    """The names that a group offers. A plugin needs no file."""
    known = {"problem": problem_names, "backend": backend_names, "algorithm": algorithm_names}
    return list(dict.fromkeys(known.get(group, list)() + packaged(group)))


def packaged(group: str) -> list[str]:
    """The group's names that have a file."""
    return sorted(path.stem for path in (FOLDER / group).glob("*.yaml"))


def load(name: str) -> dict[str, Any]:
    """One packaged file, as it stands."""
    return copy.deepcopy(_parsed(name))


@functools.cache
def _parsed(name: str) -> dict[str, Any]:
    return dict(yaml.safe_load((FOLDER / f"{name}.yaml").read_text(encoding="utf-8")))


def completed(config: Config) -> dict[str, Any]:
    """A stored configuration, with the defaults of the keys that have been added since."""
    top = {key: value for key, value in load("config").items() if key not in ("defaults", "hydra")}
    found = {**top, **config}
    task = found.get("task") or {}
    if task.get("name") == "compare" and "rivals" not in task:
        # Such a job compared HGQGA, whichever algorithm it named, and its journals are HGQGA's.
        found["algorithm"] = {**found["algorithm"], "name": "hgqga"}
    for group in ("problem", "algorithm", "backend", "task"):
        if (node := found.get(group)) and "class" not in node:
            name = (
                f"{group}/{'custom' if group == 'problem' and 'function' in node else node['name']}"
            )
            if (FOLDER / f"{name}.yaml").is_file():
                defaults = load(name)
                found[group] = {**defaults.get(group, defaults), **node}
    return found


def as_list(value: Any) -> list[Any]:
    """A list, for a key that also takes one bare value or none."""
    return value if isinstance(value, list) else [] if value is None else [value]


def all_keys() -> list[str]:
    """Every key that some choice of groups has."""
    found = [*_keys(load("config"), ""), *_keys(load("task/grid/paper"), "task.grid.")]
    for group in GROUPS:
        for path in (FOLDER / group).glob("*.yaml"):
            at_root = path.read_text(encoding="utf-8").startswith("# @package _global_")
            found += _keys(load(f"{group}/{path.stem}"), "" if at_root else f"{group}.")
    return sorted({*GROUPS, *found})


def _keys(node: Mapping[str, Any], prefix: str) -> Iterator[str]:
    for key, value in node.items():
        if key not in ("defaults", "hydra"):
            yield from (
                _keys(value, f"{prefix}{key}.") if isinstance(value, dict) else [prefix + key]
            )


def help_text() -> str:
    """What `--help` prints."""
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
    template = string.Template(Path(__file__).with_name("help.txt").read_text(encoding="utf-8"))
    own = ", ".join(load("problem/custom"))
    return template.substitute(
        groups="\n".join(groups),
        problem_keys=textwrap.indent(textwrap.fill(own, 94), "  "),
        keys=textwrap.indent(keys, "  "),
    )
