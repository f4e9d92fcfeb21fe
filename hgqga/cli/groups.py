"""Finds what `GROUP=NAME` means: a packaged file, a plugin, or something of the user's own."""

import os
import re
import zlib
from collections.abc import Sequence
from pathlib import Path

from hydra.core.config_store import ConfigStore

from hgqga import checks
from hgqga.algorithms import Algorithm, get_algorithm
from hgqga.cli import conf
from hgqga.cli.problem.file import find_problem_file, read_problem_file


def option(group: str, typed: str, folders: Sequence[Path], own_configs: bool) -> str:
    """The name under which Hydra finds what the user means."""
    offered = conf.options(group)
    packaged = typed.lower() in map(str.lower, offered)
    if group == "problem" and not packaged and (path := find_problem_file(typed, folders)):
        stem = re.sub(r"\W", "_", path.stem, flags=re.ASCII)
        name = f"{stem}_{zlib.crc32(os.fsencode(path)):08x}"
        node = {**conf.load("problem/custom"), **read_problem_file(path)}
        ConfigStore.instance().store(name, node, group)
        return name
    if (own_configs and not packaged) or (group, typed) == ("experiment", "null"):
        return typed  # Hydra may find it in the user's own folder
    name = checks.choice(group, typed, offered)
    if not (conf.FOLDER / group / f"{name}.yaml").exists():
        ConfigStore.instance().store(name, {"name": name}, group)
    return name


def algorithm(node: conf.Config) -> Algorithm:
    """The algorithm that a job's configuration describes."""
    return get_algorithm(**node)
