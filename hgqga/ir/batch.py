"""Many circuits of one width, as layers of gates with an axis for the circuits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hgqga import checks
from hgqga.arrays import Floats, Ints, Mask
from hgqga.ir.circuit import ARITY, ROTATIONS, Circuit, Gate, widened


@dataclass(frozen=True, eq=False)
class Layer:
    """One kind of gate, on the qubits that `where` marks. Arrays are (circuits, width).

    An RY or RZ layer has `angles`. In a CNOT layer `where` marks the targets and `controls` holds
    each target's control. Targets may share a control, but no control is a target, so the gates of
    a layer commute. Entries outside `where` mean nothing.
    """

    gate: str
    where: Mask
    angles: Floats | None = None
    controls: Ints | None = None

    def __post_init__(self) -> None:
        if self.gate not in ARITY:
            checks.keys("gate", [self.gate], ARITY)
        arrays = ("angles", self.angles, ROTATIONS), ("controls", self.controls, ("CNOT",))
        for name, array, gates in arrays:
            shape = None if array is None else array.shape
            wanted = self.where.shape if self.gate in gates else None
            if shape != wanted:
                raise checks.BadValue(
                    f"the {name} of a {self.gate} layer must have shape {wanted}, got {shape}"
                )

    @property
    def links(self) -> tuple[Ints, Ints]:
        """The controls and the targets of the CNOTs, as indices into the flattened layer."""
        controls, targets, is_chained = self._links
        if is_chained:
            raise checks.BadValue("a CNOT's control cannot be a target in the same layer")
        return controls, targets

    @property
    def is_chained(self) -> bool:
        """Whether a control is a target too, so that these CNOTs need several layers."""
        return self._links[2]

    @cached_property
    def _links(self) -> tuple[Ints, Ints, bool]:
        if self.controls is None:
            return np.empty(0, np.int64), np.empty(0, np.int64), False
        width = self.where.shape[1]
        targets = self.where.ravel().nonzero()[0]
        qubits = self.controls.take(targets)
        if np.count_nonzero((qubits < 0) | (qubits >= width)):
            raise checks.BadValue(
                f"a CNOT's control must be from 0 to {width - 1}, got {checks.quote(qubits)}"
            )
        controls = targets // width * width + qubits
        return controls, targets, bool(np.count_nonzero(self.where.take(controls)))


@dataclass(frozen=True, eq=False)
class Batch:
    """`size` circuits of `width` qubits. `batch[i]` is one of them, as plain gates.

    >>> bell = Circuit(2, [Gate("H", (0,)), Gate("CNOT", (0, 1))])
    >>> Batch.of([bell, Circuit(2)])[0] == bell
    True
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
        """The batch of these circuits, each gate in the earliest layer that it can join."""
        widths = {circuit.width for circuit in circuits}
        if len(widths) != 1:
            raise checks.BadValue(f"a batch needs circuits of one width, got {sorted(widths)}")
        shape = (len(circuits), widths.pop())
        layers: dict[tuple[int, str], Layer] = {}
        for row, circuit in enumerate(circuits):
            depth = [0] * circuit.width
            for gate in circuit.gates:
                moment = max(depth[q] for q in gate.qubits)
                for q in gate.qubits:
                    depth[q] = moment + 1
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
        """A circuit for each row of angles. A qubit gets H then RY(θ), so P(1) = (1 + sin θ) / 2.

        >>> [gate.name for gate in Batch.from_angles([[0.5], [0.2]])[1].gates]
        ['H', 'RY']
        """
        angles = np.array(theta, np.float64)
        if not angles.ndim or not angles.size:
            raise checks.BadValue(
                f"the angles must have shape (circuits, width), got {checks.quote(theta)}"
            )
        angles = angles.reshape(-1, angles.shape[-1])
        every = np.ones(angles.shape, bool)
        return cls(*every.shape, [Layer("H", every), Layer("RY", every, angles)])

    @classmethod
    def joined(cls, batches: Sequence["Batch"]) -> "Batch":
        """One batch after another. Narrower circuits get idle qubits."""
        if len({(each.width, *(layer.gate for layer in each.layers)) for each in batches}) > 1:
            return cls.of(widened([circuit for each in batches for circuit in each]))

        def stacked(arrays: list[Any]) -> Any:
            return None if arrays[0] is None else np.concatenate(arrays)

        layers = [
            Layer(
                parts[0].gate,
                stacked([part.where for part in parts]),
                stacked([part.angles for part in parts]),
                stacked([part.controls for part in parts]),
            )
            for parts in zip(*(each.layers for each in batches), strict=True)
        ]
        return cls(sum(map(len, batches)), batches[0].width, layers)

    def has(self, gate: str) -> bool:
        """Whether a layer is of this gate."""
        return gate in [layer.gate for layer in self.layers]

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[Circuit]:
        return (self[row] for row in range(self.size))

    def __getitem__(self, row: int) -> Circuit:
        row = range(self.size)[row]
        gates = []
        for layer in self.layers:
            for q in np.flatnonzero(layer.where[row]).tolist():
                qubits = (q,) if layer.controls is None else (layer.controls[row, q], q)
                angle = None if layer.angles is None else layer.angles[row, q]
                gates.append(Gate(layer.gate, qubits, angle))
        return Circuit(self.width, gates)

    def take(self, rows: Ints) -> "Batch":
        """The batch of the circuits at `rows`."""
        layers = [
            Layer(
                layer.gate,
                layer.where[rows],
                None if layer.angles is None else layer.angles[rows],
                None if layer.controls is None else layer.controls[rows],
            )
            for layer in self.layers
        ]
        return Batch(len(rows), self.width, layers)

    def repeated(self, times: int) -> "Batch":
        """All the circuits, then all of them again, and so on."""
        return self.take(np.tile(np.arange(self.size), times))

    def distinct(self) -> tuple["Batch", Ints]:
        """The batch without repeats, and the place in it of each of this batch's circuits."""
        columns = [np.zeros((self.size, 1))]
        for layer in self.layers:
            columns.append(layer.where.astype(float))
            columns += [
                np.where(layer.where, array, 0.0)
                for array in (layer.angles, layer.controls)
                if array is not None
            ]
        table = np.hstack(columns)
        rows = table.view(f"V{table.shape[1] * table.itemsize}").ravel()
        _, first, places = np.unique(rows, return_index=True, return_inverse=True)
        return self.take(first), places


@dataclass(frozen=True)
class Workload:
    """What a call will ask of a backend: at most `batches` batches, none bigger than `example`."""

    example: Batch
    shots: int
    batches: int
    pieces: int | None = None  # the most distinct pieces in one batch, where that is known


def _empty_layer(gate: str, shape: tuple[int, int]) -> Layer:
    return Layer(
        gate,
        np.zeros(shape, bool),
        np.zeros(shape) if gate in ROTATIONS else None,
        np.zeros(shape, np.int64) if gate == "CNOT" else None,
    )
