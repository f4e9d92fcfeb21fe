import math

import numpy as np
import pytest
from qiskit.circuit.library import CXGate, HGate, RXGate, RYGate, RZGate, RZZGate, XGate
from qiskit.quantum_info import DensityMatrix, Kraus, Pauli
from scipy import stats

import hgqga
from hgqga import get_backend, seeds
from hgqga.backends import states
from hgqga.backends.noise import Noise, known_noise
from hgqga.ir import Batch, Circuit, Gate, Layer
from tests import faulty
from tests.circuits import random_circuit, random_qaoa

SIMULATORS = [
    {"name": "numpy"},
    {"name": "cirq"},
    {"name": "cirq", "device": "density_matrix"},
    {"name": "pennylane"},
    {"name": "pennylane", "device": "lightning.qubit"},
]
RATES = {"depolarizing": 0.12, "readout": 0.05}


def h(qubit):
    return Gate("H", (qubit,))


def rz(qubit, angle):
    return Gate("RZ", (qubit,), angle)


def cnot(control, target):
    return Gate("CNOT", (control, target))


def fan_out(*after):
    """One layer of CNOTs that share their control, which noise can flip between them."""
    where = np.array([[False, True, True]])
    first = Layer("RY", ~where, np.full((1, 3), 0.4))
    shared = Layer("CNOT", where, controls=np.zeros((1, 3), np.int64))
    return Batch(1, 3, [first, shared, *(Layer(gate, ~where) for gate in after)])


def one(width, *gates):
    return Batch.of([Circuit(width, gates)])


CASES = {
    "lone": one(3, h(0), Gate("RY", (0,), 1.1), Gate("X", (1,))),
    "crossover": one(3, h(2), Gate("RY", (2,), 1.2), cnot(2, 0), Gate("X", (0,)), cnot(0, 1)),
    "phases": one(3, h(0), cnot(0, 1), h(0), h(1), cnot(1, 2), Gate("RY", (2,), 0.5)),
    "RZ": one(3, h(0), cnot(0, 1), rz(1, 0.9), h(1), rz(1, 2), h(1), h(0), h(2), rz(2, 1), h(2)),
    "QAOA": random_qaoa(3, depth=2),
    "every gate": Batch.of([random_circuit(3, 12, seed=3)]),
    "fan-out": fan_out(),
    "fan-out, then H": fan_out("H"),
}


def by_qiskit(circuit, depolarizing, readout):
    def channel(**chances):
        chances["I"] = 1 - sum(chances.values())
        return Kraus([math.sqrt(p) * Pauli(name).to_matrix() for name, p in chances.items()])

    rho, third = DensityMatrix.from_label("0" * circuit.width), depolarizing / 3
    for gate in circuit.gates:
        fixed = {"H": HGate(), "X": XGate(), "CNOT": CXGate()}
        turn = {"RX": RXGate, "RY": RYGate, "RZ": RZGate, "RZZ": RZZGate}.get(gate.name)
        rho = rho.evolve(fixed.get(gate.name) or turn(gate.angle), list(gate.qubits))
        for qubit in gate.qubits:
            rho = rho.evolve(channel(X=third, Y=third, Z=third), [qubit])
    for qubit in range(circuit.width):
        rho = rho.evolve(channel(X=readout), [qubit])
    return rho.reverse_qargs().probabilities()


def assert_drawn_from(bits, chances):
    outcomes = bits.reshape(-1, bits.shape[-1]) @ (1 << np.arange(bits.shape[-1])[::-1])
    counts = np.bincount(outcomes, minlength=len(chances))
    assert stats.chisquare(counts, chances * len(outcomes)).pvalue > 1e-4


@pytest.mark.parametrize(("depolarizing", "readout"), [(0, 0.02), (0.01, 0), (0.3, 0.1), (1, 1)])
def test_exact_probabilities_match_the_formula_and_qiskit(depolarizing, readout):
    noise = Noise(depolarizing, readout)
    expected = 0.5 + (1 - 4 * depolarizing / 3) ** 2 * (1 - 2 * readout) * math.sin(0.7) / 2
    prepared = one(1, h(0), Gate("RY", (0,), 0.7))
    assert states.noisy_probabilities(prepared, noise)[0, 1] == pytest.approx(expected)
    for batch in CASES.values():
        exact = by_qiskit(batch[0], depolarizing, readout)
        assert states.noisy_probabilities(batch, noise)[0] == pytest.approx(exact, abs=1e-12)


@pytest.mark.parametrize("spec", SIMULATORS, ids=str)
@pytest.mark.parametrize("case", CASES)
def test_samples_follow_the_noise_model(spec, case):
    bits = get_backend(**spec, **RATES).run(CASES[case], 20_000, seed=1)
    assert_drawn_from(bits, by_qiskit(CASES[case][0], **RATES))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("shots", [1, 3])
@pytest.mark.parametrize("rates", [RATES, {"depolarizing": 1, "readout": 0.003}], ids=str)
def test_numpy_with_few_shots_of_many_circuits(case, shots, rates):
    bits = get_backend("numpy", **rates).run(CASES[case].repeated(18_000 // shots), shots, seed=2)
    assert_drawn_from(bits, by_qiskit(CASES[case][0], **rates))


@pytest.mark.parametrize("rate", [0.001, 0.02, 0.5, 1])
def test_readout_has_its_rate(rate):
    flipped = get_backend("numpy", readout=rate).run(one(10), 200_000, seed=3).sum()
    assert stats.binomtest(int(flipped), 2_000_000, rate).pvalue > 1e-4


@pytest.mark.parametrize("name", ["numpy", "cirq"])
def test_a_piece_too_wide_for_a_density_matrix(name):
    chain = [cnot(q, q + 1) for q in reversed(range(12))]
    shots = 150 if name == "numpy" else 30
    bits = get_backend(name, depolarizing=0.09).run(one(13, *chain, h(0), h(0)), shots, seed=4)
    # An inner qubit meets two gates. Its neighbour's errors come too late to reach it.
    assert bits[0, :, 1:-1].mean() == pytest.approx((1 - 0.88**2) / 2, abs=0.35 / shots**0.5)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("shots", [1, 20])
def test_a_noisy_circuit_does_not_depend_on_those_after_it(case, shots):
    backend = get_backend("numpy", **RATES)
    few, many = (backend.run(CASES[case].repeated(n), shots, seed=5) for n in (301, 2300))
    assert np.array_equal(few, many[:301])


def test_a_noisy_run_does_not_depend_on_the_number_of_runs():
    options = {"backend": get_backend("numpy", **RATES), "seed": 6}
    few, many = (hgqga.minimize_many(sum, [(0, 1)], runs, **options) for runs in (2, 200))
    assert np.array_equal(few[1].history.x, many[1].history.x)


@pytest.mark.parametrize("scale", [1, 1e3, 1e9, 1e300])
def test_single_precision_changes_no_bit(scale):
    """Each P(1) lies within a hair of the number that it is compared with."""
    shape, rng = (3000, 15), np.random.default_rng(7)
    chance = seeds.generator(8).random(shape)
    wanted = np.arccos(1 - 2 * chance) + rng.normal(size=shape) * 10 ** rng.uniform(-9, -2, shape)
    turn, where = rng.normal(size=shape) * scale, rng.random(shape) < 0.9
    first, second = np.where(where, turn, np.nan), wanted - math.pi / 2 - turn
    everywhere = np.ones(shape, bool)
    for angles in (first, turn):
        layers = [Layer("H", everywhere), Layer("RY", where, angles)]
        batch = Batch(*shape, [*layers, Layer("RY", everywhere, second)])
        phi = math.pi / 2 + np.where(where, turn, 0) + second
        bits = get_backend("numpy").run(batch, 1, seed=8)
        assert np.array_equal(bits[:, 0], chance < 0.5 - 0.5 * np.cos(phi))


def test_only_rates_above_zero_are_settings():
    assert get_backend("numpy", depolarizing=0, readout=0.0).settings() == {"name": "numpy"}
    assert str(get_backend("pennylane", readout=0)) == "pennylane (default.qubit)"
    backend = get_backend("cirq", readout=0.02)
    assert backend.settings() == {"name": "cirq", "device": "state_vector", "readout": 0.02}
    assert str(backend) == "cirq (state_vector, readout=0.02)"
    assert str(get_backend("numpy", depolarizing=0.02)) == "numpy (depolarizing=0.02)"


def test_a_subclass_that_calls_itself_noisy_has_unknown_noise():
    assert known_noise(get_backend("numpy", readout=0.1)) == Noise(readout=0.1)
    assert known_noise(faulty.FlippedBits(readout=0.1)) is None


@pytest.mark.parametrize("name", ["numpy", "cirq", "pennylane"])
@pytest.mark.parametrize("rate", [-0.1, 1.5, math.nan, "2%", None, [0.1], True])
def test_a_bad_rate_is_refused(name, rate):
    for option in RATES:
        with pytest.raises((ValueError, TypeError), match=f"{option} must be"):
            get_backend(name, **{option: rate})


@pytest.mark.parametrize("seed", range(4))
def test_errors_move_through_every_gate(seed):
    """At a low rate much of the circuit survives, so a wrong rule for one gate would show."""
    circuit, rates = random_circuit(3, 16, seed), {"depolarizing": 0.04, "readout": 0}
    bits = get_backend("numpy", **rates).run(Batch.of([circuit]).repeated(20_000), 3, seed=1)
    assert_drawn_from(bits, by_qiskit(circuit, **rates))
