"""Warm start: rebuilds the search state from earlier evaluations.

They carry no labels, so their layout has to tell. A point far from all earlier ones is a sample,
and a crowd around the best point is a descent. Only a bounded number are looked at closely.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hgqga.algorithms.adaptive.archive import Archive, Evaluation, Starts
from hgqga.algorithms.adaptive.bfgs import DIFFERENCE
from hgqga.algorithms.adaptive.coordinate_search import lined_up, parents_among
from hgqga.algorithms.adaptive.latin_hypercube import BROOD
from hgqga.algorithms.adaptive.quadratic import Quadratic, close_model, close_points
from hgqga.algorithms.adaptive.space import Claims, Subspace
from hgqga.algorithms.adaptive.trust_region import TrustRegion
from hgqga.arrays import Floats, Ints

_EXAMINED = 600  # of the lowest evaluations, and as many from all over
_LATEST = 2000
_APART = 0.015  # for each variable: the least distance of a sample from the earlier ones
_CROWDED = 0.1  # of the cube's diagonal: the widest region of a descent that is under way
_CONVERGED = 1e-6  # a radius
_RESHAPINGS = 12
_LINE_SEARCH = 70  # evaluations: the most between one set of differences and the next
_CLOUD = 4  # evaluations for each variable, that show where CMA-ES had got to
_CLOUD_SPREAD = 6.0  # the most that their distances from the best point may differ, as a factor


class Unfinished(NamedTuple):
    """A descent that earlier evaluations show, with its region in the cube."""

    centre: Evaluation
    region: TrustRegion
    by_bfgs: bool


class WarmStart:
    """Marks an archive's samples and recent rows, and works out which search was under way."""

    def __init__(self, archive: Archive, claims: Claims, starts: Starts) -> None:
        self._archive, self._claims, self._starts = archive, claims, starts
        rows, places = np.arange(archive.count), archive.places
        order = archive.ranked(rows)
        self._mark_samples(order)
        squares = np.square(places - places[order[0]]).sum(axis=1)
        capacity = archive.recent.maxlen or 0
        nearest = np.lexsort((archive.heights, squares))[: 4 * capacity]
        distinct = np.sort(np.unique(places[nearest], axis=0, return_index=True)[1])
        archive.recent.clear()  # the farthest are forgotten first
        archive.recent.extend(nearest[distinct][:capacity][::-1].tolist())
        self.latest = rows[-_LATEST:]
        # Whether the last points each differ from an earlier one in a single variable.
        self.along_axes = claims.cube.graded.sum() > 1 and _along_axes(places[self.latest])

    def parents(self) -> tuple[Floats, Floats] | None:
        """The two places that an earlier opening has crossed, if any has."""
        return parents_among(self._archive.places[self.latest], self._claims.cube.graded)

    @property
    def has_sampled(self) -> bool:
        """Whether the evaluations end in a brood of samples, from which a search is due."""
        return np.array_equal(list(self._archive.samples)[-BROOD:], self.latest[-BROOD:])

    def descent(self) -> Unfinished | None:
        """The descent at the best point or, if that has converged, the one that came last.

        If there never was one at the best point, that point becomes a start.
        """
        archive = self._archive
        if archive.best is None:
            return None
        found = self._descent_at(archive.best, np.array(archive.recent))
        if found is None and not self._starts.match(archive.best):
            self._starts.add(archive.best)
        last = archive[archive.ranked(self.latest[-archive.cube.variables - 2 :])[0]]
        if (
            found is None
            or found.region.radius > _CONVERGED
            or last.failed
            or last.row in archive.samples
        ):
            return found
        rows = self.latest[-(archive.recent.maxlen or 0) // 2 :]
        archive.recent.extend(np.setdiff1d(rows, archive.recent).tolist())
        return self._descent_at(self._lowest_near(last, rows), rows) or found

    def _lowest_near(self, last: Evaluation, rows: Ints) -> Evaluation:
        squares = np.square(self._archive.places[rows] - last.place).sum(axis=1)
        nearest = rows[squares.argsort(kind="stable")[: close_points(len(last.place))]]
        return self._archive[self._archive.ranked(nearest)[0]]

    def _descent_at(self, centre: Evaluation, rows: Ints) -> Unfinished | None:
        archive, cube = self._archive, self._claims.cube
        real = Subspace(self._claims, centre.place, cube.real)
        region = _region_of_differences(real.own(archive.places), archive.heights, centre.row)
        if region is not None and not centre.violation:
            return Unfinished(centre, real.widened(region), by_bfgs=True)
        ordered = Subspace(self._claims, centre.place, cube.ordered)
        rows = rows[ordered.holds(archive.places[rows])]
        places, rises = ordered.own(archive.places[rows]), archive.heights[rows] - centre.height
        if ordered.size and (region := _region_of_model(ordered.own(centre.place), places, rises)):
            return Unfinished(centre, ordered.widened(region), by_bfgs=False)
        return None

    def cloud(self, subspace: Subspace, best: Evaluation) -> TrustRegion | None:
        """The ellipsoid of the last points, if they lie about `best` as a population does."""
        variables, centre = subspace.size, subspace.own(best.place)
        rows = self.latest[-_CLOUD * variables - 10 :]
        offsets = subspace.own(self._archive.places[rows]) - centre
        near, far = np.quantile(np.sqrt(np.square(offsets).sum(axis=1)), [0.2, 1.0])
        if len(offsets) <= _CLOUD * variables or not far < _CLOUD_SPREAD * near:
            return None
        variances, axes = np.linalg.eigh(offsets.T @ offsets * (variables / len(offsets)))
        # So few points exaggerate a cloud's narrowness.
        return TrustRegion.along(centre, axes, np.sqrt(variances + 0.01 * variances.mean()))

    def _mark_samples(self, order: Ints) -> None:
        """Take as samples the examined points that lie apart from every earlier one that does."""
        archive = self._archive
        spread = np.arange(0, archive.count, math.ceil(archive.count / _EXAMINED))
        rows = np.union1d(order[:_EXAMINED], spread)
        places, distance = archive.places[rows], _APART * archive.cube.variables
        apart = archive.heights[rows] < math.inf
        for index, row in enumerate(rows):
            if apart[index]:
                apart &= np.square(places - places[index]).sum(axis=1) >= distance**2
                self._starts.add(archive[row], rows)
                archive.add_sample(archive[row])


def _along_axes(places: Floats) -> bool:
    last = range(max(1, len(places) - 2 * places.shape[1] - 6), len(places))
    return 2 * sum(lined_up(places[row], places[:row]) for row in last) > len(last)


def _region_of_differences(places: Floats, heights: Floats, best: int) -> TrustRegion | None:
    """The region of a BFGS that has led to the best point.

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


def _region_of_model(best: Floats, places: Floats, rises: Floats) -> TrustRegion | None:
    """The region that just holds the best point's neighbours, shaped by their model."""
    variables = len(best)
    usable = np.isfinite(rises) & (np.abs(places - best).max(axis=1) > 1e-15)
    places, rises = places[usable], rises[usable]
    if len(places) <= variables:
        return None
    region = TrustRegion.ball(best, 1.0)
    flat = Quadratic.level(variables)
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
