"""Uniform random search: the simplest baseline in a comparison of algorithms."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from hgqga import checks, seeds
from hgqga.algorithms.base import Algorithm
from hgqga.algorithms.domain import Domain
from hgqga.algorithms.search import Proposal, Search
from hgqga.arrays import Bits, Floats, Mask
from hgqga.ir import Batch, Workload


@dataclass(frozen=True)
class RandomSearch(Algorithm, built_in=True):
    """Evaluates points that are drawn uniformly from the bounds, and uses no circuits.

    Attributes:
        evaluations: the number of points. By default it is `maxfev`, or 72 for each variable.
    """

    name: ClassVar[str] = "random"

    evaluations: int | None = None

    def __post_init__(self) -> None:
        if self.evaluations is not None:
            object.__setattr__(
                self, "evaluations", checks.whole("evaluations", self.evaluations, 1)
            )

    def budget(self, domain: Domain, maxfev: int | None, given: int) -> int:
        if self.evaluations is None:
            return super().budget(domain, maxfev, given)
        return self.evaluations if maxfev is None else min(self.evaluations, maxfev)

    def for_budget(self, evaluations: int, given: int) -> Self:
        return replace(self, evaluations=evaluations)

    @property
    def can_restart(self) -> bool:
        return True  # its points never depend on earlier ones

    def workload(self, domain: Domain, runs: int, budget: int, cache: bool) -> Workload:
        return Workload(Batch(0, 0, []), shots=1, batches=0)

    def start(self, domain: Domain, runs: int, seed: int, budget: int) -> Search:
        return _UniformSearch(domain, (runs, budget, len(domain.low)), seed)


class _UniformSearch(Search):
    """A search that proposes a whole budget of uniform points in one generation.

    Further generations are needed only to replace points that violate a constraint.
    """

    def __init__(self, domain: Domain, shape: tuple[int, int, int], seed: int) -> None:
        self._domain, self._shape, self._seed = domain, shape, seed
        self._generation = 0

    @property
    def done(self) -> bool:
        return self._generation > 0 and self._domain.constraints is None

    def circuits(self) -> None:
        return None

    def propose(self, bits: Bits | None) -> Proposal:
        domain, runs = self._domain, self._shape[0]
        seed_key = [self._generation] if self._generation else []
        uniform = seeds.generator(self._seed, seeds.Stream.ALGORITHM, *seed_key).random(self._shape)
        # Rounding would give an integer variable's two ends half the weight of its other values.
        span = np.where(domain.whole, domain.high, 1) - np.where(domain.whole, domain.low, 0)
        fraction = np.where(domain.whole, np.floor(uniform * (span + 1)) / span, uniform)
        return Proposal(domain.point(fraction), np.ones(runs, np.int64), domain.repeated(runs))

    def learn(self, values: Floats, running: Mask) -> None:
        self._generation += 1
