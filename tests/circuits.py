"""A few fixed circuits, random ones, and their probabilities by Qiskit."""

from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from hgqga.ir import Batch, Circuit, Gate

COINS = Batch.of([Circuit(8, [Gate("H", (q,)) for q in range(8)])])
PAIRS = Batch.of(
    [Circuit(16, [g for q in range(0, 16, 2) for g in (Gate("X", (q,)), Gate("CNOT", (q, q + 1)))])]
)
STAR = Batch.of([Circuit(7, [Gate("X", (3,)), *(Gate("CNOT", (3, q)) for q in (0, 1, 2, 4, 6))])])


def circuits(width):
    qubit = st.tuples(st.integers(0, width - 1))
    gates = [
        st.builds(Gate, st.sampled_from(["H", "X"]), qubit),
        st.builds(Gate, st.sampled_from(["RY", "RZ"]), qubit, st.floats(-7, 7)),
    ]
    if width > 1:
        pairs = st.permutations(range(width)).map(lambda order: order[:2])
        gates.append(st.builds(Gate, st.just("CNOT"), pairs))
    return st.builds(Circuit, st.just(width), st.lists(st.one_of(gates), max_size=14))


circuit_lists = st.integers(1, 5).flatmap(lambda n: st.lists(circuits(n), min_size=1, max_size=3))


def qiskit_probabilities(circuit):
    """Return a circuit's exact probabilities by Qiskit, with one axis for each qubit."""
    compiled = QuantumCircuit(circuit.width)
    for gate in circuit.gates:
        angles = [] if gate.angle is None else [gate.angle]
        getattr(compiled, gate.name.lower().replace("cnot", "cx"))(*angles, *gate.qubits)
    return Statevector(compiled).probabilities().reshape([2] * circuit.width).T
