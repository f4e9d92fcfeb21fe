"""The problems that `quality_real.py` scores on: with inequalities, integers, choices or bits."""

import contextlib
import math
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import cocoex
import ioh
import numpy as np
from quality_cases import BBOB_TARGETS, Case

import hgqga
from hgqga.arrays import Floats

_SHARES = np.logspace(0, -6, 13)  # of the optimum's size: the targets under inequalities
_EVALUATIONS_PER_VARIABLE = 50
_VALUES, _SHIFT = 6, 0.15  # of a choice, and the deviation by which each moves the optimum
_PBO = (2, 3, 4, 6, 7, 11, 19, 20, 22)


@dataclass(frozen=True, eq=False)
class RealCase(Case):
    """`whole` and `choices` list variables. `excess` gives inequalities that hold up to 0."""

    whole: tuple[int, ...] = ()
    choices: tuple[int, ...] = ()  # which are also whole
    excess: Callable[[Floats], Floats] | None = None


def _constrained(
    name: str, function: Any, excess: Any, bounds: Any, optimum: float, seed: int
) -> RealCase:
    budget, targets = _EVALUATIONS_PER_VARIABLE * len(bounds), abs(optimum) * _SHARES
    bounds = np.array(bounds, float)
    return RealCase(name, function, bounds, optimum, budget, seed, targets, excess=excess)


def _coco(
    suite: str, variables: int, instance: int, every: int
) -> Iterable[tuple[Any, Any, float]]:
    """Each problem with its bounds and least value. COCO tells its optimum only through a file."""
    problems = cocoex.Suite(suite, f"instances: {instance}", f"dimensions: {variables}")
    for index in range(0, len(problems), every):
        problem = problems.get_problem(index)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            problem._best_parameter("print")
            optimum = float(problem(np.loadtxt("._bbob_problem_best_parameter.txt")))
        yield problem, np.column_stack([problem.lower_bounds, problem.upper_bounds]), optimum


def bbob_constrained(variables: int, instance: int, every: int = 1) -> list[RealCase]:
    """COCO's 54 functions, with 1 to 9 + 4.5 d inequalities."""
    return [
        _constrained(problem.id, problem, problem.constraint, bounds, optimum, seed)
        for seed, (problem, bounds, optimum) in enumerate(
            _coco("bbob-constrained", variables, instance, every)
        )
    ]


def _vessel(x: Floats) -> list[float]:
    shell, head, radius, length = x
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += 3.1661 * shell**2 * length + 19.84 * shell**2 * radius
    volume = math.pi * radius**2 * (length + 4 / 3 * radius)
    return [cost, 0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume]


def _beam(x: Floats) -> list[float]:
    weld, length, height, width = x
    load, span, young, shear = 6000, 14, 30e6, 12e6
    radius = math.hypot(length / 2, (weld + height) / 2)
    inertia = 2 * math.sqrt(2) * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct = load / (math.sqrt(2) * weld * length)
    twist = load * (span + length / 2) * radius / inertia
    buckling = 4.013 * young * height * width**3 / 6 / span**2
    buckling *= 1 - height / (2 * span) * math.sqrt(young / (4 * shear))
    return [
        1.10471 * weld**2 * length + 0.04811 * height * width * (span + length),
        math.sqrt(direct**2 + direct * twist * length / radius + twist**2) - 13_600,
        6 * load * span / (width * height**2) - 30_000,
        weld - width,
        4 * load * span**3 / (young * height**3 * width) - 0.25,
        load - buckling,
    ]


def _spring(x: Floats) -> list[float]:
    wire, coil, turns = x
    stress = (4 * coil**2 - wire * coil) / (12_566 * wire**3 * (coil - wire))
    return [
        (turns + 2) * coil * wire**2,
        1 - coil**3 * turns / (71_785 * wire**4),
        stress + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]


def _reducer(x: Floats) -> list[float]:
    face, module, teeth, first, second, a, b = x
    weight = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    weight += -1.508 * face * (a**2 + b**2) + 7.4777 * (a**3 + b**3)
    pitch = module * teeth
    return [
        weight + 0.7854 * (first * a**2 + second * b**2),
        27 / (face * module * pitch) - 1,
        397.5 / (face * pitch**2) - 1,
        1.93 * first**3 / (pitch * a**4) - 1,
        1.93 * second**3 / (pitch * b**4) - 1,
        math.sqrt((745 * first / pitch) ** 2 + 16.9e6) / (110 * a**3) - 1,
        math.sqrt((745 * second / pitch) ** 2 + 157.5e6) / (85 * b**3) - 1,
        pitch / 40 - 1,
        5 * module / face - 1,
        face / (12 * module) - 1,
        (1.5 * a + 1.9) / first - 1,
        (1.1 * b + 1.9) / second - 1,
    ]


_GEARS = [(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)]
_DESIGNS = [
    (_vessel, [(0.0625, 6.1875)] * 2 + [(10, 200)] * 2, 5885.332774),
    (_beam, [(0.125, 2), (0.1, 10), (0.1, 10), (0.1, 2)], 1.724852309),
    (_spring, [(0.05, 2), (0.25, 1.3), (2, 15)], 0.01266523279),
    (_reducer, _GEARS, 2994.471066),
]


def design(outputs: Any, bounds: Any, optimum: float, seed: int) -> RealCase:
    """A problem whose `outputs` are its value and then its inequalities."""
    parts = (lambda x: outputs(x)[0]), (lambda x: np.array(outputs(x)[1:]))
    return _constrained(outputs.__name__.lstrip("_"), *parts, bounds, optimum, seed)


def designs(seeds: int) -> list[RealCase]:
    """The pressure vessel, the welded beam, the spring and the speed reducer."""
    return [design(*each, seed) for each in _DESIGNS for seed in range(seeds)]


def _bbob(variables: int, budget: int, instances: Iterable[int]) -> Iterable[tuple[Any, RealCase]]:
    bounds = np.tile([-5.0, 5.0], (variables, 1))
    for instance in instances:
        for function in range(1, 25):
            problem, seed = (
                ioh.get_problem(function, instance, variables),
                1000 * function + instance,
            )
            common = bounds, problem.optimum.y, budget, seed, BBOB_TARGETS
            yield problem, RealCase(f"BBOB {function}", problem, *common)


def all_real(variables: int, instances: Iterable[int]) -> list[RealCase]:
    """The cases of `one_integer` without their integer."""
    return [case for _, case in _bbob(variables, 500, instances)]


def one_integer(instances: Iterable[int]) -> list[RealCase]:
    """BBOB in six variables. The last takes 11 values one apart, of which one is the optimum's."""

    def stepped(problem: Any, case: RealCase) -> RealCase:
        best = problem.optimum.x[-1]
        shift = np.append(np.zeros(5), best - round(best))
        name = f"{case.name} with an integer"
        return replace(case, name=name, function=lambda x: problem(x + shift), whole=(5,))

    return [stepped(*each) for each in _bbob(6, 500, instances)]


def two_choices(instances: Iterable[int]) -> list[RealCase]:
    """BBOB in 2-D. Each value of a choice but one adds 0.1 to 10, and moves the optimum."""

    def chosen(problem: Any, case: RealCase) -> RealCase:
        rng, both = np.random.default_rng(case.seed), np.arange(2)
        added = 10 ** rng.uniform(-1, 1, (2, _VALUES))
        shifts = rng.normal(0, _SHIFT, (2, _VALUES, 2))
        best = both, rng.integers(_VALUES, size=2)
        added[best] = shifts[best] = 0

        def function(x: Floats) -> float:
            picked = both, x[2:].astype(int)
            return float(problem(x[:2] - shifts[picked].sum(axis=0)) + added[picked].sum())

        bounds, name = np.vstack([case.bounds, [(0, _VALUES - 1)] * 2]), f"{case.name} with choices"
        return replace(
            case, name=name, function=function, bounds=bounds, whole=(2, 3), choices=(2, 3)
        )

    return [chosen(*each) for each in _bbob(2, 250, instances)]


def bbob_mixint(instances: Iterable[int]) -> list[RealCase]:
    """COCO's 24 functions of one real variable and four integers, with 2, 4, 8 and 16 values."""
    return [
        RealCase(problem.id, problem, bounds, optimum, 250, seed, BBOB_TARGETS, (0, 1, 2, 3))
        for instance in instances
        for seed, (problem, bounds, optimum) in enumerate(_coco("bbob-mixint", 5, instance, 1))
    ]


def bit_strings(bits: int, budget: int, instances: Iterable[int]) -> list[RealCase]:
    """Nine of PBO's functions, MaxCut, QUBO and the knapsack. They have no targets."""

    def case(problem: Any, seed: int) -> RealCase:
        sign = -1 if problem.maximize else 1
        function = lambda x: sign * float(np.ravel(problem.function(x))[0])  # noqa: E731
        common = np.array(problem.bounds), -math.inf, budget, seed, np.zeros(1)
        return RealCase(problem.name, function, *common, tuple(range(bits)))

    problems = []
    for instance in instances:
        sized = {"dimensions": bits, "instance": instance}
        problems += [hgqga.get_problem("ioh", suite="pbo", number=n, **sized) for n in _PBO]
        problems += [hgqga.get_problem(name, **sized) for name in ("maxcut", "qubo", "knapsack")]
    return [case(problem, seed) for seed, problem in enumerate(problems)]
