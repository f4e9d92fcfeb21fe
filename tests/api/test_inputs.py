"""What users really bring."""

import math
import random
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds

import hgqga
from hgqga import HGQGA, HQGA, minimize, minimize_many
from tests.spies import Counted, bowl, same_history

UNIT = [(0, 1)]


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_bad_half_of_the_range_is_left(algorithm, bad):
    results = minimize_many(
        lambda x: bad if x[0] < 0.5 else (x[0] - 0.7) ** 2, UNIT, 30, algorithm=algorithm, seed=1
    )
    assert all(r.success and r.x[0] >= 0.5 and r.fun == np.nanmin(r.history.fun) for r in results)
    assert np.mean([r.history.x[-6:] >= 0.5 for r in results]) > (
        0.4 if algorithm == "adaptive" else 0.8
    )


def test_infinity_beats_nan(algorithm):
    result = minimize(
        lambda x: math.inf if x[0] > 0.5 else math.nan, UNIT, algorithm=algorithm, seed=1
    )
    assert result.fun == math.inf
    assert result.x[0] > 0.5


def test_nan_everywhere(algorithm):
    result = minimize(lambda x: math.nan, UNIT, algorithm=algorithm)
    assert not result.success
    assert "NaN" in result.message
    assert all(each.granule.tolist() == [[0, 1]] for each in result.generations)


@pytest.mark.parametrize(
    "value",
    [
        np.array([2.0]),
        np.array([[2]]),
        np.array(2),
        np.float32(2),
        np.int8(2),
        2,
        [2],
        Fraction(2),
        Decimal(2),
    ],
)
def test_one_number_in_any_wrapping(algorithm, value):
    result = minimize(lambda x: value, UNIT, algorithm=algorithm, maxfev=4)
    assert type(result.fun) is float
    assert result.fun == 2


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        ((1, 2), "(1, 2)"),
        ((1, np.zeros(3)), "(1, array("),
        (np.zeros(2), "[0.0, 0.0]"),
        (None, "None"),
        ("1.5", "'1.5'"),
        (np.array(["1.5"]), "['1.5']"),
        (1j, "1j"),
        (np.array([1 + 0j]), "(1+0j)"),
        ({"loss": 1}, "{'loss': 1}"),
        ([], "[]"),
    ],
)
@pytest.mark.parametrize("vectorized", [False, True])
def test_anything_else_is_shown_with_its_x(algorithm, value, shown, vectorized):
    with pytest.raises((ValueError, TypeError)) as error:
        minimize(lambda x: value, UNIT, x0=0.625, algorithm=algorithm, vectorized=vectorized)
    assert shown in str(error.value)
    assert "0.625" in str(error.value)


@pytest.mark.parametrize("returned", [lambda x: x.sum(), lambda x: x, lambda x: x[0] * 1j])
def test_a_vectorized_objective_of_the_wrong_shape_or_kind(returned):
    with pytest.raises(ValueError, match=r"one real number.*for x = "):
        minimize(returned, UNIT * 2, vectorized=True)


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_objective_that_changes_its_argument(algorithm, vectorized):
    def vandal(x):
        value = bowl(x)
        x[...] = 99
        return value

    options = {"algorithm": algorithm, "seed": 1, "vectorized": vectorized}
    assert same_history(minimize(vandal, UNIT, **options), minimize(bowl, UNIT, **options))


@pytest.mark.parametrize("error", [ValueError("mine"), TypeError("mine"), StopIteration()])
def test_the_objectives_exception_arrives_as_itself(algorithm, error):
    with pytest.raises(type(error)) as raised:
        minimize(Counted(fail_at=10, error=error), UNIT, algorithm=algorithm)
    assert raised.value is error


@pytest.mark.parametrize("kind", ["noisy", "constant", "staircase", "huge"])
def test_rough_objectives(algorithm, kind):
    rng = np.random.default_rng(0)
    function = {
        "noisy": lambda x: bowl(x) + rng.normal(),
        "constant": lambda x: 1.0,
        "staircase": lambda x: np.floor(4 * x).sum(),
        "huge": lambda x: 1.7e308 * (2 * x[0] - 1),
    }[kind]
    result = minimize(function, UNIT * 2, algorithm=algorithm, seed=0)
    best = result.history.fun.argmin()
    assert (result.fun, result.x.tolist()) == (
        result.history.fun[best],
        result.history.x[best].tolist(),
    )


def test_the_global_generators_are_neither_read_nor_reseeded(algorithm):
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2]  # noqa: NPY002

    before = states()
    minimize(bowl, UNIT, algorithm=algorithm)
    assert states() == before


def test_a_fixed_variable_costs_no_qubits(algorithm):
    free = minimize(bowl, UNIT, algorithm=algorithm, seed=1)
    result = minimize(
        lambda x: bowl(x[1:2]), [(7, 7), (0, 1), (-2, -2)], algorithm=algorithm, seed=1
    )
    assert result.history.x.tolist() == [[7, x, -2] for (x,) in free.history.x]
    assert result.generations[0].chromosomes == free.generations[0].chromosomes


def test_with_every_variable_fixed_there_is_one_evaluation(algorithm):
    with pytest.warns(UserWarning, match=r"Every variable is fixed.*\(low, high\) pair"):
        result = minimize(sum, [(1, 1), (1.5, 2.5)], integrality=[0, 1], algorithm=algorithm)
    assert "Every variable is fixed" in result.message
    assert (result.fun, result.nfev, result.success) == (3, 1, True)


@pytest.mark.parametrize(
    "bad",
    [
        (2, 1),
        (0, math.inf),
        (math.nan, 1),
        (),
        (0, 1, 2),
        5,
        (0, None),
        ("0", "1"),
        (0, 10**400),
        (0, [1, 2]),
    ],
)
def test_bad_bounds_name_the_variable(bad):
    with pytest.raises((ValueError, TypeError), match=r"variable x\[1\]"):
        minimize(pytest.fail, [(0, 1), bad])


@pytest.mark.parametrize(
    "bounds",
    [
        (0, 1),
        [0, 1],
        np.array([0, 1]),
        np.array([[0.0, 1]]),
        Bounds(0, 1),
        Bounds([0], [1]),
        [np.arange(2)],
    ],
)
def test_every_spelling_of_bounds(algorithm, bounds):
    options = {"algorithm": algorithm, "seed": 1}
    assert same_history(minimize(bowl, bounds, **options), minimize(bowl, UNIT, **options))


@pytest.mark.parametrize("pair", [(-1e308, 1e308), (1, 1 + 1e-12), (0.1, 0.7), (0, 5e-324)])
@pytest.mark.parametrize("sign", [1, -1])
def test_extreme_ranges_with_the_optimum_on_a_bound(algorithm, pair, sign):
    for result in minimize_many(lambda x: sign * x[0], pair, 10, algorithm=algorithm, seed=0):
        assert pair[0] <= result.history.x.min() <= result.history.x.max() <= pair[1]


def test_more_levels_than_float64_resolves():
    result = minimize(bowl, UNIT, algorithm=HGQGA(levels=300, iterations=0), seed=0)
    assert result.nfev == 900
    assert np.isfinite(result.history.x).all()


@pytest.mark.parametrize("maxfev", [1, 2, 20])
def test_maxfev_holds_in_mid_generation(algorithm, maxfev):
    function = Counted()
    assert minimize(function, UNIT, algorithm=algorithm, maxfev=maxfev).nfev == maxfev
    assert len(function.points) == maxfev


def test_no_iterations():
    result = minimize(bowl, UNIT, algorithm=HGQGA(iterations=0))
    assert [(each.level, each.number) for each in result.generations] == [(1, 0), (2, 0), (3, 0)]


def test_numpy_integers_and_seed_zero(algorithm):
    plain = minimize_many(bowl, UNIT, 2, algorithm=algorithm, seed=0, maxfev=9)
    wrapped = minimize_many(
        bowl, UNIT, np.int64(2), algorithm=algorithm, seed=np.int64(0), maxfev=np.uint8(9)
    )
    assert all(map(same_history, plain, wrapped))
    assert HGQGA(levels=np.int64(3), mu=np.float64(0.15)) == HGQGA()


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"chromosomes": 2}, "chromosomes must be at least 3, got 2"),
        ({"mu": 1.5}, "mu must be between 0 and 1, got 1.5"),
        ({"mu": math.nan}, "mu must be finite"),
        ({"bits": 0}, "bits must be at least 1, got 0"),
        ({"bits": 500}, "bits must be at most 52"),
        ({"levels": 2.5}, "levels must be a whole number"),
        ({"levls": 4}, "Did you mean 'levels'"),
        ({"levels": True}, "levels must be a whole number"),
        ({"elitism": "reinforcment"}, "Did you mean 'reinforcement'"),
        ({"delta": "__import__('os')"}, "delta must be a number or a multiple of pi"),
        ({"delta": "pi/0"}, "delta must be a number or a multiple of pi"),
        ({"rho": 22.5}, "rho must be between 0 and 3.14"),
    ],
)
def test_bad_settings(settings, said):
    with pytest.raises((ValueError, TypeError), match=said):
        HGQGA(**settings)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"algorithm": "hgqag"}, "Did you mean 'hgqga'"),
        ({"algorithm": HGQGA}, "an instance such as HGQGA"),
        ({"backend": "crq"}, "Did you mean 'cirq'"),
        ({"maxfevs": 3}, "Did you mean 'maxfev'"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"maxfev": 0}, "maxfev must be at least 1"),
        ({"target": math.nan}, "target must be finite"),
        ({"x0": [2]}, "x in x0 must be between 0 and 1"),
        ({"x0": [0, 0]}, "one value for each"),
        ({"x0": 0.5, "integrality": True}, "must be a whole number"),
        ({"integrality": [True, False]}, "one entry for each"),
        ({"bounds": (0.2, 0.8), "integrality": True}, "hold no whole number"),
        ({"bounds": []}, "at least one variable"),
        ({"bounds": None}, "bounds must be"),
        ({"workers": 0}, "workers must be at least 1"),
        ({"cache": "no"}, "cache must be true or false"),
        ({"callback": 3}, "callback must be callable"),
        ({"journal": True}, "journal must be a file's path"),
        ({"runs": 10**10}, "runs must be at most 10,000,000"),
        ({"runs": 10**7}, "runs × evaluations × variables must be at most 100,000,000"),
        ({"bounds": UNIT * 10**6}, "variables must be at most 10,000"),
        ({"algorithm": HGQGA(levels=10**9)}, "evaluations in a run must be at most"),
        ({"algorithm": "adaptive", "maxfev": 10**12}, "evaluations in a run must be at most"),
        ({"algorithm": HGQGA(shots=10**9)}, "runs × qubits × shots must be at most"),
        ({"algorithm": HGQGA(chromosomes=10**9), "maxfev": 5}, "runs × qubits × shots"),
    ],
)
def test_bad_options_are_refused_before_any_evaluation(options, said):
    with pytest.raises((ValueError, TypeError), match=said):
        minimize_many(pytest.fail, **{"bounds": UNIT, "runs": 1, **options})


@pytest.mark.parametrize(
    "text", ["pi/16", "PI/16", "π/16", " pi / 16 ", "0.5*pi/8", "2pi/32", "0.19634954084936207"]
)
def test_angles_as_text(text):
    assert HQGA(delta=text).delta == math.pi / 16


def test_every_whole_value_can_be_reached(algorithm):
    results = minimize_many(
        lambda x: np.zeros(x.shape[1]),
        (-3, 100),
        150,
        integrality=True,
        algorithm=algorithm,
        seed=0,
        vectorized=True,
    )
    assert {x for result in results for (x,) in result.history.x} == set(range(-3, 101))


def test_twenty_binary_variables(algorithm):
    result = hgqga.maximize(
        sum, UNIT * 20, integrality=True, algorithm=algorithm, seed=0, maxfev=200
    )
    assert all(set(column) == {0, 1} for column in result.history.x.T)
    assert result.fun >= 13


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame([(5, 9), (6, 8)]),
        pd.DataFrame({"name": ["a", "b"], "Max": [9, 8], "Min": [5, 6]}),
        pd.DataFrame({"a": [5, 7, 9], "b": [8, 7, 6]}).agg(["min", "max"]),
        pd.Series([(5, 9), (6, 8)]),
    ],
)
def test_a_table_gives_its_cells_and_not_its_labels(table):
    row = {"x0": pd.DataFrame([[7, 7.5]]), "integrality": pd.DataFrame([[True, False]])}
    settings = minimize(sum, table, maxfev=1, **row).settings
    assert settings["bounds"] == [[5, 9], [6, 8]]
    assert (settings["x0"], settings["integrality"]) == ([7, 7.5], [True, False])


@pytest.mark.parametrize("x0", [np.float32([0.1]), np.float32([0.1]).tolist(), 0.4 - 0.3])
def test_x0_beyond_a_bound_by_rounding_alone(x0):
    assert minimize(sum, (0, 0.1), x0=x0, maxfev=1).x.tolist() == [0.1]
    with pytest.raises(ValueError, match="x in x0 must be between"):
        minimize(pytest.fail, (0, 0.0999), x0=x0)


def test_a_maxfev_beyond_the_algorithms_own_length_is_explained():
    result = minimize(bowl, UNIT, maxfev=1000)
    assert result.success
    assert "at most 72 evaluations" in result.message
    assert "raise its iterations or levels" in result.message
