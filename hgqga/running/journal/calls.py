"""The journal of a call: its evaluations step by step, and the legs in which it made them.

To resume, the loop starts over and takes from the journal whatever it finds there.
"""

import dataclasses
import itertools
import json
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np

from hgqga import checks
from hgqga.algorithms import Algorithm
from hgqga.algorithms.base import Estimate
from hgqga.arrays import Floats, Ints
from hgqga.ir import Workload
from hgqga.problems.space import Space
from hgqga.running.call import Call, Settings
from hgqga.running.history import OpenStep, Outputs
from hgqga.running.journal import fingerprint, format1
from hgqga.running.journal.entries import Journal, Parted, differences
from hgqga.running.journal.evaluations import (
    Evaluations,
    as_entry,
    joined_outputs,
    packed,
    unpacked,
)
from hgqga.running.journal.file import NEWEST, Entry, JournalError
from hgqga.running.leg import Leg
from hgqga.running.prior import Prior


class CallJournal(Journal):
    """A call's journal. `settings` are the call's, with the seed and any prior that it stores."""

    settings: Settings

    @classmethod
    def of(cls, call: Call, writing: bool) -> Self:
        """The call's journal, unless it was written with other settings."""
        assert call.journal is not None
        journal, settings = cls(call.journal, writing), call.settings
        journal.settings, args = settings, fingerprint.of(call.problem.args)
        # For a reader that has neither the call nor its algorithm:
        extras: Entry = {"variables": settings.space.names, "budget": settings.budget}
        if (prior := settings.prior) is not None:
            extras["prior"] = as_entry(prior.x, prior.fun, prior.outputs)
        if settings.constrained or settings.space.grids:
            extras["version"] = NEWEST
        try:
            journal.claim({**settings.describe(), "args": args}, call.backend, **extras)
            journal.follow(settings)
            if writing and (doubts := fingerprint.doubts(journal.header["settings"]["args"], args)):
                checks.warn(
                    f"the journal {journal.path} cannot tell whether {', '.join(doubts)} has "
                    "changed. If it has, the stored values are wrong: start a new journal"
                )
        except BaseException:
            journal.close()
            raise
        return journal

    def _differences(self, stored: Entry, given: Entry) -> Iterator[tuple[str, Any, Any]]:
        # The budget may grow, and the journal's own prior serves if none is given.
        lenient = {"maxfev": given["maxfev"]} | ({} if "prior" in given else {"prior": None})
        if fingerprint.may_match(stored.get("args"), given["args"]):
            lenient["args"] = given["args"]
        algorithm = self._stored_algorithm(self.settings.algorithm)
        return differences({**stored, "algorithm": algorithm, **lenient}, given)

    def _stored_algorithm(self, algorithm: Algorithm) -> Entry:
        """The stored settings of the algorithm, with the defaults of any that it has gained."""
        return {**_as_stored(algorithm.defaults()), **self.header["settings"].get("algorithm", {})}

    def is_of(self, algorithm: Algorithm) -> bool:
        """Whether the journal was written by this algorithm with these settings."""
        given = _as_stored(algorithm.settings())
        return bool(self.header) and not any(differences(self._stored_algorithm(algorithm), given))

    def is_on(self, space: Space) -> bool:
        """Whether the journal was written for these variables and bounds."""
        own = Space.described(self.header["settings"], self.header["variables"])
        return (own.names, own.bounds, own.grids) == (space.names, space.bounds, space.grids)

    @property
    def budget(self) -> int | None:
        """The latest budget of a run, which format 1 did not store."""
        return [self.header, *self.stored("leg")][-1].get("budget")

    @property
    def prior(self) -> Prior | None:
        """The earlier evaluations that the first line holds."""
        if "prior" not in self.header:
            return None
        entry = self.header["prior"]
        fun = unpacked(entry["fun"])
        return Prior(unpacked(entry["x"]).reshape(len(fun), -1), fun, joined_outputs([entry]))

    def follow(self, settings: Settings) -> None:
        """Read the steps and legs, for a call with these settings. Its budget may have grown."""
        stored = self.header["settings"]
        prior = settings.prior or self.prior
        self.settings = dataclasses.replace(settings, seed=stored["seed"], prior=prior)
        self._first_budget = self.header.get("budget") or settings.budget_for(stored["maxfev"])
        self._legs = [Leg(0, 0, stored["maxfev"], self._first_budget)]
        self._values: dict[int, list[Entry]] = defaultdict(list)
        self._end: Entry | None = None
        self._steps = 0  # the first that no entry speaks of
        for entry in self.entries[1:]:
            if entry["kind"] == "values":
                self._values[entry["step"]].append(entry)
                self._steps = max(self._steps, entry["step"] + 1)
            elif entry["kind"] == "leg":
                self._add(Leg(*(entry[field] for field in Leg._fields)))
            elif entry["kind"] == "end":
                self._end = entry  # the steps just before it may have had only free points
                self._steps = max(self._steps, entry["step"])
        self.grows = settings.budget != self._legs[-1].budget
        if self.grows:
            self._grow()

    def _grow(self) -> None:
        settings = self.settings
        change = f"maxfev was {self._legs[-1].maxfev} and is now {settings.maxfev}"
        if settings.budget < self._legs[-1].budget:
            raise JournalError(
                f"the journal {self.path} was written with other settings: {change}. "
                "It can only grow"
            )
        if settings.algorithm.can_restart:
            return  # see `outgrown`
        if (settings.cache or settings.constraints) and settings.runs > 1:
            cause = "cache" if settings.cache else "constraints"
            raise JournalError(
                f"the journal {self.path} cannot go on: {change}, but with {cause} its runs "
                f"stopped at different steps, and {settings.algorithm.name} cannot take them up "
                "there"
            )
        self._hold(Leg(0, 0, settings.maxfev, settings.budget))  # the old budget only cut it short

    @property
    def outgrown(self) -> bool:
        """Whether a new leg must follow the last, since the budget has grown.

        The last leg ends first, so that its hardware jobs and its asked points are all used.
        """
        return self.settings.budget > self._legs[-1].budget

    def _add(self, leg: Leg) -> None:
        self._legs = [*(earlier for earlier in self._legs if earlier.step < leg.step), leg]
        self._steps, self._end = max(self._steps, leg.step), None

    def _hold(self, leg: Leg) -> None:
        """Add a leg, which is written only if the call then goes on."""
        self._add(leg)
        self._due.append({"kind": "leg", **leg._asdict()})

    def add_leg(self, step: int, batch: int) -> None:
        """Let a new search take over at this step, from this batch or the first unused one."""
        entries = self.stored("bits") + self.stored("job")
        used = [entry["batch"] + 1 for entry in entries if isinstance(entry["batch"], int)]
        first = max([batch, *used])
        if (
            self._file
            and first > batch
            and not self.has_bits(first - 1)
            and self.is_sent(first - 1)
        ):
            checks.warn(
                f"the journal {self.path} has a hardware job out, for a search that does not "
                "replay here. A new search takes over, and leaves that job's samples unused"
            )
        self._hold(Leg(step, first, self.settings.maxfev, self.settings.budget))

    def leg_at(self, step: int) -> Leg | None:
        """The leg that begins at this step, if one does."""
        return next((leg for leg in self._legs if leg.step == step), None)

    def workloads(self) -> list[Workload]:
        """The most that the call has yet to send. A hardware job that is out is only fetched."""
        settings, leg = self.settings, self._legs[-1]
        following = settings.workloads() if self.outgrown else []
        spent = sum(len(unpacked(entry["fun"])) for entry in self.stored("values"))
        if self._end is not None or spent == settings.runs * leg.budget:
            return following
        unsent = next(n for n in itertools.count(leg.batch) if not self.is_sent(n))
        own = dataclasses.replace(settings, maxfev=leg.maxfev)
        return own.workloads(unsent - leg.batch) + following

    def reaches(self, step: int) -> bool:
        """Whether the stored steps go as far as this one."""
        return step < self._steps

    def replay(self, number: int, opened: OpenStep) -> None:
        """Fill in a step's stored values. Only the last step of a leg may lack some."""
        points, (runs, slots) = opened.points, opened.step.labels
        entries = [self._labelled(entry, runs, slots) for entry in self._values.get(number, [])]
        stored = Evaluations.of(entries, points.shape[1])
        room = self.settings.budget
        keys, wanted = runs * room + slots, stored.run * room + stored.slot
        places = np.searchsorted(keys, wanted)
        last = self.leg_at(number + 1) or not self.reaches(number + 1)
        if not (
            (last or len(places) == len(keys))
            and (places < len(keys)).all()
            and np.array_equal(keys[places], wanted)
            and self.settings.space.same(points[places], stored.x)
        ):
            raise Parted(self.path, f"the points of step {number}")
        points[places] = stored.x
        opened.put(places, stored.fun, stored.outputs)

    def _labelled(self, entry: Entry, runs: Ints, slots: Ints) -> Entry:
        """Format 1 gave a point's place among those that the first budget paid for."""
        if "at" not in entry:
            return entry
        paid = np.flatnonzero(slots < self._first_budget)
        if max(entry["at"]) >= len(paid):
            raise Parted(self.path, f"the points of step {entry['step']}")
        return {**entry, "run": runs[paid[entry["at"]]], "slot": slots[paid[entry["at"]]]}

    def evaluations(self, number: int) -> Evaluations:
        """The stored evaluations of a step that is not replayed."""
        entries = self._values.get(number, [])
        today = [entry for entry in entries if "at" not in entry]
        earlier = self._format1[number] if len(today) < len(entries) else []
        return Evaluations.of(earlier + today, len(self.settings.space.low))

    @cached_property
    def _format1(self) -> dict[int, list[Entry]]:
        return format1.labelled(self, self.settings, self._first_budget)

    def add_values(
        self,
        number: int,
        opened: OpenStep,
        places: Ints | int,
        fun: Floats | float,
        outputs: Outputs,
    ) -> None:
        """Keep values and outputs of a step, with the points that gave them."""
        at, (runs, slots) = np.atleast_1d(places), opened.step.labels
        arrays = {name: np.atleast_1d(output) for name, output in outputs.items()}
        told = Evaluations(runs[at], slots[at], opened.points[at], np.atleast_1d(fun), arrays)
        self.append(told.entry(number))

    def ended(self, step: int) -> bool:
        """Whether the journal says that every run ended before this step."""
        return self._end is not None and self._end["step"] == step

    def estimates(self, step: int) -> list[Estimate | None] | None:
        """The answers under noise, if the runs ended with them before this step."""
        if self._end is None or not self.ended(step) or "estimates" not in self._end:
            return None
        return [
            row and Estimate(unpacked(row["x"]), *unpacked(row["value"]).tolist())
            for row in self._end["estimates"]
        ]

    def add_end(self, step: int, estimates: list[Estimate | None] | None) -> None:
        """Say that the runs have ended. A journal that has only been replayed stays as it is."""
        if estimates is None and not self._extended:
            return
        entry: Entry = {"kind": "end", "step": step}
        if estimates is not None:
            entry["estimates"] = [
                each and {"x": packed(each.x), "value": packed(np.array([each.fun, each.error]))}
                for each in estimates
            ]
        self.append(entry)
        self._end = entry


def _as_stored(settings: Entry) -> Entry:
    return dict(json.loads(json.dumps(settings)))
