"""Quadratic models of points already paid for: a close one for steps, a wide one for trends.

Both are Bayesian regressions, solved through their kernel. They therefore need no set number or
arrangement of points, and a far point counts for less than a near one.
"""

from dataclasses import dataclass

import numpy as np

from hgqga.arrays import Floats

# Prior variances of the close model's terms, where a change in one curvature has 1.
_SLOPE = 50.0
_BOWL = 0.2  # an equal change in every curvature, which lets few points speak for many variables
_REMAINDER = 2e-4  # what no quadratic explains; it grows as the cube of the distance
_ROUNDING = 1e-13
_MAX_INHERITED = 100.0  # a curvature beyond this many times the rises is left over from a cliff

# Prior variances of the wide model's terms, where a round bowl has 1. The simpler a shape, the
# fewer samples it takes to believe in it.
_TREND_LEVEL = 100.0
_TREND_SLOPE = 10.0
_TREND_AXES = 0.2  # a curvature for each variable
_TREND_COUPLING = 0.1
_TREND_RIPPLE = 0.2

# How many points a model rests on, for each of a quadratic's terms.
_CLOSE_POINTS = 1.1
_WIDE_POINTS = 4.5
# From 100 rows on, OpenBLAS solves in threads, and its rounding depends on how many there are.
_MAX_POINTS = 96


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The rise from the origin, scale · (gradient · z + z · hessian · z / 2).

    The scale is kept apart so that values near 1e308 and near 1e-308 take the same arithmetic.
    """

    gradient: Floats
    hessian: Floats
    scale: float = 1.0

    @classmethod
    def level(cls, size: int) -> "Quadratic":
        """The function that is 0 everywhere."""
        return cls(np.zeros(size), np.zeros((size, size)))

    def gain(self, z: Floats) -> float:
        """How far the model falls from the origin to `z`."""
        return -self.scale * float(z @ (self.gradient + self.hessian @ z / 2))

    def through(self, change: Floats) -> "Quadratic":
        """The same function of new coordinates w, where z = change · w."""
        return Quadratic(self.gradient @ change, change.T @ self.hessian @ change, self.scale)


def close_points(variables: int) -> int:
    """How many points the close model takes, counting the origin."""
    return _points(_CLOSE_POINTS, variables, spare=3)


def wide_points(variables: int) -> int:
    """How many samples the wide model takes."""
    return _points(_WIDE_POINTS, variables, spare=8)


def _points(per_term: float, variables: int, spare: int) -> int:
    terms = variables * (variables + 3) / 2
    return min(int(per_term * terms) + spare, _MAX_POINTS)


def close_model(z: Floats, rises: Floats, former: Quadratic) -> Quadratic:
    """The model that nearly meets the `rises` at the rows of `z`.

    What the points leave open about the curvature stays as in the `former` model, so curvature is
    learnt over many steps.

    >>> z = np.array([[-1.0], [0.5], [1.0]])
    >>> model = close_model(z, (z * z - z).ravel(), Quadratic.level(1))
    >>> round(model.gain(np.array([0.5])), 2)
    0.25
    """
    scale = float(np.abs(rises).max(initial=0.0))
    if not scale:
        return Quadratic.level(z.shape[1])
    dots = z @ z.T
    squares = dots.diagonal()
    prior = _inherited(former, scale, min(1.0, float(squares.max())))
    kernel = dots * (_SLOPE + dots) + _BOWL * np.outer(squares, squares)
    kernel += np.diag(_REMAINDER * squares**3 + _ROUNDING * kernel.diagonal())
    weights = np.linalg.solve(kernel, rises / scale - ((z @ prior) * z).sum(axis=1) / 2)
    change = (z.T * weights) @ z + _BOWL * (weights @ squares) * np.eye(len(prior))
    return Quadratic(_SLOPE * weights @ z, prior + 2 * change, scale)


def _inherited(former: Quadratic, scale: float, square_reach: float) -> Floats:
    """The former curvature on the new scale, cut down if the rises cannot bear it out."""
    largest = float(np.abs(former.hessian).max())
    if largest == 0:
        return former.hessian
    size = min(largest * (former.scale / scale), _MAX_INHERITED / square_reach)
    return former.hessian / largest * size


def wide_model(z: Floats, rises: Floats) -> Quadratic:
    """The trend under the ripples of samples that lie about [−1, 1] in every variable.

    The `rises` are counted from the lowest sample, and are not all zero.
    """
    dots, squares = z @ z.T, z * z
    radial = squares.sum(axis=1)
    kernel = _TREND_LEVEL + dots * (_TREND_SLOPE + _TREND_COUPLING * dots)
    kernel += _TREND_AXES * squares @ squares.T + np.outer(radial, radial)
    ripple = _TREND_RIPPLE * (1 + (radial / z.shape[1]) ** 2)
    scale = float(rises.max())
    weights = np.linalg.solve(kernel + np.diag(ripple), rises / scale)
    diagonal = _TREND_AXES * weights @ squares + weights @ radial
    hessian = 2 * (_TREND_COUPLING * (z.T * weights) @ z + np.diag(diagonal))
    return Quadratic(_TREND_SLOPE * weights @ z, hessian, scale)


def worst_for_failed(heights: Floats, excess: Floats) -> Floats:
    """The heights and excesses as columns, in which a failed row has the worst of the others'."""
    outputs, failed = np.column_stack([heights, excess]), np.isinf(heights)
    outputs[failed] = 0.0 if failed.all() else outputs[~failed].max(axis=0)
    return outputs
