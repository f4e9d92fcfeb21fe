"""What goes wrong on a cluster, on a real Slurm. `make slurm` starts one and runs this file."""

import csv
import json
import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

# The fifth evaluation of the job with args=slow waits for whatever the test does to it, once.
MODEL = """
import os, pathlib, time
def loss(x, name):
    if name == "slow" and len(list(pathlib.Path().glob("slow-*"))) >= 4:
        if not os.path.exists("waiting"):
            pathlib.Path("waiting").touch()
            time.sleep(100)
    pathlib.Path(f"{name}-{time.time_ns()}").touch()
    return (x[0] - 0.3) ** 2
"""
PROBLEM = ["problem.function=model.py:loss", "problem.bounds=[0,1]", "maxfev=12", "report=false"]
SLURM = ["hydra/launcher=slurm", "hydra.launcher.partition=short"]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    assert "hgqga-slurm" in os.environ.get("SLURM_CONF", ""), "never on a cluster: use make slurm"
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text(MODEL)
    yield
    slurm("scancel", "--partition=short")
    until(lambda: not slurm("squeue", "--noheader"))


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


def until(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return found


def job(state):
    return until(lambda: slurm("squeue", "-h", "-r", "-o%i", f"--states={state}")).split()[0]


def hgqga(*arguments):
    return subprocess.Popen(
        [sys.executable, "-m", "hgqga", *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def waiting_sweep(names, *arguments):
    sweep = hgqga(
        "-m", *PROBLEM, f"problem.args={names}", "hydra.sweep.dir=out", *SLURM, *arguments
    )
    until(lambda: Path("waiting").exists() or sweep.poll() is not None)
    assert sweep.poll() is None, sweep.stdout.read()
    return sweep


def ended(process, status):
    out = process.communicate(timeout=180)[0]
    assert process.returncode == status, out
    assert "Traceback" not in out
    assert "raised" not in out
    return out


def statuses():
    with Path("out/sweep.csv").open() as file:
        return [row["status"] for row in csv.DictReader(file)]


def saved(name="job"):
    return json.loads(Path(f"out/0/{name}.json").read_text())


def evaluations(name):
    return len(list(Path().glob(f"{name}-*")))


@pytest.mark.parametrize(
    "arguments",
    [
        pytest.param(["workers=2", "on_error=skip"], id="preempted"),
        # submitit takes any signal in the last ten minutes for the time limit's.
        pytest.param(["hydra.launcher.timeout_min=5"], id="time limit"),
    ],
)
def test_a_stopped_job_is_requeued_and_goes_on(arguments):
    sweep = waiting_sweep("slow", *arguments)
    seed, stopped = saved()["config"]["seed"], job("RUNNING")
    time.sleep(0.5)  # for the other worker's value to arrive
    slurm("scancel", "--signal=USR2", stopped)
    assert job("PENDING") == stopped
    # Slurm restarts it once the first start's credential has expired. A sooner start may fail.
    ended(sweep, 0)
    assert statuses() == ["done"]
    assert evaluations("slow") == 12
    assert saved("result")["seed"] == seed
    assert "nan" not in Path("out/0/history.csv").read_text()
    assert "requeued" in Path("out/0/hgqga.log").read_text()


def test_a_job_with_no_requeue_left_says_so():
    limits = ["hydra.launcher.timeout_min=5", "hydra.launcher.max_num_timeout=0"]
    sweep = waiting_sweep("slow", *limits)
    slurm("scancel", "--signal=USR2", job("RUNNING"))
    out = " ".join(ended(sweep, 1).split())
    assert "Job 0: it reached its time limit" in out
    assert "To go on: hgqga resume=" in out


def test_cancelled_jobs_are_listed_and_the_hint_finishes_them_on_the_cluster():
    sweep = waiting_sweep("slow,never,last")
    slurm("scancel", job("PENDING"))
    slurm("scancel", job("RUNNING"))
    out = ended(sweep, 1)
    assert statuses()[::2] == ["cancelled", "done"]
    assert statuses()[1] != "done"
    assert [evaluations(name) for name in ("slow", "never", "last")] == [4, 0, 12]
    _, *resume = shlex.split(out.partition("To go on:")[2])
    assert "Slurm has 2 job(s)" in ended(hgqga(*resume), 0)
    assert statuses() == ["done"] * 3
    assert [evaluations(name) for name in ("slow", "never", "last")] == [12] * 3


def test_jobs_outlive_their_command_and_are_not_started_twice():
    sweep = waiting_sweep("slow,last")
    sweep.send_signal(signal.SIGINT)
    assert "The jobs go on in Slurm" in ended(sweep, 130)
    resumed = hgqga("resume=out")
    assert "Waiting for 2 job(s)" in resumed.stdout.readline()
    slurm("scancel", job("RUNNING"))
    ended(resumed, 0)
    assert statuses() == ["done"] * 2
    assert [evaluations(name) for name in ("slow", "last")] == [12] * 2


def test_a_wrong_partition_gets_a_line_and_loses_no_job():
    wrong = ["hydra/launcher=slurm", "hydra.launcher.partition=nope", "hydra.sweep.dir=out"]
    out = ended(hgqga("-m", *PROBLEM, "problem.args=a,b", *wrong), 1)
    assert out.splitlines()[-1].startswith("Error: Slurm refused the jobs: invalid partition")
    ended(hgqga("resume=out"), 0)
    assert statuses() == ["done"] * 2
