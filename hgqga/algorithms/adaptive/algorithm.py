"""`Adaptive` as the loop sees it: many runs in lockstep, fed with broods of samples."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from threadpoolctl import ThreadpoolController

from hgqga import checks, seeds
from hgqga.algorithms.adaptive.lattice import Lattice
from hgqga.algorithms.adaptive.run import Brood, Move, Run
from hgqga.algorithms.adaptive.stratified import BROOD, WIDTH, StratifiedSampling
from hgqga.algorithms.base import Algorithm, Proposal, Search
from hgqga.arrays import Bits, Floats, Mask
from hgqga.genetics.granule import Granule
from hgqga.ir import Batch, Workload

MAX_VARIABLES = 100  # a model rests on about as many points
EVALUATIONS_PER_VARIABLE = 72

_BITS = 8  # of a sample's variable; the descent supplies the finer digits
_BATCHES = 5  # the most in a run, unless that would pass the next limit
_MAX_BROODS = 8  # of one run in one batch
_THREADED_FROM = 41  # variables; from here BLAS uses threads, and rounds by how many there are

# Underflow is harmless here, whatever the caller has asked NumPy to do about it.
_ignoring_underflow = np.errstate(under="ignore")


@dataclass(frozen=True)
class Adaptive(Algorithm):
    """An optimiser for costly functions of 1 to about 10 variables. It has no settings.

    A run spends `maxfev` evaluations, or 72 for each variable, and never two on one point.
    """

    name: ClassVar[str] = "adaptive"
    observes: ClassVar[bool] = True

    def budget(self, domain: Granule, maxfev: int | None, given: int) -> int:
        return EVALUATIONS_PER_VARIABLE * len(domain.low) if maxfev is None else maxfev

    def qubits(self, domain: Granule, budget: int) -> int:
        checks.whole("the number of free variables for adaptive", len(domain.low), 1, MAX_VARIABLES)
        return _broods_per_batch(budget) * _sampling(domain).circuits_per_brood * WIDTH

    def workload(self, domain: Granule, runs: int, budget: int, cache: bool) -> Workload:
        # A run pays for a whole brood before it takes the next.
        broods = _broods_per_batch(budget)
        batches = math.ceil(budget / (broods * BROOD))
        return Workload(_sampling(domain).circuits(runs * broods), 1, batches)

    def start(self, domain: Granule, runs: int, seed: int, budget: int) -> Search:
        return _Lockstep(domain, runs, seed, budget)


def _broods_per_batch(budget: int) -> int:
    return min(math.ceil(budget / (_BATCHES * BROOD)), _MAX_BROODS)


def _sampling(domain: Granule) -> StratifiedSampling:
    """An integer variable takes fewer bits if they share out evenly among its values."""
    bits = [_BITS] * len(domain.low)
    for variable in np.flatnonzero(domain.whole):
        span = int(domain.high[variable] - domain.low[variable])
        if (span + 1).bit_count() == 1:
            bits[variable] = min(_BITS, span.bit_length())
    return StratifiedSampling(bits)


class _Lockstep(Search):
    """Independent runs that share their batches of circuits.

    A batch is sent when any run is out of samples, and has broods for every run. A run uses its
    broods in order, so what it gets does not depend on which run asked for them.
    """

    def __init__(self, domain: Granule, runs: int, seed: int, budget: int) -> None:
        self._domain, self._lattice = domain, Lattice(domain)
        self._sampling, self._broods = _sampling(domain), _broods_per_batch(budget)
        self._count = runs
        self._blas = ThreadpoolController() if len(domain.low) >= _THREADED_FROM else None
        self._active = {
            index: Run(self._lattice, seeds.generator(seed, seeds.Stream.ALGORITHM, index), budget)
            for index in range(runs)
        }

    @property
    def done(self) -> bool:
        return not self._active

    @_ignoring_underflow
    def observe(self, run: int, points: Floats, values: Floats) -> None:
        for point, value in zip(points, values.tolist(), strict=True):
            self._active[run].start_from(point, value)

    @_ignoring_underflow
    def circuits(self) -> Batch | None:
        with self._one_thread():
            for run in self._active.values():
                run.plan()
        if any(run.needs_samples for run in self._active.values()):
            return self._sampling.circuits(self._count * self._broods)
        return None

    @_ignoring_underflow
    def propose(self, bits: Bits | None) -> Proposal:
        if bits is not None:
            self._deal(bits)
        return self._together({index: run.propose() for index, run in self._active.items()})

    @_ignoring_underflow
    def learn(self, values: Floats, running: Mask) -> None:
        self._active = {
            index: run
            for index, run in self._active.items()
            if running[index] and not run.exhausted
        }
        with self._one_thread():
            for index, run in self._active.items():
                run.learn(values[index])

    def _one_thread(self) -> AbstractContextManager[object]:
        """Keeps a seed's run the same under a launcher that limits the threads."""
        return nullcontext() if self._blas is None else self._blas.limit(limits=1)

    def _deal(self, bits: Bits) -> None:
        chromosomes = self._sampling.chromosomes(bits)
        fractions = self._sampling.fractions(chromosomes)
        for index, run in self._active.items():
            own = slice(index * self._broods, (index + 1) * self._broods)
            run.broods.extend(map(Brood, chromosomes[own], fractions[own]))

    def _together(self, moves: dict[int, Move]) -> Proposal:
        """The runs' moves as one proposal, padded to the longest."""
        domain, shape = self._domain, (self._count, max(len(m.points) for m in moves.values()))
        points = np.tile(domain.low, (*shape, 1))
        wanted, sampled = np.zeros(shape, bool), np.zeros(shape, bool)
        level = np.ones(self._count, np.int64)
        granule = domain.repeated(self._count)
        chromosomes = None
        for index, move in moves.items():
            own = index, slice(len(move.points))
            points[own], wanted[own] = move.points, True
            level[index], granule.low[index], granule.high[index] = move.level, move.low, move.high
            if move.chromosomes is not None:
                if chromosomes is None:
                    chromosomes = np.zeros((*shape, self._sampling.length), bool)
                chromosomes[own], sampled[own] = move.chromosomes, move.sampled
        return Proposal(points, level, granule, chromosomes, wanted, sampled)
