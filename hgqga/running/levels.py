"""A run, level by level."""

import itertools
from dataclasses import dataclass

import numpy as np

from hgqga.arrays import Floats
from hgqga.genetics.selection import best_place
from hgqga.running.result import Result


@dataclass(frozen=True, eq=False)
class Level:
    """The generations of one level, together."""

    number: int
    granule: Floats  # (d, 2); for a granule that moved, the box around all its places
    x: Floats
    fun: Floats
    best: int  # the place of the level's best point


def levels_of(result: Result) -> list[Level]:
    """The run's levels, in order."""
    maximize = result.settings["maximize"]
    levels = []
    for number, group in itertools.groupby(result.generations, lambda each: each.level):
        generations = list(group)
        x = np.vstack([each.x for each in generations])
        fun = np.concatenate([each.fun for each in generations])
        corners = np.vstack([x, *(each.granule.T for each in generations)])
        granule = np.column_stack([corners.min(axis=0), corners.max(axis=0)])
        levels.append(Level(number, granule, x, fun, best_place(fun, maximize)))
    return levels
