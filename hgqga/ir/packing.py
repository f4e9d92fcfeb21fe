"""Packing: independent pieces side by side, in as few circuits as a device has room for."""

import heapq
import math
from dataclasses import dataclass

from hgqga import checks
from hgqga.arrays import Bits
from hgqga.ir.batch import Batch
from hgqga.ir.circuit import Circuit, Gate
from hgqga.ir.splitting import Pieces, split


@dataclass(frozen=True)
class Capacity:
    """What one circuit may use: qubits, and coupled pairs that share no qubit."""

    qubits: int
    pairs: int

    def pairs_for(self, width: int) -> int:
        """A piece takes a pair for each link of a tree over it, which leaves room to route."""
        return min(width - 1, self.pairs)


@dataclass(frozen=True, eq=False)
class Packed:
    """Pieces that share one circuit, each given as its group and its place in that group."""

    members: list[tuple[Pieces, int]]

    def circuit(self) -> Circuit:
        """The pieces, side by side."""
        gates, offset = [], 0
        for pieces, place in self.members:
            for gate in pieces.batch[place].gates:
                gates.append(Gate(gate.name, tuple(q + offset for q in gate.qubits), gate.angle))
            offset += pieces.batch.width
        return Circuit(offset, gates)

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
    groups = split(batch)[::-1]
    widest = groups[0].batch.width
    if widest > (capacity.qubits if capacity.pairs else 1):
        raise checks.BadValue(
            f"the device takes connected pieces of at most {capacity.qubits} qubits (the limit) "
            f"and has {capacity.pairs} coupled pairs, got a piece of {widest}"
        )
    pairs = sum(capacity.pairs_for(pieces.batch.width) * pieces.batch.size for pieces in groups)
    fewest = math.ceil(
        max(batch.size * batch.width / capacity.qubits, pairs / max(capacity.pairs, 1))
    )
    packed = [Packed([]) for _ in range(fewest)]
    loads = [(0, 0, index) for index in range(fewest)]  # a heap of (qubits, pairs, index)
    for pieces in groups:
        width, cost = pieces.batch.width, capacity.pairs_for(pieces.batch.width)
        for place in range(pieces.batch.size):
            qubits, pairs, index = loads[0]
            if qubits + width <= capacity.qubits and pairs + cost <= capacity.pairs:
                heapq.heapreplace(loads, (qubits + width, pairs + cost, index))
            else:
                index = len(packed)
                packed.append(Packed([]))
                heapq.heappush(loads, (width, cost, index))
            packed[index].members.append((pieces, place))
    return packed
