"""The bank on simulators: what it hands out, how often it orders, and how it resumes."""

import dataclasses
import json

import numpy as np
import pytest

import hgqga
from hgqga.algorithms.base import Algorithm
from hgqga.algorithms.random_search import RandomSearch
from hgqga.algorithms.search import Proposal, Search
from hgqga.backends.numpy import NumpyBackend
from hgqga.bank.bank import Bank
from hgqga.ir import Batch, Layer, Workload
from tests.algorithms import test_published
from tests.spies import Counted, bowl, same_history

F1 = hgqga.get_problem("f1")
SHORT = hgqga.HGQGA(levels=2, iterations=2)


class Counting(NumpyBackend):
    """Keeps the qubits × shots of each job, and the jobs of each plan."""

    def __init__(self):
        super().__init__()
        self.jobs, self.plans = [], []

    def reserve(self, workloads):
        self.plans.append(sum(work.batches for work in workloads()))

    def sample(self, batch, shots, seed):
        self.jobs.append(batch.size * batch.width * shots)
        return super().sample(batch, shots, seed)


class Serial(Counting):
    """Measures serial numbers: every shot of a 20-qubit circuit is unlike any other."""

    def __init__(self, first=0):
        super().__init__()
        self.first = self.next = first

    def sample(self, batch, shots, seed):
        self.jobs.append(batch.size * shots)
        numbers = np.arange(self.next, self.next + batch.size * shots)
        self.next += len(numbers)
        return (numbers[:, None] >> np.arange(20) & 1).reshape(batch.size, shots, 20)


@dataclasses.dataclass(frozen=True)
class Chain(Algorithm):
    """A user's algorithm with one 20-qubit piece, whose outcome as a number is its point.

    The piece's angle is fixed, or drawn for each run or for each generation. With `learnt` it
    follows the last value, which no rehearsal can foresee.
    """

    name = "chain"
    angle: str = "fixed"

    def budget(self, domain, maxfev, given):
        return maxfev or 12

    def qubits(self, domain, budget):
        return 20

    def workload(self, domain, runs, budget, cache):
        return Workload(self.start(domain, runs, 0, budget).circuits(), 1, budget)

    def start(self, domain, runs, seed, budget):
        return ChainSearch(self.angle, domain, runs, seed)


class ChainSearch(Search):
    done = False

    def __init__(self, angle, domain, runs, seed):
        self.angle, self.domain, self.runs = angle, domain, runs
        self.rng, self.last = np.random.default_rng(seed), np.zeros(runs)

    def circuits(self):
        angles = {
            "fixed": 1.0,
            "run": self.rng.random((self.runs, 1)),
            "generation": self.rng.random(),
            "learnt": np.where(self.last > 100, 1 + self.last % 2, 0)[:, None],
        }[self.angle]
        first = np.tile(np.arange(20) == 0, (self.runs, 1))
        layers = [
            Layer("RY", first, angles=first * angles),
            Layer("CNOT", ~first, controls=np.zeros(first.shape, np.int64)),
        ]
        return Batch(self.runs, 20, layers)

    def propose(self, bits):
        points = (bits @ 2.0 ** np.arange(20))[:, None, None]
        return Proposal(points, np.ones(self.runs, np.int64), self.domain.repeated(self.runs))

    def learn(self, values, running):
        self.last = values[:, 0]


def serials(backend, angle="fixed", function=sum, **options):
    """The serial numbers that three runs were handed."""
    results = hgqga.minimize_many(
        function, [(0, 2**20)], 3, algorithm=Chain(angle), backend=backend, bank=True, **options
    )
    return [int(x) for result in results for x in result.history.x[:, 0]]


@pytest.mark.parametrize("angle", ["fixed", "learnt", "run", "generation"])
def test_every_shot_was_measured_and_is_handed_out_once(angle):
    backend = Serial(first=1000)
    handed = serials(backend, angle)
    assert len(set(handed)) == len(handed) == 36
    assert set(handed) <= set(range(backend.first, backend.next))


def test_a_shelf_is_shuffled():
    handed = serials(Serial())
    assert (np.abs(np.diff(sorted(handed[:12]))) > 1).any()
    assert handed[:12] != sorted(handed[:12])


def test_new_pieces_cost_one_more_job_for_all_of_them_with_a_plan_of_its_own():
    backend = Serial(first=1000)
    serials(backend, "learnt", seed=1, maxfev=40)
    assert (len(backend.jobs), backend.plans) == (2, [1, 1])


@pytest.mark.parametrize("angle", ["run", "generation"])
def test_pieces_that_never_recur_are_planned_so_and_not_stocked(angle):
    backend = Serial()
    serials(backend, angle)
    assert (backend.jobs, backend.plans) == ([3] * 12, [12])


def test_the_rehearsal_never_calls_the_function():
    function = Counted()
    result = hgqga.minimize(function, [(0, 1)], bank=True)
    assert len(function.points) == result.nfev == 72


@pytest.mark.parametrize(
    ("algorithm", "runs", "most"),
    [
        (hgqga.HGQGA(), 1, 1),
        (hgqga.HGQGA(), 25, 1),
        (hgqga.HGQGA(delta=0.3, rho=0.17), 25, 2),
        (hgqga.HQGA(shots=20), 1, 1),
        (hgqga.Adaptive(), 2, 1),
    ],
)
def test_jobs(algorithm, runs, most):
    for seed in range(3):
        backend = Counting()
        hgqga.minimize_many(
            F1.function, F1.bounds, runs, algorithm=algorithm, backend=backend, bank=True, seed=seed
        )
        assert 1 <= len(backend.jobs) <= most


def test_work_without_circuits_orders_nothing():
    backend = Counting()
    assert hgqga.minimize(sum, [(0, 1)], algorithm=RandomSearch(), backend=backend, bank=True).nfev
    assert backend.jobs == []


def test_ask_and_tell_draw_as_minimize_does():
    optimizer = hgqga.Optimizer([(0, 1)], algorithm=SHORT, bank=True, seed=4)
    while not optimizer.done:
        optimizer.tell([bowl(x) for x in optimizer.ask()])
    whole = hgqga.minimize(bowl, [(0, 1)], algorithm=SHORT, bank=True, seed=4)
    assert same_history(optimizer.result(), whole)


@pytest.mark.parametrize("case", test_published.CASES, ids=lambda case: case["problem"])
def test_reference_case(case, monkeypatch):
    many = hgqga.minimize_many
    monkeypatch.setattr(hgqga, "minimize_many", lambda *a, **k: many(*a, **k, bank=True))
    backend = Counting()
    assert test_published.standard_errors(case, 2000, backend).max() < 4.5
    assert len(backend.jobs) <= 2


def test_a_journal_cut_after_any_line_ends_the_same_and_buys_only_what_it_lacks(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(Bank, "max_order", 50)  # so that the run needs top-ups

    def run(path):
        backend, algorithm = Counting(), hgqga.HGQGA(levels=1, iterations=4)
        result = hgqga.minimize(
            bowl, [(0, 1)], algorithm=algorithm, backend=backend, bank=True, seed=1,
            journal=path, vectorized=True,
        )  # fmt: skip
        return result, backend.jobs

    whole, jobs = run(tmp_path / "whole")
    assert len(jobs) > 1
    lines = (tmp_path / "whole").read_text().splitlines(keepends=True)
    for count in range(1, len(lines) + 1):
        cut = tmp_path / f"cut{count}"
        cut.write_text("".join(lines[:count]))
        delivered = sum(
            json.loads(line).get("key", "").startswith("stock") for line in lines[:count]
        )
        result, bought = run(cut)
        assert same_history(result, whole)
        assert bought == jobs[delivered:]


def test_no_shot_comes_twice_when_a_run_goes_on_with_a_larger_budget(tmp_path):
    backend = Serial()
    before = serials(backend, maxfev=5, journal=tmp_path / "j")
    after = serials(backend, maxfev=30, journal=tmp_path / "j")
    assert set(before) < set(after)
    assert len(set(after)) == len(after) == 90
    assert len(backend.jobs) == 2


def test_adaptive_goes_on_with_a_larger_budget_in_one_more_job(tmp_path):
    backend, options = (
        Counting(),
        {"algorithm": "adaptive", "bank": True, "journal": tmp_path / "j"},
    )
    hgqga.minimize(F1.function, F1.bounds, backend=backend, maxfev=10, **options)
    assert (
        hgqga.minimize(F1.function, F1.bounds, backend=backend, maxfev=150, **options).nfev == 150
    )
    assert len(backend.jobs) == 2


def test_a_journal_tells_a_bank_from_none(tmp_path):
    result = hgqga.minimize(bowl, [(0, 1)], algorithm=SHORT, bank=True, journal=tmp_path / "j")
    assert same_history(hgqga.load(tmp_path / "j")[0], result)
    with pytest.raises(ValueError, match="bank"):
        hgqga.minimize(bowl, [(0, 1)], algorithm=SHORT, journal=tmp_path / "j")
