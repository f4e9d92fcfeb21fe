"""One run: its rounds, cut into generations."""

from dataclasses import replace

import numpy as np

from hgqga.algorithms.adaptive.agenda import Agenda
from hgqga.algorithms.adaptive.lattice import Claims, Lattice
from hgqga.algorithms.adaptive.memory import Known, Memory
from hgqga.algorithms.adaptive.moves import Move, UnusedSamples
from hgqga.algorithms.adaptive.rounds import Round
from hgqga.algorithms.adaptive.stratified import BROOD
from hgqga.arrays import Bits, Floats


class ExactRun:
    """The `AdaptiveRun` of a run without noise.

    A generation is filled from the open rounds in order, and what room they leave opens another.
    So one point a generation means one round at a time, and a large batch means several at once.
    Level 1 is the opening exploration, and each search that follows takes the next level.
    """

    def __init__(
        self, lattice: Lattice, rng: np.random.Generator, budget: int, batch: int | None
    ) -> None:
        self.stock = UnusedSamples()
        self._lattice, self._batch = lattice, batch
        self._claims, self._memory = Claims(lattice, rng), Memory(lattice.variables, batch or 1)
        self._agenda = Agenda(self._memory, self._claims, budget)
        self._observed: list[tuple[Floats, Floats]] = []
        self._rounds: list[Round] = []
        self._shares: list[tuple[Round, int]] = []  # of the planned generation
        self._points = np.empty((0, lattice.variables))
        self._level = 1

    @property
    def exhausted(self) -> bool:
        """Whether every point of the problem has been proposed."""
        return not self._claims.left and not any(each.waiting for each in self._rounds)

    @property
    def needs_samples(self) -> bool:
        """Whether the planned generation takes more samples than the stock holds."""
        return sum(count for each, count in self._shares if each.samples_due) > len(self.stock)

    def observe(self, points: Floats, values: Floats) -> None:
        """Take evaluations that were made before the first generation."""
        if (held := self._lattice.holds(points)).any():
            self._claims.claim_all(points[held])
            self._observed.append((self._lattice.place(points[held]), values[held]))

    def plan(self) -> None:
        """Share the next generation out among the rounds."""
        if self._shares:
            return
        if self._observed:
            self._agenda.inherit(*map(np.concatenate, zip(*self._observed, strict=True)))
            self._observed = []
        room, unasked = self._batch or 1, sorted(self._rounds, key=lambda each: not each.leads)
        while room > 0 and (unasked or self._claims.left):
            if not unasked:
                unasked.append(self._agenda.open(room))
                self._rounds += unasked
            current = unasked.pop(0)
            if current.samples_due:
                count = min(current.samples_due, room if self._batch else BROOD)
            else:
                count = min(current.prepare(room), room)
            if count:
                self._shares.append((current, count))
                room -= count
            else:
                self._rounds.remove(current)
                self._agenda.close(current)

    def propose(self) -> Move:
        """The planned generation. Its granule is the first round's."""
        planned, self._shares = self._shares, []
        points: list[Floats] = []
        drawn: dict[int, Bits] = {}  # the samples' chromosomes, by their rows
        for current, count in planned:
            first = len(points)
            if not current.samples_due:
                points += current.take(count)
            elif self._claims.left:
                brood = self.stock.take(min(count, self._claims.left))
                places = self._lattice.spread(brood.fractions, *current.granule())
                for chromosome, place in zip(brood.chromosomes, places, strict=True):
                    if claimed := self._claims.claim_at([place]):
                        drawn[len(points)] = chromosome
                    points += claimed or [self._claims.claim_any()]  # in place of a repeat
            if len(points) > first:
                self._shares.append((current, len(points) - first))
        self._points = np.array(points)
        self._level = min(self._level + 1, 1 + self._agenda.searches)
        move = Move.of(self._lattice, self._points, self._level, planned[0][0].granule())
        if not drawn:
            return move
        rows, measured = list(drawn), np.array(list(drawn.values()))
        chromosomes = np.zeros((len(points), measured.shape[1]), bool)
        chromosomes[rows] = measured
        return replace(move, chromosomes=chromosomes, sampled=np.isin(range(len(points)), rows))

    def learn(self, values: Floats) -> None:
        """Take the values of the proposed points. Any beyond them are padding."""
        evaluations = map(Known.of, self._lattice.place(self._points), values.tolist())
        shares, self._shares = self._shares, []
        for current, count in shares:
            current.learn([next(evaluations) for _ in range(count)])
