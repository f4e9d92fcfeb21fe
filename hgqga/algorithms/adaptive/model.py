"""A quadratic model of the objective around a point, and the step that it advises."""

from dataclasses import dataclass

import numpy as np

from hgqga.arrays import Floats

_LINEAR, _CUBIC, _QUARTIC, _JITTER = 100.0, 1e-2, 1e-4, 1e-12


@dataclass(frozen=True, eq=False)
class Quadratic:
    """gradient · z + z · hessian · z / 2."""

    gradient: Floats
    hessian: Floats

    def __call__(self, z: Floats) -> float:
        return float(z @ (self.gradient + self.hessian @ z / 2))


def fit(z: Floats, rise: Floats, prior: Floats) -> Quadratic:
    """The likeliest quadratic through the origin, given the rises at the rows of `z`."""
    dots = z @ z.T
    squares = dots.diagonal()
    kernel = dots * (_LINEAR + dots * (1 + _CUBIC * dots))
    kernel += np.diag(_QUARTIC * squares**4 + _JITTER * (kernel.diagonal() + 1e-12))
    weights = np.linalg.solve(kernel, rise - ((z @ prior) * z).sum(axis=1) / 2)
    return Quadratic(_LINEAR * weights @ z, prior + 2 * (z.T * weights) @ z)


def step_in_ball(model: Quadratic) -> tuple[Floats, float]:
    """The model's least point in the unit ball, and the multiplier of that constraint."""
    curvatures, axes = np.linalg.eigh(model.hessian)
    slopes = model.gradient @ axes
    damping = max(0.0, float((np.abs(slopes) - curvatures).max())) + 1e-12
    for _ in range(20):
        step = -slopes / (curvatures + damping)
        length = float(np.sqrt(step @ step))
        if length < 1.01:
            break
        damping += (length - 1) * length**2 / float(step @ (step / (curvatures + damping)))
    return axes @ step, damping
