"""From one level's granule to the next: the paper's rule, and the centred one."""

import math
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
    half = (level.high / 2 - level.low / 2) * zoom  # the whole width may overflow
    half = np.where(bounds.whole, np.ceil(half), half)  # an integer keeps its neighbours
    with np.errstate(over="ignore"):  # an edge that overflows is then cut to its bound
        low = np.minimum(best - half, bounds.high - half - half)
        high = np.maximum(best + half, bounds.low + half + half)
    return np.maximum(low, bounds.low), np.minimum(high, bounds.high)


def last_centred_span(span: int, levels: int, zoom: float) -> int:
    """The width of the last centred granule, for an integer variable of this width."""
    for _ in range(levels - 1):
        narrower = 2 * math.ceil(span / 2 * zoom)
        if narrower >= span:
            break
        span = narrower
    return span
