"""`max_time`, on a clock that each evaluation moves by a second."""

from types import SimpleNamespace

import numpy as np
import pytest

import hgqga
from hgqga import minimize
from hgqga.api.minimize import build_call
from hgqga.engine.runner import OutOfTime, Runner
from hgqga.evaluation import evaluator

UNIT = [(0, 1)]


@pytest.fixture
def slow(monkeypatch):
    calls = []
    monkeypatch.setattr(evaluator, "time", SimpleNamespace(time=lambda: len(calls)))
    return lambda x: calls.append(x) or x[0]


@pytest.mark.parametrize("workers", [1, lambda task, items: list(map(task, items))])
def test_a_run_stops_in_mid_generation_and_resumes(slow, workers, tmp_path):
    options = {"seed": 1, "journal": tmp_path / "j", "workers": workers}
    for nfev in 7, 14:
        result = minimize(slow, UNIT, max_time=7, **options)
        assert (result.nfev, result.success) == (nfev, False)
        assert result.fun == result.history.fun.min()
        assert "max_time" in result.message
    assert "not ended" in hgqga.load(tmp_path / "j")[0].message
    result = minimize(slow, UNIT, max_time=72 - 14, **options)
    assert result.success
    assert np.array_equal(result.history.x, minimize(slow, UNIT, seed=1).history.x)


def test_no_circuit_is_sent_after_it(slow):
    size = hgqga.HGQGA().chromosomes
    assert minimize(slow, UNIT, max_time=2 * size)._results.batches == 2


def test_a_study_that_runs_out_of_time_gives_no_results(slow):
    calls = [build_call(slow, UNIT, {"seed": seed}, None, False) for seed in (1, 2)]
    with Runner(max_time=100) as runner, pytest.raises(OutOfTime):
        runner.run(calls)
