"""Warm start: rebuilds the state of a search from evaluations that were made earlier.

Nothing records which method proposed them, so that is inferred from where they lie. A point far
from all earlier ones is a sample, and a cluster around the best point is a descent. Only a bounded
number of them are examined closely.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hgqga.algorithms.adaptive.archive import Archive, Evaluation, StartCandidates
from hgqga.algorithms.adaptive.bfgs import FINITE_DIFFERENCE
from hgqga.algorithms.adaptive.coordinate_search import find_parents, shares_a_line
from hgqga.algorithms.adaptive.latin_hypercube import SET_SIZE
from hgqga.algorithms.adaptive.quadratic import Quadratic, fit_local_model, local_model_points
from hgqga.algorithms.adaptive.space import Reservations, Subspace
from hgqga.algorithms.adaptive.trust_region import TrustRegion
from hgqga.arrays import Floats, Ints

_EXAMINED_ROWS = 600  # the best so many may count as samples, and as many from all over the archive
_LATEST_ROWS = 2000
_SAMPLE_DISTANCE = 0.015  # times the variables: the least distance of a sample from earlier ones
_MAX_DESCENT_RADIUS = 0.1  # of the cube's diagonal; a wider cluster is no descent
_CONVERGED_RADIUS = 1e-6
_RESHAPINGS = 12
_MAX_LINE_SEARCH = 70  # evaluations between one set of finite differences and the next
_POPULATION_PER_VARIABLE = 4  # so many last evaluations show where CMA-ES had got to
_MAX_DISTANCE_RATIO = 6.0  # between a population's far and near points, seen from the best one


class UnfinishedDescent(NamedTuple):
    """The best point and the trust region of a local search that a previous run left off."""

    centre: Evaluation
    region: TrustRegion
    by_bfgs: bool


class WarmStart:
    """Reconstructs the state of a previous run's search from its evaluations alone.

    The constructor marks in the archive which points look like random samples, and which are
    nearest to the best. It adds the samples to `starts`, as possible starts of a local search.

    Attributes:
        latest_rows: the last rows of the archive, which are the ones that are searched for clues.
        ends_in_coordinate_search: True if most of the last points differ from an earlier one in a
            single variable.
    """

    def __init__(
        self, archive: Archive, reservations: Reservations, starts: StartCandidates
    ) -> None:
        self._archive, self._reservations, self._starts = archive, reservations, starts
        rows = np.arange(archive.count)
        best_first = archive.sort_best_first(rows)
        self._mark_samples(best_first)
        self._mark_recent(best_first[0])
        self.latest_rows = rows[-_LATEST_ROWS:]
        latest = archive.normalised[self.latest_rows]
        self.ends_in_coordinate_search = archive.cube.graded.sum() > 1 and _ends_along_axes(latest)

    def ends_in_samples(self) -> bool:
        """Return True if the previous run's last eight evaluations look like random samples."""
        return np.array_equal(list(self._archive.samples)[-SET_SIZE:], self.latest_rows[-SET_SIZE:])

    def find_parents(self) -> tuple[Floats, Floats] | None:
        """Return two earlier points whose coordinates were swapped to make a later one, or None."""
        return find_parents(self._archive.normalised[self.latest_rows], self._archive.cube.graded)

    def find_descent(self) -> UnfinishedDescent | None:
        """Return the point and trust region from which to continue a local search, or None.

        The search around the best point is preferred. If it has converged, the most recent search
        is taken. If the best point was never searched around, it is queued as the start of a new
        search, and the result is None.
        """
        archive = self._archive
        if archive.best is None:
            return None
        at_best = self._descent_at(archive.best, np.array(archive.recent))
        if at_best is None:
            if not self._starts.has_one_as_good_as(archive.best):
                self._starts.add(archive.best)
            return None
        last = archive[archive.sort_best_first(self.latest_rows[-archive.cube.variables - 2 :])[0]]
        if at_best.region.radius > _CONVERGED_RADIUS or last.failed or last.row in archive.samples:
            return at_best
        rows = self.latest_rows[-(archive.recent.maxlen or 0) // 2 :]
        archive.recent.extend(np.setdiff1d(rows, archive.recent).tolist())
        return self._descent_at(self._best_near(last, rows), rows) or at_best

    def find_population(self, subspace: Subspace, best: Evaluation) -> TrustRegion | None:
        """Return the search distribution of an interrupted CMA-ES, or None if there was none.

        CMA-ES is assumed if the last few dozen points all lie at similar distances from `best`.
        """
        variables, centre = subspace.size, subspace.project(best.normalised)
        rows = self.latest_rows[-_POPULATION_PER_VARIABLE * variables - 10 :]
        offsets = subspace.project(self._archive.normalised[rows]) - centre
        near, far = np.quantile(np.sqrt(np.square(offsets).sum(axis=1)), [0.2, 1.0])
        if len(rows) <= _POPULATION_PER_VARIABLE * variables or far >= _MAX_DISTANCE_RATIO * near:
            return None
        variances, axes = np.linalg.eigh(offsets.T @ offsets * (variables / len(offsets)))
        # So few points exaggerate how narrow the distribution is.
        return TrustRegion.from_axes(centre, axes, np.sqrt(variances + 0.01 * variances.mean()))

    def _mark_samples(self, best_first: Ints) -> None:
        """Add the earlier points that lie far from each other to the archive's `samples`.

        Such points are taken to have been drawn at random. `best_first` holds the archive's indices
        from best to worst. Only the best 600 points are examined, and 600 from all over the
        history.
        """
        archive = self._archive
        evenly_spaced = np.arange(0, archive.count, math.ceil(archive.count / _EXAMINED_ROWS))
        rows = np.union1d(best_first[:_EXAMINED_ROWS], evenly_spaced)
        normalised, distance = archive.normalised[rows], _SAMPLE_DISTANCE * archive.cube.variables
        is_far = archive.values[rows] < math.inf
        for index, row in enumerate(rows):
            if is_far[index]:
                is_far &= np.square(normalised - normalised[index]).sum(axis=1) >= distance**2
                self._starts.add(archive[row], rows)
                archive.add_sample(archive[row])

    def _mark_recent(self, best_row: int) -> None:
        """Refill the archive's `recent` indices with the distinct points nearest the best one."""
        archive, normalised = self._archive, self._archive.normalised
        squares = np.square(normalised - normalised[best_row]).sum(axis=1)
        capacity = archive.recent.maxlen or 0
        nearest = np.lexsort((archive.values, squares))[: 4 * capacity]
        distinct = np.sort(np.unique(normalised[nearest], axis=0, return_index=True)[1])
        archive.recent.clear()
        archive.recent.extend(nearest[distinct][:capacity][::-1].tolist())  # the farthest go first

    def _best_near(self, evaluation: Evaluation, rows: Ints) -> Evaluation:
        """Return the best point in the neighbourhood of `evaluation`, which may be itself.

        The neighbourhood is as many of the nearest `rows` as a local quadratic model is fitted to.
        """
        archive, centre = self._archive, evaluation.normalised
        squares = np.square(archive.normalised[rows] - centre).sum(axis=1)
        nearest = rows[squares.argsort(kind="stable")[: local_model_points(len(centre))]]
        return archive[archive.sort_best_first(nearest)[0]]

    def _descent_at(self, centre: Evaluation, rows: Ints) -> UnfinishedDescent | None:
        """Return the BFGS or trust-region descent that seems to have led to `centre`, or None.

        A trust region is inferred from the neighbours of `centre` among the archive's `rows`.
        """
        archive, cube = self._archive, self._archive.cube
        real = Subspace(self._reservations, centre.normalised, cube.real)
        region = _infer_bfgs_region(real.project(archive.normalised), archive.values, centre.row)
        if region is not None and not centre.violation:
            return UnfinishedDescent(centre, real.embed_region(region), by_bfgs=True)
        ordered = Subspace(self._reservations, centre.normalised, cube.ordered)
        if not ordered.size:
            return None
        rows = rows[ordered.contains(archive.normalised[rows])]
        neighbours = ordered.project(archive.normalised[rows])
        deltas = archive.values[rows] - centre.value
        region = _infer_trust_region(ordered.project(centre.normalised), neighbours, deltas)
        if region is None:
            return None
        return UnfinishedDescent(centre, ordered.embed_region(region), by_bfgs=False)


def _ends_along_axes(points: Floats) -> bool:
    """Return True if the last points seem to come from a coordinate search.

    That is so if most of them differ from some earlier point in only one coordinate.
    """
    last = range(max(1, len(points) - 2 * points.shape[1] - 6), len(points))
    return 2 * sum(shares_a_line(points[row], points[:row]) for row in last) > len(last)


def _infer_bfgs_region(points: Floats, values: Floats, best_row: int) -> TrustRegion | None:
    """Return a trust region shaped like the Hessian of an earlier BFGS search, or None.

    The result is None unless BFGS led to the best point. BFGS is recognised by its finite
    differences: a tiny step for each variable, whose vectors are the rows of a symmetric matrix.
    """
    variables = points.shape[1]
    firsts = range(max(1, best_row - variables - _MAX_LINE_SEARCH), best_row + _MAX_LINE_SEARCH)
    if variables < 3 or firsts[0] > len(points) - variables:
        return None
    centre, differences = int(values[: firsts[0]].argmin()), None
    for first in firsts[: len(points) - variables + 1 - firsts[0]]:
        offsets = points[first : first + variables] - points[centre]
        size = np.abs(offsets).max()
        if 0 < size < 1e-3 and np.abs(offsets - offsets.T).max() < 1e-3 * size:
            differences = offsets
        if values[first] < values[centre]:
            centre = first
    if differences is None:
        return None
    lengths, axes = np.linalg.eigh(differences)
    lengths = np.maximum(np.abs(lengths), 1e-7 * np.abs(lengths).max())
    lengths = lengths / max(FINITE_DIFFERENCE, lengths.max())
    return TrustRegion.from_axes(points[best_row].copy(), axes, lengths)


def _infer_trust_region(centre: Floats, points: Floats, deltas: Floats) -> TrustRegion | None:
    """Return a trust region that just holds the points nearest to `centre`, or None.

    It is shaped like the contours of a quadratic fitted to `deltas`, the points' values minus the
    centre's. There is none if the points are too few or too far for a local search.
    """
    variables = len(centre)
    usable = np.isfinite(deltas) & (np.abs(points - centre).max(axis=1) > 1e-15)
    points, deltas = points[usable], deltas[usable]
    if len(points) <= variables:
        return None
    region, no_model = TrustRegion.ball(centre, 1.0), Quadratic.zero(variables)
    for iteration in range(_RESHAPINGS + 1):
        distances = np.sqrt(np.square(region.to_z(points)).sum(axis=1))
        nearest = distances.argsort(kind="stable")[: local_model_points(variables)]
        region = replace(region, radius=region.radius * float(distances[nearest[variables // 2]]))
        if iteration == 0 and region.radius > _MAX_DESCENT_RADIUS * math.sqrt(variables):
            return None
        if iteration < _RESHAPINGS and deltas[nearest].any():
            z = region.to_z(points[nearest])
            region = region.reshape(fit_local_model(z, deltas[nearest], no_model))
    return region
