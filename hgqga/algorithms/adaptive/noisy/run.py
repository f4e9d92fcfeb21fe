"""One run under noise: search basins in turn, refine the best, then measure the answer."""

import math

import numpy as np

from hgqga.algorithms.adaptive.lattice import Lattice
from hgqga.algorithms.adaptive.moves import Move, Stock
from hgqga.algorithms.adaptive.noisy.basin import Basin
from hgqga.algorithms.adaptive.noisy.model import Habits
from hgqga.algorithms.adaptive.noisy.record import Record
from hgqga.algorithms.adaptive.stratified import BROOD
from hgqga.arrays import Floats

_OPENING = 0.12  # of the budget, for the first samples
_REFINING = 0.3  # of the budget, in which no new basin is begun
_REPEATS = 0.7  # times the root of the budget: the final evaluations of the answer
_NEAR_WIDTHS = (0.2, 0.1)
_CYCLE = 3
_CLEARANCE = 0.12  # of the cube's diagonal: a sample so close to a lower point shares its basin
_STARTS = 200
_HOPE = 1.5  # errors by which a basin may be lower than it seems


class NoisyRun:
    """Each generation is `plan`, then `propose` once any samples it needs are in, then `learn`."""

    exhausted = False  # a repeat always tells something

    def __init__(
        self, lattice: Lattice, rng: np.random.Generator, budget: int, batch: int | None
    ) -> None:
        self.stock = Stock()
        self._lattice, self._rng, self._budget, self._batch = lattice, rng, budget, batch
        self._record, self._left, self._level = Record(lattice), budget, 1
        self._basins: list[Basin] = []
        self._basin: Basin | None = None
        self._whole = np.zeros(lattice.variables), np.ones(lattice.variables)
        self._granule = self._whole
        self._queue = np.empty((0, lattice.variables))
        self._samples_due = self._taking = 0
        self._starts: list[int] = []
        self._near_from: int | None = None
        self._answer: Floats | None = None
        self._answer_from, self._refuted_above = 0, math.inf
        self._proposed = self._queue
        self._repeats = min(max(4, round(_REPEATS * math.sqrt(budget))), budget // 3)
        if batch is not None and budget >= 3 * batch:
            self._repeats += (budget - self._repeats) % batch

    @property
    def needs_samples(self) -> bool:
        """Whether the planned generation takes samples that have yet to be measured."""
        return len(self.stock) < self._taking

    def observe(self, points: Floats, values: Floats) -> None:
        """Take evaluations that this run did not propose."""
        self._record.add(points, values)

    def plan(self) -> None:
        """Choose the next generation."""
        if self._left == self._budget:
            self._open()
        searching = self._left - self._repeats
        if searching <= 0 and self._record.count:
            self._samples_due = 0
            self._measure()
        elif not len(self._queue) and self._samples_due <= 0:
            self._search()
        self._room = searching if searching > 0 else max(self._left, 1)
        self._taking = min(self._samples_due, self._batch or BROOD, self._room)

    def propose(self) -> Move:
        """The planned generation."""
        lattice = self._lattice
        if self._taking > 0:
            brood = self.stock.take(self._taking)
            self._proposed = lattice.point(lattice.spread(brood.fractions, *self._granule))
            origin = brood.chromosomes, np.ones(self._taking, bool)
            return Move.of(lattice, self._proposed, self._level, self._granule, *origin)
        count = min(self._batch or len(self._queue), self._room)
        self._proposed, self._queue = self._queue[:count], self._queue[count:]
        return Move.of(lattice, self._proposed, self._level, self._granule, None, None)

    def learn(self, values: Floats) -> None:
        """Take the values of the proposed points. Any beyond them are padding."""
        before, count = self._record.count, len(self._proposed)
        self._record.add(self._proposed, values[:count])
        self._left -= count
        if self._taking > 0:
            self._samples_due -= count
            if self._near_from is None:
                self._starts.extend(range(before, self._record.count))

    def _whole_batches(self, count: int) -> int:
        return count + -count % (self._batch or 1)

    def _open(self) -> None:
        known, variables = self._record.count, self._lattice.variables
        wanted = min(_OPENING * (self._budget + known), BROOD * (variables + 1))
        wanted = max(BROOD * round(wanted / BROOD), min(BROOD, math.ceil(self._budget / 3)))
        self._samples_due = self._whole_batches(max(wanted - known, 0))
        self._starts = list(range(0, known, known // _STARTS + 1))

    def _search(self) -> None:
        record, variables = self._record, self._lattice.variables
        if not record.count:
            self._samples_due = self._whole_batches(BROOD)
            return
        refining = self._left - self._repeats <= max(_REFINING * self._budget, 8 * variables)
        repeats = 0
        if self._basin is None and not (refining and self._basins):
            self._basin = self._begin()
            repeats = 2 if len(self._basins) == 1 else 0
        if refining:
            self._basin = min(self._basins, key=lambda basin: basin.height - _HOPE * basin.error)
        basin = self._basin
        assert basin is not None
        outlook = basin.look(self._rng, self._batch or 1)
        others = [other for other in self._basins if other is not basin]
        rival = min((other.height for other in others), default=math.inf)
        if not refining and (basin.finished(rival) or self._merged(basin, others)):
            self._next_round()
            return
        self._granule = basin.granule
        count = self._whole_batches(basin.stride + repeats) - repeats
        self._queue = np.vstack([*[record.points[basin.centre]] * repeats, outlook.choose(count)])

    def _merged(self, basin: Basin, others: list[Basin]) -> bool:
        places = self._record.places
        reach = 0.04 * math.sqrt(self._lattice.variables)
        return self._near_from is None and any(
            other.height < basin.height
            and np.linalg.norm(places[other.centre] - places[basin.centre]) < reach
            for other in others
        )

    def _best(self) -> Basin:
        return min(self._basins, key=lambda basin: basin.height + basin.error / 2)

    def _next_round(self) -> None:
        self._basin, self._samples_due = None, self._whole_batches(BROOD)
        self._granule, self._near_from = self._whole, None
        cycles, position = divmod(len(self._basins), _CYCLE)
        if position == _CYCLE - 1:
            width = np.maximum(_NEAR_WIDTHS[cycles % len(_NEAR_WIDTHS)], self._lattice.step)
            self._granule = self._lattice.box(self._record.places[self._best().centre], width)
            self._near_from = self._record.count

    def _begin(self) -> Basin:
        record = self._record
        if not self._basins:
            basin = Basin(record, int(record.heights.argmin()), Habits.fresh(record), roams=True)
        else:
            basin = Basin(record, self._start(), self._best().habits, roams=False)
        self._basins.append(basin)
        self._level += self._left < self._budget
        return basin

    def _start(self) -> int:
        """The lowest unused sample with no lower point close by, or else the lowest of all."""
        record = self._record
        if self._near_from is not None and self._near_from < record.count:
            return self._near_from + int(record.heights[self._near_from :].argmin())
        self._starts = sorted(self._starts, key=lambda row: record.heights[row])[:_STARTS]
        places, heights = record.places[-2000:], record.heights[-2000:]
        for row in self._starts:
            offsets = places[heights < record.heights[row]] - record.places[row]
            if len(offsets) and np.square(offsets).mean(axis=1).min() > _CLEARANCE**2:
                break
        else:
            row = self._starts[0] if self._starts else self._best().centre
        self._starts = [other for other in self._starts if other != row]
        return row

    def _measure(self) -> None:
        """Repeat the recommendation. If it proves far worse than expected, take the centre."""
        record = self._record
        if not self._basins:
            self._begin()
        if self._answer is None:
            if self._basin is not None and self._basin is not self._best():
                self._basin.look(self._rng, 1)
            self._basin = self._best()
            self._answer, self._refuted_above = self._basin.recommend(self._rng)
            self._answer_from, self._granule, count = record.count, self._basin.granule, 1
        else:
            assert self._basin is not None
            if not (record.heights[self._answer_from :] <= self._refuted_above).any():
                self._answer = record.points[self._basin.centre]
            count = max(self._left, 1)
        self._queue = np.tile(self._answer, (self._batch or count, 1))
