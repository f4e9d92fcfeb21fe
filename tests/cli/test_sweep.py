import subprocess
import sys

import pytest
from hydra.experimental.callback import Callback

MODEL = """
import os
from helper import CENTRE
def loss(x, mood):
    if mood == "cross" and not os.path.exists("mended"):
        raise RuntimeError("not today")
    return (x[0] - CENTRE) ** 2
"""


@pytest.fixture
def sweep(tmp_path):
    folder = tmp_path / "mes modèles"
    folder.mkdir()
    (folder / "model.py").write_text(MODEL)
    (folder / "helper.py").write_text("CENTRE = 0.3")
    function = f"problem.function={folder.name}/model.py:loss"
    return [
        "-m",
        function,
        "problem.bounds=[0,1]",
        "problem.args=cross,calm",
        "backend=numpy,cirq",
        "seed=1",
    ]


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_launchers_agree_and_a_failed_job_loses_no_other(cli, sweep, tmp_path, launcher):
    basic = cli(*sweep, status=1)
    assert [row["status"] for row in basic.rows("sweep")] == ["failed", "failed", "done", "done"]
    assert "Job 1: loss raised RuntimeError: not today" in basic.out
    there = [f"hydra/launcher={launcher}", "hydra.sweep.dir=there", "report=false"]
    done = subprocess.run(
        [sys.executable, "-m", "hgqga", *sweep, *there], capture_output=True, text=True
    )
    assert done.returncode == 1
    table = basic.out.partition("Sweep\n")[2].partition("Output")[0]
    assert table in done.stdout
    other = basic._replace(folder=tmp_path / "there")
    assert all(other.rows(f"{job}/history") == basic.rows(f"{job}/history") for job in (2, 3))


def test_resuming_a_sweep_finishes_its_failed_jobs(cli, sweep, tmp_path):
    folder = cli(*sweep, status=1).folder
    (tmp_path / "mended").touch()
    rows = cli(f"resume={folder}", folder=folder).rows("sweep")
    assert [row["fun"] for row in rows[:2]] == [row["fun"] for row in rows[2:]]


def test_the_table_names_what_was_swept(cli):
    outcome = cli("-m", "problem=F1,f2", "algorithm.delta=π/8,pi/16", "target=-1.5,-9", "seed=1")
    rows = outcome.rows("sweep")
    assert [(r["problem"], r["algorithm.delta"], r["target"]) for r in rows[:3]] == [
        *(("f1", "π/8", "-1.5"), ("f1", "π/8", "-9"), ("f1", "pi/16", "-1.5"))
    ]
    assert [float(row["fun"]) for row in rows] == [
        outcome.json(f"{i}/result")["fun"] for i in range(8)
    ]


class Returned(Callback):
    def on_job_end(self, config, job_return, **_):
        print(f"Hydra got {job_return.return_value!r}.")


def test_the_best_value_goes_to_hydra(cli):
    outcome = cli("-m", f"+hydra.callbacks.spy._target_={__name__}.Returned", "runs=3")
    assert f"Hydra got {outcome.json('0/result')['fun']!r}." in outcome.out


def test_the_slurm_config_composes(cli):
    out = cli("hydra/launcher=slurm", "hydra.launcher.partition=short", "--cfg", "hydra").out
    assert "submitit_launcher.SlurmLauncher" in out
    assert "partition: short" in out
