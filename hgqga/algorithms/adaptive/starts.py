"""The samples that later searches may start from."""

import math

import numpy as np

from hgqga.algorithms.adaptive.archive import Archive, Evaluation
from hgqga.arrays import Ints

_STARTS = 64  # the most that are kept


class Starts:
    """The best samples that no search has started from: the other basins."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._waiting: list[tuple[Evaluation, float]] = []  # with the distance to a better point

    def match(self, evaluation: Evaluation) -> bool:
        """Whether any of them is as good as this evaluation."""
        return any(sample.rank <= evaluation.rank for sample, _ in self._waiting)

    def add(self, sample: Evaluation, others: Ints | None = None) -> None:
        """Offer a sample. `others` are rows to judge it by, beside the recent ones."""
        if not sample.failed:
            distance = math.inf if others is None else self._distance_to_better(sample, others)
            self._waiting.append((sample, distance))

    def take(self, clearance: float) -> Evaluation | None:
        """The best sample with no better point within `clearance`, or else the best of all.

        A better point close by suggests a basin that is already known.
        """
        recent = np.array(self._archive.recent)
        waiting = [
            (sample, min(distance, self._distance_to_better(sample, recent)))
            for sample, distance in self._waiting
        ]
        waiting.sort(key=lambda entry: (entry[1] < clearance, entry[0].rank))
        self._waiting = waiting[1:_STARTS]
        return waiting[0][0] if waiting else None

    def _distance_to_better(self, sample: Evaluation, rows: Ints) -> float:
        archive = self._archive
        violations, lower = archive.violations[rows], archive.heights[rows] < sample.height
        better = (violations < sample.violation) | (violations == sample.violation) & lower
        offsets = archive.places[rows[better]] - sample.place
        return float(np.sqrt(np.square(offsets).sum(axis=1).min(initial=np.inf)))
