"""Gets the bits of a call's circuits: from its journal if they are there, or else by measuring."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from hgqga import seeds
from hgqga.arrays import Bits, Ints
from hgqga.backends import Backend, Ledger
from hgqga.bank.bank import Bank
from hgqga.ir import Batch
from hgqga.ir.batch import BatchWithShots
from hgqga.journal import Journal

# The keys of a backend's note on a hardware job that `result.jobs` shows.
_JOB_KEYS = ("id", "device", "instance", "estimate", "seconds", "failed")
_OPTIONAL_JOB_KEYS = ("circuits", "shots", "two_qubit_gates", "depth", "cost")


class EndOfJournal(Exception):
    """A sampler that has no backend was asked for a batch that its journal does not hold."""


class Sampler:
    """Supplies the measured bits of successive batches of circuits, from a journal.

    Batches are numbered in the order in which they are asked for. This class measures nothing,
    which is all that reading a journal needs. Its subclasses measure the batches that the journal
    lacks.
    """

    def __init__(self, seed: int, journal: Journal | None) -> None:
        self._seed, self._journal = seed, journal
        self.next_batch = 0

    def outcomes(self, batch: Batch, shots: int) -> Bits:
        """Return each circuit's most frequent outcome in `shots` shots, as (circuits, width).

        A batch that names its own shots gets them all, as (circuits, shots, width).
        """
        if isinstance(batch, BatchWithShots):
            return self.samples(batch, batch.shots)
        bits = self.samples(batch, shots)
        if shots == 1:
            return bits[:, 0]
        return most_frequent(bits, seeds.generator(self._seed, seeds.Stream.TIES, self.next_batch))

    def samples(self, batch: Batch, shots: int) -> Bits:
        """Return a batch's bits (circuits, shots, width), from the journal or newly measured."""
        number, journal = self.next_batch, self._journal
        bits = journal.bits(number, (batch.size, shots, batch.width)) if journal else None
        if bits is None:
            bits = self._measure(batch, shots)
            if journal:
                journal.add_bits(number, bits)
        self.next_batch += 1
        return bits

    def _measure(self, batch: Batch, shots: int) -> Bits:
        raise EndOfJournal

    def backend_settings(self) -> dict[str, Any]:
        """Return the name and settings of the backend that measured the bits, as plain data."""
        assert self._journal is not None  # the bits have no other source
        return dict(self._journal.header["settings"]["backend"])

    def hardware_jobs(self) -> list[dict[str, Any]]:
        """Return the id and the reported usage of each hardware job so far, as plain data."""
        return describe_jobs(self._job_notes())

    def _job_notes(self) -> list[dict[str, Any]]:
        return self._journal.job_notes() if self._journal else []


class BackendSampler(Sampler):
    """Samples batches of circuits on a backend, except those whose bits the journal holds.

    The backend's seed is derived from the number of batches so far.
    """

    def __init__(self, backend: Backend, seed: int, journal: Journal | None) -> None:
        super().__init__(seed, journal)
        self._backend = backend
        self._ledger = Ledger()  # holds the backend's notes if there is no journal

    def _measure(self, batch: Batch, shots: int) -> Bits:
        number, journal = self.next_batch, self._journal
        seed = seeds.derive(self._seed, seeds.Stream.BACKEND, number)
        ledger = journal.ledger(number) if journal else self._ledger.section(str(number))
        return self._backend.run(batch, shots, seed, ledger)

    def backend_settings(self) -> dict[str, Any]:
        return self._backend.settings()

    def _job_notes(self) -> list[dict[str, Any]]:
        return self._journal.job_notes() if self._journal else self._ledger.jobs()


class BankSampler(BackendSampler):
    """Draws each new batch's bits from a bank of shots that were measured in advance.

    A study's algorithms and problems share one bank. `call_index` tells it whose batches these are.
    """

    def __init__(
        self, backend: Backend, seed: int, journal: Journal | None, bank: Bank, call_index: int
    ) -> None:
        super().__init__(backend, seed, journal)
        self._bank, self._call_index = bank, call_index

    def _measure(self, batch: Batch, shots: int) -> Bits:
        return self._bank.draw(self._call_index, self.next_batch, batch, shots)

    def _job_notes(self) -> list[dict[str, Any]]:
        return self._bank.stock.job_notes


def describe_jobs(notes: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the id, device and usage of each sent job, from the backend's stored records."""
    return [
        {key: note.get(key) for key in _JOB_KEYS}
        | {key: note[key] for key in _OPTIONAL_JOB_KEYS if key in note}
        for note in notes
        if "id" in note
    ]


def most_frequent(bits: Bits, rng: np.random.Generator) -> Bits:
    """Return each circuit's most frequent shot. Ties are broken at random, to favour no outcome."""
    circuits, shots, _ = bits.shape
    # Each shot gets a key of bytes: the index of its circuit, followed by its bits.
    circuit = np.arange(circuits).repeat(shots).reshape(circuits, shots, 1).view(np.uint8)
    keys = np.ascontiguousarray(np.concatenate([circuit, np.packbits(bits, axis=2)], axis=2))
    _, groups, counts = np.unique(
        keys.view(f"V{keys.shape[2]}").ravel(), return_inverse=True, return_counts=True
    )
    score = counts[groups].reshape(circuits, shots) + rng.random((circuits, shots))
    best: Ints = score.argmax(axis=1)
    return bits[np.arange(circuits), best]
