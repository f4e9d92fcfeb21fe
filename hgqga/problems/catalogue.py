"""The built-in problems with their textbook ranges and known optima, and a study's problems."""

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
from hgqga.problems import combinatorial, functions
from hgqga.problems.constraints import Limits
from hgqga.problems.problem import Problem
from hgqga.problems.space import Space
from hgqga.problems.variables import MAX_VARIABLES

ONE_VARIABLE = [f"f{number}" for number in range(1, 11)]
DEFAULT_PROBLEMS = [*ONE_VARIABLE, "sphere", "rastrigin", "rosenbrock", "ackley"]  # of a study

_FLAG_KEYS = ("maximize", "vectorized", "noisy")
_SPACE_KEYS = ("bounds", "integrality", "log")
_KEYS = ("name", "function", *_SPACE_KEYS, "constraints", "limits", "args", "optimum", *_FLAG_KEYS)

SUITE_SIZES = {"pbo": 25, "bbob": 24}  # the number of functions in each of IOHexperimenter's suites
_SUITE_DIMENSIONS = {"pbo": (16, MAX_VARIABLES), "bbob": (2, 640)}  # by default, and at most


class _Benchmark(NamedTuple):
    """A benchmark function, with its range, its best value and the points that reach that."""

    function: Callable[[Floats], functions.Values]
    interval: tuple[float, float]  # of every variable
    optimum: float
    optimisers: list[tuple[float, ...]]


_FIXED_SIZE = [
    _Benchmark(functions.f1, (2.7, 7.5), -1.8995993491521137, [(5.1457353,)]),
    _Benchmark(functions.f2, (1.9, 3.9), -3.8504507088002202, [(2.8680340,)]),
    _Benchmark(functions.f3, (0, 1.2), -1.4890725386896044, [(0.9660858,)]),
    _Benchmark(functions.f4, (-10, 10), -0.8242393984760767, [(0.6795787,)]),
    _Benchmark(functions.f5, (2.7, 7.5), -1.6013075464943949, [(5.1997784,)]),
    _Benchmark(functions.f6, (3.1, 20.4), -1.9059611187157852, [(17.0391989,)]),
    _Benchmark(functions.f7, (0, 10), -7.916727371587783, [(7.9786657,)]),
    _Benchmark(functions.f8, (0.001, 0.99), -1.5874010519681996, [(0.7071068,)]),
    _Benchmark(functions.f9, (0, 4), -0.7886853874086727, [(0.2248804,)]),
    _Benchmark(functions.f10, (-5, 5), -0.035533905932737773, [(2.4142136,)]),
    _Benchmark(functions.forrester, (0, 1), -6.020740055767083, [(0.7572488,)]),
    _Benchmark(functions.gramacy_lee, (0.5, 2.5), -0.8690111349894999, [(0.5485634,)]),
    _Benchmark(
        functions.shubert,
        (-10, 10),
        -12.031249442167145,
        [(-6.7745761,), (-0.4913908,), (5.7917945,)],
    ),
    _Benchmark(
        functions.shubert_cosine,
        (-10, 10),
        -14.508007927195035,
        [(-7.0835064,), (-0.8003211,), (5.4828642,)],
    ),
    _Benchmark(functions.beale, (-4.5, 4.5), 0, [(3, 0.5)]),
    _Benchmark(functions.bohachevsky, (-100, 100), 0, [(0, 0)]),
    _Benchmark(functions.booth, (-10, 10), 0, [(1, 3)]),
    _Benchmark(functions.goldstein_price, (-2, 2), 3, [(0, -1)]),
    _Benchmark(
        functions.bird,
        (-2 * math.pi, 2 * math.pi),
        -106.76453674926476,
        [(4.7010431, 3.1529385), (-1.5821422, -3.1302468)],
    ),
    _Benchmark(
        functions.holder_table,
        (-10, 10),
        -19.208502567886743,
        [(x, y) for x in (-8.0550235, 8.0550235) for y in (-9.66459, 9.66459)],
    ),
]


def _any_size(d: int) -> list[_Benchmark]:
    """Return the benchmark functions that take any number of variables, set up for `d`."""
    return [
        _Benchmark(functions.sphere, (-5.12, 5.12), 0, [(0,) * d]),
        _Benchmark(functions.rastrigin, (-5.12, 5.12), 0, [(0,) * d]),
        _Benchmark(functions.rosenbrock, (-2.048, 2.048), 0, [(1,) * d]),
        _Benchmark(functions.ackley, (-32.768, 32.768), 0, [(0,) * d]),
        # Every point with all variables below -5 is optimal, so none is listed.
        _Benchmark(functions.step, (-5.12, 5.12), -6 * d, []),
        _Benchmark(functions.quartic, (-1.28, 1.28), 0, [(0,) * d]),
        _Benchmark(functions.schwefel, (-500, 500), 0, [(420.9687463,) * d]),
        _Benchmark(functions.griewank, (-600, 600), 0, [(0,) * d]),
        _Benchmark(functions.periodic, (-10, 10), 0.9, [(0,) * d]),
        _Benchmark(functions.onemax, (0, 1), d, [(1,) * d]),
    ]


@dataclass(frozen=True)
class _IohFunction:
    """A function of IOHexperimenter, which the package `ioh` evaluates.

    Only the numbers that identify it are held, since `ioh`'s own object cannot be pickled.
    """

    suite: str
    number: int
    instance: int
    dimensions: int

    def __call__(self, x: Floats) -> Floats:
        points = np.asarray(x).T.astype(int if self.suite == "pbo" else float)
        return np.asarray(_load_from_ioh(self)(points.tolist()))


@functools.lru_cache(64)
def _load_from_ioh(function: _IohFunction) -> Any:
    """Return `ioh`'s own object for a function, or raise if it has none."""
    with checks.require_extra("ioh", "the problem ioh"):
        import ioh
    kind = getattr(ioh.ProblemClass, function.suite.upper())
    try:
        return ioh.get_problem(function.number, function.instance, function.dimensions, kind)
    except ValueError as error:
        raise checks.BadValue(
            f"ioh has no function {function.number} of {function.suite} with "
            f"dimensions={function.dimensions}: {error}"
        ) from None


def _ioh_problem(
    dimensions: int | None, suite: str = "pbo", number: int = 1, instance: int = 1
) -> Problem:
    """Return a problem of IOHexperimenter's suite PBO (bit strings, maximised) or BBOB."""
    suite = checks.choice("suite", suite, SUITE_SIZES)
    is_pbo = suite == "pbo"
    default, most = _SUITE_DIMENSIONS[suite]
    size = default if dimensions is None else dimensions
    function = _IohFunction(
        suite,
        checks.whole(f"the number of a function of {suite}", number, 1, SUITE_SIZES[suite]),
        checks.whole("instance", instance, 1, 10**5),
        checks.whole("dimensions", size, 4 if is_pbo else 2, most),
    )
    loaded = _load_from_ioh(function)
    return Problem(
        f"{suite}{function.number} {loaded.meta_data.name}",
        function,
        Space.of(list(zip(loaded.bounds.lb, loaded.bounds.ub, strict=True)), integrality=is_pbo),
        maximize=is_pbo,
        vectorized=True,
        optimum=_ioh_optimum(function, loaded.optimum.y),
        built_in=True,
        instance=function.instance,
    )


def _ioh_optimum(function: _IohFunction, stated: float) -> float | None:
    """Return the optimum that `ioh` states, or None if it is unknown or brute force refutes it."""
    refuted = {
        ("pbo", 22): function.instance > 1,
        ("pbo", 23): function.dimensions < 16,  # so small a board holds fewer queens
        ("pbo", 24): function.dimensions % 5 > 0,  # the traps have five bits each
    }
    is_wrong = refuted.get((function.suite, function.number))
    return None if is_wrong or not math.isfinite(stated) else stated


# Problems that come as many instances. The keywords of each function are the problem's options.
FAMILIES: dict[str, Callable[..., Problem]] = {
    "knapsack": combinatorial.knapsack,
    "maxcut": combinatorial.maxcut,
    "qubo": combinatorial.qubo,
    "ioh": _ioh_problem,
}


def function_names() -> list[str]:
    """Return the names of the built-in benchmark functions, such as sphere."""
    return [entry.function.__name__ for entry in _FIXED_SIZE + _any_size(1)]


def problem_names() -> list[str]:
    """Return the names of all built-in problems: the functions, and families such as maxcut."""
    return [*function_names(), *FAMILIES]


def get_problem(name: str, dimensions: int | None = None, **options: Any) -> Problem:
    """Return a built-in problem by its name.

    Args:
        name: a benchmark function such as "f1" or "rastrigin", or one of the families "knapsack",
            "maxcut", "qubo" and "ioh". Case does not matter.
        dimensions: the number of variables. By default a function of any size has 2, "onemax"
            has 5, and a seeded knapsack, MaxCut or QUBO has 20.
        **options: a family's options. "knapsack", "maxcut" and "qubo" take either `instance`, the
            seed of a random instance, or `data`, the path of a file. "ioh" takes `suite` ("pbo"
            or "bbob"), the function's `number` in it, and `instance`.

    Returns:
        The problem. Its `function` is vectorised, `bounds` has a pair for each variable,
        `maximize` gives its direction, and `optimum` is its best value, or None if unknown.

    Raises:
        ValueError: if the name or an option is unknown or out of range, or the file is unreadable.

    >>> get_problem("F1").bounds
    [(2.7, 7.5)]
    >>> get_problem("maxcut", 12, instance=2).maximize
    True
    """
    name = checks.choice("problem", name, problem_names())
    valid = inspect.signature(FAMILIES[name]).parameters if name in FAMILIES else ["dimensions"]
    checks.keys(f"an option of {name}", options, valid)
    if name in FAMILIES:
        return FAMILIES[name](dimensions, **options)
    return _benchmark_problem(name, dimensions)


def _benchmark_problem(name: str, dimensions: int | None) -> Problem:
    """Return the problem of the benchmark function `name`, on its textbook range."""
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


# A study's list of problems, which may hold users' functions and whole suites.


def as_problems(given: Any) -> list[Problem]:
    """Convert the `problems` argument of a study to a list of problems with distinct names.

    The argument is one item or many, or None for the default problems. An item is a `Problem`, the
    name of a problem or a suite, a (function, bounds) pair, or a mapping of a problem's keys.
    """
    items = DEFAULT_PROBLEMS if given is None else given
    if _is_one_problem(items):
        items = [items]
    if not isinstance(items, Iterable):
        raise _not_a_problem(given)
    problems: list[Problem] = []
    for item in items:
        if not _is_one_problem(item):
            raise _not_a_problem(item)
        if isinstance(item, Problem):
            problems.append(item)
        elif isinstance(item, str):
            problems += built_in_problems(item)
        elif isinstance(item, Mapping) and "function" not in item:
            problems += built_in_problems(**item)
        else:
            keys = item if isinstance(item, Mapping) else {"function": item[0], "bounds": item[1]}
            problems.append(_user_problem(keys, len(problems) + 1))
    return with_distinct_names(problems)


def _is_one_problem(item: Any) -> bool:
    is_pair = isinstance(item, tuple | list) and len(item) == 2 and callable(item[0])
    return is_pair or isinstance(item, str | Mapping | Problem)


def _not_a_problem(given: Any) -> checks.BadType:
    return checks.BadType(
        "a problem must be a name, a (function, bounds) pair, or a mapping such as "
        f'{{"function": f, "bounds": [(0, 1)], "maximize": True}}; got {checks.quote(given)}'
    )


def _user_problem(keys: Mapping[str, Any], number: int) -> Problem:
    """Make a problem from a mapping with a user's `function`, `bounds` and further keys.

    Its name is the key `name`, or the function's own name, or else "problem" and `number`.
    """
    checks.keys("a key of a problem", keys, _KEYS)
    function, args, optimum = keys["function"], keys.get("args", ()), keys.get("optimum")
    if not callable(function):
        raise _not_a_problem(keys)
    name = getattr(function, "__name__", "")
    maximize, vectorized, noisy = (checks.flag(key, keys.get(key, False)) for key in _FLAG_KEYS)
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


def built_in_problems(name: Any = None, **options: Any) -> list[Problem]:
    """Return a list of the one built-in problem `name`, or of all in the suite `pbo` or `bbob`."""
    name = checks.choice("problem", name, [*problem_names(), *SUITE_SIZES])
    if name not in SUITE_SIZES:
        return [get_problem(name, **options)]
    checks.keys(f"an option of {name}", options, ("dimensions", "instance"))
    numbers = range(1, SUITE_SIZES[name] + 1)
    return [get_problem("ioh", suite=name, number=number, **options) for number in numbers]


def with_distinct_names(problems: Sequence[Problem]) -> list[Problem]:
    """Return the problems, with size or instance added to a name that built-in ones share.

    Raise if there are no problems, or if two names are still the same.
    """
    renamed = []
    for problem in problems:
        namesakes = [other for other in problems if other.name == problem.name and other.built_in]
        words = [problem.name]
        if problem.built_in and len({len(other.bounds) for other in namesakes}) > 1:
            words.append(f"n={len(problem.bounds)}")
        if problem.built_in and len({other.instance for other in namesakes}) > 1:
            words.append(f"#{problem.instance}")
        renamed.append(dataclasses.replace(problem, name=" ".join(words)))
    names = [problem.name for problem in renamed]
    if not names or len(set(names)) < len(names):
        raise checks.BadValue(f"a study needs problems with different names, got {names}")
    return renamed
