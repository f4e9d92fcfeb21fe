import json
import math

import numpy as np
from hypothesis import given, settings

from hgqga.ir import Batch, Circuit, Gate
from hgqga.ir.pieces import Kind, batch_of_kinds, group_by_kind
from tests.circuits import circuit_lists, qiskit_probabilities


def marginal(circuit, qubits):
    """By Qiskit, with the axes in the order of `qubits`."""
    return np.einsum(qiskit_probabilities(circuit), range(circuit.width), qubits.tolist())


def assert_true_to_their_kinds(batch, found):
    for lot in found:
        own = qiskit_probabilities(Circuit(lot.kind.width, lot.kind.to_gates()))
        for circuit, qubits in zip(lot.circuits, lot.qubits, strict=True):
            assert np.allclose(marginal(batch[circuit], qubits), own, atol=1e-8)


@settings(max_examples=25)
@given(circuit_lists)
def test_lots_cover_every_qubit_once_and_are_what_their_kinds_say(circuits):
    batch = Batch.of(circuits)
    found, covered = group_by_kind(batch), np.zeros((batch.size, batch.width), int)
    for lot in found:
        np.add.at(covered, (lot.circuits[:, None], lot.qubits), 1)
    assert (covered == 1).all()
    assert_true_to_their_kinds(batch, found)


@settings(max_examples=25)
@given(circuit_lists)
def test_kinds_are_laid_out_again_after_a_journey_through_json(circuits):
    kinds = sorted({lot.kind for lot in group_by_kind(Batch.of(circuits))})
    assert [Kind.from_json(kind) for kind in json.loads(json.dumps(kinds))] == kinds
    rows = [[0], *([place, place - 1] for place in range(1, len(kinds)))]
    batch, found = batch_of_kinds(kinds, rows)
    assert [len(lot) for lot in found] == np.bincount(np.concatenate(rows)).tolist()
    assert_true_to_their_kinds(batch, found)


def test_only_rounding_is_overlooked_in_an_angle():
    angles = [0.1 + 0.2, 0.3, 0.3 + 1e-7, 0.0, -0.0, math.pi]
    circuit = Circuit(len(angles), [Gate("RY", (q,), angle) for q, angle in enumerate(angles)])
    assert sorted(lot.qubits.ravel().tolist() for lot in group_by_kind(Batch.of([circuit]))) == [
        [0, 1],
        [2],
        [3, 4],
        [5],
    ]
