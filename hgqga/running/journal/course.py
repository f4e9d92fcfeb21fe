"""The journal of a call: its evaluations step by step, and the legs in which it made them.

To resume, the loop starts over and takes from the journal whatever it finds there.
"""

import dataclasses
import json
from collections import defaultdict
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.algorithms.base import Estimate
from hgqga.arrays import Floats, Ints
from hgqga.running.history import OpenStep
from hgqga.running.journal import fingerprint, format1
from hgqga.running.journal.entries import Journal, Parted
from hgqga.running.journal.evaluations import Evaluations, packed, unpacked
from hgqga.running.journal.file import Entry, JournalError
from hgqga.running.prior import Prior
from hgqga.running.searching import Leg
from hgqga.running.settings import Settings


class Course(Journal):
    """A call's journal. `settings` are the call's, with the seed and any prior that it stores.

    Without `backend`, the settings are taken on trust and the journal is only read.
    """

    def __init__(
        self,
        path: Path,
        settings: Settings,
        backend: dict[str, Any] | None = None,
        args: tuple[Any, ...] = (),
    ) -> None:
        self.settings, self._doubts = settings, list[str]()
        described, extras = None, {}
        if backend is not None:
            described = {**settings.describe(), "backend": backend, "args": fingerprint.of(args)}
            extras = _extras(settings)
            self._doubts = fingerprint.doubts(described["args"], described["args"])
        super().__init__(path, described, **extras)
        try:
            self._read()
            if self._doubts:
                checks.warn(
                    f"the journal {path} cannot tell whether {', '.join(self._doubts)} has "
                    "changed. If it has, the stored values are wrong: start a new journal"
                )
        except BaseException:
            self.close()
            raise

    def _changes(self, stored: Entry, given: Entry) -> list[str]:
        defaults = json.loads(json.dumps(self.settings.algorithm.defaults()))
        stored = {**stored, "algorithm": {**defaults, **stored.get("algorithm", {})}}
        # The budget may grow, and the journal's own prior serves if none is given.
        lenient = {"maxfev": given["maxfev"]} | ({} if "prior" in given else {"prior": None})
        if fingerprint.may_match(stored.get("args"), given["args"]):
            self._doubts = fingerprint.doubts(stored["args"], given["args"])
            lenient["args"] = given["args"]
        return super()._changes({**stored, **lenient}, given)

    def _read(self) -> None:
        settings, header = self.settings, self.header
        if settings.seed is None or "prior" in header:
            self.settings = settings = dataclasses.replace(
                settings, seed=self.seed, prior=settings.prior or stored_prior(header)
            )
        maxfev = header["settings"]["maxfev"]
        self._first_budget = header.get("budget") or settings.budget_for(maxfev)
        self._legs = [Leg(0, 0, maxfev, self._first_budget)]
        self._values: dict[int, list[Entry]] = defaultdict(list)
        self._end: Entry | None = None
        self._steps = self._batches = 0  # the first of each that no entry speaks of
        for entry in self.entries[1:]:
            if entry["kind"] == "values":
                self._values[entry["step"]].append(entry)
                self._steps = max(self._steps, entry["step"] + 1)
            elif entry["kind"] == "leg":
                self._add(Leg(*(entry[field] for field in Leg._fields)))
            elif entry["kind"] == "end":
                self._end = entry
            elif isinstance(entry["batch"], int):
                self._batches = max(self._batches, entry["batch"] + 1)
        if settings.budget != self._legs[-1].budget:
            self._grow()
        self._first_batch = self._legs[-1].batch

    def _grow(self) -> None:
        settings = self.settings
        change = f"maxfev was {self._legs[-1].maxfev} and is now {settings.maxfev}"
        if settings.budget < self._legs[-1].budget:
            raise JournalError(
                f"the journal {self.path} was written with other settings: {change}. "
                "It can only grow"
            )
        if settings.algorithm.observes:
            self.add_leg(self._steps)
        elif settings.cache and settings.runs > 1:
            raise JournalError(
                f"the journal {self.path} cannot go on: {change}, but with cache its runs stopped "
                f"at different steps, and {settings.algorithm.name} cannot take them up there"
            )
        else:  # it replays from the start, and the smaller budget only cut it short
            self.add_leg(0, batch=0)

    def _add(self, leg: Leg) -> None:
        self._legs = [*(earlier for earlier in self._legs if earlier.step < leg.step), leg]
        self._steps, self._end = max(self._steps, leg.step), None

    def add_leg(self, step: int, batch: int | None = None) -> None:
        """Let a new search take over at this step, under the call's budget."""
        settings = self.settings
        leg = Leg(step, self._batches if batch is None else batch, settings.maxfev, settings.budget)
        self._add(leg)
        self.due.append({"kind": "leg", **leg._asdict()})

    def leg_at(self, step: int) -> Leg | None:
        """The leg that begins at this step, if one does."""
        return next((leg for leg in self._legs if leg.step == step), None)

    @property
    def finished_batches(self) -> int:
        """Only the last leg's count, since its search plans afresh."""
        return sum(map(self.has_bits, range(self._first_batch, self._batches)))

    def reaches(self, step: int) -> bool:
        """Whether the stored course goes as far as this step."""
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
        opened.put(places, stored.fun)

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

    def add_values(self, number: int, opened: OpenStep, places: Ints, values: Floats) -> None:
        """Keep values of a step, with the points that gave them."""
        runs, slots = opened.step.labels
        told = Evaluations(runs[places], slots[places], opened.points[places], values)
        self.append(told.entry(number))

    def ended(self, step: int) -> bool:
        """Whether the journal says that every run ended before this step."""
        return self._end is not None and self._end["step"] == step

    @property
    def estimates(self) -> list[Estimate | None] | None:
        """The answers with which the runs ended under noise."""
        if self._end is None or "estimates" not in self._end:
            return None
        return [
            row and Estimate(unpacked(row["x"]), *unpacked(row["value"]).tolist())
            for row in self._end["estimates"]
        ]

    def add_end(self, step: int, estimates: list[Estimate | None] | None) -> None:
        """Say that the runs have ended. A journal that has only been replayed stays as it is."""
        if self.ended(step) or (estimates is None and not self.extended):
            return
        entry: Entry = {"kind": "end", "step": step}
        if estimates is not None:
            entry["estimates"] = [
                each and {"x": packed(each.x), "value": packed(np.array([each.fun, each.error]))}
                for each in estimates
            ]
        self.append(entry)
        self._end = entry


def finished_batches(path: Path | None, settings: Settings | None = None) -> int:
    """How many of the batches that a call plans its journal holds already."""
    try:
        if path is not None:
            return (
                Journal(path, None) if settings is None else Course(path, settings)
            ).finished_batches
    except JournalError:
        pass  # there is none yet, or the call itself will say what is wrong with it
    return 0


def stored_prior(header: Entry) -> Prior | None:
    """The earlier evaluations that a journal's first line holds."""
    if "prior" not in header:
        return None
    fun = unpacked(header["prior"]["fun"])
    return Prior(unpacked(header["prior"]["x"]).reshape(len(fun), -1), fun)


def _extras(settings: Settings) -> Entry:
    """What a reader needs that has neither the call nor its algorithm."""
    extras: Entry = {"variables": settings.space.names, "budget": settings.budget}
    if settings.prior is not None:
        extras["prior"] = {"x": packed(settings.prior.x), "fun": packed(settings.prior.fun)}
    return extras
