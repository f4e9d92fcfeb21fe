import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

MODEL = """
import os, pathlib, signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits SIG_IGN
def loss(x):
    with open("calls", "a+") as calls:
        calls.write(".")
        number = calls.tell()
    if number == 41 and "STOP_WITH" in os.environ:
        os.kill(os.getpid(), int(os.environ["STOP_WITH"]))
    if pathlib.Path("broken").exists() and number == 41:
        raise RuntimeError("the solver diverged")
    return (x[0] - 0.3) ** 2
"""
CUSTOM = ["problem.function=model.py:loss", "problem.bounds=[0,1]"]


@pytest.fixture(autouse=True)
def _model(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)


def calls():
    return len(Path("calls").read_text())


@pytest.mark.parametrize(("signal", "status"), [(2, 130), (9, -9)])
def test_ctrl_c_or_a_kill_then_resume_from_elsewhere(cli, tmp_path, monkeypatch, signal, status):
    folder = tmp_path / "my run; #1"
    command = [sys.executable, "-m", "hgqga", *CUSTOM, f"hydra.run.dir={folder}", "report=false"]
    with monkeypatch.context() as patch:
        patch.setenv("STOP_WITH", str(signal))
        stopped = subprocess.run(command, capture_output=True, text=True)
    assert stopped.returncode == status
    with monkeypatch.context() as patch:
        patch.chdir(tmp_path.parent)
        resumed = cli(f"resume={folder}", folder=folder)
    assert calls() == 73  # the 41st was started twice, and no other
    assert cli(f"resume={folder}", folder=folder).rows() == resumed.rows()
    assert calls() == 73
    assert resumed.rows() == cli(*CUSTOM, f"seed={resumed.json()['seed']}").rows()
    if signal == 2:
        best = min(float(row["fun"]) for row in resumed.rows()[:40])
        assert f"Best so far on loss: {best:.10g}" in stopped.stderr
        assert shlex.split(stopped.stderr.partition("To go on:")[2]) == [
            "hgqga",
            f"resume={folder}",
        ]


def test_a_study_of_a_users_function_resumes(cli):
    Path("broken").touch()
    study = [*CUSTOM, "task=tune", "runs=1", "maxfev=6", "seed=1"]
    failed = cli(*study, status=1)
    assert f"hgqga resume={failed.folder}" in failed.err
    resumed = cli(f"resume={failed.folder}", folder=failed.folder)
    assert calls() == 32 * 6 + 1
    assert resumed.rows("runs") == cli(*study).rows("runs")


@pytest.mark.parametrize(
    "task",
    [
        "task=robustness problem=f1 runs=2 algorithm.levels=1 algorithm.iterations=1",
        "task=compare problem=f1 runs=2 task.tuning_runs=0 maxfev=6",
        "task=validate task.shots=5 runs=1 algorithm.levels=1 algorithm.iterations=1",
        "task=draw task.generation=3",
    ],
)
def test_every_task_on_hardware_resumes_without_paying_again(cli, ibm, task):
    ibm.states = [("Completed", None), *[("Queued", None)] * 1000]
    stopped = cli(*task.split(), "backend=ibm", "backend.timeout=0", status=1)
    assert len(ibm.jobs) == 2
    ibm.states = []
    assert "Plan: device ibm" in cli(f"resume={stopped.folder}", "dry_run=true").out
    assert len(ibm.jobs) == 2
    cli(f"resume={stopped.folder}", "backend.timeout=60")
    tags = [job["tags"] for job in ibm.jobs]
    cli(f"resume={stopped.folder}")
    assert [job["tags"] for job in ibm.jobs] == tags
    cli(*task.split(), "backend=ibm")
    assert len(ibm.jobs) == 2 * len(tags)


def test_only_free_keys_may_change(cli):
    folder = cli("problem=f1", "seed=1").folder
    before = (folder / "journal.jsonl").read_bytes()
    assert "another algorithm.mu" in cli(f"resume={folder}", "algorithm.mu=0.3", status=1).err
    assert "another problem" in cli(f"resume={folder}", "problem=f5", status=1).err
    # f5 has the bounds of f1, so only the job's own file can tell them apart.
    assert "another problem.name" in cli("problem=f5", "seed=1", folder=folder, status=1).err
    cli(f"resume='{folder}'", "report=true", "seed=1", "problem=f1", "hydra.run.dir=other")
    assert (folder / "report.html").exists()
    assert (folder / "journal.jsonl").read_bytes() == before


def test_a_stored_job_of_format_1_resumes(cli, tmp_path):
    """The folder was written by the first release, and its journal cut after 20 lines."""
    folder = shutil.copytree(Path(__file__).parent / "job_v1", tmp_path / "job")
    assert cli(f"resume={folder}", folder=folder).json()["fun"] == pytest.approx(-6.020733905)
    (folder / "job.json").write_text('{"format": "hgqga-job", "version": 2}')
    assert "format version 2" in cli(f"resume={folder}", status=1).err


@pytest.mark.parametrize("again", ["resume", "same command"])
def test_a_finished_job_goes_on_with_a_larger_budget(cli, again):
    folder = cli(*CUSTOM, "maxfev=10").folder

    def go_on(maxfev, status=0):
        command = [f"resume={folder}"] if again == "resume" else CUSTOM
        return cli(*command, f"maxfev={maxfev}", folder=folder, status=status)

    more = go_on(30)
    assert (calls(), more.json()["nfev"], more.json("job")["config"]["maxfev"]) == (30, 30, 30)
    saved = (folder / "job.json").read_bytes()
    assert "maxfev may grow but not shrink" in go_on(20, status=1).err
    assert "limit" in go_on("1e12", status=1).err
    assert (folder / "job.json").read_bytes() == saved
    assert more.rows() == cli(*CUSTOM, "maxfev=30", f"seed={more.json()['seed']}").rows()


@pytest.mark.parametrize("history", ["true", "false"])
def test_a_budget_of_null_is_the_algorithms_own(cli, history):
    job = ["problem=f1", "algorithm=adaptive", f"history={history}"]
    first = cli(*job)
    before = first.json()
    assert (first.folder / "journal.jsonl").exists() == (history == "true")
    resume = f"resume={first.folder}"
    assert "not shrink" in cli(resume, f"maxfev={before['nfev'] - 1}", status=1).err
    assert "another seed" in cli(*job, "seed=1", folder=first.folder, status=1).err
    cli(resume, f"maxfev={before['nfev'] + 5}")
    assert (first.json()["seed"], first.json()["nfev"]) == (before["seed"], before["nfev"] + 5)


@pytest.mark.parametrize("change", ["workers=0", "problem.function=gone.py:loss", "dry_run=true"])
def test_a_refusal_or_a_look_leaves_the_job_as_it_was(cli, change):
    folder = cli(*CUSTOM, "maxfev=3").folder
    saved = (folder / "job.json").read_bytes()
    cli(f"resume={folder}", change, "maxfev=9", status=int("dry_run" not in change))
    assert (folder / "job.json").read_bytes() == saved


def test_a_job_without_a_journal_resumes_from_its_seed(cli, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    job = ["problem=f1", "history=false", "runs=3"]
    with monkeypatch.context() as patch:
        patch.setattr("hgqga.engine.loop.Loop.step", interrupt)
        stopped = cli(*job, status=130)
    seed = stopped.json("job")["config"]["seed"]
    cli(*shlex.split(stopped.err.partition("To go on: hgqga")[2]))
    assert stopped.rows("runs") == cli(*job, f"seed={seed}").rows("runs")


def test_an_old_job_takes_new_free_keys(cli, tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "job_v1", tmp_path / "job")
    resumed = cli(f"resume={folder}", "on_error=skip", "history=false", folder=folder)
    assert resumed.json("job")["config"]["on_error"] == "skip"


def test_an_algorithms_file_may_move(cli):
    Path("mine.py").write_text("import hgqga\nclass Mine(hgqga.HGQGA):\n    pass")
    folder = cli("problem=f1", "algorithm=mine.py:Mine", "maxfev=3").folder
    Path("mine.py").rename("moved.py")
    resumed = cli(f"resume={folder}", "algorithm.class=moved.py:Mine", "maxfev=6", folder=folder)
    assert resumed.json()["nfev"] == 6


def test_a_warning_takes_one_line(cli):
    err = cli("problem.function=math:fsum", "problem.bounds=[[1,1],[2,2]]").err
    (line,) = err.splitlines()
    assert line.startswith("Warning: ")


def test_a_setting_of_nan_has_not_changed(cli):
    Path("nan.py").write_text("def loss(x, missing):\n    return x[0]")
    job = ["problem.function=nan.py:loss", "problem.bounds=[0,1]", "problem.args=[nan]", "maxfev=3"]
    folder = cli(*job).folder
    assert cli(f"resume={folder}", "maxfev=6", folder=folder).json()["nfev"] == 6


def test_a_priors_file_may_move_or_go(cli):
    prior = Path(shutil.copy(cli("problem=f1", "maxfev=4").folder / "history.csv", "prior.csv"))
    job = cli("problem=f1", "algorithm=adaptive", "prior=prior.csv", "maxfev=3", "history=false")
    moved = prior.rename("moved.csv")
    cli(f"resume={job.folder}", "prior=moved.csv", "maxfev=5")
    assert job.json("job")["config"]["prior"] == str(moved.absolute())
    moved.unlink()
    cli(f"resume={job.folder}", "maxfev=7")
    assert job.json()["nfev"] == 7
