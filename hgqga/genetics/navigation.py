"""From one level's granule to the next: the paper's rule, and the centred one."""

from dataclasses import dataclass

import numpy as np

from hgqga.arrays import Floats, Mask
from hgqga.genetics.granule import Granule

Edges = tuple[Floats, Floats]  # low and high, each (runs, variables)


@dataclass(frozen=True, eq=False)
class Level:
    """A level that has just ended. Arrays are (runs, variables) unless they say otherwise."""

    number: int  # from 1
    low: Floats  # of its granule
    high: Floats
    step: Floats  # the spacing of its grid; for an integer variable, rounded up
    points: Floats  # (runs, generations, chromosomes, variables)
    values: Floats  # (runs, generations, chromosomes); lower is better
    best: Floats  # its best point, the earliest of equals
    found: Mask  # (runs,), false for a run that saw only NaN in this level
    best_so_far: Floats  # the best point of the whole run, x0 included
    bounds: Granule  # the problem's `low`, `high` and `whole`, each (variables,)


def paper(level: Level) -> Edges:
    """[best, best + step], or [upper − step, upper] at the problem's upper bound.

    A run that saw only NaN searches its granule again.
    """
    best, step, bounds = level.best, level.step, level.bounds
    with np.errstate(over="ignore", invalid="ignore"):  # one step may span all of float64
        # Half a step of slack absorbs rounding: the grid meets the upper bound exactly.
        room = bounds.high - best
        low = np.where(room < step / 2, np.maximum(bounds.high - step, bounds.low), best)
        high = np.where((room - step / 2 < step) | np.isinf(step), bounds.high, best + step)
    found = level.found[:, None]
    return np.where(found, low, level.low), np.where(found, high, level.high)


def centred(level: Level, zoom: float) -> Edges:
    """`zoom` times as wide, around the run's best point, and shifted to lie within the bounds."""
    best, bounds = level.best_so_far, level.bounds
    half = half_width(level.low, level.high, bounds.whole, zoom)
    with np.errstate(over="ignore"):  # an edge that overflows is then cut to its bound
        low = np.minimum(best - half, bounds.high - half - half)
        high = np.maximum(best + half, bounds.low + half + half)
    return np.maximum(low, bounds.low), np.minimum(high, bounds.high)


def half_width(low: Floats, high: Floats, whole: Mask, zoom: float) -> Floats:
    """Of the next centred granule. An integer's is rounded up, so it keeps its neighbours."""
    half = (high / 2 - low / 2) * zoom  # the whole width may overflow
    return np.where(whole, np.ceil(half), half)
