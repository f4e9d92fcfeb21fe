"""The built-in problems, with their textbook ranges and known optima."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats
from hgqga.problems import combinatorial
from hgqga.problems import functions as f
from hgqga.problems.constraints import Limits
from hgqga.problems.problem import Problem
from hgqga.problems.space import Space
from hgqga.problems.variables import MAX_VARIABLES

# IOHexperimenter's suites PBO and BBOB, which `ioh` itself evaluates.


SIZES = {"pbo": 25, "bbob": 24}  # each suite's number of functions

_DIMENSIONS = {"pbo": (16, MAX_VARIABLES), "bbob": (2, 640)}  # by default, and at most


@dataclass(frozen=True)
class _Function:
    """One of `ioh`'s problems. It holds only its keys, since the problem cannot be pickled."""

    suite: str
    number: int
    instance: int
    dimensions: int

    def __call__(self, x: Floats) -> Floats:
        points = np.asarray(x).T.astype(int if self.suite == "pbo" else float)
        return np.asarray(_opened(self)(points.tolist()))


@functools.lru_cache(64)
def _opened(keys: _Function) -> Any:
    with checks.require_extra("ioh", "the problem ioh"):
        import ioh
    kind = getattr(ioh.ProblemClass, keys.suite.upper())
    try:
        return ioh.get_problem(keys.number, keys.instance, keys.dimensions, kind)
    except ValueError as error:
        raise checks.BadValue(
            f"ioh has no function {keys.number} of {keys.suite} with "
            f"dimensions={keys.dimensions}: {error}"
        ) from None


def problem(
    dimensions: int | None, suite: str = "pbo", number: int = 1, instance: int = 1
) -> Problem:
    """A function of PBO, which is maximised over bit strings, or of BBOB."""
    suite = checks.choice("suite", suite, SIZES)
    (usual, most), is_pbo = _DIMENSIONS[suite], suite == "pbo"
    function = _Function(
        suite,
        checks.whole(f"the number of a function of {suite}", number, 1, SIZES[suite]),
        checks.whole("instance", instance, 1, 10**5),
        checks.whole(
            "dimensions", usual if dimensions is None else dimensions, 4 if is_pbo else 2, most
        ),
    )
    own = _opened(function)
    return Problem(
        f"{suite}{function.number} {own.meta_data.name}",
        function,
        Space.of(list(zip(own.bounds.lb, own.bounds.ub, strict=True)), integrality=is_pbo),
        maximize=is_pbo,
        vectorized=True,
        optimum=_optimum(function, own.optimum.y),
        built_in=True,
        instance=function.instance,
    )


def _optimum(function: _Function, stated: float) -> float | None:
    """The best value as `ioh` states it, but for the cases in which brute force refutes that."""
    refuted = {
        ("pbo", 22): function.instance > 1,
        ("pbo", 23): function.dimensions < 16,  # so small a board holds fewer queens
        ("pbo", 24): function.dimensions % 5 > 0,  # the traps have five bits each
    }
    is_wrong = refuted.get((function.suite, function.number))
    return None if is_wrong or not math.isfinite(stated) else stated


# The built-in problems, with their textbook ranges and known optima.


class _Entry(NamedTuple):
    function: Callable[[Floats], f.Values]
    interval: tuple[float, float]  # of every variable
    optimum: float
    optimisers: list[tuple[float, ...]]


_FIXED_SIZE = [
    _Entry(f.f1, (2.7, 7.5), -1.8995993491521137, [(5.1457353,)]),
    _Entry(f.f2, (1.9, 3.9), -3.8504507088002202, [(2.8680340,)]),
    _Entry(f.f3, (0, 1.2), -1.4890725386896044, [(0.9660858,)]),
    _Entry(f.f4, (-10, 10), -0.8242393984760767, [(0.6795787,)]),
    _Entry(f.f5, (2.7, 7.5), -1.6013075464943949, [(5.1997784,)]),
    _Entry(f.f6, (3.1, 20.4), -1.9059611187157852, [(17.0391989,)]),
    _Entry(f.f7, (0, 10), -7.916727371587783, [(7.9786657,)]),
    _Entry(f.f8, (0.001, 0.99), -1.5874010519681996, [(0.7071068,)]),
    _Entry(f.f9, (0, 4), -0.7886853874086727, [(0.2248804,)]),
    _Entry(f.f10, (-5, 5), -0.035533905932737773, [(2.4142136,)]),
    _Entry(f.forrester, (0, 1), -6.020740055767083, [(0.7572488,)]),
    _Entry(f.gramacy_lee, (0.5, 2.5), -0.8690111349894999, [(0.5485634,)]),
    _Entry(f.shubert, (-10, 10), -12.031249442167145, [(-6.7745761,), (-0.4913908,), (5.7917945,)]),
    _Entry(
        f.shubert_cosine,
        (-10, 10),
        -14.508007927195035,
        [(-7.0835064,), (-0.8003211,), (5.4828642,)],
    ),
    _Entry(f.beale, (-4.5, 4.5), 0, [(3, 0.5)]),
    _Entry(f.bohachevsky, (-100, 100), 0, [(0, 0)]),
    _Entry(f.booth, (-10, 10), 0, [(1, 3)]),
    _Entry(f.goldstein_price, (-2, 2), 3, [(0, -1)]),
    _Entry(
        f.bird,
        (-2 * math.pi, 2 * math.pi),
        -106.76453674926476,
        [(4.7010431, 3.1529385), (-1.5821422, -3.1302468)],
    ),
    _Entry(
        f.holder_table,
        (-10, 10),
        -19.208502567886743,
        [(x, y) for x in (-8.0550235, 8.0550235) for y in (-9.66459, 9.66459)],
    ),
]


def _any_size(d: int) -> list[_Entry]:
    return [
        _Entry(f.sphere, (-5.12, 5.12), 0, [(0,) * d]),
        _Entry(f.rastrigin, (-5.12, 5.12), 0, [(0,) * d]),
        _Entry(f.rosenbrock, (-2.048, 2.048), 0, [(1,) * d]),
        _Entry(f.ackley, (-32.768, 32.768), 0, [(0,) * d]),
        _Entry(f.step, (-5.12, 5.12), -6 * d, []),  # anywhere below -5 in every variable
        _Entry(f.quartic, (-1.28, 1.28), 0, [(0,) * d]),
        _Entry(f.schwefel, (-500, 500), 0, [(420.9687463,) * d]),
        _Entry(f.griewank, (-600, 600), 0, [(0,) * d]),
        _Entry(f.periodic, (-10, 10), 0.9, [(0,) * d]),
        _Entry(f.onemax, (0, 1), d, [(1,) * d]),
    ]


# Problems that come as many instances, each with the keywords of its maker.
FAMILIES: dict[str, Callable[..., Problem]] = {
    "knapsack": combinatorial.knapsack,
    "maxcut": combinatorial.maxcut,
    "qubo": combinatorial.qubo,
    "ioh": problem,
}


def function_names() -> list[str]:
    """The built-in problems that are one function each."""
    return [entry.function.__name__ for entry in _FIXED_SIZE + _any_size(1)]


def problem_names() -> list[str]:
    """Every built-in problem."""
    return [*function_names(), *FAMILIES]


def get_problem(name: str, dimensions: int | None = None, **options: Any) -> Problem:
    """A built-in problem. Functions of any size have 2 variables by default, and `onemax` has 5.

    `knapsack`, `maxcut` and `qubo` take a seed as `instance`, or a file as `data`. `ioh` takes
    `suite`, `number` and `instance`.

    >>> get_problem("F1").bounds
    [(2.7, 7.5)]
    >>> get_problem("maxcut", 12, instance=2).maximize
    True
    """
    name = checks.choice("problem", name, problem_names())
    valid = inspect.signature(FAMILIES[name]).parameters if name in FAMILIES else ["dimensions"]
    checks.keys(f"an option of {name}", options, valid)
    return (
        FAMILIES[name](dimensions, **options) if name in FAMILIES else _function(name, dimensions)
    )


def _function(name: str, dimensions: int | None) -> Problem:
    binary = name == "onemax"
    fixed = {entry.function.__name__: entry for entry in _FIXED_SIZE}
    if name in fixed:
        entry, size = fixed[name], len(fixed[name].optimisers[0])
        if dimensions not in (None, size):
            raise checks.BadValue(f"{name} has {size} variable(s), got dimensions={dimensions}")
    else:
        size = (5 if binary else 2) if dimensions is None else dimensions
        size = checks.whole("dimensions", size, 2 if name == "rosenbrock" else 1, MAX_VARIABLES)
        entry = next(entry for entry in _any_size(size) if entry.function.__name__ == name)
    return Problem(
        name,
        entry.function,
        Space.of([entry.interval] * size, integrality=binary),
        maximize=binary,
        vectorized=True,
        optimum=float(entry.optimum),
        optimisers=tuple(entry.optimisers),
        built_in=True,
    )


# A study's list of problems: users' functions, whole suites, and a name for each.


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
        f'{{"function": f, "bounds": [(0, 1)], "maximize": True}}; got {checks.quote(given)}'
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
        limits=Limits.of(keys.get("limits")),
    )


def named(name: Any = None, **options: Any) -> list[Problem]:
    """A built-in problem, or all those of the suite `pbo` or `bbob`."""
    name = checks.choice("problem", name, [*problem_names(), *SIZES])
    if name not in SIZES:
        return [get_problem(name, **options)]
    checks.keys(f"an option of {name}", options, ("dimensions", "instance"))
    numbers = range(1, SIZES[name] + 1)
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
