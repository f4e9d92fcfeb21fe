"""What could mislead gets a warning, and what people ordinarily bring is taken."""

import argparse
import functools
import math
import os
import pickle
import random
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hgqga
from hgqga import system
from hgqga.evaluation.program import format_value
from tests.spies import bowl

B = [(-2, 2)] * 2
pytestmark = pytest.mark.filterwarnings("error")


def adaptive(function, bounds=B, **options):
    return hgqga.minimize(
        function, bounds, algorithm="adaptive", seed=1, **{"maxfev": 3, **options}
    )


class Simulator:
    def __init__(self):
        self.parts = {"noise": random.Random(1)}

    def loss(self, x):
        return x[0] + self.parts["noise"].random()


def with_argument(x, rng):
    return x[0] + rng.normal()


def map_of_copies(function, items):
    """As a pool's `map`, without the processes."""
    return [pickle.loads(pickle.dumps(function))(item) for item in items]


def enclosing(rng):
    return lambda x: x[0] + rng.normal()


@pytest.mark.parametrize(
    ("function", "args"),
    [
        (Simulator().loss, ()),
        (enclosing(np.random.default_rng(1)), ()),
        (functools.partial(with_argument, rng=np.random.RandomState(1)), ()),
        (with_argument, (np.random.default_rng(1),)),
    ],
)
def test_a_generator_that_workers_would_copy_gets_a_warning(function, args):
    with pytest.warns(UserWarning, match=r"holds a random generator.*default_rng\(\)"):
        hgqga.minimize(function, B, args=args, workers=map_of_copies, maxfev=3)
    hgqga.minimize(function, B, args=args, maxfev=3)


def test_a_files_generator_gets_the_warning_too(cli):
    source = "import numpy\nrng = numpy.random.default_rng(1)\ndef loss(x): return rng.normal()"
    Path("model.py").write_text(source)
    problem = "problem.function=model.py:loss", "problem.bounds=[0,1]"
    assert "holds a random generator" in cli(*problem, "workers=2", "maxfev=3").err


def test_noise_that_never_differs_gets_a_warning():
    options = {"algorithm": hgqga.Adaptive(noisy=True), "maxfev": 30, "seed": 1}
    with pytest.warns(UserWarning, match="random") as caught:
        hgqga.minimize(Simulator().loss, (0, 1), workers=map_of_copies, **options)
    assert "the same random numbers every time" in str(caught[-1].message)
    assert hgqga.minimize(Simulator().loss, (0, 1), **options).fun_error > 0


@pytest.mark.parametrize(
    ("optimize", "penalty"), [(hgqga.minimize, math.inf), (hgqga.maximize, -math.inf)]
)
def test_nothing_but_penalties_is_no_success(algorithm, optimize, penalty):
    result = optimize(lambda x: penalty, B, algorithm=algorithm, maxfev=6)
    assert not result.success
    assert "No value of the objective was finite" in result.message


def test_two_pairs_are_still_read_as_points_and_values_with_a_warning():
    with pytest.warns(UserWarning, match=r"read as x = \[3.0, 10.0\].*\(x, value\) pairs"):
        result = adaptive(lambda x: 99, (0, 10), prior=[(3.0, 10.0), (2.0, 5.0)])
    assert (result.x[0], result.fun) == (3, 2)
    assert adaptive(lambda x: 99, (0, 10), prior=([3.0, 10.0], [2.0, 5.0])).fun == 2
    with pytest.raises(TypeError, match=r"\(x, value\) pairs"):
        adaptive(bowl, (0, 10), prior=[(3.0, 10.0), (2.0, 5.0), (1.0, 1.0)])


def test_an_index_as_integrality_still_marks_all_with_a_warning():
    with pytest.warns(UserWarning, match="integrality"):
        result = hgqga.minimize(bowl, B, integrality=[1], maxfev=9)
    assert (result.history.x % 1 == 0).all()
    hgqga.minimize(bowl, B, integrality=[0, 1], maxfev=3)


@pytest.mark.parametrize(
    ("rows", "said"),
    [("", "0 usable rows of 0"), ("0.1,\n0.2,\n", "0 usable rows of 2"), ("0,\n1,5\n", "1 usable")],
)
def test_a_prior_without_values_gets_a_warning(tmp_path, rows, said):
    (tmp_path / "old.csv").write_text(f"x,fun\n{rows}")
    with pytest.warns(UserWarning, match=said):
        adaptive(bowl, (0, 1), prior=tmp_path / "old.csv")


def test_a_row_of_units_that_hides_the_header_is_shown(tmp_path):
    (tmp_path / "old.csv").write_text("rate,shift,fun\n-,-,-\n0.1,0.5,3\n")
    with pytest.raises(ValueError, match=r"which of \['-', '-', '-'\] .* name them x\[0\]"):
        adaptive(bowl, B, prior=tmp_path / "old.csv")


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="this system has no taskset")
@pytest.mark.parametrize("limit", ["taskset", "SLURM_CPUS_PER_TASK"])
def test_all_cores_are_those_that_we_may_use(monkeypatch, limit):
    allowed = os.sched_getaffinity(0)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.delenv("LOKY_MAX_CPU_COUNT")
    try:
        if limit == "taskset":
            os.sched_setaffinity(0, {min(allowed)})
        else:
            monkeypatch.setenv(limit, "1")
        assert system.usable_cores() == 1
        assert hgqga.minimize(lambda x: os.getpid(), B, workers=-1, maxfev=3).fun == os.getpid()
    finally:
        os.sched_setaffinity(0, allowed)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_argparse_takes_any_number_at_full_precision(number):
    parser = argparse.ArgumentParser()
    parser.add_argument("--rate", type=float)
    assert parser.parse_args(["--rate", format_value(number)]).rate == number


def test_a_program_gets_a_small_negative_number(cli):
    Path("sim.py").write_text(
        "import argparse\nparser = argparse.ArgumentParser()\n"
        "parser.add_argument('--rate', type=float)\nparser.add_argument('--more', type=float)\n"
        "print(sum(vars(parser.parse_args()).values()))"
    )
    Path("own.yaml").write_text(
        f"command: {sys.executable} -S sim.py --rate {{a}}\nargs: [--more, -1.0e-05]\n"
        "variables: {a: [-1, 1]}"
    )
    assert cli("problem=own.yaml", "x0=[-2.4e-05]", "maxfev=1").json()["fun"] == -2.4e-05 - 1e-05


def fragile(x):
    if np.abs(x - 1).max() > 0.28:  # 2% of the box is left
        raise ArithmeticError("diverged")
    return bowl(x)


@pytest.mark.parametrize("known", [{"x0": [1, 1]}, {"prior": ([[1, 1]], [0.98])}])
@pytest.mark.parametrize("seed", range(3))
def test_one_known_value_proves_a_function_that_mostly_fails(known, seed):
    options = {"algorithm": "adaptive", "on_error": "skip", "maxfev": 30, "seed": seed}
    result = hgqga.minimize(fragile, B, **options, **known)
    assert result.nfev == 30
    assert result.fun <= 0.98


def test_with_no_known_value_the_error_says_how_to_go_on():
    with pytest.raises(ArithmeticError) as caught:
        adaptive(fragile, on_error="skip", maxfev=30)
    assert "as x0 or in prior" in caught.value.__notes__[0]


OPTUNA = {  # the columns of `trials_dataframe()`
    "number": [0, 1, 2, 3],
    "value": [4.0, -1.0, -9.0, math.nan],
    "datetime_start": pd.to_datetime(["2026-01-01"] * 4),
    "datetime_complete": pd.to_datetime(["2026-01-01"] * 3 + [None]),
    "duration": pd.to_timedelta([1, 1, 1, None], unit="s"),
    "params_x": [1.5, 0.1, 1.0, 0.0],
    "params_y": [0.0, -0.2, 1.0, 0.0],
    "state": ["COMPLETE", "COMPLETE", "PRUNED", "RUNNING"],
}


@pytest.mark.parametrize("form", ["frame", "path", "text"])
@pytest.mark.parametrize(
    "columns",
    [
        {"x[1]": [0.0, -0.2], "x[0]": [1.5, 0.1], "fun": [4, -1]},
        {"a": [1.5, 0.1], "b": [0.0, -0.2], "loss": [4, -1]},
        OPTUNA,
    ],
)
def test_a_table_is_a_prior_in_python_too(tmp_path, columns, form):
    frame, path = pd.DataFrame(columns), tmp_path / "old.csv"
    frame.to_csv(path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*in this order")
        result = adaptive(bowl, prior={"frame": frame, "path": path, "text": str(path)}[form])
    assert (result.x.tolist(), result.fun) == ([0.1, -0.2], -1)


@pytest.mark.parametrize("chosen", ["hgqga", hgqga.Adaptive(batch=3)], ids=str)
@pytest.mark.parametrize("told", [0, 1])
def test_asked_points_are_taken_under_a_larger_budget(tmp_path, chosen, told):
    options = {"algorithm": chosen, "journal": tmp_path / "lab.jsonl", "seed": 1}
    with hgqga.Optimizer(B, maxfev=8, **options) as lab:
        lab.tell(bowl(lab.ask().T))
        asked = lab.ask()
        lab.tell(bowl(asked[:told].T), asked[:told])
        first = lab.result().nfev - told
    with hgqga.Optimizer(B, maxfev=20, **options) as lab:
        lab.tell(bowl(asked[told:].T), asked[told:])
        while not lab.done:
            lab.tell(bowl(lab.ask().T))
        result = lab.result()
    assert result.nfev == 20
    assert result.history.x[first : first + len(asked)].tolist() == asked.tolist()
