"""The evaluations of one run, and the noise that their repeats show."""

import math

import numpy as np

from hgqga.algorithms.adaptive.lattice import Lattice
from hgqga.arrays import Floats

# A height is this share of the objective's value, so that no sum of a few differences overflows.
HEIGHT = 1 / 16

_RECENT = 1000  # rows that are searched for repeats
_REPEATS = 8  # the latest speak for the noise, which may be another where the search has moved


class Record:
    """A row for each finite evaluation, in order. The places of the others are in `failed`."""

    def __init__(self, lattice: Lattice) -> None:
        self.lattice, self.count = lattice, 0
        self.failed = np.empty((0, lattice.variables))
        self._points, self._places = np.empty_like(self.failed), np.empty_like(self.failed)
        self._heights, self._keys = np.empty(0), np.empty(0)
        self._mixer = np.exp(np.sin(np.arange(1, lattice.variables + 1)))

    @property
    def points(self) -> Floats:
        return self._points[: self.count]

    @property
    def places(self) -> Floats:
        """In the unit cube."""
        return self._places[: self.count]

    @property
    def heights(self) -> Floats:
        return self._heights[: self.count]

    @property
    def keys(self) -> Floats:
        """One number for each row, which only repeats of a place share."""
        return self._keys[: self.count]

    def add(self, points: Floats, values: Floats) -> None:
        """Take evaluations (k, variables) and (k,)."""
        places, finite = self.lattice.place(points), np.isfinite(values)
        if not finite.all():
            self.failed = np.vstack([self.failed, places[~finite]])[-_RECENT:]
            points, places, values = points[finite], places[finite], values[finite]
        rows = slice(self.count, self.count + len(values))
        if rows.stop > len(self._heights):
            self._points, self._places, self._heights, self._keys = (
                np.concatenate([old[: self.count], np.zeros((rows.stop, *old.shape[1:]))])
                for old in (self._points, self._places, self._heights, self._keys)
            )
        self._points[rows], self._places[rows] = points, places
        self._heights[rows], self._keys[rows] = values * HEIGHT, (places * self._mixer).sum(axis=1)
        self.count = rows.stop

    def closing_repeats(self) -> Floats:
        """The heights of the last row, and of the unbroken series of its repeats before it."""
        others = np.flatnonzero(self.keys != self.keys[-1:])
        return self.heights[others[-1] + 1 if len(others) else 0 :]

    def noise(self) -> float | None:
        """The standard deviation of a height in the latest repeats, if there are any."""
        keys, heights = self.keys[-_RECENT:], self.heights[-_RECENT:]
        order = keys.argsort(kind="stable")
        repeats = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
        if not len(repeats):
            return None
        latest = repeats[order[repeats + 1].argsort()[-_REPEATS:]]
        changes = heights[order[latest + 1]] - heights[order[latest]]
        return math.hypot(*changes) / math.sqrt(2 * len(changes))
