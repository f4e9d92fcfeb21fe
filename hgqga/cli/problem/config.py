"""Builds problems from a job's configuration."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.cli import conf
from hgqga.cli.conf import Config, as_list
from hgqga.cli.problem import variables
from hgqga.cli.problem.file import listed_file, problem_keys
from hgqga.cli.problem.program import program
from hgqga.cli.user_code import UserFunction, constraints
from hgqga.problems import suites
from hgqga.problems.catalogue import get_problem
from hgqga.problems.lists import named, told_apart
from hgqga.problems.problem import Problem
from hgqga.problems.space import Space
from hgqga.running.evaluation.program import Program


def problems(config: Config, suite: Sequence[str]) -> list[Problem]:
    """A study's problems: `task.problems` and `problem` together, or else the suite."""
    given = [problem(config["problem"])] if config.get("problem") else []
    listed = config["task"]["problems"]
    listed = suite if listed is None and not given else as_list(listed)
    items = [each for each in listed if not (given and str(each).lower() == "custom")]
    return told_apart([found for each in items for found in _listed(each)] + given)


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
    space = Space.of(variables.numbers(node["bounds"]), bool(built_in.space.whole.all()))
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
        is_suite = str(item.get("name")).lower() in suites.SIZES and not _is_custom(item)
        return named(**item) if is_suite else [problem(item)]
    path = listed_file(str(item))
    return named(str(item)) if path is None else [_custom(problem_keys(path))]


def _custom(given: Config) -> Problem:
    defaults = conf.load("problem/custom")
    checks.keys("a key of problem", given, defaults)
    node = {**defaults, **given}
    if node["command"] is None and not isinstance(node["function"], str):
        raise checks.BadValue(
            "a custom problem needs a function, as in problem.function=model.py:loss, or a "
            f"command; got {checks.shown(node['function'])}"
        )
    space, args = variables.space(node), tuple(as_list(node["args"]))
    value, limits = _value(node["value"]), variables.limits(node["limits"])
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
        limits=limits,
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
            f"problem.value must be the name of an output, such as cost; got {checks.shown(given)}"
        )
    return given
