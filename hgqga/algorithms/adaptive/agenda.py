"""Which round comes next.

A *far* round samples the whole box, and descends in a basin that is not yet searched. A *near* one
samples around the best point, where a rugged function tends to hide a better one. Evolution joins
them if the descents find the function rough, and a search along the axes if it is separable.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from hgqga.algorithms.adaptive.axes import Axes
from hgqga.algorithms.adaptive.basin import Basin
from hgqga.algorithms.adaptive.evolution import Evolution
from hgqga.algorithms.adaptive.inheritance import Inheritance
from hgqga.algorithms.adaptive.lattice import Claims
from hgqga.algorithms.adaptive.memory import Known, Memory, Starts
from hgqga.algorithms.adaptive.region import TrustRegion
from hgqga.algorithms.adaptive.rounds import Method, Opening, Round
from hgqga.algorithms.adaptive.stratified import BROOD
from hgqga.arrays import Floats

_CYCLE = 3  # rounds with samples, of which the second is near and the others are far
_EVOLUTION_AFTER = 9  # such rounds, where the function seems smooth
_EVOLUTION_AFTER_IF_ROUGH = 2

# A width is half a granule's side, in the unit cube.
_NEAR_WIDTHS = (0.2, 0.1, 0.05)  # of the near rounds, in turn
_EVOLUTION_WIDTHS = (0.15, 0.05)
_FIRST_DESCENT = 0.1  # wide, to ride over ripples
_FAR_DESCENT = 0.04  # narrow, to stay in its own basin
_NEAR_DESCENT = 0.35  # of the round's width
_POLISH = 1e-3  # of the descent that follows the axes

_TWO_BROODS_FROM = 40  # evaluations; a smaller budget opens with one, to leave room for a descent
_CLEARANCE = 0.08  # of the cube's diagonal: a sample so close to a lower point shares its basin
_CLEARANCE_IN_SPACINGS = 1.3  # which is less, once the samples are dense

_Opener = Callable[[int], Round]  # given the room that is left in the generation


class Agenda:
    """Opens a run's rounds, and gives each its method."""

    def __init__(self, memory: Memory, claims: Claims, budget: int) -> None:
        self.searches = 0  # the methods that have started
        self._memory, self._claims, self._budget = memory, claims, budget
        self._variables = claims.lattice.variables
        # Only descents take integer variables, and in one variable nothing else is needed.
        self._all_real = self._variables > 1 and not claims.lattice.whole.any()
        self._due: deque[_Opener] = deque([self._opening])  # before the usual cycle goes on
        self._turns = self._evolutions = 0
        self._evolved_at: float = -_EVOLUTION_AFTER_IF_ROUGH  # the turn; infinite while it evolves
        self._far_starts = Starts()
        self._best_region: TrustRegion | None = None  # of the basin that holds the best point
        self._inheritance: Inheritance | None = None
        self._axes: Axes | None = None

    def inherit(self, places: Floats, values: Floats) -> None:
        """Take evaluations that were made before the first round."""
        self._inheritance = Inheritance(self._memory, self._far_starts, places, values)
        if self._inheritance.region is not None and not self._inheritance.along_axes:
            self._due.appendleft(self._carrying_on)

    def open(self, room: int) -> Round:
        """The next round. Any samples that it takes fill the `room` left in this generation."""
        if self._due:
            return self._due.popleft()(room)
        wait = _EVOLUTION_AFTER_IF_ROUGH if self._memory.rough else _EVOLUTION_AFTER
        best = self._memory.best
        if self._all_real and best is not None and self._turns >= self._evolved_at + wait:
            return self._evolving(best)
        return self._sampling(room)

    def close(self, finished: Round) -> None:
        """Take note of a round that is over."""
        method = finished.method
        if isinstance(method, Basin) and finished.leads:
            self._best_region = method.broad_region or self._best_region
        elif isinstance(method, Evolution):
            self._evolved_at = self._turns
        elif isinstance(method, Axes):
            # Other rounds come between its stints, since a sum may hold in only part of the box.
            between = [self._sampling] * _CYCLE if method.stints > 1 else [self._polishing]
            self._due += between if method.refuted else [*between, self._resuming]

    def _opening(self, room: int) -> Round:
        wanted = BROOD * (2 if self._budget >= _TWO_BROODS_FROM else 1)
        broods = math.ceil((wanted - self._memory.samples.count) / BROOD)
        samples = max(broods * BROOD, room) if broods > 0 else 0
        kind = Opening if self._all_real else Round
        return kind(self._memory, self._claims, self._first, samples, starts=self._far_starts)

    def _sampling(self, room: int) -> Round:
        memory, samples = self._memory, max(BROOD, room)
        cycles, position = divmod(self._turns, _CYCLE)
        self._turns += 1
        if memory.best is not None and position == 1:
            width = _NEAR_WIDTHS[cycles % len(_NEAR_WIDTHS)]
            return Round(memory, self._claims, self._near, samples, memory.best.place, width)
        return Round(memory, self._claims, self._far, samples, starts=self._far_starts)

    def _evolving(self, best: Known) -> Round:
        region = self._ball(best, _EVOLUTION_WIDTHS[self._evolutions % len(_EVOLUTION_WIDTHS)])
        if self._inheritance is not None and not self._evolutions:
            cloud = self._inheritance.cloud(best) or region
            region = min(region, cloud, key=lambda each: each.radius)
        self._evolutions, self._evolved_at = self._evolutions + 1, math.inf
        return self._round_of(Evolution(self._memory, self._claims, best, region))

    def _carrying_on(self, _: int) -> Round:
        inheritance, best = self._inheritance, self._memory.best
        assert inheritance is not None
        assert inheritance.region is not None
        assert best is not None
        basin = Basin(self._memory, self._claims, best, inheritance.region)
        # Differences gain nothing until there is one for each variable.
        if inheritance.by_differences and self._all_real and self._budget > 3 * self._variables:
            basin.hand_over(inheritance.region, trusted=True)
        return self._round_of(basin)

    def _polishing(self, _: int) -> Round:
        best = self._memory.best
        assert best is not None
        return self._round_of(Basin(self._memory, self._claims, best, self._ball(best, _POLISH)))

    def _resuming(self, _: int) -> Round:
        assert self._axes is not None
        self._axes.resume()
        return self._round_of(self._axes)

    def _round_of(self, method: Method) -> Round:
        self.searches += 1
        return Round.of(self._memory, self._claims, method)

    def _first(self, current: Round) -> Method | None:
        best = self._memory.best
        if isinstance(current, Opening) and current.separable and best is not None:
            self.searches += 1
            if self._inheritance is None:
                self._axes = Axes(self._claims, best)
            else:
                self._axes = Axes.after(self._claims, best, self._inheritance.latest)
            return self._axes
        if self._inheritance is not None and self._inheritance.region is not None:
            if not self._inheritance.along_axes:
                return self._far(current) if current.took_samples else None
            self._due.appendleft(self._carrying_on)
            return None
        return self._descend(current, 0.0, _FIRST_DESCENT)

    def _far(self, current: Round) -> Method | None:
        spacing = max(1, self._memory.samples.count) ** (-1 / self._variables)
        clearance = min(_CLEARANCE * math.sqrt(self._variables), _CLEARANCE_IN_SPACINGS * spacing)
        return self._descend(current, clearance, _FAR_DESCENT)

    def _near(self, current: Round) -> Method | None:
        # All of its samples are close to a lower point: that is no fault in them.
        return self._descend(current, 0.0, _NEAR_DESCENT * current.width, self._best_region)

    def _descend(
        self, current: Round, clearance: float, width: float, like: TrustRegion | None = None
    ) -> Method | None:
        """The basin of the round's most promising start, if any sample has not failed."""
        start = current.starts.take(self._memory.recent, clearance)
        if start is None:
            return None
        region = self._ball(start, width)
        if like is not None:
            region = replace(like, centre=region.centre, radius=region.radius)
        self.searches += 1
        return Basin(self._memory, self._claims, start, region)

    def _ball(self, centre: Known, width: float) -> TrustRegion:
        return TrustRegion.ball(centre.place, width * math.sqrt(self._variables))
