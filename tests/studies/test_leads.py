import math
import statistics

import numpy as np
import pytest

from hgqga.studies import leads


def failing(rng, share, runs=100, precision=1e-4):
    """Costs as an optimiser gives them: most are near 0, and a share is stuck at 1."""
    return (rng.random(runs) < share) + rng.exponential(precision, runs)


def test_the_numbers_are_the_standard_librarys():
    values = np.random.default_rng(1).lognormal(size=12)
    q1, median, q3 = statistics.quantiles(values, method="inclusive")
    expected = [statistics.mean(values), median, statistics.stdev(values), q1, q3]
    assert list(leads.described(values, False).values()) == pytest.approx(expected)


@pytest.mark.parametrize(("maximize", "median"), [(False, 3), (True, 1)])
def test_a_run_with_no_value_ranks_last(maximize, median):
    assert leads.described(np.array([1, math.nan, 3]), maximize)["median"] == median


def test_penalties_do_not_overflow():
    values = np.array([1e308, 1e308, 0, 0] * 10)
    assert leads.described(values, False)["spread"] == pytest.approx(5.06e307, rel=0.01)
    samples = {"lost": np.full(40, math.nan), "penalised": values, "fine": np.zeros(40)}
    assert leads.lead([samples]).best == "fine"


@pytest.mark.parametrize(("settings", "problems", "runs"), [(2, 1, 30), (6, 1, 8), (2, 3, 25)])
def test_equal_settings_rarely_have_a_significant_lead(settings, problems, runs):
    rng = np.random.default_rng(2)
    sweeps = [
        [{each: failing(rng, 0.2, runs) for each in range(settings)} for _ in range(problems)]
        for _ in range(100)
    ]
    assert sum(not leads.lead(sweep).level for sweep in sweeps) <= 9  # 5 at most are expected


def test_a_lead_in_precision_and_one_in_reliability_both_count():
    rng = np.random.default_rng(3)
    precise = {"a": failing(rng, 0.1), "b": failing(rng, 0.05, precision=1e-8)}
    reliable = {"a": failing(rng, 0.35, precision=1e-8), "b": failing(rng, 0.02)}
    for samples in precise, reliable:
        assert (leads.lead([samples]).best, leads.lead([samples]).level) == ("b", [])


def test_rounding_and_single_runs_prove_nothing():
    rounding = {"a": np.full(50, 0.3), "b": np.full(50, 0.1 + 0.2)}
    assert leads.lead([rounding]).level == ["b"]
    assert leads.lead([{"a": np.array([5.0]), "b": np.array([1.0])}]) == leads.Lead("b", 1, ["a"])


def test_problems_count_alike_whatever_their_scale():
    small, large = {"a": np.zeros(1), "b": np.ones(1)}, {"a": np.full(1, 1e9), "b": np.zeros(1)}
    assert leads.lead([small, small, {**large, "only here": np.full(1, -1)}]).best == "a"
