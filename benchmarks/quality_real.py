"""The parts of `quality.py` with inequalities, integers, choices and bits. They need `cocoex`.

Every case is held out: Adaptive was tuned on instances 1 to 4, and on other designs than these.
"""

import contextlib
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import quality_peers as peers
import quality_real_cases as cases
from quality_cases import FIRST_INSTANCE
from quality_peers import RELEASE, Finished, Function
from quality_real_cases import RealCase
from quality_tables import PeerScores, mean, print_header, print_row, ratio
from scipy import optimize

import hgqga
from hgqga.arrays import Floats

_SLACK = 1e-6  # a peer may violate an inequality or a bound by this much. Adaptive may not
_OPTIONS = {
    "COBYLA": {"rhobeg": 0.2, "tol": 1e-8},
    "COBYQA": {"initial_tr_radius": 0.2, "final_tr_radius": 1e-8},
    "SLSQP": {"ftol": 1e-12},
}
_LONG = 20  # times the budget, for the annealing that sets the scale of bit strings

Solver = Callable[[Function, RealCase], object]


def least(solver: Solver, case: RealCase, slack: float = 0.0) -> float:
    """The least feasible value that a solver finds. One call of `fun` is one evaluation."""
    calls, found, (low, high) = 0, math.inf, case.bounds.T

    def counted(x: Floats) -> float:
        nonlocal calls, found
        calls, value = calls + 1, float(case.function(x))
        excess = np.concatenate([low - x, x - high, case.excess(x) if case.excess else []])
        found = min(found, value) if (excess <= slack).all() else found
        if calls == case.budget or found - case.optimum <= case.targets[-1]:
            raise Finished
        return value

    with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
        solver(counted, case)
    return found


def score(solver: Solver, case: RealCase, slack: float = 0.0) -> float:
    return case.score(least(solver, case, slack))


def adaptive(fun: Function, case: RealCase, *, known: bool = False, **settings: Any) -> Any:
    """With the inequalities as `limits` on further outputs, or if `known` as `constraints`."""
    variables = {
        f"x{i}": {"choices": range(int(high) + 1)}
        if i in case.choices
        else {"low": low, "high": high, "integer": i in case.whole}
        for i, (low, high) in enumerate(case.bounds)
    }
    options = {"algorithm": hgqga.Adaptive(**settings), "maxfev": case.budget, "seed": case.seed}
    if (excess := case.excess) is None:
        return hgqga.minimize(lambda x: fun(np.array([*x.values()], float)), variables, **options)
    if known:
        constraints = optimize.NonlinearConstraint(excess, -np.inf, 0)
        return hgqga.minimize(fun, case.bounds, constraints=constraints, **options)
    limits = {f"g{i}": (None, 0) for i in range(len(excess(case.bounds[:, 0])))}

    def outputs(x: Floats) -> dict[str, float]:
        return {"fun": fun(x), **dict(zip(limits, excess(x), strict=True))}

    return hgqga.minimize(outputs, case.bounds, limits=limits, **options)


def released(fun: Function, case: RealCase) -> None:
    """With integers for choices, and infinity where an inequality is violated."""

    def penalised(x: Floats) -> float:
        value = fun(x)
        return math.inf if case.excess and (case.excess(x) > 0).any() else value

    whole = np.isin(range(len(case.bounds)), case.whole)
    peers.released(penalised, case.bounds, case.budget, case.seed, integrality=whole)


def restarted(method: str, fun: Function, case: RealCase) -> None:
    """In the unit cube. A point's value and inequalities together are one evaluation."""
    rng, (low, high), excess = np.random.default_rng(case.seed), case.bounds.T, case.excess
    assert excess is not None

    @cache
    def outputs(*u: float) -> tuple[float, Floats]:
        x = low + np.array(u) * (high - low)
        return fun(x), -excess(x)

    while True:
        with contextlib.suppress(ArithmeticError, ValueError):  # COBYLA leaves the bounds
            optimize.minimize(
                lambda u: outputs(*u)[0],
                rng.random(len(low)),
                method=method,
                bounds=[(0, 1)] * len(low),
                constraints={"type": "ineq", "fun": lambda u: outputs(*u)[1]},
                options=_OPTIONS[method],
            )


def rounding(solver: peers.Solver, fun: Function, case: RealCase) -> None:
    """A solver of real variables, which gives each whole number the same share of its range."""
    whole, (low, high) = np.isin(range(len(case.bounds)), case.whole), case.bounds.T

    def rounded(x: Floats) -> float:
        return fun(np.clip(np.where(whole, np.rint(x), x), low, high))

    solver(rounded, case.bounds + np.outer(whole, [-0.5, 0.5]), case.budget, case.seed)


def annealing(fun: Function, case: RealCase) -> None:
    """Single flips, from a temperature like a flip's change down to a hundredth of that."""
    rng, size = np.random.default_rng(case.seed), len(case.bounds)
    x, changes = 1.0 * rng.integers(2, size=size), []
    value = fun(x)
    for step in range(case.budget):
        other = np.where(np.arange(size) == rng.integers(size), 1 - x, x)
        change = fun(other) - value
        changes += [abs(change)] * (step < 20)
        heat = 0.5 * np.mean(changes) * 0.01 ** (step / case.budget)
        if change <= -heat * math.log(rng.random()):
            x, value = other, value + change


def one_plus_one(fun: Function, case: RealCase) -> None:
    """The (1+1) EA, which evaluates no child that equals its parent."""
    rng, size = np.random.default_rng(case.seed), len(case.bounds)
    value = fun(x := 1.0 * rng.integers(2, size=size))
    while True:
        if (flips := rng.random(size) < 1 / size).any():
            child = np.where(flips, 1 - x, x)
            if (found := fun(child)) <= value:
                x, value = child, found


def _instances(count: int) -> range:
    return range(FIRST_INSTANCE, FIRST_INSTANCE + count)


def _table(
    columns: dict[str, list[RealCase]],
    rivals: dict[str, Callable[[RealCase], float]],
    judge: Callable[[Solver, RealCase], float],
    quick: bool,
) -> list[Floats]:
    """Prints the rivals', the release's and Adaptive's scores, and returns Adaptive's."""
    print_header(columns)
    rows = {}
    for name, rival in (rivals | ({} if quick else {RELEASE: partial(judge, released)})).items():
        rows[name] = [PeerScores.of(name, rival, column) for column in columns.values()]
        print_row(name, map(mean, rows[name]))
    ours = [np.array([judge(adaptive, case) for case in column]) for column in columns.values()]
    print_row("**Adaptive**", map(mean, ours))
    if release := rows.pop(RELEASE, None):
        print_row("ratio to release 0.2", map(ratio, ours, zip(release)))
    print_row("ratio to the best peer", map(ratio, ours, zip(*rows.values(), strict=True)))
    return ours


def inequalities(quick: bool) -> None:
    """With 50 evaluations a variable, each of which gives the value and every inequality."""
    columns = {"designs": cases.designs(1)[:1] if quick else cases.designs(10)}
    for variables, every in () if quick else ((2, 1), (5, 1), (10, 5)):
        columns[f"COCO, {variables}-D"] = cases.bbob_constrained(variables, FIRST_INSTANCE, every)
    methods = ["SLSQP"] if quick else _OPTIONS
    rivals = {f"SciPy {m}": partial(score, partial(restarted, m), slack=_SLACK) for m in methods}
    columns["all"] = [case for column in columns.values() for case in column]
    _table(columns, rivals, cache(score), quick)
    known = cache(partial(score, partial(adaptive, known=True)))
    scores = (np.array(list(map(known, column))) for column in columns.values())
    print_row("Adaptive, with them as `constraints`", map(mean, scores))


def discrete(quick: bool) -> None:
    """Integers and choices beside real variables."""
    columns = {"2 real, 2 choices, 250": cases.two_choices(_instances(1 if quick else 5))}
    if quick:
        columns = {name: column[:1] for name, column in columns.items()}
    else:
        columns["5 real, 1 integer, 500"] = cases.one_integer(_instances(3))
        columns["bbob-mixint 5, 250"] = cases.bbob_mixint(_instances(4))
    names = ["random search"] if quick else ["random search", "lq-CMA-ES"]
    rivals = {name: partial(score, partial(rounding, peers.IN_SERIES[name][0])) for name in names}
    ours = _table(columns, rivals, score, quick)
    for variables in () if quick else (6, 5):
        real = np.array([score(adaptive, c) for c in cases.all_real(variables, _instances(3))])
        print_row(f"Adaptive on {variables} real variables", ["", mean(real), ""])
        print_row("ratio to that", ["", ratio(ours[1], [real]), ""])


def bits(quick: bool) -> None:
    """The share of the way from random search to annealing with twenty times the budget."""

    @cache
    def ends(case: RealCase) -> tuple[float, float]:
        longer = replace(case, budget=_LONG * case.budget)
        return least(partial(rounding, peers.random_search), case), least(annealing, longer)

    def judge(solver: Solver, case: RealCase) -> float:
        poor, good = ends(case)
        return float(np.clip((poor - least(solver, case)) / (poor - good or 1), 0, 1))

    columns = {"16 bits, 20": cases.bit_strings(16, 20, _instances(1))[-1:]}
    if not quick:
        sizes = (36, 300, 4), (100, 1000, 2)
        columns = {f"{n} bits, {b:,}": cases.bit_strings(n, b, _instances(k)) for n, b, k in sizes}
    rivals = {"annealing": partial(judge, annealing), "(1+1) EA": partial(judge, one_plus_one)}
    _table(columns, rivals, judge, quick)


def limits_overhead(quick: bool) -> None:
    """Milliseconds of CPU time an evaluation, with ten variables and ten limits."""
    budgets = [30] if quick else [500, 5000]
    print_header(f"{budget:,} evaluations" for budget in budgets)
    rng = np.random.default_rng(0)
    planes, centres = rng.normal(size=(10, 10)), rng.uniform(-1, 1, (10, 10))

    def excess(x: Floats) -> Floats:
        return np.square(x - centres).sum(axis=1) + np.sin(planes @ x) - 6

    def milliseconds(budget: int, **settings: Any) -> str:
        bounds = np.tile([-2.0, 2.0], (10, 1))
        case = RealCase("", optimize.rosen, bounds, 0, budget, 1, np.zeros(1), excess=excess)
        start = time.process_time()
        adaptive(case.function, case, **settings)
        return f"{1e3 * (time.process_time() - start) / budget:.1f}"

    print_row("as `limits`", map(milliseconds, budgets))
    print_row("as `constraints`", map(partial(milliseconds, known=True), budgets))


PARTS: dict[str, Callable[[bool], None]] = {
    part.__name__: part for part in (inequalities, discrete, bits, limits_overhead)
}
