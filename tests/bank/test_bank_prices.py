"""What a bank costs on the stand-in that bills like Braket's devices."""

import re

import pytest

import hgqga
from hgqga.ir import Batch
from tests.algorithms import test_published
from tests.devices import machine


def bill(meter, backend, runs=1, seed=1, problem="f1", **options):
    before, problem = meter.total(), hgqga.get_problem(problem)
    hgqga.minimize_many(
        problem.function, problem.bounds, runs, backend=backend, bank=True, seed=seed, **options
    )
    return meter.total() - before


@pytest.mark.parametrize(
    ("name", "runs", "most"), [("garnet", 1, 2), ("forte", 1, 20), ("garnet", 25, 5)]
)
def test_the_price_on_nine_seeds_of_ten(meter, capsys, name, runs, most):
    bills = [bill(meter, machine(name), runs, seed, f"f{seed + 1}") for seed in range(10)]
    assert sorted(bills)[8] <= most
    shown = re.findall(r"cost (\S+)", capsys.readouterr().out)
    assert sum(map(float, shown)) == pytest.approx(sum(bills), abs=0.06)


def test_dear_shots_buy_less_stock_and_dear_circuits_fewer_circuits(meter):
    def ordered(**prices):
        meter.path.unlink(missing_ok=True)
        bill(meter, machine("garnet", **prices), runs=10)
        return len(meter.circuits()), sum(shots for _, shots, _ in meter.circuits())

    dear_shots, dear_circuits = ordered(shot_price=1.0), ordered(circuit_price=100.0)
    assert dear_shots[1] < dear_circuits[1] / 1.5
    assert dear_circuits[0] == 2 < dear_shots[0]


@pytest.mark.parametrize("qubits", [36, None])
def test_the_shots_that_a_minimum_forces_are_kept(meter, qubits):
    """A run that goes on to twice its length finds them in stock."""
    options = {"journal": "j", "algorithm": "adaptive"}
    assert bill(meter, machine("forte", qubits=qubits, min_shots=1000), maxfev=10, **options)
    assert not bill(meter, machine("forte", qubits=qubits, min_shots=1000), maxfev=20, **options)


def test_without_prices_a_bank_still_sends_few_circuits(meter):
    bill(meter, machine("garnet", circuit_price=None, shot_price=None))
    assert len(meter.circuits()) <= 3


def test_a_pool_orders_by_its_dearest_member(meter):
    assert (
        bill(meter, hgqga.get_backend("pool", backends=[machine("forte"), "qiskit"]), runs=2) < 20
    )


class Unforeseeable(hgqga.Algorithm):
    """Needs a new piece after a value above 100, which no rehearsal's made-up objective gives."""

    def search(self, run):
        value = 0
        while True:
            bits = yield Batch.from_angles([[float(value > 100)] * len(run.low)])
            value = yield run.point(bits[0] / 10)


def test_a_top_up_beyond_the_cap_is_refused_also_on_resuming(meter):
    options = {"algorithm": Unforeseeable(), "problem": "booth", "maxfev": 10, "journal": "j"}
    for _ in range(2):
        with pytest.raises(ValueError, match=r"already spent, but max_cost is 0\.5"):
            bill(meter, machine("garnet", max_cost=0.5), **options)
    assert 0.3 < meter.total() <= 0.5
    assert bill(meter, machine("garnet", max_cost=9), **options)


@pytest.mark.parametrize("qubits", [5, 20, None])
@pytest.mark.parametrize(
    "algorithm",
    [hgqga.HGQGA(chromosomes=7, levels=1), hgqga.HQGA(shots=20)],
)
def test_other_circuits_and_sizes(meter, capsys, algorithm, qubits):
    paid = bill(meter, machine("garnet", qubits=qubits), runs=3, algorithm=algorithm)
    shown = re.findall(r"cost (\S+)", capsys.readouterr().out)
    assert sum(map(float, shown)) == pytest.approx(paid, abs=0.02)


@pytest.mark.parametrize("case", test_published.CASES, ids=lambda case: case["problem"])
def test_reference_case(meter, case, monkeypatch):
    many = hgqga.minimize_many
    monkeypatch.setattr(hgqga, "minimize_many", lambda *a, **k: many(*a, **k, bank=True))
    assert test_published.standard_errors(case, 2000, machine("garnet")).max() < 4.5
