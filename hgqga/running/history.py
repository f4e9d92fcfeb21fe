"""What a call's runs have evaluated, and which points of a new generation must be paid for."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hgqga.algorithms.search import Proposal
from hgqga.arrays import Floats, Ints, Mask

Outputs = Mapping[str, Floats]  # by name, each shaped like the values beside it. NaN if missing


@dataclass(frozen=True, eq=False)
class Step:
    """One turn of the loop: a generation of every run, or `x0`. Arrays are (runs, k)."""

    proposal: Proposal | None  # None for `x0`, and for points adopted from a journal
    used: Mask  # the points that get a value
    paid: Mask  # those of them that are evaluated, as opposed to found in the cache
    slots: Ints  # each used point's index in its run's history
    block: slice | None = None  # the slots, if every run pays for the same ones

    @cached_property
    def labels(self) -> tuple[Ints, Ints]:
        """The run and the slot of each paid point."""
        return self.paid.nonzero()[0], self.slots[self.paid]


class OpenStep:
    """A step whose paid `points` (count, variables) are getting their values."""

    def __init__(self, step: Step, points: Floats) -> None:
        self.step, self.points = step, points
        self.values, self.known = np.empty(len(points)), np.zeros(len(points), bool)
        self.outputs: dict[str, Floats] = {}

    @property
    def complete(self) -> bool:
        """Whether every value has arrived."""
        return bool(self.known.all())

    def put(self, places: Ints | int, values: Floats | float, outputs: Outputs) -> None:
        """Take the values and outputs of the points at these places."""
        self.values[places], self.known[places] = values, True
        for name in outputs:
            _column(self.outputs, name, self.values)[places] = outputs[name]


class Histories:
    """The runs' points `x`, values `fun` and `outputs`. Run i has the first `nfev[i]`."""

    def __init__(self, runs: int, budget: int, variables: int) -> None:
        self.x: Floats = np.empty((runs, budget, variables))
        self.fun: Floats = np.empty((runs, budget))
        self.outputs: dict[str, Floats] = {}
        self.nfev: Ints = np.zeros(runs, np.int64)
        self.steps: list[Step] = []
        self._cache: list[dict[bytes, int]] | None = None  # for each run, its points' slots

    def start_cache(self) -> None:
        """From here on, a point that its run has evaluated is not paid for again."""
        self._cache = [
            {_key(point): slot for slot, point in enumerate(points[:count])}
            for points, count in zip(self.x, self.nfev.tolist(), strict=True)
        ]

    def admit(self, proposal: Proposal | None, points: Floats, wanted: Mask, budget: int) -> Step:
        """Give each wanted point its slot, as far as the budget goes."""
        first, count = int(self.nfev[0]), wanted.shape[1]
        are_level = self._cache is None and wanted.all() and (self.nfev == first).all()
        if are_level and first + count <= budget:  # the usual case, and several times as quick
            slots = self.nfev[:, None] + np.arange(count)
            return Step(proposal, wanted, wanted, slots, slice(first, first + count))
        repeats = self._repeats(points, wanted)
        new = wanted & (repeats < 0)
        slots = self._next_slots(new)
        used = wanted & (slots < budget)
        return Step(proposal, used, used & new, np.where(new, slots, repeats))

    def adopt(self, runs: Ints, points: Floats, values: Floats, outputs: Outputs) -> OpenStep:
        """A complete step of evaluations that no search has proposed, given run after run."""
        counts = np.bincount(runs, minlength=len(self.nfev))
        paid = np.arange(max(1, counts.max())) < counts[:, None]
        return self._complete(None, paid, points, values, outputs)

    def cut_short(self, opened: OpenStep) -> OpenStep:
        """The complete step of just the points that have their values."""
        paid, known = np.zeros_like(opened.step.paid), opened.known
        paid[opened.step.paid] = known
        points, values = opened.points[known], opened.values[known]
        return self._complete(
            opened.step.proposal, paid, points, values, taken(opened.outputs, known)
        )

    def _complete(
        self,
        proposal: Proposal | None,
        paid: Mask,
        points: Floats,
        values: Floats,
        outputs: Outputs,
    ) -> OpenStep:
        opened = OpenStep(Step(proposal, paid, paid, self._next_slots(paid)), points)
        opened.put(np.arange(len(points)), values, outputs)
        return opened

    def _next_slots(self, new: Mask) -> Ints:
        return np.asarray(self.nfev[:, None] + new.cumsum(axis=1) - 1)

    def _repeats(self, points: Floats, wanted: Mask) -> Ints:
        """The slot of each point that the cache holds, and -1 for the others."""
        slots = np.full(wanted.shape, -1)
        if self._cache is not None:
            following = self.nfev.tolist()
            for run, place in np.argwhere(wanted).tolist():
                key, known = _key(points[run, place]), self._cache[run]
                if key in known:
                    slots[run, place] = known[key]
                else:
                    known[key] = following[run]
                    following[run] += 1
        return slots

    def add(self, opened: OpenStep) -> tuple[Floats, Outputs]:
        """Append a complete step. Returns its values and outputs (runs, k), NaN where unused."""
        step = opened.step
        self.steps.append(step)
        for name, output in opened.outputs.items():
            _column(self.outputs, name, self.fun)[step.labels] = output
        outputs = {name: _in_step(output, step) for name, output in self.outputs.items()}
        if step.block is not None:
            values = opened.values.reshape(step.paid.shape)
            self.x[:, step.block] = opened.points.reshape(*values.shape, -1)
            self.fun[:, step.block], self.nfev = values, self.nfev + step.paid.shape[1]
            return values, outputs
        self.x[step.labels], self.fun[step.labels] = opened.points, opened.values
        self.nfev = self.nfev + step.paid.sum(axis=1)  # a new array: earlier results keep theirs
        return _in_step(self.fun, step), outputs

    def of(self, run: int) -> tuple[Floats, Floats]:
        """One run's points and values."""
        return self.x[run, : self.nfev[run]], self.fun[run, : self.nfev[run]]

    def outputs_of(self, run: int) -> Outputs:
        """One run's outputs."""
        return taken(self.outputs, (run, slice(self.nfev[run])))

    def values(self) -> Floats:
        """Every run's values, with NaN after the last of a shorter run."""
        values = self.fun[:, : max(1, self.nfev.max())]
        return np.where(np.arange(values.shape[1]) < self.nfev[:, None], values, np.nan)

    def copy(self) -> "Histories":
        """A copy to which a step can be added without touching this one."""
        twin = copy.copy(self)
        twin.x, twin.fun, twin.steps = self.x.copy(), self.fun.copy(), list(self.steps)
        twin.outputs = {name: output.copy() for name, output in self.outputs.items()}
        return twin


def taken(outputs: Outputs, index: Any) -> dict[str, Floats]:
    """The same part of each output."""
    return {name: output[index] for name, output in outputs.items()}


def _column(outputs: dict[str, Floats], name: str, values: Floats) -> Floats:
    """An output's array, which is made when the name first appears."""
    if name not in outputs:
        outputs[name] = np.full(values.shape, np.nan)
    return outputs[name]


def _in_step(array: Floats, step: Step) -> Floats:
    slots = np.where(step.used, step.slots, 0)
    return np.where(step.used, np.take_along_axis(array, slots, axis=1), np.nan)


def _key(point: Floats) -> bytes:
    return (point + 0.0).tobytes()  # + 0.0 turns -0.0 into 0.0
