"""The surrogate under noise: a Gaussian process fitted to the evaluations around one point."""

import math
from typing import NamedTuple

import numpy as np

from hgqga.algorithms.adaptive.archive import Archive
from hgqga.algorithms.adaptive.gaussian_process import (
    MAX_LOG_PARAMETER,
    MIN_LOG_PARAMETER,
    MISFIT,
    NOISE,
    PRIOR_LOG_PARAMETERS,
    FixedKernelProcess,
    GaussianProcess,
    InputTransform,
    TrainingData,
)
from hgqga.arrays import Floats, Ints, Mask
from hgqga.fitness import violation_of

# A model is fitted to a few rows for each coefficient of a quadratic, and to one more for each row
# whose value is close to the centre's. So it zooms in only as far as the noise lets it see.
_ROWS_PER_TERM, _EXTRA_ROWS = 2.5, 8
_CLOSE_VALUE = 15.0  # standard deviations of the noise
_MAX_ROWS = 3000
_MAX_POINTS = 250  # distinct ones; beyond this, nearby points are pooled
_MAX_FAILED_ROWS = 1000

# Limits get a margin, since the mean of the answer's few repeats must keep them too.
_NOISE_MARGIN = 0.4  # standard deviations of an output's noise
_ERROR_MARGIN = 1.5  # standard errors of its surrogate, for a cautious model

_TYPICAL_QUANTILE = 0.7  # of the distances, and of the deltas, which becomes their unit
_MAX_DELTA = 1e6
_MIN_UNIT_LENGTH = 1e-13
_MIN_LOSS_DECREASE = 2.0  # a Newton step that lowers the loss by less is the last


class Hyperparameters(NamedTuple):
    """The fitted settings of a noisy surrogate, from which the next fit starts."""

    log_parameters: Floats
    transform: InputTransform
    noise: float  # a standard deviation, in the units of the archive's values

    @classmethod
    def initial(cls, archive: Archive) -> "Hyperparameters":
        """Return a Gaussian process's starting hyperparameters, with any measured noise level."""
        identity = InputTransform.identity(archive.cube.size)
        return cls(PRIOR_LOG_PARAMETERS, identity, archive.measure_noise() or 0.0)


class NoisySurrogate:
    """A Gaussian process of a noisy objective, fitted around the evaluation numbered `centre`.

    It also models the outputs that have limits. Its inputs z are offsets from that point,
    transformed so that the function is about equally steep in all directions. Its outputs are
    *deltas*: values minus that point's, divided by their typical size `scale`.

    The fit starts from the `previous` hyperparameters, takes up to `steps` Newton steps, and always
    includes the evaluations `extra_rows`. A `cautious` model widens its safety margin on the limits
    by its own uncertainty. That suits the final answer, but would stall a search.

    Attributes:
        process: the Gaussian process of the deltas.
        rows: a row of the archive for each input of the process.
        unit_length: the length in the unit cube of a step of 1 in z, averaged over directions.
        offset_to_z: the matrix that maps an offset in the unit cube to z.
        z_to_offset: its inverse.
    """

    def __init__(
        self,
        archive: Archive,
        centre: int,
        previous: Hyperparameters,
        *,
        steps: int,
        cautious: bool,
        extra_rows: Ints | None = None,
        max_points: int = _MAX_POINTS,
    ) -> None:
        self.archive, self._origin = archive, archive.normalised[centre]
        rows, z = _nearest_rows(archive, centre, previous, extra_rows, max_points)

        # Average the repeats of each point.
        _, first, group = np.unique(archive.keys[rows], return_index=True, return_inverse=True)
        self.rows, z, counts = rows[first], z[first], np.bincount(group).astype(float)
        self._centre_index = int(np.flatnonzero(archive.keys[self.rows] == archive.keys[centre])[0])
        values = archive.values[rows]
        means = np.asarray(np.bincount(group, values / counts[group]), float)

        # Scale the inputs and the outputs to about unit size.
        self._centre_value = base = float(means[self._centre_index])
        distances = np.sqrt(np.square(z).sum(axis=1))
        self.unit_length = max(_typical_size(distances) or 1.0, _MIN_UNIT_LENGTH)
        measured_noise = archive.measure_noise()
        self.scale = max(_typical_size(np.abs(means - base)), measured_noise or 0.0, math.ulp(base))
        scatter = float(np.square(self._to_deltas(values - means[group])).sum())
        log_noise = None if measured_noise is None else self._log_variance(measured_noise)
        z, deltas = z / self.unit_length, self._to_deltas(means - base)
        if len(z) > max_points:
            leaders, z, deltas, counts = _pool(z, deltas, counts, self._centre_index, max_points)
            self.rows, self._centre_index = self.rows[leaders], 0
        data = TrainingData(z, deltas, counts, scatter, len(rows) - len(first), log_noise)

        # Fit the objective.
        log_parameters = previous.log_parameters.copy()
        if previous.noise or measured_noise is not None:
            log_parameters[NOISE] = self._log_variance(previous.noise)
        self.process = GaussianProcess(data, log_parameters, previous.transform)
        for _ in range(steps):
            loss = self.process.loss
            self.process = self.process.after_fitting_step()
            if loss - self.process.loss < _MIN_LOSS_DECREASE:
                break
        self.offset_to_z = self.process.transform.matrix / self.unit_length
        self.z_to_offset = self.process.transform.inverse * self.unit_length
        self._noise = math.sqrt(self.process.parameters[NOISE])  # in the units of the deltas

        # Fit the limits.
        self._error_margin = _ERROR_MARGIN if cautious else 0.0
        self._limits = None
        if archive.excess.size:
            rows = rows[:: math.ceil(len(rows) / max_points)]
            excess = archive.compress_excess(archive.excess[rows])
            self._limits = FixedKernelProcess(self.to_z, archive.normalised[rows], excess)

    @property
    def hyperparameters(self) -> Hyperparameters:
        process = self.process
        return Hyperparameters(process.log_parameters, process.transform, self._noise * self.scale)

    def to_z(self, normalised: Floats) -> Floats:
        """Convert points in the unit cube to inputs of the Gaussian process."""
        return np.asarray((normalised - self._origin) @ self.offset_to_z.T)

    def to_value(self, delta: float) -> float:
        """Convert a prediction of the process to an objective value, times `VALUE_SCALE`."""
        return self._centre_value + self.scale * float(delta)

    def observation_variance(self, deltas: Floats) -> Floats:
        """Return the error variance of new evaluations, given the process's predictions there.

        `deltas` are those predictions, which are scaled differences from the centre's value.
        """
        parameters = self.process.parameters
        return np.asarray(parameters[NOISE] + parameters[MISFIT] * np.square(np.maximum(deltas, 0)))

    def best_row(self, first_row: int = 0) -> int:
        """Return the archive index of the evaluated point with the best predicted value.

        The candidates are the model's centre, and its data from the index `first_row` on.
        """
        # The fit may pass far below a point that it treats as a misfit.
        deltas = np.maximum(self.process.mean_at_data(), self.process.data.deltas - 3 * self._noise)
        allowed = np.append(self._centre_index, np.flatnonzero(self.rows >= first_row))
        rows = self.rows[allowed]
        violations = violation_of(self.predict_excess(self.archive.normalised[rows]))
        return int(rows[np.lexsort((deltas[allowed], violations))[0]])

    def predict_excess(self, normalised: Floats) -> Floats:
        """Predict how far each constrained output lies past its limit, at points of the unit cube.

        The result is (points, limits). It includes a safety margin, and is in units of each
        output's typical distance from its limit.
        """
        if self._limits is None:
            return np.empty((len(normalised), 0))
        errors = self._limits.standard_error(normalised)
        margin = _NOISE_MARGIN * self._limits.noise + self._error_margin * errors
        return (self._limits.mean(normalised) + margin) / self.archive.typical_excess()

    def predict_success(self, normalised: Floats) -> Mask:
        """Mark the points that are nearer to a successful evaluation than to any failed one."""
        failed = self.archive.normalised[np.isinf(self.archive.values)][-_MAX_FAILED_ROWS:]
        if not len(failed):
            return np.ones(len(normalised), bool)
        z, usable = self.to_z(normalised), self.archive.normalised[self.rows]
        to_usable = _relative_squared_distances(z, self.to_z(usable))
        to_failed = _relative_squared_distances(z, self.to_z(failed))
        return np.asarray(to_usable.min(axis=1) <= to_failed.min(axis=1) + 1e-12)

    def _to_deltas(self, differences: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.clip(differences / self.scale, -_MAX_DELTA, _MAX_DELTA)

    def _log_variance(self, deviation: float) -> float:
        """Convert a standard deviation of values to a clipped log variance in the model's units."""
        ratio = deviation / self.scale
        if not ratio:
            return MIN_LOG_PARAMETER
        return min(max(2 * math.log(ratio), MIN_LOG_PARAMETER), MAX_LOG_PARAMETER)


def _typical_size(sizes: Floats) -> float:
    """Return an upper quantile of the positive sizes, or 0 if none is positive."""
    sizes = np.sort(sizes[sizes > 0])
    return float(sizes[int(_TYPICAL_QUANTILE * len(sizes))]) if len(sizes) else 0.0


def _relative_squared_distances(a: Floats, b: Floats) -> Floats:
    """Return |a − b|² − |a|² for all pairs of rows, which is enough to find each a's nearest b."""
    return np.asarray(np.square(b).sum(axis=1) - 2 * a @ b.T)


def _nearest_rows(
    archive: Archive,
    centre: int,
    previous: Hyperparameters,
    extra_rows: Ints | None,
    max_points: int,
) -> tuple[Ints, Floats]:
    """Select the evaluations nearest to evaluation `centre`, as the data for a model.

    It takes a few for each coefficient of a quadratic, all whose values are within the noise of the
    centre's, and `extra_rows`. `max_points` limits the first group. Returns their indices, and
    their positions relative to the centre in the `previous` fit's coordinates.
    """
    variables = archive.cube.variables
    z = (archive.normalised - archive.normalised[centre]) @ previous.transform.matrix.T
    terms = (variables + 1) * (variables + 2) / 2
    count = min(int(_ROWS_PER_TERM * terms) + _EXTRA_ROWS, max_points * 3 // 4)
    differences = archive.values - archive.values[centre]
    close = int(np.count_nonzero(differences / _CLOSE_VALUE <= previous.noise))
    # Only rows with close values justify pooling. A pool of distant ones would blur the model.
    count = max(min(count + close, max_points - 2 * variables - _EXTRA_ROWS), count, close)
    squares = np.einsum("ij,ij->i", z, z)
    squares[np.isinf(archive.values)] = np.inf
    last = min(count, len(archive.usable_rows())) - 1
    used = squares <= np.partition(squares, last)[last]
    if last >= _MAX_ROWS:  # keep only every so many
        used[np.delete(np.flatnonzero(used), slice(None, None, last // _MAX_ROWS + 1))] = False
    used[centre] = True
    if extra_rows is not None:
        used[extra_rows] = True
    rows = np.flatnonzero(used)
    return rows, z[rows]


def _pool(
    z: Floats, deltas: Floats, counts: Floats, first: int, pools: int
) -> tuple[Ints, Floats, Floats, Floats]:
    """Merge the points `z` into this many pools, by farthest-point clustering from index `first`.

    `deltas` are the points' values, and `counts` their weights. Return the index of the point that
    founded each pool, and each pool's mean point, mean value and total weight.
    """
    leaders, pool_of = np.full(pools, first), np.zeros(len(z), int)
    squares, to_leader = np.square(z).sum(axis=1), np.square(z - z[first]).sum(axis=1)
    for pool in range(1, pools):
        to_leader[leaders[pool - 1]] = -np.inf
        leaders[pool] = farthest = to_leader.argmax()
        to_farthest = squares + squares[farthest] - 2 * (z @ z[farthest])
        pool_of[to_farthest < to_leader] = pool
        np.minimum(to_leader, to_farthest, out=to_leader)
    pool_of[leaders] = np.arange(pools)
    totals = np.asarray(np.bincount(pool_of, counts), float)
    means = np.zeros((pools, z.shape[1] + 1))
    np.add.at(means, pool_of, np.column_stack([z, deltas]) * (counts / totals[pool_of])[:, None])
    return leaders, means[:, :-1], means[:, -1], totals
