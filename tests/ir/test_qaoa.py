"""`Batch.qaoa` against the matrices of its definition, and the lowering of gates against Qiskit."""

import functools
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import expm

from hgqga.ir import Batch, Circuit, Gate, Layer
from hgqga.ir.batch import lower
from hgqga.ir.circuit import circuit_size
from hgqga.ir.gates import BASIC_GATES
from hgqga.ir.pieces import batch_of_kinds, group_by_kind
from tests.circuits import circuit_lists, qiskit_probabilities, random_qaoa

RING = np.eye(8, k=1) + np.eye(8, k=7)


def by_definition(fields, couplings, gammas, betas):
    spins = np.array(list(itertools.product([1, -1], repeat=len(fields))))
    energies = spins @ fields + np.einsum("si,ij,sj->s", spins, np.triu(couplings, 1), spins)
    state = np.full(len(spins), len(spins) ** -0.5)
    for gamma, beta in zip(gammas, betas, strict=True):
        mixer = functools.reduce(np.kron, [expm(1j * beta * (1 - np.eye(2)))] * len(fields))
        state = mixer @ (np.exp(-1j * gamma * energies) * state)
    return abs(state) ** 2


@pytest.mark.parametrize("width", range(1, 7))
def test_each_circuit_has_its_own_model_and_angles(width):
    rng, shape = np.random.default_rng(width), (2, 2, width, width)  # runs, and circuits in each
    density = np.reshape([0, 0.3, 0.6, 1], (2, 2, 1, 1))
    fields, couplings = (
        rng.normal(size=shape[:3]),
        rng.normal(size=shape) * (rng.random(shape) < density),
    )
    gammas, betas = rng.normal(size=(2, 2, 3)), rng.normal(size=3)
    batch = Batch.qaoa(fields, couplings, gammas, betas)
    for circuit, row in zip(batch, np.ndindex(2, 2), strict=True):
        expected = by_definition(fields[row], couplings[row], gammas[row], betas)
        assert qiskit_probabilities(circuit).ravel() == pytest.approx(expected)


def test_a_zero_makes_no_gate():
    (circuit,) = Batch.qaoa([[0, 2, 0]], [[[9, 0, 1], [9, 9, 0], [9, 9, 9]]], [0, 0.5], [0, 0])
    assert circuit.gates[3:] == (Gate("RZ", (1,), 2.0), Gate("RZZ", (0, 2), 1.0))


def test_a_ring_is_shallow():
    (circuit,) = Batch.qaoa(np.zeros(8), RING, 0.5, 0.5)
    assert circuit_size(circuit).depth <= 5  # H, at most three matchings, and RX


def test_other_graphs_join_as_arrays():
    first, second = random_qaoa(6, seed=1), random_qaoa(6, seed=2)
    joined = Batch.joined([first, second])
    assert len(joined.layers) == len(first.layers)
    assert list(joined) == [first[0], second[0]]


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"fields": []}, "fields must have shape"),
        ({"couplings": RING}, r"couplings must have shape \(1, 8, 8\)"),
        ({"couplings": sparse.csr_array(RING)}, "dense array"),
        ({"fields": np.full((1, 8), 1j)}, "real numbers"),
        ({"betas": [0.1]}, "one depth"),
        ({"gammas": np.ones((3, 2))}, "one depth"),
        ({"gammas": [0.1, np.nan]}, "gammas must be finite"),
    ],
)
def test_bad_arrays_are_named(changes, said):
    good = {"fields": np.ones((1, 8)), "couplings": [RING], "gammas": [1, 2], "betas": [1, 2]}
    with pytest.raises((ValueError, TypeError), match=said):
        Batch.qaoa(**good | changes)


GATE_SETS = [BASIC_GATES, ("RX", "RZ", "RZZ"), ("RX", "RY", "CNOT"), ("RY", "RZ", "RZZ")]


@given(circuit_lists, st.sampled_from(GATE_SETS))
def test_lowering_keeps_every_probability(circuits, available):
    for circuit, lowered in zip(circuits, lower(Batch.of(circuits), available), strict=True):
        assert {gate.name for gate in lowered.gates} <= set(available)
        assert np.allclose(qiskit_probabilities(lowered), qiskit_probabilities(circuit))


def test_gates_that_share_a_control_are_lowered_one_by_one():
    everywhere, targets = np.ones((1, 3), bool), np.array([[False, True, True]])
    turns = Layer("RX", everywhere, np.array([[0.4, 1.0, 2.0]]))
    batch = Batch(1, 3, [turns, Layer("CNOT", targets, controls=np.zeros((1, 3), int)), turns])
    (lowered,) = lower(batch, GATE_SETS[1])
    assert np.allclose(qiskit_probabilities(lowered), qiskit_probabilities(batch[0]))


def test_a_bank_tells_rzz_gates_apart_by_their_angles_and_qubits():
    def chain(angle, last):
        return Circuit(3, [Gate("RZZ", (0, 1), angle), Gate("RZZ", (last, 2), 0.5)])

    circuits = [chain(0.1, 0), chain(0.2, 0), chain(0.1, 1), chain(0.1, 0)]
    groups = group_by_kind(Batch.of(circuits))
    assert sorted(group.circuits.tolist() for group in groups) == [[0, 3], [1], [2]]
    rebuilt, _ = batch_of_kinds([group.kind for group in groups], [[0], [1], [2]])
    assert list(rebuilt) == [circuits[group.circuits[0]] for group in groups]
