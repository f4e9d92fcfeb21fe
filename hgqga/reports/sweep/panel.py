"""What one panel of a sweep's report holds, and the scale that it is drawn on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hgqga.reports.style import finite, logarithmic_ticks
from hgqga.studies.statistics import Sample, pooled

Setting = tuple[int, ...]  # for each key, the place of its value

_WIDE_RATIO = 30  # of the distances from the optimum that a linear scale still tells apart
_NO_RUNS = Sample(np.empty(0))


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
    samples: Mapping[Setting, Sample]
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
        gaps = [sign * (finite(runs.values) - self.optimum) for runs in self.samples.values()]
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
    def has_runs(self) -> bool:
        """Whether any setting has more than one value."""
        return any(len(runs.values) > 1 for runs in self.samples.values())

    @property
    def label(self) -> str:
        """What is drawn."""
        return self.quantity if self.floor is None else "distance from the optimum"

    @property
    def higher_is_better(self) -> bool:
        """Of what is drawn."""
        return self.maximize and self.floor is None

    def drawn(self, *settings: Setting) -> Sample:
        """The values or distances of these settings' runs, the failed ones too."""
        runs = pooled([self.samples.get(each, _NO_RUNS) for each in settings] or [_NO_RUNS])
        values = runs.found
        if self.floor is not None and self.optimum is not None:
            values = np.maximum(np.abs(values - self.optimum), self.floor)
        return Sample(values, self.higher_is_better, maxcv=runs.maxcv)

    def scale(self, axes: Axes, name: str) -> None:
        """Give a finished plot's "x" or "y" axis, which shows the values, its scale and ticks."""
        axis = getattr(axes, f"{name}axis")
        if self.floor is None:
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        else:
            axes.set(**{f"{name}scale": "log"})
            logarithmic_ticks(axis, 6)
