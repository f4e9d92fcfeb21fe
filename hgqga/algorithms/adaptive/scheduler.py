"""The scheduler: which round comes next, and which method it gets.

A *far* round samples the whole box, and searches a basin that is not yet searched. A *near* one
samples around the best point, where a rugged function tends to hide a better one. CMA-ES joins them
if the descents find the function rough, and a coordinate search if it is separable. Under noise,
every round's method is the one `Race`.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hgqga.algorithms.adaptive.archive import Archive, Evaluation, Starts
from hgqga.algorithms.adaptive.cma_es import CMAES
from hgqga.algorithms.adaptive.coordinate_search import CoordinateSearch
from hgqga.algorithms.adaptive.latin_hypercube import BROOD
from hgqga.algorithms.adaptive.local_search import LocalSearch
from hgqga.algorithms.adaptive.noisy.race import Race
from hgqga.algorithms.adaptive.rounds import Method, Opening, Round, TrendRound
from hgqga.algorithms.adaptive.space import Claims, Cube, Subspace
from hgqga.algorithms.adaptive.trust_region import TrustRegion
from hgqga.algorithms.adaptive.warm_start import WarmStart
from hgqga.arrays import Bits, Floats

# The scheduler: which round comes next, and which method it gets.


_CYCLE = 3  # rounds with samples, of which the second is near and the others are far
_EVOLUTION_AFTER = 9  # such rounds, where the function seems smooth
_EVOLUTION_AFTER_IF_ROUGH = 2

# A width is half a granule's side, in the unit cube.
_NEAR_WIDTHS = (0.2, 0.1, 0.05)  # of the near rounds, in turn
_EVOLUTION_WIDTHS = (0.15, 0.05)
_FIRST_DESCENT = 0.1  # wide, to ride over ripples
_FAR_DESCENT = 0.04  # narrow, to stay in its own basin
_NEAR_DESCENT = 0.35  # of the round's width
_POLISH = 1e-3  # of the descent that follows a coordinate search

_TWO_BROODS_FROM = 40  # evaluations; a smaller budget opens with one, to leave room for a descent
_CLEARANCE = 0.08  # of the cube's diagonal: a sample so close to a lower point shares its basin
_CLEARANCE_IN_SPACINGS = 1.3  # which is less, once the samples are dense
_CLEARANCE_UNDER_NOISE = 0.12

_Opener = Callable[[int], Round]  # given the room that is left in the generation


class Scheduler:
    """Opens the rounds of a run that has `budget` evaluations left, `batch` at a time."""

    def __init__(
        self, archive: Archive, claims: Claims, budget: int, batch: int, noisy: bool
    ) -> None:
        self.searches = 0  # the methods that have started
        self._archive, self._claims, self._budget, cube = archive, claims, budget, claims.cube
        self._variables = max(1, int(cube.ordered.sum()))
        self._race = Race(archive, claims, budget, batch) if noisy else None
        self._kind = Round if noisy else TrendRound
        # In one variable nothing but descents is needed.
        several = cube.graded.sum() > 1 and not noisy
        self._evolves = several and not (claims.repair and claims.repair.equality.any())
        self._separates = several and not (claims.repair or cube.domain.limits)
        self._due: deque[_Opener] = deque([self._opening])  # before the usual cycle goes on
        self._open = self._turns = self._evolutions = 0
        self._evolved_at: float = -_EVOLUTION_AFTER_IF_ROUGH  # the turn; infinite while it evolves
        self._far_starts = Starts(archive)
        self._best_region: TrustRegion | None = None  # of the basin that holds the best point
        self._coordinates: CoordinateSearch | None = None
        self._warm = WarmStart(archive, claims, self._far_starts) if archive.count else None
        self._unfinished = None if self._warm is None or noisy else self._warm.descent()
        if self._unfinished and self._warm and not self._warm.along_axes:
            self._due.appendleft(self._carrying_on)

    def open(self, room: int) -> Round | None:
        """The next round, if it can begin yet. Its samples fill the generation's `room`."""
        if self._race and self._open:
            return None
        self._open += 1
        if self._due:
            return self._due.popleft()(room)
        wait = _EVOLUTION_AFTER_IF_ROUGH if self._archive.rough else _EVOLUTION_AFTER
        best = self._archive.best
        if self._evolves and best is not None and self._turns >= self._evolved_at + wait:
            return self._evolving(best)
        return self._sampling(room)

    def close(self, finished: Round) -> None:
        """Take note of a round that is over."""
        method, self._open = finished.method, self._open - 1
        if isinstance(method, LocalSearch) and finished.leads:
            self._best_region = method.broad_region or self._best_region
        elif isinstance(method, CMAES):
            self._evolved_at = self._turns
            if finished.leads and not self._claims.cube.real.all():
                self._due.append(self._polishing)
        elif isinstance(method, CoordinateSearch):
            # Other rounds come between its stints, since a sum may hold in only part of the box.
            between = [self._sampling] * _CYCLE if method.stints > 1 else [self._polishing]
            self._due += between if method.refuted else [*between, self._resuming]

    def _opening(self, room: int) -> Round:
        wanted = BROOD * (2 if self._budget >= _TWO_BROODS_FROM else 1)
        broods = math.ceil((wanted - self._archive.sampled) / BROOD)
        samples = max(broods * BROOD, room) if broods > 0 else 0
        samples = self._race.first_samples if self._race else samples
        kind = Opening if self._separates else self._kind
        opening = kind(self._archive, self._claims, self._first, samples, starts=self._far_starts)
        if isinstance(opening, Opening) and self._warm is not None:
            opening.parents = self._warm.parents()
        return opening

    def _sampling(self, room: int) -> Round:
        archive, claims, race = self._archive, self._claims, self._race
        samples = race.further_samples if race else max(BROOD, room)
        best = race.best if race and race.basins else archive.best
        cycles, position = divmod(self._turns, _CYCLE)
        self._turns += 1
        if best is not None and position == 1:
            width = _NEAR_WIDTHS[cycles % len(_NEAR_WIDTHS)]
            return self._kind(archive, claims, self._near, samples, best.place, width)
        return self._kind(archive, claims, self._far, samples, starts=self._far_starts)

    def _evolving(self, best: Evaluation) -> Round:
        subspace = self._graded(best)
        width = _EVOLUTION_WIDTHS[self._evolutions % len(_EVOLUTION_WIDTHS)]
        region = TrustRegion.ball(subspace.own(best.place), width * math.sqrt(subspace.size))
        if self._warm is not None and not self._evolutions:
            cloud = self._warm.cloud(subspace, best) or region
            region = min(region, cloud, key=lambda each: each.radius)
        self._evolutions, self._evolved_at = self._evolutions + 1, math.inf
        return self._round_of(CMAES(self._archive, subspace, best, region))

    def _carrying_on(self, _: int) -> Round:
        assert self._unfinished is not None
        centre, region, by_bfgs = self._unfinished
        search = LocalSearch(self._archive, self._claims, centre, region)
        # Differences gain nothing until there is one for each variable.
        if by_bfgs and self._budget > 3 * self._variables:
            search.hand_over(centre, region, trusted=True)
        elif region.radius < _POLISH:
            search.recall_trials()
        return self._round_of(search)

    def _polishing(self, _: int) -> Round:
        best = self._archive.best
        assert best is not None
        region = self._ball(best, _POLISH)
        return self._round_of(LocalSearch(self._archive, self._claims, best, region))

    def _resuming(self, _: int) -> Round:
        assert self._coordinates is not None
        self._coordinates.resume()
        return self._round_of(self._coordinates)

    def _round_of(self, method: Method) -> Round:
        self.searches += 1
        return Round.of(self._archive, self._claims, method)

    def _first(self, current: Round) -> Method | None:
        best, warm = self._archive.best, self._warm
        if isinstance(current, Opening) and current.separable and best is not None:
            self.searches += 1
            earlier = None if warm is None else warm.latest
            self._coordinates = CoordinateSearch(self._archive, self._graded(best), best, earlier)
            return self._coordinates
        if self._unfinished and warm:
            if not warm.along_axes:
                return self._far(current) if current.took_samples or warm.has_sampled else None
            self._due.appendleft(self._carrying_on)
            return None
        return self._search(current, 0.0, _FIRST_DESCENT)

    def _far(self, current: Round) -> Method | None:
        spacing = max(1, self._archive.sampled) ** (-1 / self._variables)
        clearance = min(_CLEARANCE * math.sqrt(self._variables), _CLEARANCE_IN_SPACINGS * spacing)
        if self._race:
            clearance = _CLEARANCE_UNDER_NOISE * math.sqrt(self._variables)
        return self._search(current, clearance, _FAR_DESCENT)

    def _near(self, current: Round) -> Method | None:
        # All of its samples are close to a lower point: that is no fault in them.
        return self._search(current, 0.0, _NEAR_DESCENT * current.width, near=True)

    def _search(
        self, current: Round, clearance: float, width: float, *, near: bool = False
    ) -> Method | None:
        """The search from the round's most promising start, if any sample has not failed."""
        start = current.starts.take(clearance)
        if self._race and self._archive.best:
            self.searches += 1
            self._race.enter(start, near)
            return self._race
        if start is None:
            return None
        self.searches += 1
        region = self._ball(start, width)
        if near and self._best_region is not None:
            region = replace(self._best_region, centre=region.centre, radius=region.radius)
        return LocalSearch(self._archive, self._claims, start, region)

    def _ball(self, centre: Evaluation, width: float) -> TrustRegion:
        return TrustRegion.ball(centre.place, width * math.sqrt(self._variables))

    def _graded(self, base: Evaluation) -> Subspace:
        return Subspace(self._claims, base.place, self._claims.cube.graded)


# One run: its rounds, cut into generations.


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
