"""Sends batches to a backend, each with its own seed, and never one that the journal holds."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hgqga import seeds
from hgqga.arrays import Bits, Ints
from hgqga.backends import Backend, Ledger
from hgqga.ir import Batch
from hgqga.running.journal import Journal
from hgqga.running.sampling.bank import Bank

Watch = Callable[[Batch], None]  # sees each batch before it is sampled

BANK = "bank"  # the name under which a journal keeps a bank's ledger
_REPORTED = ("id", "device", "instance", "estimate", "seconds", "failed")
_REPORTED_IF_NOTED = ("circuits", "shots", "cost")


class Sampler:
    """The batches of one call, numbered in order."""

    def __init__(
        self, backend: Backend, seed: int, journal: Journal | None, watch: Watch | None = None
    ) -> None:
        self.backend, self._seed, self._journal, self._watch = backend, seed, journal, watch
        self.number = 0  # of the next batch
        self._ledger = Ledger()  # for the backend's notes, if there is no journal

    @property
    def hardware_jobs(self) -> list[dict[str, Any]]:
        """What a provider reports of each job behind these samples, as plain data."""
        notes = [note for note in self._job_notes() if "id" in note]
        return [
            {key: note.get(key) for key in _REPORTED}
            | {key: note[key] for key in _REPORTED_IF_NOTED if key in note}
            for note in notes
        ]

    def _job_notes(self) -> list[dict[str, Any]]:
        return self._journal.job_notes() if self._journal else self._ledger.jobs()

    def samples(self, batch: Batch, shots: int) -> Bits:
        """The next batch's bits, with shape (circuits, shots, width)."""
        if self._watch is not None:
            self._watch(batch)
        number, journal = self.number, self._journal
        bits = journal.bits(number, (batch.size, shots, batch.width)) if journal else None
        if bits is None:
            bits = self._measure(batch, shots)
            if journal:
                journal.add_bits(number, bits)
        self.number += 1
        return bits

    def _measure(self, batch: Batch, shots: int) -> Bits:
        seed = seeds.derive(self._seed, seeds.Stream.BACKEND, self.number)
        if self._journal:
            return self.backend.run(batch, shots, seed, self._journal.ledger(self.number))
        return self.backend.run(batch, shots, seed, self._ledger.section(str(self.number)))

    def outcomes(self, batch: Batch, shots: int) -> Bits:
        """Each circuit's most frequent outcome, with shape (circuits, width)."""
        bits = self.samples(batch, shots)
        if shots == 1:
            return bits[:, 0]
        return most_frequent(bits, seeds.generator(self._seed, seeds.Stream.TIES, self.number))


class BankSampler(Sampler):
    """Draws on a bank, as the call at `place` among those that share it."""

    def __init__(
        self,
        backend: Backend,
        seed: int,
        journal: Journal | None,
        watch: Watch | None,
        bank: Bank,
        place: int,
    ) -> None:
        super().__init__(backend, seed, journal, watch)
        self._bank, self._place = bank, place

    def _job_notes(self) -> list[dict[str, Any]]:
        return self._bank.stock.job_notes

    def _measure(self, batch: Batch, shots: int) -> Bits:
        return self._bank.draw(self._place, self.number, batch, shots)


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
