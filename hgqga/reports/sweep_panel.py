"""What one panel of a sweep's report holds, and the scale that it is drawn on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from hgqga.arrays import Floats
from hgqga.reports.style import drawable, power

Setting = tuple[int, ...]  # for each key, the place of its value

_WIDE_RATIO = 30  # of the distances from the optimum that a linear scale still tells apart


@dataclass(frozen=True)
class Key:
    """A swept key and its values. If all are numbers, `numbers` holds them in rising order."""

    name: str
    labels: Sequence[str]
    numbers: Sequence[float] | None = None


@dataclass(frozen=True, eq=False)
class Panel:
    """One problem's runs for each setting, or one result of a study for each."""

    title: str
    quantity: str
    samples: Mapping[Setting, Floats]
    maximize: bool = False
    optimum: float | None = None
    best: Setting | None = None

    @cached_property
    def floor(self) -> float | None:
        """The least distance from the optimum that is drawn, or None to draw plain values.

        Distances on a logarithmic scale tell apart settings that all look optimal on a linear one.
        """
        if self.optimum is None:
            return None
        sign, scale = -1 if self.maximize else 1, max(1, abs(self.optimum))
        gaps = [sign * (runs - self.optimum) for runs in map(_finite, self.samples.values())]
        every = np.concatenate(gaps)
        # Noise can take a value past the optimum, and whole numbers reach it exactly.
        if not len(every) or every.min() < -1e-9 * scale or (every % 1 == 0).all():
            return None
        floor = max(float(every.min()), 1e-16 * scale)
        gaps = [np.maximum(runs, floor) for runs in gaps if len(runs)]
        averages = np.array([[runs.mean(), np.median(runs)] for runs in gaps])
        compared = averages if len(gaps) > 1 else gaps[0]
        return floor if (compared.max(axis=0) > _WIDE_RATIO * compared.min(axis=0)).any() else None

    @property
    def label(self) -> str:
        """What is drawn."""
        return self.quantity if self.floor is None else "distance from the optimum"

    def drawn(self, setting: Setting) -> Floats:
        """A setting's values or distances, but for those that cannot be drawn."""
        values = _finite(self.samples.get(setting, []))
        if self.floor is None or self.optimum is None:
            return values
        return np.maximum(np.abs(values - self.optimum), self.floor)

    def placed(self, values: ArrayLike) -> Floats:
        """Where drawn values lie on their axis. Matplotlib's own logarithmic axis is slow."""
        return np.asarray(values, float) if self.floor is None else np.log10(values)

    def mark(self, axis: Axis) -> None:
        """Put the ticks on an axis of values."""
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=self.floor is not None))
        if self.floor is not None:
            axis.set_major_formatter(
                lambda at, _: power(10.0**at) if at % 1 == 0 else f"{10.0**at:.2g}"
            )


def _finite(values: ArrayLike) -> Floats:
    found = drawable(values)
    return found[np.isfinite(found)]
