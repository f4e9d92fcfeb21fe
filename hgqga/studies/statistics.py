"""From runs to summaries, tests and winners. Studies, sweeps, tables and plots all ask here.

Three rules hold throughout. A run that failed, or whose answer is infeasible, ranks last. Values
that differ only by rounding are equal. A claim needs a test of the ranks, and the means must point
the same way.
"""

import itertools
import sys
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from hgqga.arrays import Floats
from hgqga.tables import p_value, with_failures

ALPHA = 0.05
BETTER, WORSE, TIE, MIXED = "better", "worse", "tie", "mixed"
_ROUNDING = 1e-12  # a relative error
_WORST = sys.float_info.max  # the cost of a run without a usable answer

Label = TypeVar("Label", bound=Hashable)


def scipy_stats() -> Any:
    """SciPy's tests, which are loaded late since that takes half a second."""
    from scipy import stats

    return stats


# One sample.


def mean(values: Floats) -> float:
    """The mean, even of penalties such as 1e308 whose sum would overflow."""
    with np.errstate(invalid="ignore"):
        return float(np.sum(values / len(values)))


def quantiles(values: Floats, shares: ArrayLike, maximize: bool = False) -> Floats:
    """NumPy's quantiles along the first axis, with NaN as the worst value.

    >>> quantiles(np.array([np.nan, 1e308, 1e308, 0]), [0.5, 1]).tolist()
    [1e+308, nan]
    """
    ordered = -np.sort(-values, axis=0)[::-1] if maximize else np.sort(values, axis=0)
    places = np.asarray(shares, float) * (len(ordered) - 1)
    low, high = (ordered[rounded(places).astype(np.int64)] for rounded in (np.floor, np.ceil))
    part = (places % 1).reshape(places.shape + (1,) * (ordered.ndim - 1))
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(np.where(low == high, low, low * (1 - part) + high * part))


def feasible_values(values: Floats, maxcv: Floats | None) -> Floats:
    """The values, with NaN for those of infeasible points, however good they look."""
    return values if maxcv is None else np.where(maxcv == 0, values, np.nan)


def nan_as_worst(costs: ArrayLike) -> Floats:
    """Costs with NaN and infinity as the worst finite value."""
    return np.nan_to_num(np.array(costs, np.float64), nan=_WORST)


@dataclass(frozen=True, eq=False)
class Sample:
    """What each run has `found`, and by how much that answer violates a constraint or a limit.

    Near zero, rounding errors are relative to the function's `scale`.
    """

    raw_values: Floats
    maximize: bool = False
    scale: float = 0.0
    maxcv: Floats | None = None

    @cached_property
    def values(self) -> Floats:
        """The values by which the runs are judged. An infeasible answer's is NaN."""
        return feasible_values(self.raw_values, self.maxcv)

    @cached_property
    def costs(self) -> Floats:
        """The values with lower as better, and a failure as the worst."""
        return nan_as_worst(-self.values if self.maximize else self.values)

    @property
    def infeasible(self) -> int:
        """How many runs have no feasible answer."""
        return 0 if self.maxcv is None else int(np.count_nonzero(self.maxcv))

    @property
    def failed(self) -> int:
        """How many of the others found no finite value."""
        return int(np.count_nonzero(self.costs == _WORST)) - self.infeasible

    def with_failures(self, figure: Any) -> Any:
        """A figure of these runs, with those two counts beside it unless they are 0."""
        return with_failures(figure, self.failed, self.infeasible)

    @property
    def mean(self) -> float:
        """Not finite if a run is failed or infeasible."""
        return mean(self.values)

    @property
    def median(self) -> float:
        """Over all runs, with the failed ones last."""
        return self.quantile(0.5)

    @property
    def sd(self) -> float | None:
        """The standard deviation, which one run does not have."""
        if len(self.values) < 2:
            return None
        with np.errstate(invalid="ignore"):
            unit = 2.0 ** np.floor(np.log2(np.abs(self.values).max() or 1))  # no square overflows
            return float(np.std(self.values / unit, ddof=1)) * float(unit)

    def quantile(self, share: float) -> float:
        """Over all runs, as the median."""
        return float(quantiles(self.values, share, self.maximize))


def pooled(samples: Sequence[Sample], runs: Sequence[int | None] = ()) -> Sample:
    """Samples of one problem as one: the first so many `runs` of each, or all of them."""
    parts = list(itertools.zip_longest(samples, runs))
    found = np.concatenate([own.raw_values[:n] for own, n in parts])
    maxcv = [
        (np.zeros(len(own.raw_values)) if own.maxcv is None else own.maxcv)[:n] for own, n in parts
    ]
    scale = max(own.scale for own in samples)
    return Sample(found, samples[0].maximize, scale, np.concatenate(maxcv))


def scale_of(values: Floats) -> float:
    """The usual size of a function's values. It is at most 1, or a penalty would tie all runs."""
    sizes = np.abs(values[np.isfinite(values)])
    return min(1.0, float(quantiles(sizes, 0.5))) if len(sizes) else 0.0


def _tied(costs: Floats, scale: float) -> Floats:
    """The costs, with those that only rounding parts made equal."""
    halves = np.sort(costs) / 2  # whose differences never overflow
    apart = np.diff(halves) > _ROUNDING * np.maximum(np.abs(halves[1:]), scale / 2)
    firsts = halves[np.r_[True, apart]]
    return 2 * firsts[np.searchsorted(firsts, costs / 2, "right") - 1]


def _tied_runs(first: Sample, second: Sample) -> Floats:
    return _tied(np.concatenate([first.costs, second.costs]), max(first.scale, second.scale))


def mean_costs(samples: Sequence[Sample]) -> Floats:
    """The mean costs of samples on one problem, where a failed or infeasible run outweighs all.

    So those with the least share of such runs would tie, and count by their other runs.

    >>> mean_costs([Sample(np.array([np.nan, 1, 3])), Sample(np.array([np.nan, 2, 4]))]).tolist()
    [2.0, 3.0]
    """
    shares = [np.mean(sample.costs == _WORST) for sample in samples]
    fewest = min(shares)
    counted = [
        sample.costs[sample.costs < _WORST] if share == fewest < 1 else sample.costs
        for sample, share in zip(samples, shares, strict=True)
    ]
    return nan_as_worst([mean(costs) for costs in counted])


def tied_means(samples: Sequence[Sample]) -> Floats:
    """The same, with those that only rounding parts made equal."""
    return _tied(mean_costs(samples), max(sample.scale for sample in samples))


def tied_medians(samples: Sequence[Sample]) -> Floats:
    """Their median costs."""
    medians = np.array([quantiles(sample.costs, 0.5) for sample in samples])
    return _tied(nan_as_worst(medians), max(sample.scale for sample in samples))


def improvement(ours: Sample, theirs: Sample) -> float | None:
    """(theirs − ours) / max(|theirs|, |ours|) for two mean costs, in per cent.

    Dividing by |theirs| alone would give 1e25% against a rival that all but reaches a minimum of 0.
    """
    own, other = tied_means([ours, theirs]).tolist()
    if own == other:
        return 0.0
    if not np.isfinite([ours.mean, theirs.mean]).all():
        return None
    larger = max(abs(other), abs(own))
    return 100 * float(other / larger - own / larger)


# Two samples on each problem.


class Duel(NamedTuple):
    """A two-sided p-value, and whether the first side is ahead (1) or behind (−1) in two ways."""

    p: float
    by_ranks: int
    by_means: int

    def verdict(self, corrected_p: float) -> str:
        """What may be said of the first side. `MIXED` is a difference that the means contradict."""
        if corrected_p > ALPHA:
            return TIE
        if self.by_ranks != self.by_means:
            return MIXED
        return BETTER if self.by_ranks > 0 else WORSE


Pairs = Sequence[tuple[Sample, Sample]]  # one for each problem


def mann_whitney(pairs: Pairs) -> Duel:
    """Mann-Whitney's test on the runs. On several problems, run i counts once, by its mean rank.

    So the problems may share their random numbers, as they do in a sweep with a seed.
    """
    stats, count = scipy_stats(), len(pairs[0][0].values)
    ranks = np.sum([stats.rankdata(_tied_runs(*pair)) for pair in pairs], axis=0)
    by_means = int(np.sign(np.sum(np.sign(_leads_in_mean(pairs)))))
    if ranks.min() == ranks.max():
        return Duel(1.0, 0, by_means)
    test = stats.mannwhitneyu(ranks[:count], ranks[count:])
    middle = count * (len(ranks) - count) / 2
    return Duel(float(test.pvalue), int(np.sign(middle - test.statistic)), by_means)


def wilcoxon_over_problems(pairs: Pairs) -> Duel:
    """Wilcoxon's signed-rank test on the problems' means, as in the paper."""
    return _signed_rank(_leads_in_mean(pairs))


def wilcoxon_over_runs(first: Sample, second: Sample) -> Duel:
    """Wilcoxon's signed-rank test on runs that are paired by their seed."""
    own, other = np.split(_tied_runs(first, second) / 2, 2)
    return _signed_rank(other - own)


def _leads_in_mean(pairs: Pairs) -> Floats:
    return np.array([np.diff(tied_means(pair) / 2).item() for pair in pairs])


def _signed_rank(leads: Floats) -> Duel:
    """Equal pairs drop out.

    >>> _signed_rank(np.arange(15.0))  # the paper's p-value: 14 wins of 14
    Duel(p=0.0001220703125, by_ranks=1, by_means=1)
    """
    if not len(leads := leads[leads != 0]):
        return Duel(1.0, 0, 0)
    stats, signs = scipy_stats(), np.sign(leads)
    by_ranks = np.sign(signs @ stats.rankdata(np.abs(leads)))
    return Duel(float(stats.wilcoxon(leads).pvalue), int(by_ranks), int(np.sign(signs.sum())))


def holm(p_values: ArrayLike) -> Floats:
    """Holm's correction: with it, a false claim anywhere among these has at most their level.

    >>> holm([0.04, 0.01, 0.03]).tolist()
    [0.06, 0.03, 0.06]
    """
    flat = np.ravel(p_values).astype(float)
    order = np.argsort(flat)
    flat[order] = np.maximum.accumulate(flat[order] * np.arange(len(flat), 0, -1)).clip(max=1)
    return flat.reshape(np.shape(p_values))


# Many samples on each problem.


def _mean_ranks(means: ArrayLike) -> Floats:
    """Each contender's mean rank, from 1 for the best, by mean costs (problems, contenders)."""
    return np.asarray(scipy_stats().rankdata(means, axis=1).mean(axis=0))


class Friedman(NamedTuple):
    """Friedman's test, and the first contender against each other, with Holm's correction."""

    statistic: float
    p: float
    mean_ranks: list[float]
    corrected: list[float]
    verdicts: list[str]


def friedman(problems: Sequence[Sequence[Sample]]) -> Friedman:
    """On the means of three or more contenders. A difference of mean ranks is taken as normal."""
    means = np.array([tied_means(samples) for samples in problems])
    stats, ranks = scipy_stats(), _mean_ranks(means)
    all_equal = (means == means[:, :1]).all()
    statistic, p = (0, 1) if all_equal else stats.friedmanchisquare(*means.T)
    z = (ranks[1:] - ranks[0]) / np.sqrt(len(ranks) * (len(ranks) + 1) / (6 * len(problems)))
    corrected, signs = holm(2 * stats.norm.sf(np.abs(z))).tolist(), np.sign(z).astype(int).tolist()
    # A pair is judged only if Friedman's test has found any difference at all.
    verdicts = [
        Duel(own, sign, sign).verdict(max(own, p))
        for own, sign in zip(corrected, signs, strict=True)
    ]
    return Friedman(float(statistic), float(p), ranks.tolist(), corrected, verdicts)


@dataclass(frozen=True)
class Lead(Generic[Label]):
    """The contender with the best mean, or mean rank, and its duels up to the first not won.

    They go from the runner-up down. Their number calls for no correction, since a lead is claimed
    only if it holds against all. `factor` corrects for the leads that are claimed beside it.
    """

    best: Label
    duels: dict[Label, Duel]
    factor: float = 1.0

    @property
    def p(self) -> float:
        """The largest of its duels, or 1 if the best is not ahead of them all."""
        ahead = all(duel.by_ranks == duel.by_means == 1 for duel in self.duels.values())
        return min(1.0, self.factor * max(duel.p for duel in self.duels.values())) if ahead else 1.0

    def others(self, *verdicts: str) -> list[Label]:
        """The others against which the best gets one of these verdicts."""
        return [
            k for k, duel in self.duels.items() if duel.verdict(self.factor * duel.p) in verdicts
        ]

    @property
    def level(self) -> list[Label]:
        """Those of them that it has not been shown to beat. With none, it leads."""
        return self.others(TIE, MIXED, WORSE)

    def in_short(self) -> str:
        """The verdict, for a table's cell."""
        if self.others(MIXED):
            return "mixed: the ranks and the means disagree"
        if any(duel.by_means == 0 for duel in self.duels.values()):
            return TIE
        return f"{'within chance' if self.level else 'significant'} ({p_value(self.p)})"


def lead(problems: Sequence[Mapping[Label, Sample]]) -> Lead[Label]:
    """The lead among two or more contenders, each of which has runs on every problem."""
    labels, duels = list(problems[0]), {}
    ranks = _mean_ranks([tied_means([own[label] for label in labels]) for own in problems])
    best, *others = (labels[place] for place in np.argsort(ranks, kind="stable"))
    for other in others:
        duels[other] = duel = mann_whitney([(own[best], own[other]) for own in problems])
        if duel.verdict(duel.p) != BETTER:
            break  # there is no lead, whatever the others show
    return Lead(best, duels)


def leads(problems: Sequence[Mapping[Label, Sample]]) -> list[Lead[Label]]:
    """Each problem's own lead, with Holm's correction for the number of problems."""
    found = [lead([samples]) for samples in problems]
    corrected = holm([each.p for each in found]).tolist()
    return [
        Lead(each.best, each.duels, p / each.p if 0 < each.p < 1 else len(found))
        for each, p in zip(found, corrected, strict=True)
    ]


def unequal_budgets(evaluations: Mapping[str, int], best: str) -> str:
    """A warning to stand beside a verdict, if the `best` and another made unequal evaluations."""
    own, fewest = evaluations[best], min(evaluations, key=evaluations.__getitem__)
    other = fewest if evaluations[fewest] < own else max(evaluations, key=evaluations.__getitem__)
    if evaluations[other] == own:
        return ""
    return (
        f"The budgets are unequal: {best} made up to {own:,} evaluations a run, and {other} "
        f"up to {evaluations[other]:,}."
    )
