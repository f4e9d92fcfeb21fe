"""One step of a descent: where its models lead, and what they promise there."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hgqga.algorithms.adaptive.archive import Evaluation
from hgqga.algorithms.adaptive.subspace import Subspace
from hgqga.algorithms.adaptive.surrogates.quadratic import Quadratic
from hgqga.algorithms.adaptive.surrogates.subproblem import Plane, Subproblem, quadratic_limits
from hgqga.algorithms.adaptive.surrogates.trust_region import TrustRegion, length
from hgqga.arrays import Floats

_PENALTY = 2.0  # times the price of the limits
_LEAST_PENALTY = 0.5  # of the objective's slope, for a limit that no model saw coming
_INSIDE = 0.03  # of its promise: what a step gives up to end inside the limits
_MOST_INSIDE = 0.1  # of its length
_LEAST_INSIDE = 1e-7  # radii, for a step from outside


class Step:
    """The least point of the objective's model, within a region and the other models' limits.

    `models` are functions of the region's z: the objective's, and then each excess's. A step is
    judged by the *merit*: the height, plus a penalty on the violation that outweighs its gain.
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
        self.bound, self._penalty = False, _LEAST_PENALTY * model.scale * length(model.gradient)
        limits, known = None, subspace.known(region.centre)
        if len(models) > 1:
            of_offsets = [each.through(region.inverse / region.radius) for each in models[1:]]
            limits = quadratic_limits(centre.excess, of_offsets)
        self._subproblem = None
        place = region.least(model)
        whole = subspace.step > 0
        mixed = whole.any() and not whole.all()
        if limits or known or mixed:
            self._subproblem = subproblem = Subproblem(region, model, limits, known)
            self.bound = bool(centre.violation) or not subproblem.allows(place)
            if self.bound:
                place = self._solved(None)
            if mixed:  # rounding alone would leave the floor of a valley
                place = self._solved(Plane(subspace.rounded(place), ~whole))
        self.point = subspace.point(place)
        self.end = 0 * place if self.point is None else region.coordinates(subspace.of(self.point))
        self.reach, self.promise = length(self.end), self._promise(self.end)
        # It is worth trying whatever it promises, or the search might end just outside.
        self.restores = bool(centre.violation) and bool((self._excess(self.end) < 0).all())

    def gain(self, evaluation: Evaluation) -> float:
        """By how much an evaluation's merit is below the centre's."""
        fall = self._centre.height - evaluation.height
        return fall if evaluation.failed else fall + self._relief(evaluation.excess)

    def scaled(self, factor: float) -> "Step":
        """The step within that many times the radius."""
        region = replace(self._region, radius=self._region.radius * factor)
        models = [model.through(factor * np.eye(len(self.end))) for model in self._models]
        step = Step(self._subspace, region, self._centre, models)
        step.end, step.reach = step.end * factor, step.reach * factor
        return step

    def _relief(self, excess: Floats) -> float:
        """By how much the penalty on these excesses is below the centre's."""
        if self._subproblem is None or not len(excess):
            return 0.0
        violation = self._subproblem.violation
        return self._penalty * (violation(self._centre.excess) - violation(excess))

    def _promise(self, z: Floats) -> float:
        return self._models[0].gain(z) + self._relief(self._excess(z))

    def _excess(self, z: Floats) -> Floats:
        return np.asarray(self._centre.excess - [model.gain(z) for model in self._models[1:]])

    def _solved(self, plane: Plane | None) -> Floats:
        """The subproblem's solution, a little inside the limits that hold it back."""
        assert self._subproblem is not None
        found, (model, *limits) = self._subproblem.solve(plane), self._models
        weights = found.multipliers * [each.scale for each in limits]
        hessian = sum((w * m.hessian for w, m in zip(weights, limits, strict=True)), model.hessian)
        if plane is None:
            self.lagrangian = Quadratic(found.gradient, hessian)
        self._penalty = max(self._penalty, _PENALTY * found.price) or model.scale
        z = self._region.coordinates(found.place)
        margin = _MOST_INSIDE * length(z)
        if found.price:
            margin = min(margin, _INSIDE * self._promise(z) / found.price)
        if self._centre.violation:
            return found.inside(max(margin, _LEAST_INSIDE))
        return found.inside(margin) if found.price and margin > 0 else found.place
