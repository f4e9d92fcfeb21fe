"""A diagnosis names the gate or the qubit at fault, through noise, and blames nothing else."""

import pytest

from hgqga.studies.validation.diagnosis import Diagnosis
from tests import faulty


def faults_of(backend, width, seed, shots=1000):
    diagnosis = Diagnosis(width, 0.15, shots, rotations=("RZ", "RX", "RZZ"))
    requests = enumerate(diagnosis.requests())
    samples = [backend.run(batch, shots, 3 * seed + i) for i, (batch, shots) in requests]
    return diagnosis.judge(samples, 0.001 / diagnosis.test_count).faults


@pytest.mark.parametrize("kind", [faulty.Device, faulty.PiecewiseDevice])
@pytest.mark.parametrize(("width", "shots"), [(3, 1000), (33, 1)])
@pytest.mark.parametrize(
    ("fault", "qubit", "named"),
    [
        ("no H", None, "H fails on every qubit"),
        ("no X", None, "X fails on every qubit"),
        ("no RY", None, "RY fails on every qubit"),
        ("no RZ", None, "RZ fails on every qubit"),
        ("no RX", None, "RX fails on every qubit"),
        ("backward RX", None, "RX fails on every qubit"),
        ("no RZZ", None, "RZZ fails on qubits 0, 1"),
        ("backward RZZ", None, "RZZ fails on qubits 0, 1"),
        ("no CNOT", None, "CNOT fails on every qubit"),
        ("no second RY", None, "a second RY fails on every qubit"),
        ("doubled", None, "RY fails on every qubit"),
        ("negated", None, "RY fails on every qubit"),
        ("reversed CNOT", None, "CNOT fails on every qubit"),
        ("reversed bits", None, "the bit order fails"),
        ("frozen", None, "the seed is frozen"),
        ("stuck at 0", -1, "qubit {} is stuck at 0"),
        ("stuck at 1", -1, "qubit {} is stuck at 1"),
        ("inverted", -1, "qubit {} is inverted"),
    ],
)
def test_the_fault_alone_is_named_through_noise(kind, width, shots, fault, qubit, named):
    backend = kind(fault, qubit and width - 1, depolarizing=0.01)
    (message,) = faults_of(backend, width, 1, shots)
    assert message.startswith(named.format(width - 1))


@pytest.mark.parametrize("gate", ["H", "RY", "second RY", "CNOT"])
@pytest.mark.parametrize("qubit", [0, 7, 14])
def test_a_gate_that_fails_on_one_qubit(gate, qubit):
    (message,) = faults_of(faulty.Device(f"no {gate}", qubit), 15, seed=1)
    assert f"{gate} fails on qubit {qubit} (" in message


def test_the_map_has_a_known_readout_error_and_marks_the_fault():
    diagnosis, backend = (
        Diagnosis(15, 0.15, 400, rotations=("RZ", "RX", "RZZ")),
        faulty.Device("no CNOT", 7, readout=0.05),
    )
    samples = [
        backend.run(batch, shots, i) for i, (batch, shots) in enumerate(diagnosis.requests())
    ]
    gates, _, shares, faults, _ = diagnosis.judge(samples, 1e-6).errors
    cnot = gates.index("CNOT")
    assert shares[:cnot].mean(axis=1) == pytest.approx([0.05] * cnot, abs=0.01)
    assert list(zip(*faults.nonzero(), strict=True)) == [(cnot, 7)]
    assert shares[cnot].argmax() == 7


def test_enough_shots_find_halved_angles():
    (message,) = faults_of(faulty.Device("halved"), 15, seed=1)
    assert message.startswith("RY fails on every qubit")


def test_sorted_shots_are_seen_through_noise():
    assert "successive shots are not independent" in faults_of(faulty.Device("sorted"), 15, seed=1)


@pytest.mark.parametrize(("depolarizing", "readout"), [(0, 0.02), (0, 0.15), (0.1, 0.05)])
def test_sound_noise_passes_on_twenty_seeds(depolarizing, readout):
    backend = faulty.FlippedBits(depolarizing)
    backend.rate = readout
    assert not any(faults_of(backend, 15, seed) for seed in range(20))
