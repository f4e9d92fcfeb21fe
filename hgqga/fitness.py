"""The order of evaluations: feasible ones by value, then infeasible ones by violation.

A fitness is one number that has this order, and lower is better. NaN is never the best.
"""

import numpy as np

from hgqga.arrays import Floats, Ints, Mask

INFEASIBLE = 1e150  # a fitness above this is an infeasible point's. Its square is still finite


def violation_of(excess: Floats) -> Floats:
    """Return the largest constraint excess along the last axis, or 0 if none is positive.

    The violation is infinite where any excess is NaN.
    """
    worst = excess.max(axis=-1, initial=0.0)
    return np.where(np.isnan(worst), np.inf, worst)


def fitness_of(values: Floats, violation: Floats) -> Floats:
    """Combine each objective value and its constraint violation into one number. Lower is better.

    A feasible point keeps its value. An infeasible one gets a huge number that grows with its
    violation, so it ranks after all feasible ones. A value of infinity or NaN stays as it is.

    >>> fitness_of(np.array([np.nan, 1.0, 2.0, 9.0]), np.array([0, 0.2, 0.1, 0])).argsort().tolist()
    [3, 2, 1, 0]
    """
    infeasible = INFEASIBLE * (1000 + np.log(np.clip(violation, 5e-324, 1e308)))
    fitness = np.where(violation > 0, infeasible, np.minimum(values, INFEASIBLE))
    return np.where(values < np.inf, fitness, values)


def best_indices(fitness: Floats) -> tuple[Ints, Mask]:
    """Return the index of each row's lowest number, and False for rows that are all NaN.

    The earliest of equal numbers wins, and a row of NaN gets the index 0.

    >>> best, found = best_indices(np.array([[np.nan, np.inf, np.inf], [np.nan] * 3]))
    >>> int(best[0]), found.tolist()
    (1, [True, False])
    """
    least = np.fmin.reduce(np.asfortranarray(fitness), axis=1)  # far quicker over short rows
    return (fitness == least[:, None]).argmax(axis=1), ~np.isnan(least)


def best_index(fitness: Floats) -> int:
    """Return the index of the lowest fitness in a one-dimensional array, ignoring NaN."""
    return int(best_indices(fitness[None])[0][0])


def improves(value: Floats, best: Floats) -> Mask:
    """Mark where `value` is lower than `best`. Any number counts as lower than NaN."""
    return ~(value >= best) & ~np.isnan(value)
