"""The search of one basin: descents, and single steps in the integer variables that they hold."""

from collections import deque
from dataclasses import replace

import numpy as np

from hgqga.algorithms.adaptive.descent import Descent
from hgqga.algorithms.adaptive.lattice import Claims
from hgqga.algorithms.adaptive.memory import Known, Memory
from hgqga.algorithms.adaptive.newton import Newton
from hgqga.algorithms.adaptive.progress import End
from hgqga.algorithms.adaptive.region import TrustRegion
from hgqga.arrays import Floats, Mask

_NEWTON_FROM = 3  # variables
_BROAD = 0.01  # the least radius at which a region's shape speaks of the landscape, not a ripple


class Basin:
    """Goes downhill from `start`. A `Method`.

    With only real variables that is a descent, which hands over to `Newton` if it crawls.

    An integer variable is *held* once the granule is narrower than its step. Before and after each
    descent of the other variables, the held ones are tried one step up and one step down.
    `region` is that of the first descent.
    """

    def __init__(self, memory: Memory, claims: Claims, start: Known, region: TrustRegion) -> None:
        self.best = start
        self.broad_region: TrustRegion | None = None  # the last broad one, over all variables
        self._memory, self._claims, self._lattice = memory, claims, claims.lattice
        self._first_radius = self._radius = region.radius
        self._like = region
        self._held: Mask = self._lattice.step > self._radius
        self._descent: Descent | None = None
        self._descent_due = True
        self._newton: Newton | None = None
        self._untried = self._single_steps()
        self._tried: list[tuple[int, int]] = []  # since the last one that gained
        self._asked: list[tuple[int, int]] = []

    def granule(self) -> tuple[Floats, Floats]:
        """The box around the best point in which the proposed points lie."""
        if self._newton is not None:
            return self._newton.granule()
        extent = self._lattice.step * self._held
        if self._descent is not None:
            extent[self._descent.free] = self._descent.region.extent
        return self._lattice.box(self.best.place, extent)

    def ask(self, room: int) -> list[Floats]:
        """The next points, claimed, or none when the basin has no more to give."""
        while True:
            if self._descent is not None and self._descent.progress.crawling:
                # With room for a point on every side of a step, the model has the slope already.
                wide = len(self.best.place) >= max(_NEWTON_FROM, room)
                if wide and not self._lattice.whole.any():
                    self.hand_over(self._descent.region)
            if self._newton is not None:
                if (points := self._newton.ask(room)) or self._newton.hopeless:
                    return points
                # A model can go on where differences cannot: along an edge, or at a kink.
                self._like, self._newton, self._descent_due = self._newton.region, None, True
                self._radius = self._like.radius
            if self._descent is not None:
                outcome = self._descent.ask(room)
                if not isinstance(outcome, End):
                    return outcome
                if outcome is End.HOPELESS:
                    return []
                self._close(self._descent, outcome)
            if points := self._neighbours(room):
                return points
            if not self._descent_due or self._held.all():
                return []
            self._descent, self._descent_due = self._open(), False

    def hand_over(self, region: TrustRegion, *, trusted: bool = False) -> None:
        """Let a `Newton` take the descent's place."""
        self._descent = None
        self._newton = Newton(self._memory, self._claims, self.best, region, trusted)

    def learn(self, evaluations: list[Known]) -> None:
        """Take the heights of the points that were asked."""
        if self._newton is not None:
            self._newton.learn(evaluations)
            self.best = self._newton.best
            return
        if self._descent is not None:
            self._descent.learn(evaluations)
            self.best = self._descent.best
            if self._descent.region.radius > _BROAD and not self._held.any():
                self.broad_region = self._descent.region
            return
        ranked = sorted(zip(evaluations, self._asked, strict=True), key=lambda e: e[0].height)
        if gains := [step for known, step in ranked if known.height < self.best.height]:
            self.best, self._descent_due, self._radius = ranked[0][0], True, self._first_radius
            # Go on in the directions that gained first. Every other step is new again from here.
            rest = [step for step in self._tried if step not in gains]
            self._untried, self._tried = deque([*gains, *self._untried, *rest]), []

    def _open(self) -> Descent:
        free = ~self._held
        region = TrustRegion.ball(self.best.place[free], self._radius)
        if free.all():
            region = replace(self._like, centre=region.centre, radius=region.radius)
        return Descent(self._memory, self._claims, self.best, free, region)

    def _close(self, descent: Descent, end: End) -> None:
        """Hold the integer variables that the descent has finished with."""
        held = self._lattice.whole.copy()
        if end is End.TOO_FINE:
            held[descent.free] = descent.too_fine
        self._descent_due = bool((held != self._held).any())
        self._descent, self._held, self._radius = None, held, descent.region.radius
        self._untried, self._tried = self._single_steps(), []

    def _single_steps(self) -> deque[tuple[int, int]]:
        held = np.flatnonzero(self._held).tolist()
        return deque((variable, sign) for variable in held for sign in (1, -1))

    def _neighbours(self, room: int) -> list[Floats]:
        """The next free points that are one step from the best in a held variable."""
        points: list[Floats] = []
        self._asked = []
        while self._untried and len(points) < room:
            self._tried.append(self._untried.popleft())
            variable, sign = self._tried[-1]
            point, domain = self._lattice.point(self.best.place), self._lattice.domain
            point[variable] += sign
            inside = domain.low[variable] <= point[variable] <= domain.high[variable]
            if inside and self._claims.claim(point):
                points.append(point)
                self._asked.append((variable, sign))
        return points
