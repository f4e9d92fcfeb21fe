"""`Circuit.from_sdk`, against each SDK's own simulator and against Grover's known result."""

import functools
import math

import cirq
import numpy as np
import pennylane as qml
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.random import random_circuit
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.quantum_info import Statevector
from qiskit.transpiler import CouplingMap

from hgqga import get_backend
from hgqga.backends.states import probabilities
from hgqga.ir import Batch, Circuit, Gate

MARKED = [1, 1, 0, 1]
FOUND = math.sin(5 * math.asin(1 / 4)) ** 2  # after two iterations on 16 states


def exact(circuit):
    return probabilities(Batch.of([Circuit.from_sdk(circuit)]))[0]


def grover_in_qiskit():
    circuit, every = QuantumCircuit(4), range(4)
    circuit.h(every)
    for _ in range(2):
        circuit.x(2)
        circuit.mcp(math.pi, [0, 1, 2], 3)
        circuit.x(2)
        circuit.h(every)
        circuit.x(every)
        circuit.mcp(math.pi, [0, 1, 2], 3)
        circuit.x(every)
        circuit.h(every)
    circuit.measure_all()
    return circuit


def grover_in_cirq():
    qubits = cirq.LineQubit.range(4)
    oracle = cirq.Z(qubits[3]).controlled_by(*qubits[:3], control_values=MARKED[:3])
    turn = [cirq.H.on_each(qubits), cirq.X.on_each(qubits)]
    iteration = [oracle, turn, cirq.Z(qubits[3]).controlled_by(*qubits[:3]), turn[::-1]]
    return cirq.Circuit(cirq.H.on_each(qubits), iteration * 2, cirq.measure(*qubits))


def grover_in_pennylane():
    @qml.qnode(qml.device("default.qubit", wires=4))
    def circuit():
        for wire in range(4):
            qml.Hadamard(wire)
        for _ in range(2):
            qml.FlipSign(MARKED, wires=range(4))
            qml.GroverOperator(wires=range(4))
        return qml.probs()

    return circuit


@pytest.mark.parametrize("make", [grover_in_qiskit, grover_in_cirq, grover_in_pennylane])
def test_grovers_search(make):
    assert round(FOUND, 4) == 0.9084
    batch = Batch.of([Circuit.from_sdk(make())])
    assert probabilities(batch)[0, 0b1101] == pytest.approx(FOUND)
    for name in "numpy", "cirq", "pennylane":
        (bits,) = get_backend(name).run(batch, 4000, seed=1)
        assert (bits == MARKED).all(axis=1).mean() == pytest.approx(FOUND, abs=0.018)


@pytest.mark.parametrize("seed", range(4))
def test_random_circuits(seed):
    circuit = random_circuit(4, 4, max_operands=3, seed=seed)
    circuit.swap(0, 3)
    assert exact(circuit) == pytest.approx(Statevector(circuit).reverse_qargs().probabilities())
    qubits = cirq.LineQubit.range(3)
    circuit = cirq.testing.random_circuit(qubits, 8, 1, random_state=seed)
    circuit += cirq.FSimGate(0.3, seed)(*qubits[1:]), cirq.H.on_each(qubits)
    assert exact(circuit) == pytest.approx(abs(circuit.final_state_vector()) ** 2, abs=1e-6)
    weights = np.random.default_rng(seed).uniform(0, 6, (2, 3, 3))
    gates = [qml.StronglyEntanglingLayers(weights, [2, 0, 1]), qml.IsingXY(1.0, [0, 1]), qml.SX(0)]
    tape = qml.tape.QuantumScript(gates, [qml.probs(wires=range(3))])
    assert exact(tape) == pytest.approx(qml.execute([tape], qml.device("default.qubit"))[0])


def test_our_own_gates_and_the_qubits_numbers_stay():
    expected = Circuit(4, [Gate("H", (3,)), Gate("CNOT", (3, 1)), Gate("RY", (1,), 0.5)])
    in_qiskit, (first, second) = QuantumCircuit(4), map(cirq.LineQubit, (3, 1))
    in_qiskit.h(3)
    in_qiskit.cx(3, 1)
    in_qiskit.ry(0.5, 1)
    in_cirq = cirq.Circuit(cirq.H(first), cirq.CNOT(first, second), cirq.ry(0.5)(second))

    def in_pennylane():
        qml.Hadamard(3)
        qml.CNOT([3, 1])
        qml.RY(0.5, 1)

    assert [Circuit.from_sdk(c) for c in (in_qiskit, in_cirq, in_pennylane)] == [expected] * 3


def test_a_prepared_state_and_named_qubits():
    circuit = QuantumCircuit(1)
    circuit.initialize([0.6, 0.8j])
    assert exact(circuit) == pytest.approx([0.36, 0.64])
    first, second = cirq.NamedQubit("a"), cirq.NamedQubit("b")
    inverted = cirq.Circuit(cirq.measure(second, invert_mask=(True,)), cirq.measure(first))
    assert exact(inverted) == pytest.approx([0, 1, 0, 0])
    assert exact(lambda: (qml.Identity("b"), qml.X("a"))) == pytest.approx([0, 1, 0, 0])


def in_qiskit(*steps):
    circuit = QuantumCircuit(1, 1)
    for name, *arguments in steps:
        getattr(circuit, name)(*arguments)
    return circuit


Q = cirq.LineQubit(0)


@pytest.mark.parametrize(
    ("circuit", "said"),
    [
        (in_qiskit(("measure", 0, 0), ("h", 0)), "h after a measurement"),
        (in_qiskit(("h", 0), ("reset", 0)), "got reset"),
        (in_qiskit(("ry", Parameter("a"), 0)), "unbound parameter a"),
        (cirq.Circuit(cirq.measure(Q), cirq.H(Q)), "a gate after a measurement"),
        (cirq.Circuit(cirq.depolarize(0.1)(Q)), "depolarize"),
        (lambda: qml.measure(0), "MidMeasure"),
        (lambda: qml.sample(qml.X(0)), "computational basis"),
        ("OPENQASM 2.0;", "from_sdk takes"),
    ],
)
@pytest.mark.filterwarnings("ignore:Operator .* does not define a decomposition")
def test_what_is_no_unitary_circuit(circuit, said):
    with pytest.raises((ValueError, TypeError), match=said):
        Circuit.from_sdk(circuit)


def measured_bits(circuit, **options):
    (bits,) = get_backend("numpy").run(Batch.of([Circuit.from_sdk(circuit, **options)]), 1, 0)
    return "".join(map(str, bits[0].astype(int)))


def test_rx_and_rzz_are_kept_only_on_request():
    in_qiskit, qubits = QuantumCircuit(2), cirq.LineQubit.range(2)
    in_qiskit.rx(0.5, 0)
    in_qiskit.rzz(0.25, 0, 1)
    in_qiskit.rx(1.0, 1)
    in_cirq = cirq.Circuit(
        cirq.rx(0.5)(qubits[0]), cirq.ZZ(*qubits) ** (0.25 / math.pi), cirq.rx(1.0)(qubits[1])
    )
    in_pennylane = [
        qml.tape.QuantumScript([qml.RX(0.5, 0), coupling(0.25, [0, 1]), qml.RX(1.0, 1)])
        for coupling in (qml.IsingZZ, qml.MultiRZ)
    ]
    for circuit in in_qiskit, in_cirq, *in_pennylane:
        kept = Circuit.from_sdk(circuit, lower=False).gates
        assert [gate.name for gate in kept] == ["RX", "RZZ", "RX"]
        assert [gate.angle for gate in kept] == pytest.approx([0.5, 0.25, 1.0])
        assert not {"RX", "RZZ"} & {gate.name for gate in Circuit.from_sdk(circuit).gates}
        assert exact(circuit) == pytest.approx(exact(in_qiskit))


@pytest.mark.parametrize("device", [{}, {"coupling_map": CouplingMap.from_line(5)}], ids=len)
@pytest.mark.parametrize("level", range(4))
def test_a_transpiled_circuit_keeps_qiskits_bits(level, device):
    circuit = QuantumCircuit(3)
    circuit.x(0)
    circuit.swap(0, 2)
    circuit.measure_all()
    compiled = transpile(circuit, optimization_level=level, seed_transpiler=1, **device)
    assert measured_bits(compiled)[:3] == "001"


@pytest.mark.parametrize(
    ("qubits", "clbits", "expected"),
    [
        ([0, 1, 2], [2, 0, 1], "001"),
        ([0], [1], "010"),
        ([0, 0], [0, 2], "1010"),
        ([0, 1], [0, 0], "010"),  # the later measurement overwrites the earlier
        ([0], [4], "00001"),
    ],
)
def test_each_of_qiskits_bits_is_ours(qubits, clbits, expected):
    circuit = QuantumCircuit(3, 5)
    circuit.x(0)
    circuit.measure(qubits, clbits)
    assert measured_bits(circuit) == expected
    (outcome,) = BasicSimulator().run(circuit, shots=1).result().get_counts()
    assert all(outcome[::-1][bit] == expected[bit] for bit in clbits)


def test_a_register_that_measure_all_leaves_unused_does_not_count():
    circuit = QuantumCircuit(2, 2)
    circuit.x(1)
    circuit.measure_all()
    assert measured_bits(circuit) == "01"


def flip_wire_0(measure=qml.probs, device=None):
    @qml.qnode(device or qml.device("default.qubit", wires=3))
    def circuit(angle=math.pi):
        qml.RX(angle, 0)
        return measure()

    return circuit


def test_the_order_of_a_measurement_in_cirq_and_pennylane():
    a, b, c = cirq.LineQubit.range(3)
    assert measured_bits(cirq.Circuit(cirq.X(a), cirq.measure(c, a, b))) == "010"
    assert measured_bits(flip_wire_0(lambda: qml.probs(wires=[2, 0, 1]))) == "010"
    assert measured_bits(flip_wire_0(device=qml.device("default.qubit", wires=[2, 1, 0]))) == "001"


def test_a_qnode_with_a_transform_an_observable_or_arguments():
    assert measured_bits(qml.map_wires(flip_wire_0(), {0: 2})) == "001"
    energy = qml.Z(0) @ qml.Z(1) + 0.5 * qml.Z(2)
    assert measured_bits(flip_wire_0(lambda: qml.expval(energy))) == "100"
    assert measured_bits(functools.partial(flip_wire_0(), 0.0)) == "000"


MIXED = qml.device("default.mixed", wires=3)


@pytest.mark.parametrize(
    ("circuit", "said"),
    [
        (qml.noise.insert(flip_wire_0(device=MIXED), qml.BitFlip, 0.1), "BitFlip"),
        (flip_wire_0(device=qml.noise.insert(MIXED, qml.BitFlip, 0.1)), "may add noise"),
        (flip_wire_0(device=qml.device("default.mixed", wires=1, readout_prob=0.1)), "readout"),
        (cirq.Circuit(cirq.measure(Q, confusion_map={(0,): np.full((2, 2), 0.5)})), "readout"),
        (flip_wire_0(lambda: qml.expval(qml.Z(0) + qml.X(1))), "computational basis"),
        (lambda: flip_wire_0()(0.3), "functools.partial"),
        (lambda angle: qml.RX(angle, 0), "functools.partial"),
    ],
)
@pytest.mark.filterwarnings("ignore:Operator .* does not define a decomposition")
def test_nothing_is_dropped_in_silence(circuit, said):
    with pytest.raises((ValueError, TypeError), match=said):
        Circuit.from_sdk(circuit)
