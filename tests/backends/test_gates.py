"""A gate reaches the backends that declare it. Others get it decomposed, or refuse it."""

import math

import numpy as np
import pytest

import hgqga
from hgqga.backends import BlockingBackend, Device, PiecewiseBackend
from hgqga.ir import Batch, Circuit, Gate
from tests.circuits import cross_entropy, random_circuit, random_qaoa


class Phases(hgqga.Algorithm):
    def search(self, run):
        circuit = Circuit(1, [Gate("H", (0,)), Gate("RZ", (0,), 2 * math.pi / 3), Gate("H", (0,))])
        while True:
            yield (yield [circuit] * 200)


def tossed(**options):
    return hgqga.minimize(sum, [(0, 1)], algorithm=Phases(), maxfev=1000, seed=1, **options)


@pytest.mark.parametrize("bank", [False, True])
def test_a_search_with_rz(bank):
    assert tossed(bank=bank).history.x.mean() == pytest.approx(0.75, abs=0.05)


class OldSimulator(PiecewiseBackend):
    def sample_circuit(self, circuit, shots, seed):
        pytest.fail("it got the circuit")


class OldDevice(BlockingBackend):
    def describe(self, widest):
        return Device("old", qubits=5)

    def execute(self, circuit, shots, seed):
        return np.zeros((shots, circuit.width), bool)


@pytest.mark.parametrize("bank", [False, True])
@pytest.mark.parametrize("kind", [OldSimulator, OldDevice])
def test_a_plugin_that_does_not_know_rz_never_gets_it(kind, bank):
    plugin = kind()
    for backend in plugin, hgqga.get_backend("pool", backends=["numpy", plugin]):
        with pytest.raises(hgqga.BackendError, match=r"the gate RZ.*supports_rz = True"):
            tossed(backend=backend, bank=bank)
    assert getattr(plugin, "jobs_sent", 0) == 0


class Recording(BlockingBackend):
    """An adapter as they were written for release 0.3, which notes the gates that it gets."""

    supports_rz = True

    def __init__(self, **options):
        super().__init__(**options)
        self.gates = set()

    def describe(self, widest):
        return Device("recording", qubits=6)

    def execute(self, circuit, shots, seed):
        self.gates |= {gate.name for gate in circuit.gates}
        return hgqga.get_backend("numpy").run(Batch.of([circuit]), shots, seed)[0]


class TrappedIons(Recording):
    ir_gates = ("RX", "RY", "RZZ")


@pytest.mark.parametrize("in_pool", [False, True])
@pytest.mark.parametrize(
    ("kind", "gates"),
    [(Recording, {"H", "X", "RY", "RZ", "CNOT"}), (TrappedIons, {"RX", "RY", "RZZ"})],
)
def test_a_backend_gets_only_its_own_gates(kind, gates, in_pool):
    plugin, circuit = kind(), random_circuit(4, 40, seed=1)
    backend = hgqga.get_backend("pool", backends=[plugin]) if in_pool else plugin
    (bits,) = backend.run(Batch.of([circuit]), 20_000, seed=1)
    assert plugin.gates == gates
    assert cross_entropy(bits, circuit) == pytest.approx(1, abs=0.05)


def test_a_gate_that_needs_rz_is_refused_without_it():
    with pytest.raises(hgqga.BackendError, match=r"the gate RZZ.*supports_rz = True"):
        OldDevice().run(Batch.of([Circuit(2, [Gate("RZZ", (0, 1), 1.0)])]), 1, seed=1)


def test_an_unknown_gate_cannot_be_declared():
    with pytest.raises(ValueError, match=r"gate in Wrong.ir_gates must be one of"):
        type("Wrong", (OldDevice,), {"ir_gates": ("H", "CZ")})


def test_each_sdk_gets_its_own_rx_and_rzz():
    import cirq
    from qiskit import QuantumCircuit, qasm2

    from hgqga.backends.cirq import to_cirq
    from hgqga.backends.pennylane import to_tape
    from hgqga.backends.transpiler import to_qiskit
    from hgqga.reports.circuit import as_qasm, as_text

    circuit = Circuit(2, [Gate("RX", (0,), 1e-7), Gate("RZZ", (0, 1), 0.5)])
    assert [op.name for op in to_tape(circuit, 1).operations] == ["RX", "IsingZZ"]
    assert [type(op.gate) for op in to_cirq(circuit).all_operations()] == [cirq.Rx, cirq.ZZPowGate]
    text = as_qasm(circuit)
    for read in to_qiskit(circuit), qasm2.loads(text), QuantumCircuit.from_qasm_str(text):
        assert [(op.name, op.params) for op in read.data[:2]] == [("rx", [1e-7]), ("rzz", [0.5])]
    assert "IsingZZ(0.50)" in as_text(circuit, ["a", "b"])


@pytest.mark.parametrize("name", ["numpy", "pennylane", "cirq"])
def test_qaoa_on_each_simulator(name):
    batch = random_qaoa(7, circuits=2)
    for circuit, bits in zip(batch, hgqga.get_backend(name).run(batch, 20_000, 1), strict=True):
        assert cross_entropy(bits, circuit) == pytest.approx(1, abs=0.05)
