"""Adaptive finds known minima. Each case has several runs, so that none passes by luck.

A `target` ends a run as soon as it would pass, since later evaluations cannot make it worse.
"""

import numpy as np
import pytest
from scipy import optimize, stats

import hgqga
from hgqga.algorithms.adaptive.quadratic import Quadratic
from hgqga.algorithms.adaptive.trust_region import TrustRegion
from tests.spies import bowl

pytestmark = pytest.mark.filterwarnings("error")


def results(fun, bounds, runs=5, **options):
    return hgqga.minimize_many(fun, bounds, runs, algorithm="adaptive", seed=1, **options)


def values(fun, bounds, runs=5, **options):
    return np.array([result.fun for result in results(fun, bounds, runs, **options)])


@pytest.mark.parametrize("name", [*(f"f{number}" for number in range(1, 11)), "forrester"])
def test_the_papers_functions(name):
    problem = hgqga.get_problem(name)
    found = values(problem.function, problem.bounds, 10, target=problem.optimum + 9e-10)
    assert found == pytest.approx(problem.optimum, abs=1e-9)


@pytest.mark.parametrize("name", ["rosenbrock", "goldstein_price", "holder_table", "beale"])
def test_valleys_and_basins_in_two_variables(name):
    problem = hgqga.get_problem(name)
    found = values(problem.function, problem.bounds, target=problem.optimum + 9e-8)
    assert np.median(found) - problem.optimum < 1e-7


def test_a_bowl_under_ripples():
    ackley = hgqga.get_problem("ackley", 3).function
    assert np.median(values(ackley, [(-20, 45)] * 3, target=1e-4)) < 1e-4


@pytest.mark.parametrize(("variables", "maxfev"), [(2, 50), (5, 150), (10, 500)])
def test_a_rotated_ellipsoid_of_condition_a_million(variables, maxfev):
    axes = stats.ortho_group.rvs(variables, random_state=0) * np.logspace(0, 3, variables)
    found = values(
        lambda x: np.sum(((x - 0.3) @ axes) ** 2),
        [(-1, 1)] * variables,
        3,
        maxfev=maxfev,
        target=1e-8,
    )
    assert found.max() < 1e-8


def test_a_bent_valley_in_sixteen_variables():
    axes = stats.ortho_group.rvs(16, random_state=0) * np.logspace(0, 2, 16)
    found = values(
        lambda x: np.sum((np.expm1(x - 0.3) @ axes) ** 2), [(-1, 1)] * 16, 2, target=1e-8
    )
    assert found.max() < 1e-8


def test_a_separable_function_with_a_million_minima():
    rastrigin = hgqga.get_problem("rastrigin", 6).function
    assert values(rastrigin, [(-4.3, 5.6)] * 6, 3, maxfev=600, target=1e-8).max() < 1e-8


def test_a_function_that_is_separable_but_for_a_hollow():
    def hollow(x):
        return bowl(x) - 3 * max(0.0, 0.05 - (x[0] + x[1] - 0.8) ** 2 - 9 * (x[0] - x[1]) ** 2)

    least = -0.15 + 0.12 / 7
    assert values(hollow, [(-3, 3)] * 2, 3, target=least + 9e-9) == pytest.approx(least, abs=1e-8)


def test_rotated_steps():
    axes = stats.ortho_group.rvs(4, random_state=0) * np.logspace(1, 2, 4)
    found = values(
        lambda x: np.sum(np.round((x - 0.3) @ axes) ** 2) ** 0.5, [(-1, 1)] * 4, target=0
    )
    assert np.median(found) == 0


def test_a_kink():
    assert values(lambda x: np.abs(x - 0.3).sum(), [(-1, 1)] * 3, target=1e-7).max() < 1e-7


def test_optima_in_a_corner_and_on_a_face():
    assert (values(np.sum, [(-1, 1)] * 5, maxfev=50, target=-5) == -5).all()
    face = values(
        lambda x: x[0] + bowl(x[1:] + x[0] / 2), [(-1, 1)] * 4, maxfev=120, target=-1 + 9e-10
    )
    assert face == pytest.approx(-1, abs=1e-9)


@pytest.mark.parametrize("penalty", [np.nan, 1e308, 1e3])  # infinity takes the same course as NaN
def test_an_optimum_on_the_edge_of_a_penalty(penalty):
    def penalised(x):
        return penalty if x.sum() > 0.2 else bowl(x)

    found = values(penalised, [(-1, 1)] * 2, 11, target=0.08 + 9e-5)
    assert np.median(found) == pytest.approx(0.08, abs=1e-4)  # at (0.1, 0.1)


@pytest.mark.parametrize(
    "distort", [lambda y: 1e308 * (y - 1.7), lambda y: 1e-305 * y, lambda y: 1e6 + y]
)
def test_extreme_values(distort):
    for result in results(lambda x: distort(bowl(x)), [(-1, 1)] * 2, maxfev=60):
        assert result.x == pytest.approx(0.3, abs=1e-4)


@pytest.mark.parametrize(("centre", "reach"), [(0, 1e308), (1, 1e-12), (0, 1e-310)])
def test_extreme_ranges(centre, reach):
    bounds = [(centre - reach, centre + reach)] * 2
    assert values(lambda x: bowl((x - centre) / reach), bounds, maxfev=60).max() < 1e-7


def test_noise_does_not_swallow_the_budget():
    rng = np.random.default_rng(0)
    found = results(lambda x: bowl(x) + rng.normal(0, 0.01), [(-1, 1)] * 3)
    assert np.median([bowl(result.x) for result in found]) < 0.01
    assert all(result.generations[-1].level > 2 for result in found)  # past the first descent


def test_a_staircase():
    assert not values(lambda x: np.floor(10 * np.abs(x - 0.3)).sum(), [(-1, 1)] * 3, target=0).any()


def test_coupled_integers():
    def valley(x):
        return np.sum((x - [3, 50, -20, 99]) ** 2) + 10 * (x[0] - x[1] + 47) ** 2

    assert not values(valley, [(-100, 100)] * 4, integrality=True, maxfev=120, target=0).any()


def test_an_integer_of_a_huge_range():
    found = values(
        lambda x: abs(x[0] - 123456789012), [(-1e15, 1e15)], integrality=1, maxfev=150, target=0
    )
    assert not found.any()


def test_twenty_binary_variables():
    weights = np.random.default_rng(0).normal(size=20)
    least = weights[weights < 0].sum()
    options = {"integrality": True, "maxfev": 100, "target": least + 1e-9}
    assert values(lambda x: weights @ x, [(0, 1)] * 20, **options) == pytest.approx(least)


def test_integer_binary_and_real_variables_together():
    def mixed(x):
        return (x[0] - 7) ** 2 + 5 * (x[1] - x[0] / 10) ** 2 + (x[2] - x[3] / 2) ** 2 - 0.3 * x[3]

    bounds = [(0, 20), (-3, 3), (-3, 3), (0, 1)]
    for result in results(mixed, bounds, integrality=[1, 0, 0, 1], target=-0.3 + 1e-13):
        assert result.x == pytest.approx([7, 0.7, 0.5, 1], abs=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_a_step_gains_nearly_what_scipys_constrained_minimum_does(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(3, 3))
    model = Quadratic(3 * rng.normal(size=3), root @ root.T)
    region = TrustRegion.ball(rng.random(3), 0.4).reshape(model)
    reference = optimize.minimize(
        lambda point: -model.decrease(region.to_z(point)),
        region.centre,
        bounds=[(0, 1)] * 3,
        constraints=optimize.NonlinearConstraint(
            lambda point: np.sum(region.to_z(point) ** 2), -np.inf, 1
        ),
    )
    point = region.minimise(model)
    assert ((point >= 0) & (point <= 1)).all()
    assert np.linalg.norm(region.to_z(point)) < 1.03
    assert model.decrease(region.to_z(point)) > -0.7 * reference.fun
