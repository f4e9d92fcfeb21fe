"""The base of simulators that take one small circuit at a time."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from hgqga import seeds
from hgqga.arrays import Bits
from hgqga.backends import statevector
from hgqga.backends.base import Backend
from hgqga.ir import Batch, Circuit, split


class PiecewiseBackend(Backend):
    """Splits a batch, and asks for equal pieces as repetitions of one circuit.

    A generation of thousands of runs has a few dozen distinct pieces, so an SDK's cost per call
    is paid a few dozen times. A subclass implements `sample_circuit`.
    """

    max_width = statevector.MAX_WIDTH

    @abstractmethod
    def sample_circuit(self, circuit: Circuit, shots: int, seed: int) -> Bits:
        """Bits of shape (shots, width), with the shots in any order. 0 < seed < 2³¹."""

    def sample(self, batch: Batch, shots: int, seed: int) -> Bits:
        return self._sample_with(self.sample_circuit, batch, shots, seed)

    def _sample_with(
        self, draw: Callable[[Circuit, int, int], Bits], batch: Batch, shots: int, seed: int
    ) -> Bits:
        groups = split(batch)
        statevector.refuse_wide(groups[-1].batch.width, self.max_width, str(self))
        rng = seeds.generator(seed)
        bits = np.empty((batch.size, shots, batch.width), bool)
        for pieces in groups:
            distinct, places = pieces.batch.distinct()
            samples = np.empty((pieces.batch.size, shots, pieces.batch.width), bool)
            for place, circuit in enumerate(distinct):
                equal = np.flatnonzero(places == place)
                drawn = draw(circuit, len(equal) * shots, int(rng.integers(1, 2**31)))
                # Some SDKs group shots by outcome, which would correlate the pieces.
                samples[equal] = rng.permutation(drawn).reshape(len(equal), shots, -1)
            pieces.put(samples, bits)
        return bits


def distinct_pieces(batch: Batch) -> int:
    """How many calls of `sample_circuit` the batch takes."""
    return sum(pieces.batch.distinct()[0].size for pieces in split(batch))
