"""Evaluations that raise, hang or crash."""

import ctypes
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import numpy as np
import pandas as pd
import psutil
import pytest

from hgqga import Adaptive, Optimizer, minimize, minimize_many

UNIT = [(0, 1)]
SHORT = {"seed": 1, "maxfev": 6}


def bowl(x):
    return (x[0] - 0.3) ** 2


def bad_at(where, fault):
    """The bowl, for one point or many, but for a fault at one point."""

    def function(x):
        if np.any(x[0] == where):
            fault()
        return (x[0] - 0.3) ** 2

    return function


def faults():
    """Closures, so that workers need not import this module."""
    return {
        "raises": lambda: 1 / 0,
        "exits": lambda: sys.exit(3),
        "hangs": lambda: ctypes.PyDLL(None).sleep(600),  # in C, and holding the GIL
        "dies": lambda: os.kill(os.getpid(), signal.SIGKILL),
    }


def gone(pid, seconds=20):
    deadline = time.monotonic() + seconds
    while True:
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        if time.monotonic() > deadline:
            return False
        time.sleep(0.02)


@pytest.fixture(scope="module")
def second():
    return minimize(bowl, UNIT, **SHORT).history.x[1, 0]


@pytest.mark.parametrize(
    ("fault", "options", "said"),
    [
        ("raises", {}, "ZeroDivisionError: division by zero"),
        ("raises", {"vectorized": True}, "ZeroDivisionError"),
        ("exits", {}, "SystemExit: 3"),
        ("hangs", {"timeout": 1}, "timed out after 1 s"),
        ("dies", {"workers": 2}, "killed by SIGKILL"),
        ("dies", {"timeout": 600, "vectorized": True}, "killed by SIGKILL"),
    ],
)
def test_a_skipped_point_is_a_nan_and_takes_no_other(second, caplog, fault, options, said):
    expected = minimize(lambda x: np.nan if x[0] == second else bowl(x), UNIT, **SHORT).history
    result = minimize(bad_at(second, faults()[fault]), UNIT, on_error="skip", **SHORT, **options)
    np.testing.assert_array_equal(result.history.fun, expected.fun)
    assert f"Evaluation 2 failed at x = {second}: " in caplog.text
    assert said in caplog.text


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, multiprocessing.get_context("spawn").Pool])
def test_a_timeout_within_the_users_own_map(second, pool):
    with pool(1) as own:
        options = {"workers": own.map, "timeout": 1, "on_error": "skip", "seed": 1, "maxfev": 2}
        result = minimize(bad_at(second, faults()["hangs"]), UNIT, **options)
    assert np.isnan(result.history.fun).tolist() == [False, True]


@pytest.mark.parametrize(
    ("fault", "options", "kind"),
    [("hangs", {"timeout": 1}, TimeoutError), ("dies", {"workers": 2}, BrokenProcessPool)],
)
def test_by_default_it_names_the_point_and_resumes_with_skip(
    second, tmp_path, fault, options, kind
):
    journal = tmp_path / "journal"
    with pytest.raises(kind, match=f"for x = {second}"):
        minimize(bad_at(second, faults()[fault]), UNIT, journal=journal, **SHORT, **options)
    with Optimizer(UNIT, journal=journal, **SHORT) as optimizer:
        assert optimizer.ask()[0, 0] == second  # the value before it was kept
    function = bad_at(second, faults()["raises"])
    assert minimize(function, UNIT, journal=journal, on_error="skip", **SHORT).nfev == 6


def test_a_worker_killed_while_idle_costs_no_point():
    def kill(result):
        os.kill(int(result.history.fun[-1]), signal.SIGKILL)

    result = minimize(lambda x: os.getpid(), UNIT, timeout=600, callback=kill, **SHORT)
    assert len(set(result.history.fun)) == 2


def test_workers_see_what_a_callback_changes():
    weight = [1]
    options = {"timeout": 600, "callback": lambda _: weight.append(2), **SHORT}
    assert minimize(lambda x: weight[-1], UNIT, **options).history.fun.tolist() == [1] * 3 + [2] * 3


@pytest.mark.parametrize("algorithm", ["hgqga", "adaptive"])
@pytest.mark.parametrize("vectorized", [False, True])
def test_ten_failures_at_the_start_stop_it_and_a_mended_one_resumes(
    tmp_path, caplog, algorithm, vectorized
):
    options = {"algorithm": algorithm, "vectorized": vectorized, "seed": 1, "maxfev": 30}
    options |= {"on_error": "skip", "journal": tmp_path / "journal"}
    with pytest.raises(KeyError, match="first 10 evaluations all failed"):
        minimize(lambda x: {}["licence"], UNIT, **options)
    assert caplog.text.count("failed at") == 10
    result = minimize(bowl, UNIT, **options)
    assert result.success
    assert np.isnan(result.history.fun).sum() < 10


def test_later_failures_never_stop_it_even_on_resuming(tmp_path):
    values = iter([1.0])
    options = {"on_error": "skip", "journal": tmp_path / "journal", "seed": 1}
    minimize(lambda x: next(values), UNIT, callback=lambda _: True, **options)
    result = minimize(lambda x: 1 / 0, UNIT, **options)
    assert (result.nfev, result.fun) == (72, 1)


def test_quick_failures_do_not_overtake_a_slow_value():
    first = minimize_many(bowl, UNIT, 5, seed=1, maxfev=3)[0].history.x[0, 0]

    def function(x):
        return time.sleep(1) or 1.0 if x[0] == first else 1 / 0

    results = minimize_many(function, UNIT, 5, seed=1, maxfev=3, workers=2, on_error="skip")
    assert results[0].fun == 1


@pytest.mark.parametrize("workers", [1, 2])
def test_preemption_is_no_failed_point(workers):
    class Preempted(BaseException):
        pass

    def function(x):
        raise Preempted

    with pytest.raises(Preempted):
        minimize(function, UNIT, on_error="skip", workers=workers, maxfev=1)


def test_a_killed_parent_ends_a_worker_that_hangs_in_c_and_its_child():
    script = """if True:
        import ctypes, os, subprocess, hgqga
        def hang(x):
            print(os.getpid(), subprocess.Popen(["sleep", "600"]).pid, flush=True)
            ctypes.PyDLL(None).sleep(600)
        hgqga.minimize(hang, (0, 1), timeout=600)
    """
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as run:
        pids = [int(pid) for pid in run.stdout.readline().split()]
        run.kill()
    assert [gone(pid) for pid in pids] == [True, True]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"timeout": 0}, "above 0"),
        ({"timeout": "10m"}, "number of seconds"),
        ({"timeout": True}, "number of seconds"),
        ({"timeout": np.nan}, "timeout must be finite"),
        ({"on_error": "ignore"}, "raise, skip"),
        ({"timeout": 1, "args": threading.Lock()}, "with a timeout .* must be picklable"),
    ],
)
def test_bad_options(options, said):
    with pytest.raises((ValueError, TypeError), match=said):
        minimize(pytest.fail, UNIT, **options)


def test_idle_workers_get_one_warning():
    with pytest.warns(UserWarning, match=r"Adaptive\(batch=2\)") as warned:
        minimize(lambda x: x[0], UNIT, algorithm=Adaptive(), workers=2, maxfev=3)
    assert len(warned) == 1


@pytest.mark.parametrize(
    "table",
    [
        lambda v: pd.DataFrame([v]),
        lambda v: pd.DataFrame({"loss": v}),
        lambda v: pd.DataFrame([v], dtype="Float64"),
        lambda v: pd.DataFrame([v], columns=list("abc")[: len(v)], dtype=object),
        lambda v: pd.Series(v, index=range(5, 5 + len(v))),
        lambda v: [list(v)],
    ],
)
def test_a_table_gives_its_values_and_not_its_labels(table):
    expected = minimize(bowl, UNIT, seed=1, maxfev=7).history.fun.tolist()
    result = minimize(lambda x: table(bowl(x)), UNIT, seed=1, maxfev=7, vectorized=True)
    optimizer = Optimizer(UNIT, seed=1, maxfev=7)
    while not optimizer.done:
        optimizer.tell(table(bowl(optimizer.ask().T)))
    assert result.history.fun.tolist() == optimizer.result().history.fun.tolist() == expected


def test_a_table_with_gaps_or_too_many_columns():
    gaps = pd.Series([1, pd.NA, 2], dtype="Float64")
    result = minimize(lambda x: gaps, UNIT, maxfev=3, vectorized=True)
    np.testing.assert_array_equal(result.history.fun, [1, np.nan, 2])
    with pytest.raises(ValueError, match="one real number"):
        minimize(lambda x: pd.DataFrame(np.ones((3, 3))), UNIT, vectorized=True)
