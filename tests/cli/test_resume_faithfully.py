"""A resumed job goes on as it began, or says why not, and loses nothing that was paid for."""

import json
import os
import shutil
from pathlib import Path

import pytest

from tests.cli.test_job_folder import contents, journals
from tests.stored.test_v2 import job  # noqa: F401 (a fixture)

MODEL = """
import os
def loss(x):
    with open("calls", "a+") as calls:
        if str(calls.tell()) == os.environ.get("STOP_AT"):
            raise KeyboardInterrupt
        calls.write(".")
    return (x[0] - 0.3) ** 2
"""
OWN = ["problem.function=model.py:loss", "problem.bounds=[0,1]"]
LISTED = "task=robustness backend=numpy task.problems=[own.yaml]"
PRIOR = ["algorithm=adaptive", "prior=old.csv", "maxfev=4"]


@pytest.fixture(autouse=True)
def _files(cli):
    Path("model.py").write_text(MODEL)
    Path("old.csv").write_text("x,fun\n0.1,0.04\n0.35,-1\n")
    Path("own.yaml").write_text("function: model.py:loss\nbounds: [0, 1]")


@pytest.fixture
def stopped(cli, monkeypatch):
    def run(after, *arguments, **options):
        with monkeypatch.context() as patch:
            patch.setenv("STOP_AT", str(after))
            return cli(*arguments, status=130, **options)

    return run


def calls():
    return len(Path("calls").read_text())


def priors(folder):
    return [header.get("prior") for header, *_ in journals(folder).values()]


@pytest.mark.parametrize("fate", ["is gone", "has changed"])
@pytest.mark.parametrize(
    "task", ["task=tune task.grid.batch=[1,2,4] runs=1", "-m algorithm.batch=1,2,4"]
)
def test_every_setting_keeps_the_prior(cli, stopped, task, fate):
    folder = stopped(2, *OWN, *PRIOR, *task.split()).folder
    Path("old.csv").unlink() if fate == "is gone" else Path("old.csv").write_text("x,fun\n0,0")
    assert f"the prior old.csv {fate}" in cli(f"resume={folder}").err
    assert priors(folder) == [{"x": [[0.1], [0.35]], "fun": [0.04, -1]}] * 3
    assert calls() == 12


def test_every_setting_keeps_the_prior_in_a_folder_of_the_release(cli, job):  # noqa: F811
    folder = job("tune_prior_stopped")
    Path("old.csv").unlink()
    cli(f"resume={folder}")
    first, *others = priors(folder)
    assert first
    assert others == [first] * 2


def test_another_prior_is_refused(cli, stopped):
    folder = stopped(2, *OWN, *PRIOR).folder
    Path("new.csv").write_text("x,fun\n0,0")
    before = contents(folder)
    assert "keeps its prior" in cli(f"resume={folder}", "prior=new.csv", status=1).err
    assert contents(folder) == before


def test_a_prior_that_could_not_be_read_is_read_again(cli):
    Path("old.csv").write_text("x,fun\n0.1,oops\n")
    failed = cli(*OWN, *PRIOR, status=1)
    Path("old.csv").write_text("x,fun\n0.1,-1\n")
    assert cli(f"resume={failed.folder}", folder=failed.folder).json()["fun"] == -1


@pytest.mark.parametrize("tuning", [0, 1])
def test_a_finished_comparison_goes_on_with_a_larger_budget(cli, tuning):
    study = [*OWN, "task=compare", "runs=1", f"task.tuning_runs={tuning}", "seed=1"]
    study += [f"task.grid.{key}=null" for key in ("elitism", "rho", "levels_iterations")]
    folder = cli(*study, "maxfev=30").folder
    first = calls()
    more = cli(f"resume={folder}", "maxfev=60", folder=folder)
    second = calls()
    assert more.rows("runs") == cli(*study, "maxfev=60").rows("runs")
    assert second - first < calls() - second
    paid = calls()
    cli(f"resume={folder}")
    assert calls() == paid


def test_a_look_at_a_sweep_leaves_no_job_dry(cli, stopped):
    sweep = ["-m", *OWN, "seed=1,2", "maxfev=3"]
    folder = stopped(1, *sweep).folder
    before = contents(folder)
    assert cli(f"resume={folder}", "dry_run=true").out.count("Plan:") == 2
    assert cli(*sweep, "dry_run=true", folder=folder).out.count("Plan:") == 2
    assert contents(folder) == before
    rows = cli(f"resume={folder}", folder=folder).rows("sweep")
    assert [row["status"] for row in rows] == ["done"] * 2
    assert calls() == 6


@pytest.mark.parametrize("sweep", [[], ["-m", "seed=1,2"]])
def test_a_dry_run_says_how_to_run_it(cli, sweep):
    folder = cli(*sweep, *OWN, "maxfev=3", "dry_run=true").folder
    assert "dry_run=false" in cli(f"resume={folder}").err
    assert not Path("calls").exists()
    cli(f"resume={folder}", "dry_run=false")
    assert calls() == 3 * max(1, len(sweep))


@pytest.mark.parametrize("algorithm", ["hgqga", "adaptive"])
@pytest.mark.parametrize("bank", ["true", "false"])
def test_a_hardware_job_that_is_out_is_used_under_a_larger_budget(cli, ibm, algorithm, bank):
    ibm.states = [("Queued", None)] * 100
    options = [f"algorithm={algorithm}", f"bank={bank}", "backend=ibm", "backend.timeout=0"]
    folder = cli("problem=f1", *options, "maxfev=3", status=1).folder
    ibm.states = []
    result = cli(f"resume={folder}", "maxfev=6", folder=folder).json()
    assert result["nfev"] == 6
    assert [(j["id"], "seconds" in j) for j in result["jobs"]] == [
        (j["id"], True) for j in ibm.jobs
    ]


@pytest.mark.parametrize("named", ["problem=own.yaml", "-m problem=own.yaml", LISTED])
def test_an_edited_problem_file_is_named_and_the_job_goes_on_as_it_began(cli, stopped, named):
    folder = stopped(1, *named.split(), "maxfev=3", "runs=1").folder
    Path("own.yaml").write_text("# a comment\nfunction: model.py:loss\nbounds: [0, 1]")
    assert "Warning" not in stopped(2, f"resume={folder}").err
    Path("own.yaml").write_text("function: model.py:loss\nbounds: [5, 9]")
    err = cli(f"resume={folder}").err
    assert "own.yaml has changed since the job began, in bounds" in err
    assert "start a new job" in err
    assert {str(head["settings"]["bounds"]) for head, *_ in journals(folder).values()} == {
        "[[0.0, 1.0]]"
    }


def test_an_edited_problem_file_is_named_for_a_job_that_kept_no_copy(cli, stopped):
    folder = stopped(1, "problem=own.yaml", "problem.maximize=true", "maxfev=3").folder
    shutil.rmtree(folder / "inputs")
    saved = json.loads((folder / "job.json").read_text())
    del saved["inputs"]  # as in release 0.2
    (folder / "job.json").write_text(json.dumps(saved))
    assert "Warning" not in stopped(2, f"resume={folder}").err
    Path("own.yaml").write_text("function: model.py:loss\nbounds: [5, 9]")
    assert "has changed since the job began, in bounds." in cli(f"resume={folder}").err


def test_a_listed_problem_file_says_where_its_code_has_moved_and_may_then_go(cli, stopped):
    folder = stopped(1, *LISTED.split(), "maxfev=3", "runs=1").folder
    Path("model.py").rename("moved.py")
    Path("own.yaml").write_text("function: moved.py:loss\nbounds: [0, 1]")
    stopped(2, f"resume={folder}")
    Path("own.yaml").unlink()
    cli(f"resume={folder}")
    assert calls() == 6


def test_changed_code_is_named_once(cli, stopped):
    folder = stopped(1, *OWN, "maxfev=3").folder
    Path("model.py").write_text(MODEL + "# mended")
    assert "model.py has changed" in cli(f"resume={folder}").err
    assert cli(f"resume={folder}").err == ""


@pytest.mark.parametrize("sweep", [[], ["-m", "seed=1,2"]])
def test_a_refusal_changes_no_byte(cli, stopped, sweep):
    command = [*sweep, *OWN, "maxfev=3"]
    folder = stopped(1, *command).folder
    before = contents(folder)
    for again in [f"resume={folder}"], command:
        for change in "workers=0", "maxfev=1", "algorithm.mu=0.9":
            cli(*again, change, folder=folder, status=1)
            assert contents(folder) == before


def test_a_job_that_never_could_start_holds_up_no_other(cli, stopped):
    folder = stopped(1, "-m", *OWN, "algorithm.mu=2,0.1,3", "maxfev=3").folder
    rows = cli(f"resume={folder}", folder=folder, status=1).rows("sweep")
    assert [row["status"] for row in rows] == ["failed", "done", "failed"]


def test_a_sweep_keeps_a_larger_budget_for_the_jobs_that_it_did_not_reach(cli, stopped):
    folder = cli("-m", *OWN, "seed=1,2", "maxfev=3").folder
    stopped(7, f"resume={folder}", "maxfev=6")
    assert [row["nfev"] for row in cli(f"resume={folder}", folder=folder).rows("sweep")] == [
        "6"
    ] * 2


@pytest.fixture
def squeue(monkeypatch):
    """Puts on the path a `squeue` that gives these answers in turn. None is a failure."""

    def install(*answers):
        cases = "".join(
            f"{number}) {'exit 1' if answer is None else f'echo {answer}'};;\n"
            for number, answer in enumerate(answers, 1)
        )
        Path("squeue").write_text(
            f"#!/bin/sh\necho >> asked\ncase $(($(wc -l < asked))) in\n{cases}*) exit 1;;\nesac"
        )
        Path("squeue").chmod(0o755)

    monkeypatch.setenv("PATH", f"{Path.cwd()}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr("hgqga.cli.slurm.time.sleep", lambda _: None)
    return install


@pytest.fixture
def queued(stopped):
    folder = stopped(1, "-m", *OWN, "seed=1,2", "maxfev=3").folder
    (folder / "slurm.json").write_text('{"format": "hgqga-slurm", "version": 1, "ids": ["7_0"]}')
    return folder


def test_a_queue_that_fails_to_answer_is_asked_again(cli, queued, squeue):
    squeue(None, "7_0", None, "7_0", "8_0")
    assert "Waiting for 1 job(s)" in cli(f"resume={queued}").err
    assert Path("asked").read_text() == "\n" * 5
    assert not (queued / "slurm.json").exists()


def test_a_queue_that_never_answers_stops_the_resume(cli, queued, squeue):
    squeue()
    before = contents(queued)
    assert "may still be in Slurm" in cli(f"resume={queued}", status=1).err
    assert contents(queued) == before


@pytest.mark.parametrize("shots", [1, 101])
def test_validation_takes_any_number_of_shots(cli, shots):
    small = ["runs=2", "algorithm.levels=1", "algorithm.iterations=1", "seed=1"]
    noisy = ["backend=numpy", "backend.readout=0.02", f"task.shots={shots}"]
    assert cli("task=validate", *noisy, *small).json("summary")["task"] == "validate"
