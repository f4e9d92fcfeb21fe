"""Circuits of Qiskit, Cirq and PennyLane as ours. An SDK is imported only for its own circuit."""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

from hgqga import checks
from hgqga.ir.circuit import Circuit, Gate


def converted(circuit: Any) -> Circuit:
    """The same circuit in our gates, but for a global phase."""
    packages = {kind.__module__.partition(".")[0] for kind in type(circuit).__mro__}
    if "qiskit" in packages and hasattr(circuit, "find_bit"):
        return _from_qiskit(circuit)
    if "cirq" in packages and hasattr(circuit, "all_operations"):
        return _from_cirq(circuit)
    if ("pennylane" in packages and hasattr(circuit, "operations")) or callable(circuit):
        return _from_pennylane(circuit)
    raise checks.BadType(
        "from_sdk takes Qiskit's QuantumCircuit, Cirq's Circuit, or PennyLane's tape, QNode or "
        f"quantum function; got {checks.quote(circuit)}"
    )


def _refusal(what: object) -> checks.BadValue:
    return checks.BadValue(
        "a circuit must be unitary gates with numbers for their parameters, and be measured only "
        f"at its end, in the computational basis; got {what}"
    )


def _places(labels: Sequence[Any]) -> dict[Hashable, int]:
    """Each qubit's place: its own number if all are numbers from 0, or else its turn."""
    if all(hasattr(label, "__index__") and label >= 0 for label in labels):
        return {label: int(label) for label in labels}
    return {label: place for place, label in enumerate(labels)}


def _from_qiskit(circuit: Any) -> Circuit:
    from qiskit import transpile
    from qiskit.exceptions import QiskitError

    names = {"h": "H", "x": "X", "ry": "RY", "rz": "RZ", "cx": "CNOT"}
    if circuit.parameters:
        raise _refusal(f"the unbound parameter {circuit.parameters[0]}")
    try:  # a higher level would drop swaps, and relabel the qubits instead
        plain = transpile(circuit, basis_gates=[*names], optimization_level=0)
    except QiskitError as error:
        raise _refusal(error) from error
    gates, used, measured = [], set[int](), set[int]()
    for step in plain.data:
        qubits = tuple(plain.find_bit(qubit).index for qubit in step.qubits)
        if step.name == "measure":
            measured.update(qubits)
        elif step.name in ("barrier", "delay") or (step.name == "reset" and qubits[0] not in used):
            continue  # `initialize` begins with resets
        elif step.name not in names or measured.intersection(qubits):
            raise _refusal(step.name + " after a measurement" * (step.name in names))
        else:
            gates.append(Gate(names[step.name], qubits, *map(float, step.params)))
            used.update(qubits)
    return Circuit(circuit.num_qubits, gates)


def _from_cirq(circuit: Any) -> Circuit:
    import cirq

    circuit = cirq.unroll_circuit_op(circuit, deep=True, tags_to_check=None)
    if not circuit.are_all_measurements_terminal():
        raise _refusal("a gate after a measurement")
    qubits = sorted(circuit.all_qubits())
    labels = {q: q.x if isinstance(q, cirq.LineQubit) else q for q in qubits}
    places, gates = _places(list(labels.values())), list[Gate]()
    for step in circuit.all_operations():
        at = {qubit: places[labels[qubit]] for qubit in step.qubits}
        if isinstance(step.gate, cirq.MeasurementGate):
            inverted = zip(at.values(), step.gate.invert_mask, strict=False)
            gates += [Gate("X", (qubit,)) for qubit, is_inverted in inverted if is_inverted]
        elif not cirq.has_unitary(step) or any(qubit.dimension != 2 for qubit in step.qubits):
            raise _refusal(step)
        else:
            gates += _cirq_gates(step, at)
    return Circuit(max(places.values(), default=-1) + 1, gates)


def _cirq_gates(step: Any, places: dict[Any, int]) -> Iterator[Gate]:
    """One of Cirq's operations. Those that we have too stay as they are."""
    import cirq

    at, gate = tuple(places[qubit] for qubit in step.qubits), step.gate
    if same := [name for name in ("H", "X", "CNOT") if gate == getattr(cirq, name)]:
        yield Gate(same[0], at)
    elif isinstance(gate, cirq.YPowGate | cirq.ZPowGate):
        yield Gate("RY" if isinstance(gate, cirq.YPowGate) else "RZ", at, math.pi * gate.exponent)
    elif gate == cirq.CZ:
        yield from (Gate("H", at[1:]), Gate("CNOT", at), Gate("H", at[1:]))
    elif len(at) == 1:
        angles = cirq.deconstruct_single_qubit_matrix_into_angles(cirq.unitary(step))
        turns = zip(("RZ", "RY", "RZ"), angles, strict=True)
        yield from (Gate(name, at, angle) for name, angle in turns if angle)
    elif at:  # or else it is a global phase
        options = {"gateset": cirq.CZTargetGateset(), "ignore_failures": False}
        for part in cirq.optimize_for_target_gateset(
            cirq.Circuit(step), **options
        ).all_operations():
            yield from _cirq_gates(part, places)


def _from_pennylane(circuit: Any) -> Circuit:
    import pennylane as qml

    names = {"Hadamard": "H", "PauliX": "X", "RY": "RY", "RZ": "RZ", "CNOT": "CNOT"}
    wires = []
    if isinstance(circuit, qml.QNode):
        circuit, wires = circuit.func, list(circuit.device.wires or ())
    tape = qml.tape.make_qscript(circuit)() if callable(circuit) else circuit
    for measurement in tape.measurements:
        if measurement.obs is not None and measurement.diagonalizing_gates():
            raise _refusal(measurement)
    idle = ("GlobalPhase", "Identity", "Barrier")
    try:
        (plain,), _ = qml.transforms.decompose(tape, gate_set={*names, "RX", *idle})
    except (RecursionError, qml.exceptions.DecompositionUndefinedError) as error:
        raise _refusal(error) from error
    places, gates = _places(list(dict.fromkeys([*wires, *tape.wires, *plain.wires]))), []
    for step in plain.operations:
        at = tuple(places[wire] for wire in step.wires)
        if step.name in names:
            gates.append(Gate(names[step.name], at, *step.parameters))
        elif step.name == "RX":  # PennyLane takes it for elementary
            gates += [Gate("H", at), Gate("RZ", at, *step.parameters), Gate("H", at)]
        elif step.name not in idle:
            raise _refusal(step.name)
    return Circuit(max(places.values(), default=-1) + 1, gates)
