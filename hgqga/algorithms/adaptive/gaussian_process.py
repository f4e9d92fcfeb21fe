"""A Gaussian process: a quadratic, smooth waves and ripples, seen through noise.

It works on coordinates and rises of about unit size. Its variances, the length of its waves and
the stretch of its coordinates are all fitted, by Newton steps on their posterior density.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from hgqga.arrays import Floats, Ints

# The shape of a granule: the coordinates in which a narrow valley looks round.


_TURNS_UP_TO = 12  # variables; with more, the axes are stretched but not turned
_MOST_STRETCH = 8.0


@dataclass(frozen=True, eq=False)
class Shape:
    """A linear map that keeps volumes: turn to the `axes` (rows), then stretch each."""

    axes: Floats
    stretch: Floats  # logarithms, which sum to 0

    @classmethod
    def round(cls, variables: int) -> "Shape":
        return cls(np.eye(variables), np.zeros(variables))

    @property
    def matrix(self) -> Floats:
        return np.exp(self.stretch)[:, None] * self.axes

    @property
    def inverse(self) -> Floats:
        return self.axes.T * np.exp(-self.stretch)

    def changed(self, step: Floats) -> "Shape":
        """This map, followed by the exponential of the symmetric matrix with those entries."""
        variables = len(self.stretch)
        if len(step) == variables:
            axes, stretch = self.axes, self.stretch + step
        else:
            change = np.zeros((variables, variables))
            change[entries(variables)] = step
            logs, vectors = np.linalg.eigh(change, UPLO="U")
            _, sizes, axes = np.linalg.svd((vectors * np.exp(logs)).T @ self.matrix)
            stretch = np.log(sizes)
        stretch = np.clip(stretch, -_MOST_STRETCH, _MOST_STRETCH)
        return Shape(axes, stretch - stretch.mean())


@cache
def entries(variables: int) -> tuple[Ints, Ints]:
    """The rows and columns that a change of shape may touch."""
    if variables > _TURNS_UP_TO:
        return np.arange(variables), np.arange(variables)
    rows, columns = np.triu_indices(variables)
    return rows, columns


# A Gaussian process: a quadratic, smooth waves and ripples, seen through noise.


# The hyperparameters are `logs`: of eight variances, and of the waves' squared length.
SLOPE, COUPLING, BOWL, WAVES, RIPPLES, GRAIN, MISFIT, NOISE, LENGTH = range(9)
USUAL = np.log([0.3, 0.1, 1.0, 0.3, 3e-3, 1e-4, 3e-3, 0.1, 1.0])
_DOUBT = np.array([2.0, 2.5, 1.5, 3.0, 3.0, 3.0, 2.5, 4.0, 1.5])  # their priors' deviations
_MEASURED_DOUBT = 1.0  # of the noise, once repeats have shown it
_STRETCH_DOUBT = 1.0  # of the logarithm of an axis
LEAST, MOST = -28.0, 12.0  # of a logarithm
# Any more, and a level function with misfits would explain everything.
_MOST_MISFIT = -3.0

_LEVEL = 4.0  # the variance of the constant term
_RIPPLES_PER_WAVE = 4
_JITTER = 1e-12
_SAME = 1e-14  # a squared distance, as a share of the squared lengths, that rounding can explain
_LOG_STEP, _STRETCH_STEP = 2.0, 0.4  # about the most that one Newton step changes
_BLOCK = 32  # rows of a triangle that is inverted at once


@dataclass(frozen=True, eq=False)
class Observations:
    """Mean rises at distinct places."""

    z: Floats
    rises: Floats
    counts: Floats  # of the evaluations in each mean
    scatter: float  # the sum of the squares by which repeats differ from their means
    repeats: int  # its degrees of freedom
    noise: float | None  # the log variance that the run's latest repeats show


class GaussianProcess:
    """The posterior, given a sample whose coordinates are already in that `shape`.

    `surprise` is minus the log density of the sample, the hyperparameters and the shape together.
    """

    def __init__(self, sample: Observations, logs: Floats, shape: Shape) -> None:
        self.sample, self.logs, self.shape = sample, logs, shape
        self.sizes = sizes = np.exp(logs)
        self._squares = np.square(sample.z).sum(axis=1)
        # A point may be missed by a share of its rise, so that a high wall bends no valley's floor.
        self._misfit = sizes[MISFIT] * np.square(np.maximum(sample.rises, 0))
        self._errors = self._misfit + sizes[NOISE] / sample.counts
        self._dots, self._apart, self._waves, self._ripples = parts = self._parts(
            sample.z, sample.z
        )
        kernel = self._sum(self._squares, self._squares, *parts)
        diagonal = np.einsum("ii->i", kernel)
        diagonal += self._errors + sizes[GRAIN] + _JITTER * diagonal
        lower = _cholesky(kernel)
        self._whiten = _inverse_of_lower(lower)
        white = self._whiten @ sample.rises
        self._weights = white @ self._whiten
        self._usual, self._doubt = USUAL.copy(), _DOUBT.copy()
        if sample.noise is not None:
            self._usual[NOISE], self._doubt[NOISE] = sample.noise, _MEASURED_DOUBT
        self.surprise = float(
            np.log(lower.diagonal()).sum()
            + (white @ white + sample.scatter / sizes[NOISE] + sample.repeats * logs[NOISE]) / 2
            + np.square((logs - self._usual) / self._doubt).sum() / 2
            + np.square(shape.stretch / _STRETCH_DOUBT).sum() / 2
        )

    def fitted(self) -> Floats:
        """The expected rise at each of the sample's places."""
        return np.asarray(self.sample.rises - self._errors * self._weights)

    def mean(self, z: Floats) -> Floats:
        """The expected rise at each row of `z`, without the grain."""
        squares = np.square(z).sum(axis=1)
        return self._sum(squares, self._squares, *self._parts(z, self.sample.z)) @ self._weights

    def joint(self, z: Floats) -> tuple[Floats, Floats]:
        """The mean and the covariance of the true rises at the rows of `z`."""
        cross = self._kernel(z, self.sample.z)
        white = cross @ self._whiten.T
        return cross @ self._weights, self._kernel(z, z) - white @ white.T

    def gradients(self, z: Floats) -> Floats:
        """The gradient of the mean at each row of `z`."""
        sizes, known, weights = self.sizes, self.sample.z, self._weights
        dots, _, waves, ripples = self._parts(z, known)
        pulls = weights * (waves + _RIPPLES_PER_WAVE**2 * ripples) / sizes[LENGTH]
        own = 2 * sizes[BOWL] * (weights @ self._squares) - pulls.sum(axis=1, keepdims=True)
        return np.asarray(
            (pulls + weights * (sizes[SLOPE] + 2 * sizes[COUPLING] * dots)) @ known + own * z
        )

    def hessian(self, z: Floats) -> Floats:
        """The Hessian of the mean at one place."""
        sizes, known, weights = self.sizes, self.sample.z, self._weights
        _, _, waves, ripples = self._parts(z[None], known)
        offsets, fine = known - z, _RIPPLES_PER_WAVE**2
        first = weights * (waves[0] + fine * ripples[0]) / sizes[LENGTH]
        second = weights * (waves[0] + fine**2 * ripples[0]) / sizes[LENGTH] ** 2
        hessian = (offsets.T * second) @ offsets + 2 * sizes[COUPLING] * (known.T * weights) @ known
        even = 2 * sizes[BOWL] * (weights @ self._squares) - first.sum()
        return np.asarray(hessian + even * np.eye(len(z)))

    def improved(self) -> "GaussianProcess":
        """After a Newton step on the hyperparameters and the shape, or itself if that loses."""
        step = self._newton_step()
        for share in 1.0, 0.3:
            logs = np.clip(self.logs + share * step[: len(USUAL)], LEAST, MOST)
            logs[MISFIT] = min(logs[MISFIT], _MOST_MISFIT)
            shape = self.shape.changed(share * step[len(USUAL) :])
            z = self.sample.z @ (shape.matrix @ self.shape.inverse).T
            other = GaussianProcess(replace(self.sample, z=z), logs, shape)
            if other.surprise < self.surprise:
                return other
        return self

    def _parts(self, a: Floats, b: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Between rows: dot products, squared distances, and two kernels that fall with those."""
        dots = a @ b.T
        apart = np.square(a).sum(axis=1)[:, None] + np.square(b).sum(axis=1)
        apart -= 2 * dots
        near = np.exp(np.clip(apart * (-0.5 / self.sizes[LENGTH]), -20.0, 0.0))
        ripples = np.square(near)
        for _ in range(3):  # to the power of _RIPPLES_PER_WAVE², without a second exponential
            ripples *= ripples
        near *= self.sizes[WAVES]
        ripples *= self.sizes[RIPPLES]
        return dots, apart, near, ripples

    def _sum(
        self, a: Floats, b: Floats, dots: Floats, _: Floats, waves: Floats, ripples: Floats
    ) -> Floats:
        """The kernel without its grain, from its parts and the rows' squared lengths."""
        kernel = self.sizes[COUPLING] * dots
        kernel += self.sizes[SLOPE]
        kernel *= dots
        kernel += (self.sizes[BOWL] * a)[:, None] * b
        kernel += waves
        kernel += ripples
        kernel += _LEVEL
        return np.asarray(kernel)

    def _kernel(self, a: Floats, b: Floats) -> Floats:
        """The grain is what is too fine to model. Unlike noise, a repeat shows it again."""
        parts, squares = self._parts(a, b), np.square(a).sum(axis=1)
        kernel = self._sum(squares, np.square(b).sum(axis=1), *parts)
        kernel[parts[1] <= _SAME * (squares[:, None] + _SAME)] += self.sizes[GRAIN]
        return kernel

    def _newton_step(self) -> Floats:
        """With the average information for a Hessian (Gilmour, Thompson and Cullis, 1995).

        For the kernel's derivative K′ by each unknown, a *push* is K′ · weights, and a *trace* is
        that of K⁻¹ · K′. They give both the gradient and the information.
        """
        precision = self._whiten.T @ self._whiten
        steepness = (self._waves + _RIPPLES_PER_WAVE**2 * self._ripples) / self.sizes[LENGTH]
        by_hyperparameter = self._by_hyperparameter(precision, steepness)
        by_shape = self._by_shape(precision, steepness)
        pushes, traces = (
            np.hstack([by_hyperparameter[0], by_shape[0]]),
            np.append(by_hyperparameter[1], by_shape[1]),
        )
        rows, columns = entries(len(self.shape.stretch))
        stretch, along = self.shape.stretch, rows == columns
        gaps = np.abs(stretch[rows] - stretch[columns]) + 1e-6
        gradient = (self._weights @ pushes - traces) / 2 - np.append(
            (self.logs - self._usual) / self._doubt**2,
            along * stretch[rows] / _STRETCH_DOUBT**2,
        )
        curvature = np.append(
            1 / self._doubt**2, (2 - along) * gaps / np.tanh(gaps) / _STRETCH_DOUBT**2
        )
        scatter = self.sample.scatter / self.sizes[NOISE]
        gradient[NOISE] += (scatter - self.sample.repeats) / 2
        curvature[NOISE] += scatter / 2
        gradient[: len(USUAL)][(self.logs <= LEAST) & (gradient[: len(USUAL)] < 0)] = 0
        if self.logs[MISFIT] >= _MOST_MISFIT and gradient[MISFIT] > 0:
            gradient[MISFIT], pushes[:, MISFIT] = 0, 0
        limits = np.repeat([_LOG_STEP, _STRETCH_STEP], [len(USUAL), len(rows)])
        white = self._whiten @ pushes
        information = white.T @ white / 2
        curvature += np.abs(gradient) / limits + 1e-9 * information.diagonal()
        step = np.linalg.solve(information + np.diag(curvature), gradient)
        return np.asarray(step / max(1.0, float(np.abs(step / limits).max())))

    def _by_hyperparameter(self, precision: Floats, steepness: Floats) -> tuple[Floats, Floats]:
        sizes, weights, squares = self.sizes, self._weights, self._squares
        pushes, traces = np.empty((len(weights), len(USUAL))), np.empty(len(USUAL))
        for index, factor, matrix in (
            (SLOPE, sizes[SLOPE], self._dots),
            (COUPLING, sizes[COUPLING], np.square(self._dots)),
            (WAVES, 1.0, self._waves),
            (RIPPLES, 1.0, self._ripples),
            (LENGTH, 0.5, steepness * self._apart),
        ):
            pushes[:, index] = factor * (matrix @ weights)
            traces[index] = factor * np.vdot(precision, matrix)
        for index, diagonal in (
            (GRAIN, sizes[GRAIN]),
            (MISFIT, self._misfit),
            (NOISE, sizes[NOISE] / self.sample.counts),
        ):
            pushes[:, index] = diagonal * weights
            traces[index] = (diagonal * precision.diagonal()).sum()
        pushes[:, BOWL] = sizes[BOWL] * (squares @ weights) * squares
        traces[BOWL] = sizes[BOWL] * (squares @ precision @ squares)
        return pushes, traces

    def _by_shape(self, precision: Floats, steepness: Floats) -> tuple[Floats, Floats]:
        """For z → (1 + E) z, by the entries of a symmetric E without a trace."""
        sizes, weights, z = self.sizes, self._weights, self.sample.z
        rows, columns = entries(z.shape[1])
        # The kernel's derivatives by a pair's dot product, and by its first squared length.
        by_dot = sizes[SLOPE] + 2 * sizes[COUPLING] * self._dots + steepness
        by_square = sizes[BOWL] * self._squares - steepness / 2
        products, pulled = z[:, rows] * z[:, columns], by_dot @ (weights[:, None] * z)
        pushes = z[:, rows] * pulled[:, columns] + z[:, columns] * pulled[:, rows]
        pushes += 2 * (by_square @ weights)[:, None] * products
        pushes += 2 * by_square.T @ (weights[:, None] * products)
        traces = 2 * (z.T @ (precision * by_dot) @ z)[rows, columns]
        traces += 4 * np.einsum("ij,ij->i", precision, by_square) @ products
        along = rows == columns
        pushes[:, along] -= pushes[:, along].mean(axis=1, keepdims=True)
        traces[along] -= traces[along].mean()
        return pushes * (2 - along), traces * (2 - along)


def _cholesky(kernel: Floats) -> Floats:
    """With as much more on the diagonal as rounding demands."""
    for power in range(-10, 0, 2):
        try:
            return np.asarray(np.linalg.cholesky(kernel), float)
        except np.linalg.LinAlgError:
            kernel = kernel + np.diag(kernel.diagonal() * math.pow(10, power))
    return np.diag(np.sqrt(kernel.diagonal()))


def _inverse_of_lower(lower: Floats) -> Floats:
    """By halves, since NumPy has no triangular solver and SciPy's runs on a BLAS of its own."""
    if len(lower) <= _BLOCK:
        return np.asarray(np.linalg.inv(lower), float)
    half, inverse = len(lower) // 2, np.zeros_like(lower)
    inverse[:half, :half] = top = _inverse_of_lower(lower[:half, :half])
    inverse[half:, half:] = bottom = _inverse_of_lower(lower[half:, half:])
    inverse[half:, :half] = -bottom @ (lower[half:, :half] @ top)
    return inverse


# A Gaussian process of fixed hyperparameters, with a fitted noise level for each output.


# Prior variances: a quadratic's terms, and bumps on it whose width is in radii.
_SMOOTHER_LEVEL, _SLOPE, _BOWL, _CURVATURE = 10.0, 3.0, 1.0, 1.0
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
    kernel: Floats = (
        _SMOOTHER_LEVEL + dots * (_SLOPE + _CURVATURE * dots) + _BOWL * left * right + bumps
    )
    return kernel
