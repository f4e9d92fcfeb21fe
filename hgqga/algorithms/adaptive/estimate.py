"""The answer that a set of noisy evaluations supports, whoever chose them."""

import math

import numpy as np

from hgqga.algorithms.adaptive.archive import HEIGHT, Archive
from hgqga.algorithms.adaptive.cube import Cube
from hgqga.algorithms.adaptive.surrogates.local_process import Hyperparameters, LocalProcess
from hgqga.algorithms.base import Estimate
from hgqga.arrays import Floats

LEAST_REPEATS = 3  # that count as a measurement of the answer

_PLACES, _FITS, _STEPS = 90, 2, 4  # a small model, since a callback asks in every generation
_MODEL_DOUBT = 1.5  # its error takes its hyperparameters for certain, and so comes out too low
_MODEL_FREEDOM = 8  # the degrees of freedom that the model's noise counts for
_AGREEING = 0.4, 1.5  # the repeats' deviation, as a share of the model's noise
_PLAUSIBLE = 6.0  # deviations above the luckiest draw
_REFUTED = 4.0  # errors above the model's choice
_BELOW_TWO = 0.97725  # the normal distribution at 2


def estimate(cube: Cube, points: Floats, values: Floats) -> Estimate:
    """The recommended point, its true value and that value's standard error.

    If the evaluations end in repeats of one point, that point was chosen before they were drawn,
    so their mean has no bias. Otherwise a model picks an evaluated point, and smooths its value.
    At least one value must be finite. If only one is, its error is infinite.
    """
    archive = Archive(cube)
    archive.add(points, values)
    if archive.best is None:  # every limited output is missing
        row = int(np.isfinite(values[:, 0]).argmax())
        return Estimate(points[row], values[row, 0], math.inf)
    if (count := len(archive.usable)) == 1:
        return _answer(archive, archive.best.row, archive.best.height, math.inf)
    modelled, noise = _modelled(archive)
    rows = archive.closing_repeats()
    heights = archive.heights[rows]
    if len(rows) < min(LEAST_REPEATS, count):
        return modelled
    mean = float(heights[0] + ((heights - heights[0]) / len(heights)).sum())
    deviation = math.hypot(*((heights - mean) / math.sqrt(len(heights) - 1)))
    # Coarse values, such as counts, can agree by chance.
    error = _error(deviation or archive.noise() or 0.0, len(heights), noise)
    measured = _answer(archive, rows[-1], mean, error)
    # A table may end in repeats of a point that nobody recommends.
    plausible = mean - float(archive.heights.min()) <= _PLAUSIBLE * deviation
    refuted = measured.fun - modelled.fun > _REFUTED * math.hypot(measured.error, modelled.error)
    return modelled if refuted and not plausible else measured


def _answer(archive: Archive, row: int, height: float, error: float) -> Estimate:
    return Estimate(archive.points[row].copy(), height / HEIGHT, error / HEIGHT)


def _error(deviation: float, count: int, noise: float) -> float:
    """Of the mean of `count` values, widened so that two errors cover what they usually do.

    A few values tell their deviation poorly. The model's `noise` helps, unless they contradict it.
    """
    from scipy.special import stdtrit

    freedom = count - 1
    if _AGREEING[0] * noise < deviation < _AGREEING[1] * noise:
        share = _MODEL_FREEDOM / (_MODEL_FREEDOM + freedom)
        deviation = math.hypot(math.sqrt(share) * noise, math.sqrt(1 - share) * deviation)
        freedom += _MODEL_FREEDOM
    return deviation / math.sqrt(count) * float(stdtrit(freedom, _BELOW_TWO)) / 2


def _modelled(archive: Archive) -> tuple[Estimate, float]:
    """The evaluated point that a model finds lowest, and the noise of a height around it."""
    assert archive.best is not None
    centre, fitted = archive.best.row, Hyperparameters.fresh(archive)
    for _ in range(_FITS):
        model = LocalProcess(
            archive, centre, fitted, steps=_STEPS, cautious=True, most_places=_PLACES
        )
        lowest = model.lowest(np.ones(len(model.rows), bool))
        centre, fitted = int(model.rows[lowest]), model.hyperparameters
    rise, variance = model.process.joint(model.z(archive.places[centre][None]))
    error = _MODEL_DOUBT * model.scale * math.sqrt(max(variance[0, 0], 0))
    return _answer(archive, centre, model.height(rise[0]), error), fitted.noise
