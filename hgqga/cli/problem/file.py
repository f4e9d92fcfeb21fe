"""A user's problem as a YAML or JSON file in their own folder."""

import hashlib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hgqga import checks
from hgqga.cli import conf, internals, limits
from hgqga.cli.problem import syntax
from hgqga.cli.problem.program import home_of
from hgqga.cli.user_code import anchored
from hgqga.problems.catalogue import function_names, problem_names

_SUFFIXES = (".yaml", ".yml", ".json")
_MOST_FOR_HYDRA = 1_000  # values in one list or mapping: it spends over a millisecond on each


def find_problem_file(typed: str, folders: Sequence[Path]) -> Path | None:
    """The file that `problem=` names, with or without its suffix, if it names one."""
    given = Path(os.path.expanduser(typed))  # noqa: PTH111 (Path's raises for an unknown user)
    spellings = [given] if given.suffix.lower() in _SUFFIXES else [f"{given}{s}" for s in _SUFFIXES]
    for folder in folders:
        for place in (folder, folder / "problem", folder / "conf" / "problem"):
            for spelling in spellings:
                if (place / spelling).is_file() and not _is_ours(place / spelling):
                    return (place / spelling).resolve()
    if given.suffix.lower() in _SUFFIXES:
        raise checks.BadValue(f"the problem file {typed} does not exist")
    if given.suffix.partition(":")[0] == ".py":
        raise checks.BadValue(
            f"problem must be a name, or a YAML or JSON file, got {typed}. For a function, type "
            "problem.function=model.py:loss 'problem.bounds=[[0,1],[-5,5]]'"
        )
    if given.is_file() and typed.lower() not in problem_names():
        raise checks.BadValue(
            f"a problem file must be YAML or JSON and end in {', '.join(_SUFFIXES)}; got {typed}"
        )
    return None


def _is_ours(path: Path) -> bool:
    """Whether it is a built-in problem's config, as `conf/problem` holds in a clone."""
    ours = conf.FOLDER / "problem" / path.name
    return ours.is_file() and ours.read_bytes() == path.read_bytes()


def listed_file(name: str, folders: Sequence[Path] = (Path(),)) -> Path | None:
    """The problem file that a name stands for. A built-in function's name stands for none.

    A user's knapsack.yaml does come before our knapsack.
    """
    return None if name.lower() in function_names() else find_problem_file(name, folders)


def problem_keys(path: Path, copy: Path | None = None) -> dict[str, Any]:
    """The file's keys, with their paths made absolute. They may be read from an earlier `copy`."""
    problem = syntax.read(copy or path)
    if not isinstance(problem, dict | None):
        raise checks.BadValue(
            f"{path} must hold keys such as function and variables, got {checks.shown(problem)}"
        )
    problem = problem or {}
    problem.pop("defaults", None)  # Hydra users write `defaults: [custom]`, which is implied
    checks.keys(f"a key of {path.name}", problem, conf.load("problem/custom"))
    for key in ("function", "constraints"):
        if isinstance(problem.get(key), str):
            problem[key] = anchored(problem[key], [path.parent, Path.cwd()])
    cwd = problem.get("cwd") or "."
    if isinstance(cwd, str) and not isinstance(problem.get("function"), str):
        problem["cwd"] = _beside(path, cwd)
        if home_of(cwd) != Path() and (templates := problem.get("templates")):
            problem["templates"] = [_beside(path, str(each)) for each in conf.as_list(templates)]
    return {"name": path.stem, **problem}


def _beside(file: Path, typed: str) -> str:
    return typed if typed.startswith(("~", "${")) else str(file.parent / typed)


def read_problem_file(path: Path) -> dict[str, Any]:
    """The file's keys as Hydra gets them.

    Bulky data stays behind an interpolation, and so do choices that Hydra would not take as text.
    """
    keys = problem_keys(path)
    variables = keys.get("variables")
    for variable in variables.values() if isinstance(variables, dict) else ():
        choices = variable.get("choices") if isinstance(variable, dict) else None
        if isinstance(choices, list) and re.search(r"\$\{|\?\?\?", repr(choices)):
            variable["choices"] = _hidden(choices)
    return {key: _lightened(value, path)[0] for key, value in keys.items()}


def _lightened(value: Any, path: Path) -> tuple[Any, int]:
    """What stands for a value in Hydra's configuration, and how many values that holds."""
    if not isinstance(value, dict | list):
        return value, 1
    parts = [
        _lightened(item, path) for item in (value.values() if isinstance(value, dict) else value)
    ]
    size, items = sum(size for _, size in parts), [item for item, _ in parts]
    if size <= _MOST_FOR_HYDRA:
        return dict(zip(value, items, strict=True)) if isinstance(value, dict) else items, size or 1
    if "${" in repr(value):
        limits.require(path, size, _MOST_FOR_HYDRA, "values in a list or mapping that uses ${...}")
    return _hidden(value), 1


def _hidden(value: Any) -> str:
    """An interpolation that gives the value just as it is."""
    name = f"hgqga_data_{hashlib.sha256(repr(value).encode()).hexdigest()[:12]}"
    internals.register_resolver(name, lambda: value)  # launchers carry it along
    return f"${{{name}:}}"
