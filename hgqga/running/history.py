"""What a batch of runs has evaluated, and which points of a new generation it must pay for."""

from dataclasses import dataclass

import numpy as np

from hgqga.algorithms.base import Proposal
from hgqga.arrays import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Step:
    """A generation of every run, or their starting point. Arrays are (runs, k)."""

    proposal: Proposal | None  # None for the starting point
    used: Mask  # the points that get a value
    paid: Mask  # those of them that are evaluated, as opposed to found in the cache
    slots: Ints  # where each used point stands in its run's history


class Record:
    """Every run's history. Rows only grow, so a result is a count of entries."""

    def __init__(self, runs: int, budget: int, variables: int, cache: bool) -> None:
        self.x: Floats = np.empty((runs, budget, variables))
        self.fun: Floats = np.empty((runs, budget))
        self.nfev: Ints = np.zeros(runs, np.int64)
        self.steps: list[Step] = []
        self._budget = budget
        self._row_starts = np.arange(runs)[:, None] * budget
        self._seen: list[dict[bytes, int]] | None = [{} for _ in range(runs)] if cache else None

    def admit(self, proposal: Proposal | None, points: Floats, wanted: Mask) -> Step:
        """Give each wanted point its slot, as far as the budget goes."""
        new, repeats = wanted, None
        if self._seen is not None:
            repeats = self._repeats(self._seen, points, wanted)
            new = wanted & (repeats < 0)
        spent = np.add.accumulate(new, axis=1, dtype=np.int64) + self.nfev[:, None]
        used = wanted & (spent <= self._budget)
        slots = spent - 1 if repeats is None else np.where(new, spent - 1, repeats)
        return Step(proposal, used, used & new, slots)

    def _repeats(self, seen: list[dict[bytes, int]], points: Floats, wanted: Mask) -> Ints:
        """The slot of each point that its run has met before, and -1 for the others."""
        slots = np.full(wanted.shape, -1)
        for run, place in np.argwhere(wanted).tolist():
            key, known = (points[run, place] + 0.0).tobytes(), seen[run]
            slots[run, place] = known.get(key, -1)
            known.setdefault(key, len(known))
        return slots

    def add(self, step: Step, points: Floats, values: Floats) -> Floats:
        """Append the paid points and their values. Returns the step's values, NaN where unused."""
        places = self._row_starts + step.slots
        paid = places[step.paid]
        self.x.reshape(self.fun.size, -1)[paid] = points
        self.fun.put(paid, values)
        self.nfev = self.nfev + np.add.reduce(step.paid, axis=1, dtype=np.int64)
        self.steps.append(step)
        return np.where(step.used, self.fun.take(places, mode="clip"), np.nan)
