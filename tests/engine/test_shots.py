"""`run.sample`: a search gets every shot, and they are planned, priced, banked and resumed."""

import math

import numpy as np
import pytest

import hgqga
from hgqga.backends import BlockingBackend, Device
from hgqga.ir import Batch, Circuit, Gate

BELL = Circuit(3, [Gate("H", (0,)), Gate("CNOT", (0, 1)), Gate("RX", (2,), 2 * math.pi / 3)])
BITS = [(0, 1)] * 3


class Bench(BlockingBackend):
    supports_rz = True

    def describe(self, widest):
        return Device("bench", qubits=3)

    def execute(self, circuit, shots, seed):
        return hgqga.get_backend("numpy").run(Batch.of([circuit]), shots, seed)[0]


class Shots(hgqga.Algorithm):
    """Evaluates every shot, with 50 and 2 shots in turn."""

    def search(self, run):
        while True:
            many = yield run.sample([BELL, BELL], shots=50)
            assert many.shape == (2, 50, 3)
            yield many.reshape(-1, 3)
            few = yield run.sample(BELL, shots=2)
            assert few.shape == (2, 3)
            yield few


class AllRuns(hgqga.Algorithm):
    def search_many(self, run):
        while True:
            bits = yield run.sample(Batch.of([BELL] * 2 * run.count), shots=50)
            assert bits.shape == (run.count, 2, 50, 3)
            yield bits.reshape(run.count, -1, 3)


@pytest.mark.parametrize("bank", [False, True])
@pytest.mark.parametrize("algorithm", [Shots(), AllRuns()], ids=lambda algorithm: algorithm.name)
def test_every_shot_is_a_fresh_draw(algorithm, bank):
    options = {"algorithm": algorithm, "maxfev": 2000, "seed": 1, "bank": bank}
    first, second = (run.history.x for run in hgqga.minimize_many(sum, BITS, 2, **options))
    assert np.array_equal(first[:, 0], first[:, 1])
    assert first.mean(axis=0) == pytest.approx([0.5, 0.5, 0.75], abs=0.04)
    assert np.mean(first[:, 0] == second[:, 0]) == pytest.approx(0.5, abs=0.04)
    if not bank:
        assert np.array_equal(hgqga.minimize(sum, BITS, **options).history.x, first)


def test_the_plan_is_the_bill(capsys):
    backend = Bench(circuit_price=1, shot_price=0.01)
    result = hgqga.minimize(sum, BITS, algorithm=Shots(), backend=backend, maxfev=204, seed=1)
    assert [job["shots"] for job in result.jobs] == [50, 50, 2] * 2
    assert sum(job["cost"] for job in result.jobs) == pytest.approx(8.04)
    assert "6 circuits, 204 shots, cost 8.04" in capsys.readouterr().out


@pytest.mark.parametrize("algorithm", [Shots(), AllRuns()], ids=lambda algorithm: algorithm.name)
def test_a_bank_foresees_the_shots(algorithm):
    options = {"algorithm": algorithm, "maxfev": 1000, "seed": 1, "bank": True}
    result = hgqga.minimize(sum, BITS, backend=Bench(circuit_price=1, shot_price=0.001), **options)
    assert len(result.jobs) <= 2


def test_a_stopped_run_pays_for_no_shot_twice(tmp_path, capsys):
    options = {"algorithm": Shots(), "maxfev": 306, "seed": 1}
    whole, journal = hgqga.minimize(sum, BITS, backend=Bench(), **options), tmp_path / "journal"
    stop = {"callback": lambda result: result.nit == 3}
    hgqga.minimize(sum, BITS, backend=Bench(), journal=journal, **stop, **options)
    backend = Bench()
    resumed = hgqga.minimize(sum, BITS, backend=backend, journal=journal, **options)
    assert backend.jobs_sent == 4
    for result in resumed, *hgqga.load(journal):
        assert np.array_equal(result.history.x, whole.history.x)
        assert result.jobs[0]["two_qubit_gates"] == 1


def test_runs_may_ask_for_different_shots():
    class Unequal(hgqga.Algorithm):
        def search(self, run):
            shots = int(run.rng.integers(4))
            bits = yield run.sample([BELL], shots) if shots else [BELL]
            assert bits.shape == ((1, shots, 3) if shots else (1, 3))
            yield bits.reshape(-1, 3)

    results = hgqga.minimize_many(sum, BITS, 20, algorithm=Unequal(), seed=1)
    assert {result.nfev for result in results} == {1, 2, 3}


@pytest.mark.parametrize(
    ("circuits", "shots", "said"),
    [
        (BELL, 0, "shots must be at least 1"),
        (BELL, 2.5, "shots must be"),
        (BELL, 10**9, "circuits × qubits × shots"),
        ([], 1, "run.sample takes"),
        (np.zeros(3), 1, "run.sample takes"),
    ],
)
def test_a_bad_request_is_named(circuits, shots, said):
    class Bad(hgqga.Algorithm):
        def search(self, run):
            yield run.sample(circuits, shots)

    with pytest.raises((ValueError, TypeError), match=said):
        hgqga.minimize(sum, BITS, algorithm=Bad())
