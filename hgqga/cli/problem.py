"""Builds problems from a job's configuration, and finds and reads the user's problem files.

A problem's *node* is its mapping in the configuration. A *custom* problem has a `function` or a
`command` of the user's; a problem file holds the keys of such a node, as YAML or JSON.
"""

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
from hgqga.cli.program import build_program, program_home
from hgqga.cli.user_code import UserFunction, absolute_spec, load_constraints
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

_SUFFIXES = (".yaml", ".yml", ".json")
_MAX_VALUES_FOR_HYDRA = 1_000  # in one list or mapping: Hydra spends over a millisecond on each
_OPEN_ENDS = {"none": None, "inf": math.inf, "+inf": math.inf, "-inf": -math.inf}


def build_problems(config: Config, default_names: Sequence[str]) -> list[Problem]:
    """Return a study's problems: those of `task.problems` and `problem`, or else the defaults."""
    single = [build_problem(config["problem"])] if config.get("problem") else []
    items = config["task"]["problems"]
    items = default_names if items is None and not single else as_list(items)
    if single:  # "custom" in the list stands for that problem
        items = [item for item in items if str(item).lower() != "custom"]
    listed = [problem for item in items for problem in _problems_of_item(item)]
    return with_distinct_names(listed + single)


def build_problem(node: Config) -> Problem:
    """Make a problem from its config mapping: the user's own, or a built-in one."""
    if _is_custom(node):
        return _build_custom(node)
    options = {key: value for key, value in node.items() if key not in ("name", "bounds", "label")}
    problem = get_problem(node.get("name", ""), **options)
    if "label" in node:  # a job's copy of an instance has another name than its file had
        problem = dataclasses.replace(problem, name=node["label"])
    return problem if node.get("bounds") is None else _with_bounds(problem, node["bounds"])


def _with_bounds(problem: Problem, bounds: Any) -> Problem:
    """Return a built-in problem on other bounds, without its optimum if that may no longer hold."""
    usual = problem.space
    space = Space.of(_parse_numbers(bounds), bool(usual.whole.all()))
    if len(space.low) != len(usual.low):
        raise checks.BadValue(
            f"problem.bounds must have a pair for each of the {len(usual.low)} "
            f"variable(s) of {problem.name}, got {len(space.low)}"
        )
    # The optimum is known to hold only in a part of the textbook range that contains it.
    is_within = (space.low >= usual.low).all() and (space.high <= usual.high).all()
    optimisers = tuple(
        x for x in problem.optimisers if is_within and np.all((space.low <= x) & (x <= space.high))
    )
    optimum = problem.optimum if optimisers else None
    return dataclasses.replace(problem, space=space, optimum=optimum, optimisers=optimisers)


def _is_custom(node: Config) -> bool:
    return "function" in node or "command" in node


def _problems_of_item(item: Any) -> list[Problem]:
    """Return the problems of one item of `task.problems`: a name, a file or a mapping."""
    if isinstance(item, Mapping):
        is_suite = str(item.get("name")).lower() in catalogue.SUITE_SIZES and not _is_custom(item)
        return built_in_problems(**item) if is_suite else [build_problem(item)]
    path = find_problem_file(str(item))
    return built_in_problems(str(item)) if path is None else [_build_custom(problem_keys(path))]


# Custom problems.


def _build_custom(keys: Config) -> Problem:
    defaults = conf.load("problem/custom")
    checks.keys("a key of problem", keys, defaults)
    node = {**defaults, **keys}
    if node["command"] is None and not isinstance(node["function"], str):
        raise checks.BadValue(
            "a custom problem needs a function, as in problem.function=model.py:loss, or a "
            f"command; got {checks.quote(node['function'])}"
        )
    space, value = _build_space(node), _check_output_name(node["value"])
    limits = _parse_limits(node["limits"])
    function: UserFunction | Program
    if node["command"] is None:
        function, args = _load_function(node, value), tuple(as_list(node["args"]))
    else:  # its args are words of the command
        function, args = build_program(node, space, value, list(limits or ())), ()
    optimum, constraints = node["optimum"], node["constraints"]
    return Problem(
        function.name if node["name"] is None else str(node["name"]),
        function,
        space,
        maximize=checks.flag("problem.maximize", node["maximize"]),
        vectorized=checks.flag("problem.vectorized", node["vectorized"]),
        args=args,
        noisy=checks.flag("problem.noisy", node["noisy"]),
        optimum=None if optimum is None else checks.real("problem.optimum", optimum),
        constraints=None if constraints is None else load_constraints(str(constraints)),
        limits=Limits.of(limits),
    )


def _load_function(node: Config, value: str | None) -> UserFunction:
    for key in ("templates", "exit_codes"):
        if as_list(node[key]):
            raise checks.BadValue(f"problem.{key} is for a command, but the problem has a function")
    function = UserFunction(node["function"], Path.cwd(), value)
    function.load()
    return function


def _check_output_name(name: Any) -> str | None:
    if name is not None and not (isinstance(name, str) and name.strip()):
        raise checks.BadValue(
            f"problem.value must be the name of an output, such as cost; got {checks.quote(name)}"
        )
    return name


def _build_space(node: Config) -> Space:
    """Return the variables of a user's problem, from its config's `variables` or `bounds`."""
    variables = node["variables"]
    if (variables is None) == (node["bounds"] is None):
        raise checks.BadValue(
            "a custom problem needs either bounds, as in 'problem.bounds=[[0,1],[-5,5]]', or named "
            f"variables; got {'neither' if variables is None else 'both'}"
        )
    if variables is None:
        space = Space.of(_parse_numbers(node["bounds"]), node["integrality"], log=node["log"])
    elif isinstance(variables, Mapping) and (node["integrality"], node["log"]) == (None, None):
        space = Space.of(_parse_ranges(variables, "variable", "bounds"))
    else:
        raise checks.BadValue(
            "problem.variables must map each name to [low, high], to {low: ..., high: ...} with "
            "integer, log or step, or to {choices: [...]}, with no separate integrality or log; "
            f"got {checks.quote(variables)}"
        )
    is_named = checks.flag("problem.named", node["named"])
    return dataclasses.replace(space, by_name=is_named or space.has_text)


def _parse_limits(given: Any) -> dict[str, Any] | None:
    """Return `problem.limits` as a [low, high] pair for each output, or None if there are none."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise checks.BadType(
            "problem.limits must map each output to [low, high], as in {stress: [null, 250]}; "
            f"got {checks.quote(given)}"
        )
    limits = {}
    for name, ends in _parse_ranges(given, "output", "limits").items():
        if isinstance(ends, Mapping):
            checks.keys(f"a key of the limits of {name}", ends, ("low", "high"))
            ends = [ends.get("low"), ends.get("high")]
        limits[name] = [_OPEN_ENDS.get(str(end).lower(), end) for end in ends]
    return limits


def _parse_ranges(ranges: Mapping[Any, Any], kind: str, range_word: str) -> dict[str, Any]:
    """Return ranges by name with their numbers parsed, and raise if YAML has misread one.

    Messages say "the {range_word} of {kind} NAME", as in "the bounds of variable x".
    """
    for name, item in ranges.items():
        if not isinstance(name, str):
            raise checks.BadValue(
                f"each {kind}'s name must be text, but YAML read one as {name}: put it in quotes"
            )
        if _has_decimal_comma(item):
            raise checks.BadValue(
                f"the {range_word} of {kind} {name} must be a (low, high) pair, with decimal "
                f"points and not commas; got {checks.quote(item)}"
            )
    return {
        name: _parse_numbers(item if isinstance(item, Mapping) else as_list(item))
        for name, item in ranges.items()
    }


def _parse_numbers(value: Any) -> Any:
    """Return nested bounds with text such as `-pi` or `.5e3` as numbers. Other text is kept."""
    if isinstance(value, list):
        return [_parse_numbers(item) for item in value]
    if isinstance(value, Mapping):
        return {
            key: item if key == "choices" else _parse_numbers(item) for key, item in value.items()
        }
    try:
        return checks.angle("a bound", value) if isinstance(value, str) else value
    except checks.BadValue:
        return value  # `Space` refuses it


def _has_decimal_comma(given: Any) -> bool:
    """Return True if a range seems to have been written with a decimal comma, as in [0,5, 1]."""
    if isinstance(given, Mapping):  # YAML reads {low: 0,5} as having the key 5
        items = list(given.values())
        is_split = any(isinstance(key, int | float) for key in given)
    else:
        items = as_list(given)
        is_split = len(items) in (3, 4) and all(isinstance(item, int | None) for item in items)
    texts = [item for item in items if isinstance(item, str)]
    return is_split or any(re.fullmatch(r"-?\d+,\d+", text) for text in texts)


# Problem files.


def find_problem_file(name: str, folders: Sequence[Path] = (Path(),)) -> Path | None:
    """Find the problem file called `name` in `folders`, and return its path or None.

    The suffix may be left out. A user's knapsack.yaml takes precedence over the built-in knapsack,
    but the names of benchmark functions such as sphere always mean those. Raise if `name` is
    clearly a file's name, but no such YAML or JSON file exists.
    """
    if name.lower() in function_names():
        return None
    given = Path(os.path.expanduser(name))  # noqa: PTH111 (Path's raises for an unknown user)
    has_suffix = given.suffix.lower() in _SUFFIXES
    spellings = [given] if has_suffix else [f"{given}{suffix}" for suffix in _SUFFIXES]
    for folder in folders:
        for parent in (folder, folder / "problem", folder / "conf" / "problem"):
            for spelling in spellings:
                if (path := parent / spelling).is_file() and not _is_built_in_config(path):
                    return path.resolve()
    if has_suffix:
        raise checks.BadValue(f"the problem file {name} does not exist")
    if given.suffix.partition(":")[0] == ".py":
        raise checks.BadValue(
            f"problem must be a name, or a YAML or JSON file, got {name}. For a function, type "
            "problem.function=model.py:loss 'problem.bounds=[[0,1],[-5,5]]'"
        )
    if given.is_file() and name.lower() not in problem_names():
        raise checks.BadValue(
            f"a problem file must be YAML or JSON and end in {', '.join(_SUFFIXES)}; got {name}"
        )
    return None


def _is_built_in_config(path: Path) -> bool:
    """Return True if a file is a copy of a packaged one, as in `conf/problem` of a clone."""
    packaged = conf.FOLDER / "problem" / path.name
    return packaged.is_file() and packaged.read_bytes() == path.read_bytes()


def problem_keys(path: Path, copy: Path | None = None) -> dict[str, Any]:
    """Read a problem file into a dict, and make the paths in it absolute.

    Relative paths start in the folder of `path`. If `copy` is given, that file is read instead.
    """
    keys = yaml_files.read(copy or path)
    if not isinstance(keys, dict | None):
        raise checks.BadValue(
            f"{path} must hold keys such as function and variables, got {checks.quote(keys)}"
        )
    keys = keys or {}
    keys.pop("defaults", None)  # Hydra users write `defaults: [custom]`, which is implied
    checks.keys(f"a key of {path.name}", keys, conf.load("problem/custom"))
    for key in ("function", "constraints"):
        if isinstance(keys.get(key), str):
            keys[key] = absolute_spec(keys[key], [path.parent, Path.cwd()])
    cwd = keys.get("cwd") or "."
    if isinstance(cwd, str) and not isinstance(keys.get("function"), str):
        keys["cwd"] = _path_beside(path, cwd)
        if program_home(cwd) != Path() and (templates := keys.get("templates")):
            keys["templates"] = [_path_beside(path, str(item)) for item in as_list(templates)]
    return {"name": path.stem, **keys}


def _path_beside(file: Path, path: str) -> str:
    return path if path.startswith(("~", "${")) else str(file.parent / path)


def problem_keys_for_hydra(path: Path) -> dict[str, Any]:
    """Read a problem file into a dict, with some values replaced by `${...}` resolvers.

    Those are bulky data, which would slow Hydra down, and choices that Hydra would mistake for its
    own syntax.
    """
    keys = problem_keys(path)
    variables = keys.get("variables")
    for variable in variables.values() if isinstance(variables, dict) else ():
        choices = variable.get("choices") if isinstance(variable, dict) else None
        if isinstance(choices, list) and re.search(r"\$\{|\?\?\?", repr(choices)):
            variable["choices"] = _as_interpolation(choices)
    return {key: _hide_bulky_parts(value, path)[0] for key, value in keys.items()}


def _hide_bulky_parts(value: Any, path: Path) -> tuple[Any, int]:
    """Replace each large list or mapping in `value` by a `${...}` that resolves to it.

    Hydra is slow on large data. Return the new value, and the number of items that remain for Hydra
    to parse. Errors name the file `path`.
    """
    if not isinstance(value, dict | list):
        return value, 1
    children = value.values() if isinstance(value, dict) else value
    parts = [_hide_bulky_parts(child, path) for child in children]
    size = sum(part_size for _, part_size in parts)
    if size <= _MAX_VALUES_FOR_HYDRA:
        items = [item for item, _ in parts]
        rebuilt = dict(zip(value, items, strict=True)) if isinstance(value, dict) else items
        return rebuilt, size or 1
    if "${" in repr(value):
        unit = "values in a list or mapping that uses ${...}"
        yaml_files.check_limit(path, size, _MAX_VALUES_FOR_HYDRA, unit)
    return _as_interpolation(value), 1


def _as_interpolation(value: Any) -> str:
    """Register a resolver that returns `value` unchanged, and return the `${...}` that calls it."""
    name = f"hgqga_data_{hashlib.sha256(repr(value).encode()).hexdigest()[:12]}"
    internals.register_resolver(name, lambda: value)  # launchers carry it along
    return f"${{{name}:}}"
