"""`Batch`: many circuits of one width, stored as layers of gates with an axis for the circuits.

Algorithms build batches and backends sample them as whole arrays, which is far quicker than
handling `Gate` objects. A `Workload` describes the batches that are still to come.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hgqga import checks
from hgqga.arrays import Floats, Ints, Mask
from hgqga.ir.circuit import Circuit, Gate, moments_of, pad_to_widest
from hgqga.ir.gates import GATES
from hgqga.ir.qaoa import check_qaoa_arrays, colour_edges

MAX_QUBITS = 5 * 10**7  # circuits × qubits × shots in one batch, which bounds the memory in use


@dataclass(frozen=True, eq=False)
class Layer:
    """Gates of one type, at most one for each qubit, across all the circuits of a batch.

    The arrays have the shape (circuits, width), and their entries outside `where` mean nothing.

    Attributes:
        gate: "H", "X", "RX", "RY", "RZ", "CNOT" or "RZZ".
        where: True for each qubit that gets the gate. In a layer of two-qubit gates it marks the
            targets: a CNOT's target, and an RZZ's second qubit.
        angles: each gate's angle, in a layer of rotations, and otherwise None.
        controls: each target's other qubit, in a layer of two-qubit gates, and otherwise None.
            Targets may share a control, but no control may be a target, so that the gates commute.
    """

    gate: str
    where: Mask
    angles: Floats | None = None
    controls: Ints | None = None

    def __post_init__(self) -> None:
        if self.gate not in GATES:
            checks.keys("gate", [self.gate], GATES)
        gate_type = GATES[self.gate]
        for name, array, is_needed in (
            ("angles", self.angles, gate_type.has_angle),
            ("controls", self.controls, gate_type.qubits == 2),
        ):
            shape = None if array is None else array.shape
            wanted = self.where.shape if is_needed else None
            if shape != wanted:
                raise checks.BadValue(
                    f"the {name} of a {self.gate} layer must have shape {wanted}, got {shape}"
                )

    @property
    def links(self) -> tuple[Ints, Ints]:
        """The two-qubit gates' controls and targets, as flat indices into (circuits, width)."""
        controls, targets, is_chained = self._links
        if is_chained:
            raise checks.BadValue(f"a {self.gate}'s control cannot be a target in the same layer")
        return controls, targets

    @property
    def is_chained(self) -> bool:
        """True if some gate's control is another's target, which makes this layer invalid."""
        return self._links[2]

    def take(self, rows: Ints) -> "Layer":
        """Return the layer of the circuits at the indices `rows`, in that order."""
        return Layer(
            self.gate,
            self.where[rows],
            None if self.angles is None else self.angles[rows],
            None if self.controls is None else self.controls[rows],
        )

    @cached_property
    def _links(self) -> tuple[Ints, Ints, bool]:
        """The flat indices of the controls and targets, and True if any index is in both."""
        if self.controls is None:
            return np.empty(0, np.int64), np.empty(0, np.int64), False
        width = self.where.shape[1]
        targets = self.where.ravel().nonzero()[0]
        qubits = self.controls.take(targets)
        if np.count_nonzero((qubits < 0) | (qubits >= width)):
            raise checks.BadValue(
                f"a {self.gate}'s control must be from 0 to {width - 1}, got {checks.quote(qubits)}"
            )
        controls = targets // width * width + qubits
        return controls, targets, bool(np.count_nonzero(self.where.take(controls)))


@dataclass(frozen=True, eq=False)
class Batch:
    """Many circuits of one width, stored as arrays. `batch[i]` gives one of them as a `Circuit`.

    >>> bell = Circuit(2, [Gate("H", (0,)), Gate("CNOT", (0, 1))])
    >>> Batch.of([bell, Circuit(2)])[0] == bell
    True

    Attributes:
        size: the number of circuits, which is also `len(batch)`.
        width: the number of qubits in each circuit.
        layers: the layers of gates, in the order in which they are applied.
    """

    size: int
    width: int
    layers: Sequence[Layer]

    def __post_init__(self) -> None:
        for layer in self.layers:
            if layer.where.shape != (self.size, self.width):
                raise checks.BadValue(
                    f"a {layer.gate} layer must have shape {(self.size, self.width)}, "
                    f"got {layer.where.shape}"
                )

    @classmethod
    def of(cls, circuits: Sequence[Circuit]) -> "Batch":
        """Build a batch from circuits, with each gate in the earliest layer that it can join.

        Args:
            circuits: one or more circuits, all of the same width.

        Returns:
            A batch that holds the circuits in the given order.
        """
        widths = {circuit.width for circuit in circuits}
        if len(widths) != 1:
            raise checks.BadValue(f"a batch needs circuits of one width, got {sorted(widths)}")
        shape = (len(circuits), widths.pop())
        layers: dict[tuple[int, str], Layer] = {}
        for row, circuit in enumerate(circuits):
            for gate, moment in zip(circuit.gates, moments_of(circuit), strict=True):
                if (moment, gate.name) not in layers:
                    layers[moment, gate.name] = _empty_layer(gate.name, shape)
                layer, target = layers[moment, gate.name], gate.qubits[-1]
                layer.where[row, target] = True
                if layer.angles is not None:
                    layer.angles[row, target] = gate.angle
                if layer.controls is not None:
                    layer.controls[row, target] = gate.qubits[0]
        return cls(*shape, [layers[key] for key in sorted(layers)])

    @classmethod
    def from_angles(cls, theta: ArrayLike) -> "Batch":
        """Build circuits in which each qubit gets H then RY(θ), so that P(1) = (1 + sin θ) / 2.

        >>> [gate.name for gate in Batch.from_angles([[0.5], [0.2]])[1].gates]
        ['H', 'RY']

        Args:
            theta: the angles, with shape (circuits, width). Further leading axes, as in
                (runs, circuits, width), are flattened.

        Returns:
            A batch with one circuit for each row of angles.
        """
        angles = np.array(theta, np.float64)
        if not angles.ndim or not angles.size:
            raise checks.BadValue(
                f"the angles must have shape (circuits, width), got {checks.quote(theta)}"
            )
        angles = angles.reshape(-1, angles.shape[-1])
        everywhere = np.ones(angles.shape, bool)
        return cls(*everywhere.shape, [Layer("H", everywhere), Layer("RY", everywhere, angles)])

    @classmethod
    def qaoa(
        cls, fields: ArrayLike, couplings: ArrayLike, gammas: ArrayLike, betas: ArrayLike
    ) -> "Batch":
        """Build QAOA circuits, each for an Ising model of its own.

        A model's energy is E = Σ hᵢzᵢ + Σ Jᵢⱼzᵢzⱼ, where the bit 0 is z = +1. Every qubit gets H.
        Then each pair of angles applies exp(−iγE), and RX(−2β) on every qubit. A zero makes no
        gate. Small positive angles favour low energies.

        >>> (circuit,) = Batch.qaoa([[0, 1]], [[[0, -1], [0, 0]]], [0.5], [0.25])
        >>> [(gate.name, gate.qubits, gate.angle) for gate in circuit.gates[2:5]]
        [('RZ', (1,), 1.0), ('RZZ', (0, 1), -1.0), ('RX', (0,), -0.5)]

        Args:
            fields: h, with shape (circuits, qubits). Further leading axes, as in
                (runs, circuits, qubits), are flattened.
            couplings: J, with shape (circuits, qubits, qubits). Only the entries above the
                diagonal are read.
            gammas: the angles γ, with shape (depth,), or (circuits, depth) if they differ.
            betas: the angles β, in either of those shapes.

        Returns:
            A batch with one circuit for each model.
        """
        h, j, gamma_rows, beta_rows = check_qaoa_arrays(fields, couplings, gammas, betas)
        everywhere, matchings = np.ones(h.shape, bool), colour_edges(j)
        # Empty layers stay, so that batches of one width and depth have the same layers. They then
        # join as arrays, and a circuit's simulated errors do not depend on the other circuits.
        layers = [Layer("H", everywhere)]
        for gamma, beta in zip(gamma_rows.T[..., None], beta_rows.T[..., None], strict=True):
            layers.append(_rotations("RZ", 2 * gamma * h))
            layers += [_rotations("RZZ", 2 * gamma * weights, ends) for weights, ends in matchings]
            layers.append(_rotations("RX", -2 * beta * everywhere))
        return cls(len(h), h.shape[1], layers)

    @classmethod
    def joined(cls, batches: Sequence["Batch"]) -> "Batch":
        """Return one batch with the circuits of all `batches`. Narrower ones get idle qubits."""
        structures = {(batch.width, *(layer.gate for layer in batch.layers)) for batch in batches}
        if len(structures) > 1:
            return cls.of(pad_to_widest([circuit for batch in batches for circuit in batch]))

        def stack(arrays: list[Any]) -> Any:
            return None if arrays[0] is None else np.concatenate(arrays)

        layers = [
            Layer(
                parts[0].gate,
                stack([part.where for part in parts]),
                stack([part.angles for part in parts]),
                stack([part.controls for part in parts]),
            )
            for parts in zip(*(batch.layers for batch in batches), strict=True)
        ]
        return cls(sum(map(len, batches)), batches[0].width, layers)

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[Circuit]:
        return (self[row] for row in range(self.size))

    def __getitem__(self, row: int) -> Circuit:
        row = range(self.size)[row]  # allows negative indices, and raises IndexError
        gates = []
        for layer in self.layers:
            for q in np.flatnonzero(layer.where[row]).tolist():
                qubits = (q,) if layer.controls is None else (layer.controls.item(row, q), q)
                angle = None if layer.angles is None else layer.angles.item(row, q)
                gates.append(Gate(layer.gate, qubits, angle))
        return Circuit(self.width, gates)

    def has(self, gate: str) -> bool:
        """Return True if the batch has a layer of the gate with this name."""
        return gate in [layer.gate for layer in self.layers]

    def take(self, rows: Ints) -> "Batch":
        """Return a batch of the circuits at the indices `rows`, in that order."""
        return Batch(len(rows), self.width, [layer.take(rows) for layer in self.layers])

    def repeated(self, times: int) -> "Batch":
        """Return a batch that holds this whole batch `times` times, one copy after another."""
        return self.take(np.tile(np.arange(self.size), times))

    def distinct(self) -> tuple["Batch", Ints]:
        """Remove duplicate circuits.

        Returns:
            A batch of the distinct circuits, and each original circuit's index in that batch.
        """
        columns = [np.zeros((self.size, 1))]  # so that a batch without layers has a table too
        for layer in self.layers:
            columns.append(layer.where.astype(float))
            columns += [
                np.where(layer.where, array, 0.0)
                for array in (layer.angles, layer.controls)
                if array is not None
            ]
        table = np.hstack(columns)
        rows_as_bytes = table.view(f"V{table.shape[1] * table.itemsize}").ravel()
        _, first, inverse = np.unique(rows_as_bytes, return_index=True, return_inverse=True)
        return self.take(first), inverse


@dataclass(frozen=True, eq=False)
class BatchWithShots(Batch):
    """A batch of which a search wants all `shots` shots, and not one outcome of each circuit."""

    shots: int


def shots_of(batch: Batch, default: int) -> int:
    """Return the number of shots that a batch asks for, or `default` if it names none."""
    return batch.shots if isinstance(batch, BatchWithShots) else default


@dataclass(frozen=True)
class Workload:
    """An upper bound on what will be sent to a backend, from which a plan or a price is made.

    Attributes:
        example: a batch that is at least as large as any that will be sent.
        shots: the number of shots of each circuit.
        batches: the largest number of batches that will be sent.
        pieces: the largest number of distinct pieces (independent subcircuits) in one batch, or
            None if that is unknown.
    """

    example: Batch
    shots: int
    batches: int
    pieces: int | None = None


def _empty_layer(gate: str, shape: tuple[int, int]) -> Layer:
    return Layer(
        gate,
        np.zeros(shape, bool),
        np.zeros(shape) if GATES[gate].has_angle else None,
        np.zeros(shape, np.int64) if GATES[gate].qubits == 2 else None,
    )


def _rotations(gate: str, angles: Floats, controls: Ints | None = None) -> Layer:
    """Return a layer with a rotation wherever the angle is not zero."""
    return Layer(gate, angles != 0, angles, controls)


def two_qubit_gate_counts(batch: Batch) -> Ints:
    """Return the number of two-qubit gates in each circuit of a batch."""
    counts = np.zeros(batch.size, np.int64)
    for layer in batch.layers:
        if layer.controls is not None:
            counts += np.count_nonzero(layer.where, axis=1)
    return counts


def largest_circuit(batch: Batch) -> Circuit:
    """Return the first of a batch's circuits that have the most two-qubit gates."""
    return batch[int(two_qubit_gate_counts(batch).argmax())]


def split_into_moments(layer: Layer) -> list[tuple[Layer, Mask]]:
    """Split a layer of gates into moments, which are layers whose gates share no qubit.

    Each moment comes with the mask of the qubits that it acts on. Gates that share a control stop
    commuting once noise can flip the control between them. They are put in the order of their
    targets, as in `batch[i]`.
    """
    if layer.controls is None:
        return [(layer, layer.where)]
    controls, targets = layer.links
    touched = layer.where.copy()
    touched.reshape(-1)[controls] = True
    if np.count_nonzero(touched) == 2 * len(targets):
        return [(layer, touched)]
    moments = []
    while len(targets):
        _, first = np.unique(controls, return_index=True)
        where = np.zeros(layer.where.shape, bool)
        where.put(targets[first], True)
        moments += split_into_moments(replace(layer, where=where))
        controls, targets = np.delete(controls, first), np.delete(targets, first)
    return moments


def lower(batch: Batch, available: Collection[str]) -> Batch:
    """Return equal circuits that have only the `available` gates, by decomposing the others.

    Every gate of the batch must pass `gates.can_be_made`.

    >>> batch = Batch.of([Circuit(2, [Gate("RZZ", (0, 1), 0.5)])])
    >>> [gate.name for gate in lower(batch, ["CNOT", "RZ"])[0].gates]
    ['CNOT', 'RZ', 'CNOT']
    """
    if all(layer.gate in available for layer in batch.layers):
        return batch
    layers = []
    for layer in batch.layers:
        if layer.gate in available:
            layers.append(layer)
        elif layer.where.any():
            for moment, touched in split_into_moments(layer):
                layers += _decompose(moment, touched)
    return lower(replace(batch, layers=layers), available)


def _decompose(moment: Layer, touched: Mask) -> Iterator[Layer]:
    """Decompose each gate of a layer, and yield the layers of the resulting gates.

    No two gates of `moment` may share a qubit. `touched` marks all the qubits that they act on.
    """
    for name, operands, angle in GATES[moment.gate].decompose(moment.angles):
        is_on_control = moment.controls is not None and operands == (0,)
        yield Layer(
            name,
            touched & ~moment.where if is_on_control else moment.where,
            None if angle is None else np.broadcast_to(angle, touched.shape),
            moment.controls if len(operands) == 2 else None,
        )
