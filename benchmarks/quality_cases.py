"""The problems that `quality.py` scores on, in columns of equal budget."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import ioh
import numpy as np

import hgqga
from hgqga.arrays import Floats

BBOB_TARGETS = np.logspace(2, -8, 51)
BBOB_FUNCTIONS = range(1, 25)
BBOB_CELLS = ((2, 72), (2, 200), (5, 500))  # variables, evaluations
_EVALUATIONS_PER_VARIABLE = 72
_ONE_TARGET = np.array([1e-6])


@dataclass(frozen=True, eq=False)
class Case:
    """One run to make. Its score is the share of `targets` that its error reaches."""

    function: Callable[[Floats], float]
    bounds: Floats
    optimum: float
    budget: int
    seed: int
    targets: Floats


def one_dimensional(names: Iterable[str], seeds: int) -> list[Case]:
    """Built-in functions of one variable, each to be solved to within 1e-6."""
    cases = []
    for problem in map(hgqga.get_problem, names):
        assert problem.optimum is not None  # every built-in problem has one
        common = problem.function, np.array(problem.bounds), problem.optimum
        for _ in range(seeds):
            cases.append(Case(*common, _EVALUATIONS_PER_VARIABLE, len(cases), _ONE_TARGET))
    return cases


def bbob(
    variables: int, budget: int, functions: Iterable[int], instances: Iterable[int]
) -> list[Case]:
    """One run on each instance of each function, on [−5, 5] in every variable."""
    bounds, cases = np.tile([-5.0, 5.0], (variables, 1)), []
    for function in functions:
        for instance in instances:
            problem = ioh.get_problem(function, instance, variables)
            seed = 1000 * function + instance
            cases.append(Case(problem, bounds, problem.optimum.y, budget, seed, BBOB_TARGETS))
    return cases


def _branin(x: Floats) -> float:
    valley = x[1] - 5.1 * x[0] ** 2 / (4 * math.pi**2) + 5 * x[0] / math.pi - 6
    return float(valley**2 + 10 * (1 - 1 / (8 * math.pi)) * math.cos(x[0]) + 10)


def _six_hump_camel(x: Floats) -> float:
    a, b = x
    return float((4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2)


def _levy(x: Floats) -> float:
    w = 1 + (x - 1) / 4
    middle = ((w[:-1] - 1) ** 2 * (1 + 10 * np.sin(math.pi * w[:-1] + 1) ** 2)).sum()
    last = (w[-1] - 1) ** 2 * (1 + math.sin(2 * math.pi * w[-1]) ** 2)
    return float(math.sin(math.pi * w[0]) ** 2 + middle + last)


def _styblinski_tang(x: Floats) -> float:
    return float((x**4 - 16 * x**2 + 5 * x).sum() / 2)


def _powell(x: Floats) -> float:
    a, b, c, d = x
    return float((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def _dixon_price(x: Floats) -> float:
    return float((x[0] - 1) ** 2 + np.arange(2, len(x) + 1) @ (2 * x[1:] ** 2 - x[:-1]) ** 2)


def _zakharov(x: Floats) -> float:
    weighted = np.arange(1, len(x) + 1) @ x / 2
    return float(x @ x + weighted**2 + weighted**4)


def _trid(x: Floats) -> float:
    return float(((x - 1) ** 2).sum() - x[1:] @ x[:-1])


_STYBLINSKI_TANG_LEAST = -39.16616570377141  # for each variable
_TEXTBOOK: list[tuple[Callable[[Floats], float], list[tuple[float, float]], float]] = [
    (_branin, [(-5, 10), (0, 15)], 5 / (4 * math.pi)),
    (_six_hump_camel, [(-3, 3), (-2, 2)], -1.0316284534898774),
    (_levy, [(-10, 10)] * 3, 0),
    (_styblinski_tang, [(-5, 5)] * 3, 3 * _STYBLINSKI_TANG_LEAST),
    (_powell, [(-4, 5)] * 4, 0),
    (_dixon_price, [(-10, 10)] * 4, 0),
    (_zakharov, [(-5, 10)] * 6, 0),
    (_trid, [(-64, 64)] * 8, -112),
]
_MOST_SHIFT = 0.1  # of a side, which keeps every optimum inside its box


def textbook(seeds: int) -> list[Case]:
    """Functions of 2 to 8 variables. Each run's box is shifted, so its centre is no help."""
    cases: list[Case] = []
    for function, pairs, optimum in _TEXTBOOK:
        bounds, budget = np.array(pairs, float), _EVALUATIONS_PER_VARIABLE * len(pairs)
        for _ in range(seeds):
            seed = len(cases)
            shift = np.random.default_rng([seed, 1]).uniform(-1, 1, (len(pairs), 1))
            shifted = bounds + _MOST_SHIFT * shift * np.diff(bounds)
            cases.append(Case(function, shifted, optimum, budget, seed, BBOB_TARGETS))
    return cases
