"""Two Gaussian processes, for inputs and outputs of about unit size.

`GaussianProcess` is the surrogate under noise. Its kernel is the sum of a quadratic trend, two
squared-exponential terms (a *coarse* and a *fine* one), and a *nugget* for detail that is too fine
to model. Newton steps on the posterior density fit its variances, its length scale, and a linear
transform of its inputs.

`FixedKernelProcess` is cheaper, and fits only a noise level for each output. It ranks the
population of CMA-ES, and models the limits under noise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from hgqga.arrays import Floats, Ints

# The indices of the hyperparameters: eight variances, and the coarse term's squared length scale.
# MISFIT is an error in proportion to a point's delta, so that a steep wall distorts no valley.
LINEAR, COUPLING, ISOTROPIC, COARSE, FINE, NUGGET, MISFIT, NOISE, LENGTH = range(9)

# They are fitted as logarithms, which have normal priors.
PRIOR_LOG_PARAMETERS = np.log([0.3, 0.1, 1.0, 0.3, 3e-3, 1e-4, 3e-3, 0.1, 1.0])
_PRIOR_DEVIATIONS = np.array([2.0, 2.5, 1.5, 3.0, 3.0, 3.0, 2.5, 4.0, 1.5])
_MEASURED_NOISE_DEVIATION = 1.0  # replaces the noise's, once repeats have measured the noise
MIN_LOG_PARAMETER, MAX_LOG_PARAMETER = -28.0, 12.0
_MAX_LOG_MISFIT = -3.0  # any more, and a constant function with misfits would explain everything
_PARAMETERS = len(PRIOR_LOG_PARAMETERS)

# The transform of the inputs.
_STRETCH_DEVIATION = 1.0  # of the prior for the logarithm of an axis's stretch
_MAX_LOG_STRETCH = 8.0
_MAX_ROTATED_VARIABLES = 12  # with more, the axes are stretched but not rotated

_CONSTANT_VARIANCE = 4.0
_FINE_RATIO = 4  # the coarse length scale over the fine one
_JITTER = 1e-12
_SAME_POINT = 1e-14  # a squared distance, relative to the squared norm, that rounding can explain
_MAX_LOG_STEP, _MAX_STRETCH_STEP = 2.0, 0.4  # about the most that one Newton step changes
_BLOCK = 32  # the largest triangular matrix that is inverted directly

# The variances of `FixedKernelProcess`: a quadratic's terms, and a Matérn term.
_FIXED_CONSTANT, _FIXED_LINEAR, _FIXED_ISOTROPIC, _FIXED_COUPLING = 10.0, 3.0, 1.0, 1.0
_MATERN_VARIANCE, _MATERN_LENGTH = 3.0, 2.0
_NOISE_VARIANCES = np.logspace(-6, 0.5, 12)  # the likeliest is taken


@dataclass(frozen=True, eq=False)
class InputTransform:
    """A linear map that preserves volume, and is fitted to make a narrow valley look round.

    It rotates to the `axes`, which are rows, and then stretches each.
    """

    axes: Floats
    log_stretch: Floats  # sums to 0

    @classmethod
    def identity(cls, variables: int) -> "InputTransform":
        return cls(np.eye(variables), np.zeros(variables))

    @property
    def matrix(self) -> Floats:
        return np.exp(self.log_stretch)[:, None] * self.axes

    @property
    def inverse(self) -> Floats:
        return self.axes.T * np.exp(-self.log_stretch)

    def after_step(self, step: Floats) -> "InputTransform":
        """Return this transform multiplied by exp(E), for a symmetric matrix E.

        `step` holds the upper triangle of E, or only its diagonal.
        """
        variables = len(self.log_stretch)
        if len(step) == variables:
            axes, log_stretch = self.axes, self.log_stretch + step
        else:
            change = np.zeros((variables, variables))
            change[_fitted_entries(variables)] = step
            logs, vectors = np.linalg.eigh(change, UPLO="U")
            _, stretch, axes = np.linalg.svd((vectors * np.exp(logs)).T @ self.matrix)
            log_stretch = np.log(stretch)
        log_stretch = np.clip(log_stretch, -_MAX_LOG_STRETCH, _MAX_LOG_STRETCH)
        return InputTransform(axes, log_stretch - log_stretch.mean())


@cache
def _fitted_entries(variables: int) -> tuple[Ints, Ints]:
    """Return the row and column indices of the free entries of a symmetric scaling matrix.

    They are its upper triangle or, with many variables, only its diagonal.
    """
    if variables > _MAX_ROTATED_VARIABLES:
        return np.arange(variables), np.arange(variables)
    rows, columns = np.triu_indices(variables)
    return rows, columns


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The data of a Gaussian process: distinct inputs, and the mean of the values seen at each."""

    z: Floats
    deltas: Floats  # the mean values, relative to a reference and scaled to about unit size
    counts: Floats  # the number of evaluations in each mean
    scatter: float  # the sum of the squares by which repeats differ from their means
    repeats: int  # the degrees of freedom of `scatter`
    log_noise: float | None  # the log variance that the run's latest repeats show, if any


class _KernelTerms(NamedTuple):
    """The matrices, over all pairs from two sets of inputs, that the kernel is built from."""

    dots: Floats
    squared_distances: Floats
    coarse: Floats
    fine: Floats


class GaussianProcess:
    """The posterior of a Gaussian process, for data whose inputs have been through `transform`.

    Attributes:
        parameters: the hyperparameters, indexed by this module's constants such as `NOISE`.
        loss: minus the log joint density of the data, the hyperparameters and the transform.
    """

    def __init__(
        self, data: TrainingData, log_parameters: Floats, transform: InputTransform
    ) -> None:
        self.data, self.log_parameters, self.transform = data, log_parameters, transform
        self.parameters = parameters = np.exp(log_parameters)
        self._squares = np.square(data.z).sum(axis=1)
        self._misfit_variances = parameters[MISFIT] * np.square(np.maximum(data.deltas, 0))
        self._error_variances = self._misfit_variances + parameters[NOISE] / data.counts
        self._terms = self._kernel_terms(data.z, data.z)
        kernel = self._smooth_kernel(self._squares, self._squares, self._terms)
        diagonal = np.einsum("ii->i", kernel)  # a view that can be written to
        diagonal += self._error_variances + parameters[NUGGET] + _JITTER * diagonal
        lower = _cholesky(kernel)
        self._whiten = _invert_lower_triangular(lower)
        whitened = self._whiten @ data.deltas
        self._weights = whitened @ self._whiten
        self._prior_means = PRIOR_LOG_PARAMETERS.copy()
        self._prior_deviations = _PRIOR_DEVIATIONS.copy()
        if data.log_noise is not None:
            self._prior_means[NOISE] = data.log_noise
            self._prior_deviations[NOISE] = _MEASURED_NOISE_DEVIATION
        residual = whitened @ whitened + data.scatter / parameters[NOISE]
        self.loss = float(
            np.log(lower.diagonal()).sum()
            + (residual + data.repeats * log_parameters[NOISE]) / 2
            + np.square((log_parameters - self._prior_means) / self._prior_deviations).sum() / 2
            + np.square(transform.log_stretch / _STRETCH_DEVIATION).sum() / 2
        )

    def mean_at_data(self) -> Floats:
        """Return the posterior mean at each input of the training data."""
        return np.asarray(self.data.deltas - self._error_variances * self._weights)

    def mean(self, z: Floats) -> Floats:
        """Return the posterior mean at each row of `z`, without the kernel's nugget term."""
        squares, terms = np.square(z).sum(axis=1), self._kernel_terms(z, self.data.z)
        return self._smooth_kernel(squares, self._squares, terms) @ self._weights

    def mean_and_covariance(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the posterior mean and covariance of the noise-free values at the rows of `z`."""
        cross = self._kernel(z, self.data.z)
        whitened = cross @ self._whiten.T
        return cross @ self._weights, self._kernel(z, z) - whitened @ whitened.T

    def gradients(self, z: Floats) -> Floats:
        """Return the gradient of the posterior mean at each row of `z`."""
        parameters, weights = self.parameters, self._weights
        dots, _, coarse, fine = self._kernel_terms(z, self.data.z)
        radial = weights * (coarse + _FINE_RATIO**2 * fine) / parameters[LENGTH]
        isotropic = 2 * parameters[ISOTROPIC] * (weights @ self._squares)
        along_z = isotropic - radial.sum(axis=1, keepdims=True)
        along_data = radial + weights * (parameters[LINEAR] + 2 * parameters[COUPLING] * dots)
        return np.asarray(along_data @ self.data.z + along_z * z)

    def hessian(self, z: Floats) -> Floats:
        """Return the Hessian of the posterior mean at the single input `z`."""
        parameters, inputs, weights = self.parameters, self.data.z, self._weights
        _, _, coarse, fine = self._kernel_terms(z[None], inputs)
        offsets, ratio = inputs - z, _FINE_RATIO**2
        first = weights * (coarse[0] + ratio * fine[0]) / parameters[LENGTH]
        second = weights * (coarse[0] + ratio**2 * fine[0]) / parameters[LENGTH] ** 2
        coupling = 2 * parameters[COUPLING] * (inputs.T * weights) @ inputs
        isotropic = 2 * parameters[ISOTROPIC] * (weights @ self._squares) - first.sum()
        return np.asarray((offsets.T * second) @ offsets + coupling + isotropic * np.eye(len(z)))

    def after_fitting_step(self) -> "GaussianProcess":
        """Return the process after one Newton step on its hyperparameters and input transform.

        If neither the whole step nor a shorter one lowers the loss, return this process itself.
        """
        step = self._newton_step()
        for share in 1.0, 0.3:
            logs = self.log_parameters + share * step[:_PARAMETERS]
            logs = np.clip(logs, MIN_LOG_PARAMETER, MAX_LOG_PARAMETER)
            logs[MISFIT] = min(logs[MISFIT], _MAX_LOG_MISFIT)
            transform = self.transform.after_step(share * step[_PARAMETERS:])
            z = self.data.z @ (transform.matrix @ self.transform.inverse).T
            candidate = GaussianProcess(replace(self.data, z=z), logs, transform)
            if candidate.loss < self.loss:
                return candidate
        return self

    def _kernel_terms(self, a: Floats, b: Floats) -> _KernelTerms:
        dots = a @ b.T
        squared_distances = np.square(a).sum(axis=1)[:, None] + np.square(b).sum(axis=1)
        squared_distances -= 2 * dots
        coarse = np.exp(np.clip(squared_distances * (-0.5 / self.parameters[LENGTH]), -20.0, 0.0))
        fine = np.square(coarse)
        for _ in range(3):  # to the power of _FINE_RATIO², without a second exponential
            fine *= fine
        coarse *= self.parameters[COARSE]
        fine *= self.parameters[FINE]
        return _KernelTerms(dots, squared_distances, coarse, fine)

    def _smooth_kernel(self, a_squares: Floats, b_squares: Floats, terms: _KernelTerms) -> Floats:
        """Return the covariance matrix of two sets of inputs, without the nugget term.

        `a_squares` and `b_squares` are the squared norms of the two sets. `terms` holds their
        pairwise products and distances.
        """
        kernel = self.parameters[COUPLING] * terms.dots
        kernel += self.parameters[LINEAR]
        kernel *= terms.dots
        kernel += (self.parameters[ISOTROPIC] * a_squares)[:, None] * b_squares
        kernel += terms.coarse
        kernel += terms.fine
        kernel += _CONSTANT_VARIANCE
        return np.asarray(kernel)

    def _kernel(self, a: Floats, b: Floats) -> Floats:
        """Return the covariance matrix of the noise-free values at the rows of `a` and `b`.

        It includes the nugget where two inputs coincide, since the nugget stands for fine detail of
        the function, which is the same in every evaluation of a point.
        """
        terms, squares = self._kernel_terms(a, b), np.square(a).sum(axis=1)
        kernel = self._smooth_kernel(squares, np.square(b).sum(axis=1), terms)
        coincide = terms.squared_distances <= _SAME_POINT * (squares[:, None] + _SAME_POINT)
        kernel[coincide] += self.parameters[NUGGET]
        return kernel

    def _newton_step(self) -> Floats:
        """Return a damped Newton step that raises the posterior density of the hyperparameters.

        It has an entry for each log hyperparameter, and then for each free entry of the linear map
        of the inputs. The average information matrix stands in for the Hessian (Gilmour, Thompson
        and Cullis, 1995). It and the gradient need K′ K⁻¹ y and trace(K⁻¹ K′), where K is the
        kernel matrix, K′ its derivative, and y the data.
        """
        precision = self._whiten.T @ self._whiten
        decay = (self._terms.coarse + _FINE_RATIO**2 * self._terms.fine) / self.parameters[LENGTH]
        parameter_products, parameter_traces = self._parameter_derivatives(precision, decay)
        transform_products, transform_traces = self._transform_derivatives(precision, decay)
        products = np.hstack([parameter_products, transform_products])
        traces = np.append(parameter_traces, transform_traces)

        # The priors.
        stretch = self.transform.log_stretch
        rows, columns = _fitted_entries(len(stretch))
        on_diagonal = rows == columns
        gaps = np.abs(stretch[rows] - stretch[columns]) + 1e-6
        gradient = (self._weights @ products - traces) / 2 - np.append(
            (self.log_parameters - self._prior_means) / self._prior_deviations**2,
            on_diagonal * stretch[rows] / _STRETCH_DEVIATION**2,
        )
        curvature = np.append(
            1 / self._prior_deviations**2,
            (2 - on_diagonal) * gaps / np.tanh(gaps) / _STRETCH_DEVIATION**2,
        )

        # The scatter of repeated evaluations.
        scatter = self.data.scatter / self.parameters[NOISE]
        gradient[NOISE] += (scatter - self.data.repeats) / 2
        curvature[NOISE] += scatter / 2

        # A hyperparameter at its bound may not push beyond it.
        at_minimum = self.log_parameters <= MIN_LOG_PARAMETER
        gradient[:_PARAMETERS][at_minimum & (gradient[:_PARAMETERS] < 0)] = 0
        if self.log_parameters[MISFIT] >= _MAX_LOG_MISFIT and gradient[MISFIT] > 0:
            gradient[MISFIT], products[:, MISFIT] = 0, 0

        max_steps = np.repeat([_MAX_LOG_STEP, _MAX_STRETCH_STEP], [_PARAMETERS, len(rows)])
        whitened = self._whiten @ products
        information = whitened.T @ whitened / 2
        curvature += np.abs(gradient) / max_steps + 1e-9 * information.diagonal()
        step = np.linalg.solve(information + np.diag(curvature), gradient)
        return np.asarray(step / max(1.0, float(np.abs(step / max_steps).max())))

    def _parameter_derivatives(self, precision: Floats, decay: Floats) -> tuple[Floats, Floats]:
        """Return K′ K⁻¹ y and trace(K⁻¹ K′), for the derivative K′ by each log hyperparameter.

        K is the kernel matrix, and y the data. `precision` is K⁻¹, and `decay` is −2 times the
        kernel's derivative by the squared distance.
        """
        parameters, weights, squares = self.parameters, self._weights, self._squares
        products, traces = np.empty((len(weights), _PARAMETERS)), np.empty(_PARAMETERS)
        for index, factor, matrix in (
            (LINEAR, parameters[LINEAR], self._terms.dots),
            (COUPLING, parameters[COUPLING], np.square(self._terms.dots)),
            (COARSE, 1.0, self._terms.coarse),
            (FINE, 1.0, self._terms.fine),
            (LENGTH, 0.5, decay * self._terms.squared_distances),
        ):
            products[:, index] = factor * (matrix @ weights)
            traces[index] = factor * np.vdot(precision, matrix)
        for index, diagonal in (
            (NUGGET, parameters[NUGGET]),
            (MISFIT, self._misfit_variances),
            (NOISE, parameters[NOISE] / self.data.counts),
        ):
            products[:, index] = diagonal * weights
            traces[index] = (diagonal * precision.diagonal()).sum()
        products[:, ISOTROPIC] = parameters[ISOTROPIC] * (squares @ weights) * squares
        traces[ISOTROPIC] = parameters[ISOTROPIC] * (squares @ precision @ squares)
        return products, traces

    def _transform_derivatives(self, precision: Floats, decay: Floats) -> tuple[Floats, Floats]:
        """Return the two terms of the likelihood's gradient for the linear map of the inputs.

        The map takes z to (1 + E) z, where E is symmetric with a trace of 0. For each entry of E,
        the terms are K′ K⁻¹ y and trace(K⁻¹ K′). K is the kernel matrix, K′ its derivative, and y
        the data. `precision` is K⁻¹, and `decay` is −2 times the kernel's derivative by the squared
        distance.
        """
        parameters, weights, z = self.parameters, self._weights, self.data.z
        rows, columns = _fitted_entries(z.shape[1])
        # The kernel's derivatives by a pair's dot product, and by the squared norm of one of them.
        by_dot = parameters[LINEAR] + 2 * parameters[COUPLING] * self._terms.dots + decay
        by_square = parameters[ISOTROPIC] * self._squares - decay / 2
        monomials, weighted_z = z[:, rows] * z[:, columns], by_dot @ (weights[:, None] * z)
        products = z[:, rows] * weighted_z[:, columns] + z[:, columns] * weighted_z[:, rows]
        products += 2 * (by_square @ weights)[:, None] * monomials
        products += 2 * by_square.T @ (weights[:, None] * monomials)
        traces = 2 * (z.T @ (precision * by_dot) @ z)[rows, columns]
        traces += 4 * np.einsum("ij,ij->i", precision, by_square) @ monomials
        on_diagonal = rows == columns
        products[:, on_diagonal] -= products[:, on_diagonal].mean(axis=1, keepdims=True)
        traces[on_diagonal] -= traces[on_diagonal].mean()
        return products * (2 - on_diagonal), traces * (2 - on_diagonal)


def _cholesky(kernel: Floats) -> Floats:
    """Return the lower Cholesky factor, adding ever more to the diagonal until one exists."""
    for power in range(-10, 0, 2):
        try:
            return np.asarray(np.linalg.cholesky(kernel), float)
        except np.linalg.LinAlgError:
            kernel = kernel + np.diag(kernel.diagonal() * math.pow(10, power))
    return np.diag(np.sqrt(kernel.diagonal()))


def _invert_lower_triangular(lower: Floats) -> Floats:
    """Invert a lower triangular matrix, by recursion on its two halves.

    NumPy has no triangular solver, and SciPy's runs on a separate BLAS library.
    """
    if len(lower) <= _BLOCK:
        return np.asarray(np.linalg.inv(lower), float)
    half, inverse = len(lower) // 2, np.zeros_like(lower)
    inverse[:half, :half] = top = _invert_lower_triangular(lower[:half, :half])
    inverse[half:, half:] = bottom = _invert_lower_triangular(lower[half:, half:])
    inverse[half:, :half] = -bottom @ (lower[half:, :half] @ top)
    return inverse


class FixedKernelProcess:
    """A Gaussian process for each column of `outputs`, with one fixed kernel and fitted noise.

    `to_z` must map the `inputs` to within about 1 of the origin. The attribute `noise` holds the
    standard deviation that the model leaves unexplained in each output.
    """

    def __init__(self, to_z: Callable[[Floats], Floats], inputs: Floats, outputs: Floats) -> None:
        self._to_z, self._z = to_z, to_z(inputs)
        self._means, spans = outputs.mean(axis=0), np.ptp(outputs, axis=0)
        # In the kernel's eigenbasis, the likelihood of every noise level is cheap to compute.
        eigenvalues, self._axes = np.linalg.eigh(_fixed_kernel(self._z, self._z))
        variances = np.maximum(eigenvalues, 0) + _NOISE_VARIANCES[:, None]
        components = ((outputs - self._means) / np.where(spans > 0, spans, 1)).T @ self._axes
        squares = np.square(components) @ (1 / variances).T + 1e-300  # (outputs, noise levels)
        likeliest = (len(inputs) * np.log(squares) + np.log(variances).sum(axis=1)).argmin(axis=1)
        self._variances = variances[likeliest]
        self._weights = self._axes @ (components / self._variances).T * spans
        self._scales = spans * np.sqrt(squares[np.arange(len(spans)), likeliest] / len(inputs))
        self.noise: Floats = self._scales * np.sqrt(_NOISE_VARIANCES[likeliest])

    def mean(self, inputs: Floats) -> Floats:
        """Return the predicted outputs at each row of `inputs`, with shape (inputs, outputs)."""
        return np.asarray(self._means + _fixed_kernel(self._to_z(inputs), self._z) @ self._weights)

    def standard_error(self, inputs: Floats) -> Floats:
        """Return the standard errors of the predicted outputs, with shape (inputs, outputs)."""
        z = self._to_z(inputs)
        explained = np.square(_fixed_kernel(z, self._z) @ self._axes) @ (1 / self._variances).T
        variances = _fixed_kernel(z, z).diagonal()[:, None] - explained
        return np.asarray(self._scales * np.sqrt(np.maximum(variances, 0)))


def _fixed_kernel(a: Floats, b: Floats) -> Floats:
    """Return a quadratic kernel plus a Matérn 5/2 kernel, between the rows of `a` and of `b`."""
    dots = a @ b.T
    a_squares, b_squares = np.square(a).sum(axis=1)[:, None], np.square(b).sum(axis=1)
    distances = np.sqrt(5 * np.maximum(a_squares + b_squares - 2 * dots, 0)) / _MATERN_LENGTH
    matern = _MATERN_VARIANCE * (1 + distances + distances * distances / 3) * np.exp(-distances)
    polynomial = _FIXED_CONSTANT + dots * (_FIXED_LINEAR + _FIXED_COUPLING * dots)
    kernel: Floats = polynomial + _FIXED_ISOTROPIC * a_squares * b_squares + matern
    return kernel
