"""The formulas of the benchmark functions. `catalogue.py` has their ranges and optima.

Each takes one point of shape (d,) and returns a number, or takes S points of shape (d, S), as SciPy
lays them out, and returns S numbers.
"""

from typing import Any

import numpy as np
from numpy import cos, exp, pi, sin, sqrt

from hgqga.arrays import Floats

Values = Any  # a number for one point, an array (S,) for many


# One variable.


def f1(x: Floats) -> Values:
    return (sin(x) + sin(10 * x / 3))[0]


def f2(x: Floats) -> Values:
    return (-(16 * x**2 - 24 * x + 5) * exp(-x))[0]


def f3(x: Floats) -> Values:
    return (-(1.4 - 3 * x) * sin(18 * x))[0]


def f4(x: Floats) -> Values:
    return (-(x + sin(x)) * exp(-(x**2)))[0]


def f5(x: Floats) -> Values:
    return (sin(x) + sin(10 * x / 3) + np.log(x) - 0.84 * x + 3)[0]


def f6(x: Floats) -> Values:
    return (sin(x) + sin(2 * x / 3))[0]


def f7(x: Floats) -> Values:
    return (-x * sin(x))[0]


def f8(x: Floats) -> Values:
    return (-np.cbrt(x**2) - np.cbrt(1 - x**2))[0]


def f9(x: Floats) -> Values:
    return (-exp(-x) * sin(2 * pi * x))[0]


def f10(x: Floats) -> Values:
    return ((x**2 - 5 * x + 6) / (x**2 + 1))[0]


def forrester(x: Floats) -> Values:
    return ((6 * x - 2) ** 2 * sin(12 * x - 4))[0]


def gramacy_lee(x: Floats) -> Values:
    return (sin(10 * pi * x) / (2 * x) + (x - 1) ** 4)[0]


def shubert(x: Floats) -> Values:
    return -sum(k * sin((k + 1) * x[0] + k) for k in range(1, 6))


def shubert_cosine(x: Floats) -> Values:
    return -sum(k * cos((k + 1) * x[0] + k) for k in range(1, 6))


# Any number of variables.


def sphere(x: Floats) -> Values:
    return np.sum(x**2, axis=0)


def rastrigin(x: Floats) -> Values:
    return np.sum(10 + x**2 - 10 * cos(2 * pi * x), axis=0)


def rosenbrock(x: Floats) -> Values:
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2, axis=0)


def ackley(x: Floats) -> Values:
    radius, ripple = sqrt(np.mean(x**2, axis=0)), np.mean(cos(2 * pi * x), axis=0)
    return 20 - 20 * exp(-0.2 * radius) + (np.e - exp(ripple))


def step(x: Floats) -> Values:
    return np.sum(np.floor(x), axis=0)


def quartic(x: Floats) -> Values:
    return np.sum(_positions(x) * x**4, axis=0)


def schwefel(x: Floats) -> Values:
    return np.sum(418.9828872724338 - x * sin(sqrt(np.abs(x))), axis=0)


def griewank(x: Floats) -> Values:
    return 1 + sphere(x) / 4000 - np.prod(cos(x / sqrt(_positions(x))), axis=0)


def periodic(x: Floats) -> Values:
    return 1 + np.sum(sin(x) ** 2, axis=0) - 0.1 * exp(-sphere(x))


def onemax(x: Floats) -> Values:
    return np.sum(x, axis=0)


# Two variables.


def beale(point: Floats) -> Values:
    x, y = point
    return sum((c - x + x * y**power) ** 2 for power, c in enumerate((1.5, 2.25, 2.625), 1))


def bohachevsky(point: Floats) -> Values:
    x, y = point
    return x**2 + 2 * y**2 + 0.3 * (1 - cos(3 * pi * x)) + 0.4 * (1 - cos(4 * pi * y))


def bird(point: Floats) -> Values:
    x, y = point
    return (x - y) ** 2 + exp((1 - sin(x)) ** 2) * cos(y) + exp((1 - cos(y)) ** 2) * sin(x)


def booth(point: Floats) -> Values:
    x, y = point
    return (x + 2 * y - 7) ** 2 + (2 * x + y - 5) ** 2


def goldstein_price(point: Floats) -> Values:
    x, y = point
    u, v = x + y + 1, 2 * x - 3 * y  # the textbook polynomials, in these two variables
    return (1 + u**2 * (3 * u**2 - 20 * u + 36)) * (30 + v**2 * (3 * v**2 - 16 * v + 18))


def holder_table(point: Floats) -> Values:
    x, y = point
    return -np.abs(sin(x) * cos(y)) * exp(np.abs(1 - np.hypot(x, y) / pi))


def _positions(x: Floats) -> Values:
    """Return 1, 2, ..., d, shaped to multiply the variables of `x`."""
    return np.arange(1, len(x) + 1).reshape(-1, *[1] * (x.ndim - 1))
