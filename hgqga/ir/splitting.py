"""Exact splitting: qubits that no chain of CNOTs connects are independent."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hgqga.arrays import Bits, Ints
from hgqga.ir.batch import Batch, Layer
from hgqga.ir.circuit import Circuit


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
