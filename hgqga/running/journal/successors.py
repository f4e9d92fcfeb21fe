"""Journals that follow one another, when a larger budget changes an algorithm's settings.

A comparison fits its rivals to the budget, and tunes them for it. With a larger one they may be
other runs than before, which get a journal beside the old one and reuse its evaluations.
"""

import itertools
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from hgqga.algorithms import Algorithm
from hgqga.arrays import Floats, Ints
from hgqga.running.call import Call
from hgqga.running.journal.calls import CallJournal
from hgqga.running.journal.entries import Journal
from hgqga.running.journal.evaluations import unpacked


class Succession:
    """The journals `name.jsonl`, `name-2.jsonl` and so on, as far as they have been begun."""

    def __init__(self, first: Path) -> None:
        self._journals: list[CallJournal] = []
        for number in itertools.count(1):
            path = first if number == 1 else first.with_stem(f"{first.stem}-{number}")
            if not (journal := CallJournal(path)).header:
                break
            self._journals.append(journal)
        self._unused = path

    def holds(self, algorithm: Algorithm) -> bool:
        """Whether one of them is this algorithm's."""
        return any(journal.is_of(algorithm) for journal in self._journals)

    def choose(self, algorithm: Algorithm, budget: float) -> tuple[Path, tuple[Path, ...]]:
        """The algorithm's journal of at most this budget or else a new one, and the others."""
        fitting = [j for j in self._journals if j.is_of(algorithm) and (j.budget or 0) <= budget]
        own = fitting[-1].path if fitting else self._unused
        return own, tuple(journal.path for journal in self._journals if journal.path != own)


class Leftovers:
    """The evaluations in a call's `superseded` journals that its own does not hold yet.

    Each is handed out once, since a noisy function gives a repeated point another value.
    """

    def __init__(self, call: Call) -> None:
        spare: Counter[tuple[bytes, bytes]] = Counter()
        for path in call.superseded:
            spare |= _evaluations(path)
        if spare and call.journal is not None:
            spare -= _evaluations(call.journal)
        self._values: dict[bytes, list[float]] = defaultdict(list)
        for point, value in spare.elements():
            self._values[point].append(np.frombuffer(value).item())

    def __bool__(self) -> bool:
        return bool(self._values)

    def take(self, points: Floats) -> tuple[Ints, Floats]:
        """The indices of the points that have a value here, and those values."""
        found = {
            index: values.pop(0)
            for index, point in enumerate(points)
            if (values := self._values.get(point.tobytes()))
        }
        return np.array(list(found), np.int64), np.array(list(found.values()))


def _evaluations(path: Path) -> Counter[tuple[bytes, bytes]]:
    found: Counter[tuple[bytes, bytes]] = Counter()
    for entry in Journal(path).stored("values"):
        values = unpacked(entry["fun"])
        points = unpacked(entry["x"]).reshape(len(values), -1)
        found.update((x.tobytes(), fun.tobytes()) for x, fun in zip(points, values, strict=True))
    return found
