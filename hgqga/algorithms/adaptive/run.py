"""One run: its rounds, cut into generations."""

from collections import deque
from typing import NamedTuple

import numpy as np

from hgqga.algorithms.adaptive.archive import Archive
from hgqga.algorithms.adaptive.claims import Claims
from hgqga.algorithms.adaptive.cube import Cube
from hgqga.algorithms.adaptive.latin_hypercube import BROOD
from hgqga.algorithms.adaptive.rounds import Round
from hgqga.algorithms.adaptive.scheduler import Scheduler
from hgqga.arrays import Bits, Floats


class Move(NamedTuple):
    """One generation of one run, and a granule that holds its points."""

    points: Floats
    level: int
    low: Floats
    high: Floats
    chromosomes: dict[int, Bits]  # of the points that circuits gave, by their rows


class AdaptiveRun:
    """A generation is `plan`, then `propose` once its samples are in, then `learn`.

    It is filled from the open rounds in order, and what room they leave opens another. So one
    point a generation means one round at a time, and a large batch means several at once.
    Level 1 is the opening exploration, and each search that follows takes the next level.
    """

    def __init__(
        self, cube: Cube, rng: np.random.Generator, budget: int, batch: int | None, noisy: bool
    ) -> None:
        # Measured chromosomes, with how far across a granule each lies. Other runs refill it too,
        # so nothing that this one decides may depend on its length.
        self.unused: deque[tuple[Bits, Floats]] = deque()
        self._cube, self._budget, self._batch, self._noisy = cube, budget, batch, noisy
        self._claims, self._archive = Claims(cube, rng, noisy), Archive(cube, batch or 1)
        self._scheduler: Scheduler | None = None  # made once the earlier evaluations are in
        self._rounds: list[Round] = []
        self._shares: list[tuple[Round, int]] = []  # of the planned generation
        self._points = np.empty((0, cube.variables))
        self._level = 1

    @property
    def exhausted(self) -> bool:
        """Whether there is no point left to propose."""
        return self._claims.exhausted and not any(each.waiting for each in self._rounds)

    @property
    def needs_samples(self) -> bool:
        """Whether the planned generation takes more samples than are unused."""
        return sum(count for each, count in self._shares if each.samples_due) > len(self.unused)

    def observe(self, points: Floats, values: Floats) -> None:
        """Take evaluations that were made before the first generation."""
        if (held := self._cube.holds(points)).any():
            self._claims.claim_all(points[held])
            self._archive.add(points[held], values[held])

    def plan(self) -> None:
        """Share the next generation out among the rounds."""
        if self._shares:
            return
        room, unasked = self._batch or 1, sorted(self._rounds, key=lambda each: not each.leads)
        if self._scheduler is None:
            self._scheduler = Scheduler(
                self._archive, self._claims, self._budget, room, self._noisy
            )
        while room > 0 and (unasked or not self._claims.exhausted):
            if not unasked:
                if (opened := self._scheduler.open(room)) is None:
                    break
                unasked.append(opened)
                self._rounds.append(opened)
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
                self._scheduler.close(current)

    def propose(self) -> Move:
        """The planned generation. Its granule is the first round's, widened to every point."""
        assert self._scheduler is not None  # it has planned
        cube, claims, planned, self._shares = self._cube, self._claims, self._shares, []
        points: list[Floats] = []
        chromosomes: dict[int, Bits] = {}
        for current, count in planned:
            first = len(points)
            if not current.samples_due:
                points += current.take(count)
            for _ in range(count if current.samples_due else 0):
                chromosome, fractions = self.unused.popleft()
                sample = cube.spread(fractions, current.granule())
                claimed = claims.claim(claims.feasible(sample))
                if claimed and claimed[0] is sample:
                    chromosomes[len(points)] = chromosome
                points += claimed or claims.claim_any()
            if len(points) > first:
                self._shares.append((current, len(points) - first))
        self._points = np.array(points).reshape(-1, cube.variables)
        self._level = min(self._level + 1, 1 + self._scheduler.searches)
        edges = np.vstack([cube.corners(planned[0][0].granule()), self._points])
        return Move(self._points, self._level, edges.min(axis=0), edges.max(axis=0), chromosomes)

    def learn(self, values: Floats) -> None:
        """Take the values of the proposed points. Any beyond them are padding."""
        shares, self._shares, start = self._shares, [], 0
        for current, count in shares:
            own = slice(start, start := start + count)
            rows = self._archive.add(self._points[own], values[own])
            current.learn([self._archive[row] for row in rows])
