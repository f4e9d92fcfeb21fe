"""Sends batches to a backend, each with its own seed, and never one that the journal holds."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hgqga import seeds
from hgqga.arrays import Bits, Ints
from hgqga.backends import Backend
from hgqga.ir import Batch
from hgqga.running.journal import Journal

Watch = Callable[[Batch], None]  # sees each batch before it is sampled


class Sampler:
    """The batches of one call, numbered in order."""

    def __init__(
        self, backend: Backend, seed: int, journal: Journal | None, watch: Watch | None = None
    ) -> None:
        self._backend, self._seed, self._journal = backend, seed, journal
        self._watch = watch
        self.number = 0  # of the next batch

    @property
    def jobs(self) -> list[dict[str, Any]]:
        """What a provider reports of each job behind these samples, as plain data."""
        return []

    def samples(self, batch: Batch, shots: int) -> Bits:
        """The next batch's bits, with shape (circuits, shots, width)."""
        if self._watch is not None:
            self._watch(batch)
        number, journal = self.number, self._journal
        bits = journal.bits(number, (batch.size, shots, batch.width)) if journal else None
        if bits is None:
            seed = seeds.derive(self._seed, seeds.Stream.BACKEND, number)
            bits = self._backend.run(
                batch, shots, seed, journal.ledger(number) if journal else None
            )
            if journal:
                journal.add_bits(number, bits)
        self.number += 1
        return bits

    def outcomes(self, batch: Batch, shots: int) -> Bits:
        """Each circuit's most frequent outcome, with shape (circuits, width)."""
        bits = self.samples(batch, shots)
        if shots == 1:
            return bits[:, 0]
        return most_frequent(bits, seeds.generator(self._seed, seeds.Stream.TIES, self.number))


def most_frequent(bits: Bits, rng: np.random.Generator) -> Bits:
    """The commonest shot of each circuit. Chance breaks ties, so they favour no outcome."""
    circuits, shots, _ = bits.shape
    circuit = np.arange(circuits).repeat(shots).reshape(circuits, shots, 1).view(np.uint8)
    keys = np.ascontiguousarray(np.concatenate([circuit, np.packbits(bits, axis=2)], axis=2))
    _, kinds, counts = np.unique(
        keys.view(f"V{keys.shape[2]}").ravel(), return_inverse=True, return_counts=True
    )
    score = counts[kinds].reshape(circuits, shots) + rng.random((circuits, shots))
    best: Ints = score.argmax(axis=1)
    return bits[np.arange(circuits), best]
