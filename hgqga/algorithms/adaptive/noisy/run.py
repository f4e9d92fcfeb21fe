"""One run under noise: search basins in turn, refine the best, then measure the answer."""

import math

import numpy as np

from hgqga.algorithms.adaptive.lattice import Lattice
from hgqga.algorithms.adaptive.moves import Move, UnusedSamples
from hgqga.algorithms.adaptive.noisy.answer import LEAST_REPEATS
from hgqga.algorithms.adaptive.noisy.record import Record
from hgqga.algorithms.adaptive.noisy.rounds import STARTS, Rounds
from hgqga.algorithms.adaptive.stratified import BROOD
from hgqga.arrays import Floats

_OPENING = 0.12  # of the budget, for the first samples: at most a brood a variable, and one more
_FIRST_REPEATS = 2  # of the first basin's centre, which tell noise from ruggedness
_REFINING = 0.42  # of the budget, in which no new basin is begun
_LEAST_REFINING = 8  # evaluations for each variable
_REPEATS = 0.9  # times the root of the budget: the closing evaluations of the answer


class NoisyRun:
    """Each generation is `plan`, then `propose` once any samples it needs are in, then `learn`.

    Level 1 is the opening exploration, and each basin takes the next.
    """

    exhausted = False  # a repeat always tells something

    def __init__(
        self, lattice: Lattice, rng: np.random.Generator, budget: int, batch: int | None
    ) -> None:
        self.stock = UnusedSamples()
        self._lattice, self._rng, self._budget, self._batch = lattice, rng, budget, batch
        self._record = Record(lattice)
        self._rounds = Rounds(self._record)
        self._left, self._repeats, self._level = budget, 0, 1
        self._granule = np.zeros(lattice.variables), np.ones(lattice.variables)
        self._queue = np.empty((0, lattice.variables))  # chosen points that have yet to be learnt
        self._samples_due = 0
        self._size = 0  # of the planned generation
        self._answer: Floats | None = None
        self._answer_from, self._refuted_above = 0, math.inf

    @property
    def needs_samples(self) -> bool:
        """Whether the planned generation takes more samples than the stock holds."""
        return self._samples_due > 0 and len(self.stock) < self._size

    def observe(self, points: Floats, values: Floats) -> None:
        """Take evaluations that were made before the first generation."""
        self._record.add(points, values)

    def plan(self) -> None:
        """Decide on the next generation."""
        if self._left == self._budget:
            self._open()
        searching = self._left - self._repeats
        if searching <= 0 and self._record.count:
            self._samples_due = 0
            self._measure()
        elif not len(self._queue) and not self._samples_due:
            self._search(searching)
        ready = min(self._samples_due, self._batch or BROOD) or len(self._queue)
        room = searching if searching > 0 else max(self._left, 1)
        self._size = min(ready, self._batch or ready, room)

    def propose(self) -> Move:
        """The planned generation."""
        lattice, chromosomes, sampled = self._lattice, None, None
        if self._samples_due:
            chromosomes, fractions = self.stock.take(self._size)
            self._queue = lattice.point(lattice.spread(fractions, *self._granule))
            sampled = np.ones(self._size, bool)
        points = self._queue[: self._size]
        return Move.of(lattice, points, self._level, self._granule, chromosomes, sampled)

    def learn(self, values: Floats) -> None:
        """Take the values of the proposed points. Any beyond them are padding."""
        before, size = self._record.count, self._size
        self._record.add(self._queue[:size], values[:size])
        self._queue, self._left = self._queue[size:], self._left - size
        if self._samples_due:
            self._samples_due -= size
            self._rounds.offer(range(before, self._record.count))

    def _filled(self, count: int) -> int:
        """Rounded up to whole generations."""
        return count + -count % (self._batch or 1)

    def _open(self) -> None:
        """Share out the budget, now that the observed rows are in."""
        record, budget, known = self._record, self._budget, self._record.count
        repeats = min(round(_REPEATS * math.sqrt(budget + known)), budget // 3)
        self._repeats = max(repeats, min(LEAST_REPEATS, budget // 2))
        if self._batch is not None and budget >= 3 * self._batch:
            self._repeats += (budget - self._repeats) % self._batch
        if len(record.closing_repeats()) >= max(budget, LEAST_REPEATS):
            # Too few evaluations to find and measure a better answer, so sharpen the one there is.
            self._repeats, self._answer = budget, record.points[-1]
        broods = min(round(_OPENING * (budget + known) / BROOD), self._lattice.variables + 1)
        samples = max(BROOD * broods, min(BROOD, math.ceil(budget / 3)))
        self._samples_due = self._filled(max(samples - known, 0))
        self._rounds.offer(range(0, known, known // STARTS + 1))

    def _search(self, searching: int) -> None:
        """Fill the queue from a basin, or call for samples."""
        record, rounds = self._record, self._rounds
        if not record.count:
            self._samples_due = self._filled(BROOD)
            return
        least = _LEAST_REFINING * self._lattice.variables
        refining = searching <= max(_REFINING * self._budget, least)
        repeats = 0 if rounds.basins else _FIRST_REPEATS
        if refining and rounds.basins:
            basin = rounds.race()
        elif rounds.current is not None:
            basin = rounds.current
        else:
            basin = rounds.begin()
            self._level += self._left < self._budget
        outlook = basin.look(self._rng, self._batch or 1)
        if not refining and rounds.finished(basin):
            self._granule, self._samples_due = rounds.next(), self._filled(BROOD)
            return
        chosen = outlook.choose(self._filled(basin.stride + repeats) - repeats)
        self._queue = np.vstack([*[record.points[basin.centre]] * repeats, chosen])
        self._granule = basin.granule

    def _measure(self) -> None:
        """Repeat the answer. If at first it fails or is clearly too high, take the centre."""
        record, rounds, count = self._record, self._rounds, max(self._left, 1)
        if self._answer is None:
            if rounds.current is not None and rounds.current is not rounds.best:
                rounds.current.look(self._rng, 1)  # its last points may have put it ahead
            basin = rounds.best if rounds.basins else rounds.begin()
            self._answer, self._refuted_above = basin.recommend(self._rng)
            self._answer_from, self._granule, count = record.count, basin.granule, 1
            rounds.current = basin
        elif rounds.current is not None and not any(
            record.heights[self._answer_from :] <= self._refuted_above
        ):
            self._answer = record.points[rounds.current.centre]
        self._queue = np.tile(self._answer, (self._batch or count, 1))
