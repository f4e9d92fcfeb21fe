"""The shape of a granule: the coordinates in which a narrow valley looks round."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from hgqga.arrays import Floats, Ints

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
