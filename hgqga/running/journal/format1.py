"""Says which run each evaluation of a format 1 journal belongs to, without replaying it.

That format lists a step's points run after run, and does not mark where a run's points end. In a
step of Adaptive, each live run had either one point or a *brood*. The journal's bits give the
points of a run's next brood, so they show which it was. This file describes release 0.1.0's
Adaptive for good, and so imports nothing of today's.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from hgqga.arrays import Bits, Floats
from hgqga.running.call import Settings
from hgqga.running.journal.entries import Journal
from hgqga.running.journal.evaluations import unpacked
from hgqga.running.journal.file import Entry, JournalError

_BROOD = 8  # points that were sampled together
_READINGS = 8  # of a step, that are followed at once
_NEAR_WIDTHS = (0.2, 0.1, 0.05)  # of every third round's granule, in turn


class _RunSoFar:
    """What one run has evaluated so far, in the free variables and with low values the better."""

    def __init__(self) -> None:
        self.seen: set[bytes] = set()
        self.nfev = self.broods = 0
        self.best: Floats | None = None
        self.least, self.reached = math.inf, False

    def add(self, point: Floats, value: float, target: float) -> None:
        self.seen.add(point.tobytes())
        self.nfev += 1
        self.reached |= value <= target
        if math.isfinite(value) and value < self.least:
            self.best, self.least = point, value


class _Reading(NamedTuple):
    """How many points each run had, for the first few runs, and the evidence for that."""

    evidence: float
    sizes: tuple[int, ...]


def labelled(journal: Journal, settings: Settings, budget: int) -> dict[int, list[Entry]]:
    """Each step's entries of format 1, with the `run` and `slot` of today's."""
    steps: dict[int, list[Entry]] = defaultdict(list)
    for entry in journal.stored("values"):
        if "at" in entry:
            steps[entry["step"]].append(entry)
    domain, free = settings.domain, settings.space.free
    target = math.nan if settings.target is None else settings.sign * settings.target
    size = np.prod(np.where(domain.whole, domain.high - domain.low + 1, math.inf))
    most = int(min(budget, float(size))) if size < math.inf else budget
    runs, last = [_RunSoFar() for _ in range(settings.runs)], max(steps)
    broods = _Broods(journal, settings, budget) if settings.runs > 1 else None
    for step, entries in sorted(steps.items()):
        arrived = {
            place: (np.array(x, float)[free], settings.sign * value)
            for entry in entries
            for place, x, value in zip(entry["at"], entry["x"], unpacked(entry["fun"]), strict=True)
        }
        live = [i for i, run in enumerate(runs) if run.nfev < most and not run.reached]
        sizes: tuple[int, ...]
        if broods is None:
            live, sizes = [0], (max(arrived) + 1,)
        elif step == 0 and settings.x0 is not None:
            sizes = (1,) * len(live)
        else:
            choices = [(runs[i], broods.following(i, runs[i])[: most - runs[i].nfev]) for i in live]
            points = {place: point for place, (point, _) in arrived.items()}
            sizes = _sizes(choices, points, whole=step < last)
        if sum(sizes) <= max(arrived):
            raise JournalError(f"the runs of step {step} in {journal.path} cannot be told apart")
        labels = [(i, runs[i].nfev + j) for i, k in zip(live, sizes, strict=True) for j in range(k)]
        for i, k in zip(live, sizes, strict=True):
            runs[i].broods += k > 1
        for place, (point, value) in sorted(arrived.items()):
            runs[labels[place][0]].add(point, value, target)
        for i, entry in enumerate(entries):
            run, slot = zip(*(labels[place] for place in entry["at"]), strict=True)
            entries[i] = {**entry, "run": run, "slot": slot}
    return steps


def _sizes(
    choices: list[tuple[_RunSoFar, Floats]], points: dict[int, Floats], whole: bool
) -> tuple[int, ...]:
    """The likeliest number of points of each run, given the brood that it would have had."""
    count = max(points) + 1
    readings = {0: _Reading(0.0, ())}  # by the number of points that they account for
    for run, brood in choices:
        longer: dict[int, _Reading] = {}
        for start, reading in readings.items():
            for size in {1, max(1, len(brood))}:
                own = [points.get(place) for place in range(start, start + size)]
                evidence = reading.evidence + _evidence(run, own, brood)
                if evidence > longer.get(start + size, (-math.inf,))[0]:
                    longer[start + size] = _Reading(evidence, (*reading.sizes, size))
        readings = dict(sorted(longer.items(), key=lambda item: -item[1].evidence)[:_READINGS])
    # A kill may have cut the last step short.
    fitting = [r for end, r in readings.items() if end == count or (end > count and not whole)]
    return max(fitting).sizes if fitting else ()


def _evidence(run: _RunSoFar, own: list[Floats | None], brood: Floats) -> float:
    """How well these points fit the run. It repeated none, but drew another in its place."""
    fresh: set[bytes] = set()
    matches = -0.5  # a brood with no point to show for it is less likely than a single step
    for point, expected in zip(own, brood if len(own) > 1 else own, strict=True):
        if point is None or expected is None:
            continue
        if point.tobytes() in run.seen or point.tobytes() in fresh:
            return -math.inf
        if np.allclose(point, expected, rtol=1e-13, atol=0):
            matches += 1
        elif expected.tobytes() not in run.seen and expected.tobytes() not in fresh:
            return -math.inf
        fresh.add(point.tobytes())
    return matches if len(own) > 1 else 0.0


class _Broods:
    """The broods that a journal's bits hold, placed as format 1's Adaptive placed them."""

    def __init__(self, journal: Journal, settings: Settings, budget: int) -> None:
        if settings.algorithm.name != "adaptive":
            raise JournalError(f"the journal {journal.path} does not replay here")
        self._domain = domain = settings.domain
        self._opening = 2 if budget >= 40 else 1  # the first round's broods; later ones have one
        counts = np.where(domain.whole, domain.high - domain.low + 1, 0).astype(np.int64).tolist()
        digits = [min(8, n.bit_length() - 1) if n.bit_count() == 1 else 8 for n in counts]
        batches = [np.empty((settings.runs, 0, _BROOD, len(counts)))]
        for entry in journal.stored("bits"):
            bits = journal.bits(entry["batch"], tuple(entry["shape"]))
            assert bits is not None  # it is stored
            batches.append(_fractions(bits, digits).reshape(settings.runs, -1, _BROOD, len(counts)))
        self._fractions = np.concatenate(batches, axis=1)

    def following(self, index: int, run: _RunSoFar) -> Floats:
        """The points of a run's next brood; none if its bits were never measured."""
        domain = self._domain
        if run.broods >= self._fractions.shape[1]:
            return np.empty((0, len(domain.low)))
        half = domain.high / 2 - domain.low / 2
        step = np.where(domain.whole, 0.5 / half, 0.0)
        low, high = np.zeros(len(half)), np.ones(len(half))
        cycle, position = divmod(max(0, run.broods + 1 - self._opening), 3)
        if position == 2 and run.best is not None:
            centre = (run.best / 2 - domain.low / 2) / half
            reach = np.maximum(_NEAR_WIDTHS[cycle % 3], step)
            low, high = np.maximum(centre - reach, 0), np.minimum(centre + reach, 1)
        low, high = low - step / 2, high + step / 2
        fractions = self._fractions[index, run.broods]
        return domain.point(np.clip(low + fractions * (high - low), 0, 1)) + 0.0


def _fractions(bits: Bits, digits: list[int]) -> Floats:
    """The points (broods, 8, variables) of the unit cube that a batch's bits spell.

    A circuit holds two binary digits of a brood's points, one in each half. The variables' first
    four digits fill the circuits' first halves first.
    """
    depth = np.concatenate([np.arange(count) for count in digits])
    circuits = math.ceil(len(depth) / 2)
    half, circuit = np.divmod(np.argsort(np.argsort(depth >= 4, kind="stable")), circuits)
    binary = bits.reshape(-1, circuits, 2, _BROOD)[:, circuit, half].transpose(0, 2, 1)
    corners = np.add.reduceat(binary * 0.5 ** (depth + 1), np.flatnonzero(depth == 0), axis=-1)
    return np.asarray(corners + 0.5 ** (np.array(digits) + 1))
