"""Turns a batch into circuits and jobs within a device's limits, and their samples back into bits.

A *piece* is a group of qubits that gates connect. Pieces are independent, so they can be moved into
other circuits than those they came from.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hgqga import seeds
from hgqga.arrays import Bits, Ints
from hgqga.backends.hardware.adapter import Device
from hgqga.ir import Batch, Circuit, Pieces, Workload, split
from hgqga.ir.batch import two_qubit_gate_counts
from hgqga.ir.pieces import EqualPieces, PackedCircuit, equal_pieces, pack


@dataclass(frozen=True, eq=False)
class PinnedBatch(Batch):
    """A batch that is neither split nor packed, and runs on given qubits of a device.

    Its field `names` lists them: each circuit's qubit q runs on the device's `names[q]`.
    """

    names: Sequence[str]

    @classmethod
    def on(cls, names: Sequence[str], batch: Batch) -> "PinnedBatch":
        """Return the batch's circuits, pinned to the device's qubits of these names."""
        return cls(batch.size, batch.width, batch.layers, names)


class Submission(NamedTuple):
    """The content of one job: its circuits, the shots of each, and a seed for a simulator."""

    circuits: list[Circuit]
    shots: int
    seed: int


class Volume(NamedTuple):
    """The total numbers of jobs, circuits and shots that some work sends to a device.

    `largest` is the one of those circuits that has the most two-qubit gates.
    """

    jobs: int
    circuits: int
    shots: int
    largest: Circuit


@dataclass(frozen=True, eq=False)
class _DeviceCircuit:
    """A circuit for the device, which is sent as several copies if it needs too many shots."""

    pieces: PackedCircuit | EqualPieces
    shots_needed: int
    copies: int
    shots_per_copy: int


class Layout:
    """The division of one batch into jobs for one device, which `submissions` lists.

    The circuits are cut into pieces, which are independent subcircuits. If the device's size is
    known, those are packed side by side. If not, each distinct piece is one circuit, with extra
    shots for its repeats. The same arguments always give the same layout, so a resumed run can read
    the samples of earlier jobs.
    """

    def __init__(self, batch: Batch, shots: int, device: Device, seed: int) -> None:
        self._shape = batch.size, shots, batch.width
        self._circuits = _device_circuits(batch, shots, device)
        # The draws are in a `PiecewiseBackend`'s order, so that a seeded device gives the same run.
        rng, circuit_seeds = seeds.generator(seed), {}
        self._shuffles: list[Ints] = []
        for circuit in self._circuits:
            if device.capacity is None:
                circuit_seeds[circuit] = int(rng.integers(1, 2**31))
            self._shuffles.append(rng.permutation(circuit.copies * circuit.shots_per_copy))
        self.submissions = [
            Submission(
                circuits=[circuit.pieces.circuit() for circuit in job],
                shots=job[0].shots_per_copy,
                seed=circuit_seeds.pop(job[0], seeds.derive(seed, number)),
            )
            for number, job in enumerate(_group_into_jobs(self._circuits, device))
        ]

    def assemble_bits(
        self, samples: Iterable[Bits], sample_missing: Callable[[int, Circuit, int], Bits]
    ) -> Bits:
        """Return the batch's bits (circuits, shots, width) from each submitted circuit's samples.

        A provider that rounds its counts from probabilities may deliver too few shots. Then
        `sample_missing(number, circuit, shots)` is called for the rest.
        """
        bits, samples = np.empty(self._shape, bool), iter(samples)
        for number, circuit in enumerate(self._circuits):
            outcomes = np.concatenate(list(itertools.islice(samples, circuit.copies)))
            if (missing := circuit.shots_needed - len(outcomes)) > 0:
                extra = sample_missing(number, circuit.pieces.circuit(), missing)
                outcomes = np.vstack([outcomes, extra])
            # Shots may come grouped by outcome, which would correlate separate circuits.
            shuffle = self._shuffles[number]
            order = shuffle[shuffle < len(outcomes)][: circuit.shots_needed]
            circuit.pieces.put(outcomes[order], bits)
        return bits


def max_volume(work: Workload, device: Device) -> Volume:
    """Return an upper bound on the jobs, circuits and shots that a workload sends to a device."""
    example = _device_circuits(work.example, work.shots, device)
    if device.capacity or (work.batches == 1 and work.pieces == len(example)):
        jobs = len(_group_into_jobs(example, device))
        circuits = sum(circuit.copies for circuit in example)
        shots = sum(circuit.copies * circuit.shots_per_copy for circuit in example)
    else:
        # Equal pieces share a circuit, but an example cannot say how many will be equal.
        pieces = sum(group.batch.size for group in split(work.example))
        # Each piece takes its own shots, and other batches may split into more pieces.
        max_pieces = pieces if work.batches == 1 else work.example.size * work.example.width
        extra_copies = (max_pieces * work.shots - 1) // device.most_shots
        jobs = circuits = min(pieces, work.pieces or pieces) + extra_copies
        padding = extra_copies + circuits * (device.min_shots - 1)
        shots = max_pieces * work.shots + padding
    largest = _largest_circuit([circuit.pieces for circuit in example])
    return Volume(work.batches * jobs, work.batches * circuits, work.batches * shots, largest)


def _largest_circuit(circuits: Sequence[PackedCircuit | EqualPieces]) -> Circuit:
    """Return the circuit with the most two-qubit gates, and among those with the most qubits."""
    counts_of = functools.cache(lambda pieces: two_qubit_gate_counts(pieces.batch))

    def gates_and_qubits(circuit: PackedCircuit | EqualPieces) -> tuple[int, int]:
        if isinstance(circuit, PackedCircuit):
            members = circuit.members
        else:
            members = [(circuit.pieces, circuit.indices[0])]
        gates = sum(counts_of(pieces)[index] for pieces, index in members)
        return gates, sum(pieces.batch.width for pieces, _ in members)

    return max(circuits, key=gates_and_qubits).circuit()


def _device_circuits(batch: Batch, shots: int, device: Device) -> list[_DeviceCircuit]:
    """Rearrange a batch into the circuits that the device will run, with the shots of each."""
    needs: list[tuple[PackedCircuit | EqualPieces, int]]
    if isinstance(batch, PinnedBatch):
        whole = Pieces(batch, np.arange(batch.size), np.indices((batch.size, batch.width))[1])
        needs = [(PackedCircuit([(whole, row)]), shots) for row in range(batch.size)]
    elif capacity := device.capacity:
        needs = [(packed, shots) for packed in pack(batch, capacity)]
    else:
        needs = [(equal, len(equal) * shots) for equal in equal_pieces(split(batch))]
    circuits = []
    for pieces, shots_needed in needs:
        copies = math.ceil(shots_needed / device.most_shots)
        shots_per_copy = max(math.ceil(shots_needed / copies), device.min_shots)
        circuits.append(_DeviceCircuit(pieces, shots_needed, copies, shots_per_copy))
    return circuits


def _group_into_jobs(
    circuits: Sequence[_DeviceCircuit], device: Device
) -> list[list[_DeviceCircuit]]:
    """Group the circuits' copies into jobs, each with one shot count and within the limits."""
    jobs = []
    for shots, group in itertools.groupby(circuits, lambda circuit: circuit.shots_per_copy):
        copies = [circuit for circuit in group for _ in range(circuit.copies)]
        job_size = min(device.max_circuits or len(copies), device.max_executions // shots)
        jobs += [copies[start : start + job_size] for start in range(0, len(copies), job_size)]
    return jobs
