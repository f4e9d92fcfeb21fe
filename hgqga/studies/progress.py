"""How runs progress: convergence curves, the ECDF of targets, and the probabilities of bits.

A *cost* is an objective value with its sign chosen so that lower is better. A *target* is a cost
to reach. The *ECDF* gives, after each number of evaluations, the share of the pairs of a run and a
target in which the run has reached the target, as in the COCO benchmarks.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hgqga.arrays import Floats, Ints
from hgqga.backends.states import marginals, probabilities
from hgqga.ir import Batch, Circuit, split
from hgqga.ir.batch import largest_circuit, two_qubit_gate_counts
from hgqga.problems.problem import Problem
from hgqga.result import Result, generation_indices
from hgqga.studies.statistics import quantiles

EARLY_EVALUATIONS = 10  # in these, any algorithm is still guessing

_CURVE_POINTS = 200
_TARGET_COUNT = 51
_COCO_DISTANCES = np.logspace(-8, 2, _TARGET_COUNT)  # of the targets from the optimum
_MAX_BATCHES, _MAX_QUBITS = 200, 5 * 10**6  # that a BatchRecorder keeps
_MAX_PIECE_WIDTH = 8  # qubits; simulating a wider piece again could take as long as the run did


class Curve(NamedTuple):
    """The quartiles (3, n) of the runs' best values so far, after each of n `evaluations`."""

    evaluations: Ints
    quartiles: Floats


class Improvements(NamedTuple):
    """Every improvement of some runs' best cost: at which evaluation, and from what to what."""

    longest_run: int  # in evaluations
    early_costs: Floats  # each run's best after EARLY_EVALUATIONS
    evaluations: Ints
    before: Floats  # infinite for a run's first value
    after: Floats


def convergence(values: Floats, maximize: bool) -> Curve:
    """Return the convergence curve of `values` (runs, evaluations), in which NaN is ignored."""
    best = (np.fmax if maximize else np.fmin).accumulate(values, axis=1)
    evaluations = np.unique(np.linspace(1, best.shape[1], _CURVE_POINTS).round().astype(np.int64))
    return Curve(evaluations, quantiles(best[:, evaluations - 1], [0.25, 0.5, 0.75], maximize))


def improvements(values: Floats, maximize: bool) -> Improvements:
    """Find where each run in `values` (runs, evaluations) beat its best so far, ignoring NaN."""
    costs = np.column_stack([np.full(len(values), np.inf), -values if maximize else values])
    best = np.fmin.accumulate(costs, axis=1)
    run, index = (best[:, 1:] < best[:, :-1]).nonzero()
    early = best[:, : 1 + EARLY_EVALUATIONS][:, -1].copy()
    return Improvements(values.shape[1], early, index + 1, best[run, index], best[run, index + 1])


def ecdf(
    problems: Sequence[tuple[Problem, Mapping[str, Improvements]]],
) -> dict[str, tuple[Ints, Floats]]:
    """Return each algorithm's share of target values reached, against the evaluations.

    `problems` pairs each problem with the improvements of each algorithm's runs, by label. Each
    curve is a pair: numbers of evaluations, and the shares reached by then.
    """
    lengths = {
        label: max(contenders[label].longest_run for _, contenders in problems)
        for label in problems[0][1]
    }
    gains = {label: np.zeros(length + 1) for label, length in lengths.items()}
    for problem, contenders in problems:
        targets = _targets(problem, list(contenders.values()))
        for label, runs in contenders.items():
            reached = np.searchsorted(targets, runs.before) - np.searchsorted(targets, runs.after)
            pairs = len(problems) * len(runs.early_costs) * _TARGET_COUNT  # of a run and a target
            np.add.at(gains[label], runs.evaluations, reached / pairs)
    curves = {}
    for label, length in lengths.items():
        evaluations = np.unique(np.geomspace(1, length, _CURVE_POINTS).round().astype(np.int64))
        curves[label] = evaluations, gains[label].cumsum()[evaluations].clip(max=1)
    return curves


def _targets(problem: Problem, contenders: Sequence[Improvements]) -> Floats:
    """Return 51 target values for a problem, in ascending order. A maximum's are negated.

    With real variables and a known optimum they are those of the COCO benchmarks. Otherwise they
    lie evenly from the optimum, or the best value found, to the median run's best after ten
    evaluations.
    """
    best = None if problem.optimum is None else problem.sign * problem.optimum
    if best is not None and not problem.space.is_discrete:
        return best + _COCO_DISTANCES
    costs = np.concatenate([runs.after for runs in contenders])
    costs = costs[np.isfinite(costs)]
    if not len(costs):
        return np.full(_TARGET_COUNT, -np.inf)
    best = costs.min() if best is None else best
    early_costs = np.concatenate([runs.early_costs for runs in contenders])
    easiest = min(quantiles(early_costs, 0.5), costs.max())
    weights = np.linspace(0, 1, _TARGET_COUNT)
    slack = 1e-12 * abs(best)  # for rounding
    return np.sort(best * (1 - weights) + easiest * weights + slack)


# The probabilities of the bits, in a run on a bit string


class BitProbabilities(NamedTuple):
    """Each bit's probability of being 1 in some of a run's generations.

    Attributes:
        generations: the numbers of those generations.
        values: the probabilities (generations, bits), averaged over the population.
        is_exact: True if they are those of the qubits, and False if they are the shares of 1s
            among the evaluated strings.
    """

    generations: Ints
    values: Floats
    is_exact: bool

    @property
    def quantity(self) -> str:
        """A plot's title for these numbers: exact probabilities of 1, or measured shares of 1s."""
        return "Each qubit's probability of 1" if self.is_exact else "Each bit's share of 1s"


class BatchRecorder:
    """A callback that keeps up to about 200 evenly spaced batches of circuits, and the last."""

    def __init__(self) -> None:
        self._batches: dict[int, tuple[int, Batch]] = {}  # by their number, each with its step's
        self._count, self._stride = 0, 1

    def __call__(self, step: int, batch: Batch) -> None:
        if len(self._batches) > min(_MAX_BATCHES, max(3, _MAX_QUBITS / batch.size / batch.width)):
            self._stride *= 2
        self._batches = {n: old for n, old in self._batches.items() if n % self._stride == 0}
        self._batches[self._count] = step, batch
        self._count += 1

    def largest_circuit(self) -> Circuit | None:
        """Return the recorded circuit with the most two-qubit gates, or None if there is none."""
        batches = [batch for _, batch in self._batches.values()]
        largest = max(batches, key=lambda batch: two_qubit_gate_counts(batch).max(), default=None)
        return None if largest is None else largest_circuit(largest)

    def bit_probabilities(self, result: Result) -> BitProbabilities | None:
        """Return how the bits' probabilities moved in one run, or None if it had no generation."""
        if exact := self._qubit_probabilities(result):
            return BitProbabilities(np.array(list(exact)), np.array(list(exact.values())), True)
        if not (generations := result.generations):
            return None
        spans = np.array_split(np.arange(len(generations)), min(len(generations), _MAX_BATCHES))
        shares = [np.vstack([generations[n].x for n in span]).mean(axis=0) for span in spans]
        return BitProbabilities(np.array([span[0] for span in spans]), np.array(shares), False)

    def _qubit_probabilities(self, result: Result) -> dict[int, Floats]:
        """Simulate a run's recorded circuits, and return each bit's probability by generation.

        The result is empty unless the circuits have a qubit for each bit and are cheap to simulate.
        """
        generations, runs, bits = result.generations, result.settings["runs"], len(result.x)
        by_generation, generation_of_step = {}, generation_indices(result)
        for step, batch in self._batches.values():
            if (number := generation_of_step.get(step)) is None:  # it led to no points
                continue
            # The budget may have cut the last generation short, so the one before gives its size.
            is_last = 0 < number == len(generations) - 1
            strings = len(generations[number - 1 if is_last else number].x)
            if batch.size % runs or batch.size * batch.width != runs * strings * bits:
                return {}
            circuits = batch.take(np.arange(batch.size).reshape(runs, -1)[result.run])
            groups = split(circuits)
            if groups[-1].batch.width > _MAX_PIECE_WIDTH:
                return {}
            ones = np.empty((circuits.size, circuits.width))
            for group in groups:
                ones[group.circuits[:, None], group.qubits] = marginals(probabilities(group.batch))
            by_generation[number] = ones.reshape(strings, bits).mean(axis=0)
        return by_generation
