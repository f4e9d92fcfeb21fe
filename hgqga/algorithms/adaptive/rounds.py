"""A round: sample a granule, try what the samples suggest, then search from the best of them."""

import itertools
import math
from collections import deque
from collections.abc import Callable
from typing import Protocol, Self

import numpy as np

from hgqga.algorithms.adaptive import coordinate_search
from hgqga.algorithms.adaptive.archive import Archive, Evaluation, Starts
from hgqga.algorithms.adaptive.quadratic import wide_model, wide_points
from hgqga.algorithms.adaptive.space import Box, Claims
from hgqga.algorithms.adaptive.trust_region import TrustRegion
from hgqga.arrays import Floats

# The methods: ways to search on from known points, each in a subspace of the cube.


class Method(Protocol):
    """It asks, and learns all that it asked, in turn."""

    @property
    def best(self) -> Evaluation:
        """The best evaluation that it has made or started from."""

    def granule(self) -> Box:
        """The box in the cube that it is searching."""

    def ask(self, room: int) -> list[Floats]:
        """Its next points, claimed, or none if it has ended. `room` can be evaluated at once."""

    def learn(self, evaluations: list[Evaluation]) -> None:
        """Take the evaluations of those points, in order."""


# A round: sample a granule, try what the samples suggest, then search from the best of them.


_PARENTS = 4  # the best samples, of which one is crossed
_WHOLE_BOX = 0.5  # as a width, which is half a granule's side in the unit cube
_TREND_REACH = 0.4  # of the way to the granule's corners


class Round:
    """Hands out a method's points as the generations have room, and gathers their evaluations.

    Before that come its `samples`, which join `starts`. `choose` then names the method, or None if
    there is nowhere to start. With a `centre`, the samples have that place's choices.
    """

    def __init__(
        self,
        archive: Archive,
        claims: Claims,
        choose: Callable[["Round"], Method | None] | None,
        samples: int = 0,
        centre: Floats | None = None,
        width: float = _WHOLE_BOX,
        starts: Starts | None = None,
    ) -> None:
        self.samples_due, self.took_samples, self.width = samples, samples > 0, width
        self.starts = Starts(archive) if starts is None else starts
        self.method: Method | None = None
        self.waiting: deque[Floats] = deque()  # claimed, but not yet proposed
        self._archive, self._claims, self._choose, cube = archive, claims, choose, claims.cube
        self._centre = np.full(cube.size, 0.5) if centre is None else centre
        # It reaches an integer variable's next value.
        self._granule = cube.box(self._centre, np.maximum(width, cube.step) * cube.ordered)
        self._suggested = False
        self._arrived: list[Evaluation] = []  # of the points that it last put in waiting

    @classmethod
    def of(cls, archive: Archive, claims: Claims, method: Method) -> Self:
        """A round that is only its method."""
        only = cls(archive, claims, None)
        only.method = method
        return only

    @property
    def leads(self) -> bool:
        """Whether its method holds the run's best point."""
        return self.method is not None and self._archive.is_best(self.method.best)

    def granule(self) -> Box:
        """The box being searched."""
        return self._granule if self.method is None else self.method.granule()

    def prepare(self, room: int) -> int:
        """How many points are waiting, once the samples are in. With none, the round is over."""
        if not self._suggested:
            self._suggested, self._arrived = True, []
            self.waiting.extend(self._suggestions())
        if not self.waiting:
            if self.method is None and self._choose is not None:
                self.method = self._choose(self)
            if self.method is not None:
                self._arrived = []
                self.waiting.extend(self.method.ask(room))
        return len(self.waiting)

    def take(self, count: int) -> list[Floats]:
        """The next waiting points."""
        return [self.waiting.popleft() for _ in range(count)]

    def learn(self, evaluations: list[Evaluation]) -> None:
        """Take this round's share of a generation."""
        self._arrived += evaluations
        if self.method is None:
            self.samples_due = max(0, self.samples_due - len(evaluations))
            for evaluation in evaluations:
                self._archive.add_sample(evaluation)
                self.starts.add(evaluation)
        elif not self.waiting:
            self.method.learn(self._arrived)

    def _suggestions(self) -> list[Floats]:
        """Points to try between the samples and the method, claimed."""
        return []


class TrendRound(Round):
    """A round that also tries the least point of a wide model of the nearest samples."""

    def _suggestions(self) -> list[Floats]:
        if not self.took_samples:  # a run that goes on a batch at a time would try nothing else
            return []
        archive, cube = self._archive, self._claims.cube
        samples = np.array(archive.samples, np.int64)
        z = (archive.places[samples] - self._centre) / self.width
        nearest = np.square(z).sum(axis=1).argsort(kind="stable")[: wide_points(cube.variables)]
        heights = archive.heights[samples[nearest]]
        rises = heights - heights.min(initial=math.inf)
        if not rises.any():
            return []
        reach = _TREND_REACH * math.sqrt(cube.variables)
        model = wide_model(z[nearest], rises).through(reach * np.eye(cube.size))
        place = TrustRegion.ball(self._centre, reach * self.width).least(model)
        return self._claims.claim(self._claims.feasible(cube.point(place)))


class Opening(TrendRound):
    """A round that also crosses its two best samples, to see whether the function is separable.

    If it is told of `parents` that earlier evaluations have crossed, it only completes that family.
    """

    parents: tuple[Floats, Floats] | None = None

    @property
    def separable(self) -> bool:
        """Whether the function seems a sum of one term for each graded variable."""
        family = [self._archive.at(place) for place in self._family()]
        return bool(family) and coordinate_search.separable(family)

    def _suggestions(self) -> list[Floats]:
        trend, archive, cube = super()._suggestions(), self._archive, self._claims.cube
        ranked = archive.places[archive.ranked(archive.samples)]
        # The second parent takes the first one's choices and bits.
        pairs = itertools.product(ranked[:_PARENTS], ranked)
        mates = ((a, np.where(cube.graded, b, a)) for a, b in pairs if (a != b)[cube.graded].all())
        self.parents = self.parents or next(mates, None)
        missing = [cube.point(place) for place in self._family() if not archive.at(place)]
        return trend + [point for point in missing if self._claims.claim(point)]

    def _family(self) -> list[Floats]:
        if self.parents is None:
            return []
        return [
            *self.parents,
            *coordinate_search.crossover(*self.parents, self._claims.cube.graded),
        ]
