"""The statistics module, against the standard library, SciPy and worked examples."""

import math
import runpy
import statistics as standard
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from hgqga.studies import statistics
from hgqga.studies.contest import find_lead
from hgqga.studies.statistics import Sample


def of(*values, **options):
    return Sample(np.array(values, float), **options)


def failing(rng, share, runs=100, precision=1e-4):
    """Costs as an optimiser gives them: most are near 0, and a share is stuck at 1."""
    return Sample((rng.random(runs) < share) + rng.exponential(precision, runs))


def test_the_numbers_are_the_standard_librarys():
    values = np.random.default_rng(1).lognormal(size=12)
    expected = [standard.mean(values), standard.stdev(values)]
    expected += standard.quantiles(values, method="inclusive")
    for own in Sample(values), Sample(values, maximize=True):
        found = own.mean, own.sd, own.quantile(0.25), own.median, own.quantile(0.75)
        assert found == pytest.approx(expected)


@pytest.mark.parametrize(("maximize", "median"), [(False, 3), (True, 1)])
def test_a_run_with_no_value_ranks_last(maximize, median):
    sample = of(1, math.nan, 3, maximize=maximize)
    assert (sample.median, sample.failed) == (median, 1)


def test_awkward_values():
    penalised, lost = of(*[1e308, 1e308, 0, 0] * 10), of(*[math.nan, math.inf] * 20)
    assert penalised.sd == pytest.approx(5.06e307, rel=0.01)
    assert find_lead([{"lost": lost, "penalised": penalised, "fine": of(0)}]).best == "fine"
    assert statistics.wilcoxon_over_runs(lost, lost).p == 1
    assert statistics.wilcoxon_over_runs(lost, of(*range(40))).p < 0.01
    gains = [statistics.improvement(of(1), of(other)) for other in (4, 1, math.inf)]
    assert gains == [75, 0, None]


@pytest.mark.parametrize("decimals", [0, 1, 6])  # from many ties to none
@pytest.mark.parametrize("runs", [(4, 4), (8, 30), (9, 9), (30, 30), (500, 70)])
def test_on_one_problem_it_is_scipys_mann_whitney(runs, decimals):
    rng = np.random.default_rng(2)
    first, second = (rng.normal(mean, 1, n).round(decimals) for mean, n in enumerate(runs))
    expected = stats.mannwhitneyu(first, second).pvalue
    assert statistics.mann_whitney([(Sample(first), Sample(second))]) == (expected, 1, 1)
    assert statistics.mann_whitney([(Sample(second), Sample(first))]) == (expected, -1, -1)


def test_a_lead_needs_both_the_ranks_and_the_mean():
    rng = np.random.default_rng(3)
    precise = find_lead([{"a": failing(rng, 0.1), "b": failing(rng, 0.05, precision=1e-8)}])
    assert (precise.best, precise.unbeaten) == ("b", [])
    reliable = find_lead([{"a": failing(rng, 0.2, precision=1e-8), "b": failing(rng, 0.02)}])
    assert (reliable.best, reliable.p, reliable.rivals_with("mixed")) == ("b", 1, ["a"])


def test_rounding_and_single_runs_prove_nothing():
    def unbeaten(first, second, **options):
        return find_lead([{"a": of(*first, **options), "b": of(*second, **options)}]).unbeaten

    assert unbeaten([0.3] * 50, [0.1 + 0.2] * 50) == ["b"]
    assert unbeaten([1e-17] * 50, [1e-30] * 50, scale=1) == ["b"]
    assert unbeaten([1e-17] * 50, [1e-30] * 50, scale=1e-15) == []  # a function in small units
    assert unbeaten([5], [1]) == ["a"]


def test_problems_count_alike_whatever_their_scale():
    small, large = {"a": of(0), "b": of(1)}, {"a": of(1e9), "b": of(0)}
    assert find_lead([small, small, large]).best == "a"


def test_copies_of_a_problem_add_no_evidence():
    rng = np.random.default_rng(4)
    problem = {"a": failing(rng, 0.2, 20), "b": failing(rng, 0.2, 20)}
    assert find_lead([problem] * 8).tests == find_lead([problem]).tests


def test_friedman_and_holm_by_hand():
    means = [[1, 2, 3]] * 8 + [[2, 1, 3]] * 2
    test = statistics.friedman([[of(mean) for mean in row] for row in means])
    assert test.mean_ranks == pytest.approx([1.2, 1.8, 3])
    assert (test.statistic, test.p) == pytest.approx((16.8, math.exp(-16.8 / 2)))
    tails = [math.erfc(gap / math.sqrt(0.2) / math.sqrt(2)) for gap in (0.6, 1.8)]
    assert test.corrected == pytest.approx([tails[0], 2 * tails[1]])
    assert test.verdicts == ["tie", "better"]
    assert statistics.friedman([[of(1)] * 3] * 2).p == 1


@pytest.mark.parametrize(("settings", "problems", "runs"), [(2, 1, 30), (5, 1, 8), (2, 3, 25)])
def test_equal_settings_rarely_have_a_significant_lead(settings, problems, runs):
    rng = np.random.default_rng(2)
    sweeps = [
        [{each: failing(rng, 0.2, runs) for each in range(settings)} for _ in range(problems)]
        for _ in range(100)
    ]
    assert sum(not find_lead(sweep).unbeaten for sweep in sweeps) <= 9  # 5 at most are expected


@pytest.mark.parametrize(
    ("problems", "noisy", "seeded", "trials"), [(1, True, False, 20), (8, False, True, 6)]
)
def test_the_false_claim_rates_at_a_small_size(monkeypatch, problems, noisy, seeded, trials):
    # Calls without a seed still get a new one each, but from a stream that repeats.
    rng = np.random.default_rng(0)
    monkeypatch.setattr("hgqga.seeds.fresh", lambda: int(rng.integers(2**32)))
    rates = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "verdicts.py"))["rates"]
    assert max(rates(problems, noisy, seeded, False, trials).values()) <= 0.2
    assert min(rates(problems, noisy, seeded, True, 1).values()) == 1
