"""What a run remembers. Every store is bounded, so a step costs no more late in a run."""

import math
from typing import NamedTuple, Self

import numpy as np

from hgqga.arrays import Floats

_RECENT = 300
_SAMPLES = 400
_STARTS = 64
_BROKEN_FOR_EACH_KEPT = 2.5
_GENERATIONS = 8  # that the recent points span at least
_FIRST_ROWS = 64  # of a ring; many short runs should not each hold a full one


class Known(NamedTuple):
    """A place in the unit cube, and its height.

    The height is half the objective's value, so that no difference of two overflows. It is
    infinite where the evaluation *failed*: where the value was NaN or infinite.
    """

    place: Floats
    height: float

    @classmethod
    def of(cls, place: Floats, value: float) -> Self:
        """From the objective's value. Nothing beats −inf, so it is of no use to a search either."""
        return cls(place, value / 2 if math.isfinite(value) else math.inf)

    @property
    def failed(self) -> bool:
        return self.height == math.inf


def heights_of(values: Floats) -> Floats:
    """The heights of many values, as `Known.of` has them."""
    return np.where(np.isfinite(values), values / 2, math.inf)


def lowest(*evaluations: Known) -> Known:
    """The first of those with the least height."""
    return min(evaluations, key=lambda known: known.height)


class Ring:
    """The latest places and their heights, in no particular order."""

    def __init__(self, capacity: int, variables: int) -> None:
        self.capacity, self.count = capacity, 0
        self._rows = np.empty((min(capacity, _FIRST_ROWS), variables + 1))

    @classmethod
    def of(cls, places: Floats, heights: Floats) -> Self:
        """A full ring of these, in order."""
        ring = cls(len(places), places.shape[1])
        ring._rows, ring.count = np.column_stack([places, heights]), len(places)
        return ring

    @property
    def places(self) -> Floats:
        return self._rows[: self.count, :-1]

    @property
    def heights(self) -> Floats:
        return self._rows[: self.count, -1]

    def known(self, row: int) -> Known:
        """One of them."""
        return Known(self.places[row].copy(), float(self.heights[row]))

    def lowest(self, count: int) -> list[Known]:
        """At most that many, from the lowest up."""
        return [self.known(row) for row in self.heights.argsort(kind="stable")[:count]]

    def add(self, known: Known) -> None:
        """Keep it, in place of the oldest if the ring is full."""
        if len(self._rows) == self.count < self.capacity:
            rows = min(2 * self.count, self.capacity)
            self._rows = np.resize(self._rows, (rows, self._rows.shape[1]))
        row = self._rows[self.count % self.capacity]
        row[:-1], row[-1] = known
        self.count += 1


class Memory:
    """The evaluations of a run. Only `recent` holds failed ones."""

    def __init__(self, variables: int, batch: int) -> None:
        self.best: Known | None = None
        self.recent = Ring(max(_RECENT, _GENERATIONS * batch), variables)
        # Apart from the descents' points, which crowd together and would bend a wide model.
        self.samples = Ring(_SAMPLES, variables)
        self.kept = self.broken = 0  # the promises of the descents' models, at middling radii

    @property
    def rough(self) -> bool:
        """Whether the models have seldom been right, as among ripples or on steps."""
        return self.broken > _BROKEN_FOR_EACH_KEPT * self.kept

    def add(self, known: Known, *, sample: bool) -> None:
        """Remember an evaluation."""
        self.recent.add(known)
        if known.failed:
            return
        if sample:
            self.samples.add(known)
        if self.best is None or known.height < self.best.height:
            self.best = known


class Starts:
    """The best samples of the whole box that no descent has started from: the other basins."""

    def __init__(self) -> None:
        self._waiting: list[tuple[Known, float]] = []  # each with its distance to a lower point

    @property
    def lowest(self) -> float:
        """The least height among them."""
        return min((known.height for known, _ in self._waiting), default=math.inf)

    def add(self, known: Known, others: Ring | None = None) -> None:
        """Offer a sample. `others` are evaluations to judge it by, beside the recent ones."""
        if not known.failed:
            distance = math.inf if others is None else _distance_to_lower(known, others)
            self._waiting.append((known, distance))

    def take(self, recent: Ring, clearance: float) -> Known | None:
        """The lowest sample with no lower point within `clearance`, or else the lowest of all.

        A lower point close by suggests a basin that is already known.
        """
        waiting = [
            (known, min(distance, _distance_to_lower(known, recent)))
            for known, distance in self._waiting
        ]
        waiting.sort(key=lambda entry: (entry[1] < clearance, entry[0].height))
        self._waiting = waiting[1:_STARTS]
        return waiting[0][0] if waiting else None


def _distance_to_lower(known: Known, ring: Ring) -> float:
    offsets = ring.places[ring.heights < known.height] - known.place
    return float(np.sqrt(np.square(offsets).sum(axis=1).min(initial=np.inf)))
