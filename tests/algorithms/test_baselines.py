"""QEA and the plain GA, and `search_many`, on which both are written."""

import inspect
import math
import re
from importlib import metadata

import numpy as np
import pytest
from scipy import stats

import hgqga
from hgqga.algorithms import registry
from hgqga.algorithms.random_search import RandomSearch
from hgqga.backends.numpy import NumpyBackend
from hgqga.ir import Batch


class Watching(NumpyBackend):
    def __init__(self):
        self.angles = []

    def sample(self, batch, shots, seed):
        self.angles.append(batch.layers[1].angles)
        return super().sample(batch, shots, seed)


def on_bits(algorithm, bits, maxfev, runs=1, function=lambda x: -x.sum(axis=0), **options):
    options |= {"integrality": True, "vectorized": True, "maxfev": maxfev, "seed": 1}
    return hgqga.minimize_many(function, [(0, 1)] * bits, runs, algorithm=algorithm, **options)


def test_qea_follows_the_published_rules():
    """The same strings, through amplitudes and a rotation matrix, one individual at a time."""
    backend, weights = Watching(), np.random.default_rng(0).normal(size=6)
    algorithm = hgqga.QEA(individuals=5, group=2, migration=7)
    (result,) = on_bits(algorithm, 6, 5 * 60, function=weights.dot, backend=backend)
    strings = result.history.x.reshape(60, 5, 6)
    amplitudes, kept = np.full((5, 6, 2), math.sqrt(0.5)), list(strings[0])
    for generation in range(1, 60):
        ones = (1 + np.sin(backend.angles[generation])) / 2
        assert ones == pytest.approx(amplitudes[..., 1] ** 2)
        for j, string in enumerate(strings[generation]):
            for i in range(6) if weights @ string > weights @ kept[j] else ():
                turn = 0.01 * math.pi * (kept[j][i] - string[i])
                cos, sin = math.cos(turn), math.sin(turn)
                amplitudes[j, i] = np.array([[cos, -sin], [sin, cos]]) @ amplitudes[j, i]
            kept[j] = min(string, kept[j], key=weights.dot)
        for group in [(0, 1), (2, 3), (4,)] if generation % 7 else [range(5)]:
            best = min((kept[j] for j in group), key=weights.dot)
            kept = [best if j in group else own for j, own in enumerate(kept)]
    assert ones.max() > 0.9


@pytest.mark.parametrize("algorithm", ["qea", "ga"])
def test_they_solve_what_random_search_does_not(algorithm):
    assert [result.fun for result in on_bits(algorithm, 30, 2000, runs=5)] == [-30] * 5
    result = hgqga.minimize(
        lambda x: (x[0] - 0.3) ** 2 + abs(x[1] - 5),
        [(-1, 1), (-3, 7)],
        integrality=[False, True],
        algorithm=algorithm,
        maxfev=1500,
        seed=1,
    )
    assert result.x == pytest.approx([0.3, 5], abs=0.002)


def test_ga_breeds_from_the_better_parents_and_flips_its_share_of_bits():
    def generations(**settings):
        results = on_bits(hgqga.GA(individuals=2, **settings), 50, 3, runs=2000)
        strings = np.array([result.history.x for result in results])
        ordered = np.take_along_axis(strings, np.argsort(-strings[:, :2].sum(2))[..., None], 1)
        return ordered[:, 0], ordered[:, 1], strings[:, 2]

    better, worse, child = generations(crossover=0, mutation=0)
    unequal = better.sum(axis=1) > worse.sum(axis=1)
    assert (child == better).all(axis=1)[unequal].mean() == pytest.approx(3 / 4, abs=0.03)
    better, worse, child = generations()
    assert (child != better)[better == worse].mean() == pytest.approx(1 / 50, abs=0.002)


@pytest.mark.parametrize("backend", ["cirq", "pennylane"])
def test_qea_on_an_sdk(backend):
    assert on_bits(hgqga.QEA(step=0.2), 12, 250, backend=backend)[0].fun == -12


def test_qea_with_a_bank_takes_one_job_though_its_angles_drift():
    backend = Watching()
    (result,) = on_bits("qea", 100, 1500, backend=backend, bank=True)
    assert len(backend.angles) == 1
    assert result.fun < -78  # random search finds about 67


@pytest.mark.parametrize("kind", [hgqga.QEA, hgqga.GA])
def test_a_copy_on_public_names_makes_the_same_runs(kind):
    source = re.sub(r"    def __post_init__.*", "", inspect.getsource(kind), flags=re.DOTALL)
    header = "from __future__ import annotations\nfrom dataclasses import dataclass\n"
    names = {"np": np, "math": math, "Algorithm": hgqga.Algorithm, "Batch": Batch}
    exec(header + re.sub(r"name: ClassVar.*", "", source), names)
    copied, ours = (on_bits(each(), 9, 50, runs=2)[1] for each in (names[kind.__name__], kind))
    assert np.array_equal(copied.history.x, ours.history.x)


class QEA(hgqga.Algorithm):
    name = "qea"

    def search(self, run):
        while True:
            yield run.point(run.rng.random(len(run.low)))


def test_a_users_own_qea_keeps_its_name_and_its_journal(monkeypatch, tmp_path):
    (result,) = on_bits(QEA(), 5, 12, journal=tmp_path / "own.jsonl")
    (loaded,) = hgqga.load(tmp_path / "own.jsonl")
    assert loaded.settings["algorithm"] == {"name": "qea"}
    assert np.array_equal(loaded.history.x, result.history.x)
    entry = metadata.EntryPoint("qea", "tests.algorithms.test_baselines:QEA", "hgqga.algorithms")
    monkeypatch.setattr(registry, "_entry_points", lambda: {"qea": entry})
    assert registry.get_algorithm("qea").settings() == {"name": "qea"}


@pytest.mark.parametrize(
    ("request_", "said"),
    [
        (np.zeros((2, 4)), r"shape \(runs, k, variables\) = \(2, k, 4\)"),
        (Batch.from_angles(np.zeros((3, 4))), "as many circuits for each of its 2 runs; got 3"),
        (Batch.from_angles(np.full((2, 4), math.nan)), "keep its angles finite"),
        (np.full((2, 1, 4), 3), "within the bounds"),
    ],
)
def test_a_search_of_many_that_misbehaves(request_, said):
    class Mine(hgqga.Algorithm):
        def search_many(self, run):
            yield request_

    with pytest.raises(ValueError, match=said):
        on_bits(Mine(), 4, 9, runs=2)


def test_runs_may_yield_batches_of_other_widths_and_gates():
    class Uneven(hgqga.Algorithm):
        def search(self, run):
            while True:
                wanted = run.rng.random((2, run.rng.integers(1, 4))) < 0.5
                bits = yield Batch.from_angles(np.where(wanted, 1, -1) * math.pi / 2)
                yield [float(np.array_equal(bits, wanted))]

    assert {x for each in on_bits(Uneven(), 1, 6, runs=4) for x in each.history.x[:, 0]} == {1}


def test_random_search_is_uniform():
    bounds, algorithm = [(2, 4), (0, 2)], RandomSearch(3000)
    x = hgqga.minimize(sum, bounds, integrality=[0, 1], algorithm=algorithm, seed=0).history.x
    assert stats.kstest(x[:, 0], stats.uniform(2, 2).cdf).pvalue > 0.01
    assert stats.chisquare(np.bincount(x[:, 1].astype(int))).pvalue > 0.01
