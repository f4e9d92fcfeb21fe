"""A few fixed circuits, random ones, and their probabilities by Qiskit."""

import numpy as np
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
        st.builds(Gate, st.sampled_from(["RX", "RY", "RZ"]), qubit, st.floats(-7, 7)),
    ]
    if width > 1:
        pairs = st.permutations(range(width)).map(lambda order: order[:2])
        gates.append(st.builds(Gate, st.just("CNOT"), pairs))
        gates.append(st.builds(Gate, st.just("RZZ"), pairs, st.floats(-7, 7)))
    return st.builds(Circuit, st.just(width), st.lists(st.one_of(gates), max_size=14))


circuit_lists = st.integers(1, 5).flatmap(lambda n: st.lists(circuits(n), min_size=1, max_size=3))


def random_circuit(width, length, seed, names=("H", "X", "RX", "RY", "RZ", "CNOT", "RZZ")):
    rng, gates = np.random.default_rng(seed), []
    for name in rng.choice(names, length).tolist():
        qubits = rng.permutation(width)[: 2 if name in ("CNOT", "RZZ") else 1]
        gates.append(Gate(name, qubits, rng.uniform(-7, 7) if name[0] == "R" else None))
    return Circuit(width, gates)


def random_qaoa(width, circuits=1, seed=0, depth=3):
    """QAOA on rings with a few chords, each with weights of its own."""
    rng, shape = np.random.default_rng(seed), (circuits, width, width)
    edges = (np.eye(width, k=1) + np.eye(width, k=width - 1) > 0) | (rng.random(shape) < 1 / width)
    fields, couplings = rng.normal(size=shape[:2]), rng.normal(size=shape) * edges
    return Batch.qaoa(fields, couplings, [0.15, 0.25, 0.3][:depth], [0.55, 0.37, 0.21][:depth])


def cross_entropy(bits, circuit):
    """The normalised linear cross-entropy of a circuit's shots, by Qiskit's probabilities."""
    chances = qiskit_probabilities(circuit)
    drawn = chances[tuple(bits.T.astype(int))]
    return (chances.size * drawn.mean() - 1) / (chances.size * (chances**2).sum() - 1)


def qiskit_probabilities(circuit):
    """Return a circuit's exact probabilities by Qiskit, with one axis for each qubit."""
    compiled = QuantumCircuit(circuit.width)
    for gate in circuit.gates:
        angles = [] if gate.angle is None else [gate.angle]
        getattr(compiled, gate.name.lower().replace("cnot", "cx"))(*angles, *gate.qubits)
    return Statevector(compiled).probabilities().reshape([2] * circuit.width).T
