"""The answer that a set of noisy evaluations supports, whoever chose them."""

import math

import numpy as np

from hgqga.algorithms.adaptive.lattice import Lattice
from hgqga.algorithms.adaptive.noisy.model import Habits, Model
from hgqga.algorithms.adaptive.noisy.record import HEIGHT, Record
from hgqga.algorithms.base import Estimate
from hgqga.arrays import Floats
from hgqga.genetics.granule import Granule

_LEAST_REPEATS = 3
_PLACES, _FITS, _STEPS = 120, 2, 5  # a small model, since a callback asks in every generation
_PLAUSIBLE = 6.0  # deviations above the luckiest draw
_REFUTED = 4.0  # errors above the model's choice
_WITHIN_TWO = 0.97725  # the normal distribution at 2


@np.errstate(under="ignore")
def estimate(domain: Granule, points: Floats, values: Floats) -> Estimate:
    """The recommended point, its true value and that value's standard error.

    If the evaluations end in repeats of one point, that point was chosen before they were drawn,
    so their mean has no bias. Otherwise a model picks an evaluated point, and smooths its value.
    At least one value must be finite.
    """
    record = Record(Lattice(domain))
    record.add(points, values)
    others = np.flatnonzero(record.keys != record.keys[-1])
    heights = record.heights[others[-1] + 1 if len(others) else 0 :]
    if len(heights) < _LEAST_REPEATS and (len(others) or len(heights) == 1):
        return _modelled(record)
    mean = float(heights[0] + ((heights - heights[0]) / len(heights)).sum())
    deviation = math.hypot(*((heights - mean) / math.sqrt(len(heights) - 1)))
    # Coarse values, such as counts, can agree by chance.
    error = (deviation or record.noise() or 0.0) / math.sqrt(len(heights)) * _student(len(heights))
    measured = Estimate(record.points[-1].copy(), mean / HEIGHT, error / HEIGHT)
    if mean - float(record.heights.min()) <= _PLAUSIBLE * deviation:
        return measured
    # A table may end in repeats of a point that nobody recommends.
    modelled = _modelled(record)
    refuted = measured.fun - modelled.fun > _REFUTED * math.hypot(measured.error, modelled.error)
    return modelled if refuted else measured


def _student(count: int) -> float:
    """Widens the error of a few values' mean, so that two errors cover what they usually do."""
    from scipy.special import stdtrit

    return float(stdtrit(count - 1, _WITHIN_TWO)) / 2


def _modelled(record: Record) -> Estimate:
    centre, habits = int(record.heights.argmin()), Habits.fresh(record)
    for _ in range(_FITS):
        model = Model(record, centre, habits, steps=_STEPS, most_places=_PLACES)
        lowest = model.lowest(np.ones(len(model.rows), bool))
        centre, habits = int(model.rows[lowest]), model.habits
    rise, variance = model.process.joint(model.z(record.places[centre][None]))
    error = model.scale * math.sqrt(max(variance[0, 0], 0))
    return Estimate(record.points[centre].copy(), model.height(rise[0]) / HEIGHT, error / HEIGHT)
