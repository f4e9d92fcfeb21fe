"""Which basin to search under noise.

As without noise, a round samples a granule and then searches one basin. *Far* rounds sample the
whole box, and *near* ones a granule around the best basin's centre.
"""

import math
from collections.abc import Iterable

import numpy as np

from hgqga.algorithms.adaptive.noisy.basin import NoisyBasin
from hgqga.algorithms.adaptive.noisy.model import Habits
from hgqga.algorithms.adaptive.noisy.record import Record
from hgqga.arrays import Floats

_CYCLE = 3  # rounds, of which the last is near
_NEAR_WIDTHS = (0.2, 0.1)  # half the sides of the near rounds' granules, in turn

# Of the cube's diagonal:
_CLEARANCE = 0.12  # a sample so close to a lower point shares its basin
_MERGED = 0.04  # and a descent so close to a lower basin's centre has run into it

STARTS = 200  # the most unused samples that are kept
_RECENT = 2000  # rows that may be a sample's lower neighbours
_BASINS = 12  # the most that are kept
_HOPE = 1.5  # errors by which a basin may be lower than it seems


class Rounds:
    """The basins so far. `current` is being searched, or is None while a round samples."""

    def __init__(self, record: Record) -> None:
        self.basins: list[NoisyBasin] = []
        self.current: NoisyBasin | None = None
        self.count = 0  # of the basins that were ever begun
        self._record = record
        self._starts: list[int] = []
        self._near_from: int | None = None  # the first row of a near round

    @property
    def best(self) -> NoisyBasin:
        """The basin to answer from."""
        return min(self.basins, key=lambda basin: basin.height + basin.error / 2)

    def offer(self, rows: Iterable[int]) -> None:
        """Take samples that a later basin may start from."""
        if self._near_from is None:
            self._starts.extend(rows)

    def begin(self) -> NoisyBasin:
        """Start to search the round's basin. The record must have a row."""
        record = self._record
        if self.basins:
            basin = NoisyBasin(record, self._start(), self.best.habits, roams=False)
        else:
            basin = NoisyBasin(
                record, int(record.heights.argmin()), Habits.fresh(record), roams=True
            )
        self.basins.sort(key=lambda other: other.height)
        self.basins[_BASINS - 1 :] = [basin]
        self.current, self.count = basin, self.count + 1
        return basin

    def race(self) -> NoisyBasin:
        """Go back to the basin that may well be the lowest, until it is known to be or not."""
        self.current = min(self.basins, key=lambda basin: basin.height - _HOPE * basin.error)
        return self.current

    def finished(self, basin: NoisyBasin) -> bool:
        """Whether the round is over."""
        lower = [other for other in self.basins if other.height < basin.height]
        places = self._record.places
        offsets = places[[other.centre for other in lower]] - places[basin.centre]
        # A near round is there to find a basin that lies close to the best one.
        merged = self._near_from is None and _nearest(offsets) < _MERGED
        return merged or basin.finished(min((other.height for other in lower), default=math.inf))

    def next(self) -> tuple[Floats, Floats]:
        """Open the next round. Returns the granule that it samples."""
        record, lattice = self._record, self._record.lattice
        cycles, position = divmod(self.count, _CYCLE)
        self.current, self._near_from = None, record.count if position == _CYCLE - 1 else None
        if self._near_from is None:
            return np.zeros(lattice.variables), np.ones(lattice.variables)
        width = np.maximum(_NEAR_WIDTHS[cycles % len(_NEAR_WIDTHS)], lattice.step)
        return lattice.box(record.places[self.best.centre], width)

    def _start(self) -> int:
        """The lowest unused sample with no lower point close by, or else the lowest of all."""
        record = self._record
        if self._near_from is not None and self._near_from < record.count:
            return self._near_from + int(record.heights[self._near_from :].argmin())
        starts = self._starts = sorted(self._starts, key=lambda row: record.heights[row])[:STARTS]
        if not starts:
            return self.best.centre
        places, heights = record.places[-_RECENT:], record.heights[-_RECENT:]
        for index, row in enumerate(starts):
            distance = _nearest(places[heights < record.heights[row]] - record.places[row])
            if _CLEARANCE < distance < math.inf:
                return starts.pop(index)
        return starts.pop(0)


def _nearest(offsets: Floats) -> float:
    """The length of the shortest row, as a share of the cube's diagonal."""
    return math.sqrt(np.square(offsets).mean(axis=1).min(initial=math.inf))
