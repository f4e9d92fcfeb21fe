"""What a run makes of evaluations that it did not propose.

They carry no labels, so their layout has to tell: a point far from all earlier ones is a sample,
and a crowd around the best point is a descent. Only a bounded number are looked at closely.
"""

import math
from dataclasses import replace

import numpy as np

from hgqga.algorithms.adaptive.memory import Known, Memory, Ring, Starts
from hgqga.algorithms.adaptive.model import Quadratic, close_model, close_points
from hgqga.algorithms.adaptive.region import Region
from hgqga.arrays import Floats, Ints

_EXAMINED = 600  # of the lowest evaluations, and as many from all over
_APART = 0.015  # for each variable: the least distance of a sample from the earlier ones
_CROWDED = 0.1  # of the cube's diagonal: the widest region of a descent that is under way
_RESHAPINGS = 12


def absorb(memory: Memory, starts: Starts, places: Floats, values: Floats) -> Region | None:
    """Fill the memory and the starts. Returns the region of a descent at the best point, if any."""
    heights = np.where(np.isfinite(values), values / 2, math.inf)
    variables, order = places.shape[1], heights.argsort(kind="stable")
    spread = np.arange(0, len(places), math.ceil(len(places) / _EXAMINED))
    examined = _distinct(places, np.union1d(order[:_EXAMINED], spread))
    everything = Ring(len(examined), variables)
    for row in examined:
        everything.add(Known(places[row], float(heights[row])))
    samples = examined[_apart(places[examined], _APART * variables)]
    for row in samples:
        known = Known(places[row], float(heights[row]))
        starts.add(known, everything)
        if not known.failed:
            memory.samples.add(known)
    squares = np.square(places - places[order[0]]).sum(axis=1)
    nearest = _distinct(places, np.lexsort((heights, squares))[: 4 * memory.recent.capacity])
    for row in nearest[: memory.recent.capacity][::-1]:  # the farthest are forgotten first
        memory.add(Known(places[row], float(heights[row])), sample=False)
    return None if memory.best is None else _region(memory.best, memory.recent)


def _distinct(places: Floats, rows: Ints) -> Ints:
    """The rows that repeat no earlier one's place."""
    return rows[np.sort(np.unique(places[rows], axis=0, return_index=True)[1])]


def _apart(places: Floats, distance: float) -> list[int]:
    """The rows that lie at least `distance` from every earlier row that does."""
    kept, open_ = [], np.ones(len(places), bool)
    for row, place in enumerate(places):
        if open_[row]:
            kept.append(row)
            open_ &= np.square(places - place).sum(axis=1) >= distance**2
    return kept


def _region(best: Known, ring: Ring) -> Region | None:
    """The region that just holds the best point's neighbours, shaped by their model."""
    variables = len(best.place)
    usable = np.isfinite(ring.heights) & (np.abs(ring.places - best.place).max(axis=1) > 1e-15)
    places, rises = ring.places[usable], ring.heights[usable] - best.height
    if len(places) <= variables:
        return None
    region = Region.ball(best.place, 1.0)
    flat = Quadratic(np.zeros(variables), np.zeros((variables, variables)))
    for turn in range(_RESHAPINGS + 1):
        distances = np.sqrt(np.square(region.coordinates(places)).sum(axis=1))
        nearest = distances.argsort(kind="stable")[: close_points(variables)]
        region = replace(region, radius=region.radius * float(distances[nearest[variables // 2]]))
        if turn == 0 and region.radius > _CROWDED * math.sqrt(variables):
            return None
        if turn < _RESHAPINGS and rises[nearest].any():
            z = region.coordinates(places[nearest])
            region = region.reshaped(close_model(z, rises[nearest], flat))
    return region
