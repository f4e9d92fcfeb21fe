"""`Gate` and `Circuit`: one circuit as a plain list of gates."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from hgqga import checks
from hgqga.ir.gates import ALL_GATES, BASIC_GATES, GATES
from hgqga.ir.sdks import read_circuit


@dataclass(frozen=True)
class Gate:
    """One quantum gate, and the qubits that it acts on.

    >>> Gate("CNOT", (0, 0))
    Traceback (most recent call last):
    hgqga.checks.BadValue: CNOT acts on 2 different qubit(s), got (0, 0)

    Attributes:
        name: "H", "X", "RX", "RY", "RZ", "CNOT" or "RZZ". RX(θ) is exp(−iθX/2), RY and RZ are
            alike, and RZZ(θ) is exp(−iθ Z⊗Z/2).
        qubits: the indices of its qubits, from 0. A CNOT has its control, then its target.
        angle: a rotation's θ, in radians. It is None for H, X and CNOT.
    """

    name: str
    qubits: tuple[int, ...]
    angle: float | None = None

    def __post_init__(self) -> None:
        # Circuits have many gates, so the slower checks are left to values that look wrong.
        name, qubits, angle = self.name, self.qubits, self.angle
        if type(name) is not str or name not in GATES:
            checks.keys("gate", [name], GATES)
        gate_type = GATES[name]
        if type(qubits) is not tuple or not all(type(q) is int and q >= 0 for q in qubits):
            qubits = tuple(checks.whole(f"a qubit of {name}", q, 0) for q in qubits)
            object.__setattr__(self, "qubits", qubits)
        if not len(qubits) == len(set(qubits)) == gate_type.qubits:
            raise checks.BadValue(
                f"{name} acts on {gate_type.qubits} different qubit(s), got {qubits}"
            )
        if not gate_type.has_angle:
            if angle is not None:
                raise checks.BadValue(f"{name} takes no angle, got {angle}")
        elif type(angle) is not float or not math.isfinite(angle):
            object.__setattr__(self, "angle", checks.real(f"the angle of {name}", angle))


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
    def from_sdk(circuit: Any, lower: bool = True) -> "Circuit":
        """Convert a circuit of Qiskit, Cirq or PennyLane, which its own SDK decomposes.

        Bit b of the result is what the SDK measures into its bit b, and unmeasured qubits take the
        other bits. If no measurement gives an order, qubit q stays qubit q, and qubits with other
        labels are numbered in Cirq's sorted order, or in the order of PennyLane's wires.

        Args:
            circuit: Qiskit's `QuantumCircuit`, Cirq's `Circuit`, or PennyLane's tape, or its QNode
                or quantum function with no arguments. `functools.partial` can supply those.
            lower: True to get only H, X, RY, RZ and CNOT. False keeps RX and RZZ too.

        Returns:
            A circuit that equals the given one up to a global phase.

        Raises:
            TypeError: if `circuit` is none of those.
            ValueError: if it has a measurement before its end or in another basis, a reset, noise
                or an unbound parameter.
        """
        names = BASIC_GATES if checks.flag("lower", lower) else ALL_GATES
        width, gates = read_circuit(circuit, names)
        return Circuit(width, [Gate(*gate) for gate in gates])


def count_two_qubit_gates(circuit: Circuit) -> int:
    """Return the number of a circuit's gates that act on two qubits."""
    return sum(len(gate.qubits) == 2 for gate in circuit.gates)


def moments_of(circuit: Circuit) -> list[int]:
    """Return the earliest moment, from 0, at which each gate can act, if a gate takes one moment.

    >>> moments_of(Circuit(3, [Gate("H", (0,)), Gate("CNOT", (0, 1)), Gate("X", (2,))]))
    [0, 1, 0]
    """
    free_from, moments = [0] * circuit.width, []
    for gate in circuit.gates:
        first, last = gate.qubits[0], gate.qubits[-1]
        moment = max(free_from[first], free_from[last])
        free_from[first] = free_from[last] = moment + 1
        moments.append(moment)
    return moments


@dataclass(frozen=True)
class CircuitSize:
    """What a circuit asks of a device, in the form in which it is sent.

    Attributes:
        two_qubit_gates: the number of gates on two qubits.
        depth: the number of moments, if each gate takes one.
        qubits: the names of the device's qubits that it uses, if they are known.
        seconds: the time from its first gate to the end of its measurements, if that is known.
    """

    two_qubit_gates: int
    depth: int
    qubits: Sequence[str] = ()
    seconds: float = 0.0


def circuit_size(circuit: Circuit) -> CircuitSize:
    """Count the two-qubit gates and the depth of a circuit of our own gates."""
    return CircuitSize(count_two_qubit_gates(circuit), max(moments_of(circuit), default=-1) + 1)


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
