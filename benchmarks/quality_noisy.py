"""The parts of `quality.py` that score `Adaptive(noisy=True)`. They need `ioh` and `pybads`.

An optimiser is judged by the true value at the x that it returns. Every case is held out: the
constants were tuned on BBOB's instances 1 and 2, and on circuits 0 to 47.
"""

import math
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import quality_noisy_cases as cases
from quality_noisy_cases import NoisyCase
from quality_peers import RELEASE, released
from quality_tables import PeerScores, print_header, print_row, ratio

import hgqga
from hgqga.arrays import Floats

_CIRCUITS, _FUNCTIONS = range(1000, 1040), range(1, 25)
_BATCH = 8


class Outcome(NamedTuple):
    """Of one run."""

    score: float
    miss: float  # of the true value by the reported one, in the reported errors
    milliseconds: float  # of CPU time for each evaluation, the objective's included
    sampled: float  # the share of the evaluations that came from circuits


Solver = Callable[[NoisyCase], Outcome]


def _outcome(
    case: NoisyCase, start: float, x: Floats, fun: float, error: float | None, sampled: float
) -> Outcome:
    milliseconds = 1e3 * (time.process_time() - start) / case.budget
    miss = (fun - case.truth(x)) / error if error else math.inf
    return Outcome(case.score(x), miss, milliseconds, sampled)


def adaptive(
    case: NoisyCase, *, noisy: bool = True, batch: int | None = None, release: bool = False
) -> Outcome:
    start, objective = time.process_time(), case.objective()
    if release:
        result = released(objective, case.bounds, case.budget, case.seed, noisy=noisy, batch=batch)
    else:
        options = {"algorithm": hgqga.Adaptive(noisy=noisy, batch=batch), "seed": case.seed}
        result = hgqga.minimize(objective, case.bounds, maxfev=case.budget, **options)
    sampled = np.concatenate([generation.sampled for generation in result.generations]).mean()
    return _outcome(case, start, result.x, result.fun, result.fun_error, float(sampled))


def pybads(case: NoisyCase) -> Outcome:
    """From a random point, with its default settings, and told that there is noise."""
    from pybads import BADS

    start, (low, high) = time.process_time(), case.bounds.T
    x0 = np.random.default_rng(case.seed).uniform(low, high)
    options = {"uncertainty_handling": True, "max_fun_evals": case.budget}
    options |= {"display": "off", "random_seed": case.seed}
    with warnings.catch_warnings(action="ignore"):
        result = BADS(case.objective(), x0, low, high, low, high, options=options).optimize()
    return _outcome(case, start, np.ravel(result["x"]), result["fval"], result["fsd"], 0.0)


@cache
def columns(quick: bool) -> dict[str, list[NoisyCase]]:
    if quick:
        return {"shots 2, 40": cases.shots(2, 40, _CIRCUITS[:1])}
    return {
        "shots 2, 100": cases.shots(2, 100, _CIRCUITS),
        "shots 6, 300": cases.shots(6, 300, _CIRCUITS),
        "noisy 2, 200": cases.bbob(2, 200, _FUNCTIONS, (6, 7)),
        "noisy 5, 500": cases.bbob(5, 500, _FUNCTIONS, (6,)),  # PyBADS takes 20 s a run
    }


def _run(solver: Solver, quick: bool, peer: str | None = None) -> list[Outcome]:
    """For each column, an outcome whose fields are arrays over the cases."""
    tables = (
        np.array(list(map(solver, column))) if peer is None else PeerScores.of(peer, solver, column)
        for column in columns(quick).values()
    )
    return [Outcome(*table.T) for table in tables]


def _print_scores(label: str, outcomes: list[Outcome]) -> None:
    print_row(label, (f"{np.mean(outcome.score):.3f}" for outcome in outcomes))


def _print_coverage(label: str, outcomes: list[Outcome]) -> None:
    print_row(label, (f"{np.mean(np.abs(outcome.miss) <= 2):.0%}" for outcome in outcomes))


def _ratio(ours: Outcome, theirs: Outcome) -> str:
    return ratio(np.asarray(ours.score), [np.asarray(theirs.score)])


def _print_release(ours: list[Outcome], quick: bool, batch: int | None = None) -> None:
    if not quick:
        solver = partial(adaptive, batch=batch, release=True)
        theirs = _run(solver, quick, f"{RELEASE}, noisy, batch {batch}")
        print_row("ratio to release 0.2", map(_ratio, ours, theirs))


def noisy(quick: bool) -> None:
    """Circuits with shots, and BBOB plus noise, beside PyBADS."""
    print_header(columns(quick))
    _print_scores("Adaptive, not told of the noise", _run(partial(adaptive, noisy=False), quick))
    _print_scores("PyBADS", theirs := _run(pybads, quick, "PyBADS"))
    _print_scores("**Adaptive(noisy=True)**", ours := _run(adaptive, quick))
    print_row("ratio to PyBADS", map(_ratio, ours, theirs))
    _print_release(ours, quick)
    _print_coverage("true value within two errors", ours)
    print_row("evaluations from circuits", (f"{np.mean(own.sampled):.0%}" for own in ours))
    for name, outcomes in ("Adaptive", ours), ("PyBADS", theirs):
        times = (f"{np.mean(outcome.milliseconds):.1f}" for outcome in outcomes)
        print_row(f"ms an evaluation, {name}", times)


def noisy_batch(quick: bool) -> None:
    """The same cases and budgets as `noisy`, in generations of eight points."""
    print_header(columns(quick))
    ours = _run(partial(adaptive, batch=_BATCH), quick)
    _print_scores(f"Adaptive(noisy=True, batch={_BATCH})", ours)
    _print_release(ours, quick, _BATCH)
    _print_coverage("true value within two errors", ours)


PARTS: dict[str, Callable[[bool], None]] = {part.__name__: part for part in (noisy, noisy_batch)}
