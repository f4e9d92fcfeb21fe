"""The table of gates: their matrices, their names in the SDKs, and how each is made of others."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_QUARTER_TURN = math.pi / 2
_MATRICES: dict[str, NDArray[Any]] = {
    "H": np.array([[1, 1], [1, -1]]) / math.sqrt(2),
    "X": np.array([[0.0, 1.0], [1.0, 0.0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.array([[1.0, 0.0], [0.0, -1.0]]),
}


class Part(NamedTuple):
    """One gate in the decomposition of another gate."""

    name: str
    operands: tuple[int, ...] = (0,)  # indices into the decomposed gate's qubits
    angle: Any = None  # a number, or an array of them


@dataclass(frozen=True)
class GateType:
    """All that is known of the gates of one name.

    Attributes:
        name: the name in a `Gate` or a `Layer`.
        qubits: the number of qubits that it acts on.
        axis: the Pauli operator P of a rotation exp(−iθP/2), or "" if the gate has no angle.
        qasm: its name in OpenQASM and in Qiskit.
        pennylane: the name of PennyLane's class for it.
        decompose: takes its angle, and returns other gates that equal it up to a global phase.
    """

    name: str
    qubits: int
    axis: str
    qasm: str
    pennylane: str
    decompose: Callable[[Any], Sequence[Part]]

    @property
    def has_angle(self) -> bool:
        """True if the gate is a rotation."""
        return bool(self.axis)

    @property
    def is_real(self) -> bool:
        """True if the gate's matrix has no imaginary part."""
        return self.axis in ("", "Y")

    @property
    def is_diagonal(self) -> bool:
        """True if the gate changes only the phases of the basis states."""
        return self.axis in ("Z", "ZZ")

    def matrices(self, angles: NDArray[np.float64] | None) -> NDArray[Any]:
        """Return a one-qubit gate's matrices (2, 2, angles), or (2, 2, 1) if it has no angle."""
        if angles is None:
            return _MATRICES[self.name][..., None]
        generator = -1j * _MATRICES[self.axis][..., None]
        return np.asarray(
            np.eye(2)[..., None] * np.cos(angles / 2) + generator * np.sin(angles / 2)
        )


def _rotation_about(inner: str, outer: str) -> Callable[[Any], list[Part]]:
    """Return a function that makes a rotation about one axis from those about the other two.

    It puts the rotation `inner` between a quarter turn of `outer` and that turn's inverse.
    """
    return lambda theta: [
        Part(outer, angle=_QUARTER_TURN),
        Part(inner, angle=theta),
        Part(outer, angle=-_QUARTER_TURN),
    ]


def _h_parts(_: None) -> list[Part]:
    return [Part("RZ", angle=math.pi), Part("RY", angle=_QUARTER_TURN)]


def _x_parts(_: None) -> list[Part]:
    return [Part("RX", angle=math.pi)]


def _cnot_parts(_: None) -> list[Part]:
    controlled_z = [
        Part("RZZ", (0, 1), -_QUARTER_TURN),
        Part("RZ", (0,), _QUARTER_TURN),
        Part("RZ", (1,), _QUARTER_TURN),
    ]
    return [Part("H", (1,)), *controlled_z, Part("H", (1,))]


def _rzz_parts(theta: Any) -> list[Part]:
    return [Part("CNOT", (0, 1)), Part("RZ", (1,), theta), Part("CNOT", (0, 1))]


GATES = {
    gate.name: gate
    for gate in (
        GateType("H", 1, "", "h", "Hadamard", _h_parts),
        GateType("X", 1, "", "x", "PauliX", _x_parts),
        GateType("RX", 1, "X", "rx", "RX", _rotation_about("RY", "RZ")),
        GateType("RY", 1, "Y", "ry", "RY", _rotation_about("RZ", "RX")),
        GateType("RZ", 1, "Z", "rz", "RZ", _rotation_about("RX", "RY")),
        GateType("CNOT", 2, "", "cx", "CNOT", _cnot_parts),
        GateType("RZZ", 2, "ZZ", "rzz", "IsingZZ", _rzz_parts),
    )
}
ALL_GATES = tuple(GATES)
BASIC_GATES = ("H", "X", "RY", "RZ", "CNOT")  # they make any circuit


def can_be_made(name: str, available: Collection[str], in_progress: Collection[str] = ()) -> bool:
    """Return True if a gate is among the `available` ones, or decomposes into them.

    `in_progress` holds the gates whose decomposition led to this one. Meeting one of them again
    would go round in a circle.

    >>> can_be_made("RZZ", BASIC_GATES), can_be_made("RZ", ["H", "X", "RY", "CNOT"])
    (True, False)
    """
    if name in available:
        return True
    if name in in_progress:
        return False
    parts = GATES[name].decompose(None)
    return all(can_be_made(part.name, available, [*in_progress, name]) for part in parts)
