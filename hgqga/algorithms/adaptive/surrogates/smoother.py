"""A Gaussian process of fixed hyperparameters, with a fitted noise level for each output."""

from collections.abc import Callable

import numpy as np

from hgqga.arrays import Floats

# Prior variances: a quadratic's terms, and bumps on it whose width is in radii.
_LEVEL, _SLOPE, _BOWL, _CURVATURE = 10.0, 3.0, 1.0, 1.0
_BUMPS, _BUMP_WIDTH = 3.0, 2.0
_NOISES = np.logspace(-6, 0.5, 12)  # the variances of what is left, of which the likeliest is taken


class Smoother:
    """Predicts the columns of `outputs`. `coordinates` puts the places within about 1 of 0.

    `noise` is the standard deviation of what it leaves unexplained of each.
    """

    def __init__(
        self, coordinates: Callable[[Floats], Floats], places: Floats, outputs: Floats
    ) -> None:
        self._coordinates, self._z = coordinates, coordinates(places)
        self._level, spans = outputs.mean(axis=0), np.ptp(outputs, axis=0)
        variances, self._axes = np.linalg.eigh(_kernel(self._z, self._z))
        totals = np.maximum(variances, 0) + _NOISES[:, None]
        parts = ((outputs - self._level) / np.where(spans > 0, spans, 1)).T @ self._axes
        squares = np.square(parts) @ (1 / totals).T + 1e-300  # (outputs, noises)
        likeliest = (len(places) * np.log(squares) + np.log(totals).sum(axis=1)).argmin(axis=1)
        self._totals = totals[likeliest]
        self._weights = self._axes @ (parts / self._totals).T * spans
        self._sizes = spans * np.sqrt(squares[np.arange(len(spans)), likeliest] / len(places))
        self.noise: Floats = self._sizes * np.sqrt(_NOISES[likeliest])

    def mean(self, places: Floats) -> Floats:
        """The expected outputs (places, outputs)."""
        return np.asarray(self._level + _kernel(self._coordinates(places), self._z) @ self._weights)

    def error(self, places: Floats) -> Floats:
        """The standard errors of `mean`."""
        z = self._coordinates(places)
        explained = np.square(_kernel(z, self._z) @ self._axes) @ (1 / self._totals).T
        variances = _kernel(z, z).diagonal()[:, None] - explained
        return np.asarray(self._sizes * np.sqrt(np.maximum(variances, 0)))


def _kernel(a: Floats, b: Floats) -> Floats:
    """A quadratic's covariance, and a Matérn 5/2 one for the bumps on it."""
    dots, left, right = a @ b.T, np.square(a).sum(axis=1)[:, None], np.square(b).sum(axis=1)
    gaps = np.sqrt(5 * np.maximum(left + right - 2 * dots, 0)) / _BUMP_WIDTH
    bumps = _BUMPS * (1 + gaps + gaps * gaps / 3) * np.exp(-gaps)
    kernel: Floats = _LEVEL + dots * (_SLOPE + _CURVATURE * dots) + _BOWL * left * right + bumps
    return kernel
