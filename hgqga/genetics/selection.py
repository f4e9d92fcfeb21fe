"""Which value is the best. NaN never is."""

import numpy as np

from hgqga.arrays import Floats, Ints, Mask


def best_of(fitness: Floats) -> tuple[Ints, Mask]:
    """The index of each row's least value (the earliest of equals), and whether the row has one.

    >>> best, found = best_of(np.array([[np.nan, np.inf, np.inf], [np.nan] * 3]))
    >>> int(best[0]), found.tolist()
    (1, [True, False])
    """
    least = np.fmin.reduce(np.asfortranarray(fitness), axis=1)  # far quicker over short rows
    return (fitness == least[:, None]).argmax(axis=1), ~np.isnan(least)


def best_place(values: Floats, maximize: bool) -> int:
    """The index of the best of some values, which are in the user's own sign."""
    return int(best_of((-values if maximize else values)[None])[0][0])


def improves(value: Floats, best: Floats) -> Mask:
    """Where a value is less than the best so far. Any number is better than NaN."""
    return ~(value >= best) & ~np.isnan(value)
