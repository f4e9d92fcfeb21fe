"""`Adaptive`: its settings, and what it asks of a backend."""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from threadpoolctl import LibController, ThreadpoolController

from hgqga import checks, seeds
from hgqga.algorithms.adaptive.latin_hypercube import BROOD, WIDTH, LatinHypercube
from hgqga.algorithms.adaptive.noisy.race import estimate
from hgqga.algorithms.adaptive.scheduler import AdaptiveRun, Move
from hgqga.algorithms.adaptive.space import Cube
from hgqga.algorithms.base import Algorithm, Estimate
from hgqga.algorithms.domain import Domain
from hgqga.algorithms.search import Proposal, Search
from hgqga.arrays import Bits, Floats, Mask
from hgqga.ir import Batch, Workload

# Linear algebra that rounds alike however many cores there are.


@functools.cache
def _blas() -> list[LibController]:
    import scipy.linalg  # noqa: F401  # it brings a BLAS of its own, which must be loaded to be found

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def steady_arithmetic() -> Iterator[None]:
    """One BLAS thread, since more round otherwise, and no complaint of harmless underflow."""
    # By hand, since `limit` describes every library at each call, thrice a generation.
    threads = [(each, count) for each in _blas() if (count := each.get_num_threads()) != 1]
    try:
        for library, _ in threads:
            library.set_num_threads(1)
        with np.errstate(under="ignore"):
            yield
    finally:
        for library, count in threads:
            library.set_num_threads(count)


# Many runs of Adaptive as one search, which share their batches of circuits.


class Lockstep(Search):
    """Independent runs that share their batches of circuits.

    A batch is sent when any run is out of samples, and has broods for every run. A run uses its
    broods in order, so what it gets does not depend on which run asked for them.
    """

    def __init__(self, domain: Domain, runs: list[AdaptiveRun], broods: int) -> None:
        self._domain, self._design, self._broods = domain, LatinHypercube.of(domain), broods
        self._count, self._active = len(runs), dict(enumerate(runs))

    @property
    def done(self) -> bool:
        return not self._active

    def observe(self, run: int, points: Floats, values: Floats) -> None:
        if run in self._active and len(points):
            with steady_arithmetic():
                self._active[run].observe(points, values)
            if self._active[run].exhausted:
                del self._active[run]

    def circuits(self) -> Batch | None:
        with steady_arithmetic():
            for run in self._active.values():
                run.plan()
        if any(run.needs_samples for run in self._active.values()):
            return self._design.circuits(self._count * self._broods)
        return None

    def propose(self, bits: Bits | None) -> Proposal:
        if bits is not None:
            self._deal(bits)
        with steady_arithmetic():
            return self._together({index: run.propose() for index, run in self._active.items()})

    def learn(self, values: Floats, running: Mask) -> None:
        self._active = {
            index: run
            for index, run in self._active.items()
            if running[index] and not run.exhausted
        }
        with steady_arithmetic():
            for index, run in self._active.items():
                run.learn(values[index])

    def _deal(self, bits: Bits) -> None:
        chromosomes = self._design.chromosomes(bits)
        fractions = self._design.fractions(chromosomes)
        for index, run in self._active.items():
            own = slice(index * self._broods, (index + 1) * self._broods)
            for brood in zip(chromosomes[own], fractions[own], strict=True):
                run.unused.extend(zip(*brood, strict=True))

    def _together(self, moves: dict[int, Move]) -> Proposal:
        """The runs' moves as one proposal, padded to the longest."""
        domain, shape = (
            self._domain,
            (self._count, max(1, *(len(m.points) for m in moves.values()))),
        )
        points = np.tile(domain.low, (*shape, 1))
        wanted, sampled = np.zeros(shape, bool), np.zeros(shape, bool)
        level = np.ones(self._count, np.int64)
        granule = domain.repeated(self._count)
        chromosomes = None
        for index, move in moves.items():
            own = index, slice(len(move.points))
            points[own], wanted[own] = move.points, True
            level[index], granule.low[index], granule.high[index] = move.level, move.low, move.high
            for row, bits in move.chromosomes.items():
                if chromosomes is None:
                    chromosomes = np.zeros((*shape, self._design.length), bool)
                chromosomes[index, row], sampled[index, row] = bits, True
        return Proposal(points, level, granule, chromosomes, wanted, sampled)


# `Adaptive`: its settings, and what it asks of a backend.


MAX_VARIABLES = 100  # a model rests on about as many points
MAX_VALUES = 1000  # each is a coordinate of the models
MAX_BATCH = 1024

_BATCHES = 5  # of circuits: the most in a run, unless that would pass the next limit
_MAX_BROODS = 8  # of one run in one batch of circuits, unless one generation takes more


@dataclass(frozen=True)
class Adaptive(Algorithm, built_in=True):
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
