"""The built-in problems, with their textbook ranges and known optima."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from hgqga import checks
from hgqga.arrays import Floats
from hgqga.problems import combinatorial, suites
from hgqga.problems import functions as f
from hgqga.problems.problem import Problem
from hgqga.problems.space import Space
from hgqga.problems.variables import MAX_VARIABLES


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
    "ioh": suites.problem,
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
