"""Adaptive learns from evaluations that it did not propose."""

import itertools

import numpy as np
import pytest
from scipy import stats

import hgqga
from hgqga.algorithms.domain import Domain
from tests.spies import bowl

pytestmark = pytest.mark.filterwarnings("error")


def minimize(fun, variables, maxfev, seed=1, **options):
    box = [(-2, 2)] * variables
    return hgqga.minimize(fun, box, algorithm="adaptive", maxfev=maxfev, seed=seed, **options)


def valley(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2, axis=0)


def ripples(x):
    return np.sum((x - 0.3) ** 2 + 1 - np.cos(12 * (x - 0.3)))


def test_the_same_seed_repeats_no_earlier_point():
    first = minimize(valley, 2, 30)
    both = np.vstack([first.history.x, minimize(valley, 2, 60, prior=first.history).history.x])
    assert len(np.unique(both, axis=0)) == 90


def test_ten_more_evaluations_carry_a_descent_on():
    gains = []
    for seed in range(5):
        first = minimize(valley, 2, 200, seed, target=1e-3)
        more = minimize(valley, 2, 10, seed, prior=first.history)
        assert not any(generation.sampled.any() for generation in more.generations)
        gains.append(first.fun / more.fun)
    assert np.median(gains) > 10


def bent(x):
    return (x[0] - 0.3) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2


def reaction(p):
    loss = 1.5 - p["heat"] / 90 - p["dose"] + 0.3 * (p["solvent"] != "ethanol")
    return {"fun": loss, "impurity": p["dose"] ** 2 + p["heat"] / 200}


REACTION = {
    "bounds": {
        "heat": {"low": 20, "high": 90, "step": 5},
        "dose": (0, 1),
        "solvent": {"choices": ["water", "ethanol", "acetone"]},
    },
    "limits": {"impurity": (None, 0.7)},
}


@pytest.mark.parametrize(
    ("fun", "problem", "seed"),
    [(bent, {"bounds": [(-2, 2)] * 2}, seed) for seed in range(6)] + [(reaction, REACTION, 0)],
)
def test_a_lab_that_raises_maxfev_by_one_batch_at_a_time(fun, problem, seed, tmp_path):
    options = {"algorithm": hgqga.Adaptive(batch=3), "journal": tmp_path / "lab.jsonl", **problem}
    results = (hgqga.minimize(fun, maxfev=n, seed=seed, **options) for n in range(3, 61, 3))
    assert any(result.success and result.fun < 1e-3 for result in results)


def test_a_large_table_with_failures_and_repeats_needs_no_exploration():
    x = np.random.default_rng(0).uniform(-2, 2, (20_000, 2))
    x = np.vstack([x, x[:5000]])
    values = np.where(x[:, 0] < -1, np.nan, valley(x.T))
    assert minimize(valley, 2, 25, prior=(x, values)).fun < 1e-8 < 1e-4 < np.nanmin(values)


def test_a_crowd_in_one_basin_does_not_stop_the_exploration():
    def wells(x):
        return min(bowl(x), bowl(x + 1.5) - 1)

    x = 0.3 + np.random.default_rng(0).normal(0, 1e-3, (50, 2))
    assert minimize(wells, 2, 100, prior=(x, [wells(row) for row in x]), target=-0.999).fun < -0.999


def test_nothing_but_failures():
    x = np.random.default_rng(0).uniform(-2, 2, (40, 2))
    with pytest.warns(UserWarning, match="0 usable rows of 40"):
        assert minimize(bowl, 2, 40, prior=(x, np.full(40, np.nan))).fun < 1e-12


def test_the_lines_of_a_separable_function_are_not_searched_again():
    whole = minimize(ripples, 6, 600, target=1e-8)
    first = minimize(ripples, 6, whole.nfev - 30)
    assert first.fun > 1e-8 > minimize(ripples, 6, 60, prior=first.history).fun


def test_a_curvature_learnt_by_differences_is_kept():
    axes = stats.ortho_group.rvs(14, random_state=0) * np.logspace(0, 2, 14)

    def warped(x):
        return np.sum(np.expm1((x - 0.3) / 2) @ axes * (np.expm1((x - 0.3) / 2) @ axes))

    first = minimize(warped, 14, 2000, target=1e-4)
    assert minimize(warped, 14, 150, prior=first.history, target=1e-10).fun < 1e-10


def test_observed_points_exhaust_a_small_space():
    domain = Domain(
        np.array([-1.0, 0.0]), np.array([1.0, 1.0]), np.ones(2, bool), np.zeros(2, bool)
    )
    search = hgqga.Adaptive().start(domain, 2, 1, 50)
    points = np.array(list(itertools.product([-1.0, -0.0, 1.0], [0.0, 1.0])))
    strays = np.array([[0.5, 0.0], [7.0, 0.0]])
    search.observe(0, points, np.arange(6.0))
    search.observe(1, np.vstack([points[:5], points[:2], strays]), np.zeros(9))
    assert not search.done
    search.observe(1, points[5:], np.array([np.nan]))
    assert search.done
