"""How a batch becomes the circuits and jobs that a device takes, and their samples its bits."""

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
from hgqga.ir.pieces import EqualPieces, PackedCircuit, equal_pieces, pack


@dataclass(frozen=True, eq=False)
class PinnedBatch(Batch):
    """Circuits that are neither split nor packed: qubit q runs on the device's qubit `names[q]`."""

    names: Sequence[str]

    @classmethod
    def on(cls, names: Sequence[str], batch: Batch) -> "PinnedBatch":
        """The batch, on the qubits of these names."""
        return cls(batch.size, batch.width, batch.layers, names)


class Submission(NamedTuple):
    """The content of one job."""

    circuits: list[Circuit]
    shots: int
    seed: int


class Volume(NamedTuple):
    """How much some work sends. `shots` counts over all circuits."""

    jobs: int
    circuits: int
    shots: int


@dataclass(frozen=True, eq=False)
class _Part:
    """A circuit of which we want `wanted` shots. The device runs it `times` times, for `shots`."""

    source: PackedCircuit | EqualPieces
    wanted: int
    times: int
    shots: int


class Layout:
    """A batch on one device. It follows from the seed and the device's label, so resuming finds it.

    On a device of known size the pieces are packed side by side. On any other, each distinct piece
    is a circuit, with its repeats as shots.
    """

    def __init__(self, batch: Batch, shots: int, device: Device, seed: int) -> None:
        self._shape = batch.size, shots, batch.width
        self._parts = _parts(batch, shots, device)
        # In the order of a `PiecewiseBackend`'s draws, so that a seeded device repeats its runs.
        rng, own_seeds = seeds.generator(seed), {}
        self._shuffles: list[Ints] = []
        for part in self._parts:
            if device.capacity is None:
                own_seeds[part] = int(rng.integers(1, 2**31))
            self._shuffles.append(rng.permutation(part.times * part.shots))
        self.submissions = [
            Submission(
                [part.source.circuit() for part in parts],
                parts[0].shots,
                own_seeds.pop(parts[0], seeds.derive(seed, number)),
            )
            for number, parts in enumerate(_jobs(self._parts, device))
        ]

    def bits(self, samples: Iterable[Bits], more: Callable[[int, Circuit, int], Bits]) -> Bits:
        """The batch's bits, from the samples of every submitted circuit in turn.

        Counts that were rounded from probabilities can fall a little short. Then `more` is given
        the circuit's number, the circuit, and the shots that it lacks.
        """
        bits, samples = np.empty(self._shape, bool), iter(samples)
        for number, (part, shuffle) in enumerate(zip(self._parts, self._shuffles, strict=True)):
            own = np.concatenate(list(itertools.islice(samples, part.times)))
            if len(own) < part.wanted:
                own = np.vstack([own, more(number, part.source.circuit(), part.wanted - len(own))])
            # Shots may come grouped by outcome, which would correlate separate circuits.
            part.source.put(own[shuffle[shuffle < len(own)][: part.wanted]], bits)
        return bits


def volume(work: Workload, device: Device) -> Volume:
    """The most that the work sends to the device."""
    parts = _parts(work.example, work.shots, device)
    if device.capacity or (work.batches == 1 and work.pieces == len(parts)):
        jobs = len(_jobs(parts, device))
        circuits = sum(part.times for part in parts)
        shots = sum(part.times * part.shots for part in parts)
    else:
        # Equal pieces share a circuit, but an example cannot say how many will be equal.
        pieces = sum(group.batch.size for group in split(work.example))
        # Each piece takes its own shots, and other batches may fall into more pieces.
        most = pieces if work.batches == 1 else work.example.size * work.example.width
        repeats = (most * work.shots - 1) // device.most_shots
        jobs = circuits = min(pieces, work.pieces or pieces) + repeats
        shots = most * work.shots + repeats + circuits * (device.min_shots - 1)  # all rounded up
    return Volume(work.batches * jobs, work.batches * circuits, work.batches * shots)


def widest(batch: Batch) -> int:
    """The qubits of the batch's widest piece."""
    return split(batch)[-1].batch.width


def _parts(batch: Batch, shots: int, device: Device) -> list[_Part]:
    wanted: list[tuple[PackedCircuit | EqualPieces, int]]
    if isinstance(batch, PinnedBatch):
        whole = Pieces(batch, np.arange(batch.size), np.indices((batch.size, batch.width))[1])
        wanted = [(PackedCircuit([(whole, row)]), shots) for row in range(batch.size)]
    elif capacity := device.capacity:
        wanted = [(packed, shots) for packed in pack(batch, capacity)]
    else:
        wanted = [(equals, len(equals) * shots) for equals in equal_pieces(split(batch))]
    return [
        _Part(source, count, times, max(math.ceil(count / times), device.min_shots))
        for source, count in wanted
        for times in [math.ceil(count / device.most_shots)]
    ]


def _jobs(parts: Sequence[_Part], device: Device) -> list[list[_Part]]:
    """The circuits of each job, which all have the same shots."""
    jobs = []
    for shots, equal in itertools.groupby(parts, lambda part: part.shots):
        runs = [part for part in equal for _ in range(part.times)]
        most = min(device.max_circuits or len(runs), device.max_executions // shots)
        jobs += [runs[at : at + most] for at in range(0, len(runs), most)]
    return jobs
