"""Batching, splitting and packing keep every probability. Qiskit is the judge."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hgqga import get_backend
from hgqga.ir import Batch, Circuit, Gate, Layer, split
from hgqga.ir.pieces import Capacity, pack
from tests.circuits import circuit_lists, qiskit_probabilities


def assert_same_distributions(circuits, factors):
    """`factors` are (circuit's number, its qubits, their joint probabilities)."""
    for number, circuit in enumerate(circuits):
        parts = [(chances, list(qubits)) for row, qubits, chances in factors if row == number]
        assert sorted(q for _, qubits in parts for q in qubits) == list(range(circuit.width))
        joint = np.einsum(*(part for factor in parts for part in factor), range(circuit.width))
        assert np.allclose(joint, qiskit_probabilities(circuit), atol=1e-12)


@given(circuit_lists)
def test_a_batch_holds_its_circuits(circuits):
    batch = Batch.of(circuits)
    distinct, indices = batch.distinct()
    for circuit, held, index in zip(circuits, batch, indices, strict=True):
        assert np.allclose(qiskit_probabilities(held), qiskit_probabilities(circuit))
        assert distinct[index] == held


@given(circuit_lists)
def test_splitting_keeps_every_probability(circuits):
    factors = [
        (row, qubits.tolist(), qiskit_probabilities(piece))
        for pieces in split(Batch.of(circuits))
        for row, qubits, piece in zip(pieces.circuits, pieces.qubits, pieces.batch, strict=True)
    ]
    assert_same_distributions(circuits, factors)


@given(circuit_lists, st.integers(5, 9), st.integers(1, 3))
def test_packing_keeps_every_probability(circuits, qubits, pairs):
    factors = []
    for packed in pack(Batch.of(circuits), Capacity(qubits, pairs)):
        circuit = packed.circuit()
        assert circuit.width <= qubits
        assert sum(pieces.batch.width > 1 for pieces, _ in packed.members) <= pairs
        # Sending each wire's number through `put` shows where its bits would land.
        wires = np.full((len(circuits), 1, circuits[0].width), -1)
        packed.put(np.arange(circuit.width)[None], wires)
        joint = qiskit_probabilities(circuit)
        for row, landed in enumerate(wires[:, 0]):
            filled = np.flatnonzero(landed >= 0)
            chances = np.einsum(joint, range(circuit.width), landed[filled].tolist())
            factors.append((row, filled.tolist(), chances))
    assert_same_distributions(circuits, factors)


@given(circuit_lists)
def test_the_numpy_simulator_samples_any_circuit(circuits):
    shots = 4000
    for circuit, bits in zip(
        circuits, get_backend("numpy").run(Batch.of(circuits), shots, 5), strict=True
    ):
        chances = qiskit_probabilities(circuit).ravel().clip(0, 1)
        outcomes = bits @ (1 << np.arange(circuit.width)[::-1])
        counts = np.bincount(outcomes, minlength=len(chances))
        allowed = 5 * np.sqrt(shots * chances * (1 - chances)) + 3 * (chances > 1e-20)
        assert (np.abs(counts - shots * chances) <= allowed + 1e-6).all()


def test_packing_fills_a_device():
    generation = Circuit(15, [Gate("CNOT", (q, q + 5)) for q in range(5)])
    assert len(pack(Batch.of([generation] * 8), Capacity(127, 52))) == 1
    assert len(pack(Batch.of([generation] * 8), Capacity(127, 20))) == 2
    assert len(pack(Batch.of([generation] * 8), Capacity(16, 6))) == 8


@pytest.mark.parametrize(("name", "limit"), [("numpy", 24), ("cirq", 24), ("ibm_fake", 16)])
def test_a_piece_too_wide_is_refused_with_the_limit(name, limit):
    chain = [Gate("CNOT", (q, q + 1)) for q in range(39)]
    circuit = Circuit(40, [Gate("H", (0,)), *chain, Gate("H", (39,))])
    with pytest.raises(ValueError, match=f"at most {limit} qubits.* 40"):
        get_backend(name).run(Batch.of([circuit]), 1, 0)


def test_a_wide_register_of_small_pieces_is_no_trouble():
    undone = [("H", (0,)), ("CNOT", (0, 500)), ("CNOT", (0, 500)), ("H", (0,)), ("X", (500,))]
    gates = [
        Gate(name, tuple(q + i for q in qubits)) for i in range(500) for name, qubits in undone
    ]
    bits = get_backend("numpy").run(Batch.of([Circuit(1000, gates)]), 1, 0)
    assert bits.ravel().tolist() == [False] * 500 + [True] * 500


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: Gate("CZ", (0,)), "gate must be one of H, X, RX, RY, RZ, CNOT, RZZ"),
        (lambda: Gate("RY", (0,)), "the angle of RY must be a number"),
        (lambda: Gate("H", (0,), 1.0), "H takes no angle"),
        (lambda: Circuit(2, [Gate("X", (2,))]), "X must act on qubits 0 to 1"),
        (lambda: Batch.of([Circuit(1), Circuit(2)]), "one width"),
        (lambda: Layer("CNOT", np.eye(2) > 0, controls=np.full((2, 2), 2)).links, "from 0 to 1"),
        (lambda: Layer("RY", np.ones((1, 2), bool)), "angles of a RY layer"),
        (
            lambda: Layer("CNOT", np.ones((1, 2), bool), controls=np.array([[1, 0]])).links,
            "control",
        ),
    ],
)
def test_bad_ir_names_the_rule(make, said):
    with pytest.raises((ValueError, TypeError), match=said):
        make()
