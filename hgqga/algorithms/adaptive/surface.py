"""A smooth surface through rough heights: a Gaussian process that chooses how far to trust them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hgqga.algorithms.adaptive.region import TrustRegion
from hgqga.arrays import Floats

# Prior variances: a quadratic's terms, and bumps on it whose width is in radii.
_LEVEL, _SLOPE, _BOWL, _CURVATURE = 10.0, 3.0, 1.0, 1.0
_BUMPS, _BUMP_WIDTH = 3.0, 2.0
_NOISES = np.logspace(-6, 0.5, 12)  # the variances of what is left, of which the likeliest is taken
_KNEE = 3.0  # times the median rise


@dataclass(frozen=True, eq=False)
class Surface:
    """Predicts the order of places' heights, in and around a region."""

    region: TrustRegion
    z: Floats
    weights: Floats

    @classmethod
    def fit(cls, region: TrustRegion, places: Floats, heights: Floats) -> Self | None:
        """The likeliest surface, unless the heights are level. Failed ones count as the worst."""
        finite = np.isfinite(heights)
        rises = heights - heights.min() if finite.any() else np.zeros(len(heights))
        rises[~finite] = rises[finite].max(initial=0.0)
        if not rises.any():
            return None
        rises /= rises.max()
        # A few great heights would drown the rest, so they are pressed down.
        knee = _KNEE * max(float(np.median(rises)), 1e-100)
        rises = np.where(rises > knee, knee * (1 + np.log(np.maximum(rises / knee, 1))), rises)
        rises /= rises.max()
        z = region.coordinates(places)
        variances, axes = np.linalg.eigh(_kernel(z, z))
        totals = np.maximum(variances, 0) + _NOISES[:, None]
        parts = (rises - rises.mean()) @ axes
        misfits = len(z) * np.log((parts**2 / totals).sum(axis=1)) + np.log(totals).sum(axis=1)
        return cls(region, z, axes @ (parts / totals[misfits.argmin()]))

    def ranked(self, places: Floats) -> Floats:
        """The places, from the lowest on the surface up."""
        heights = _kernel(self.region.coordinates(places), self.z) @ self.weights
        return places.take(heights.argsort(kind="stable"), axis=0)


def _kernel(a: Floats, b: Floats) -> Floats:
    """A quadratic's covariance, and a Matérn 5/2 one for the bumps on it."""
    dots, left, right = a @ b.T, np.square(a).sum(axis=1)[:, None], np.square(b).sum(axis=1)
    gaps = np.sqrt(5 * np.maximum(left + right - 2 * dots, 0)) / _BUMP_WIDTH
    bumps = _BUMPS * (1 + gaps + gaps * gaps / 3) * np.exp(-gaps)
    kernel: Floats = _LEVEL + dots * (_SLOPE + _CURVATURE * dots) + _BOWL * left * right + bumps
    return kernel
