"""A round: sample a granule, try what the samples suggest, then search from the best of them."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Protocol, Self

import numpy as np

from hgqga.algorithms.adaptive import axes
from hgqga.algorithms.adaptive.lattice import Claims
from hgqga.algorithms.adaptive.memory import Known, Memory, Starts
from hgqga.algorithms.adaptive.model import wide_model, wide_points
from hgqga.algorithms.adaptive.region import TrustRegion
from hgqga.arrays import Floats

_PARENTS = 4  # the best samples, of which one is crossed
_WHOLE_BOX = 0.5  # as a width, which is half a granule's side in the unit cube
_TREND_REACH = 0.4  # of the way to the granule's corners


class Method(Protocol):
    """A way to search on from known points. It asks, and learns all that it asked, in turn."""

    best: Known

    def granule(self) -> tuple[Floats, Floats]:
        """The box in the cube that it is searching."""

    def ask(self, room: int) -> list[Floats]:
        """Its next points, claimed, or none if it has ended. `room` can be evaluated at once."""

    def learn(self, evaluations: list[Known]) -> None:
        """Take the heights of those points, in order."""


class Round:
    """Hands out a method's points as the generations have room, and gathers their heights.

    Before that come its `samples`, and then the least point of their trend. These join `starts`.
    `choose` then names the method, or None if there is nowhere to start.
    """

    def __init__(
        self,
        memory: Memory,
        claims: Claims,
        choose: Callable[["Round"], Method | None] | None,
        samples: int = 0,
        centre: Floats | None = None,
        width: float = _WHOLE_BOX,
        starts: Starts | None = None,
    ) -> None:
        self.samples_due, self.took_samples, self.width = samples, samples > 0, width
        self.starts = Starts() if starts is None else starts
        self.method: Method | None = None
        self.waiting: deque[Floats] = deque()  # claimed, but not yet proposed
        self._memory, self._claims, self._choose = memory, claims, choose
        self._centre = np.full(claims.lattice.variables, 0.5) if centre is None else centre
        self._suggested = False
        self._arrived: list[Known] = []  # of the points that it last put in waiting

    @classmethod
    def of(cls, memory: Memory, claims: Claims, method: Method) -> Self:
        """A round that is only its method."""
        only = cls(memory, claims, None)
        only.method, only._suggested = method, True
        return only

    @property
    def leads(self) -> bool:
        """Whether its method holds the run's best point."""
        return self.method is not None and self.method.best is self._memory.best

    def granule(self) -> tuple[Floats, Floats]:
        """The box being searched. That of samples reaches an integer variable's next value."""
        if self.method is not None:
            return self.method.granule()
        lattice = self._claims.lattice
        return lattice.box(self._centre, np.maximum(self.width, lattice.step))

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

    def learn(self, evaluations: list[Known]) -> None:
        """Take the heights of this round's share of a generation."""
        self._arrived += evaluations
        for known in evaluations:
            self._memory.add(known, sample=self.method is None)
        if self.method is None:
            self.samples_due = max(0, self.samples_due - len(evaluations))
            for known in evaluations:
                self.starts.add(known)
        elif not self.waiting:
            self.method.learn(self._arrived)

    def _suggestions(self) -> list[Floats]:
        """The least point of a wide model of the nearest samples, unless they are level."""
        samples, variables = self._memory.samples, len(self._centre)
        z = (samples.places - self._centre) / self.width
        nearest = np.square(z).sum(axis=1).argsort(kind="stable")[: wide_points(variables)]
        heights = samples.heights[nearest]
        rises = heights - heights.min(initial=math.inf)
        if not rises.any():
            return []
        reach = _TREND_REACH * math.sqrt(variables)
        model = wide_model(z[nearest], rises).through(reach * np.eye(variables))
        return self._claims.claim_at(
            [TrustRegion.ball(self._centre, reach * self.width).least(model)]
        )


class Opening(Round):
    """A round that also crosses its two best samples, to see whether the function is separable."""

    _parents: Sequence[Known] = ()

    @property
    def separable(self) -> bool:
        """Whether the function seems a sum of one term for each variable."""
        return bool(self._parents) and axes.separable(self._parents, self._arrived[-2:])

    def _suggestions(self) -> list[Floats]:
        trend, samples = super()._suggestions(), self._memory.samples
        ranked = samples.lowest(samples.capacity)
        # An earlier run may have crossed the best two, or made them alike in some variables.
        for a, b in itertools.product(ranked[:_PARENTS], ranked):
            if (a.place != b.place).all() and (
                children := self._claims.claim_together(axes.crossover(a.place, b.place))
            ):
                self._parents = a, b
                return trend + children
        return trend
