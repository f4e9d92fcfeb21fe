"""Works out which run each evaluation in a journal of format 1 belongs to, without a replay.

That format lists a step's points run after run, and does not mark where one run's points end. In a
step of Adaptive, each run had either one point or a *sample set*: eight points measured together.
The journal's bits give the points of a run's next sample set, so they show which of the two it was.
This file describes the Adaptive of release 0.1.0, and so imports nothing from today's.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from hgqga.algorithms.domain import Granule
from hgqga.arrays import Bits, Floats
from hgqga.journal.entries import Journal, unpack_array
from hgqga.journal.file import Entry, JournalError
from hgqga.problems.problem import Problem

_SET_SIZE = 8  # the points in a sample set
_MAX_SPLITS = 8  # candidate splits of a step that are followed at once
_NEAR_WIDTHS = (0.2, 0.1, 0.05)  # every third round sampled near the best point, this widely


class _RunSoFar:
    """What one run has evaluated so far, in the free variables. Lower values are better."""

    def __init__(self) -> None:
        self.seen: set[bytes] = set()
        self.nfev = self.sample_sets = 0
        self.best_point: Floats | None = None
        self.best_value, self.at_target = math.inf, False

    def add(self, point: Floats, value: float, target: float) -> None:
        self.seen.add(point.tobytes())
        self.nfev += 1
        self.at_target |= value <= target
        if math.isfinite(value) and value < self.best_value:
            self.best_point, self.best_value = point, value


class _Split(NamedTuple):
    """A guess at how an old journal's points divide among the runs, with a score of its fit."""

    score: float
    sizes: tuple[int, ...]


def entries_with_positions(
    journal: Journal, problem: Problem, budget: int
) -> dict[int, list[Entry]]:
    """Return the evaluations of a journal of format 1 by step, in the form of later formats.

    Each entry gains `run` and `slot`: every point's run, and its index in that run's history.
    """
    steps: dict[int, list[Entry]] = defaultdict(list)
    for entry in journal.stored("values"):
        if "at" in entry:
            steps[entry["step"]].append(entry)
    settings, domain = journal.header["settings"], Granule(*problem.space.domain)
    target = math.nan if settings["target"] is None else problem.sign * settings["target"]
    size = np.prod(np.where(domain.whole, domain.high - domain.low + 1, math.inf))
    max_nfev = int(min(budget, float(size))) if size < math.inf else budget
    runs, last_step = [_RunSoFar() for _ in range(settings["runs"])], max(steps)
    sample_sets = _SampleSets(journal, domain, budget) if len(runs) > 1 else None
    for step, entries in sorted(steps.items()):
        evaluations = {
            index: (np.array(x, float)[problem.space.free], problem.sign * value)
            for entry in entries
            for index, x, value in zip(
                entry["at"], entry["x"], unpack_array(entry["fun"]), strict=True
            )
        }
        running = [i for i, run in enumerate(runs) if run.nfev < max_nfev and not run.at_target]
        sizes: tuple[int, ...]
        if sample_sets is None:
            running, sizes = [0], (max(evaluations) + 1,)
        elif step == 0 and settings["x0"] is not None:
            sizes = (1,) * len(running)
        else:
            expected = [
                (runs[i], sample_sets.next_points(i, runs[i])[: max_nfev - runs[i].nfev])
                for i in running
            ]
            points = {index: point for index, (point, _) in evaluations.items()}
            sizes = _likeliest_sizes(expected, points, is_complete=step < last_step)
        if sum(sizes) <= max(evaluations):
            raise JournalError(f"the runs of step {step} in {journal.path} cannot be told apart")
        positions = []
        for i, count in zip(running, sizes, strict=True):
            positions += [(i, runs[i].nfev + offset) for offset in range(count)]
            runs[i].sample_sets += count > 1
        for index, (point, value) in sorted(evaluations.items()):
            runs[positions[index][0]].add(point, value, target)
        for i, entry in enumerate(entries):
            run, slot = zip(*(positions[index] for index in entry["at"]), strict=True)
            entries[i] = {**entry, "run": run, "slot": slot}
    return steps


def _likeliest_sizes(
    expected: list[tuple[_RunSoFar, Floats]], points: dict[int, Floats], is_complete: bool
) -> tuple[int, ...]:
    """Guess how many of a generation's stored points belong to each run, by a beam search.

    A run had either one point, or a set of up to eight that is known from its measured bits.
    `expected` pairs each run with that set, and `points` are the stored ones by index.
    `is_complete` is False if the generation may have been cut short.
    """
    count = max(points) + 1
    splits = {0: _Split(0.0, ())}  # by the number of points that they account for
    for run, sample_set in expected:
        extended: dict[int, _Split] = {}
        for start, split in splits.items():
            for size in {1, max(1, len(sample_set))}:
                assigned = [points.get(index) for index in range(start, start + size)]
                score = split.score + _score(run, assigned, sample_set)
                if score > extended.get(start + size, (-math.inf,))[0]:
                    extended[start + size] = _Split(score, (*split.sizes, size))
        splits = dict(sorted(extended.items(), key=lambda item: -item[1].score)[:_MAX_SPLITS])
    # The last step may have been cut short by a kill, and then lacks some points.
    fitting = [s for end, s in splits.items() if end == count or (end > count and not is_complete)]
    return max(fitting).sizes if fitting else ()


def _score(run: _RunSoFar, assigned: list[Floats | None], sample_set: Floats) -> float:
    """Score the guess that the stored points `assigned` belong to this run. Higher is likelier.

    Each point adds 1 if it equals its counterpart in `sample_set`, which was decoded from the run's
    measured bits. A run never repeated a point, and drew a new one where `sample_set` had a repeat.
    Any other difference gives minus infinity. None stands for a point that was not stored.
    """
    new_points: set[bytes] = set()
    matches = -0.5  # a sample set with no point to show for it is less likely than a single point
    for point, sampled in zip(assigned, sample_set if len(assigned) > 1 else assigned, strict=True):
        if point is None or sampled is None:
            continue
        if point.tobytes() in run.seen or point.tobytes() in new_points:
            return -math.inf
        if np.allclose(point, sampled, rtol=1e-13, atol=0):
            matches += 1
        elif sampled.tobytes() not in run.seen and sampled.tobytes() not in new_points:
            return -math.inf
        new_points.add(point.tobytes())
    return matches if len(assigned) > 1 else 0.0


class _SampleSets:
    """Recomputes the random points of an Adaptive run of release 0.1.0 from its stored bits."""

    def __init__(self, journal: Journal, domain: Granule, budget: int) -> None:
        settings = journal.header["settings"]
        if settings["algorithm"]["name"] != "adaptive":
            raise JournalError(f"the journal {journal.path} does not replay here")
        self._domain, runs = domain, settings["runs"]
        self._sets_in_first_round = 2 if budget >= 40 else 1  # later rounds have one
        counts = np.where(domain.whole, domain.high - domain.low + 1, 0).astype(np.int64).tolist()
        digits = [min(8, n.bit_length() - 1) if n.bit_count() == 1 else 8 for n in counts]
        batches = [np.empty((runs, 0, _SET_SIZE, len(counts)))]
        for entry in journal.stored("bits"):
            bits = journal.bits(entry["batch"], tuple(entry["shape"]))
            assert bits is not None  # the batch is stored
            batches.append(_decode(bits, digits).reshape(runs, -1, _SET_SIZE, len(counts)))
        self._fractions = np.concatenate(batches, axis=1)

    def next_points(self, index: int, run: _RunSoFar) -> Floats:
        """Return the next set of random points that run `index` drew, which may be empty."""
        domain = self._domain
        if run.sample_sets >= self._fractions.shape[1]:
            return np.empty((0, len(domain.low)))
        half = domain.high / 2 - domain.low / 2
        step = np.where(domain.whole, 0.5 / half, 0.0)
        low, high = np.zeros(len(half)), np.ones(len(half))
        cycle, position = divmod(max(0, run.sample_sets + 1 - self._sets_in_first_round), 3)
        if position == 2 and run.best_point is not None:
            centre = (run.best_point / 2 - domain.low / 2) / half
            reach = np.maximum(_NEAR_WIDTHS[cycle % 3], step)
            low, high = np.maximum(centre - reach, 0), np.minimum(centre + reach, 1)
        low, high = low - step / 2, high + step / 2
        fractions = self._fractions[index, run.sample_sets]
        return domain.point(np.clip(low + fractions * (high - low), 0, 1)) + 0.0


def _decode(bits: Bits, digits: list[int]) -> Floats:
    """Decode release 0.1.0's measured bits into sets of points (sets, 8, variables) in [0, 1].

    `digits` is each variable's number of binary digits. A circuit has two groups of eight qubits,
    and a group holds the same digit of all eight points. Each variable's four leading digits are
    assigned to groups first.
    """
    depth = np.concatenate([np.arange(count) for count in digits])
    circuits = math.ceil(len(depth) / 2)
    half, circuit = np.divmod(np.argsort(np.argsort(depth >= 4, kind="stable")), circuits)
    binary = bits.reshape(-1, circuits, 2, _SET_SIZE)[:, circuit, half].transpose(0, 2, 1)
    corners = np.add.reduceat(binary * 0.5 ** (depth + 1), np.flatnonzero(depth == 0), axis=-1)
    return np.asarray(corners + 0.5 ** (np.array(digits) + 1))
