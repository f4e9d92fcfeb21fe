"""Journals that succeed one another when a larger budget changes an algorithm's settings.

A comparison fits its rivals to the budget and tunes them for it. With a larger budget a rival may
have other settings, so it gets a new journal beside the old one and reuses the old evaluations.
"""

import itertools
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from hgqga.algorithms import Algorithm
from hgqga.arrays import Floats
from hgqga.call import Call
from hgqga.journal.entries import Journal, unpack_array, unpack_outputs
from hgqga.journal.steps import CallJournal

_Evaluation = tuple[bytes, bytes, tuple[tuple[str, float], ...]]  # point, value and outputs


class JournalSeries:
    """The journals `name.jsonl`, `name-2.jsonl` and so on, as far as they exist."""

    def __init__(self, first: Path) -> None:
        self._journals: list[CallJournal] = []
        for number in itertools.count(1):
            path = first if number == 1 else first.with_stem(f"{first.stem}-{number}")
            if not (journal := CallJournal(path)).header:
                break
            self._journals.append(journal)
        self._next_path = path

    def has_algorithm(self, algorithm: Algorithm) -> bool:
        """Return True if one of the journals was written by this algorithm with these settings."""
        return any(journal.has_algorithm(algorithm) for journal in self._journals)

    def choose(self, algorithm: Algorithm, max_budget: float) -> tuple[Path, tuple[Path, ...]]:
        """Choose the algorithm's journal, and return its path with those of all other journals.

        The latest journal of this algorithm whose budget is at most `max_budget` is chosen. If
        there is none, the path is a new one.
        """
        fitting = [
            journal.path
            for journal in self._journals
            if journal.has_algorithm(algorithm) and (journal.latest_budget() or 0) <= max_budget
        ]
        chosen = fitting[-1] if fitting else self._next_path
        return chosen, tuple(journal.path for journal in self._journals if journal.path != chosen)


class ReusableEvaluations:
    """Evaluations from superseded journals, which resumed runs can reuse at no cost.

    Any that the current journal already holds are left out. Each is handed out once, since a noisy
    function gives a repeated point another value.
    """

    def __init__(self, call: Call) -> None:
        unused: Counter[_Evaluation] = Counter()
        for path in call.superseded:
            unused |= _count_evaluations(path)
        if unused and call.journal is not None:
            unused -= _count_evaluations(call.journal)
        self._by_point: dict[bytes, list[tuple[float, dict[str, float]]]] = defaultdict(list)
        for point, value, outputs in unused.elements():
            self._by_point[point].append((np.frombuffer(value).item(), dict(outputs)))

    def __bool__(self) -> bool:
        return bool(self._by_point)

    def take(self, points: Floats) -> dict[int, tuple[float, dict[str, float]]]:
        """Return the stored value and outputs of each of the `points` that has any, by its index.

        They are removed, so none is handed out twice.
        """
        return {
            index: evaluations.pop(0)
            for index, point in enumerate(points)
            if (evaluations := self._by_point.get(point.tobytes()))
        }


def _count_evaluations(path: Path) -> Counter[_Evaluation]:
    """Count how often a journal holds each combination of point, value and outputs."""
    counts: Counter[_Evaluation] = Counter()
    for entry in Journal(path).stored("values"):
        values = unpack_array(entry["fun"])
        points = unpack_array(entry["x"]).reshape(len(values), -1)
        columns = sorted(unpack_outputs([entry]).items())
        for row, (x, fun) in enumerate(zip(points, values, strict=True)):
            outputs = tuple(
                (name, column.item(row)) for name, column in columns if not np.isnan(column[row])
            )
            counts[x.tobytes(), fun.tobytes(), outputs] += 1
    return counts
