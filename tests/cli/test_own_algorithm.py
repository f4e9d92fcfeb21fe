"""A user's algorithm on the command line: in every task, from a file, a module or a plugin."""

import os
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import hgqga

EXAMPLES = Path(__file__).parents[2] / "examples" / "algorithms"
BOTH = pytest.mark.parametrize(
    ("spec", "key", "values"),
    [
        ("algorithms/creep.py:Creep", "reach", (0.1, 1.5)),
        ("algorithms/shrink.py:Shrink", "size", (2, 5)),
    ],
)
MINE = """
import pathlib
import hgqga

class Mine(hgqga.Algorithm):
    mu: int = 2
    pattern: tuple = (0.25, 0.75)
    pick: object = min

    def search(self, run):
        from neighbour import HALF
        assert self.pick is min and isinstance(self.pattern, tuple)
        for number in range(4):
            if number == 2 and pathlib.Path(__file__).with_name("broken").exists():
                1 / 0
            yield run.point(run.rng.random((self.mu, len(run.low))) * HALF)

class Needy(Mine):
    rate: float
"""


@pytest.fixture
def cli(cli, tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "algorithms")
    (tmp_path / "my code").mkdir()
    (tmp_path / "my code" / "mine.py").write_text(MINE)
    (tmp_path / "my code" / "neighbour.py").write_text("HALF = 0.5")
    (tmp_path / "model.py").write_text("def loss(x):\n    return sum(x)")
    return cli


def command(*arguments, site=None):
    path = os.pathsep.join(map(str, [Path(hgqga.__file__).parents[1], *filter(None, [site])]))
    done = subprocess.run(
        [sys.executable, *arguments],
        capture_output=True,
        text=True,
        env={**os.environ, "PYTHONPATH": path},
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def from_python(spec, **settings):
    file, name = spec.split(":")
    algorithm, problem = runpy.run_path(file)[name](**settings), hgqga.get_problem("f1")
    return hgqga.minimize(problem.function, problem.bounds, algorithm=algorithm, seed=4)


def test_the_new_mutation_is_short_and_uses_public_names():
    text = (EXAMPLES / "creep.py").read_text()
    assert len(text.splitlines()) <= 20
    assert "._" not in text


def test_the_manual_shows_the_examples_as_they_are():
    page = (EXAMPLES.parents[1] / "docs" / "own-algorithm.md").read_text("utf-8")
    for name in "creep", "shrink":
        assert (EXAMPLES / f"{name}.py").read_text().split("\n\n", 1)[1] in page


@BOTH
def test_optimize(cli, spec, key, values):
    outcome = cli(f"algorithm={spec}", f"algorithm.{key}={values[0]}", "problem=f1", "seed=4")
    expected = from_python(spec, **{key: values[0]}).history.fun.tolist()
    assert [float(row["fun"]) for row in outcome.rows()] == pytest.approx(expected)
    assert f"{spec.split(':')[1]} on numpy" in outcome.out


@BOTH
def test_tune_and_its_winners_overrides(cli, spec, key, values):
    grid = f"task.grid.{key}=[{values[0]},{values[1]}]"
    outcome = cli("task=tune", f"algorithm={spec}", grid, "problem=f3", "runs=3")
    found = outcome.json("summary")["problems"]["f3"]
    assert len(found["settings"]) == (64 if key == "reach" else 2)
    rows = [row for row in outcome.rows("runs") if row["setting"] == found["winner"]]
    again = cli("problem=f3", *shlex.split(found["overrides"]), f"seed={rows[0]['seed']}", "runs=3")
    assert [row["fun"] for row in again.rows("runs")] == [row["fun"] for row in rows]


@BOTH
def test_compare(cli, spec, key, values):
    outcome = cli("task=compare", f"algorithm={spec}", "problem=f3", "runs=3", "task.tuning_runs=1")
    names = [spec.split(":")[1], "hgqga", "random", "adaptive", *["coin"] * (key == "reach")]
    budgets = {row["algorithm"]: row["nfev"] for row in outcome.rows("runs")}
    assert budgets == dict.fromkeys(names, "72")


def test_the_other_tasks(cli):
    creep = "algorithm=algorithms/creep.py:Creep", "problem=f1", "algorithm.levels=1", "seed=1"
    assert "Creep on f1" in cli("task=draw", *creep).out
    cli("task=robustness", *creep, "backend=numpy", "backend.readout=0.1", "runs=3")
    cli("task=validate", *creep, "task.backends=[numpy]", "runs=5", "task.shots=50")
    shrink = "algorithm=algorithms/shrink.py:Shrink", "problem=f1"
    assert "Shrink makes no circuits" in cli("task=draw", *shrink, status=1).err


def test_the_papers_grid_is_not_for_another_algorithms_mu(cli):
    tune = "task=tune", "algorithm=my code/mine.py:Mine", "problem=f1", "runs=2"
    assert {row["setting"] for row in cli(*tune).rows("runs")} == {"Mine"}
    outcome = cli(*tune, "+task.grid.mu=[1,3]", "task.grid.pattern=[[1,2]]")
    assert {(row["setting"], row["nfev"]) for row in outcome.rows("runs")} == {
        ("mu=1_pattern=[1,2]", "4"),
        ("mu=3_pattern=[1,2]", "12"),
    }


def test_an_exception_names_its_line_and_the_job_resumes_from_elsewhere(cli, tmp_path, monkeypatch):
    job = "algorithm=my code/mine.py:Mine", "problem.function=model.py:loss", "problem.bounds=[0,1]"
    whole = cli(*job, "+algorithm.mu=3", "seed=2")
    (tmp_path / "my code" / "broken").touch()
    failed = cli(*job, "algorithm.mu=3", "seed=2", status=1)
    assert "search raised ZeroDivisionError: division by zero (mine.py, line 15)" in failed.err
    assert "Traceback" not in failed.err
    (tmp_path / "my code" / "broken").unlink()
    monkeypatch.chdir(tmp_path / "algorithms")
    command("-m", "hgqga", f"resume={failed.folder}")
    assert failed.rows() == whole.rows()


@pytest.mark.parametrize(
    ("overrides", "said"),
    [
        (["algorithm=nowhere.py:Mine"], "nowhere.py, which does not exist"),
        (["algorithm=algorithms/creep.py"], "must look like mine.py:Mine"),
        (["algorithm=algorithms/creep.py:Crep"], "Did you mean 'Creep'"),
        (["algorithm=model.py:loss"], "must be a subclass of hgqga.Algorithm"),
        (["algorithm=algorithms/creep.py:Creep", "algorithm.raech=1"], "Did you mean 'reach'"),
        (["algorithm=algorithms/creep.py:Creep", "algorithm.reach=far"], "reach must be a number"),
        (["algorithm=algorithms/creep.py:Creep", "algorithm.mu=2"], "mu must be between"),
        (["algorithm=my code/mine.py:Needy"], "algorithm.rate="),
        (["algorithm=my code/mine.py:Mine", "task=tune", "task.grid.patern=[1]"], "'pattern'"),
    ],
)
def test_mistakes(cli, overrides, said):
    err = cli(*overrides, "problem=f1", status=1).err
    assert said in err
    assert "Traceback" not in err


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_sweep_under_a_launcher(cli, launcher):
    sweep = "-m", "algorithm=algorithms.creep:Creep,hgqga", "problem=f1", "seed=4", "report=false"
    rows, outcome = cli(*sweep, f"hydra/launcher={launcher}").rows("sweep"), cli(*sweep)
    assert [row["fun"] for row in rows] == [row["fun"] for row in outcome.rows("sweep")]
    assert float(rows[0]["fun"]) == from_python("algorithms/creep.py:Creep").fun
    assert "Creep" in rows[0]["algorithm"]


PLUGINS = """
import json, sys, hgqga
from hgqga.cli import main
assert hgqga.minimize(sum, [(0, 1)], algorithm="shrink").settings["algorithm"]["size"] == 6
small = "problem=f1 runs=2 report=false hydra.run.dir=out task.tuning_runs=1"
own = "algorithm=creep algorithm.reach=2 backend=stuck backend.bit=1 +backend.spare=2"
assert main(f"task=compare task.rivals=[shrink] task.grid.size=[2,3] {own} {small}".split()) == 0
summary = json.load(open("out/summary.json"))["problems"]["f1"]
print(summary["creep"]["algorithm"]["reach"], summary["shrink"]["algorithm"]["size"] in (2, 3))
print(len({line.split(",")[4] for line in open("out/runs.csv") if ",creep," in line}))
"""
STUCK = """
import hgqga, numpy
class Stuck(hgqga.Backend):
    def __init__(self, bit=None, spare=0):
        self.bit = bit
    def sample(self, batch, shots, seed):
        return numpy.full((batch.size, shots, batch.width), self.bit)
"""


def test_plugins_and_their_settings_need_no_plus(cli, tmp_path):
    site, offline = tmp_path / "site", ["--no-index", "--no-deps", "--no-build-isolation"]
    command("-m", "pip", "install", *offline, "--target", site, tmp_path / "algorithms")
    (site / "stuck.py").write_text(STUCK)
    with next(site.glob("*.dist-info/entry_points.txt")).open("a") as entries:
        entries.write("\n[hgqga.backends]\nstuck = stuck:Stuck\n")
    assert command("-c", PLUGINS, site=site).split()[-3:] == ["2.0", "True", "1"]
