"""How runs get better with their evaluations: convergence curves, and the ECDF of targets."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hgqga.arrays import Floats, Ints
from hgqga.backends.states import marginals, probabilities
from hgqga.ir import Batch, split
from hgqga.problems.problem import Problem
from hgqga.result import Result
from hgqga.studies.statistics import quantiles

# How runs get better with their evaluations: convergence curves, and the ECDF of targets.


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


# How each qubit's probability moved, in a run on a bit string.


_MOST_BATCHES, _MOST_QUBITS = 200, 5 * 10**6  # that are kept
_WIDEST = 16  # of a piece that is worth simulating again


class BitProbabilities(NamedTuple):
    """For some generations, each bit's chance of 1 (generations, bits), over the chromosomes.

    Unless it is `is_exact`, and so exact, it is the share of 1s among the evaluated strings.
    """

    generations: Ints
    values: Floats
    is_exact: bool

    @property
    def quantity(self) -> str:
        """What the chances are."""
        return "Each qubit's probability of 1" if self.is_exact else "Each bit's share of 1s"


class BatchRecorder:
    """Watches a call's batches, and keeps some that are evenly spread, and the last."""

    def __init__(self) -> None:
        self._batches: dict[int, Batch] = {}
        self._count, self._stride = 0, 1

    def __call__(self, batch: Batch) -> None:
        if len(self._batches) > min(_MOST_BATCHES, max(3, _MOST_QUBITS / batch.size / batch.width)):
            self._stride *= 2
        self._batches = {n: kept for n, kept in self._batches.items() if n % self._stride == 0}
        self._batches[self._count] = batch
        self._count += 1

    def bit_probabilities(self, result: Result) -> BitProbabilities | None:
        """The course of one of the call's runs, unless it had no generation."""
        generations = result.generations
        if exact := self._of_qubits(result):
            return BitProbabilities(np.array(list(exact)), np.array(list(exact.values())), True)
        if not generations:
            return None
        parts = np.array_split(np.arange(len(generations)), min(len(generations), _MOST_BATCHES))
        shares = [np.vstack([generations[n].x for n in part]).mean(axis=0) for part in parts]
        return BitProbabilities(np.array([part[0] for part in parts]), np.array(shares), False)

    def _of_qubits(self, result: Result) -> dict[int, Floats]:
        """The chances by generation, if each generation's circuits have a qubit for each bit."""
        generations, runs, bits = result.generations, result.settings["runs"], len(result.x)
        found = {}
        for number, batch in self._batches.items():
            if number >= len(generations):
                break
            is_last = 0 < number == len(generations) - 1  # which the budget may have cut short
            strings = len(generations[number - is_last].x)
            if batch.size % runs or batch.size * batch.width != runs * strings * bits:
                return {}
            groups = split(own := batch.take(np.arange(batch.size).reshape(runs, -1)[result.run]))
            if groups[-1].batch.width > _WIDEST:
                return {}
            ones = np.empty((own.size, own.width))
            for each in groups:
                ones[each.circuits[:, None], each.qubits] = marginals(probabilities(each.batch))
            found[number] = ones.reshape(strings, bits).mean(axis=0)
        return found
