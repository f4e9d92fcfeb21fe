"""Choices, names, constraints, limits and `max_time`, from a problem file."""

import json

import pytest

from hgqga.cli import user_code
from hgqga.cli.problem import build_problem, problem_keys

MODEL = """
from scipy.optimize import NonlinearConstraint
PRICES = {"steel": 1, "off": 2}
def beam(p):
    assert p["width"] <= p["height"] and type(p["height"]) is int
    area = p["width"] * p["height"]
    return {"cost": PRICES[p["kind"]] * area, "stress": 100 / area}
upright = NonlinearConstraint(lambda p: p["height"] - p["width"], 0, float("inf"))
flat = {"type": "ineq", "fun": lambda p: p["width"] - p["height"]}
by_index = {"type": "ineq", "fun": lambda x: x[0]}
def kind_of(x):
    return isinstance(x, dict)
"""
YAML = """\
function: model.py:beam
constraints: model.py:upright
value: cost
variables:
  width: [1, 8]
  height: {low: 2, high: 8, step: 2}
  kind: {choices: [steel, off]}
limits:
  stress: [null, 10]
"""


@pytest.fixture
def beam(tmp_path):
    (tmp_path / "home").mkdir()
    (tmp_path / "home" / "model.py").write_text(MODEL)
    (tmp_path / "home" / "beam.yaml").write_text(YAML)
    return tmp_path / "home" / "beam.yaml"


def test_a_function_with_choices_a_constraint_and_a_limit(cli, beam):
    start = "x0={kind: off, height: 8, width: 8}"
    outcome = cli(f"problem={beam}", "algorithm=adaptive", "maxfev=40", "seed=1", start)
    rows, answer = outcome.rows(), outcome.json()
    assert (rows[0]["kind"], float(rows[0]["fun"])) == ("off", 128)
    assert {float(row["height"]) for row in rows} <= {2, 4, 6, 8}
    feasible = [float(row["fun"]) for row in rows if float(row["stress"]) <= 10]
    assert 10 - 1e-4 < answer["fun"] == min(feasible) < 20  # the least area is 100 / 10
    assert answer["params"]["kind"] == "steel"


def test_studies_and_sweeps_take_them_too(cli, beam):
    small = ["maxfev=8", "seed=1", "x0=[4,4,steel]"]
    study = cli("task=compare", f"task.problems=[{beam}]", "task.tuning_runs=0", "runs=2", *small)
    assert all(10 <= float(row["fun"]) <= 16 for row in study.rows("runs"))
    sweep = cli("-m", f"problem={beam}", "problem.limits.stress=[null,6.25],[none,99]", *small)
    tight, loose = (float(row["fun"]) for row in sweep.rows("sweep"))
    assert loose < tight == 16


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("yes, No, on, OFF, true, null", ["yes", "No", "on", "OFF", True, None]),
        ("1e-9, .5e3, -2.5, 10", [1e-9, 500, -2.5, 10]),
        (
            "4.7n, 010, 0805, 1:30.5, 0x1F, 1_0, '7', pi",
            ["4.7n", "010", "0805", "1:30.5", "0x1F", "1_0", "7", "pi"],
        ),
    ],
)
def test_choices_mean_what_was_typed(beam, typed, meant):
    beam.write_text(f"function: model.py:kind_of\nvariables:\n  kind:\n    choices: [{typed}]")
    space = build_problem(problem_keys(beam)).space
    assert [space.params(space.check_point("x", [each]))["kind"] for each in meant] == meant


@pytest.mark.parametrize(
    ("keys", "gets_dict"),
    [
        ("variables: {a: {choices: [1, 2.5]}}", False),
        ("variables: {a: {choices: [1, 2.5]}}\nnamed: true", True),
        ("variables: {a: {choices: [1, b]}}", True),
    ],
)
def test_who_gets_a_dict(cli, beam, keys, gets_dict):
    beam.write_text(f"function: model.py:kind_of\n{keys}")
    assert cli(f"problem={beam}", "maxfev=1").json()["fun"] == gets_dict


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("py:upright", "py:uprite", "Did you mean 'upright'"),
        ("model.py:upright", "width < height", "must look like model.py:constraints"),
        ("py:upright", "py:by_index", "constraint's <lambda> raised KeyError: 0 (model.py, line"),
        ("value: cost", "value: price", "beam returned no output price"),
    ],
)
def test_a_slip_names_its_cause(cli, beam, old, new, said):
    beam.write_text(YAML.replace(old, new))
    assert said in cli(f"problem={beam}", status=1).err


@pytest.mark.parametrize("listed", [False, True])
def test_a_job_goes_on_as_it_began(cli, beam, listed):
    study = ["task=compare", "task.rivals=[random]", "task.tuning_runs=0", "runs=2"]
    named = [*study, f"task.problems=[{beam}]"] if listed else [f"problem={beam}", "runs=2"]
    first = cli(*named, "maxfev=4", "seed=1", "x0=[4,4,steel]")
    before = first.rows("runs")
    beam.write_text(YAML.replace("upright", "flat").replace("10]", "5]").replace("off", "oak"))
    said = cli(f"resume={first.folder}").err
    assert "in variables, limits, constraints" in said
    assert first.rows("runs") == before


def test_constraints_in_a_file_that_changes_and_moves(cli, beam):
    rules = beam.with_name("rules.py")
    rules.write_text(MODEL)
    beam.write_text(YAML.replace("model.py:upright", "rules.py:upright"))
    first = cli(f"problem={beam}", "maxfev=4", "seed=1", "x0=[4,4,steel]")
    rules.write_text(MODEL + "# edited")
    assert "rules.py has changed" in cli(f"resume={first.folder}").err
    moved = rules.rename("moved.py")
    user_code.forget_modules()  # as in a new process
    assert "does not exist" in cli(f"resume={first.folder}", status=1).err
    assert not cli(f"resume={first.folder}", f"problem.constraints={moved}:upright").err
    assert (
        "keeps its settings" in cli(f"resume={first.folder}", "problem.limits=null", status=1).err
    )


@pytest.mark.parametrize(
    ("task", "table"),
    [
        ("runs=2 history=false", "runs"),
        ("task=compare task.tuning_runs=0 runs=2", "runs"),
        ("-m algorithm.mu=0.1,0.2", "sweep"),
    ],
)
def test_a_job_that_is_out_of_time_goes_on(cli, task, table):
    command = [*task.split(), "problem=f1", "seed=1", "maxfev=6"]
    stopped = cli(*command, "max_time=1e-9")
    assert f"hgqga resume={stopped.folder}" in stopped.err
    assert "Error" not in stopped.err
    jobs = [json.loads(path.read_text()) for path in stopped.folder.rglob("job.json")]
    assert {job["outcome"]["status"] for job in jobs} == {"out of time"}
    assert not cli(f"resume={stopped.folder}", "max_time=600").err
    found = [[row["fun"] for row in each.rows(table)] for each in (stopped, cli(*command))]
    assert found[0] == found[1]
