"""Builds problems from a job's configuration."""

import dataclasses
import hashlib
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.cli import conf, internals, yaml_files
from hgqga.cli.conf import Config, as_list
from hgqga.cli.program import home_of, program
from hgqga.cli.user_code import UserFunction, anchored, constraints
from hgqga.evaluation.program import Program
from hgqga.problems import catalogue
from hgqga.problems.catalogue import (
    built_in_problems,
    function_names,
    get_problem,
    problem_names,
    with_distinct_names,
)
from hgqga.problems.constraints import Limits
from hgqga.problems.problem import Problem
from hgqga.problems.space import Space

# A user's problem as a YAML or JSON file in their own folder.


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
    problem = yaml_files.read(copy or path)
    if not isinstance(problem, dict | None):
        raise checks.BadValue(
            f"{path} must hold keys such as function and variables, got {checks.quote(problem)}"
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
        yaml_files.require(
            path, size, _MOST_FOR_HYDRA, "values in a list or mapping that uses ${...}"
        )
    return _hidden(value), 1


def _hidden(value: Any) -> str:
    """An interpolation that gives the value just as it is."""
    name = f"hgqga_data_{hashlib.sha256(repr(value).encode()).hexdigest()[:12]}"
    internals.register_resolver(name, lambda: value)  # launchers carry it along
    return f"${{{name}:}}"


# A problem's variables and limits, with help for what YAML makes of them.


_NO_END = {"none": None, "inf": math.inf, "+inf": math.inf, "-inf": -math.inf}


def build_space(node: Config) -> Space:
    """The space of a custom problem, from its `variables` or its `bounds`."""
    variables = node["variables"]
    if (variables is None) == (node["bounds"] is None):
        raise checks.BadValue(
            "a custom problem needs either bounds, as in 'problem.bounds=[[0,1],[-5,5]]', or named "
            f"variables; got {'neither' if variables is None else 'both'}"
        )
    if variables is None:
        found = Space.of(numbers(node["bounds"]), node["integrality"], log=node["log"])
    elif isinstance(variables, Mapping) and (node["integrality"], node["log"]) == (None, None):
        found = Space.of(_ranges(variables, "variable", "bounds"))
    else:
        raise checks.BadValue(
            "problem.variables must map each name to [low, high], to {low: ..., high: ...} with "
            "integer, log or step, or to {choices: [...]}, with no separate integrality or log; "
            f"got {checks.quote(variables)}"
        )
    named = checks.flag("problem.named", node["named"])
    return dataclasses.replace(found, by_name=named or found.has_text)


def output_limits(given: Any) -> dict[str, Any] | None:
    """`problem.limits` as `Limits` takes them. Like bounds, they may be {low: ..., high: ...}."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise checks.BadType(
            "problem.limits must map each output to [low, high], as in {stress: [null, 250]}; "
            f"got {checks.quote(given)}"
        )
    found = {}
    for name, ends in _ranges(given, "output", "limits").items():
        if isinstance(ends, Mapping):
            checks.keys(f"a key of the limits of {name}", ends, ("low", "high"))
            ends = [ends.get("low"), ends.get("high")]
        found[name] = [_NO_END.get(str(end).lower(), end) for end in ends]
    return found


def numbers(value: Any) -> Any:
    """Bounds with text such as `-pi` or `.5e3` read as numbers. `Space` refuses any other text."""
    if isinstance(value, list):
        return [numbers(item) for item in value]
    if isinstance(value, Mapping):
        return {key: item if key == "choices" else numbers(item) for key, item in value.items()}
    try:
        return checks.angle("a bound", value) if isinstance(value, str) else value
    except checks.BadValue:
        return value


def _ranges(given: Mapping[Any, Any], kind: str, ends: str) -> dict[str, Any]:
    for name, item in given.items():
        if not isinstance(name, str):
            raise checks.BadValue(
                f"each {kind}'s name must be text, but YAML read one as {name}: put it in quotes"
            )
        if _has_decimal_comma(item):
            raise checks.BadValue(
                f"the {ends} of {kind} {name} must be a (low, high) pair, with decimal points and "
                f"not commas; got {checks.quote(item)}"
            )
    return {
        name: numbers(item if isinstance(item, Mapping) else as_list(item))
        for name, item in given.items()
    }


def _has_decimal_comma(given: Any) -> bool:
    """YAML reads [0,5, 1] as three numbers, and {low: 0,5} as having the key 5."""
    items = list(given.values()) if isinstance(given, Mapping) else as_list(given)
    if isinstance(given, Mapping):
        split = any(isinstance(key, int | float) for key in given)
    else:
        split = len(items) in (3, 4) and all(isinstance(item, int | None) for item in items)
    return split or any(isinstance(i, str) and re.fullmatch(r"-?\d+,\d+", i) for i in items)


# Builds problems from a job's configuration.


def problems(config: Config, suite: Sequence[str]) -> list[Problem]:
    """A study's problems: `task.problems` and `problem` together, or else the suite."""
    given = [problem(config["problem"])] if config.get("problem") else []
    listed = config["task"]["problems"]
    listed = suite if listed is None and not given else as_list(listed)
    items = [each for each in listed if not (given and str(each).lower() == "custom")]
    return with_distinct_names([found for each in items for found in _listed(each)] + given)


def problem(node: Config) -> Problem:
    """A built-in problem, perhaps on other bounds, or the user's own."""
    if _is_custom(node):
        return _custom(node)
    options = {key: value for key, value in node.items() if key not in ("name", "bounds", "label")}
    built_in = get_problem(node.get("name", ""), **options)
    if "label" in node:  # a job's copy of an instance has another name than its file had
        built_in = dataclasses.replace(built_in, name=node["label"])
    if node.get("bounds") is None:
        return built_in
    space = Space.of(numbers(node["bounds"]), bool(built_in.space.whole.all()))
    if len(space.low) != len(built_in.space.low):
        raise checks.BadValue(
            f"problem.bounds must have a pair for each of the {len(built_in.space.low)} "
            f"variable(s) of {built_in.name}, got {len(space.low)}"
        )
    # The optimum is known to hold only in a part of the textbook range that contains it.
    within = (space.low >= built_in.space.low).all() and (space.high <= built_in.space.high).all()
    kept = tuple(
        x for x in built_in.optimisers if within and np.all((space.low <= x) & (x <= space.high))
    )
    optimum = built_in.optimum if kept else None
    return dataclasses.replace(built_in, space=space, optimum=optimum, optimisers=kept)


def _is_custom(node: Config) -> bool:
    return "function" in node or "command" in node


def _listed(item: Any) -> list[Problem]:
    """An item of `task.problems`: a name, a problem file, or the keys of either."""
    if isinstance(item, Mapping):
        is_suite = str(item.get("name")).lower() in catalogue.SUITE_SIZES and not _is_custom(item)
        return built_in_problems(**item) if is_suite else [problem(item)]
    path = listed_file(str(item))
    return built_in_problems(str(item)) if path is None else [_custom(problem_keys(path))]


def _custom(given: Config) -> Problem:
    defaults = conf.load("problem/custom")
    checks.keys("a key of problem", given, defaults)
    node = {**defaults, **given}
    if node["command"] is None and not isinstance(node["function"], str):
        raise checks.BadValue(
            "a custom problem needs a function, as in problem.function=model.py:loss, or a "
            f"command; got {checks.quote(node['function'])}"
        )
    space, args = build_space(node), tuple(as_list(node["args"]))
    value, limits = _value(node["value"]), output_limits(node["limits"])
    function: UserFunction | Program
    if node["command"] is None:
        function = _function(node, value)
    else:
        function = program(node, space, value, list(limits or ()))
    return Problem(
        function.name if node["name"] is None else str(node["name"]),
        function,
        space,
        maximize=checks.flag("problem.maximize", node["maximize"]),
        vectorized=checks.flag("problem.vectorized", node["vectorized"]),
        args=args if node["command"] is None else (),
        noisy=checks.flag("problem.noisy", node["noisy"]),
        optimum=None
        if node["optimum"] is None
        else checks.real("problem.optimum", node["optimum"]),
        constraints=None if node["constraints"] is None else constraints(node["constraints"]),
        limits=Limits.of(limits),
    )


def _function(node: Config, value: str | None) -> UserFunction:
    for key in ("templates", "exit_codes"):
        if as_list(node[key]):
            raise checks.BadValue(f"problem.{key} is for a command, but the problem has a function")
    function = UserFunction(node["function"], Path.cwd(), value)
    function.load()
    return function


def _value(given: Any) -> str | None:
    if given is not None and not (isinstance(given, str) and given.strip()):
        raise checks.BadValue(
            f"problem.value must be the name of an output, such as cost; got {checks.quote(given)}"
        )
    return given
