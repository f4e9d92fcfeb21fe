"""Our own simulator, vectorised over circuits and pieces."""

import numpy as np

from hgqga import seeds
from hgqga.arrays import Bits, Floats
from hgqga.backends import statevector
from hgqga.backends.base import Backend
from hgqga.ir import Batch, split

_AMPLITUDES_AT_ONCE = 2**22


class NumpyBackend(Backend):
    """Simulates any circuit exactly, and never builds more than one piece's state.

    Circuit i's bits depend on the seed and i, not on how many circuits follow it.
    """

    name = "numpy"

    def sample(self, batch: Batch, shots: int, seed: int) -> Bits:
        # X and CNOT only permute outcomes, so the last ones may act on the measured bits instead.
        cut = len(batch.layers)
        while cut and batch.layers[cut - 1].gate in ("X", "CNOT"):
            cut -= 1
        chance = seeds.generator(seed).random((batch.size, shots, batch.width))
        bits = _measure(Batch(batch.size, batch.width, batch.layers[:cut]), chance)
        by_shot = np.ascontiguousarray(bits.transpose(0, 2, 1)).reshape(-1, shots)
        for layer in batch.layers[cut:]:
            if layer.gate == "X":
                by_shot ^= layer.where.reshape(-1, 1)
            else:
                controls, targets = layer.links
                by_shot[targets] = by_shot.take(targets, axis=0) ^ by_shot.take(controls, axis=0)
        return by_shot.reshape(batch.size, batch.width, shots).transpose(0, 2, 1)


def _measure(batch: Batch, chance: Floats) -> Bits:
    """Turn uniform noise of shape (circuits, shots, width) into outcomes."""
    if all(layer.gate != "CNOT" for layer in batch.layers):
        ones = statevector.lone_qubit_probabilities(batch.size, batch.width, batch.layers)
        return chance < ones[:, None]
    groups = split(batch)
    statevector.refuse_wide(groups[-1].batch.width, statevector.MAX_WIDTH, "numpy")
    bits = np.empty(chance.shape, bool)
    for pieces in groups:
        own = chance[pieces.circuits, :, pieces.qubits[:, 0]]
        at_once = max(1, _AMPLITUDES_AT_ONCE >> pieces.batch.width)
        chunks = np.split(np.arange(len(own)), range(at_once, len(own), at_once))
        pieces.put(np.vstack([_draw(pieces.batch.take(rows), own[rows]) for rows in chunks]), bits)
    return bits


def _draw(batch: Batch, chance: Floats) -> Bits:
    """Find each of (circuits, shots) numbers in its circuit's cumulative distribution."""
    cumulative = statevector.probabilities(batch).cumsum(axis=1)
    chance = chance * cumulative[:, -1:]
    outcome = np.zeros(chance.shape, np.int64)
    bits = np.empty((*chance.shape, batch.width), bool)
    for qubit in range(batch.width):  # a binary search, whose steps are the qubits
        half = 1 << (batch.width - 1 - qubit)
        bits[..., qubit] = np.take_along_axis(cumulative, outcome + half - 1, axis=1) <= chance
        outcome += half * bits[..., qubit]
    return bits
