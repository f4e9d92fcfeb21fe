"""Journals that follow one another, when a larger budget changes an algorithm's settings.

A comparison fits its rivals to the budget, and tunes them for it. With a larger one they may be
other runs than before, which get a journal beside the old one and reuse its evaluations.
"""

import itertools
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from hgqga.algorithms import Algorithm
from hgqga.arrays import Floats
from hgqga.running.call import Call
from hgqga.running.journal.calls import CallJournal
from hgqga.running.journal.entries import Journal
from hgqga.running.journal.evaluations import joined_outputs, unpacked

_Evaluation = tuple[bytes, bytes, tuple[tuple[str, float], ...]]  # point, value and outputs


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
        spare: Counter[_Evaluation] = Counter()
        for path in call.superseded:
            spare |= _evaluations(path)
        if spare and call.journal is not None:
            spare -= _evaluations(call.journal)
        self._values: dict[bytes, list[tuple[float, dict[str, float]]]] = defaultdict(list)
        for point, value, outputs in spare.elements():
            self._values[point].append((np.frombuffer(value).item(), dict(outputs)))

    def __bool__(self) -> bool:
        return bool(self._values)

    def take(self, points: Floats) -> dict[int, tuple[float, dict[str, float]]]:
        """The value and outputs of each point that has them here, by its index."""
        return {
            index: values.pop(0)
            for index, point in enumerate(points)
            if (values := self._values.get(point.tobytes()))
        }


def _evaluations(path: Path) -> Counter[_Evaluation]:
    found: Counter[_Evaluation] = Counter()
    for entry in Journal(path).stored("values"):
        values = unpacked(entry["fun"])
        points = unpacked(entry["x"]).reshape(len(values), -1)
        outputs = sorted(joined_outputs([entry]).items())
        for row, (x, fun) in enumerate(zip(points, values, strict=True)):
            own = tuple((name, each.item(row)) for name, each in outputs if not np.isnan(each[row]))
            found[x.tobytes(), fun.tobytes(), own] += 1
    return found
