"""Splits circuits into independent pieces, and regroups the pieces for whatever samples them.

A *piece* is an independent subcircuit: a set of qubits that two-qubit gates connect, with the gates
on them. Sampling a circuit's pieces one by one gives exactly the distribution of the whole circuit.

`split` returns a batch's pieces as one `Pieces` for each width. Three classes regroup those, each
for another user. All four have a `put`, which writes samples back to where the pieces came from.

- `Pieces` holds all pieces of one width as a batch, for a simulator that works on whole arrays.
- `EqualPieces` holds identical pieces, which a backend runs as one circuit with more shots.
- `PackedCircuit` holds any pieces side by side, to fill the qubits of a device.
- `PiecesOfKind` holds interchangeable pieces, which a bank serves from one stock of shots.

`EqualPieces` and `PiecesOfKind` differ in what counts as equal. The first needs the very same gates
and angles, and the second ignores how qubits are numbered and how angles were rounded.

Never change the order in which these functions return pieces. Seeded runs depend on it, and so does
reading the results of a stored hardware job.
"""

import functools
import heapq
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hgqga import checks
from hgqga.arrays import Bits, Floats, Ints
from hgqga.ir.batch import Batch, Layer
from hgqga.ir.circuit import Circuit, Gate, side_by_side
from hgqga.ir.gates import GATES

_ANGLE_DECIMALS = 10  # in a kind; sums of the same steps in another order differ beyond these


# Splitting a batch into pieces.


@dataclass(frozen=True, eq=False)
class Pieces:
    """All the independent subcircuits (pieces) of one width that `split` found in a batch.

    Attributes:
        batch: the pieces, each as a circuit of its own.
        circuits: for each piece, the index of the circuit that it came from.
        qubits: for each piece, its qubits in that circuit, in rising order: (pieces, width).
    """

    batch: Batch
    circuits: Ints
    qubits: Ints

    def put(self, samples: Bits, into: Bits) -> None:
        """Write the samples of the pieces to the circuits and qubits that they came from.

        Args:
            samples: the samples of `batch`, with shape (pieces, shots, width of a piece).
            into: the samples of the batch that was split, with shape (circuits, shots, width).
        """
        into[self.circuits[:, None], :, self.qubits] = samples.transpose(0, 2, 1)


def split(batch: Batch) -> list[Pieces]:
    """Cut every circuit into its independent pieces: the sets of qubits that gates connect.

    >>> circuit = Circuit(3, [Gate("H", (0,)), Gate("CNOT", (0, 2))])
    >>> [pieces.qubits.tolist() for pieces in split(Batch.of([circuit]))]
    [[[1]], [[0, 2]]]

    Args:
        batch: the circuits to split.

    Returns:
        The pieces, grouped by width, narrowest first.
    """
    labels = _piece_labels(batch)
    order = np.argsort(labels, kind="stable")
    widths = np.bincount(labels)[labels[order]]
    return [
        _extract_pieces(batch, order[widths == width].reshape(-1, width))
        for width in np.unique(widths).tolist()
    ]


def widest_piece(batch: Batch) -> int:
    """Return the size of the largest group of qubits that gates connect in any circuit."""
    if all(layer.controls is None for layer in batch.layers):
        return 1
    return int(np.bincount(_piece_labels(batch)).max())


def _piece_labels(batch: Batch) -> Ints:
    """Label each qubit of the flattened batch, so that qubits joined by gates share a label."""
    # Imported late: a run on the NumPy simulator never splits, and SciPy is slow to load.
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    count = batch.size * batch.width
    links = [np.empty((2, 0), np.int64), *(np.array(layer.links) for layer in batch.layers)]
    controls, targets = np.hstack(links)
    graph = coo_array((np.ones(len(targets)), (controls, targets)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)


def _extract_pieces(batch: Batch, members: Ints) -> Pieces:
    """Cut subcircuits out of a batch. Each row of `members` lists the qubits of one.

    The entries of `members` index the batch's flattened (circuits, width) array.
    """
    circuits, qubits = np.divmod(members, batch.width)
    if members.shape == (batch.size, batch.width):  # each circuit is one piece: nothing to cut
        layers = [layer for layer in batch.layers if layer.where.any()]
        return Pieces(Batch(batch.size, batch.width, layers), circuits[:, 0], qubits)
    index_in_piece = np.zeros((batch.size, batch.width), np.int64)
    index_in_piece[circuits, qubits] = np.arange(members.shape[1])
    layers = []
    for layer in batch.layers:
        where = layer.where.take(members)
        if not where.any():
            continue
        angles = None if layer.angles is None else layer.angles.take(members)
        controls = None
        if layer.controls is not None:
            controls = index_in_piece[circuits, np.where(where, layer.controls.take(members), 0)]
        layers.append(Layer(layer.gate, where, angles, controls))
    return Pieces(Batch(len(members), members.shape[1], layers), circuits[:, 0], qubits)


# Sampling identical pieces as one circuit.


@dataclass(frozen=True, eq=False)
class EqualPieces:
    """Identical independent subcircuits, which can be run as one circuit with more shots."""

    pieces: Pieces  # all the pieces of their width
    indices: Ints  # the equal ones among those

    def __len__(self) -> int:
        return len(self.indices)

    def circuit(self) -> Circuit:
        """Return the one circuit that all these identical subcircuits consist of."""
        return self.pieces.batch[self.indices[0]]

    def put(self, samples: Bits, into: Bits) -> None:
        """Divide the samples of one subcircuit among all its copies in the original batch.

        `samples` is (copies × shots, width). `into` is the bits of the original batch, with shape
        (circuits, shots, width), and is changed in place.
        """
        circuits, qubits = self.pieces.circuits[self.indices], self.pieces.qubits[self.indices]
        by_piece = samples.reshape(len(self), -1, qubits.shape[1])
        into[circuits[:, None], :, qubits] = by_piece.transpose(0, 2, 1)


def equal_pieces(groups: Sequence[Pieces]) -> list[EqualPieces]:
    """Regroup independent subcircuits of each width into sets of identical ones."""
    equal_groups = []
    for pieces in groups:
        distinct, labels = pieces.batch.distinct()
        for label in range(distinct.size):
            equal_groups.append(EqualPieces(pieces, np.flatnonzero(labels == label)))
    return equal_groups


# Packing pieces side by side, into as few circuits as a device has room for.


@dataclass(frozen=True)
class Capacity:
    """The room in one circuit on a device: its qubits, and its disjoint pairs of coupled qubits."""

    qubits: int
    pairs: int

    def pairs_for(self, width: int) -> int:
        """Return how many of the device's coupled pairs a subcircuit of `width` qubits needs.

        It takes one for each edge of a tree over its qubits, which leaves room for routing.
        """
        return min(width - 1, self.pairs)

    def circuits_for(self, qubits: int, pairs: int) -> int:
        """Return the fewest circuits that together have room for this many qubits and pairs."""
        return math.ceil(max(qubits / self.qubits, pairs / max(self.pairs, 1)))


@dataclass(frozen=True, eq=False)
class PackedCircuit:
    """Independent subcircuits that run side by side in one circuit of a device."""

    members: list[tuple[Pieces, int]]  # each piece, as a group from `split` and an index into it

    def circuit(self) -> Circuit:
        """Return the wide circuit that holds all the subcircuits side by side."""
        return side_by_side(pieces.batch[index] for pieces, index in self.members)

    def put(self, samples: Bits, into: Bits) -> None:
        """Copy this circuit's samples (shots, width) to where each subcircuit came from.

        `into` is the bits of the original batch, with shape (circuits, shots, width).
        """
        offset = 0
        for pieces, index in self.members:
            columns = samples[:, offset : offset + pieces.batch.width]
            into[pieces.circuits[index], :, pieces.qubits[index]] = columns.T
            offset += pieces.batch.width


def pack(batch: Batch, capacity: Capacity) -> list[PackedCircuit]:
    """Cut a batch into independent subcircuits, and pack those into circuits that fit a device.

    >>> len(pack(Batch.of([Circuit(30)]), Capacity(qubits=16, pairs=6)))
    2
    """
    members = [(pieces, i) for pieces in split(batch)[::-1] for i in range(pieces.batch.size)]
    circuits = assign_to_circuits([pieces.batch.width for pieces, _ in members], capacity)
    return [PackedCircuit([members[index] for index in circuit]) for circuit in circuits]


def assign_to_circuits(widths: Sequence[int], capacity: Capacity) -> list[list[int]]:
    """Pack subcircuits into device circuits, and return the indices of those in each.

    `widths` holds the subcircuits' numbers of qubits, widest first. Each goes into the emptiest
    circuit, or opens a new one if it does not fit there.
    """
    if widths[0] > (capacity.qubits if capacity.pairs else 1):
        raise checks.BadValue(
            f"the device takes connected pieces of at most {capacity.qubits} qubits (the limit) "
            f"and has {capacity.pairs} coupled pairs, got a piece of {widths[0]}. Entangle fewer "
            "qubits, choose a larger device, or raise backend.qubits if that is what limits it"
        )
    pair_costs = [capacity.pairs_for(width) for width in widths]
    fewest = capacity.circuits_for(sum(widths), sum(pair_costs))
    circuits: list[list[int]] = [[] for _ in range(fewest)]
    loads = [(0, 0, circuit) for circuit in range(fewest)]  # a heap of (qubits, pairs, circuit)
    for piece, (width, pair_cost) in enumerate(zip(widths, pair_costs, strict=True)):
        qubits, pairs, circuit = loads[0]
        if qubits + width <= capacity.qubits and pairs + pair_cost <= capacity.pairs:
            heapq.heapreplace(loads, (qubits + width, pairs + pair_cost, circuit))
        else:
            circuit = len(circuits)
            circuits.append([])
            heapq.heappush(loads, (width, pair_cost, circuit))
        circuits[circuit].append(piece)
    return circuits


# Recognising interchangeable pieces in any batch, for a bank.


class Kind(NamedTuple):
    """An independent subcircuit's gates in a standard form, so that equivalent ones are equal.

    The qubits are numbered in the order in which gates first touch them, and angles are rounded.
    """

    width: int
    gates: tuple[tuple[str, tuple[int, ...], float], ...]  # name, qubits, and the angle or else 0

    @classmethod
    def from_json(cls, data: Sequence[Any]) -> "Kind":
        """Rebuild a subcircuit's description from JSON, in which its tuples have become lists."""
        width, gates = data
        return cls(width, tuple((name, tuple(qubits), angle) for name, qubits, angle in gates))

    def to_gates(self) -> list[Gate]:
        """Return the subcircuit's gates as `Gate` objects."""
        return [
            Gate(name, qubits, angle if GATES[name].has_angle else None)
            for name, qubits, angle in self.gates
        ]


@dataclass(frozen=True, eq=False)
class PiecesOfKind:
    """The positions in a batch of independent subcircuits that all have the same gates."""

    kind: Kind
    circuits: Ints  # each piece's circuit
    qubits: Ints  # (pieces, width): each piece's qubits in that circuit, in the kind's order

    def __len__(self) -> int:
        return len(self.circuits)

    def get(self, bits: Bits) -> Bits:
        """Extract these subcircuits' outcomes from the bits of the whole batch.

        The rows are all the shots of the first subcircuit, then those of the next. Columns are
        qubits.
        """
        by_piece = bits[self.circuits[:, None], :, self.qubits]
        return by_piece.transpose(0, 2, 1).reshape(-1, self.kind.width)

    def put(self, outcomes: Bits, into: Bits) -> None:
        """Write outcomes (subcircuits × shots, width) to the group's qubits in the bits `into`."""
        by_piece = outcomes.reshape(len(self), -1, self.kind.width)
        into[self.circuits[:, None], :, self.qubits] = by_piece.transpose(0, 2, 1)


def group_by_kind(batch: Batch) -> list[PiecesOfKind]:
    """Cut a batch into independent subcircuits, and group those that have the same gates.

    The narrowest come first. Mirror images of each other form separate groups with the same `kind`:

    >>> down = Circuit(2, [Gate("H", (0,)), Gate("CNOT", (0, 1))])
    >>> up = Circuit(2, [Gate("H", (1,)), Gate("CNOT", (1, 0))])
    >>> len({group.kind for group in group_by_kind(Batch.of([down, up]))})
    1
    """
    groups = []
    for pieces in split(batch):
        layers, width = pieces.batch.layers, pieces.batch.width
        gate_names = tuple(layer.gate for layer in layers)
        # A row describes a piece, so sorting the rows brings equal pieces together. The column of
        # zeros is there for pieces without gates.
        table = np.hstack([np.zeros((pieces.batch.size, 1)), *map(_encode_layer, layers)])
        order = np.lexsort(table.T)
        table, circuits, qubits = table[order], pieces.circuits[order], pieces.qubits[order]
        changes = np.flatnonzero((table[1:] != table[:-1]).any(axis=1)) + 1
        for start, end in itertools.pairwise([0, *changes.tolist(), len(table)]):
            kind, qubit_order = _decode_kind(width, gate_names, table[start, 1:].tobytes())
            ordered_qubits = qubits[start:end].take(qubit_order, axis=1)
            groups.append(PiecesOfKind(kind, circuits[start:end], ordered_qubits))
    return groups


def _encode_layer(layer: Layer) -> Floats:
    """Encode a layer as a row of numbers for each subcircuit, so that equal ones have equal rows.

    The row has a number for each qubit: its gate's control, its gate's angle, 0 for H or X, or
    infinity for no gate. RZZ has both a control and an angle, and so a row of twice the length.
    """
    columns: list[Any] = [] if layer.controls is None else [layer.controls]
    if layer.angles is not None:
        angles = np.where(layer.where, layer.angles, 0.0).round(_ANGLE_DECIMALS)
        columns.append(angles + 0.0)  # turns -0.0 into 0.0
    return np.hstack([np.where(layer.where, column, np.inf) for column in columns or [0.0]])


@functools.lru_cache(4096)
def _decode_kind(width: int, gate_names: tuple[str, ...], encoded: bytes) -> tuple[Kind, Ints]:
    """Rebuild a subcircuit from `_encode_layer`'s numbers, with its qubits in order of first use.

    Return its gates in that numbering, and the original index of each qubit. `encoded` has the
    numbers of a layer for each of the `gate_names`.
    """
    new_numbers: dict[int, int] = {}
    gates = []
    rows = iter(np.frombuffer(encoded).reshape(-1, width).tolist())
    for name in gate_names:
        gate_type, row = GATES[name], next(rows)
        angles = next(rows) if gate_type.qubits == 2 and gate_type.has_angle else row
        for qubit, entry in enumerate(row):
            if entry != np.inf:
                qubits = (int(entry), qubit) if gate_type.qubits == 2 else (qubit,)
                renumbered = tuple(new_numbers.setdefault(q, len(new_numbers)) for q in qubits)
                gates.append((name, renumbered, angles[qubit] if gate_type.has_angle else 0.0))
    return Kind(width, tuple(gates)), np.array(list(new_numbers) or [0])


def batch_of_kinds(
    kinds: Sequence[Kind], rows: Sequence[Sequence[int]]
) -> tuple[Batch, list[PiecesOfKind]]:
    """Build a batch from subcircuits, and return it with the positions of each one's copies.

    Each of `rows` becomes a circuit. It lists the indices into `kinds` of the pieces that the
    circuit holds side by side.
    """
    # These arrays have an entry for each piece.
    kind_index = np.concatenate(rows)
    widths = np.array([kind.width for kind in kinds])[kind_index]
    circuit = np.repeat(np.arange(len(rows)), [len(row) for row in rows])
    qubits_before = widths.cumsum() - widths
    offset = qubits_before - qubits_before[np.searchsorted(circuit, circuit)]  # in its circuit
    size, width = len(rows), int((offset + widths).max())

    # These have an entry for each qubit of each piece.
    piece = np.repeat(np.arange(len(kind_index)), widths)
    qubit = np.arange(len(piece)) - qubits_before[piece]
    source, target = (kind_index[piece], qubit), (circuit[piece], offset[piece] + qubit)

    def spread(by_kind: Any, shift: Any = False) -> Any:  # adding False keeps any dtype
        by_circuit = np.zeros((size, width), by_kind.dtype)
        by_circuit[target] = by_kind[source] + shift
        return by_circuit

    one_of_each_kind = Batch.of([Circuit(width, kind.to_gates()) for kind in kinds])
    layers = [
        Layer(
            layer.gate,
            spread(layer.where),
            None if layer.angles is None else spread(layer.angles),
            None if layer.controls is None else spread(layer.controls, offset[piece]),
        )
        for layer in one_of_each_kind.layers
    ]
    pieces_by_kind = np.split(
        np.argsort(kind_index, kind="stable"), np.bincount(kind_index).cumsum()[:-1]
    )
    groups = [
        PiecesOfKind(kind, circuit[pieces], offset[pieces, None] + np.arange(kind.width))
        for kind, pieces in zip(kinds, pieces_by_kind, strict=True)
    ]
    return Batch(size, width, layers), groups
