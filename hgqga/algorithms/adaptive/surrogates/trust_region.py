"""The trust region: an ellipsoid in the unit cube, and a model's least point inside both."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hgqga.algorithms.adaptive.surrogates.quadratic import Quadratic
from hgqga.arrays import Floats

_RESHAPING = 0.15  # the power of the curvature that one step takes on; 0.5 would be all of it
_RESHAPING_IN_ALL = 0.6  # over all variables: with many, one step says little about each
_SLOPE_AS_CURVATURE = 0.25  # on a steep slope the curvature matters little, and reshapes little
_MOST_RESHAPING = 0.35  # after a generation of many points
_LEAST_CURVATURE = 1e-3  # of the greatest, in one reshaping
_MAX_ELONGATION = 3e4

_NEWTON_STEPS = 20
_LENGTH_TOLERANCE = 1.02
_LEAST_DAMPING = 1e-13  # of the model's size; keeps a flat direction from dividing by zero
_BOUNDED_TRIES = 6
_LONG_ENOUGH = 0.7  # of the radius, for a step along a bound


@dataclass(frozen=True, eq=False)
class TrustRegion:
    """The places centre + radius · shape · z with |z| ≤ 1. The shape has determinant 1."""

    centre: Floats
    radius: float
    shape: Floats
    inverse: Floats  # of the shape

    @classmethod
    def ball(cls, centre: Floats, radius: float) -> Self:
        """A round region."""
        return cls(centre, radius, np.eye(len(centre)), np.eye(len(centre)))

    @classmethod
    def along(cls, centre: Floats, axes: Floats, lengths: Floats) -> Self:
        """The region that reaches these lengths along the orthonormal columns of `axes`."""
        radius = math.exp(np.log(lengths).mean())
        lengths = lengths / radius
        return cls(centre, radius, axes * lengths @ axes.T, axes / lengths @ axes.T)

    @classmethod
    def within(cls, centre: Floats, matrix: Floats, reach: float) -> Self:
        """The region of the offsets that a matrix takes to vectors no longer than `reach`."""
        squares, axes = np.linalg.eigh(matrix.T @ matrix)
        return cls.along(centre, axes, reach / np.sqrt(squares))

    @property
    def extent(self) -> Floats:
        """How far the region reaches from its centre in each variable."""
        extent: Floats = self.radius * np.sqrt(np.square(self.shape).sum(axis=1))
        return extent

    def coordinates(self, places: Floats) -> Floats:
        """The z of each place."""
        z: Floats = (places - self.centre) @ self.inverse.T / self.radius
        return z

    def place(self, z: Floats) -> Floats:
        """The place at `z`, or the nearest in the cube."""
        return np.minimum(np.maximum(self.centre + self.radius * (self.shape @ z), 0.0), 1.0)

    def reshaped(self, model: Quadratic, points: int = 1) -> Self:
        """Stretched a little towards the model's contours, so that a valley comes to look round."""
        curvatures, axes = np.linalg.eigh(model.hessian)
        curvatures = np.abs(curvatures)
        floor = _LEAST_CURVATURE * curvatures.max() + _SLOPE_AS_CURVATURE * length(model.gradient)
        if floor == 0:
            return self
        power = min(_RESHAPING, _RESHAPING_IN_ALL / len(curvatures))
        power = min(power * math.sqrt(points), _MOST_RESHAPING)
        stretched = self.shape @ axes * (1 + curvatures / floor) ** -power
        squares, axes = np.linalg.eigh(stretched @ stretched.T)
        lengths = np.sqrt(np.maximum(squares, squares[-1] / _MAX_ELONGATION**2))
        return replace(self.along(self.centre, axes, lengths), radius=self.radius)

    def least(self, model: Quadratic) -> Floats:
        """The place where a model of z is about least, within the region and the cube."""
        size = float(np.abs(model.hessian).max() + np.abs(model.gradient).max())
        if size == 0:
            return self.centre
        curvatures, axes = np.linalg.eigh(model.hessian / size)
        slopes = model.gradient @ axes / size
        # Lifting the curvatures until none is negative changes nothing on the region's surface.
        curvatures = curvatures - min(0.0, curvatures[0]) + _LEAST_DAMPING
        damping = _damping(slopes, curvatures)
        z = axes @ (-slopes / (curvatures + damping))
        place: Floats = self.centre + self.radius * (self.shape @ z)
        if place.min() < 0 or place.max() > 1:
            return self._least_on_bounds(axes, slopes, curvatures, damping)
        return place

    def _least_on_bounds(
        self, axes: Floats, slopes: Floats, curvatures: Floats, damping: float
    ) -> Floats:
        """Minimise the damped model over the cube, with less damping while the step is short."""
        from scipy.optimize import lsq_linear  # imported late: SciPy is slow to load

        room = -self.centre / self.radius, (1 - self.centre) / self.radius
        for _ in range(_BOUNDED_TRIES):
            roots = np.sqrt(curvatures + damping)
            matrix = (axes * roots).T @ self.inverse
            step = lsq_linear(matrix, -slopes / roots, room, method="bvls", tol=1e-14).x
            reach = length(self.inverse @ step)
            if reach > _LONG_ENOUGH or damping < _LEAST_DAMPING:
                break
            damping *= max(reach, 0.1)
        # Rounding must not leave a step that ends on a bound just short of it.
        inside = self.centre + self.radius * step / max(1.0, reach / _LENGTH_TOLERANCE)
        if reach <= _LENGTH_TOLERANCE:
            inside = np.where(step <= room[0], 0.0, np.where(step >= room[1], 1.0, inside))
        return np.clip(inside, 0.0, 1.0)


def length(vector: Floats) -> float:
    """The Euclidean length."""
    return math.sqrt(vector @ vector)


def _damping(slopes: Floats, curvatures: Floats) -> float:
    """What to add to the curvatures so that the Newton step fits the unit ball.

    Newton's method on 1 / |step|, which rises to the answer from this lower bound.
    """
    damping = max(0.0, float((np.abs(slopes) - curvatures).max()))
    for _ in range(_NEWTON_STEPS):
        step = slopes / (curvatures + damping)
        reach = length(step)
        if reach < _LENGTH_TOLERANCE:
            break
        damping += (reach - 1) * reach**2 / float(step @ (step / (curvatures + damping)))
    return damping
