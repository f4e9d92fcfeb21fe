"""A subspace: the coordinates that a method moves, while the others stay where they are."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from hgqga.algorithms.adaptive.claims import Claims
from hgqga.algorithms.adaptive.cube import Box
from hgqga.algorithms.adaptive.surrogates.boundary import Excess
from hgqga.algorithms.adaptive.surrogates.trust_region import TrustRegion
from hgqga.arrays import Floats, Mask


class Subspace:
    """The places that differ from `base` only in the `free` coordinates, which are ordered ones.

    A method's *own* places and regions have just those coordinates.
    """

    def __init__(self, claims: Claims, base: Floats, free: Mask) -> None:
        self.claims, self.free, self._base = claims, free, base
        self.size, self.step = int(free.sum()), claims.cube.step[free]
        self.basis: Floats = np.eye(len(free))[:, free]  # takes own offsets to the cube's

    def own(self, places: Floats) -> Floats:
        """The free coordinates of a place, or of many."""
        return places if self.size == len(self.free) else places[..., self.free]

    def holds(self, places: Floats) -> Mask:
        """Marks the rows that lie in the subspace."""
        return np.asarray((places[:, ~self.free] == self._base[~self.free]).all(axis=1))

    def place(self, own: Floats) -> Floats:
        """The place in the cube of an own one, or of many."""
        place = np.empty((*own.shape[:-1], len(self.free)))
        place[...], place[..., self.free] = self._base, own
        return place

    def of(self, point: Floats) -> Floats:
        """The own place of a point."""
        return self.own(self.claims.cube.place(point))

    def rounded(self, own: Floats) -> Floats:
        """The nearest own place that is a point's."""
        return self.of(self.claims.cube.point(self.place(own)))

    def known(self, centre: Floats) -> tuple[Excess, Mask] | None:
        """The known constraints by the offset from an own place, and which are equalities."""
        if (repair := self.claims.repair) is None:
            return None
        return lambda by: repair.linearised(self.place(centre + by), self.free), repair.equality

    def box(self, centre: Floats, reach: Floats) -> Box:
        """The box in the cube that reaches so far from an own place."""
        return self.claims.cube.box(self.place(centre), self.place(reach) * self.free)

    def point(self, own: Floats) -> Floats | None:
        """The feasible point that is nearest to an own place, if there is one."""
        return self.claims.feasible(self.claims.cube.point(self.place(own)), self.free)

    def claim_at(self, places: Iterable[Floats]) -> list[Floats]:
        """Take the points that are nearest to own places. Returns those that were free."""
        return [point for own in places for point in self.claims.claim(self.point(own))]

    def narrowed(self, region: TrustRegion) -> TrustRegion:
        """The own region that is a section through the centre of one in the cube."""
        if self.free.all():
            return region
        centre, columns = region.centre[self.free], region.inverse[:, self.free]
        return TrustRegion.within(centre, columns, region.radius)

    def widened(self, region: TrustRegion) -> TrustRegion:
        """A region in the cube, of which an own one is the section."""
        block, shape = np.ix_(self.free, self.free), np.eye(len(self.free))
        inverse = shape.copy()
        shape[block], inverse[block] = region.shape, region.inverse
        return replace(region, centre=self.place(region.centre), shape=shape, inverse=inverse)
