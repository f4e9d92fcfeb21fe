"""A sweep's statistics: each job's runs in a few numbers, the best setting, and its lead."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from hgqga.arrays import Floats
from hgqga.studies.statistics import mean, rankable

ALPHA = 0.05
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
    ordered = np.sort(np.where(np.isnan(values), -math.inf if maximize else math.inf, values))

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

    Only settings that have costs on every problem take part. The best is held against each other
    by the Mann-Whitney test, with the problems combined by Stouffer's method. Its p-value is
    doubled since the data chose the direction, and needs no more correction for the number of
    settings: a lead is claimed only if it holds against all of them.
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
    """Twice the one-sided p-value that the first sample of each pair is the lower."""
    telling = [
        (ours, theirs)
        for ours, theirs in pairs
        if len(ours) + len(theirs) > 2 and len(np.unique([*ours, *theirs])) > 1
    ]
    if not telling:
        return 1.0
    from scipy import stats  # late: it takes a third of a second to load

    each = [stats.mannwhitneyu(*pair, alternative="less").pvalue for pair in telling]
    combined = stats.combine_pvalues(np.clip(each, 1e-300, 1 - 1e-12), method="stouffer")
    return min(1.0, 2 * float(combined.pvalue))
