"""The simulator on entangled circuits. Qiskit is the judge."""

import tracemalloc
import zlib

import numpy as np
import pytest

from hgqga import get_backend
from hgqga.backends import states
from hgqga.ir import Batch, Circuit, Gate, Workload
from hgqga.ir.gates import BASIC_GATES
from tests.circuits import cross_entropy, qiskit_probabilities, random_circuit, random_qaoa

GATE_SETS = [
    ("H", "X", "RX", "RY", "RZ", "CNOT", "RZZ"),
    ("H", "X", "RY", "CNOT"),  # a real state
    ("H", "RZ", "CNOT", "CNOT", "CNOT", "RZZ"),  # long parities
]


@pytest.mark.parametrize("names", GATE_SETS, ids=len)
@pytest.mark.parametrize("width", [2, 3, 4, 7, 10])
def test_exact_probabilities_of_unlike_circuits(width, names):
    circuits = [random_circuit(width, length, length, names) for length in (0, 3, 40, 150)]
    expected = [qiskit_probabilities(circuit).ravel() for circuit in circuits]
    assert np.allclose(states.probabilities(Batch.of(circuits)), expected, atol=1e-12)


@pytest.mark.parametrize("scale", [1, 1e4])
def test_the_error_of_single_precision_is_as_stated(scale):
    gates = random_circuit(13, 3000, seed=1).gates
    circuit = Circuit(13, [Gate(g.name, g.qubits, g.angle and scale * g.angle) for g in gates])
    ((_, (chances,)),) = states.simulate(Batch.of([circuit]), precision=np.float32)
    exact = qiskit_probabilities(circuit).ravel()
    assert 0 < np.abs(chances / chances.sum(dtype=float) - exact).sum() / 2 < 1e-5


@pytest.mark.parametrize("width", [11, 15])
def test_samples_of_wide_pieces_over_several_chunks(width):
    batch = random_qaoa(width, circuits=5).take(np.array([0, 1, 2, 0, 3, 4] * (2**17 >> width + 2)))
    bits = get_backend("numpy").run(batch, 4000, seed=1)
    for row in 0, 3, len(batch) - 1:
        assert cross_entropy(bits[row], batch[row]) == pytest.approx(1, abs=0.15)
    assert not np.array_equal(bits[0], bits[3])


@pytest.mark.parametrize("width", [9, 14])
def test_a_circuits_bits_do_not_depend_on_the_other_circuits(width):
    last = [Gate("RY", (qubit,), 1.0) for qubit in range(width)]
    first, *others = (
        Circuit(width, [*random_circuit(width, 120, seed).gates, *last]) for seed in range(12)
    )
    alone, among = (
        get_backend("numpy").run(Batch.of(circuits), 2000, seed=3)[0]
        for circuits in ([first], [first, *others])
    )
    assert np.array_equal(alone, among)


def test_nor_do_they_under_noise():
    backend, batch = get_backend("numpy", depolarizing=0.02), random_qaoa(8, circuits=30)
    few = backend.run(batch.take(np.arange(12)), 100, seed=1)
    assert np.array_equal(few, backend.run(batch, 100, seed=1)[:12])


@pytest.mark.parametrize("depolarizing", [0, 0.01])
def test_memory_is_a_few_state_vectors(depolarizing):
    backend, batch = get_backend("numpy", depolarizing=depolarizing), random_qaoa(18, circuits=12)
    backend.run(random_qaoa(3), 1, seed=1)  # for its imports
    tracemalloc.start()
    backend.run(batch, 2, seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * 8 * 2**18


@pytest.mark.parametrize("name", ["numpy", "cirq"])
def test_a_piece_that_is_too_wide_is_refused_by_a_plan_too(name):
    backend, batch = get_backend(name), random_qaoa(25)
    for attempt in lambda: backend.run(batch, 1, 1), lambda: backend.plan([Workload(batch, 1, 1)]):
        with pytest.raises(ValueError, match=r"at most 24 qubits.*got one of 25. Entangle fewer"):
            attempt()


@pytest.mark.parametrize(("depolarizing", "checksum"), [(0, 379001537), (0.05, 1179403112)])
def test_a_seed_gives_the_bits_that_release_0_3_gave(depolarizing, checksum):
    batch = Batch.of([random_circuit(6, 25, seed, BASIC_GATES) for seed in range(200)])
    bits = get_backend("numpy", depolarizing=depolarizing).run(batch, 8, seed=5)
    assert zlib.crc32(bits.tobytes()) == checksum


def test_thousands_of_circuits_take_about_the_memory_of_their_own_arrays():
    backend, batch = get_backend("numpy"), random_qaoa(6, circuits=10_000)
    arrays = [array for layer in batch.layers for array in (layer.angles, layer.controls)]
    few = backend.run(batch.take(np.arange(1000)), 1, seed=1)
    tracemalloc.start()
    bits = backend.run(batch, 1, seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * sum(array.nbytes for array in arrays if array is not None)
    assert np.array_equal(bits[:1000], few)
