"""Constraints that are known beforehand, for every algorithm."""

import json
import pickle

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import hgqga
from hgqga import HGQGA, QEA, minimize
from hgqga.backends.numpy import NumpyBackend
from hgqga.call import Settings
from hgqga.checks import InputError, InputWarning
from hgqga.problems.problem import Problem
from hgqga.problems.space import Space
from tests.spies import Counted

SQUARE = [(0, 1), (0, 1)]
HALF = LinearConstraint([1, 1], ub=1)
CORNER = LinearConstraint([1, 1], ub=0.25)  # 3% of the square
NOWHERE = {"type": "ineq", "fun": lambda x: -1 - x[0]}


def far(x):
    """Least at (1, 1), and on HALF at (0.5, 0.5), where it is 0.5."""
    return float(((x - 1) ** 2).sum())


class Scatter(hgqga.Algorithm):
    def search(self, run):
        while True:
            yield run.point(run.rng.random((5, len(run.low))))


@pytest.mark.parametrize("algorithm", ["ga", "qea", "random", Scatter(), "adaptive"])
def test_the_budget_is_spent_on_feasible_points_alone(algorithm):
    function = Counted(far)
    result = minimize(function, SQUARE, constraints=CORNER, algorithm=algorithm, maxfev=30, seed=1)
    assert np.array_equal(result.history.x, function.points)
    assert (result.nfev, result.success, result.maxcv) == (30, True, 0)
    assert (result.history.x.sum(axis=1) <= 0.25 + 1e-15).all()
    assert np.array_equal(np.vstack([each.x for each in result.generations]), result.history.x)
    assert result.nit == len(result.generations)


@pytest.mark.parametrize(
    "constraints",
    [
        LinearConstraint(sparse.csr_array([[-1.0, -1.0]]), lb=-1),
        NonlinearConstraint(lambda x: [x.sum(), x[0]], -np.inf, [1, np.inf]),
        {"type": "ineq", "fun": lambda x, most: most - x.sum(), "args": (1,)},
        [Bounds(0, 1), {"type": "ineq", "fun": lambda x: 1e-12 * (1 - x.sum())}],
    ],
)
def test_scipys_forms_mean_what_they_mean_there(constraints):
    options = {"algorithm": "ga", "seed": 1, "maxfev": 300}
    ours = minimize(far, SQUARE, constraints=constraints, **options)
    assert (ours.history.x.sum(axis=1) <= 1 + 1e-15).all()
    assert ours.fun == pytest.approx(0.5, abs=0.05)
    assert pickle.loads(pickle.dumps(ours)).settings == ours.settings  # though lambdas are in it


def test_hgqga_hears_only_the_order():
    def penalised(x):
        return far(x) if x.sum() <= 1 + 1e-15 else 1e6 * x.sum()

    plain = minimize(penalised, SQUARE, seed=3).history
    result = minimize(far, SQUARE, constraints=HALF, seed=3)
    assert np.array_equal(result.history.x, plain.x[plain.fun < 1e6])
    assert f"made {result.nfev} of 72" in result.message


@pytest.mark.parametrize("algorithm", ["hgqga", "ga", "random", Scatter()])
def test_a_search_without_a_feasible_point_ends_and_says_so(algorithm, tmp_path):
    options = {"algorithm": algorithm, "journal": tmp_path / "j", "maxfev": 50, "seed": 1}
    result = minimize(pytest.fail, SQUARE, constraints=NOWHERE, **options)
    for each in result, *hgqga.load(tmp_path / "j"):
        assert (each.success, each.nfev, each.nit, each.maxcv) == (False, 0, 0, np.inf)
        assert np.isnan([*each.x, each.fun]).all()
        assert each.message.startswith("No feasible point")
        assert "adaptive can" in each.message


def test_a_fixed_point_that_violates_ends_the_run():
    with pytest.warns(InputWarning, match="fixed"):
        assert not minimize(pytest.fail, [(1, 1), (1, 1)], constraints=HALF).success


def test_an_equality_needs_discrete_variables_or_an_algorithm_that_models_it():
    total = LinearConstraint([1, 1, 1], 0.6, 0.6)
    with pytest.raises(InputError, match="ga cannot keep an equality"):
        minimize(pytest.fail, [(0, 1)] * 3, constraints=total, algorithm="ga")
    tenths = {name: {"low": 0, "high": 0.5, "step": 0.1} for name in "abc"}
    options = {"constraints": total, "algorithm": "random", "seed": 1, "maxfev": 150}
    result = minimize(lambda p: -p["a"] * p["b"] * p["c"], tenths, **options)
    assert result.params == {"a": 0.2, "b": 0.2, "c": 0.2}  # whose sum is 0.6000000000000001


def test_functions_get_points_of_the_space_by_name_and_nan_is_violated():
    space = Space.of({"n": {"low": 1, "high": 9, "integer": True}, "k": {"choices": ["a", "b"]}})
    seen = []

    def margin(p):
        seen.append(p)
        return np.nan if p["k"] == "a" else 5 - p["n"]

    problem = Problem("", far, space, constraints={"type": "ineq", "fun": margin})
    known = Settings(problem, HGQGA()).domain.constraints
    assert known.violation(np.array([[4.8, 1], [12, 1], [2, -0.2]])).tolist() == [0, 4, np.inf]
    assert seen[-3:] == [{"n": 5, "k": "b"}, {"n": 9, "k": "b"}, {"n": 2, "k": "a"}]


@pytest.mark.parametrize(
    ("constraints", "said"),
    [
        (lambda p: p["a"], "which sign"),
        ([{"type": "ineq", "fun": lambda p: p["a"] > 0}], r"constraints\[0\] must return by how"),
        ({"type": "ineq", "fun": lambda p: None}, "real numbers"),
        ({"type": "<=", "fun": len}, "ineq, eq"),
        ({"stress": (None, 250)}, "use limits"),
        (LinearConstraint([1, 1], ub=1), "linear in k"),
        (LinearConstraint([1, 1, 1], ub=1), "each of the 2 variable"),
        (NonlinearConstraint(lambda p: p["a"], [0, 0], 1), "fit its 1 value"),
        (NonlinearConstraint(lambda p: p["a"], 1, 0), "not be above"),
    ],
)
def test_bad_constraints_are_refused(constraints, said):
    with pytest.raises(InputError, match=said):
        minimize(pytest.fail, {"a": (0, 1), "k": {"choices": ["u", "v"]}}, constraints=constraints)


def test_x0_and_prior_rows_that_violate_are_left_out():
    with pytest.warns(InputWarning, match="x0 violates the constraints by 1"):
        assert minimize(far, SQUARE, constraints=HALF, x0=[1, 1], seed=1).fun >= 0.5
    options = {"algorithm": "adaptive", "maxfev": 2, "prior": ([[1, 1], [0.5, 0.5]], [0, 0.5])}
    with pytest.warns(InputWarning, match="1 of the 2 rows.*violate"):
        assert minimize(far, SQUARE, constraints=HALF, seed=1, **options).x.tolist() == [0.5, 0.5]


@pytest.mark.filterwarnings("error")
def test_scipy_method_takes_constraints_and_any_x0():
    problem = {"fun": far, "x0": [1, 1], "bounds": SQUARE, "constraints": [HALF]}
    options = {"algorithm": "ga", "seed": 1, "maxfev": 300}
    ours = optimize.minimize(**problem, method=hgqga.scipy_method, options=options)
    assert ours.fun == pytest.approx(optimize.minimize(**problem, method="SLSQP").fun, abs=0.05)
    assert ours.maxcv == 0


def test_an_optimizer_never_asks_for_nothing():
    optimizer = hgqga.Optimizer(SQUARE, constraints=CORNER, algorithm="ga", maxfev=20, seed=1)
    while not optimizer.done:
        points = optimizer.ask()
        assert len(points)
        optimizer.tell(list(map(far, points)))
    alone = minimize(far, SQUARE, constraints=CORNER, algorithm="ga", maxfev=20, seed=1)
    assert np.array_equal(optimizer.result().history.x, alone.history.x)


def test_a_journal_grows_opens_without_its_constraints_and_refuses_others(tmp_path):
    path = tmp_path / "j"
    options = {"constraints": HALF, "algorithm": "qea", "seed": 1, "x0": [0, 0]}
    function, whole = Counted(far), minimize(far, SQUARE, maxfev=40, **options)
    for maxfev in 17, 40:
        minimize(function, SQUARE, maxfev=maxfev, journal=path, **options)
    (loaded,) = hgqga.load(path)
    assert np.array_equal(function.points, whole.history.x)
    assert np.array_equal(loaded.history.x, whole.history.x)
    assert (loaded.nit, loaded.message) == (whole.nit, whole.message)
    assert loaded.settings == whole.settings
    assert json.loads(path.read_text().splitlines()[0])["version"] == 3
    for other in LinearConstraint([1, 1], ub=1.0001), None:
        with pytest.raises(InputError, match="constraints was"):
            minimize(far, SQUARE, maxfev=40, journal=path, **options | {"constraints": other})


@pytest.mark.parametrize("algorithm", [HGQGA(), QEA(individuals=100)])
@pytest.mark.parametrize("constraints", [CORNER, NOWHERE])
def test_a_plan_counts_the_generations_that_are_free(algorithm, constraints):
    options = {"constraints": constraints, "maxfev": 12, "seed": 1}
    problem = Problem("", far, Space.of(SQUARE), constraints=constraints)
    (work,) = Settings(problem, algorithm, maxfev=12).workloads()
    assert (
        2 < minimize(far, SQUARE, algorithm=algorithm, **options)._results.batches <= work.batches
    )


def test_a_bank_stocks_as_it_would_without_constraints_and_tops_up():
    class Orders(NumpyBackend):
        def sample(self, batch, shots, seed):
            self.sizes = [*getattr(self, "sizes", []), batch.size * batch.width * shots]
            return super().sample(batch, shots, seed)

    plain, barring = Orders(), Orders()
    options = {"algorithm": QEA(bits=2), "maxfev": 20, "seed": 1, "bank": True}
    minimize(far, SQUARE, backend=plain, **options)
    assert minimize(far, SQUARE, backend=barring, constraints=CORNER, **options).nfev == 20
    assert plain.sizes[0] == barring.sizes[0] < sum(barring.sizes)
