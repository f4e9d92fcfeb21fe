"""Quadratic surrogate models: a local one for trust-region steps, and one for the overall trend.

Both are Bayesian regressions, solved in kernel form. So they need no particular number or layout
of points, and a distant point counts for less than a near one.
"""

from dataclasses import dataclass

import numpy as np

from hgqga.arrays import Floats

# Prior variances of the local model's terms. A change in one entry of the Hessian has variance 1.
_GRADIENT_VARIANCE = 50.0
_ISOTROPIC_VARIANCE = 0.2  # the same change in every curvature, which few points can determine
_REMAINDER_VARIANCE = 2e-4  # what no quadratic explains, which grows as the cube of the distance
_JITTER = 1e-13
_MAX_PRIOR_CURVATURE = 100.0  # times the largest delta; any more is left over from a discontinuity

# Prior variances of the trend model's terms. An isotropic curvature has variance 1. The simpler a
# term is, the fewer samples it takes to establish it.
_TREND_CONSTANT = 100.0
_TREND_GRADIENT = 10.0
_TREND_DIAGONAL = 0.2  # a separate curvature for each variable
_TREND_COUPLING = 0.1
_TREND_RESIDUAL = 0.2

# How many points a model is fitted to, for each coefficient of a quadratic.
_LOCAL_POINTS_PER_TERM = 1.1
_TREND_POINTS_PER_TERM = 4.5
# From 100 rows on, OpenBLAS solves in threads, and its rounding depends on how many there are.
_MAX_POINTS = 96


@dataclass(frozen=True, eq=False)
class Quadratic:
    """A quadratic function of a vector z: scale · (gradient · z + z · hessian · z / 2).

    The scale is kept separate so that values near 1e308 and near 1e-308 take the same arithmetic.
    """

    gradient: Floats
    hessian: Floats
    scale: float = 1.0

    @classmethod
    def zero(cls, size: int) -> "Quadratic":
        """Return the function of `size` variables that is 0 everywhere."""
        return cls(np.zeros(size), np.zeros((size, size)))

    def decrease(self, z: Floats) -> float:
        """Return how much lower the model is at `z` than at the origin."""
        return -self.scale * float(z @ (self.gradient + self.hessian @ z / 2))

    def substitute(self, matrix: Floats) -> "Quadratic":
        """Return the same function in new coordinates w, where z = matrix · w."""
        return Quadratic(self.gradient @ matrix, matrix.T @ self.hessian @ matrix, self.scale)


def local_model_points(variables: int) -> int:
    """Return how many points the local quadratic model is fitted to, including its centre."""
    return _model_points(_LOCAL_POINTS_PER_TERM, variables, extra=3)


def trend_model_points(variables: int) -> int:
    """Return how many samples the quadratic model of the overall trend is fitted to."""
    return _model_points(_TREND_POINTS_PER_TERM, variables, extra=8)


def _model_points(per_term: float, variables: int, extra: int) -> int:
    terms = variables * (variables + 3) / 2
    return min(int(per_term * terms) + extra, _MAX_POINTS)


def fit_local_model(z: Floats, deltas: Floats, previous: Quadratic) -> Quadratic:
    """Return a quadratic through the origin that nearly interpolates `deltas` at the rows of `z`.

    Where the points leave the Hessian undetermined, it stays as in the `previous` model. So the
    curvature is learnt over many steps.

    >>> z = np.array([[-1.0], [0.5], [1.0]])
    >>> model = fit_local_model(z, (z * z - z).ravel(), Quadratic.zero(1))
    >>> round(model.decrease(np.array([0.5])), 2)
    0.25
    """
    scale = float(np.abs(deltas).max(initial=0.0))
    if not scale:
        return Quadratic.zero(z.shape[1])
    dots = z @ z.T
    squares = dots.diagonal()
    prior = _prior_hessian(previous, scale, min(1.0, float(squares.max())))
    kernel = dots * (_GRADIENT_VARIANCE + dots) + _ISOTROPIC_VARIANCE * np.outer(squares, squares)
    kernel += np.diag(_REMAINDER_VARIANCE * squares**3 + _JITTER * kernel.diagonal())
    weights = np.linalg.solve(kernel, deltas / scale - ((z @ prior) * z).sum(axis=1) / 2)
    change = (z.T * weights) @ z + _ISOTROPIC_VARIANCE * (weights @ squares) * np.eye(len(prior))
    return Quadratic(_GRADIENT_VARIANCE * weights @ z, prior + 2 * change, scale)


def _prior_hessian(previous: Quadratic, scale: float, squared_radius: float) -> Floats:
    """Return the previous model's Hessian in units of `scale`, reduced if implausibly large.

    The new data vary by about `scale` over a squared distance of `squared_radius`, so their
    curvature cannot be much more than the ratio of the two.
    """
    largest = float(np.abs(previous.hessian).max())
    if largest == 0:
        return previous.hessian
    size = min(largest * (previous.scale / scale), _MAX_PRIOR_CURVATURE / squared_radius)
    return previous.hessian / largest * size


def fit_trend_model(z: Floats, deltas: Floats) -> Quadratic:
    """Return a quadratic that follows the overall trend of samples, and ignores their ripples.

    The rows of `z` should lie in about [−1, 1]. The `deltas` are the samples' values minus the
    lowest one, and must not all be zero.
    """
    dots, squares = z @ z.T, z * z
    radial = squares.sum(axis=1)
    kernel = _TREND_CONSTANT + dots * (_TREND_GRADIENT + _TREND_COUPLING * dots)
    kernel += _TREND_DIAGONAL * squares @ squares.T + np.outer(radial, radial)
    residual = _TREND_RESIDUAL * (1 + (radial / z.shape[1]) ** 2)
    scale = float(deltas.max())
    weights = np.linalg.solve(kernel + np.diag(residual), deltas / scale)
    diagonal = _TREND_DIAGONAL * weights @ squares + weights @ radial
    hessian = 2 * (_TREND_COUPLING * (z.T * weights) @ z + np.diag(diagonal))
    return Quadratic(_TREND_GRADIENT * weights @ z, hessian, scale)
