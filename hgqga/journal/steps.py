"""The journal of a call: its evaluations step by step, and the legs in which it made them.

A step is one generation of every run. The evaluation of `x0` counts as a generation here.
"""

import dataclasses
import itertools
from collections import defaultdict
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from hgqga import checks
from hgqga.algorithms import Algorithm
from hgqga.algorithms.base import Estimate
from hgqga.arrays import Floats, Ints, Outputs
from hgqga.call import Call, Settings
from hgqga.history import PendingStep
from hgqga.ir import Workload
from hgqga.journal import fingerprint, legacy
from hgqga.journal.changes import differences
from hgqga.journal.entries import (
    Evaluations,
    Journal,
    ReplayMismatch,
    as_read_back,
    pack_array,
    pack_evaluations,
    unpack_array,
    unpack_outputs,
)
from hgqga.journal.file import NEWEST, Entry, JournalError
from hgqga.problems.constraints import Constraints, Limits
from hgqga.problems.prior import Prior
from hgqga.problems.problem import Problem, no_function
from hgqga.problems.space import Space


class Leg(NamedTuple):
    """Where an algorithm was started or restarted: the generation, the batch and the budget.

    It restarts when the budget has grown, or when it does not repeat the journal's points.
    """

    step: int
    batch: int
    maxfev: int | None
    budget: int


class CallJournal(Journal):
    """A journal that holds the evaluations of some runs, as well as their measured bits.

    Open it with `for_call` to resume those runs. That sets `settings`, using the stored seed and
    earlier evaluations. Opened by its path alone, it can only be read.
    """

    settings: Settings

    @classmethod
    def for_call(cls, call: Call, writing: bool) -> Self:
        """Open the journal at `call.journal` to resume from it, or to append to it if `writing`.

        Raise `JournalError` if it was written with other settings than the call's.
        """
        assert call.journal is not None
        journal, settings, problem = cls(call.journal, writing), call.settings, call.problem
        journal.settings, args = settings, fingerprint.of(problem.args)
        # These let `load` read the journal without the call or its algorithm.
        extras: Entry = {"variables": problem.space.names, "budget": settings.budget}
        if (prior := settings.prior) is not None:
            extras["prior"] = pack_evaluations(prior.x, prior.fun, prior.outputs)
        if problem.is_constrained or problem.space.grids:
            extras["version"] = NEWEST
        try:
            journal.claim({**settings.describe(), "args": args}, call.backend, **extras)
            journal.resume_with(settings)
            unsure = fingerprint.unverified_parts(journal.header["settings"]["args"], args)
            if writing and unsure:
                checks.warn(
                    f"the journal {journal.path} cannot tell whether {', '.join(unsure)} has "
                    "changed. If it has, the stored values are wrong: start a new journal"
                )
        except BaseException:
            journal.close()
            raise
        return journal

    # What the first line says of the call.

    def _stored_settings(self) -> Entry:
        algorithm = self._stored_algorithm(self.settings.algorithm)
        return {**self.header["settings"], "algorithm": algorithm}

    def _stored_algorithm(self, algorithm: Algorithm) -> Entry:
        """Return the algorithm's stored settings, plus defaults for settings added since."""
        stored = self.header["settings"].get("algorithm", {})
        return {**as_read_back(algorithm.defaults()), **stored}

    def has_algorithm(self, algorithm: Algorithm) -> bool:
        """Return True if the journal was written by this algorithm with these settings."""
        given = as_read_back(algorithm.settings())
        return bool(self.header) and not any(differences(self._stored_algorithm(algorithm), given))

    def has_space(self, space: Space) -> bool:
        """Return True if the journal was written for these variables and bounds."""
        stored = self._read_space()
        return (stored.names, stored.bounds, stored.grids) == (
            space.names,
            space.bounds,
            space.grids,
        )

    def _read_space(self) -> Space:
        return Space.from_settings(self.header["settings"], self.header.get("variables"))

    def read_problem(self) -> Problem:
        """Return the stored problem, which has no objective and only a summary of constraints."""
        stored, space, constraints = self.header["settings"], self._read_space(), None
        if "constraints" in stored:
            constraints = Constraints.from_summary(stored["constraints"], space)
        limits = Limits.of(stored.get("limits"))
        return Problem(
            "", no_function, space, stored["maximize"], constraints=constraints, limits=limits
        )

    def read_prior(self) -> Prior | None:
        """Return the earlier evaluations that the user passed as `prior`, or None."""
        if "prior" not in self.header:
            return None
        entry = self.header["prior"]
        fun = unpack_array(entry["fun"])
        return Prior(unpack_array(entry["x"]).reshape(len(fun), -1), fun, unpack_outputs([entry]))

    def latest_budget(self) -> int | None:
        """Return the latest stored limit on a run's evaluations, or None for release 0.1."""
        return [self.header, *self.stored("leg")][-1].get("budget")

    def latest_maxfev(self) -> int | None:
        """Return the `maxfev` that the runs were last started or resumed with."""
        return [self.header["settings"], *self.stored("leg")][-1].get("maxfev")

    # The legs.

    def resume_with(self, settings: Settings) -> None:
        """Load the stored generations, and adopt the given settings with the stored seed.

        Raise `JournalError` if the budget has changed in a way that the runs cannot follow.
        """
        stored = self.header["settings"]
        prior = settings.prior or self.read_prior()
        self.settings = dataclasses.replace(settings, seed=stored["seed"], prior=prior)
        self.read_steps(self.header.get("budget") or settings.budget_for(stored["maxfev"]))
        self.budget_has_grown = settings.budget != self._legs[-1].budget
        if self.budget_has_grown:
            self._accept_new_budget()

    def read_steps(self, first_budget: int) -> None:
        """Index the stored evaluations by generation, and find where the algorithm restarted.

        `first_budget` is the budget that the runs began with, which release 0.1 did not store.
        """
        self._first_budget = first_budget
        self._legs = [Leg(0, 0, self.header["settings"]["maxfev"], first_budget)]
        self._values: dict[int, list[Entry]] = defaultdict(list)
        self._end: Entry | None = None
        self.step_count = 0
        for entry in self.entries[1:]:
            if entry["kind"] == "values":
                self._values[entry["step"]].append(entry)
                self.step_count = max(self.step_count, entry["step"] + 1)
            elif entry["kind"] == "leg":
                self._note_leg(Leg(*(entry[field] for field in Leg._fields)))
            elif entry["kind"] == "end":
                self._end = entry  # the steps just before it may have had only free points
                self.step_count = max(self.step_count, entry["step"])

    def _accept_new_budget(self) -> None:
        """Check a budget that differs from the stored one, and arrange for the runs to use it.

        Raise `JournalError` if it is smaller, or if the algorithm cannot go on from where its runs
        stopped.
        """
        settings = self.settings
        change = f"maxfev was {self._legs[-1].maxfev} and is now {settings.maxfev}"
        if settings.budget < self._legs[-1].budget:
            raise JournalError(
                f"the journal {self.path} was written with other settings: {change}. "
                "It can only grow"
            )
        if settings.algorithm.can_restart:
            return  # a new leg follows the stored ones; see `needs_another_leg`
        if (settings.cache or settings.problem.constraints) and settings.runs > 1:
            cause = "cache" if settings.cache else "constraints"
            raise JournalError(
                f"the journal {self.path} cannot go on: {change}, but with {cause} its runs "
                f"stopped at different steps, and {settings.algorithm.name} cannot take them up "
                "there"
            )
        # The old budget only cut this search short, so the same search replays under the new one.
        self._queue_leg(Leg(0, 0, settings.maxfev, settings.budget))

    def needs_another_leg(self) -> bool:
        """Return True if the budget has grown, so that the algorithm must restart to use the rest.

        The restart comes only when the old budget is spent, so that no hardware job is wasted.
        """
        return self.settings.budget > self._legs[-1].budget

    def _note_leg(self, leg: Leg) -> None:
        """Remember a restart of the algorithm, and forget any at the same or a later generation."""
        self._legs = [*(earlier for earlier in self._legs if earlier.step < leg.step), leg]
        self.step_count, self._end = max(self.step_count, leg.step), None

    def _queue_leg(self, leg: Leg) -> None:
        """Remember a restart of the algorithm, and write it only along with the next new entry."""
        self._note_leg(leg)
        self._unwritten.append({"kind": "leg", **leg._asdict()})

    def add_leg(self, step: int, batch: int) -> None:
        """Record that the algorithm restarts at generation `step`, with the current budget.

        Its batches of circuits are numbered from `batch`, or from past the last stored one if that
        is later.
        """
        entries = self.stored("bits") + self.stored("job")
        numbers = [entry["batch"] for entry in entries if isinstance(entry["batch"], int)]
        last = max([batch - 1, *numbers])
        abandons_job = last >= batch and self.is_sent(last) and not self.has_bits(last)
        if abandons_job and self._file:
            checks.warn(
                f"the journal {self.path} has a hardware job out, for a search that does not "
                "replay here. A new search takes over, and leaves that job's samples unused"
            )
        self._queue_leg(Leg(step, last + 1, self.settings.maxfev, self.settings.budget))

    def leg_at(self, step: int) -> Leg | None:
        """Return the record of the algorithm's start or restart at generation `step`, or None."""
        return next((leg for leg in self._legs if leg.step == step), None)

    def workloads(self) -> list[Workload]:
        """Return an upper bound on the batches of circuits that the runs have yet to send."""
        settings, leg = self.settings, self._legs[-1]
        of_next_leg = settings.workloads() if self.needs_another_leg() else []
        spent = sum(len(unpack_array(entry["fun"])) for entry in self.stored("values"))
        if self._end is not None or spent == settings.runs * leg.budget:
            return of_next_leg
        unsent = next(batch for batch in itertools.count(leg.batch) if not self.is_sent(batch))
        leg_settings = dataclasses.replace(settings, maxfev=leg.maxfev)
        return leg_settings.workloads(unsent - leg.batch) + of_next_leg

    # The steps.

    def holds_step(self, number: int) -> bool:
        """Return True if the journal reaches as far as generation `number`, counted from 0."""
        return number < self.step_count

    def fill_in_values(self, number: int, pending: PendingStep) -> None:
        """Copy the stored values of generation `number` to the points that were just proposed.

        Raise `ReplayMismatch` if the stored points differ. The journal may lack some of the
        proposed points only where the runs were stopped: at its end, or before a restart.
        """
        points, (runs, slots) = pending.points, pending.step.positions
        entries = [self._with_positions(e, runs, slots) for e in self._values.get(number, [])]
        stored = Evaluations.from_entries(entries, points.shape[1])
        # One sorted key for each (run, slot), to find the stored evaluations among the points.
        budget = self.settings.budget
        keys, stored_keys = runs * budget + slots, stored.run * budget + stored.slot
        indices = np.searchsorted(keys, stored_keys)
        is_last_of_leg = self.leg_at(number + 1) or not self.holds_step(number + 1)
        if not (
            (is_last_of_leg or len(indices) == len(keys))
            and (indices < len(keys)).all()
            and np.array_equal(keys[indices], stored_keys)
            and self.settings.problem.space.same_points(points[indices], stored.x)
        ):
            raise ReplayMismatch(self.path, f"the points of step {number}")
        points[indices] = stored.x
        pending.set_values(indices, stored.fun, stored.outputs)

    def _with_positions(self, entry: Entry, runs: Ints, slots: Ints) -> Entry:
        """Add each point's run, and its index in that run's history, to an entry of release 0.1.

        Such an entry has only `at`, its points' indices among those evaluated in the generation.
        `runs` and `slots` are the run and the history index of every proposed point.
        """
        if "at" not in entry:
            return entry
        covered = np.flatnonzero(slots < self._first_budget)
        if max(entry["at"]) >= len(covered):
            raise ReplayMismatch(self.path, f"the points of step {entry['step']}")
        indices = covered[entry["at"]]
        return {**entry, "run": runs[indices], "slot": slots[indices]}

    def evaluations(self, number: int) -> Evaluations:
        """Return the points and values that are stored for generation `number`."""
        entries = self._values.get(number, [])
        current = [entry for entry in entries if "at" not in entry]
        of_format_1 = self._format_1_entries[number] if len(current) < len(entries) else []
        variables = len(self.header["settings"]["bounds"])
        return Evaluations.from_entries(of_format_1 + current, variables)

    @cached_property
    def _format_1_entries(self) -> dict[int, list[Entry]]:
        return legacy.entries_with_positions(self, self.read_problem(), self._first_budget)

    def add_values(
        self,
        number: int,
        pending: PendingStep,
        indices: Ints | int,
        fun: Floats | float,
        outputs: Outputs,
    ) -> None:
        """Store the values and outputs of the points at `indices` of pending step `number`."""
        rows, (runs, slots) = np.atleast_1d(indices), pending.step.positions
        evaluations = Evaluations(
            runs[rows],
            slots[rows],
            pending.points[rows],
            np.atleast_1d(fun),
            {name: np.atleast_1d(output) for name, output in outputs.items()},
        )
        self.append(evaluations.to_entry(number))

    # The end of the runs.

    def ends_at(self, step: int) -> bool:
        """Return True if the journal records that all runs ended after `step` generations."""
        return self._end is not None and self._end["step"] == step

    def estimates(self, step: int) -> list[Estimate | None] | None:
        """Return each run's recommended point under noise, with its value and error, or None.

        They are stored only if the runs ended after `step` generations.
        """
        if self._end is None or not self.ends_at(step) or "estimates" not in self._end:
            return None
        return [
            row and Estimate(unpack_array(row["x"]), *unpack_array(row["value"]).tolist())
            for row in self._end["estimates"]
        ]

    def add_end(self, step: int, estimates: list[Estimate | None] | None) -> None:
        """Record that the runs ended after `step` generations, with their estimates under noise.

        The record is written only if there are estimates, or if this process has added other
        entries.
        """
        if estimates is None and not self._has_written:
            return
        entry: Entry = {"kind": "end", "step": step}
        if estimates is not None:
            entry["estimates"] = [estimate and _pack_estimate(estimate) for estimate in estimates]
        self.append(entry)
        self._end = entry


def _pack_estimate(estimate: Estimate) -> Entry:
    value = np.array([estimate.fun, estimate.error])
    return {"x": pack_array(estimate.x), "value": pack_array(value)}
