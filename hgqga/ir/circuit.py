"""`Gate` and `Circuit`: one circuit as a plain list of gates."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from hgqga import checks
from hgqga.ir.sdks import read_circuit

ARITY = {"H": 1, "X": 1, "RY": 1, "RZ": 1, "CNOT": 2}  # the number of qubits of each gate
ROTATIONS = ("RY", "RZ")  # the gates that have an angle


@dataclass(frozen=True)
class Gate:
    """One quantum gate, and the qubits that it acts on.

    >>> Gate("CNOT", (0, 0))
    Traceback (most recent call last):
    hgqga.checks.BadValue: CNOT acts on 2 different qubit(s), got (0, 0)

    Attributes:
        name: "H", "X", "RY", "RZ" or "CNOT".
        qubits: the indices of its qubits, from 0. A CNOT has its control, then its target.
        angle: the angle of an RY or RZ, in radians. It is None for the other gates.
    """

    name: str
    qubits: tuple[int, ...]
    angle: float | None = None

    def __post_init__(self) -> None:
        checks.keys("gate", [self.name], ARITY)
        qubits = tuple(checks.whole(f"a qubit of {self.name}", q, 0) for q in self.qubits)
        object.__setattr__(self, "qubits", qubits)
        if not len(qubits) == len(set(qubits)) == ARITY[self.name]:
            raise checks.BadValue(
                f"{self.name} acts on {ARITY[self.name]} different qubit(s), got {qubits}"
            )
        if self.name in ROTATIONS:
            object.__setattr__(self, "angle", checks.real(f"the angle of {self.name}", self.angle))
        elif self.angle is not None:
            raise checks.BadValue(f"{self.name} takes no angle, got {self.angle}")


@dataclass(frozen=True)
class Circuit:
    """A quantum circuit, whose qubits start in |0⟩ and are all measured after the last gate.

    Attributes:
        width: the number of qubits.
        gates: the gates, in the order in which they are applied.
    """

    width: int
    gates: Sequence[Gate] = ()

    def __post_init__(self) -> None:
        checks.whole("a circuit's width", self.width, 1)
        object.__setattr__(self, "gates", tuple(self.gates))
        for gate in self.gates:
            if max(gate.qubits) >= self.width:
                raise checks.BadValue(
                    f"{gate.name} must act on qubits 0 to {self.width - 1}, got {gate.qubits}"
                )

    @staticmethod
    def from_sdk(circuit: Any) -> "Circuit":
        """Convert a circuit of Qiskit, Cirq or PennyLane, which its own SDK decomposes.

        Qubit q stays qubit q. Qubits with other labels are numbered in Cirq's sorted order, or in
        the order of PennyLane's wires. Measurements at the end are dropped, since every qubit is
        measured anyway.

        Args:
            circuit: Qiskit's `QuantumCircuit`, Cirq's `Circuit`, or PennyLane's tape, or its QNode
                or quantum function with no arguments.

        Returns:
            A circuit of H, X, RY, RZ and CNOT that equals the given one up to a global phase.

        Raises:
            TypeError: if `circuit` is none of those.
            ValueError: if it has a measurement before its end or in another basis, a reset, noise
                or an unbound parameter.
        """
        width, gates = read_circuit(circuit)
        return Circuit(width, [Gate(*gate) for gate in gates])


def pad_to_widest(circuits: Sequence[Circuit]) -> list[Circuit]:
    """Return the circuits with idle qubits added, so that each is as wide as the widest."""
    width = max(circuit.width for circuit in circuits)
    return [
        circuit if circuit.width == width else Circuit(width, circuit.gates) for circuit in circuits
    ]


def side_by_side(circuits: Iterable[Circuit]) -> Circuit:
    """Combine circuits into one wide circuit, in which each takes the next unused qubits."""
    gates, offset = [], 0
    for circuit in circuits:
        for gate in circuit.gates:
            gates.append(Gate(gate.name, tuple(q + offset for q in gate.qubits), gate.angle))
        offset += circuit.width
    return Circuit(offset, gates)
