"""The search of one basin: descents, and polls of the discrete variables that they hold."""

from collections.abc import Sequence
from dataclasses import replace

from hgqga.algorithms.adaptive.archive import Archive, Evaluation, lowest
from hgqga.algorithms.adaptive.claims import Claims
from hgqga.algorithms.adaptive.cube import Box
from hgqga.algorithms.adaptive.methods.bfgs import BFGS
from hgqga.algorithms.adaptive.methods.descent import Descent
from hgqga.algorithms.adaptive.methods.poll import Poll
from hgqga.algorithms.adaptive.methods.progress import End
from hgqga.algorithms.adaptive.subspace import Subspace
from hgqga.algorithms.adaptive.surrogates.quadratic import Quadratic
from hgqga.algorithms.adaptive.surrogates.trust_region import TrustRegion
from hgqga.arrays import Floats, Mask

_BFGS_FROM = 3  # variables
_BROAD = 0.01  # the least radius at which a region's shape speaks of the landscape, not a ripple
_TRIALS = 10


class LocalSearch:
    """A `Method` that goes downhill from `start`, with `region` as its first trust region.

    With only real variables that is a descent, which hands over to BFGS if it crawls.

    A choice is always *held*, and an integer variable once the region is narrower than its step.
    Before and after each descent of the other variables, the held ones are polled. A move may gain
    only when those others follow it, so the run's best basin also tries descents from the losers.
    """

    def __init__(
        self, archive: Archive, claims: Claims, start: Evaluation, region: TrustRegion
    ) -> None:
        self.best, self._archive, self._claims, self._cube = start, archive, claims, claims.cube
        self.broad_region: TrustRegion | None = None  # the last broad one
        self._first_region = region
        self._models: Sequence[Quadratic] = ()  # of that time, by offsets in the cube
        self._held: Mask = (self._cube.step > region.radius) | ~self._cube.ordered
        self._method: Descent | BFGS | None = None
        self._poll = Poll(claims, start, self._held)
        self._due = True  # whether a descent from the best point follows the poll
        self._trials = 0

    def granule(self) -> Box:
        """The box in which the proposed points lie."""
        if self._method is not None:
            return self._method.granule()
        return self._cube.box(self.best.place, self._cube.step * self._held)

    def ask(self, room: int) -> list[Floats]:
        """The next points, claimed, or none when the basin has no more to give."""
        while True:
            if isinstance(self._method, Descent) and self._crawls(self._method, room):
                self.hand_over(self._method.subspace.widened(self._method.region))
            if self._method is not None:
                outcome = self._method.ask(room)
                if not isinstance(outcome, End):
                    return outcome
                if outcome is End.HOPELESS and self._method.best is self.best:
                    return []
                self._follow(self._method, outcome)
            elif points := self._poll.ask(room):
                return points
            elif self._held.all():
                return []
            elif self._due:
                self._descend(self.best)
            elif self._poll.losers and self._trials < _TRIALS and self._leads:
                self._poll.losers.sort(key=lambda loser: loser.height)
                self._descend(self._poll.losers.pop(0))
                self._trials += 1
            else:
                return []

    def hand_over(self, region: TrustRegion, *, trusted: bool = False) -> None:
        """Let BFGS move the real variables, from a region in the cube."""
        start = self.best if self._method is None else self._method.best
        subspace, self._due = Subspace(self._claims, start.place, self._cube.real), False
        self._method = BFGS(self._archive, subspace, start, subspace.narrowed(region), trusted)

    def learn(self, evaluations: list[Evaluation]) -> None:
        """Take the evaluations of the points that were asked."""
        method = self._method or self._poll
        method.learn(evaluations)
        self._due |= method is self._poll and method.best is not self.best
        self.best = lowest(self.best, method.best)
        if (
            isinstance(method, Descent)
            and method.best is self.best
            and method.region.radius > _BROAD
        ):
            self.broad_region = method.subspace.widened(method.region)
            self._models = self._widened(method)

    @property
    def _leads(self) -> bool:
        return self._archive.best is not None and self.best.row == self._archive.best.row

    def _crawls(self, descent: Descent, room: int) -> bool:
        """Whether BFGS would do better. It knows nothing of constraints."""
        # With room for a point on every side of a step, the model has the slope already.
        wide = self._cube.real.sum() >= max(_BFGS_FROM, room)
        return (
            bool(wide)
            and descent.progress.crawling
            and not (descent.bound or descent.best.violation)
        )

    def _widened(self, descent: Descent) -> list[Quadratic]:
        return [model.through(descent.subspace.basis.T) for model in descent.models]

    def _descend(
        self, start: Evaluation, region: TrustRegion | None = None, models: Sequence[Quadratic] = ()
    ) -> None:
        """Open a descent of the variables that are not held, by default as the last broad one."""
        if region is None:
            region, models = self.broad_region or self._first_region, self._models
        subspace, self._due = Subspace(self._claims, start.place, ~self._held), False
        region = subspace.narrowed(replace(region, centre=start.place))
        models = [model.through(subspace.basis) for model in models]
        self._method = Descent(self._archive, subspace, start, region, models)

    def _follow(self, method: Descent | BFGS, end: End) -> None:
        """Decide what comes after a method that has ended."""
        region, self._method = method.subspace.widened(method.region), None
        if end is End.HOPELESS:
            return
        if isinstance(method, BFGS):
            # A model can go on where differences cannot: along an edge, or at a kink.
            self._held = ~self._cube.real
            self._descend(method.best, region)
        elif end is End.TOO_FINE:
            self._held[method.subspace.free] = method.too_fine
            self._poll = Poll(self._claims, self.best, self._held)
            self.broad_region, self._models, self._due = region, self._widened(method), True
        elif method.best is self.best:
            self._due = bool((self._held == self._cube.real).any())
            self._held, self._trials = ~self._cube.real, 0
            self._poll = Poll(self._claims, self.best, self._held)
