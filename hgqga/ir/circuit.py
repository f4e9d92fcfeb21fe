"""One circuit, as plain gates."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from hgqga import checks
from hgqga.ir.sdks import read_circuit

ARITY = {"H": 1, "X": 1, "RY": 1, "RZ": 1, "CNOT": 2}
ROTATIONS = ("RY", "RZ")  # the gates that have an angle


@dataclass(frozen=True)
class Gate:
    """`H`, `X`, `RY` or `RZ` (which have an angle), or `CNOT` (whose qubits are control, target).

    >>> Gate("CNOT", (0, 0))
    Traceback (most recent call last):
    hgqga.checks.BadValue: CNOT acts on 2 different qubit(s), got (0, 0)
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
    """`width` qubits that start in |0⟩, pass through `gates` in order, and are all measured."""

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
        """A circuit of Qiskit, Cirq or PennyLane, which its own SDK decomposes into our gates.

        Qubit q stays qubit q. Measurements at the end are dropped, since every qubit is measured.
        """
        width, gates = read_circuit(circuit)
        return Circuit(width, [Gate(*gate) for gate in gates])


def widened(circuits: Sequence[Circuit]) -> list[Circuit]:
    """The circuits, with idle qubits that make each as wide as the widest."""
    width = max(circuit.width for circuit in circuits)
    return [each if each.width == width else Circuit(width, each.gates) for each in circuits]


def side_by_side(circuits: Iterable[Circuit]) -> Circuit:
    """One circuit, in which each of these has the next qubits."""
    gates, offset = [], 0
    for circuit in circuits:
        for gate in circuit.gates:
            gates.append(Gate(gate.name, tuple(q + offset for q in gate.qubits), gate.angle))
        offset += circuit.width
    return Circuit(offset, gates)
