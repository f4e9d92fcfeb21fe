"""Adaptive under known constraints and limits on outputs, against known optima."""

import itertools
import math
import pickle

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

import hgqga
from tests.spies import bowl, same_history

pytestmark = pytest.mark.filterwarnings("error")

SQUARE = [(-2, 2)] * 2
DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
NOISY = hgqga.Adaptive(noisy=True)


def minimize(fun, bounds=SQUARE, **options):
    return hgqga.minimize(fun, bounds, **{"algorithm": "adaptive", "seed": 1, **options})


def with_square(x):
    return {"fun": x.sum(), "square": x @ x}


@pytest.mark.parametrize("batch", [None, 5])
def test_a_curved_constraint_and_the_same_as_a_limit(batch):
    options = {"algorithm": hgqga.Adaptive(batch=batch), "target": -math.sqrt(2) + 1e-8}
    known = minimize(np.sum, constraints=DISC, **options)
    assert np.square(known.history.x).sum(axis=1).max() <= 1 + 1e-15
    limited = minimize(with_square, limits={"square": (None, 1)}, **options)
    assert limited.outputs["square"] <= 1
    assert max(known.fun, limited.fun) <= options["target"]


@pytest.mark.parametrize(
    "sum_to_one",
    [LinearConstraint(np.ones(5), 1, 1), {"type": "eq", "fun": lambda w: sum(w) - 1}],
    ids=["matrix", "function"],
)
def test_weights_that_sum_to_one(sum_to_one):
    wanted = np.array([0.6, 0.5, 0.2, -0.3, 0.05])
    result = minimize(
        lambda w: np.square(w - wanted).sum(), [(0, 1)] * 5, constraints=sum_to_one, maxfev=70
    )
    assert result.nfev == 70
    assert result.history.x.sum(axis=1) == pytest.approx(1, abs=1e-10)
    assert result.x == pytest.approx([0.5, 0.4, 0.1, 0, 0], abs=1e-5)


def test_equalities_of_which_one_follows_from_the_others():
    sums = [[1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1], *np.tile(np.eye(3), 2)]  # a transport problem
    totals, costs = [5, 7, 3, 4, 5], np.array([4, 6, 9, 5, 3, 8])
    options = {"constraints": LinearConstraint(sums, totals, totals), "maxfev": 30}
    least = linprog(costs, A_eq=sums, b_eq=totals).fun
    assert minimize(lambda x: costs @ x, [(0, 7)] * 6, **options).fun == pytest.approx(least)


def test_a_curved_equality():
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1)
    result = minimize(np.sum, constraints=circle, maxfev=50, target=-math.sqrt(2) + 1e-6)
    assert result.fun == pytest.approx(-math.sqrt(2))


def test_a_ball_that_is_a_billionth_of_the_box():
    ball = NonlinearConstraint(lambda x: np.square(x - 1).sum(), -np.inf, 1e-4)
    result = minimize(np.sum, [(-2, 2)] * 4, constraints=ball, maxfev=60)
    assert (result.nfev, result.fun) == (60, pytest.approx(3.98, abs=1e-7))


def test_a_constraint_that_has_no_slope():
    corner = {"type": "ineq", "fun": lambda x: 1.0 if (np.abs(x - 0.4) < 0.25).all() else -1.0}
    result = minimize(bowl, constraints=corner, maxfev=60)
    assert (result.nfev, result.fun) == (60, pytest.approx(0, abs=1e-10))


def test_a_constraint_that_is_nan_in_most_of_the_box():
    root = {"type": "ineq", "fun": lambda x: math.sqrt(x[0] - 1) - 0.5 if x[0] > 1 else math.nan}
    assert minimize(bowl, constraints=root, maxfev=60).x == pytest.approx([1.25, 0.3], abs=1e-5)


@pytest.mark.parametrize(
    ("algorithm", "other"),
    [("adaptive", DISC), (NOISY, LinearConstraint([1, 0], -np.inf, 1))],
    ids=["curved", "noisy"],
)
@pytest.mark.parametrize("integrality", [False, True])
def test_constraints_that_contradict_each_other_end_the_run(algorithm, other, integrality):
    both = [other, LinearConstraint([1, 0], 1.5, np.inf)]
    result = minimize(bowl, constraints=both, algorithm=algorithm, integrality=integrality)
    assert (result.success, result.nfev) == (False, 0)
    assert "feasible" in result.message


def test_every_feasible_whole_point_is_evaluated_once():
    result = minimize(
        bowl, [(0, 4)] * 3, integrality=True, constraints=LinearConstraint([1, 2, 3], 9, 9)
    )
    feasible = [p for p in itertools.product(range(5), repeat=3) if np.dot(p, [1, 2, 3]) == 9]
    assert sorted(map(tuple, result.history.x.tolist())) == feasible


def test_the_best_five_of_twenty_bits():
    weights, five = np.random.default_rng(0).normal(size=20), LinearConstraint(np.ones(20), 5, 5)
    least = np.sort(weights)[:5].sum()
    options = {"integrality": True, "constraints": five, "maxfev": 250, "target": least + 1e-9}
    assert minimize(lambda x: weights @ x, [(0, 1)] * 20, **options).fun == pytest.approx(least)


def test_a_sliver_between_two_limits():
    def crescent(x):  # g06 of the CEC 2006 suite, of whose box 0.007% is feasible
        outer, inner = np.square(x - 5).sum(), np.square(x - [6, 5]).sum()
        return {"fun": (x[0] - 10) ** 3 + (x[1] - 20) ** 3, "outer": outer, "inner": inner}

    limits = {"outer": (100, None), "inner": (None, 82.81)}
    result = minimize(crescent, [(13, 100), (0, 100)], limits=limits, maxfev=60)
    assert (result.maxcv, result.fun) == (0, pytest.approx(-6961.81387558, rel=1e-6))


def test_the_pressure_vessel_with_plates_of_standard_thickness():
    def vessel(p):
        shell, head, radius, length = p.values()
        cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
        cost += 3.1661 * shell**2 * length + 19.84 * shell**2 * radius
        volume = math.pi * radius**2 * (length + 4 / 3 * radius)
        return {"fun": cost, "shell": shell / radius, "head": head / radius, "volume": volume}

    plate = {"low": 0.0625, "high": 2, "step": 0.0625}
    variables = {"shell": plate, "head": plate, "radius": (10, 100), "length": (10, 200)}
    limits = {"shell": (0.0193, None), "head": (0.00954, None), "volume": (1_296_000, None)}
    result = minimize(vessel, variables, limits=limits, target=6060)
    assert (result.params["shell"], result.params["head"]) == (0.8125, 0.4375)
    assert result.success


def test_a_limit_that_cannot_be_kept_gives_the_least_violation():
    result = minimize(
        lambda x: {"fun": x[0], "far": 1 + bowl(x)}, limits={"far": (None, 0)}, maxfev=50
    )
    assert (result.success, result.maxcv) == (False, pytest.approx(1, abs=1e-6))


@pytest.mark.parametrize(
    "other",
    [
        lambda x: {"other": 0.0},
        lambda x: {"other": max(0.0, x[0] - 1)},
        lambda x: {"other": float(x[0] > 1)},
        lambda x: {"other": math.nan if x[0] > 0.5 else -1.0},
        lambda x: {"other": -math.inf if x[0] < 0 else 1e300 * (x[0] - 1)},
    ],
    ids=["constant", "kinked", "flag", "missing", "extreme"],
)
def test_a_limit_on_an_awkward_output_does_not_hinder_another(other):
    limits = {"square": (None, 1), "other": (None, 0)}
    target = -math.sqrt(2) + 1e-6
    assert minimize(lambda x: with_square(x) | other(x), limits=limits, target=target).fun <= target


def test_a_level_objective_is_a_search_for_a_feasible_point():
    result = minimize(lambda x: {"fun": 0, "gap": bowl(x)}, limits={"gap": (None, 1e-6)}, target=0)
    assert result.success
    assert result.nfev < 50


def test_a_few_more_evaluations_carry_a_descent_on_along_a_limit():
    limits, least = {"square": (None, 1)}, -math.sqrt(3)
    first = minimize(with_square, [(-2, 2)] * 3, limits=limits, target=least + 1e-2)
    more = minimize(with_square, [(-2, 2)] * 3, limits=limits, prior=first.history, maxfev=20)
    assert more.fun - least < 1e-6 < first.fun - least


def test_an_optimizer_with_a_limit_and_an_integer_can_be_pickled_at_any_step():
    options = {"limits": {"square": (None, 1)}, "integrality": [True, False]}
    optimizer = hgqga.Optimizer(SQUARE, algorithm="adaptive", seed=1, maxfev=30, **options)
    while not optimizer.done:
        optimizer = pickle.loads(pickle.dumps(optimizer))
        optimizer.tell([with_square(x) for x in optimizer.ask()])
    assert same_history(optimizer.result(), minimize(with_square, maxfev=30, **options))


@pytest.mark.parametrize("deviation", [0, 0.05])
def test_under_noise_the_answer_truly_keeps_a_limit(deviation):
    rng = np.random.default_rng(0)

    def measured(x):
        return {"fun": x.sum() + rng.normal(0, 0.1), "square": x @ x + deviation * rng.normal()}

    result = minimize(measured, limits={"square": (None, 1)}, algorithm=NOISY, maxfev=80)
    assert result.success
    assert result.x @ result.x <= 1
    assert result.x.sum() < -1.33


def test_under_noise_weights_still_sum_to_one():
    rng, wanted = np.random.default_rng(0), np.array([0.5, 0.3, 0.2])
    result = minimize(
        lambda w: np.square(w - wanted).sum() + rng.normal(0, 0.01),
        [(0, 1)] * 3,
        constraints=LinearConstraint(np.ones(3), 1, 1),
        algorithm=NOISY,
        maxfev=50,
    )
    assert result.nfev == 50
    assert result.x == pytest.approx(wanted, abs=0.06)
