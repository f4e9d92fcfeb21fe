"""Studies and sweeps on problems with constraints and limits."""

import csv
import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import hgqga
from hgqga.studies.contest import find_lead
from hgqga.studies.statistics import Sample


class Stay(hgqga.Algorithm):
    """Evaluates one point again and again."""

    at: float = 0.6

    def search(self, run):
        while True:
            yield [[self.at]]


def ramp(x):
    return {"fun": x[0], "height": x[0]}


RAMP = {"function": ramp, "bounds": [(0, 1)], "limits": {"height": (0.5, None)}, "optimum": 0.5}
SMALL = {"runs": 8, "maxfev": 3, "seed": 1}


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_an_infeasible_answer_never_wins_by_its_value(tmp_path):
    study = hgqga.compare(Stay(), Stay(at=0.1), RAMP, **SMALL)
    assert study.summary["winners"]["ramp"]["winner"] == "Stay"
    rival = study.summary["problems"]["ramp"]["Stay at=0.1"]
    assert (rival["infeasible"], rival["failed"], rival["verdict"]) == (8, 0, "better")
    assert "(8 infeasible)" in str(study)
    study.save(tmp_path, report=False)
    assert r"\quad infeasible & 0 & 8" in (tmp_path / "table.tex").read_text()
    assert [rows(tmp_path / "runs.csv")[-1][k] for k in ("fun", "maxcv")] == ["0.1", "0.4"]
    for name, column, expected in [("ecdf", "share", "0.0"), ("convergence", "median", "nan")]:
        own = [row for row in rows(tmp_path / f"{name}.csv") if row["algorithm"] != "Stay"]
        assert {row[column] for row in own} == {expected}
    tuned = hgqga.tune(Stay(), {"at": [0.1, 0.9, 0.5]}, RAMP, **SMALL).summary["problems"]["ramp"]
    assert "at=0.5" in tuned["overrides"]


def test_fewer_infeasible_runs_come_first_and_then_the_other_runs_decide():
    def sample(least, infeasible):
        return Sample(least + np.linspace(0, 1, 20), maxcv=1.0 * (np.arange(20) < infeasible))

    found = find_lead([{"high": sample(5, 1), "low": sample(2, 1), "risky": sample(0, 2)}])
    assert (found.best, found.rivals_with("better"), found.rivals_with("mixed")) == (
        "low",
        ["high"],
        ["risky"],
    )


def test_rechecks_judge_the_limits_too():
    errors = {0.45: itertools.chain([0.1] * 24, itertools.repeat(0)), 0.5: itertools.repeat(0)}

    def lucky(x):  # the search itself sees the lower point as feasible
        return {"fun": x[0], "height": x[0] + next(errors[x[0]])}

    problem = RAMP | {"function": lucky, "noisy": True}
    found = hgqga.compare(Stay(at=0.5), Stay(at=0.45), problem, **SMALL).summary["problems"]
    assert [found["lucky"][f"Stay at={at}"]["infeasible"] for at in (0.5, 0.45)] == [0, 8]


def test_every_contender_keeps_the_constraints_and_an_unspent_budget_is_named():
    def area(p):
        assert p["w"] >= 0.7
        return p["w"] * len(p["kind"])

    bounds = {"w": (0, 1), "kind": {"choices": ["a", "bb"]}}
    problem = {"function": area, "bounds": bounds, "constraints": LinearConstraint([1, 0], 0.7)}
    study = hgqga.compare(
        "random", ["hqga", "coin"], problem, tuning_runs=0, **SMALL | {"maxfev": 9}
    )
    found = study.summary["problems"]["area"]
    assert found["hqga"]["spent"] < found["random"]["spent"] == found["hqga"]["evaluations"] == 9
    assert f"hqga made {found['hqga']['spent']:.1f} of 9 evaluations" in str(study)


def test_a_rival_that_cannot_keep_an_equality_is_refused_before_any_evaluation():
    def never(x):
        pytest.fail("evaluated")

    class Able(Stay):
        models_constraints = True

    line = {"bounds": [(0, 1)], "constraints": LinearConstraint([1], 0.6, 0.6)}
    problems = [(never, [(0, 1)]), {"name": "line", "function": never, **line}]
    with pytest.raises(ValueError, match="random cannot keep an equality"):
        hgqga.compare(Able(), "random", problems, **SMALL)
    usual = hgqga.compare(Able(), problems={"function": sum, **line}, **SMALL).summary["overall"]
    assert not {"random", "hgqga"} & set(usual)


def test_limits_belong_to_a_problem():
    with pytest.raises(TypeError, match="limits belong to a problem"):
        hgqga.compare("qea", "ga", (ramp, [(0, 1)]), limits=RAMP["limits"])


@pytest.fixture
def problem(cli):
    Path("model.py").write_text(
        "def ramp(x): return {'fun': x[0], 'height': x[0]}\n"
        "rare = {'type': 'ineq', 'fun': lambda x: x[0] - 0.9}"
    )
    Path("ramp.yaml").write_text(
        "function: model.py:ramp\nbounds: [[0, 1]]\nlimits: {height: [0.6, null]}"
    )
    return "problem=ramp.yaml"


@pytest.mark.parametrize("runs", ["runs=6 seed=1", "seed=1,3"])
def test_a_sweep_counts_infeasible_runs_and_jobs(cli, problem, runs):
    sweep = "-m", problem, "algorithm=random", "maxfev=1,20", *runs.split()
    swept = cli(*sweep, status=int("," in runs))
    assert "Best setting: maxfev=20" in swept.out
    assert json.loads((swept.folder / "sweep.json").read_text())["version"] == 2
    ends = [
        float(row["fun"])
        for path in swept.folder.glob("*/history.csv")
        for row in rows(path)
        if rows(path)[-1]["evaluation"] == "1"
    ]
    counted = sum(int(row["infeasible"] or 0) for row in swept.rows("sweep"))
    assert counted == np.less(ends, 0.6).sum() > 0


def test_validation_takes_runs_that_evaluate_nothing(cli, problem):
    small = "algorithm.levels=1", "algorithm.iterations=1", "runs=8", "task.shots=20", "seed=1"
    outcome = cli(
        "task=validate", "backend=numpy", problem, "problem.constraints=model.py:rare", *small
    )
    assert outcome.json("summary")["agree"]
    assert "0" in {row["nfev"] for row in outcome.rows("runs")}
