"""Further outputs of an objective, and limits on them."""

import json
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import OptimizeResult

import hgqga
from hgqga import minimize
from hgqga.algorithms.base import Estimate
from hgqga.api.minimize import build_call
from hgqga.call import Call
from hgqga.checks import InputError, InputWarning
from hgqga.engine.runner import Runner

UNIT = [(0, 1)]
LIMITS = {"stress": (None, 2)}
SHORT = {"algorithm": "random", "maxfev": 12, "seed": 1}


def beam(x):
    """Within LIMITS, least at 0.5."""
    return {"fun": x[0], "stress": 3 - 2 * x[0]}


@pytest.mark.parametrize("algorithm", ["hgqga", "ga", "adaptive"])
def test_the_answer_is_the_best_point_within_the_limits(algorithm):
    result = minimize(beam, UNIT, limits=LIMITS, algorithm=algorithm, seed=1)
    history = result.history
    assert 0.5 - 1e-15 <= result.fun < 0.55
    assert (result.success, result.maxcv, result.outputs) == (
        True,
        0,
        {"stress": 3 - 2 * result.fun},
    )
    assert np.array_equal(history.maxcv, np.maximum(3 - 2 * history.fun - 2, 0))
    assert history.fun.min() < 0.5


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (beam, {"vectorized": True}),
        (lambda x: pd.DataFrame(beam(x)), {"vectorized": True}),
        (lambda x: pd.Series(beam(x)), {}),
        (lambda x: OptimizeResult(beam(x)), {"cache": True}),
        (lambda x: {"fun": x[0], "stress": 3 - 2 * x[0]}, {"timeout": 60}),  # in another process
    ],
)
def test_outputs_come_in_any_form(function, options):
    history = minimize(function, UNIT, **SHORT, **options).history
    assert np.array_equal(history.outputs["stress"], 3 - 2 * history.x[:, 0])


def test_outputs_without_limits_change_neither_the_course_nor_the_format(tmp_path):
    plain = minimize(lambda x: x[0], UNIT, seed=1)
    minimize(beam, UNIT, seed=1, journal=tmp_path / "j")
    (loaded,) = hgqga.load(tmp_path / "j")
    assert np.array_equal(loaded.history.x, plain.history.x)
    assert loaded.outputs == {"stress": 3 - 2 * plain.fun}
    assert json.loads((tmp_path / "j").read_text().splitlines()[0])["version"] == 2


def test_with_no_feasible_point_the_answer_is_the_least_violating():
    result = hgqga.maximize(beam, UNIT, limits={"stress": (4, None)}, target=0, **SHORT)
    assert (result.success, result.nfev, result.fun) == (False, 12, result.history.fun.min())
    assert result.maxcv == pytest.approx(1 + 2 * result.fun)
    assert "least violating one, whose stress is" in result.message


def test_the_best_of_many_runs_is_a_feasible_one():
    results = hgqga.minimize_many(beam, UNIT, 20, limits=LIMITS, **SHORT | {"maxfev": 1})
    assert results.best.fun == min(each.fun for each in results if each.success) > results.fun.min()


@pytest.mark.parametrize("lost", [{}, {"stress": np.nan}, {"stress": None}, {"stress": "n/a"}])
@pytest.mark.filterwarnings("ignore::hgqga.checks.InputWarning")
def test_a_missing_output_is_never_feasible(lost):
    def function(x):
        return beam(x) if x[0] > 0.7 else {"fun": x[0], **lost}

    result = minimize(function, UNIT, limits=LIMITS, **SHORT)
    assert result.fun > 0.7
    assert np.array_equal(np.isinf(result.history.maxcv), result.history.fun <= 0.7)


def test_an_output_that_is_no_number_costs_no_evaluation():
    with pytest.warns(InputWarning, match="curve") as warned:
        result = minimize(lambda x: {**beam(x), "curve": [1, 2]}, UNIT, **SHORT)
    assert (len(warned), result.nfev, list(result.outputs)) == (1, 12, ["stress"])


def test_a_misspelt_limit_is_named_early_and_at_the_end():
    with pytest.warns(InputWarning, match="Did you mean 'stress'"):
        result = minimize(beam, UNIT, limits={"stres": (0, 2)}, **SHORT)
    assert not result.success
    assert "limit on 'stres', which no evaluation gave" in result.message


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"limits": {"stress": 2}}, "pair"),
        ({"limits": {"stress": (2, 1)}}, "low above its high"),
        ({"limits": {"stress": (None, np.inf)}}, "needs a low or a high"),
        ({"limits": {"stress": (np.nan, 1)}}, "finite"),
        ({"limits": [(0, 1)]}, "must map"),
        ({"limits": LIMITS, "prior": ([0.6], [0.6])}, "lacks the limited output 'stress'"),
        ({"limits": LIMITS, "prior": [{"x": 0.6, "fun": 0.6}]}, "needs a column for stress"),
        ({}, "under the key 'fun'"),
    ],
)
def test_mistakes_are_named(options, said):
    with pytest.raises(InputError, match=said):
        minimize(lambda x: {"cost": 1.0}, UNIT, algorithm="adaptive", **options)


@pytest.mark.parametrize("columns", [False, True])
def test_an_optimizer_is_told_outputs(columns):
    optimizer = hgqga.Optimizer(UNIT, limits=LIMITS, seed=1)
    while not optimizer.done:
        points = optimizer.ask()
        optimizer.tell(beam(points.T) if columns else map(beam, points))
    assert optimizer.result().outputs == minimize(beam, UNIT, limits=LIMITS, seed=1).outputs


def test_a_prior_has_outputs_in_each_form(tmp_path):
    table = {"x": [0.1, 0.5], "fun": [0.1, 0.5], "stress": [2.8, 2.0]}
    (tmp_path / "t.csv").write_text("x,fun,out.stress,maxcv\n0.1,0.1,2.8,0.8\n0.5,0.5,2,0\n")
    rows, options = pd.DataFrame(table), {"algorithm": "adaptive", "limits": LIMITS, "target": 0.5}
    pair = [0.1, 0.5], [beam([0.1]), beam([0.5])]
    earlier = minimize(beam, UNIT, x0=[0.5], **SHORT)
    for number, prior in enumerate(
        [table, rows, rows.to_dict("records"), tmp_path / "t.csv", pair, earlier]
    ):
        minimize(pytest.fail, UNIT, prior=prior, journal=tmp_path / f"{number}", **options)
        (loaded,) = hgqga.load(tmp_path / f"{number}")
        assert (loaded.fun, loaded.outputs, loaded.success) == (0.5, {"stress": 2}, True)


def test_a_superseded_journal_hands_on_its_outputs(tmp_path):
    first = minimize(beam, UNIT, limits=LIMITS, journal=tmp_path / "old", **SHORT)
    call = build_call(pytest.fail, UNIT, {"limits": LIMITS, **SHORT}, None, False)
    call = Call(call.settings, call.backend, superseded=(tmp_path / "old",))
    with Runner() as runner:
        assert runner.run([call])[0][0].outputs == first.outputs


class Repeater(hgqga.Algorithm):
    """Evaluates 0.75 again and again, and answers with it."""

    models_constraints: ClassVar[bool] = True
    expects_noise = True
    heard: ClassVar[list] = []

    def search(self, run):
        while True:
            self.heard.append((yield [[0.75], [0.25]]))

    def estimate(self, domain, points, values):
        return Estimate(points[0], values[::2, 0].mean(), 0.1)


def test_an_algorithm_that_models_limits_hears_each_excess_and_noise_is_averaged():
    stresses = iter([1.0, 9.0, 5.0, 9.0])
    result = hgqga.maximize(
        lambda x: {"fun": x[0] + (stress := next(stresses)), "stress": stress},
        UNIT,
        limits={"stress": (0, 2)},
        algorithm=Repeater(),
        maxfev=4,
    )
    assert Repeater.heard[-1].tolist() == [[-1.75, -1, -1], [-9.25, -9, 7]]
    assert (result.fun, result.outputs, result.maxcv) == (3.75, {"stress": 3}, 1)
    assert not result.success
