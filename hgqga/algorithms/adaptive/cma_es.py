"""CMA-ES, for where ripples, steps or kinks mislead a descent.

Its population is large, and only the most promising few are evaluated. A surrogate of the points
nearby ranks the rest.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from hgqga.algorithms.adaptive.archive import Archive, Evaluation, lowest, pressed
from hgqga.algorithms.adaptive.gaussian_process import Smoother
from hgqga.algorithms.adaptive.quadratic import worst_for_failed
from hgqga.algorithms.adaptive.space import Box, Subspace
from hgqga.algorithms.adaptive.trust_region import TrustRegion, length
from hgqga.arrays import Floats
from hgqga.fitness import violation_of

_POPULATION = 5  # times the usual, 4 + 3 ln(variables)
_EVALUATED = 0.07  # of a population
_MAX_UPDATES = 4  # after one generation
_POINTS_PER_VARIABLE, _MAX_POINTS = 12, 100  # that the surrogate rests on
_REACH = 3.0  # radii, within which they lie
_KNEE = 3.0  # times the median rise
_MAX_CONDITION = 1e12
_LEAST_RADIUS = 1e-12
_ROUNDING = 1e-14
_CLOSED_IN = 15.0  # the shrinkage after which it should have beaten its start, or left it behind
_PACE_GENERATIONS = 15  # and one for each variable
_PACE_MARGIN = 5.0


class CMAES:
    """A `Method` whose population lies about the surface of `region`."""

    def __init__(
        self, archive: Archive, subspace: Subspace, start: Evaluation, region: TrustRegion
    ) -> None:
        self.best, self._archive, self._subspace, self._region = start, archive, subspace, region
        self._start, self._first_radius = start, region.radius
        self._size = size = subspace.size
        self._pairs = round(_POPULATION * (4 + 3 * math.log(size)) / 2)
        self._few = round(_EVALUATED * 2 * self._pairs)
        self._path, self._sigma_path = np.zeros(size), np.zeros(size)
        self._population = np.empty((0, size))
        self._smoother: Smoother | None = None
        self._lows: deque[float] = deque(maxlen=_PACE_GENERATIONS + size)
        # Not the run's recent rows, where a descent's would crowd the rest out.
        samples = archive.ranked(archive.samples)
        samples = samples[subspace.holds(archive.places[samples])]
        self._rows = deque(samples[: _MAX_POINTS // 2].tolist(), maxlen=2 * _MAX_POINTS)

    def granule(self) -> Box:
        """The box around the region."""
        return self._subspace.box(self._region.centre, self._region.extent)

    def ask(self, room: int) -> list[Floats]:
        """The most promising of a new population."""
        if self._ended():
            return []
        self._population = places = self._breed()
        count = self._pairs  # at first, with nothing to choose by
        if self._smoother is not None:
            places, count = self._ranked(places), max(self._few, min(room, self._pairs))
        return self._subspace.claim_at(places[:count])

    def learn(self, evaluations: list[Evaluation]) -> None:
        """Fit the surrogate, rank the population, and move towards its better half."""
        self.best = lowest(self.best, *evaluations)
        self._lows.append(lowest(*evaluations).height)
        self._rows.extend(evaluation.row for evaluation in evaluations)
        first, self._smoother = self._smoother is None, self._fit()
        if self._smoother is not None:
            self._adapt(self._ranked(self._population))
            # A larger generation has paid for further updates, by the surrogate alone.
            for _ in range(1, 1 if first else min(len(evaluations) // self._few, _MAX_UPDATES)):
                self._adapt(self._ranked(self._breed()))

    def _fit(self) -> Smoother | None:
        """A surrogate of the nearest rows' heights and excesses, unless those are level."""
        archive, rows = self._archive, np.array(self._rows)
        places = self._subspace.own(archive.places[rows])
        squares = np.square(self._region.coordinates(places)).sum(axis=1)
        count = max(int((squares < _REACH**2).sum()), 2 * self._size + 2)
        count = min(count, _POINTS_PER_VARIABLE * (self._size + 1), _MAX_POINTS)
        nearest = squares.argsort(kind="stable")[:count]
        outputs = worst_for_failed(
            archive.heights[rows[nearest]], archive.pressed(archive.excess[rows[nearest]])
        )
        if not np.ptp(outputs, axis=0).any():
            return None
        rises = (outputs[:, 0] - outputs[:, 0].min()) / (np.ptp(outputs[:, 0]) or 1.0)
        # A few great heights would drown the rest.
        outputs[:, 0] = pressed(rises, _KNEE * max(float(np.median(rises)), 1e-100))
        return Smoother(self._region.coordinates, places[nearest], outputs)

    def _ranked(self, places: Floats) -> Floats:
        """The places, in the order that the known constraints and the surrogate give them."""
        assert self._smoother is not None  # it is asked only after a fit
        subspace, claims = self._subspace, self._subspace.claims
        points = claims.cube.point(subspace.place(places))
        outputs = self._smoother.mean(subspace.of(points))
        known = [] if claims.repair is None else [claims.repair.violation(points)]
        return places[np.lexsort((outputs[:, 0], violation_of(outputs[:, 1:]), *known))]

    def _breed(self) -> Floats:
        """A population, in mirrored pairs."""
        region, rng = self._region, self._subspace.claims.rng
        half = rng.normal(size=(self._pairs, self._size)) / math.sqrt(self._size)
        steps = region.radius * np.vstack([half, -half]) @ region.shape
        return np.clip(region.centre + steps, 0.0, 1.0)

    def _adapt(self, ranked: Floats) -> None:
        """The update of CMA-ES. σ is the radius over √variables, and C is the shape squared."""
        region, size, parents = self._region, self._size, self._pairs
        sigma = region.radius / math.sqrt(size)
        steps = (ranked - region.centre) / sigma
        best, worst = steps[:parents], steps[::-1][:parents]
        weights = math.log(parents + 0.5) - np.log(np.arange(1, parents + 1))
        weights /= weights.sum()
        mass, step = 1 / float(weights @ weights), weights @ best

        rate = (mass + 2) / (size + mass + 5)
        damping = 1 + rate + 2 * max(0.0, math.sqrt((mass - 1) / (size + 1)) - 1)
        self._sigma_path *= 1 - rate
        self._sigma_path += math.sqrt(rate * (2 - rate) * mass) * (region.inverse @ step)
        excess = length(self._sigma_path) / math.sqrt(size - 0.5 + 0.125 / size) - 1
        radius = region.radius * math.exp(min(1.0, rate / damping * excess))

        rate = (4 + mass / size) / (size + 4 + 2 * mass / size)
        self._path *= 1 - rate
        if excess < 0.4 + 2 / (size + 1):
            self._path += math.sqrt(rate * (2 - rate) * mass) * step
        one = 2 / ((size + 1.3) ** 2 + mass)
        many = min(0.4, 2 * (mass - 1.75 + 1 / mass) / ((size + 2) ** 2 + mass))
        # The worst steps count against their directions, by no more than keeps C positive.
        against = min(many, (1 - one - many) / size)
        squares = np.square(worst @ region.inverse).sum(axis=1) + _ROUNDING
        covariance = (1 - one - many + against) * region.shape @ region.shape
        covariance += one * np.outer(self._path, self._path) + many * (best.T * weights) @ best
        covariance -= against * (worst.T * (weights * size / squares)) @ worst

        variances, axes = np.linalg.eigh(covariance)
        lengths = np.sqrt(np.maximum(variances, variances[-1] / _MAX_CONDITION))
        unit = TrustRegion.along(region.centre + sigma * step, axes, lengths)
        self._path /= unit.radius
        self._region = replace(unit, radius=min(radius * unit.radius, math.sqrt(size) / 2))

    def _ended(self) -> bool:
        if self._region.radius < _LEAST_RADIUS or (self._lows and self._smoother is None):
            return True
        closed_in = self._region.radius < self._first_radius / _CLOSED_IN
        if closed_in and self.best is self._start:
            # It is on its way back to a point that a descent has already polished.
            start = self._subspace.own(self._start.place)
            return length(self._region.coordinates(start)) < _REACH or self._stalls()
        return self._stalls()

    def _stalls(self) -> bool:
        """Whether its latest generations are level, or cannot beat the run's best point."""
        if len(self._lows) != self._lows.maxlen:
            return False
        lows = sorted(self._lows)
        spread = lows[len(lows) * 3 // 4] - lows[0]
        level = not spread > _ROUNDING * abs(lows[0])
        return level or lows[0] - _PACE_MARGIN * spread > self._archive.least
