"""Which chromosome is the best."""

import numpy as np

from hgqga.arrays import Floats, Ints, Mask


def best_of(fitness: Floats) -> tuple[Ints, Mask]:
    """The place of each row's least value (the earliest of equals), and whether the row has one.

    NaN is never the best, so a row of NaNs has none.

    >>> best, found = best_of(np.array([[np.nan, np.inf, np.inf], [np.nan] * 3]))
    >>> int(best[0]), found.tolist()
    (1, [True, False])
    """
    missing = np.isnan(fitness)
    if not np.count_nonzero(missing):
        return fitness.argmin(axis=1), ~missing[:, 0]
    least = np.fmin.reduce(fitness, axis=1, keepdims=True)
    return (fitness == least).argmax(axis=1), ~np.isnan(least[:, 0])


def best_place(values: Floats, maximize: bool) -> int:
    """`best_of` for one row of values in the user's own sign."""
    return int(best_of((-values if maximize else values)[None])[0][0])
