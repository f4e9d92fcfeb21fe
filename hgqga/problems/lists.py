"""A study's list of problems: users' functions, whole suites, and a name for each."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from hgqga import checks
from hgqga.problems import suites
from hgqga.problems.catalogue import get_problem, problem_names
from hgqga.problems.problem import Problem
from hgqga.problems.space import Space

ONE_VARIABLE = [f"f{number}" for number in range(1, 11)]
USUAL = [*ONE_VARIABLE, "sphere", "rastrigin", "rosenbrock", "ackley"]

_FLAGS = ("maximize", "vectorized", "noisy")
_SPACE = ("bounds", "integrality", "log")
_KEYS = ("name", "function", *_SPACE, "constraints", "limits", "args", "optimum", *_FLAGS)


def as_problems(given: Any) -> list[Problem]:
    """The problems of a study in Python: one or many, in any of the forms that `compare` lists."""
    items = USUAL if given is None else [given] if _is_one(given) else given
    if not isinstance(items, Iterable):
        raise _no_problem(given)
    found: list[Problem] = []
    for item in items:
        if not _is_one(item):
            raise _no_problem(item)
        if isinstance(item, Problem):
            found.append(item)
        elif isinstance(item, str):
            found += named(item)
        elif isinstance(item, Mapping) and "function" not in item:
            found += named(**item)
        else:
            keys = item if isinstance(item, Mapping) else {"function": item[0], "bounds": item[1]}
            found.append(_own(keys, len(found) + 1))
    return told_apart(found)


def _is_one(item: Any) -> bool:
    is_pair = isinstance(item, tuple | list) and len(item) == 2 and callable(item[0])
    return is_pair or isinstance(item, str | Mapping | Problem)


def _no_problem(given: Any) -> checks.BadType:
    return checks.BadType(
        "a problem must be a name, a (function, bounds) pair, or a mapping such as "
        f'{{"function": f, "bounds": [(0, 1)], "maximize": True}}; got {checks.shown(given)}'
    )


def _own(keys: Mapping[str, Any], number: int) -> Problem:
    """A user's function. One without a name, such as a lambda, goes by its `number`."""
    checks.keys("a key of a problem", keys, _KEYS)
    function, args, optimum = keys["function"], keys.get("args", ()), keys.get("optimum")
    if not callable(function):
        raise _no_problem(keys)
    name = getattr(function, "__name__", "")
    maximize, vectorized, noisy = (checks.flag(key, keys.get(key, False)) for key in _FLAGS)
    return Problem(
        str(keys.get("name") or (name if name.isidentifier() else f"problem {number}")),
        function,
        Space.of(keys.get("bounds"), keys.get("integrality"), log=keys.get("log")),
        maximize,
        vectorized,
        args if isinstance(args, tuple) else (args,),
        None if optimum is None else checks.real("optimum", optimum),
        noisy=noisy,
        constraints=keys.get("constraints"),
        limits=keys.get("limits"),
    )


def named(name: Any = None, **options: Any) -> list[Problem]:
    """A built-in problem, or all those of the suite `pbo` or `bbob`."""
    name = checks.choice("problem", name, [*problem_names(), *suites.SIZES])
    if name not in suites.SIZES:
        return [get_problem(name, **options)]
    checks.keys(f"an option of {name}", options, ("dimensions", "instance"))
    numbers = range(1, suites.SIZES[name] + 1)
    return [get_problem("ioh", suite=name, number=number, **options) for number in numbers]


def told_apart(problems: Sequence[Problem]) -> list[Problem]:
    """The problems, of which built-in namesakes add their size, their instance or both."""
    found = []
    for problem in problems:
        namesakes = [each for each in problems if each.name == problem.name and each.built_in]
        words = [problem.name]
        if problem.built_in and len({len(each.bounds) for each in namesakes}) > 1:
            words.append(f"n={len(problem.bounds)}")
        if problem.built_in and len({each.instance for each in namesakes}) > 1:
            words.append(f"#{problem.instance}")
        found.append(dataclasses.replace(problem, name=" ".join(words)))
    names = [each.name for each in found]
    if not names or len(set(names)) < len(names):
        raise checks.BadValue(f"a study needs problems with different names, got {names}")
    return found
