"""Reads circuits of Qiskit, Cirq and PennyLane into plain data, for `Circuit.from_sdk`.

Each SDK decomposes its own circuit into H, X, RY, RZ and CNOT, and is imported only when one of
its circuits is read.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

from hgqga import checks

_QISKIT_NAMES = {"h": "H", "x": "X", "ry": "RY", "rz": "RZ", "cx": "CNOT"}
_PENNYLANE_NAMES = {"Hadamard": "H", "PauliX": "X", "RY": "RY", "RZ": "RZ", "CNOT": "CNOT"}
_PENNYLANE_NO_OPS = ("GlobalPhase", "Identity", "Barrier")


class GateData(NamedTuple):
    """A gate's name, qubits and angle, which have not been validated yet."""

    name: str
    qubits: tuple[int, ...]
    angle: float | None = None


def read_circuit(circuit: Any) -> tuple[int, list[GateData]]:
    """Convert an SDK's circuit to a width and a list of gates, up to a global phase."""
    packages = {cls.__module__.partition(".")[0] for cls in type(circuit).__mro__}
    if "qiskit" in packages and hasattr(circuit, "find_bit"):
        return _read_qiskit(circuit)
    if "cirq" in packages and hasattr(circuit, "all_operations"):
        return _read_cirq(circuit)
    if ("pennylane" in packages and hasattr(circuit, "operations")) or callable(circuit):
        return _read_pennylane(circuit)
    raise checks.BadType(
        "from_sdk takes Qiskit's QuantumCircuit, Cirq's Circuit, or PennyLane's tape, QNode or "
        f"quantum function; got {checks.quote(circuit)}"
    )


def _read_qiskit(circuit: Any) -> tuple[int, list[GateData]]:
    from qiskit import transpile
    from qiskit.exceptions import QiskitError

    if circuit.parameters:
        raise _unsupported(f"the unbound parameter {circuit.parameters[0]}")
    try:  # a higher level would drop swaps, and relabel the qubits instead
        decomposed = transpile(circuit, basis_gates=list(_QISKIT_NAMES), optimization_level=0)
    except QiskitError as error:
        raise _unsupported(error) from error
    gates, used, measured = [], set[int](), set[int]()
    for instruction in decomposed.data:
        name = instruction.name
        qubits = tuple(decomposed.find_bit(qubit).index for qubit in instruction.qubits)
        if name == "measure":
            measured.update(qubits)
        elif name in ("barrier", "delay") or (name == "reset" and qubits[0] not in used):
            continue  # `initialize` begins with resets
        elif name not in _QISKIT_NAMES:
            raise _unsupported(name)
        elif measured.intersection(qubits):
            raise _unsupported(f"{name} after a measurement")
        else:
            gates.append(GateData(_QISKIT_NAMES[name], qubits, *map(float, instruction.params)))
            used.update(qubits)
    return circuit.num_qubits, gates


def _read_cirq(circuit: Any) -> tuple[int, list[GateData]]:
    import cirq

    circuit = cirq.unroll_circuit_op(circuit, deep=True, tags_to_check=None)
    if not circuit.are_all_measurements_terminal():
        raise _unsupported("a gate after a measurement")
    labels = {q: q.x if isinstance(q, cirq.LineQubit) else q for q in sorted(circuit.all_qubits())}
    label_indices = _number_qubits(list(labels.values()))
    indices = {qubit: label_indices[label] for qubit, label in labels.items()}
    gates = []
    for operation in circuit.all_operations():
        if isinstance(operation.gate, cirq.MeasurementGate):
            inversions = zip(operation.qubits, operation.gate.invert_mask, strict=False)
            gates += [GateData("X", (indices[q],)) for q, is_inverted in inversions if is_inverted]
        elif not cirq.has_unitary(operation) or any(q.dimension != 2 for q in operation.qubits):
            raise _unsupported(operation)
        else:
            gates += _decompose_cirq(operation, indices)
    return max(indices.values(), default=-1) + 1, gates


def _decompose_cirq(operation: Any, indices: dict[Any, int]) -> Iterator[GateData]:
    """Yield the gates that make up a unitary Cirq operation. `indices` numbers Cirq's qubits."""
    import cirq

    gate, qubits = operation.gate, tuple(indices[qubit] for qubit in operation.qubits)
    if names := [name for name in ("H", "X", "CNOT") if gate == getattr(cirq, name)]:
        yield GateData(names[0], qubits)
    elif isinstance(gate, cirq.YPowGate):
        yield GateData("RY", qubits, math.pi * gate.exponent)
    elif isinstance(gate, cirq.ZPowGate):
        yield GateData("RZ", qubits, math.pi * gate.exponent)
    elif gate == cirq.CZ:
        yield from (GateData("H", qubits[1:]), GateData("CNOT", qubits), GateData("H", qubits[1:]))
    elif len(qubits) == 1:
        angles = cirq.deconstruct_single_qubit_matrix_into_angles(cirq.unitary(operation))
        rotations = zip(("RZ", "RY", "RZ"), angles, strict=True)
        yield from (GateData(name, qubits, angle) for name, angle in rotations if angle)
    elif qubits:  # an operation on no qubits is a global phase
        decomposed = cirq.optimize_for_target_gateset(
            cirq.Circuit(operation), gateset=cirq.CZTargetGateset(), ignore_failures=False
        )
        for part in decomposed.all_operations():
            yield from _decompose_cirq(part, indices)


def _read_pennylane(circuit: Any) -> tuple[int, list[GateData]]:
    import pennylane as qml

    device_wires = []
    if isinstance(circuit, qml.QNode):
        circuit, device_wires = circuit.func, list(circuit.device.wires or ())
    tape = qml.tape.make_qscript(circuit)() if callable(circuit) else circuit
    for measurement in tape.measurements:
        if measurement.obs is not None and measurement.diagonalizing_gates():
            raise _unsupported(measurement)
    gate_set = {*_PENNYLANE_NAMES, "RX", *_PENNYLANE_NO_OPS}
    try:
        (decomposed,), _ = qml.transforms.decompose(tape, gate_set=gate_set)
    except (RecursionError, qml.exceptions.DecompositionUndefinedError) as error:
        raise _unsupported(error) from error
    indices = _number_qubits(list(dict.fromkeys([*device_wires, *tape.wires, *decomposed.wires])))
    gates = []
    for operation in decomposed.operations:
        qubits = tuple(indices[wire] for wire in operation.wires)
        if operation.name in _PENNYLANE_NAMES:
            gates.append(GateData(_PENNYLANE_NAMES[operation.name], qubits, *operation.parameters))
        elif operation.name == "RX":  # PennyLane does not decompose it
            hadamard = GateData("H", qubits)
            gates += [hadamard, GateData("RZ", qubits, *operation.parameters), hadamard]
        elif operation.name not in _PENNYLANE_NO_OPS:
            raise _unsupported(operation.name)
    return max(indices.values(), default=-1) + 1, gates


def _number_qubits(labels: Sequence[Any]) -> dict[Hashable, int]:
    """Map qubit labels to indices: to themselves if all are integers from 0, or else in order."""
    if all(hasattr(label, "__index__") and label >= 0 for label in labels):
        return {label: int(label) for label in labels}
    return {label: index for index, label in enumerate(labels)}


def _unsupported(what: object) -> checks.BadValue:
    """Return the error for a circuit that holds `what`, which cannot be expressed in our gates."""
    return checks.BadValue(
        "a circuit must be unitary gates with numbers for their parameters, and be measured only "
        f"at its end, in the computational basis; got {what}"
    )
