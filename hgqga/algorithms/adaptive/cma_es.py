"""Surrogate-assisted CMA-ES, for where ripples, steps or kinks mislead a trust-region descent.

The population is large, but only its most promising few are evaluated. A Gaussian process fitted
to the nearby evaluations ranks the whole of it.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from hgqga.algorithms.adaptive.archive import Archive, Evaluation, best_of, log_compress
from hgqga.algorithms.adaptive.gaussian_process import FixedKernelProcess
from hgqga.algorithms.adaptive.space import Box, Subspace
from hgqga.algorithms.adaptive.trust_region import TrustRegion, norm
from hgqga.arrays import Floats
from hgqga.fitness import violation_of

_POPULATION_FACTOR = 5  # times the usual size, which is 4 + 3 ln(variables)
_EVALUATED_SHARE = 0.07  # of a population
_MAX_UPDATES = 4  # after one generation
_MAX_CONDITION = 1e12

# The surrogate's data.
_POINTS_PER_VARIABLE, _MAX_POINTS = 12, 100
_NEAR = 3.0  # radii from the mean, within which points are used
_KNEE = 3.0  # a delta beyond this many times the median one is compressed

# Stopping.
_MIN_RADIUS = 1e-12
_ROUNDING = 1e-14
_SHRINKAGE = 15.0  # after shrinking this much, it should have beaten its start or left it behind
_RECENT_GENERATIONS = 15  # plus one for each variable
_RECENT_MARGIN = 5.0  # it gives up if this many times their spread would not beat the incumbent


class CMAES:
    """A search method that runs CMA-ES in a subspace, with a surrogate ranking each population.

    The search distribution is held as a `TrustRegion`, near whose surface the population lies.
    Its centre is the mean, its shape squared is the covariance C, and its radius is σ · √variables.
    """

    def __init__(
        self, archive: Archive, subspace: Subspace, start: Evaluation, region: TrustRegion
    ) -> None:
        self.best = self._start = start
        self._archive, self._subspace = archive, subspace
        self._region, self._first_radius = region, region.radius
        self._size = size = subspace.size
        self._parents = round(_POPULATION_FACTOR * (4 + 3 * math.log(size)) / 2)  # μ = λ / 2
        self._evaluated_count = round(_EVALUATED_SHARE * 2 * self._parents)
        self._covariance_path, self._sigma_path = np.zeros(size), np.zeros(size)
        self._population = np.empty((0, size))
        self._surrogate: FixedKernelProcess | None = None
        self._generation_bests: deque[float] = deque(maxlen=_RECENT_GENERATIONS + size)
        # The surrogate starts from samples. Among the recent rows, a descent's would dominate.
        samples = archive.sort_best_first(archive.samples)
        samples = samples[subspace.contains(archive.normalised[samples])]
        self._rows = deque(samples[: _MAX_POINTS // 2].tolist(), maxlen=2 * _MAX_POINTS)

    def granule(self) -> Box:
        """Return the box in the unit cube around the ellipsoid of the search distribution."""
        return self._subspace.box(self._region.centre, self._region.half_widths)

    def ask(self, room: int) -> list[Floats]:
        """Draw a population, and return the members that the surrogate model ranks best.

        That is 7% of them, or up to half if `room` says that so many can be evaluated at once. The
        list is empty if the search has ended.
        """
        if self._has_ended():
            return []
        self._population = self._draw_population()
        if self._surrogate is None:  # there is nothing to rank by yet, so evaluate half
            return self._subspace.reserve_nearest(self._population[: self._parents])
        count = max(self._evaluated_count, min(room, self._parents))
        return self._subspace.reserve_nearest(self._sort_best_first(self._population)[:count])

    def learn(self, evaluations: list[Evaluation]) -> None:
        """Fit a Gaussian process to the evaluations, and take a CMA-ES step by its predictions.

        The predictions rank the whole population, of which only a few were evaluated.
        """
        self.best = best_of(self.best, *evaluations)
        self._generation_bests.append(best_of(*evaluations).value)
        self._rows.extend(evaluation.row for evaluation in evaluations)
        is_first = self._surrogate is None
        self._surrogate = self._fit_surrogate()
        if self._surrogate is None:
            return
        self._update_distribution(self._sort_best_first(self._population))
        # A larger generation has paid for further updates, by the surrogate alone.
        updates = 1 if is_first else min(len(evaluations) // self._evaluated_count, _MAX_UPDATES)
        for _ in range(1, updates):
            self._update_distribution(self._sort_best_first(self._draw_population()))

    def _fit_surrogate(self) -> FixedKernelProcess | None:
        """Fit a Gaussian process to the nearest evaluations, or return None if all are equal.

        It models the objective value and each constrained output.
        """
        archive, rows = self._archive, np.array(self._rows)
        inputs = self._subspace.project(archive.normalised[rows])
        squares = np.square(self._region.to_z(inputs)).sum(axis=1)
        count = max(int((squares < _NEAR**2).sum()), 2 * self._size + 2)
        count = min(count, _POINTS_PER_VARIABLE * (self._size + 1), _MAX_POINTS)
        nearest = squares.argsort(kind="stable")[:count]
        values = archive.values[rows[nearest]]
        outputs = np.column_stack([values, archive.compress_excess(archive.excess[rows[nearest]])])
        # A failed point counts as the worst of the rest.
        failed = np.isinf(values)
        outputs[failed] = 0.0 if failed.all() else outputs[~failed].max(axis=0)
        if not np.ptp(outputs, axis=0).any():
            return None
        # A few huge values would hide the differences among the rest.
        deltas = (outputs[:, 0] - outputs[:, 0].min()) / (np.ptp(outputs[:, 0]) or 1.0)
        outputs[:, 0] = log_compress(deltas, _KNEE * max(float(np.median(deltas)), 1e-100))
        return FixedKernelProcess(self._region.to_z, inputs[nearest], outputs)

    def _sort_best_first(self, population: Floats) -> Floats:
        """Sort a population with feasible points first, and then by the surrogate's value.

        Constraints on the variables count before the predicted ones on outputs.
        """
        assert self._surrogate is not None
        subspace, reservations = self._subspace, self._subspace.reservations
        points = reservations.cube.denormalise(subspace.embed(population))
        outputs = self._surrogate.mean(subspace.coordinates_of(points))
        keys = [outputs[:, 0], violation_of(outputs[:, 1:])]
        if reservations.repair is not None:
            keys.append(reservations.repair.violation(points))
        return population[np.lexsort(keys)]

    def _draw_population(self) -> Floats:
        """Draw a population in mirrored pairs from the search distribution, clipped to the cube."""
        region, rng = self._region, self._subspace.reservations.rng
        half = rng.normal(size=(self._parents, self._size)) / math.sqrt(self._size)
        steps = region.radius * np.vstack([half, -half]) @ region.shape
        return np.clip(region.centre + steps, 0.0, 1.0)

    def _update_distribution(self, ranked: Floats) -> None:
        """Update the mean, step size and covariance from a population sorted from best to worst.

        This is active CMA-ES, and the symbols are the usual ones.
        """
        region, n, mu = self._region, self._size, self._parents
        sigma = region.radius / math.sqrt(n)
        steps = (ranked - region.centre) / sigma
        best, worst = steps[:mu], steps[::-1][:mu]
        weights = math.log(mu + 0.5) - np.log(np.arange(1, mu + 1))
        weights /= weights.sum()
        mu_eff, mean_step = 1 / float(weights @ weights), weights @ best

        # Cumulative step-size adaptation.
        c_sigma = (mu_eff + 2) / (n + mu_eff + 5)
        d_sigma = 1 + c_sigma + 2 * max(0.0, math.sqrt((mu_eff - 1) / (n + 1)) - 1)
        whitened_step = region.inverse @ mean_step
        self._sigma_path *= 1 - c_sigma
        self._sigma_path += math.sqrt(c_sigma * (2 - c_sigma) * mu_eff) * whitened_step
        path_surplus = norm(self._sigma_path) / math.sqrt(n - 0.5 + 0.125 / n) - 1
        radius = region.radius * math.exp(min(1.0, c_sigma / d_sigma * path_surplus))

        # The rank-one and rank-μ updates of the covariance.
        c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)
        path = self._covariance_path
        path *= 1 - c_c
        if path_surplus < 0.4 + 2 / (n + 1):
            path += math.sqrt(c_c * (2 - c_c) * mu_eff) * mean_step
        c_1 = 2 / ((n + 1.3) ** 2 + mu_eff)
        c_mu = min(0.4, 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff))
        # The worst steps get negative weights, small enough to keep C positive definite.
        c_negative = min(c_mu, (1 - c_1 - c_mu) / n)
        squares = np.square(worst @ region.inverse).sum(axis=1) + _ROUNDING
        covariance = (1 - c_1 - c_mu + c_negative) * region.shape @ region.shape
        covariance += c_1 * np.outer(path, path) + c_mu * (best.T * weights) @ best
        covariance -= c_negative * (worst.T * (weights * n / squares)) @ worst

        # C keeps a determinant of 1, so its change in size moves into the radius.
        variances, axes = np.linalg.eigh(covariance)
        lengths = np.sqrt(np.maximum(variances, variances[-1] / _MAX_CONDITION))
        ellipsoid = TrustRegion.from_axes(region.centre + sigma * mean_step, axes, lengths)
        path /= ellipsoid.radius
        self._region = replace(ellipsoid, radius=min(radius * ellipsoid.radius, math.sqrt(n) / 2))

    def _has_ended(self) -> bool:
        is_flat = bool(self._generation_bests) and self._surrogate is None
        if self._region.radius < _MIN_RADIUS or is_flat:
            return True
        if self._region.radius < self._first_radius / _SHRINKAGE and self.best is self._start:
            start = self._subspace.project(self._start.normalised)
            if norm(self._region.to_z(start)) < _NEAR:
                return True  # it is converging to a point that a descent has already refined
        return self._has_stalled()

    def _has_stalled(self) -> bool:
        """Return True if the search has stopped making useful progress.

        That is so if the best values of the latest generations are equal, or if they lie far above
        the run's best value.
        """
        if len(self._generation_bests) != self._generation_bests.maxlen:
            return False
        values = sorted(self._generation_bests)
        spread = values[len(values) * 3 // 4] - values[0]
        is_flat = not spread > _ROUNDING * abs(values[0])
        return is_flat or values[0] - _RECENT_MARGIN * spread > self._archive.best_feasible_value
