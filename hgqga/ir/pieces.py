"""Exact splitting: qubits that no chain of CNOTs connects are independent."""

import functools
import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hgqga import checks
from hgqga.arrays import Bits, Floats, Ints
from hgqga.ir.batch import Batch, Layer
from hgqga.ir.circuit import ROTATIONS, Circuit, Gate, side_by_side

# Exact splitting: qubits that no chain of CNOTs connects are independent.


@dataclass(frozen=True, eq=False)
class Pieces:
    """The pieces of one width, as a batch of their own.

    Piece i is the qubits `qubits[i]`, in rising order, of the original circuit `circuits[i]`.
    """

    batch: Batch
    circuits: Ints
    qubits: Ints

    def put(self, samples: Bits, into: Bits) -> None:
        """Write the pieces' samples into the originals'. Both are (circuits, shots, width)."""
        into[self.circuits[:, None], :, self.qubits] = samples.transpose(0, 2, 1)


@dataclass(frozen=True, eq=False)
class Equals:
    """The pieces at some `places` of a group, which are all the same circuit."""

    pieces: Pieces
    places: Ints

    def __len__(self) -> int:
        return len(self.places)

    def circuit(self) -> Circuit:
        """That circuit."""
        return self.pieces.batch[self.places[0]]

    def put(self, samples: Bits, into: Bits) -> None:
        """Share its samples (pieces × shots, width) out among the originals'."""
        circuits, qubits = self.pieces.circuits[self.places], self.pieces.qubits[self.places]
        own = samples.reshape(len(self), -1, qubits.shape[1])
        into[circuits[:, None], :, qubits] = own.transpose(0, 2, 1)


def equal_pieces(groups: Sequence[Pieces]) -> list[Equals]:
    """One for each distinct piece of a batch that has been split."""
    return [
        Equals(pieces, np.flatnonzero(places == place))
        for pieces in groups
        for distinct, places in [pieces.batch.distinct()]
        for place in range(distinct.size)
    ]


def split(batch: Batch) -> list[Pieces]:
    """Cut every circuit into its independent pieces, grouped by width, narrowest first.

    >>> from hgqga.ir import Gate
    >>> circuit = Circuit(3, [Gate("H", (0,)), Gate("CNOT", (0, 2))])
    >>> [pieces.qubits.tolist() for pieces in split(Batch.of([circuit]))]
    [[[1]], [[0, 2]]]
    """
    labels = _piece_labels(batch)
    order = np.argsort(labels, kind="stable")
    widths = np.bincount(labels)[labels[order]]
    return [
        _cut(batch, order[widths == width].reshape(-1, width))
        for width in np.unique(widths).tolist()
    ]


def _piece_labels(batch: Batch) -> Ints:
    """A label for each qubit of the flattened batch, equal within a piece."""
    # Imported late: a run on the NumPy simulator never splits, and SciPy is slow to load.
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    count = batch.size * batch.width
    links = [np.empty((2, 0), np.int64), *(np.array(layer.links) for layer in batch.layers)]
    controls, targets = np.hstack(links)
    graph = coo_array((np.ones(len(targets)), (controls, targets)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)


def _cut(batch: Batch, members: Ints) -> Pieces:
    """The pieces whose qubits, as indices into the flattened batch, are the rows of `members`."""
    circuits, qubits = np.divmod(members, batch.width)
    place = np.zeros((batch.size, batch.width), np.int64)
    place[circuits, qubits] = np.arange(members.shape[1])
    layers = []
    for layer in batch.layers:
        where = layer.where.take(members)
        if not where.any():
            continue
        angles = None if layer.angles is None else layer.angles.take(members)
        controls = None
        if layer.controls is not None:
            controls = place[circuits, np.where(where, layer.controls.take(members), 0)]
        layers.append(Layer(layer.gate, where, angles, controls))
    return Pieces(Batch(len(members), members.shape[1], layers), circuits[:, 0], qubits)


# Packing: independent pieces side by side, in as few circuits as a device has room for.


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


# Equal pieces are interchangeable: finding them in a batch, and laying them out as a new one.


_DIGITS = 10  # of an angle: sums of the same steps in another order differ in the last few


class Kind(NamedTuple):
    """A piece, wherever it stands: its qubits are numbered as its gates first touch them.

    A gate is its name, its qubits and its angle, which is 0 but for a rotation.
    """

    width: int
    gates: tuple[tuple[str, tuple[int, ...], float], ...]

    @classmethod
    def of(cls, data: Sequence[Any]) -> "Kind":
        """A kind from what JSON made of it."""
        width, gates = data
        return cls(width, tuple((name, tuple(qubits), angle) for name, qubits, angle in gates))

    def plain(self) -> list[Gate]:
        """Its gates, as a circuit holds them."""
        return [
            Gate(name, at, turn if name in ROTATIONS else None) for name, at, turn in self.gates
        ]


@dataclass(frozen=True, eq=False)
class Lot:
    """Pieces of one kind. Piece i is the qubits `qubits[i]` of the circuit `circuits[i]`."""

    kind: Kind
    circuits: Ints
    qubits: Ints

    def __len__(self) -> int:
        return len(self.circuits)

    def get(self, bits: Bits) -> Bits:
        """Its outcomes (pieces × shots, width), from the batch's (circuits, shots, width)."""
        own = bits[self.circuits[:, None], :, self.qubits]
        return own.transpose(0, 2, 1).reshape(-1, self.kind.width)

    def put(self, outcomes: Bits, into: Bits) -> None:
        """The reverse of `get`."""
        own = outcomes.reshape(len(self), -1, self.kind.width)
        into[self.circuits[:, None], :, self.qubits] = own.transpose(0, 2, 1)


def lots(batch: Batch) -> list[Lot]:
    """Every piece of the batch, in lots. Mirror images are two lots of one kind.

    >>> down = Circuit(2, [Gate("H", (0,)), Gate("CNOT", (0, 1))])
    >>> up = Circuit(2, [Gate("H", (1,)), Gate("CNOT", (1, 0))])
    >>> len({lot.kind for lot in lots(Batch.of([down, up]))})
    1
    """
    found = []
    for pieces in split(batch):
        layers, width = pieces.batch.layers, pieces.batch.width
        gates = tuple(layer.gate for layer in layers)
        table = np.hstack([np.zeros((pieces.batch.size, 1)), *map(_entries, layers)])
        order = np.lexsort(table.T)
        table, circuits, qubits = table[order], pieces.circuits[order], pieces.qubits[order]
        ends = [*(np.flatnonzero((table[1:] != table[:-1]).any(axis=1)) + 1).tolist(), len(table)]
        for start, end in zip([0, *ends], ends, strict=False):
            kind, touched = _kind(width, gates, table[start, 1:].tobytes())
            found.append(Lot(kind, circuits[start:end], qubits[start:end].take(touched, axis=1)))
    return found


def _entries(layer: Layer) -> Floats:
    """A number for each qubit: its gate's angle or control, or infinity where it has no gate."""
    if layer.angles is not None:
        return np.where(layer.where, layer.angles, np.inf).round(_DIGITS) + 0.0  # no -0.0
    return np.where(layer.where, 0.0 if layer.controls is None else layer.controls, np.inf)


@functools.lru_cache(4096)
def _kind(width: int, names: tuple[str, ...], entries: bytes) -> tuple[Kind, Ints]:
    """The kind of a piece, and which of the piece's qubits is the kind's first, second, ..."""
    numbers: dict[int, int] = {}
    gates = []
    for name, row in zip(names, np.frombuffer(entries).reshape(-1, width).tolist(), strict=True):
        for qubit, entry in enumerate(row):
            if entry != np.inf:
                acted = (int(entry), qubit) if name == "CNOT" else (qubit,)
                at = tuple(numbers.setdefault(q, len(numbers)) for q in acted)
                gates.append((name, at, entry if name in ROTATIONS else 0.0))
    return Kind(width, tuple(gates)), np.array(list(numbers) or [0])


def laid_out(kinds: Sequence[Kind], rows: Sequence[Sequence[int]]) -> tuple[Batch, list[Lot]]:
    """The batch in which each row's kinds stand side by side as a circuit, and each kind's lot."""
    kind = np.concatenate(rows)
    widths = np.array([own.width for own in kinds])[kind]
    circuit = np.repeat(np.arange(len(rows)), [len(row) for row in rows])
    before = widths.cumsum() - widths
    offset = before - before[np.searchsorted(circuit, circuit)]
    shape = len(rows), int((offset + widths).max())
    # From here on there is an entry for each qubit of each piece.
    piece = np.repeat(np.arange(len(kind)), widths)
    qubit = np.arange(len(piece)) - before[piece]
    source, target = (kind[piece], qubit), (circuit[piece], offset[piece] + qubit)

    def spread(array: Any, shift: Any = False) -> Any:
        wide = np.zeros(shape, array.dtype)
        wide[target] = array[source] + shift
        return wide

    layers = [
        Layer(
            layer.gate,
            spread(layer.where),
            None if layer.angles is None else spread(layer.angles),
            None if layer.controls is None else spread(layer.controls, offset[piece]),
        )
        for layer in Batch.of([Circuit(shape[1], own.plain()) for own in kinds]).layers
    ]
    places = np.split(np.argsort(kind, kind="stable"), np.bincount(kind).cumsum()[:-1])
    return Batch(*shape, layers), [
        Lot(own, circuit[at], offset[at, None] + np.arange(own.width))
        for own, at in zip(kinds, places, strict=True)
    ]
