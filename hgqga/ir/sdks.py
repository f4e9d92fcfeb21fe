"""Reads circuits of Qiskit, Cirq and PennyLane into plain data, for `Circuit.from_sdk`.

Each SDK decomposes its own circuit into our gates, and is imported only when one of its circuits is
read.
"""

import functools
import inspect
import math
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hgqga import checks
from hgqga.ir.gates import GATES

_PENNYLANE_NO_OPS = ("GlobalPhase", "Identity", "Barrier")
_HOW_TO_PASS_ARGUMENTS = (
    "Pass the QNode itself, or functools.partial(qnode, 0.3) to give it its arguments"
)


class GateData(NamedTuple):
    """A gate's name, qubits and angle, which have not been validated yet."""

    name: str
    qubits: tuple[int, ...]
    angle: float | None = None


class _Reading(NamedTuple):
    """The gates and measurements of an SDK's circuit, before its qubits are renumbered."""

    width: int
    gates: list[GateData]
    measured: Mapping[int, int]  # the qubit that is measured into each of the SDK's bits


def read_circuit(circuit: Any, names: Collection[str]) -> tuple[int, list[GateData]]:
    """Convert an SDK's circuit to a width and gates of these `names`, up to a global phase."""
    packages = {cls.__module__.partition(".")[0] for cls in type(circuit).__mro__}
    if "qiskit" in packages and hasattr(circuit, "find_bit"):
        return _in_order_of_bits(_read_qiskit(circuit, names))
    if "cirq" in packages and hasattr(circuit, "all_operations"):
        return _in_order_of_bits(_read_cirq(circuit, names))
    if ("pennylane" in packages and hasattr(circuit, "operations")) or callable(circuit):
        return _in_order_of_bits(_read_pennylane(circuit, names))
    raise checks.BadType(
        "from_sdk takes Qiskit's QuantumCircuit, Cirq's Circuit, or PennyLane's tape, QNode or "
        f"quantum function; got {checks.quote(circuit)}"
    )


def _in_order_of_bits(reading: _Reading) -> tuple[int, list[GateData]]:
    """Renumber the qubits, so that the one that is measured into bit b becomes qubit b.

    The unmeasured qubits take the other numbers, in order. Return the width and the gates.
    """
    new_number, copies = dict[int, int](), []
    for bit, qubit in sorted(reading.measured.items()):
        if new_number.setdefault(qubit, bit) != bit:  # it is measured into several bits
            copies.append(GateData("CNOT", (new_number[qubit], bit)))
    width = max(reading.width + len(copies), max(reading.measured, default=-1) + 1)
    unmeasured = [qubit for qubit in range(reading.width) if qubit not in new_number]
    free_bits = [bit for bit in range(width) if bit not in reading.measured]
    new_number |= zip(unmeasured, free_bits, strict=False)
    gates = [
        gate._replace(qubits=tuple(new_number[qubit] for qubit in gate.qubits))
        for gate in reading.gates
    ]
    return width, gates + copies


# Qiskit.


def _read_qiskit(circuit: Any, names: Collection[str]) -> _Reading:
    from qiskit import transpile
    from qiskit.exceptions import QiskitError

    if circuit.parameters:
        raise _unsupported(f"the unbound parameter {circuit.parameters[0]}")
    our_names = {GATES[name].qasm: name for name in names}
    try:  # a higher level would drop swaps, and relabel the qubits instead
        decomposed = transpile(circuit, basis_gates=list(our_names), optimization_level=0)
    except QiskitError as error:
        raise _unsupported(error) from error
    gates, used, measured, qubit_of_clbit = [], set[int](), set[int](), {}
    for instruction in decomposed.data:
        name = instruction.name
        qubits = tuple(decomposed.find_bit(qubit).index for qubit in instruction.qubits)
        if name == "measure":
            measured.update(qubits)
            qubit_of_clbit[instruction.clbits[0]] = qubits[0]
        elif name in ("barrier", "delay") or (name == "reset" and qubits[0] not in used):
            continue  # `initialize` begins with resets
        elif name not in our_names:
            raise _unsupported(name)
        elif measured.intersection(qubits):
            raise _unsupported(f"{name} after a measurement")
        else:
            gates.append(GateData(our_names[name], qubits, *map(float, instruction.params)))
            used.update(qubits)
    # `measure_all` adds a register, and leaves any that the circuit had unused.
    written = [register for register in decomposed.cregs if qubit_of_clbit.keys() & set(register)]
    unused = {clbit for register in decomposed.cregs for clbit in register}.difference(*written)
    clbits = enumerate(clbit for clbit in decomposed.clbits if clbit not in unused)
    by_bit = {bit: qubit_of_clbit[clbit] for bit, clbit in clbits if clbit in qubit_of_clbit}
    return _Reading(circuit.num_qubits, gates, by_bit)


# Cirq.


def _read_cirq(circuit: Any, names: Collection[str]) -> _Reading:
    import cirq

    circuit = cirq.unroll_circuit_op(circuit, deep=True, tags_to_check=None)
    if not circuit.are_all_measurements_terminal():
        raise _unsupported("a gate after a measurement")
    labels = {q: q.x if isinstance(q, cirq.LineQubit) else q for q in sorted(circuit.all_qubits())}
    label_indices = _number_qubits(list(labels.values()))
    indices = {qubit: label_indices[label] for qubit, label in labels.items()}
    gates, measurements = [], []
    for operation in circuit.all_operations():
        if isinstance(operation.gate, cirq.MeasurementGate):
            if operation.gate.confusion_map:
                raise _unsupported("readout noise, in a confusion_map")
            measurements.append([indices[qubit] for qubit in operation.qubits])
            inversions = zip(operation.qubits, operation.gate.invert_mask, strict=False)
            gates += [GateData("X", (indices[q],)) for q, is_inverted in inversions if is_inverted]
        elif not cirq.has_unitary(operation) or any(q.dimension != 2 for q in operation.qubits):
            raise _unsupported(operation)
        else:
            gates += _decompose_cirq(operation, indices, names)
    measured = measurements[0] if len(measurements) == 1 else []  # several keys have no order
    return _Reading(max(indices.values(), default=-1) + 1, gates, dict(enumerate(measured)))


def _decompose_cirq(
    operation: Any, indices: dict[Any, int], names: Collection[str]
) -> Iterator[GateData]:
    """Yield gates of these `names` that make up a Cirq operation. `indices` numbers its qubits."""
    import cirq

    gate, qubits = operation.gate, tuple(indices[qubit] for qubit in operation.qubits)
    powers = {"RX": cirq.XPowGate, "RY": cirq.YPowGate, "RZ": cirq.ZPowGate, "RZZ": cirq.ZZPowGate}
    if fixed := [name for name in ("H", "X", "CNOT") if gate == getattr(cirq, name)]:
        yield GateData(fixed[0], qubits)
    elif rotation := [name for name in names if isinstance(gate, powers.get(name, ()))]:
        yield GateData(rotation[0], qubits, math.pi * gate.exponent)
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
            yield from _decompose_cirq(part, indices, names)


# PennyLane.


def _read_pennylane(circuit: Any, names: Collection[str]) -> _Reading:
    import pennylane as qml

    tape, device_wires = _make_tape(circuit)
    for measurement in tape.measurements:
        if measurement.obs is not None and not _is_diagonal(measurement.obs):
            raise _unsupported(measurement)
    our_names = {GATES[name].pennylane: name for name in names}

    def is_rzz(operation: Any) -> bool:  # as PennyLane's QAOA layers write it
        return "RZZ" in names and operation.name == "MultiRZ" and len(operation.wires) == 2

    gate_set = {*our_names, "RX", *_PENNYLANE_NO_OPS}
    try:
        (decomposed,), _ = qml.transforms.decompose(
            tape, gate_set=gate_set, stopping_condition=is_rzz
        )
    except (RecursionError, qml.exceptions.DecompositionUndefinedError) as error:
        raise _unsupported(error) from error
    indices = _number_qubits(list(dict.fromkeys([*device_wires, *tape.wires, *decomposed.wires])))
    gates = []
    for operation in decomposed.operations:
        qubits = tuple(indices[wire] for wire in operation.wires)
        if name := "RZZ" if is_rzz(operation) else our_names.get(operation.name):
            gates.append(GateData(name, qubits, *operation.parameters))
        elif operation.name == "RX":  # PennyLane does not decompose it
            hadamard = GateData("H", qubits)
            gates += [hadamard, GateData("RZ", qubits, *operation.parameters), hadamard]
        elif operation.name not in _PENNYLANE_NO_OPS:
            raise _unsupported(operation.name)
    measured = []
    if len(tape.measurements) == 1 and tape.measurements[0].obs is None:  # bits, not a value
        measured = [indices[wire] for wire in tape.measurements[0].wires or device_wires]
    return _Reading(max(indices.values(), default=-1) + 1, gates, dict(enumerate(measured)))


def _make_tape(circuit: Any) -> tuple[Any, list[Any]]:
    """Return the tape of a PennyLane circuit, after its transforms, and its device's wires."""
    import pennylane as qml

    if not callable(circuit):
        return circuit, []
    try:
        inspect.signature(circuit).bind()
    except TypeError as error:
        message = f"from_sdk cannot call the circuit: {error}. {_HOW_TO_PASS_ARGUMENTS}"
        raise checks.BadType(message) from None
    call = functools.partial(circuit)  # this unwraps a partial, whose `func` may be a QNode
    if not isinstance(qnode := call.func, qml.QNode):
        tape = qml.tape.make_qscript(circuit)()
        if not tape.wires:
            raise checks.BadValue(
                f"the function applies no gate. Does it call a QNode? {_HOW_TO_PASS_ARGUMENTS}"
            )
        return tape, []
    device = qnode.device
    if hasattr(device, "original_device"):  # as `insert` and `add_noise` make it
        raise _unsupported("a device under a transform, which may add noise")
    if getattr(device, "readout_err", None):
        raise _unsupported("a device with readout noise")
    tapes, _ = qml.workflow.construct_batch(qnode, level="user")(*call.args, **call.keywords)
    if len(tapes) != 1:
        raise _unsupported(f"a QNode whose transforms make {len(tapes)} circuits")
    return tapes[0], list(device.wires or ())


def _is_diagonal(observable: Any) -> bool:
    """Return True if a PennyLane observable is measured in the computational basis."""
    if (paulis := observable.pauli_rep) is not None:
        return all(set(word.values()) <= {"Z"} for word in paulis)
    if not observable.diagonalizing_gates():
        return True
    matrix = observable.matrix()
    return bool(np.allclose(matrix, np.diag(np.diag(matrix))))


# All three.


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
