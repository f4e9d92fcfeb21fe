"""`Adaptive(noisy=True)` as a user meets it. Runs are judged by the true value at their x."""

import math

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import hgqga

pytestmark = pytest.mark.filterwarnings("error")

SQUARE = [(-2, 2)] * 2


def bowl(x):
    return float(np.square(np.asarray(x) - 0.5).sum())


def with_noise(function, deviation, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: function(x) + deviation * rng.normal()


def run(function, bounds=SQUARE, maxfev=80, batch=None, seed=1, **more):
    algorithm = hgqga.Adaptive(noisy=True, batch=batch)
    return hgqga.minimize(function, bounds, algorithm=algorithm, maxfev=maxfev, seed=seed, **more)


def test_the_answer_is_far_finer_than_the_noise_and_is_not_the_luckiest_value():
    result = run(with_noise(bowl, 0.3), maxfev=100)
    assert result.nfev == 100
    assert bowl(result.x) < 0.05
    assert abs(result.fun - bowl(result.x)) < 3 * result.fun_error < 0.5
    assert result.history.fun.min() < -0.4


def test_it_follows_a_narrow_turned_valley():
    def valley(x):
        return 1e5 * (x[0] + 2 * x[1] - 1) ** 2 + (2 * x[0] - x[1]) ** 2

    assert valley(run(with_noise(valley, 0.1), maxfev=120).x) < 0.05


def test_it_leaves_the_wider_of_two_basins_for_the_deeper():
    def wells(x):
        return -math.exp(-((x[0] + 1) ** 2)) - 2 * math.exp(-(((x[0] - 1.4) / 0.2) ** 2))

    assert wells(run(with_noise(wells, 0.1), SQUARE[:1]).x) < -1.9


def test_without_noise_it_still_converges_and_says_so():
    with pytest.warns(UserWarning, match="leave noisy off"):
        result = run(bowl)
    assert result.fun == pytest.approx(bowl(result.x), abs=1e-15)
    assert max(result.fun, result.fun_error) < 1e-12


@pytest.mark.parametrize("level", [0.0, -7.25, 1e308])
def test_a_constant_is_its_own_estimate(level):
    with pytest.warns(UserWarning, match="leave noisy off"):
        result = run(lambda x: level, maxfev=50)
    assert (result.fun, result.fun_error, result.nfev) == (level, 0, 50)


@pytest.mark.parametrize(("scale", "offset"), [(1e-300, 0), (1e307, 0), (1, 1e12)])
def test_the_scale_of_the_values_is_no_matter(scale, offset):
    noisy = with_noise(bowl, 0.1)
    result = run(lambda x: offset + scale * noisy(x), maxfev=60)
    assert bowl(result.x) < 0.03
    assert abs(result.fun - offset - scale * bowl(result.x)) < 3 * result.fun_error < 0.2 * scale


@pytest.mark.parametrize(
    ("deviation", "at_least", "gap"),
    [(lambda x: 1e-3 + 0.3 * bowl(x), 1e-3, 1e-3), (lambda x: 0.3 / (1 + 5 * bowl(x)), 0.3, 0.1)],
)
def test_the_error_is_that_of_the_noise_at_the_answer(deviation, at_least, gap):
    rng = np.random.default_rng(0)
    result = run(lambda x: bowl(x) + deviation(x) * rng.normal(), maxfev=100)
    assert bowl(result.x) < gap
    assert 0.15 * at_least < result.fun_error < at_least


@pytest.mark.parametrize("failure", [math.nan, math.inf, -math.inf])
def test_it_keeps_to_the_edge_of_a_region_that_fails(failure):
    noisy = with_noise(bowl, 0.02)
    result = run(lambda x: failure if x[0] > 0.2 else noisy(x))
    assert result.x[0] <= 0.2
    assert bowl(result.x) < 0.09 + 0.1
    assert abs(result.fun - bowl(result.x)) < 3 * result.fun_error


def test_it_bears_evaluations_that_fail_at_random():
    rng, noisy = np.random.default_rng(1), with_noise(bowl, 0.1)
    assert bowl(run(lambda x: math.nan if rng.random() < 0.25 else noisy(x)).x) < 0.05


def test_it_spends_the_budget_when_nothing_is_finite():
    result = run(lambda x: math.nan, maxfev=30)
    assert result.nfev == 30
    assert not result.success


def test_integer_variables_stay_whole_and_find_their_best():
    def mixed(x):
        return (x[0] - 3) ** 2 + (x[1] - 1) ** 2 + (x[2] - x[0] / 10) ** 2

    bounds, whole = [(-10, 10), (0, 1), (-2, 2)], [True, True, False]
    result = run(with_noise(mixed, 0.2), bounds, 100, integrality=whole)
    assert np.array_equal(result.history.x[:, :2], np.rint(result.history.x[:, :2]))
    assert mixed(result.x) < 0.1


def test_a_few_whole_numbers_are_told_apart_by_repeats():
    noisy = with_noise(lambda x: [1.0, 0.6, 1.2, 0.0][int(x[0])], 0.5)
    result = run(noisy, [(0, 3)], integrality=True)
    assert (result.x[0], result.nfev) == (3, 80)


@pytest.mark.parametrize("batch", [None, 1, 4, 16])
@pytest.mark.parametrize("maxfev", [1, 2, 3, 5, 9, 14])
def test_tiny_budgets_are_spent_and_answered(maxfev, batch):
    result = run(with_noise(bowl, 0.1), maxfev=maxfev, batch=batch)
    assert result.nfev == maxfev
    assert abs(result.fun - bowl(result.x)) < 4 * result.fun_error
    assert math.isfinite(result.fun_error) == (maxfev > 1)


def test_it_descends_in_many_variables():
    result = run(with_noise(bowl, 0.1), [(-2, 2)] * 30, 250)
    assert bowl(result.x) < 2  # a random point has 47


def test_a_batch_fills_every_generation_with_useful_points():
    result = run(with_noise(bowl, 0.1), [(-2, 2)] * 3, 96, batch=6)
    assert [len(generation.x) for generation in result.generations] == [6] * 16
    assert len(np.unique(result.history.x, axis=0)) > 70
    assert bowl(result.x) < 0.03


def test_a_large_prior_is_averaged_and_not_searched_for_its_luckiest_row():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (30_000, 2))
    fun = np.square(x - 0.5).sum(axis=1) + 3 * rng.normal(size=len(x))
    assert bowl(x[fun.argmin()]) > 0.1
    result = run(with_noise(bowl, 3), maxfev=20, prior=(x, fun))
    assert bowl(result.x) < 0.05


def test_a_few_more_evaluations_sharpen_an_earlier_answer():
    noisy = with_noise(bowl, 0.3)
    first = run(noisy)
    second = run(noisy, maxfev=8, prior=first.history)
    assert np.array_equal(second.x, first.x)
    assert second.fun_error < first.fun_error


def test_a_seed_gives_one_run_whatever_the_threads():
    def course(threads):
        with threadpool_limits(threads):
            result = run(with_noise(bowl, 1), [(-2, 2)] * 6, 140, batch=20)
        return result.history.x.tobytes(), result.fun, result.fun_error

    assert course(1) == course(2)
