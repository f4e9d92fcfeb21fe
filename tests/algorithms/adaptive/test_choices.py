"""Adaptive with choices and integers beside real variables."""

import numpy as np
import pytest
from scipy import stats

import hgqga

pytestmark = pytest.mark.filterwarnings("error")

METALS = {
    "tin": (3.0, 0.5),
    "zinc": (0.2, -0.4),
    "gold": (9.0, 0),
    "iron": (0, 0.8),
    "lead": (1, 0),
}
VARIABLES = {"metal": {"choices": list(METALS)}, "a": (-2, 2), "b": (-2, 2)}


def minimize(fun, bounds, **options):
    return hgqga.minimize(fun, bounds, **{"algorithm": "adaptive", "seed": 1, **options})


def alloy(p):
    price, best = METALS[p["metal"]]
    return price + 100 * (p["a"] + p["b"] - best) ** 2 + (p["a"] - 0.3) ** 2


@pytest.mark.parametrize("batch", [None, 4])
@pytest.mark.parametrize("seed", range(3))
def test_a_choice_that_gains_only_once_the_other_variables_follow(seed, batch):
    result = minimize(
        alloy, VARIABLES, algorithm=hgqga.Adaptive(batch=batch), seed=seed, target=1e-9
    )
    assert result.params == pytest.approx({"metal": "iron", "a": 0.3, "b": 0.5}, abs=1e-4)


@pytest.mark.parametrize("first_seed", [100, 200])  # polls alone do not solve either
def test_a_run_that_goes_on_a_batch_at_a_time_tries_such_choices_too(first_seed):
    # By `prior`, since a journal would replay all the earlier batches before each new one.
    algorithm, prior = hgqga.Adaptive(batch=4), None
    x, fun = np.empty((0, 3)), np.empty(0)
    for seed in range(first_seed, first_seed + 49):
        result = minimize(alloy, VARIABLES, algorithm=algorithm, maxfev=4, seed=seed, prior=prior)
        x, fun = np.vstack([x, result.history.x]), np.append(fun, result.history.fun)
        prior = x, fun
        if result.fun < 0.01:
            break
    assert result.fun < 0.01


def test_a_poll_does_not_evaluate_its_own_point_again():
    x = minimize(alloy, VARIABLES, maxfev=60).history.x
    assert len(np.unique(x.round(14), axis=0)) == 60


def test_the_order_of_a_choices_values_is_neither_help_nor_hindrance():
    def evaluations(costs):
        variables = {"kind": {"choices": costs}}
        results = hgqga.minimize_many(
            lambda p: p["kind"], variables, 40, algorithm="adaptive", seed=1, target=0
        )
        return [np.argmin(result.history.fun) for result in results]

    in_order = [abs(value - 17) + (value > 17) / 2 for value in range(40)]
    shuffled = np.random.default_rng(0).permutation(in_order).tolist()
    # By its order, the best of 40 values would be found within some 15 evaluations.
    assert 14 < np.mean(evaluations(in_order)) < 25
    assert 14 < np.mean(evaluations(shuffled)) < 25


def test_every_combination_of_choices_is_evaluated_once():
    variables = {"a": {"choices": list("xyz")}, "b": {"choices": [4.7, 1, 22, 10]}}
    result = minimize(lambda p: p["b"] * ord(p["a"]), variables)
    assert result.nfev == len(np.unique(result.history.x, axis=0)) == 12
    assert result.params == {"a": "x", "b": 1}


def test_too_many_values_are_refused_with_the_limit():
    with pytest.raises(ValueError, match=r"at most 1,000 \(the limit\), got 1001"):
        minimize(lambda p: 0, {"part": {"choices": range(1001)}})


def test_under_noise_the_best_choice_is_found():
    rng = np.random.default_rng(0)

    def measured(p):
        return METALS[p["metal"]][0] + (p["a"] - 0.3) ** 2 + rng.normal(0, 0.1)

    variables = {key: VARIABLES[key] for key in ("metal", "a")}
    result = minimize(measured, variables, algorithm=hgqga.Adaptive(noisy=True), maxfev=90)
    assert result.params == pytest.approx({"metal": "iron", "a": 0.3}, abs=0.2)


def test_an_integer_leaves_the_coordinate_search_on():
    rastrigin, whole = hgqga.get_problem("rastrigin", 6).function, [True] + [False] * 5
    result = minimize(rastrigin, [(-4.3, 5.6)] * 6, integrality=whole, maxfev=600, target=1e-8)
    assert result.fun < 1e-8


def test_an_integer_across_a_narrow_valley():
    axes = stats.ortho_group.rvs(4, random_state=0) * np.logspace(0, 3, 4)
    results = hgqga.minimize_many(
        lambda x: np.sum(((x - [2, 0.3, 0.3, 0.3]) @ axes) ** 2),
        [(-5, 5)] * 4,
        3,
        integrality=[True, False, False, False],
        algorithm="adaptive",
        seed=1,
        target=1e-8,
    )
    assert max(result.fun for result in results) < 1e-8
