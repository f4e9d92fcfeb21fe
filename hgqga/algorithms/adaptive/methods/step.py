"""One step of a descent: where its models lead, and what they promise there."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hgqga.algorithms.adaptive.archive import Evaluation
from hgqga.algorithms.adaptive.subspace import Subspace
from hgqga.algorithms.adaptive.surrogates.boundary import Boundary, modelled
from hgqga.algorithms.adaptive.surrogates.quadratic import Quadratic
from hgqga.algorithms.adaptive.surrogates.subproblem import Plane, Subproblem
from hgqga.algorithms.adaptive.surrogates.trust_region import TrustRegion, length
from hgqga.arrays import Floats

_PENALTY = 2.0  # times the price of the limits
_LEAST_PENALTY = 0.5  # of the objective's slope, for a limit that no model saw coming
_INSIDE = 0.03  # of its promise: what a step gives up to end inside the limits
_MOST_INSIDE = 0.1  # of its length
_LEAST_INSIDE = 1e-7  # radii, for a step from outside


class ModelStep:
    """The least point of the objective's model, within a region and every constraint.

    `models` are functions of the region's z: the objective's, and then each excess's. A step is
    judged by the *merit*: the height, plus a penalty that outweighs what a violation gains.
    """

    def __init__(
        self,
        subspace: Subspace,
        region: TrustRegion,
        centre: Evaluation,
        models: Sequence[Quadratic],
    ) -> None:
        self._subspace, self._region, self._centre, self._models = subspace, region, centre, models
        self.lagrangian = model = models[0]  # whose contours matter along the constraints
        self.bound = False  # whether a constraint has held it back
        self._sizes, self._penalty = np.empty(0), 0.0  # of the limits; see `Boundary`
        place, whole = region.least(model), subspace.step > 0
        mixed = whole.any() and not whole.all()
        if mixed or len(models) > 1 or subspace.claims.repair:
            boundary = self._boundary()
            self.bound = bool(centre.violation) or not boundary.allows(place)
            if self.bound:
                place = self._within(boundary)
            if mixed:  # rounding alone would leave the floor of a valley
                place = self._within(boundary, Plane(subspace.rounded(place), ~whole))
        self.point = subspace.point(place)
        self.end = self._end_in(region)
        self.promise = self._promise(self.end)

    @property
    def reach(self) -> float:
        """Its length, in radii."""
        return length(self.end)

    @property
    def restores(self) -> bool:
        """Whether it is expected to lead from outside the limits to a feasible point."""
        return bool(self._centre.violation) and bool((self._excess(self.end) < 0).all())

    def gain(self, evaluation: Evaluation) -> float:
        """By how much an evaluation's merit is below the centre's."""
        fall = self._centre.height - evaluation.height
        return fall if evaluation.failed else fall + self._penalty * self._closer(evaluation.excess)

    def scaled(self, factor: float) -> "ModelStep":
        """The step within that many times the radius. Its `end` is in this one's z."""
        region = replace(self._region, radius=self._region.radius * factor)
        models = [model.through(factor * np.eye(len(self.end))) for model in self._models]
        step = ModelStep(self._subspace, region, self._centre, models)
        step.end = step._end_in(self._region)
        return step

    def _end_in(self, region: TrustRegion) -> Floats:
        place = region.centre if self.point is None else self._subspace.of(self.point)
        return region.coordinates(place)

    def _excess(self, z: Floats) -> Floats:
        return np.asarray(self._centre.excess - [model.gain(z) for model in self._models[1:]])

    def _closer(self, excess: Floats) -> float:
        """By how many radii these excesses are closer to the limits than the centre's."""
        if not len(excess):
            return 0.0
        before, after = (max(0.0, *each / self._sizes) for each in (self._centre.excess, excess))
        return float(before - after)

    def _promise(self, z: Floats) -> float:
        return self._models[0].gain(z) + self._penalty * self._closer(self._excess(z))

    def _boundary(self) -> Boundary:
        region, (model, *limits) = self._region, self._models
        of_offsets = [each.through(region.inverse / region.radius) for each in limits]
        excess = modelled(self._centre.excess, of_offsets) if limits else None
        boundary = Boundary(region, excess, self._subspace.known(region.centre))
        self._sizes = boundary.sizes[: len(limits)]
        self._penalty = _LEAST_PENALTY * model.scale * length(model.gradient) or model.scale
        return boundary

    def _within(self, boundary: Boundary, plane: Plane | None = None) -> Floats:
        """The subproblem's solution, a little inside the limits that hold it back."""
        model, *limits = self._models
        found = Subproblem(boundary, model, plane)
        if plane is None:
            weights = found.multipliers[: len(limits)] / self._sizes
            bends = (w * each.scale * each.hessian for w, each in zip(weights, limits, strict=True))
            gradient = model.gradient + found.multipliers @ boundary.slopes
            self.lagrangian = Quadratic(gradient, sum(bends, model.hessian))
        price, z = model.scale * found.price, self._region.coordinates(found.place)
        self._penalty = max(self._penalty, _PENALTY * price)
        if (closer := self._closer(self._excess(z))) > 0:  # a step back to the limits must pay
            self._penalty = max(self._penalty, -_PENALTY * model.gain(z) / closer)
        margin = _MOST_INSIDE * length(z)
        if price:
            margin = min(margin, _INSIDE * self._promise(z) / price)
        if self._centre.violation:
            return found.inside(max(margin, _LEAST_INSIDE))
        return found.inside(margin) if price else found.place
