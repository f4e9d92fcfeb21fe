"""What a batch of runs has evaluated, and which points of a new generation it must pay for."""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hgqga.algorithms.search import Proposal
from hgqga.arrays import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Step:
    """A generation of every run. Arrays are (runs, k)."""

    proposal: Proposal | None  # None for the starting point, and for points taken from a journal
    used: Mask  # the points that get a value
    paid: Mask  # those of them that are evaluated, as opposed to found in the cache
    slots: Ints  # where each used point stands in its run's history

    @cached_property
    def labels(self) -> tuple[Ints, Ints]:
        """The run and the slot of each paid point."""
        return self.paid.nonzero()[0], self.slots[self.paid]


class OpenStep:
    """A step whose paid `points` (count, variables) are getting their values."""

    def __init__(self, step: Step, points: Floats) -> None:
        self.step, self.points = step, points
        self.values, self.known = np.empty(len(points)), np.zeros(len(points), bool)

    @property
    def complete(self) -> bool:
        """Whether every value has arrived."""
        return bool(np.count_nonzero(self.known) == len(self.known))

    def put(self, places: Ints | int, values: Floats | float) -> None:
        """Take the values of the points at these places."""
        self.values[places], self.known[places] = values, True


class Record:
    """Every run's history. Rows only grow, so a result is a count of entries."""

    def __init__(self, runs: int, room: int, variables: int) -> None:
        self.x: Floats = np.empty((runs, room, variables))
        self.fun: Floats = np.empty((runs, room))
        self.nfev: Ints = np.zeros(runs, np.int64)
        self.steps: list[Step] = []
        self._row_starts = np.arange(runs)[:, None] * room
        self._seen: list[dict[bytes, int]] | None = None

    def start_cache(self) -> None:
        """From here on, a point that its run has evaluated is not paid for again."""
        self._seen = [
            {(point + 0.0).tobytes(): slot for slot, point in enumerate(points[:count])}
            for points, count in zip(self.x, self.nfev.tolist(), strict=True)
        ]

    def admit(self, proposal: Proposal | None, points: Floats, wanted: Mask, budget: int) -> Step:
        """Give each wanted point its slot, as far as the budget goes."""
        new, repeats = wanted, None
        if self._seen is not None:
            repeats = self._repeats(self._seen, points, wanted)
            new = wanted & (repeats < 0)
        slots = self._slots(new)
        used = wanted & (slots < budget)
        if repeats is None:
            return Step(proposal, used, used, slots)
        return Step(proposal, used, used & new, np.where(new, slots, repeats))

    def adopt(self, runs: Ints, points: Floats, values: Floats) -> OpenStep:
        """A complete step of evaluations that no search has proposed, given run after run."""
        counts = np.bincount(runs, minlength=len(self.nfev))
        return self._complete(
            None, np.arange(max(1, counts.max())) < counts[:, None], points, values
        )

    def cut_short(self, opened: OpenStep) -> OpenStep:
        """The complete step of just the points that have their values."""
        paid, known = np.zeros_like(opened.step.paid), opened.known
        paid[opened.step.paid] = known
        return self._complete(
            opened.step.proposal, paid, opened.points[known], opened.values[known]
        )

    def _complete(
        self, proposal: Proposal | None, paid: Mask, points: Floats, values: Floats
    ) -> OpenStep:
        opened = OpenStep(Step(proposal, paid, paid, self._slots(paid)), points)
        opened.put(np.arange(len(points)), values)
        return opened

    def _slots(self, new: Mask) -> Ints:
        before = self.nfev[:, None]
        if np.count_nonzero(new) == new.size:  # the usual case, and ten times as quick
            return before + np.arange(new.shape[1])
        return before - 1 + np.add.accumulate(new, axis=1, dtype=np.int64)

    def _repeats(self, seen: list[dict[bytes, int]], points: Floats, wanted: Mask) -> Ints:
        """The slot of each point that its run has met before, and -1 for the others."""
        slots, following = np.full(wanted.shape, -1), self.nfev.tolist()
        for run, place in np.argwhere(wanted).tolist():
            key, known = (points[run, place] + 0.0).tobytes(), seen[run]
            if key in known:
                slots[run, place] = known[key]
            else:
                known[key] = following[run]
                following[run] += 1
        return slots

    def add(self, opened: OpenStep) -> Floats:
        """Append a complete step. Returns its values (runs, k), with NaN where none is used."""
        step, points, values = opened.step, opened.points, opened.values
        self.steps.append(step)
        first, (runs, count) = int(self.nfev[0]), step.paid.shape
        if len(values) == step.paid.size and not np.count_nonzero(self.nfev - first):
            # All runs are level and paid for every point, so slices do what indices do below.
            self.x[:, first : first + count] = points.reshape(runs, count, -1)
            self.fun[:, first : first + count] = values.reshape(runs, count)
            self.nfev = self.nfev + count
            return values.reshape(runs, count)
        places = self._row_starts + step.slots
        paid = places[step.paid]
        self.x.reshape(self.fun.size, -1)[paid] = points
        self.fun.put(paid, values)
        self.nfev = self.nfev + np.add.reduce(step.paid, axis=1, dtype=np.int64)
        return np.where(step.used, self.fun.take(places, mode="clip"), np.nan)

    def of(self, run: int) -> tuple[Floats, Floats]:
        """One run's points and values."""
        return self.x[run, : self.nfev[run]], self.fun[run, : self.nfev[run]]

    def values(self) -> Floats:
        """Every run's values, with NaN after the last of a shorter run."""
        values = self.fun[:, : max(1, self.nfev.max())]
        if self.nfev.min() == values.shape[1]:
            return values
        return np.where(np.arange(values.shape[1]) < self.nfev[:, None], values, np.nan)

    def copy(self) -> "Record":
        """A record to which a step can be added without touching this one."""
        twin = copy.copy(self)
        twin.x, twin.fun, twin.steps = self.x.copy(), self.fun.copy(), list(self.steps)
        return twin
