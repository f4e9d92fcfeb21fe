"""Grouping pieces by kind, and building a batch from kinds, as a bank does."""

import json
import math

import numpy as np
from hypothesis import given, settings

from hgqga.ir import Batch, Circuit, Gate
from hgqga.ir.pieces import Kind, batch_of_kinds, group_by_kind
from tests.circuits import circuit_lists, qiskit_probabilities


def marginal(circuit, qubits):
    """Return the probabilities of these qubits by Qiskit, with an axis for each, in order."""
    return np.einsum(qiskit_probabilities(circuit), range(circuit.width), qubits.tolist())


def assert_true_to_their_kinds(batch, groups):
    for group in groups:
        expected = qiskit_probabilities(Circuit(group.kind.width, group.kind.to_gates()))
        for circuit, qubits in zip(group.circuits, group.qubits, strict=True):
            assert np.allclose(marginal(batch[circuit], qubits), expected, atol=1e-8)


@settings(max_examples=25)
@given(circuit_lists)
def test_groups_cover_every_qubit_once_and_are_what_their_kinds_say(circuits):
    batch = Batch.of(circuits)
    groups, covered = group_by_kind(batch), np.zeros((batch.size, batch.width), int)
    for group in groups:
        np.add.at(covered, (group.circuits[:, None], group.qubits), 1)
    assert (covered == 1).all()
    assert_true_to_their_kinds(batch, groups)


@settings(max_examples=25)
@given(circuit_lists)
def test_kinds_are_laid_out_again_after_a_journey_through_json(circuits):
    kinds = sorted({group.kind for group in group_by_kind(Batch.of(circuits))})
    assert [Kind.from_json(kind) for kind in json.loads(json.dumps(kinds))] == kinds
    rows = [[0], *([index, index - 1] for index in range(1, len(kinds)))]
    batch, groups = batch_of_kinds(kinds, rows)
    assert [len(group) for group in groups] == np.bincount(np.concatenate(rows)).tolist()
    assert_true_to_their_kinds(batch, groups)


def test_only_rounding_is_overlooked_in_an_angle():
    angles = [0.1 + 0.2, 0.3, 0.3 + 1e-7, 0.0, -0.0, math.pi]
    circuit = Circuit(len(angles), [Gate("RY", (q,), angle) for q, angle in enumerate(angles)])
    qubits = [group.qubits.ravel().tolist() for group in group_by_kind(Batch.of([circuit]))]
    assert sorted(qubits) == [[0, 1], [2], [3, 4], [5]]
