"""The journal of a call: its evaluations step by step, and the legs in which it made them."""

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
    """The part of a call that one search makes: its first step and batch, and its budget.

    A new leg begins when the budget has grown, or after a replay mismatch.
    """

    step: int
    batch: int
    maxfev: int | None
    budget: int


class CallJournal(Journal):
    """The journal of one call, which holds its evaluations as well as its bits.

    Open it with `for_call` to resume the call. `settings` are then the call's, with the stored seed
    and prior. Opened by its path alone, it can say what it holds.
    """

    settings: Settings

    @classmethod
    def for_call(cls, call: Call, writing: bool) -> Self:
        """Open a call's journal. Raise `JournalError` if it was written with other settings."""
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
        """Return the latest stored limit on a run's evaluations, or None in format 1."""
        return [self.header, *self.stored("leg")][-1].get("budget")

    def latest_maxfev(self) -> int | None:
        """Return the `maxfev` that the runs were last started or resumed with."""
        return [self.header["settings"], *self.stored("leg")][-1].get("maxfev")

    # The legs.

    def resume_with(self, settings: Settings) -> None:
        """Prepare to resume a call that has these settings. Its budget may have grown."""
        stored = self.header["settings"]
        prior = settings.prior or self.read_prior()
        self.settings = dataclasses.replace(settings, seed=stored["seed"], prior=prior)
        self.read_steps(self.header.get("budget") or settings.budget_for(stored["maxfev"]))
        self.budget_has_grown = settings.budget != self._legs[-1].budget
        if self.budget_has_grown:
            self._accept_new_budget()

    def read_steps(self, first_budget: int) -> None:
        """Index the stored evaluations by step, and find the steps at which a new search began.

        `first_budget` is the budget that the runs began with, which format 1 did not store.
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
        """Let the stored runs go on to a larger budget, or raise `JournalError` if they cannot."""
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
        """Return True if the budget has grown, so that a new search must follow the stored one.

        The stored search is finished first, so that its hardware jobs and asked points are all
        used.
        """
        return self.settings.budget > self._legs[-1].budget

    def _note_leg(self, leg: Leg) -> None:
        """Record in memory that a new search begins, in place of any that begin there or later."""
        self._legs = [*(earlier for earlier in self._legs if earlier.step < leg.step), leg]
        self.step_count, self._end = max(self.step_count, leg.step), None

    def _queue_leg(self, leg: Leg) -> None:
        """Record that a new search begins, but write that only if the call then makes progress."""
        self._note_leg(leg)
        self._unwritten.append({"kind": "leg", **leg._asdict()})

    def add_leg(self, step: int, batch: int) -> None:
        """Record that a new search begins at this step, with the current budget.

        Its first batch of circuits has the number `batch`, or the next unused one.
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
        """Return the first batch and the budget of the search that begins at this step, if any."""
        return next((leg for leg in self._legs if leg.step == step), None)

    def workloads(self) -> list[Workload]:
        """Return an upper bound on the circuits that the call has yet to submit to its backend."""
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
        """Return True if the stored steps go as far as this one."""
        return number < self.step_count

    def fill_in_values(self, number: int, pending: PendingStep) -> None:
        """Copy the stored values of step `number` into `pending`, whose points must match.

        Raises `ReplayMismatch` if they do not. The journal may lack some of the points only in the
        last step of a search.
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
        """Return a format 1 entry with each point's run and its index in that run's history.

        `runs` and `slots` give those two for all the points of the step. Format 1 stored only `at`:
        the index among the step's points that the first budget covered.
        """
        if "at" not in entry:
            return entry
        covered = np.flatnonzero(slots < self._first_budget)
        if max(entry["at"]) >= len(covered):
            raise ReplayMismatch(self.path, f"the points of step {entry['step']}")
        indices = covered[entry["at"]]
        return {**entry, "run": runs[indices], "slot": slots[indices]}

    def evaluations(self, number: int) -> Evaluations:
        """Return the stored evaluations of a step, without comparing them with any search."""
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
        """Return True if the journal says that every run ended just before this step."""
        return self._end is not None and self._end["step"] == step

    def estimates(self, step: int) -> list[Estimate | None] | None:
        """Return the point that each run recommended under noise, as stored when it ended.

        It is None unless the runs ended just before this step and had such estimates.
        """
        if self._end is None or not self.ends_at(step) or "estimates" not in self._end:
            return None
        return [
            row and Estimate(unpack_array(row["x"]), *unpack_array(row["value"]).tolist())
            for row in self._end["estimates"]
        ]

    def add_end(self, step: int, estimates: list[Estimate | None] | None) -> None:
        """Store that the runs ended before this step, with their recommended points under noise.

        A journal that has only been replayed is left as it is, unless there are answers to store.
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
