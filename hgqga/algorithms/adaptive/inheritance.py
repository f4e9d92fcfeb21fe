"""What a run makes of evaluations that it did not propose.

They carry no labels, so their layout has to tell. A point far from all earlier ones is a sample,
and a crowd around the best point is a descent. Only a bounded number are looked at closely.
"""

import math
from dataclasses import replace

import numpy as np

from hgqga.algorithms.adaptive.axes import lined_up
from hgqga.algorithms.adaptive.memory import Known, Memory, Ring, Starts, heights_of
from hgqga.algorithms.adaptive.model import Quadratic, close_model, close_points
from hgqga.algorithms.adaptive.newton import DIFFERENCE
from hgqga.algorithms.adaptive.region import TrustRegion
from hgqga.arrays import Floats, Ints

_EXAMINED = 600  # of the lowest evaluations, and as many from all over
_LATEST = 2000
_APART = 0.015  # for each variable: the least distance of a sample from the earlier ones
_CROWDED = 0.1  # of the cube's diagonal: the widest region of a descent that is under way
_RESHAPINGS = 12
_LINE_SEARCH = 70  # evaluations: the most between one set of differences and the next
_CLOUD = 4  # evaluations for each variable, that show where an evolution had got to
_CLOUD_SPREAD = 6.0  # the most that their distances from the best point may differ, as a factor


class Inheritance:
    """Fills the memory and the starts, and works out which search was under way."""

    def __init__(self, memory: Memory, starts: Starts, places: Floats, values: Floats) -> None:
        heights, variables = heights_of(values), places.shape[1]
        order = heights.argsort(kind="stable")
        _remember_samples(memory, starts, places, heights, order)
        squares = np.square(places - places[order[0]]).sum(axis=1)
        capacity = memory.recent.capacity
        nearest = _distinct(places, np.lexsort((heights, squares))[: 4 * capacity])[:capacity]
        for row in nearest[::-1]:  # the farthest are forgotten first
            memory.add(Known(places[row].copy(), float(heights[row])), sample=False)

        self.latest = Ring.of(places[-_LATEST:], heights[-_LATEST:])
        self.region: TrustRegion | None = None  # of the descent at the best point
        self.by_differences = False  # whether that descent was a `Newton`
        # Whether the last points each differ from an earlier one in a single variable.
        self.along_axes = variables > 1 and _along_axes(self.latest.places)
        if memory.best is not None:
            self.region = _region_of_differences(places, heights, int(order[0]))
            self.by_differences = self.region is not None
            self.region = self.region or _region_of_model(memory.best, memory.recent)
            if self.region is None and memory.best.height < starts.lowest:
                starts.add(memory.best)

    def cloud(self, best: Known) -> TrustRegion | None:
        """The ellipsoid of the last points, if they lie about `best` as a population does."""
        variables = len(best.place)
        offsets = self.latest.places[-_CLOUD * variables - 10 :] - best.place
        near, far = np.quantile(np.sqrt(np.square(offsets).sum(axis=1)), [0.2, 1.0])
        if len(offsets) <= _CLOUD * variables or not far < _CLOUD_SPREAD * near:
            return None
        variances, axes = np.linalg.eigh(offsets.T @ offsets * (variables / len(offsets)))
        # So few points exaggerate a cloud's narrowness.
        return TrustRegion.along(best.place, axes, np.sqrt(variances + 0.01 * variances.mean()))


def _remember_samples(
    memory: Memory, starts: Starts, places: Floats, heights: Floats, order: Ints
) -> None:
    """Take as samples the examined points that lie apart from every earlier one that does."""
    spread = np.arange(0, len(places), math.ceil(len(places) / _EXAMINED))
    rows = np.union1d(order[:_EXAMINED], spread)
    examined = Ring.of(places[rows], heights[rows])
    apart, distance = np.ones(len(rows), bool), _APART * places.shape[1]
    for row, place in enumerate(examined.places):
        if apart[row] and not (known := examined.known(row)).failed:
            apart &= np.square(examined.places - place).sum(axis=1) >= distance**2
            starts.add(known, examined)
            memory.samples.add(known)


def _distinct(places: Floats, rows: Ints) -> Ints:
    """The rows that repeat no earlier one's place."""
    return rows[np.sort(np.unique(places[rows], axis=0, return_index=True)[1])]


def _along_axes(places: Floats) -> bool:
    last = range(max(1, len(places) - 2 * places.shape[1] - 6), len(places))
    return 2 * sum(lined_up(places[row], places[:row]) for row in last) > len(last)


def _region_of_differences(places: Floats, heights: Floats, best: int) -> TrustRegion | None:
    """The region of a `Newton` that has led to the best point.

    Its differences, taken from the best point before them, are the rows of a symmetric matrix.
    """
    variables = places.shape[1]
    firsts = range(max(1, best - variables - _LINE_SEARCH), best + _LINE_SEARCH)
    if variables < 3 or firsts[0] > len(places) - variables:
        return None
    centre, found = int(heights[: firsts[0]].argmin()), None
    for first in firsts[: len(places) - variables + 1 - firsts[0]]:
        offsets = places[first : first + variables] - places[centre]
        size = np.abs(offsets).max()
        if 0 < size < 1e-3 and np.abs(offsets - offsets.T).max() < 1e-3 * size:
            found = offsets
        centre = first if heights[first] < heights[centre] else centre
    if found is None:
        return None
    lengths, axes = np.linalg.eigh(found)
    lengths = np.maximum(np.abs(lengths), 1e-7 * np.abs(lengths).max())
    return TrustRegion.along(places[best].copy(), axes, lengths / max(DIFFERENCE, lengths.max()))


def _region_of_model(best: Known, ring: Ring) -> TrustRegion | None:
    """The region that just holds the best point's neighbours, shaped by their model."""
    variables = len(best.place)
    usable = np.isfinite(ring.heights) & (np.abs(ring.places - best.place).max(axis=1) > 1e-15)
    places, rises = ring.places[usable], ring.heights[usable] - best.height
    if len(places) <= variables:
        return None
    region = TrustRegion.ball(best.place, 1.0)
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
