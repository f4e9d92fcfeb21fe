"""How runs get better with their evaluations: convergence curves, and the ECDF of targets."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hgqga.arrays import Floats, Ints
from hgqga.problems.problem import Problem
from hgqga.studies.statistics import quantiles

_CURVE_POINTS = 200
_TARGETS = 51
EARLY = 10  # evaluations, in which any algorithm is still guessing
_COCO = np.logspace(-8, 2, _TARGETS)  # distances from the optimum


class Curve(NamedTuple):
    """The best value so far after so many evaluations: `quartiles` is (3, evaluations)."""

    evaluations: Ints
    quartiles: Floats


class Improvements(NamedTuple):
    """Every improvement of some runs: at which evaluation, and from which cost to which."""

    longest: int  # the evaluations of the longest run
    early: Floats  # each run's best cost after its first few
    evaluations: Ints
    before: Floats  # infinite for a run's first value
    after: Floats


def convergence(values: Floats, maximize: bool) -> Curve:
    """The curve of values (runs, evaluations), with NaN for any that does not count."""
    best = (np.fmax if maximize else np.fmin).accumulate(values, axis=1)
    evaluations = np.unique(np.linspace(1, best.shape[1], _CURVE_POINTS).round().astype(np.int64))
    return Curve(evaluations, quantiles(best[:, evaluations - 1], [0.25, 0.5, 0.75], maximize))


def improvements(values: Floats, maximize: bool) -> Improvements:
    """The improvements in the same values."""
    costs = np.column_stack([np.full(len(values), np.inf), -values if maximize else values])
    best = np.fmin.accumulate(costs, axis=1)
    run, slot = (best[:, 1:] < best[:, :-1]).nonzero()
    early = best[:, : 1 + EARLY][:, -1].copy()
    return Improvements(values.shape[1], early, slot + 1, best[run, slot], best[run, slot + 1])


def targets(problem: Problem, contenders: Sequence[Improvements]) -> Floats:
    """Costs to reach, in rising order.

    With real variables and a known optimum they are COCO's. Otherwise they lie evenly from the
    optimum, or the best cost that was found, to the median run's early best.
    """
    best = None if problem.optimum is None else problem.optimum * (-1 if problem.maximize else 1)
    if best is not None and not problem.space.is_discrete:
        return best + _COCO
    found = np.concatenate([each.after for each in contenders])
    if not len(found := found[np.isfinite(found)]):
        return np.full(_TARGETS, -np.inf)
    best, part = found.min() if best is None else best, np.linspace(0, 1, _TARGETS)
    early = min(quantiles(np.concatenate([each.early for each in contenders]), 0.5), found.max())
    slack = 1e-12 * abs(best)  # for rounding
    return np.sort(best * (1 - part) + early * part + slack)


def ecdf(
    problems: Sequence[tuple[Problem, Mapping[str, Improvements]]],
) -> dict[str, tuple[Ints, Floats]]:
    """For each contender: evaluations, and the share of all its runs' targets reached by then."""
    longest = {label: max(own[label].longest for _, own in problems) for label in problems[0][1]}
    reached = {label: np.zeros(count + 1) for label, count in longest.items()}
    for problem, contenders in problems:
        costs = targets(problem, list(contenders.values()))
        for label, own in contenders.items():
            passed = np.searchsorted(costs, own.before) - np.searchsorted(costs, own.after)
            pairs = len(problems) * len(own.early) * _TARGETS  # of a run and a target
            np.add.at(reached[label], own.evaluations, passed / pairs)
    found = {}
    for label, count in longest.items():
        evaluations = np.unique(np.geomspace(1, count, _CURVE_POINTS).round().astype(np.int64))
        found[label] = evaluations, reached[label].cumsum()[evaluations].clip(max=1)
    return found
