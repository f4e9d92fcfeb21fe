"""The base of simulators that take one small circuit at a time."""

from abc import abstractmethod

import numpy as np

from hgqga import seeds
from hgqga.arrays import Bits
from hgqga.backends import states
from hgqga.backends.base import Backend
from hgqga.ir import Batch, Circuit, split
from hgqga.ir.pieces import equal_pieces


class PiecewiseBackend(Backend):
    """Splits a batch, and asks for equal pieces as repetitions of one circuit.

    A generation of thousands of runs has a few dozen distinct pieces, so an SDK's cost per call
    is paid a few dozen times. A subclass implements `sample_circuit`.
    """

    max_width = states.MAX_WIDTH

    @abstractmethod
    def sample_circuit(self, circuit: Circuit, shots: int, seed: int) -> Bits:
        """Bits of shape (shots, width), with the shots in any order. 0 < seed < 2³¹."""

    def sample(self, batch: Batch, shots: int, seed: int) -> Bits:
        groups = split(batch)
        states.refuse_wide(groups[-1].batch.width, self.max_width, str(self))
        rng = seeds.generator(seed)
        bits = np.empty((batch.size, shots, batch.width), bool)
        for equals in equal_pieces(groups):
            own_seed = int(rng.integers(1, 2**31))
            drawn = self.sample_circuit(equals.circuit(), len(equals) * shots, own_seed)
            # Some SDKs group shots by outcome, which would correlate the pieces.
            equals.put(rng.permutation(drawn), bits)
        return bits


def distinct_pieces(batch: Batch) -> int:
    """How many calls of `sample_circuit` the batch takes."""
    return len(equal_pieces(split(batch)))
