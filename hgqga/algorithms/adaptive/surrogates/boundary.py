"""The constraints that a step must keep, as distances in its trust region."""

from collections.abc import Callable, Sequence

import numpy as np

from hgqga.algorithms.adaptive.surrogates.quadratic import Quadratic
from hgqga.algorithms.adaptive.surrogates.trust_region import TrustRegion
from hgqga.arrays import Floats, Mask

_FARTHEST = 1e6  # radii

# Gives some constraints' excesses, and their slopes, at an offset from a region's centre.
Excess = Callable[[Floats], tuple[Floats, Floats]]


class Boundary:
    """The limits, then the known constraints with their `equality` marks, then the cube's faces.

    A constraint's *size* is its change over one radius, by which its excess becomes a distance.
    """

    def __init__(
        self, region: TrustRegion, limits: Excess | None, known: tuple[Excess, Mask] | None
    ) -> None:
        self.region, self._change = region, region.radius * region.shape  # from z to offsets
        self._parts = [part for part in (limits, known and known[0], _faces(region)) if part]
        at_centre = [part(0 * region.centre) for part in self._parts]
        excess, slopes = (np.concatenate(each) for each in zip(*at_centre, strict=True))
        self.limits = len(at_centre[0][0]) if limits else 0
        self.equality = np.zeros(len(excess), bool)
        if known:
            self.equality[self.limits : self.limits + len(known[1])] = known[1]
        sizes = np.hypot.reduce(slopes @ self._change, axis=1)
        sizes = np.maximum(sizes, np.abs(excess) / _FARTHEST)
        self.sizes: Floats = np.where(sizes > 0, sizes, 1.0)
        self.slopes = slopes @ self._change / self.sizes[:, None]  # at the centre

    def at(self, z: Floats) -> tuple[Floats, Floats]:
        """How far z lies outside each constraint, and the slopes of that."""
        excess, slopes = zip(*(part(self._change @ z) for part in self._parts), strict=True)
        sizes = self.sizes
        return np.concatenate(excess) / sizes, np.vstack(slopes) @ self._change / sizes[:, None]

    def allows(self, place: Floats) -> bool:
        """Whether every constraint holds at a place."""
        return (
            not self.equality.any()
            and self.at(self.region.coordinates(place))[0].max(initial=0) == 0
        )


def modelled(levels: Floats, models: Sequence[Quadratic]) -> Excess:
    """The excesses that rise from these levels as these models of offsets do."""
    gradients = np.array([model.scale * model.gradient for model in models])
    hessians = np.array([model.scale * model.hessian for model in models])

    def excess(offset: Floats) -> tuple[Floats, Floats]:
        bends = hessians @ offset
        return levels + (gradients + bends / 2) @ offset, gradients + bends

    return excess


def _faces(region: TrustRegion) -> Excess:
    """The cube's faces that lie within twice the region's reach."""
    rows = np.vstack([-np.eye(len(region.centre)), np.eye(len(region.centre))])
    gaps = np.append(region.centre, 1 - region.centre)
    near = gaps < 2 * np.tile(region.extent, 2)
    rows, gaps = rows[near], gaps[near]
    return lambda offset: (rows @ offset - gaps, rows)
