"""Many runs of Adaptive as one search, which share their batches of circuits."""

import numpy as np

from hgqga.algorithms.adaptive.arithmetic import steady_arithmetic
from hgqga.algorithms.adaptive.latin_hypercube import LatinHypercube
from hgqga.algorithms.adaptive.run import AdaptiveRun, Move
from hgqga.algorithms.domain import Domain
from hgqga.algorithms.search import Proposal, Search
from hgqga.arrays import Bits, Floats, Mask
from hgqga.ir import Batch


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
