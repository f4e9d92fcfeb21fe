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
    """Where to mark each later level: in the one before if it nests, or else in the first."""

    def nests(inner: Level, outer: Level) -> bool:
        edges = [(*variable.edges(inner), *variable.edges(outer)) for variable in variables]
        return all(a <= low <= b and high - low <= b - a for low, high, a, b in edges)

    pairs = itertools.pairwise(levels)
    return {inner: outer if nests(inner, outer) else levels[0] for outer, inner in pairs}
