"""`Adaptive`: its settings, and what it asks of a backend."""

import math
from dataclasses import dataclass
from typing import ClassVar

from hgqga import checks, seeds
from hgqga.algorithms.adaptive.arithmetic import steady_arithmetic
from hgqga.algorithms.adaptive.cube import Cube
from hgqga.algorithms.adaptive.estimate import estimate
from hgqga.algorithms.adaptive.latin_hypercube import BROOD, WIDTH, LatinHypercube
from hgqga.algorithms.adaptive.lockstep import Lockstep
from hgqga.algorithms.adaptive.run import AdaptiveRun
from hgqga.algorithms.base import Algorithm, Estimate
from hgqga.algorithms.domain import Domain
from hgqga.algorithms.search import Search
from hgqga.arrays import Floats
from hgqga.ir import Workload

MAX_VARIABLES = 100  # a model rests on about as many points
MAX_VALUES = 1000  # each is a coordinate of the models
MAX_BATCH = 1024

_BATCHES = 5  # of circuits: the most in a run, unless that would pass the next limit
_MAX_BROODS = 8  # of one run in one batch of circuits, unless one generation takes more


@dataclass(frozen=True)
class Adaptive(Algorithm):
    """An optimiser for costly functions of 1 to about 20 variables.

    A run spends `maxfev` evaluations, or 72 for each variable. With `batch`, every generation has
    up to that many points, to be evaluated side by side. With `noisy`, the answer is a model's
    estimate and points may be repeated; without it, none is.
    """

    name: ClassVar[str] = "adaptive"
    observes: ClassVar[bool] = True
    models_constraints: ClassVar[bool] = True

    batch: int | None = None
    noisy: bool = False

    def __post_init__(self) -> None:
        if self.batch is not None:
            object.__setattr__(self, "batch", checks.whole("batch", self.batch, 1, MAX_BATCH))
        object.__setattr__(self, "noisy", checks.flag("noisy", self.noisy))

    @property
    def generation_size(self) -> int:
        return self.batch or 1

    @property
    def expects_noise(self) -> bool:
        return self.noisy

    def qubits(self, domain: Domain, budget: int) -> int:
        checks.whole("the number of free variables for adaptive", len(domain.low), 1, MAX_VARIABLES)
        values = int((domain.high[domain.unordered] + 1).sum())
        checks.whole("the number of values in all choices for adaptive", values, 0, MAX_VALUES)
        return self._broods(budget) * LatinHypercube.of(domain).circuits_per_brood * WIDTH

    def workload(self, domain: Domain, runs: int, budget: int, cache: bool) -> Workload:
        # A run evaluates every sample that it takes, until the budget cuts a generation short.
        broods = self._broods(budget)
        batches = math.ceil((budget + self.generation_size - 1) / (broods * BROOD))
        return Workload(LatinHypercube.of(domain).circuits(runs * broods), 1, batches)

    def start(self, domain: Domain, runs: int, seed: int, budget: int) -> Search:
        cube = Cube(domain)
        streams = (seeds.generator(seed, seeds.Stream.ALGORITHM, index) for index in range(runs))
        each = [AdaptiveRun(cube, rng, budget, self.batch, self.noisy) for rng in streams]
        return Lockstep(domain, each, self._broods(budget))

    def estimate(self, domain: Domain, points: Floats, values: Floats) -> Estimate:
        with steady_arithmetic():
            return estimate(Cube(domain), points, values)

    def _broods(self, budget: int) -> int:
        """One run's broods in a batch of circuits. They suffice for any one generation."""
        usual = min(math.ceil(budget / (_BATCHES * BROOD)), _MAX_BROODS)
        return max(usual, math.ceil(self.generation_size / BROOD))
