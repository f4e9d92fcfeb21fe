"""The studies' tests, by SciPy, with an answer for samples that it has none for."""

import sys

import numpy as np
from numpy.typing import ArrayLike

from hgqga.arrays import Floats


def mean(values: Floats) -> float:
    """The mean, even of penalties such as 1e308 whose sum would overflow."""
    with np.errstate(invalid="ignore"):
        return float(np.sum(values / len(values)))


def median(costs: Floats) -> float:
    """The median, with NaN as the worst cost.

    >>> median(np.array([np.nan, 1e308, 1e308, 0]))
    1e+308
    """
    ordered = np.sort(costs)
    return float(ordered[(len(costs) - 1) // 2]) / 2 + float(ordered[len(costs) // 2]) / 2


def signed_rank(first: ArrayLike, second: ArrayLike) -> float:
    """The two-sided p-value of Wilcoxon's test on paired costs. Identical samples give 1.

    >>> signed_rank(range(14), range(1, 29, 2))  # the paper's p-value: 14 wins of 14
    0.0001220703125
    """
    from scipy import stats  # late: it takes a third of a second to load

    a, b = rankable(first), rankable(second)
    differences = (a / 2 - b / 2)[a != b]
    return float(stats.wilcoxon(differences).pvalue) if len(differences) else 1.0


def rankable(costs: ArrayLike) -> Floats:
    """Costs with NaN and infinity as the worst finite value."""
    return np.nan_to_num(np.array(costs, np.float64), nan=sys.float_info.max)


def improvement(ours: float, theirs: float) -> float | None:
    """(theirs − ours) / max(|theirs|, |ours|) for two mean costs, in per cent.

    Dividing by |theirs| alone would give 1e25% against a rival that all but reaches a minimum of 0.
    """
    if ours == theirs:
        return 0.0
    if not np.isfinite([ours, theirs]).all():
        return None
    larger = max(abs(theirs), abs(ours))
    return 100 * (theirs / larger - ours / larger)
