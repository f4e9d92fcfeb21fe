"""Summaries of repeated runs, and the rank tests that compare them.

A *sample* holds the final value of each run of one algorithm on one problem. A *cost* is such a
value with its sign chosen so that lower is better.

Three rules hold throughout. A run that failed, or whose answer is infeasible, ranks last. Values
that differ only by rounding error are ties. A difference is claimed only if a test of the ranks
shows it and the means point the same way.

SciPy is imported where it is used, since `scipy.stats` takes half a second to load.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hgqga.arrays import Floats
from hgqga.tables import with_failures

ALPHA = 0.05  # the significance level
BETTER, WORSE, TIE, MIXED = "better", "worse", "tie", "mixed"

_ROUNDING_ERROR = 1e-12  # relative
_WORST_COST = sys.float_info.max  # stands for a run without a usable answer
_MAX_RUNS_FOR_EXACT_TEST = 8  # up to this size, SciPy's Mann-Whitney test is exact without ties


# One sample


def mean(values: Floats) -> float:
    """Return the mean, even of penalties such as 1e308 whose sum would overflow."""
    with np.errstate(invalid="ignore"):
        return float(np.sum(values / len(values)))


def quantiles(values: Floats, shares: ArrayLike, maximize: bool = False) -> Floats:
    """Return the quantiles along the first axis as NumPy does, but with NaN as the worst value.

    >>> quantiles(np.array([np.nan, 1e308, 1e308, 0]), [0.5, 1]).tolist()
    [1e+308, nan]
    """
    ordered = -np.sort(-values, axis=0)[::-1] if maximize else np.sort(values, axis=0)
    positions = np.asarray(shares, float) * (len(ordered) - 1)
    low = ordered[np.floor(positions).astype(np.int64)]
    high = ordered[np.ceil(positions).astype(np.int64)]
    weight = (positions % 1).reshape(positions.shape + (1,) * (ordered.ndim - 1))
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(np.where(low == high, low, low * (1 - weight) + high * weight))


def feasible_values(values: Floats, maxcv: Floats | None) -> Floats:
    """Return the values with NaN wherever the constraint violation `maxcv` is not zero."""
    return values if maxcv is None else np.where(maxcv == 0, values, np.nan)


def nan_as_worst(costs: ArrayLike) -> Floats:
    """Replace NaN and infinite costs by the extreme finite floats, so that NaN ranks last."""
    return np.nan_to_num(np.array(costs, np.float64), nan=_WORST_COST)


def scale_of(values: Floats) -> float:
    """Return the median magnitude of some objective values, capped at 1.

    Without the cap, a large penalty would make every difference look like rounding error.
    """
    magnitudes = np.abs(values[np.isfinite(values)])
    return min(1.0, float(quantiles(magnitudes, 0.5))) if len(magnitudes) else 0.0


@dataclass(frozen=True, eq=False)
class Sample:
    """The final values of some runs on one problem, with their summary statistics.

    Attributes:
        raw_values: the objective value of each run's answer, feasible or not.
        maximize: True if higher values are better.
        scale: the objective's usual magnitude. Near zero, rounding error is relative to it.
        maxcv: each answer's largest violation of a constraint or limit, or None without those.
    """

    raw_values: Floats
    maximize: bool = False
    scale: float = 0.0
    maxcv: Floats | None = None

    @cached_property
    def values(self) -> Floats:
        """The value of each run, with NaN where its answer is infeasible."""
        return feasible_values(self.raw_values, self.maxcv)

    @cached_property
    def costs(self) -> Floats:
        """The value of each run, signed so that lower is better. An unusable one is the worst."""
        return nan_as_worst(-self.values if self.maximize else self.values)

    @property
    def infeasible(self) -> int:
        """The number of runs whose answer violates a constraint or a limit."""
        return 0 if self.maxcv is None else int(np.count_nonzero(self.maxcv))

    @property
    def failed(self) -> int:
        """The number of runs that found no finite value, not counting the infeasible ones."""
        return int(np.count_nonzero(self.costs == _WORST_COST)) - self.infeasible

    @property
    def mean(self) -> float:
        """The mean value, which is not finite if any run failed or is infeasible."""
        return mean(self.values)

    @property
    def median(self) -> float:
        """The median value, with failed and infeasible runs ranked last."""
        return self.quantile(0.5)

    @property
    def sd(self) -> float | None:
        """The standard deviation of the values, or None for a single run."""
        if len(self.values) < 2:
            return None
        with np.errstate(invalid="ignore"):
            unit = 2.0 ** np.floor(np.log2(np.abs(self.values).max() or 1))  # no square overflows
            return float(np.std(self.values / unit, ddof=1)) * float(unit)

    def quantile(self, share: float) -> float:
        """Return a quantile of the values, with failed and infeasible runs ranked last."""
        return float(quantiles(self.values, share, self.maximize))

    def with_failures(self, cell: Any) -> Any:
        """Return a table cell, followed by the numbers of failed and infeasible runs, if any."""
        return with_failures(cell, self.failed, self.infeasible)

    def first_runs(self, count: int) -> "Sample":
        """Return the sample of the first `count` runs."""
        maxcv = None if self.maxcv is None else self.maxcv[:count]
        return Sample(self.raw_values[:count], self.maximize, self.scale, maxcv)


Pairs = Sequence[tuple[Sample, Sample]]  # the samples of two contenders on each problem


def pool(samples: Sequence[Sample]) -> Sample:
    """Join several samples on the same problem into one."""
    values = np.concatenate([sample.raw_values for sample in samples])
    violations = [
        np.zeros(len(sample.raw_values)) if sample.maxcv is None else sample.maxcv
        for sample in samples
    ]
    scale = max(sample.scale for sample in samples)
    return Sample(values, samples[0].maximize, scale, np.concatenate(violations))


# Means, medians and ranks of several samples on one problem


def mean_costs(samples: Sequence[Sample]) -> Floats:
    """Return each sample's mean value, signed so that lower is better, for ranking the samples.

    A failed or infeasible run counts as the largest float, so a sample with more such runs ranks
    behind. The samples with the fewest failures would then tie, so their means use only the good
    runs.

    >>> mean_costs([Sample(np.array([np.nan, 1, 3])), Sample(np.array([np.nan, 2, 4]))]).tolist()
    [2.0, 3.0]
    """
    unusable_shares = [np.mean(sample.costs == _WORST_COST) for sample in samples]
    smallest_share = min(unusable_shares)
    counted_costs = [
        sample.costs[sample.costs < _WORST_COST] if share == smallest_share < 1 else sample.costs
        for sample, share in zip(samples, unusable_shares, strict=True)
    ]
    return nan_as_worst([mean(costs) for costs in counted_costs])


def tied_means(samples: Sequence[Sample]) -> Floats:
    """Return each sample's mean, signed so that lower is better.

    Means that differ only by rounding error are made equal.
    """
    return _tie_close_costs(mean_costs(samples), samples)


def tied_medians(samples: Sequence[Sample]) -> Floats:
    """Return each sample's median, signed so that lower is better.

    Medians that differ only by rounding error are made equal.
    """
    medians = np.array([quantiles(sample.costs, 0.5) for sample in samples])
    return _tie_close_costs(nan_as_worst(medians), samples)


def mean_ranks(costs: Sequence[Floats] | Floats) -> Floats:
    """Rank each row of `costs` (problems, algorithms) from 1, and return each column's mean."""
    return np.asarray(np.mean([_ranks(row) for row in costs], axis=0))


def improvement(ours: Sample, theirs: Sample) -> float | None:
    """Return (theirs − ours) / max(|theirs|, |ours|) for two mean costs, in per cent.

    The result is None if the means differ and one is not finite. Dividing by |theirs| alone would
    give 1e25% against a rival that all but reaches a minimum of 0.
    """
    our_cost, their_cost = tied_means([ours, theirs]).tolist()
    if our_cost == their_cost:
        return 0.0
    if not np.isfinite([ours.mean, theirs.mean]).all():
        return None
    larger = max(abs(their_cost), abs(our_cost))
    return 100 * float(their_cost / larger - our_cost / larger)


def _tie_close_costs(costs: Floats, samples: Sequence[Sample]) -> Floats:
    """Round `costs` that differ only by rounding error to one value, so that they rank as ties.

    Near zero, the error is taken relative to the usual size of the `samples`' values.
    """
    scale = max(sample.scale for sample in samples)
    halves = np.sort(costs) / 2  # differences of halves never overflow
    is_gap = np.diff(halves) > _ROUNDING_ERROR * np.maximum(np.abs(halves[1:]), scale / 2)
    group_starts = halves[np.r_[True, is_gap]]
    return 2 * group_starts[np.searchsorted(group_starts, costs / 2, "right") - 1]


def _joined_costs(first: Sample, second: Sample) -> Floats:
    """Join two samples' values, signed so that lower is better, with near-equal ones tied."""
    return _tie_close_costs(np.concatenate([first.costs, second.costs]), [first, second])


def _ranks(values: Floats) -> Floats:
    """Return the rank of each value, from 1 for the lowest. Ties share their average rank.

    >>> _ranks(np.array([5.0, 1.0, 5.0])).tolist()
    [2.5, 1.0, 2.5]
    """
    ordered = np.sort(values)
    return (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right") + 1) / 2


# Tests of two contenders


class PairTest(NamedTuple):
    """The result of a two-sided test of one contender against another.

    `by_ranks` and `by_means` are 1 if the first contender is ahead in that respect, −1 if it is
    behind, and 0 if neither.
    """

    p: float
    by_ranks: int
    by_means: int

    def verdict(self, corrected_p: float) -> str:
        """Return `BETTER`, `WORSE` or `TIE` for the first contender, given the corrected p-value.

        The verdict is `MIXED` if the ranks show a difference that the means contradict.
        """
        if corrected_p > ALPHA:
            return TIE
        if self.by_ranks != self.by_means:
            return MIXED
        return BETTER if self.by_ranks > 0 else WORSE


def mann_whitney(pairs: Pairs) -> PairTest:
    """Apply Mann-Whitney's test to two contenders' runs on one or more problems.

    On several problems, run i counts once, by its mean rank over them. The problems may therefore
    share their random numbers, as they do in a sweep with a seed.
    """
    first_count = len(pairs[0][0].values)
    rank_sums = np.sum([_ranks(_joined_costs(*pair)) for pair in pairs], axis=0)
    by_means = int(np.sign(np.sum(np.sign(_advantages_in_mean(pairs)))))
    if rank_sums.min() == rank_sums.max():
        return PairTest(1.0, 0, by_means)
    u, p = _mann_whitney_u(rank_sums[:first_count], rank_sums[first_count:])
    expected_u = first_count * (len(rank_sums) - first_count) / 2
    return PairTest(p, int(np.sign(expected_u - u)), by_means)


def _mann_whitney_u(first: Floats, second: Floats) -> tuple[float, float]:
    """Return the statistic U and the two-sided p-value that `scipy.stats.mannwhitneyu` gives.

    The usual case, the normal approximation, is computed here. Loading `scipy.stats` for it would
    be a tenth of the time of a tuning study.
    """
    values = np.concatenate([first, second])
    n1, n2, n = len(first), len(second), len(values)
    tie_sizes = np.bincount(np.searchsorted(np.sort(values), values), minlength=n).astype(float)
    if min(n1, n2) <= _MAX_RUNS_FOR_EXACT_TEST and tie_sizes.max() == 1:
        from scipy.stats import mannwhitneyu

        exact = mannwhitneyu(first, second)
        return float(exact.statistic), float(exact.pvalue)
    from scipy.special import ndtr

    u = float(_ranks(values)[:n1].sum() - n1 * (n1 + 1) / 2)
    tie_correction = np.sum(tie_sizes**3 - tie_sizes) / (n * (n - 1))
    sd = np.sqrt(n1 * n2 / 12 * ((n + 1) - tie_correction))
    z = (abs(u - n1 * n2 / 2) - 0.5) / sd  # 0.5 is the continuity correction
    return u, min(1.0, float(2 * ndtr(-z)))


def wilcoxon_over_problems(pairs: Pairs) -> PairTest:
    """Test two algorithms by Wilcoxon's signed-rank test on their mean results on each problem."""
    return _signed_rank_test(_advantages_in_mean(pairs))


def wilcoxon_over_runs(first: Sample, second: Sample) -> PairTest:
    """Apply Wilcoxon's signed-rank test to two samples whose runs are paired by their seeds."""
    first_halves, second_halves = np.split(_joined_costs(first, second) / 2, 2)
    return _signed_rank_test(second_halves - first_halves)


def _advantages_in_mean(pairs: Pairs) -> Floats:
    """Return (second − first) / 2 for the mean costs of each pair of samples.

    It is positive where the first sample is better. Halving keeps the difference from overflowing.
    """
    return np.array([np.diff(tied_means(pair) / 2).item() for pair in pairs])


def _signed_rank_test(advantages: Floats) -> PairTest:
    """Apply Wilcoxon's two-sided signed-rank test to paired differences, without the zeros.

    A difference is positive where the first of the two compared algorithms is better.

    >>> _signed_rank_test(np.arange(15.0))  # the paper's p-value: 14 wins of 14
    PairTest(p=0.0001220703125, by_ranks=1, by_means=1)
    """
    advantages = advantages[advantages != 0]
    if not len(advantages):
        return PairTest(1.0, 0, 0)
    from scipy.stats import wilcoxon

    signs = np.sign(advantages)
    by_ranks = int(np.sign(signs @ _ranks(np.abs(advantages))))
    return PairTest(float(wilcoxon(advantages).pvalue), by_ranks, int(np.sign(signs.sum())))


# Tests of many contenders


def holm(p_values: ArrayLike) -> Floats:
    """Apply Holm's correction, which bounds the chance of any false claim among several tests.

    >>> holm([0.04, 0.01, 0.03]).tolist()
    [0.06, 0.03, 0.06]
    """
    flat = np.ravel(p_values).astype(float)
    order = np.argsort(flat)
    flat[order] = np.maximum.accumulate(flat[order] * np.arange(len(flat), 0, -1)).clip(max=1)
    return flat.reshape(np.shape(p_values))


class Friedman(NamedTuple):
    """The result of Friedman's test, and of testing the first contender against each other one.

    `mean_ranks` has an entry for every contender. `corrected` (p-values after Holm's correction)
    and `verdicts` have one for every contender but the first.
    """

    statistic: float
    p: float
    mean_ranks: list[float]
    corrected: list[float]
    verdicts: list[str]


def friedman(problems: Sequence[Sequence[Sample]]) -> Friedman:
    """Apply Friedman's test to the means of three or more contenders' samples on each problem.

    The first contender is then tested against each other one, with Holm's correction. Those tests
    take a difference of mean ranks to be normally distributed.
    """
    from scipy import stats

    means = np.array([tied_means(samples) for samples in problems])
    ranks = mean_ranks(means)
    all_equal = (means == means[:, :1]).all()
    statistic, p = (0, 1) if all_equal else stats.friedmanchisquare(*means.T)
    z = (ranks[1:] - ranks[0]) / np.sqrt(len(ranks) * (len(ranks) + 1) / (6 * len(problems)))
    corrected = holm(2 * stats.norm.sf(np.abs(z))).tolist()
    # A pair differs only if Friedman's test has found any difference at all.
    verdicts = [
        PairTest(pair_p, sign, sign).verdict(max(pair_p, float(p)))
        for pair_p, sign in zip(corrected, np.sign(z).astype(int).tolist(), strict=True)
    ]
    return Friedman(float(statistic), float(p), ranks.tolist(), corrected, verdicts)
