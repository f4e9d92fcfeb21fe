"""The problems that `quality.py` scores on, in columns of equal budget."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache

import ioh
import numpy as np

import hgqga
from hgqga.arrays import Floats

BBOB_TARGETS = np.logspace(2, -8, 51)
BBOB_COUPLED = {f"BBOB {function}" for function in range(6, 25)}
PAPER, SMALL = "f1–f10, 72", ("2-D, 72", "5-D, 500")  # names of columns

FIRST_INSTANCE = 11  # Adaptive was tuned on instances 1 to 6, and 101 to 141
_INSTANCES = {2: 10, 5: 3, 10: 1, 20: 1}  # by the variables; the peers take long in many
_CELLS = ((2, 72), (5, 500), (10, 1000), (20, 2000))  # variables, evaluations
_PAPER_FUNCTIONS = [f"f{number}" for number in range(1, 11)]
_OTHER_FUNCTIONS = ["forrester", "gramacy_lee", "shubert", "shubert_cosine"]
_SEEDS, _SHIFTS = 20, 3  # for each function of one variable, and each textbook one
_EVALUATIONS_PER_VARIABLE = 72
_ONE_TARGET = np.array([1e-6])


@dataclass(frozen=True, eq=False)
class Case:
    """One run to make."""

    name: str
    function: Callable[[Floats], float]
    bounds: Floats
    optimum: float
    budget: int
    seed: int
    targets: Floats

    def __str__(self) -> str:
        return f"{self.name}, {len(self.bounds)}-D, {self.budget} evaluations, seed {self.seed}"

    def score(self, value: float) -> float:
        """The share of the targets that the value's error reaches."""
        return float(np.mean(value - self.optimum <= self.targets))


@cache
def columns(quick: bool) -> dict[str, list[Case]]:
    """The cases that are run one point at a time."""
    if quick:
        return {PAPER: one_dimensional(["f1"], 1), SMALL[0]: bbob(2, 72, quick)}
    return {
        PAPER: one_dimensional(_PAPER_FUNCTIONS, _SEEDS),
        "other 1-D, 72": one_dimensional(_OTHER_FUNCTIONS, _SEEDS),
        **{f"{d}-D, {budget:,}": bbob(d, budget, quick) for d, budget in _CELLS},
        "textbook": textbook(_SHIFTS),
    }


def one_dimensional(names: Iterable[str], seeds: int) -> list[Case]:
    """Built-in functions of one variable, each to be solved to within 1e-6."""
    cases: list[Case] = []
    for name in names:
        problem = hgqga.get_problem(name)
        assert problem.optimum is not None  # every built-in problem has one
        common = name, problem.function, np.array(problem.bounds), problem.optimum
        for _ in range(seeds):
            cases.append(Case(*common, _EVALUATIONS_PER_VARIABLE, len(cases), _ONE_TARGET))
    return cases


def bbob(variables: int, budget: int, quick: bool, instances: int | None = None) -> list[Case]:
    """One run on each held-out instance of each function, on [−5, 5] in every variable."""
    bounds, cases = np.tile([-5.0, 5.0], (variables, 1)), []
    count = 1 if quick else instances or _INSTANCES[variables]
    for function in (1, 21) if quick else range(1, 25):
        for instance in range(FIRST_INSTANCE, FIRST_INSTANCE + count):
            problem, seed = (
                ioh.get_problem(function, instance, variables),
                1000 * function + instance,
            )
            common = bounds, problem.optimum.y, budget, seed, BBOB_TARGETS
            cases.append(Case(f"BBOB {function}", problem, *common))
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
            name = function.__name__.lstrip("_")
            cases.append(Case(name, function, shifted, optimum, budget, seed, BBOB_TARGETS))
    return cases
