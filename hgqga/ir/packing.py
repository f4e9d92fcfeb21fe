"""Packing: independent pieces side by side, in as few circuits as a device has room for."""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass

from hgqga import checks
from hgqga.arrays import Bits
from hgqga.ir.batch import Batch
from hgqga.ir.circuit import Circuit, side_by_side
from hgqga.ir.splitting import Pieces, split


@dataclass(frozen=True)
class Capacity:
    """What one circuit may use: qubits, and coupled pairs that share no qubit."""

    qubits: int
    pairs: int

    def pairs_for(self, width: int) -> int:
        """A piece takes a pair for each link of a tree over it, which leaves room to route."""
        return min(width - 1, self.pairs)

    def circuits_for(self, qubits: int, pairs: int) -> int:
        """The fewest circuits that have so many qubits and pairs between them."""
        return math.ceil(max(qubits / self.qubits, pairs / max(self.pairs, 1)))


@dataclass(frozen=True, eq=False)
class Packed:
    """Pieces that share one circuit, each given as its group and its place in that group."""

    members: list[tuple[Pieces, int]]

    def circuit(self) -> Circuit:
        """The pieces, side by side."""
        return side_by_side(pieces.batch[place] for pieces, place in self.members)

    def put(self, samples: Bits, into: Bits) -> None:
        """Write its samples (shots, width) into the originals' (circuits, shots, width)."""
        offset = 0
        for pieces, place in self.members:
            own = samples[:, offset : offset + pieces.batch.width]
            into[pieces.circuits[place], :, pieces.qubits[place]] = own.T
            offset += pieces.batch.width


def pack(batch: Batch, capacity: Capacity) -> list[Packed]:
    """Split the circuits, and deal the pieces out, widest first, to the emptiest circuit.

    >>> len(pack(Batch.of([Circuit(30)]), Capacity(qubits=16, pairs=6)))
    2
    """
    members = [(pieces, i) for pieces in split(batch)[::-1] for i in range(pieces.batch.size)]
    dealt = deal([pieces.batch.width for pieces, _ in members], capacity)
    return [Packed([members[number] for number in circuit]) for circuit in dealt]


def deal(widths: Sequence[int], capacity: Capacity) -> list[list[int]]:
    """The numbers of the pieces in each circuit. Their `widths` come widest first."""
    if widths[0] > (capacity.qubits if capacity.pairs else 1):
        raise checks.BadValue(
            f"the device takes connected pieces of at most {capacity.qubits} qubits (the limit) "
            f"and has {capacity.pairs} coupled pairs, got a piece of {widths[0]}"
        )
    costs = [capacity.pairs_for(width) for width in widths]
    fewest = capacity.circuits_for(sum(widths), sum(costs))
    circuits: list[list[int]] = [[] for _ in range(fewest)]
    loads = [(0, 0, index) for index in range(fewest)]  # a heap of (qubits, pairs, index)
    for number, (width, cost) in enumerate(zip(widths, costs, strict=True)):
        qubits, pairs, index = loads[0]
        if qubits + width <= capacity.qubits and pairs + cost <= capacity.pairs:
            heapq.heapreplace(loads, (qubits + width, pairs + cost, index))
        else:
            index = len(circuits)
            circuits.append([])
            heapq.heappush(loads, (width, cost, index))
        circuits[index].append(number)
    return circuits
