"""What the pictures of granules look at: a variable, and a level among its neighbours."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hgqga.arrays import Floats
from hgqga.reports.style import LARGEST
from hgqga.running.levels import Level

Surface = Callable[[Floats], Floats]  # the function's values at points of shape (S, d)


@dataclass(frozen=True)
class Variable:
    """One axis of a picture. Values are divided by `scale` if they are too extreme to draw."""

    index: int
    label: str
    scale: float = 1.0

    @classmethod
    def on(cls, index: int, name: str, bounds: Floats) -> "Variable":
        """The axis for a variable with these bounds."""
        largest = float(np.abs(bounds).max())
        if largest == 0 or 1 / LARGEST < largest < LARGEST:
            return cls(index, name)
        scale = 10.0 ** max(-300, np.floor(np.log10(largest)))
        return cls(index, f"{name} / {scale:g}", scale)

    def of(self, points: Floats) -> Floats:
        """The points' coordinates on this axis."""
        return points[..., self.index] / self.scale

    def edges(self, level: Level) -> Floats:
        """The low and high edge of a level's granule on this axis."""
        return self.of(level.granule.T)


def grid(level: Level, variables: Sequence[Variable], count: int) -> Floats:
    """Points that fill a level's granule, with an array axis for each variable."""
    axes = np.meshgrid(*(np.linspace(a, b, count) for a, b in (v.edges(level) for v in variables)))
    points = np.tile(level.x[0], (*axes[0].shape, 1))
    for variable, axis in zip(variables, axes, strict=True):
        points[..., variable.index] = np.clip(axis * variable.scale, *level.granule[variable.index])
    return points


def parents(levels: Sequence[Level], variables: Sequence[Variable]) -> dict[Level, Level]:
    """Where to mark a level's granule: in the level before if it nests there, or in the first."""

    def nests(inner: Level, outer: Level) -> bool:
        low, high = np.transpose([variable.edges(inner) for variable in variables])
        start, end = np.transpose([variable.edges(outer) for variable in variables])
        narrower = (high - low <= end - start).all() and (high - low < end - start).any()
        return bool(narrower and ((start <= low) & (low <= end)).all())

    # Of two places the later one stays, so the level before comes last.
    return {
        inner: outer
        for before, inner in itertools.pairwise(levels)
        for outer in (levels[0], before)
        if nests(inner, outer)
    }
