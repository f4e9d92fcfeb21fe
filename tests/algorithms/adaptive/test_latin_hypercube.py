import itertools

import numpy as np
import pytest

import hgqga
from hgqga.algorithms.adaptive.latin_hypercube import SET_SIZE, LatinHypercube
from hgqga.ir import split
from tests.circuits import qiskit_probabilities


def draw(bits, sets, backend="numpy"):
    """Chromosomes (sets, SET_SIZE, length), and their fractions (sets, SET_SIZE, variables)."""
    sampling = LatinHypercube(bits)
    outcomes = hgqga.get_backend(backend).run(sampling.circuits(sets), 1, seed=1)[:, 0]
    chromosomes = sampling.chromosomes(outcomes)
    return chromosomes, sampling.fractions(chromosomes)


def test_a_chromosome_is_plain_binary_and_names_the_middle_of_its_cell():
    chromosome = np.array([1, 1, 0, 1, 0, 1], bool)
    assert LatinHypercube([3, 1, 2]).fractions(chromosome).tolist() == [6.5 / 8, 0.75, 1.5 / 4]


@pytest.mark.parametrize("backend", ["numpy", "cirq"])
def test_a_sample_set_has_one_point_in_each_eighth_of_every_variable(backend):
    _, fractions = draw([8, 3, 5, 8, 4, 8, 8, 8, 6], 5, backend)
    assert (np.sort(np.floor(fractions * 8), axis=1) == np.arange(8)[:, None]).all()


def test_any_two_of_seven_variables_have_two_points_in_each_quarter():
    chromosomes, _ = draw([1] * 7, 20)
    for a, b in itertools.combinations(range(7), 2):
        quarters = 2 * chromosomes[..., a] + chromosomes[..., b]
        assert (np.sort(quarters) == [0, 0, 1, 1, 2, 2, 3, 3]).all()


@pytest.mark.parametrize("cells", [(2, 4), (4, 2)])
def test_two_variables_have_one_point_in_each_oblong(cells):
    _, fractions = draw([8, 8], 20)
    assert (np.sort(np.floor(fractions * cells) @ [cells[1], 1]) == np.arange(8)).all()


def test_no_two_binary_variables_are_tied_in_every_group_of_seven():
    chromosomes, _ = draw([1] * 20, 1)
    columns = (chromosomes[0] ^ chromosomes[0, 0]).T
    assert len(np.unique(columns, axis=0)) > 7


def test_by_qiskit_every_qubit_is_a_fair_coin_and_a_shared_position_has_two_outcomes():
    for pieces in split(LatinHypercube([8]).circuits(1)):
        for circuit in pieces.batch:
            chances = qiskit_probabilities(circuit)
            outcomes = np.argwhere(chances > 1e-12)
            assert chances[chances > 1e-12] == pytest.approx([0.5, 0.5])
            assert (outcomes.sum(axis=0) == 1).all()


def test_each_chromosome_alone_is_uniform():
    sets, cells = 6400, 64
    _, fractions = draw([5, 1], sets)
    for member in range(SET_SIZE):
        counts = np.bincount((np.floor(fractions[:, member] * [32, 2]) @ [2, 1]).astype(int))
        chi_square = ((counts - sets / cells) ** 2).sum() / (sets / cells)
        assert len(counts) == cells
        assert chi_square < 114  # passed once in 10,000 times, with 63 degrees of freedom


def test_a_circuit_of_real_variables_has_one_line_of_cnots_and_no_other():
    for circuit in LatinHypercube([8, 8, 8]).circuits(1):
        links = sorted(tuple(sorted(gate.qubits)) for gate in circuit.gates if gate.name == "CNOT")
        assert circuit.width == 16
        assert links == [(qubit, qubit + 1) for qubit in range(7)]
