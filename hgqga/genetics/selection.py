"""Which evaluation is the best: feasible ones by value, then others by violation. NaN never is."""

import numpy as np

from hgqga.arrays import Floats, Ints, Mask

INFEASIBLE = 1e150  # a fitness above this is an infeasible point's. Its square is still finite


def violation_of(excess: Floats) -> Floats:
    """The greatest excess along the last axis, or 0. It is infinite where any is NaN."""
    worst = excess.max(axis=-1, initial=0.0)
    return np.where(np.isnan(worst), np.inf, worst)


def fitness_of(values: Floats, violation: Floats) -> Floats:
    """One number for each evaluation, whose order is that of the evaluations. Lower is better.

    A value of infinity or NaN is of no use whatever its violation, and stays as it is.

    >>> fitness_of(np.array([np.nan, 1.0, 2.0, 9.0]), np.array([0, 0.2, 0.1, 0])).argsort().tolist()
    [3, 2, 1, 0]
    """
    infeasible = INFEASIBLE * (1000 + np.log(np.clip(violation, 5e-324, 1e308)))
    fitness = np.where(violation > 0, infeasible, np.minimum(values, INFEASIBLE))
    return np.where(values < np.inf, fitness, values)


def best_of(fitness: Floats) -> tuple[Ints, Mask]:
    """The index of each row's least value (the earliest of equals), and whether the row has one.

    >>> best, found = best_of(np.array([[np.nan, np.inf, np.inf], [np.nan] * 3]))
    >>> int(best[0]), found.tolist()
    (1, [True, False])
    """
    least = np.fmin.reduce(np.asfortranarray(fitness), axis=1)  # far quicker over short rows
    return (fitness == least[:, None]).argmax(axis=1), ~np.isnan(least)


def best_place(fitness: Floats) -> int:
    """The index of the least in one row."""
    return int(best_of(fitness[None])[0][0])


def improves(value: Floats, best: Floats) -> Mask:
    """Where a value is less than the best so far. Any number is better than NaN."""
    return ~(value >= best) & ~np.isnan(value)
