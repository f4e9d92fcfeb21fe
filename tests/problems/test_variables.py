"""Variables with names, choices and steps."""

import math

import numpy as np
import pandas as pd
import pytest

import hgqga
from hgqga import minimize
from hgqga.checks import InputError, InputWarning
from hgqga.problems.space import Space

VARIABLES = {
    "gap": {"low": 0, "high": 0.75, "step": 0.1},
    "n": {"low": 8, "high": 32, "step": 8},
    "kind": {"choices": ["=a", "b, c", None, 2]},
    "ohms": {"choices": [47, 2.2, 10]},
}
BEST = {"gap": 0.3, "n": 16, "kind": "=a", "ohms": 10}
SHORT = {"algorithm": "random", "maxfev": 200, "seed": 1}


def distance(p):
    return sum(p[name] != best for name, best in BEST.items())


@pytest.mark.parametrize("algorithm", ["ga", "random", "adaptive"])
def test_the_function_gets_clean_values_of_the_given_types(algorithm):
    seen = []
    result = minimize(
        lambda p: seen.append(p) or distance(p), VARIABLES, algorithm=algorithm, maxfev=60, seed=1
    )
    assert {name: {repr(p[name]) for p in seen} for name in BEST} == {
        "gap": {f"0.{tenths}" for tenths in range(8)},
        "n": {"8", "16", "24", "32"},
        "kind": {"'=a'", "'b, c'", "None", "2"},
        "ohms": {"47", "2.2", "10"},
    }
    assert result.params == min(seen, key=distance)


def test_a_point_holds_values_and_the_index_of_text():
    result = minimize(distance, {**VARIABLES, "one": {"choices": ["z"]}}, x0={**BEST, "one": "z"})
    assert result.x.tolist() == [0.3, 16, 0, 10, 0]
    space = Space.of(VARIABLES)
    assert space.format_point(result.x[:4]) == "gap = 0.3, n = 16, kind = =a, ohms = 10"
    assert space.check_point("x0", [0.1 * 3, 8, 2, 2.2]).tolist() == [0.3, 8, 3, 2.2]
    assert space.unordered.tolist() == [False, False, True, True]


@pytest.mark.parametrize(
    ("low", "high", "step", "count"), [(0, 1, 1 / 3, 4), (-math.pi, math.pi, math.pi / 8, 17)]
)
def test_a_step_that_is_no_decimal_reaches_high(low, high, step, count):
    space = Space.of({"a": {"low": low, "high": high, "step": step}})
    x = space.embed(np.arange(space.domain[1][0] + 1)[:, None])[:, 0]
    assert (len(x), x[0], x[-1]) == (count, low, high)


def test_a_vectorized_function_gets_a_dict_of_arrays():
    result = minimize(distance, VARIABLES, vectorized=True, **SHORT)
    assert np.array_equal(result.history.fun, minimize(distance, VARIABLES, **SHORT).history.fun)


@pytest.mark.parametrize(
    ("variable", "said"),
    [
        ({"choices": []}, "at least one"),
        ({"choices": "abc"}, "must be a list"),
        ({"choices": [1, 1.0]}, "more than once"),
        ({"choices": ["1", 1]}, "more than once"),
        ({"choices": [1, math.nan]}, "finite"),
        ({"choices": [(1, 2)]}, "must be text, a number"),
        ({"choices": [1, 2], "log": True}, "takes no log"),
        (["a", "b"], "list of choices"),
        ({"low": 1, "high": 9, "step": 2, "log": True}, "both step and log"),
        ({"low": 1, "high": 9, "step": 0}, "above 0"),
        ({"low": 1, "high": 9, "step": 1e-20}, "too fine"),
        ({"low": 1, "high": 9, "step": 0.5, "integer": True}, "must be whole"),
        ({"low": 1, "hihg": 9}, "Did you mean 'high'"),
        ({"low": 1}, "needs high"),
    ],
)
def test_bad_variables_are_refused(variable, said):
    with pytest.raises(InputError, match=said):
        Space.of({"a": variable})


@pytest.mark.parametrize(
    ("x0", "said"),
    [
        (BEST | {"kind": "d"}, "kind in x0 must be one of .*got 'd'"),
        (BEST | {"kind": 1}, "kind in x0 must be one of"),
        (BEST | {"ohms": 11}, "ohms in x0 must be one of"),
        (BEST | {"gap": 0.35}, "multiple of 0.1"),
        (BEST | {"gapp": 0.3}, "Did you mean 'gap'"),
        ({"gap": 0.3}, "no value for n, kind, ohms"),
    ],
)
def test_a_bad_x0_is_refused(x0, said):
    with pytest.raises(InputError, match=said):
        minimize(pytest.fail, VARIABLES, x0=x0)


def test_an_optimizer_asks_and_is_told_by_name():
    optimizer = hgqga.Optimizer(VARIABLES, seed=1)
    while not optimizer.done:
        last, *others = optimizer.ask()[::-1]
        optimizer.tell(distance(last), x=last)
        optimizer.tell(map(distance, others), x=pd.DataFrame(others, dtype=object).iloc[:, ::-1])
    alone = minimize(distance, VARIABLES, seed=1)
    assert np.array_equal(optimizer.result().history.fun, alone.history.fun)


def test_a_prior_goes_by_name_and_text(tmp_path):
    earlier = minimize(distance, VARIABLES, x0=BEST, **SHORT)
    columns = {**earlier.history.params, "fun": earlier.history.fun}
    frame, path = pd.DataFrame(columns), tmp_path / "t.csv"
    path.write_text(frame.to_csv(index=False).replace("=a", "'=a"))
    rows = frame.to_dict("records")
    reordered = dict(reversed(VARIABLES.items())) | {"kind": {"choices": [2, None, "b, c", "=a"]}}
    options = {"algorithm": "adaptive", "target": 0}
    priors = [earlier, columns, frame, path, rows, (rows, columns["fun"])]
    results = [minimize(pytest.fail, reordered, prior=prior, **options) for prior in priors]
    assert len({result.settings["prior"] for result in results}) == 1
    assert results[0].params == BEST
    with pytest.warns(InputWarning, match="left out"):
        minimize(
            pytest.fail, VARIABLES | {"kind": {"choices": ["=a", None]}}, prior=path, **options
        )


@pytest.mark.parametrize(
    ("first", "second", "said"),
    [
        ({"a": (0, 1), "b": (0, 1)}, {"b": (0, 1), "a": (0, 1)}, "variables was"),
        ({"a": {"choices": ["u", "v"]}}, {"a": {"choices": ["v", "u"]}}, "choices was"),
        (*({"a": {"low": 0, "high": 4, "step": step}} for step in (1, 2)), "steps was"),
    ],
)
def test_a_journal_knows_its_variables(first, second, said, tmp_path):
    options = {**SHORT, "maxfev": 3, "journal": tmp_path / "j"}
    result = minimize(len, first, **options)
    assert repr(hgqga.load(tmp_path / "j")[0].params) == repr(result.params)
    with pytest.raises(InputError, match=said):
        minimize(len, second, **options)


def test_a_failure_is_logged_with_its_text(caplog):
    minimize(lambda p: 1 / distance(p), VARIABLES, x0=BEST, on_error="skip", maxfev=3, seed=1)
    assert "failed at gap = 0.3, n = 16, kind = =a, ohms = 10" in caplog.text
