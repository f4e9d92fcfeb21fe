"""The evaluations that a call's runs have made, recorded step by step.

A step is one turn of the loop for all runs. A slot is an evaluation's index in its run's history.
"""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hgqga.algorithms.search import Proposal
from hgqga.arrays import Floats, Ints, Mask, Outputs, all_true, select_outputs


@dataclass(frozen=True, eq=False)
class Step:
    """Records which of a generation's proposed points got a value, and their history indices.

    The fields are arrays (runs, k), for k proposed points a run. The evaluation of `x0` is a step
    too.
    """

    proposal: Proposal | None  # None for `x0`, and for evaluations copied from a journal
    used: Mask  # the points that get a value
    evaluated: Mask  # the used points that go to the objective; the others come from the cache
    slots: Ints  # each used point's index in its run's history
    block: slice | None = None  # the slots as a slice, if all runs fill the same ones

    def took_part(self) -> Mask | bool:
        """Mark the runs that had at least one point in this generation, or return True for all."""
        return self.block is not None or np.asarray(self.used.any(axis=1))

    @cached_property
    def positions(self) -> tuple[Ints, Ints]:
        """The run of each evaluated point, and the point's index in that run's history."""
        return self.evaluated.nonzero()[0], self.slots[self.evaluated]


class PendingStep:
    """A step that is waiting for the values of its `points`, which are (count, variables)."""

    def __init__(self, step: Step, points: Floats) -> None:
        self.step, self.points = step, points
        self.values = np.empty(len(points))
        self.has_value = np.zeros(len(points), bool)
        self.outputs: dict[str, Floats] = {}

    def is_complete(self) -> bool:
        """Return True if every point has its value."""
        return all_true(self.has_value)

    def set_values(self, indices: Ints | int, values: Floats | float, outputs: Outputs) -> None:
        """Record the values and outputs of the points at these indices."""
        self.values[indices], self.has_value[indices] = values, True
        for name in outputs:
            _output_array(self.outputs, name, self.values.shape)[indices] = outputs[name]


class Histories:
    """The points `x`, values `fun` and `outputs` of all runs, in arrays (runs, budget, ...).

    Run i has filled its first `nfev[i]` slots.
    """

    def __init__(self, runs: int, budget: int, variables: int) -> None:
        self.x: Floats = np.empty((runs, budget, variables))
        self.fun: Floats = np.empty((runs, budget))
        self.outputs: dict[str, Floats] = {}
        self.nfev: Ints = np.zeros(runs, np.int64)
        self.steps: list[Step] = []
        self._cache: list[dict[bytes, int]] | None = None  # for each run, its points' slots

    def start_cache(self) -> None:
        """Turn the cache on, so that no run evaluates one of its points a second time."""
        self._cache = [
            {_cache_key(point): slot for slot, point in enumerate(points[:count])}
            for points, count in zip(self.x, self.nfev.tolist(), strict=True)
        ]

    def new_step(
        self, proposal: Proposal | None, points: Floats, wanted: Mask, budget: int
    ) -> PendingStep:
        """Assign proposed points (runs, k, variables) places in the histories, ready to evaluate.

        Only the `wanted` ones count, and a point is dropped if its run's budget is spent. The
        algorithm's `proposal` is kept with them for the results.
        """
        first, count = int(self.nfev[0]), wanted.shape[1]
        runs_are_alike = self._cache is None and all_true(wanted) and all_true(self.nfev == first)
        if runs_are_alike and first + count <= budget:  # the usual case, and several times as quick
            slots = self.nfev[:, None] + np.arange(count)
            step = Step(proposal, wanted, wanted, slots, slice(first, first + count))
        else:
            cached_slots = self._look_up_in_cache(points, wanted)
            is_new = wanted & (cached_slots < 0)
            slots = self._next_slots(is_new)
            used = wanted & (slots < budget)
            step = Step(proposal, used, used & is_new, np.where(is_new, slots, cached_slots))
        rows = points.reshape(-1, points.shape[2])
        return PendingStep(step, rows.compress(step.evaluated.ravel(), axis=0))

    def step_from_evaluations(
        self, runs: Ints, points: Floats, values: Floats, outputs: Outputs
    ) -> PendingStep:
        """Wrap evaluations that are already known as a generation that `add` can append.

        `runs` gives each evaluation's run, and must be sorted.
        """
        counts = np.bincount(runs, minlength=len(self.nfev))
        evaluated = np.arange(max(1, counts.max())) < counts[:, None]
        return self._complete_step(None, evaluated, points, values, outputs)

    def cut_short(self, pending: PendingStep) -> PendingStep:
        """Return a copy of a partly evaluated generation that has only its evaluated points."""
        evaluated, has_value = np.zeros_like(pending.step.evaluated), pending.has_value
        evaluated[pending.step.evaluated] = has_value
        return self._complete_step(
            pending.step.proposal,
            evaluated,
            pending.points[has_value],
            pending.values[has_value],
            select_outputs(pending.outputs, has_value),
        )

    def _complete_step(
        self,
        proposal: Proposal | None,
        evaluated: Mask,
        points: Floats,
        values: Floats,
        outputs: Outputs,
    ) -> PendingStep:
        step = Step(proposal, evaluated, evaluated, self._next_slots(evaluated))
        pending = PendingStep(step, points)
        pending.set_values(np.arange(len(points)), values, outputs)
        return pending

    def _next_slots(self, is_new: Mask) -> Ints:
        """Return the index that each new point will get in its run's history."""
        return np.asarray(self.nfev[:, None] + is_new.cumsum(axis=1) - 1)

    def _look_up_in_cache(self, points: Floats, wanted: Mask) -> Ints:
        """Return each repeated point's index in its run's history, and -1 for a new point.

        New points enter the cache, so a point that occurs twice in one step is evaluated once.
        """
        slots = np.full(wanted.shape, -1)
        if self._cache is not None:
            next_slots = self.nfev.tolist()
            for run, index in np.argwhere(wanted).tolist():
                key, cache = _cache_key(points[run, index]), self._cache[run]
                if key in cache:
                    slots[run, index] = cache[key]
                else:
                    cache[key] = next_slots[run]
                    next_slots[run] += 1
        return slots

    def add(self, pending: PendingStep) -> tuple[Floats, Outputs]:
        """Append an evaluated generation, and return its values and outputs as arrays (runs, k).

        k is the number of proposed points. A cached point has its earlier value, and one that was
        dropped has NaN.
        """
        step = pending.step
        self.steps.append(step)
        for name, output in pending.outputs.items():
            _output_array(self.outputs, name, self.fun.shape)[step.positions] = output
        outputs = {name: _gather(output, step) for name, output in self.outputs.items()}
        # `nfev` is replaced and not updated in place, since earlier results still refer to it.
        if step.block is not None:
            values = pending.values.reshape(step.evaluated.shape)
            self.x[:, step.block] = pending.points.reshape(*values.shape, -1)
            self.fun[:, step.block] = values
            self.nfev = self.nfev + step.evaluated.shape[1]
            return values, outputs
        self.x[step.positions], self.fun[step.positions] = pending.points, pending.values
        self.nfev = self.nfev + step.evaluated.sum(axis=1)
        return _gather(self.fun, step), outputs

    def of_run(self, run: int) -> tuple[Floats, Floats, Outputs]:
        """Return one run's points, values and outputs."""
        filled = run, slice(self.nfev[run])
        return self.x[filled], self.fun[filled], select_outputs(self.outputs, filled)

    def values(self) -> Floats:
        """Return the values of all runs as one array, in which NaN pads the shorter runs."""
        values = self.fun[:, : max(1, self.nfev.max())]
        return np.where(np.arange(values.shape[1]) < self.nfev[:, None], values, np.nan)

    def copy(self) -> "Histories":
        """Return a copy to which a step can be added without changing the original."""
        copied = copy.copy(self)
        copied.x, copied.fun, copied.steps = self.x.copy(), self.fun.copy(), list(self.steps)
        copied.outputs = {name: output.copy() for name, output in self.outputs.items()}
        return copied


def _output_array(outputs: dict[str, Floats], name: str, shape: tuple[int, ...]) -> Floats:
    """Return the array of the named output, which starts full of NaN when the name is new."""
    if name not in outputs:
        outputs[name] = np.full(shape, np.nan)
    return outputs[name]


def _gather(array: Floats, step: Step) -> Floats:
    """Look up one generation's points in a history array (runs, budget), giving (runs, points).

    A point that was proposed but dropped gets NaN.
    """
    slots = np.where(step.used, step.slots, 0)
    return np.where(step.used, np.take_along_axis(array, slots, axis=1), np.nan)


def _cache_key(point: Floats) -> bytes:
    return (point + 0.0).tobytes()  # + 0.0 turns -0.0 into 0.0
