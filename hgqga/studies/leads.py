"""A sweep's statistics: each job's runs in a few numbers, the best setting, and its lead."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from hgqga.arrays import Floats
from hgqga.studies.statistics import mean, rankable

ALPHA = 0.05
_RUNS_FOR_A_MEAN = 20  # with fewer, a mean of such skewed values is far from normal
_DIGITS = 12  # values that agree this far differ only by rounding

Setting = TypeVar("Setting", bound=Hashable)


@dataclass(frozen=True)
class Lead(Generic[Setting]):
    """`p` is the largest against any other setting, and `level` holds those above `ALPHA`."""

    best: Setting
    p: float
    level: list[Setting]


def described(values: Floats, maximize: bool) -> dict[str, float | None]:
    """The mean, median, standard deviation and quartiles. A run with no value ranks last.

    >>> described(np.array([1.0, 2.0, 6.0]), maximize=False)
    {'mean': 3.0, 'median': 2.0, 'spread': 2.6457513110645907, 'q1': 1.5, 'q3': 4.0}
    """
    ordered = -np.sort(-values)[::-1] if maximize else np.sort(values)

    def quantile(share: float) -> float:
        place = share * (len(ordered) - 1)
        low, high = (float(ordered[rounded(place)]) for rounded in (math.floor, math.ceil))
        return low if low == high else low * (1 - place % 1) + high * (place % 1)

    spread = None
    if len(values) > 1:
        with np.errstate(invalid="ignore"):
            unit = 2.0 ** np.floor(np.log2(np.abs(values).max() or 1))  # no square overflows
            spread = float(np.std(values / unit, ddof=1)) * float(unit)
    quartiles = {"q1": quantile(0.25), "q3": quantile(0.75)}
    return {"mean": mean(values), "median": quantile(0.5), "spread": spread, **quartiles}


def lead(problems: Sequence[Mapping[Setting, Floats]]) -> Lead[Setting] | None:
    """The setting with the lowest mean cost or, over several problems, the best mean rank.

    Only settings that have costs on every problem take part. The number of settings calls for no
    correction, since a lead is claimed only if it holds against each of them.
    """
    settings = [each for each in problems[0] if all(each in problem for problem in problems)]
    if len(settings) < 2:
        return None
    costs = [[_rounded(rankable(problem[each])) for each in settings] for problem in problems]
    means = np.array([[mean(runs) for runs in problem] for problem in costs])
    ordered = np.sort(means, axis=1)
    ranks = sum(  # equals share their ranks
        np.searchsorted(row, own, "left") + np.searchsorted(row, own, "right")
        for row, own in zip(ordered, means, strict=True)
    )
    best, *others = np.argsort(ranks, kind="stable").tolist()
    p = {other: _p_value([(c[best], c[other]) for c in costs]) for other in others}
    level = [settings[other] for other in others if p[other] > ALPHA]
    return Lead(settings[best], max(p.values()), level)


def _rounded(costs: Floats) -> Floats:
    fractions, exponents = np.frexp(np.clip(costs, -1e308, 1e308))
    return np.asarray(np.ldexp(np.round(fractions, _DIGITS), exponents))


def _p_value(pairs: Sequence[tuple[Floats, Floats]]) -> float:
    """How often chance would put the first sample of each pair as far ahead, or as far behind.

    Ranks (Mann-Whitney) show a small lead in most runs, and the mean (Welch) a large one in a
    few. The lesser p counts, with Bonferroni's correction. Problems combine by Stouffer's method.
    """
    pairs = [pair for pair in pairs if len(np.unique(np.concatenate(pair))) > 1]
    if not pairs or (len(pairs) == 1 and len(np.concatenate(pairs[0])) == 2):
        return 1.0
    from scipy import stats  # late: it takes a third of a second to load

    tests: list[Any] = [[stats.mannwhitneyu(*pair, alternative="less").pvalue for pair in pairs]]
    if all(len(runs) >= _RUNS_FOR_A_MEAN for pair in pairs for runs in pair):
        scaled = [[runs / np.abs(np.concatenate(pair)).max() for runs in pair] for pair in pairs]
        moments = [[(r.mean(), r.std(ddof=1), len(r)) for r in pair] for pair in scaled]
        welch = stats.ttest_ind_from_stats
        with np.errstate(divide="ignore", invalid="ignore"):  # runs may all be equal
            tests.append(
                [welch(*a, *b, equal_var=False, alternative="less")[1] for a, b in moments]
            )
    clipped = np.clip(np.nan_to_num(tests, nan=0.5), 1e-300, 1 - 1e-12)
    least = min(stats.combine_pvalues(each, method="stouffer").pvalue for each in clipped)
    return min(1.0, 2 * len(tests) * float(least))
