"""Builds problems from a job's configuration."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.cli import conf
from hgqga.cli.conf import Config, as_list
from hgqga.cli.problem.file import find_problem_file, problem_keys
from hgqga.cli.problem.function import UserFunction
from hgqga.problems.catalogue import get_problem, problem_names
from hgqga.problems.problem import Problem
from hgqga.problems.space import Space


def problems(config: Config, suite: Sequence[str]) -> list[Problem]:
    """A study's problems: `task.problems` and `problem` together, or else the suite."""
    given = [problem(config["problem"])] if config.get("problem") else []
    listed = config["task"]["problems"]
    named = suite if listed is None and not given else [str(name) for name in as_list(listed)]
    found = [_named(name) for name in named if not (given and name.lower() == "custom")] + given
    names = [each.name for each in found]
    if not names or len(set(names)) < len(names):
        raise checks.BadValue(f"a study needs problems with different names, got {names}")
    return found


def problem(node: Config) -> Problem:
    """A built-in problem, perhaps on other bounds, or the user's own."""
    if "function" in node:
        return _custom(node)
    checks.keys("a key of a built-in problem", node, ("name", "dimensions", "bounds"))
    built_in = get_problem(node["name"], node.get("dimensions"))
    if node.get("bounds") is None:
        return built_in
    space = Space.of(_numbers(node["bounds"]), bool(built_in.space.whole.all()))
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


def _named(name: str) -> Problem:
    path = None if name.lower() in problem_names() else find_problem_file(name, [Path()])
    return get_problem(name) if path is None else _custom(problem_keys(path))


def _custom(given: Config) -> Problem:
    defaults = conf.load("problem/custom")
    checks.keys("a key of problem", given, defaults)
    node = {**defaults, **given}
    if not isinstance(node["function"], str):
        raise checks.BadValue(
            "a custom problem needs a function, as in problem.function=model.py:loss, "
            f"got {checks.shown(node['function'])}"
        )
    space, function = _space(node), UserFunction(node["function"], Path.cwd())
    function.load()
    return Problem(
        function.name if node["name"] is None else str(node["name"]),
        function,
        space,
        maximize=checks.flag("problem.maximize", node["maximize"]),
        vectorized=checks.flag("problem.vectorized", node["vectorized"]),
        args=tuple(as_list(node["args"])),
        optimum=None
        if node["optimum"] is None
        else checks.real("problem.optimum", node["optimum"]),
    )


def _space(node: Config) -> Space:
    variables = node["variables"]
    if (variables is None) == (node["bounds"] is None):
        raise checks.BadValue(
            "a custom problem needs either bounds, as in 'problem.bounds=[[0,1],[-5,5]]', or named "
            f"variables; got {'neither' if variables is None else 'both'}"
        )
    if variables is None:
        return Space.of(_numbers(node["bounds"]), node["integrality"])
    if not isinstance(variables, Mapping) or node["integrality"] is not None:
        raise checks.BadValue(
            "problem.variables must map each name to [low, high] or to {low: ..., high: ..., "
            f"integer: true}}, with no separate integrality; got {checks.shown(variables)}"
        )
    pairs, whole = [], []
    for name, variable in variables.items():
        if not isinstance(name, str):
            raise checks.BadValue(
                f"a variable's name must be text, but YAML read one as {name}: put it in quotes"
            )
        if not isinstance(variable, Mapping):
            pairs.append(as_list(variable))
            whole.append(False)
            continue
        checks.keys(f"a key of variable {name}", variable, ("low", "high", "integer"))
        pairs.append([variable.get("low"), variable.get("high")])
        whole.append(checks.flag(f"integer of variable {name}", variable.get("integer", False)))
    return Space.of(_numbers(pairs), whole, list(variables))


def _numbers(value: Any) -> Any:
    """Bounds with text such as `-pi` or `.5e3` read as numbers. `Space` refuses any other text."""
    if isinstance(value, list):
        return [_numbers(item) for item in value]
    try:
        return checks.angle("a bound", value) if isinstance(value, str) else value
    except checks.BadValue:
        return value
