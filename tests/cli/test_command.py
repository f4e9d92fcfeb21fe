import contextlib
import inspect
import json
import os
import re
import subprocess
import sys
import termios
from datetime import datetime

import numpy as np
import pytest

import hgqga
from hgqga.backends.hardware.spending import HardwareOptions
from hgqga.backends.registry import backend_maker
from hgqga.cli import conf, main
from tests.ibm_server import TOKEN


def test_with_no_arguments_it_is_the_case_study(cli):
    outcome = cli("seed=3")
    result, rows = outcome.json(), outcome.rows()
    problem = hgqga.get_problem("forrester")
    same = hgqga.minimize(problem.function, (0, 1), algorithm=hgqga.HGQGA(iterations=3), seed=3)
    assert (result["x"], result["fun"], result["nfev"]) == (same.x.tolist(), same.fun, 36)
    assert (result["format"], result["version"], result["seed"]) == ("hgqga-result", 1, 3)
    assert result["versions"]["numpy"] == np.__version__
    assert [float(row["fun"]) for row in rows] == same.history.fun.tolist()
    assert [row["chromosome"] for row in rows] == [
        c for g in same.generations for c in g.chromosomes
    ]
    assert re.search(r"^1 +\[0, 1\].*\n2 .*\n3 .*\n\nAnswer", outcome.out, re.MULTILINE)
    assert "Distance from the known optimum" in outcome.out
    assert sorted(path.name for path in outcome.folder.glob("[!.]*")) == [
        *("hgqga.log", "history.csv", "job.json", "journal.jsonl", "result.json")
    ]


@pytest.mark.parametrize("backend", ["numpy", "pennylane", "cirq", "ibm_fake", "pool"])
@pytest.mark.parametrize("choice", ["problem=f1", "problem=rastrigin", "algorithm=adaptive"])
def test_every_backend(cli, backend, choice):
    maxfev = 9 if backend == "ibm_fake" else 72  # each of its generations takes long
    result = cli(choice, f"backend={backend}", f"maxfev={maxfev}").json()
    function = hgqga.get_problem(result["problem"]).function
    assert result["nfev"] == maxfev
    assert result["fun"] == pytest.approx(function(np.array(result["x"])))


def test_thirty_qubits_take_under_a_gibibyte_on_every_simulator(tmp_path):
    script = """
import hgqga.cli
for backend in "numpy", "pennylane", "cirq":
    report = backend == "numpy"  # it is the same for all
    assert hgqga.cli.main(["problem=rastrigin", f"backend={backend}", f"report={report}"]) == 0
print([line for line in open("/proc/self/status") if "VmHWM" in line][0])
"""
    if not os.access("/proc/self/status", os.R_OK):
        pytest.skip("the peak memory is read from /proc")
    command = [sys.executable, "-c", script]
    out = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert int(out.split()[-2]) < 2**20  # kB


@pytest.mark.parametrize(("group", "name"), [(g, n) for g in conf.GROUPS for n in conf.options(g)])
def test_every_config_composes_and_builds(cli, ibm, group, name):
    extra = []
    if name == "custom":
        extra = ["problem.function=math:fsum", "problem.bounds=[0,1]"]
    elif name in ("tune", "compare", "tuning", "comparison"):
        extra = ["task.problems=[f1]", "runs=2", "maxfev=6"]
    outcome = cli(f"{group}={name}", *extra, "dry_run=true")
    assert re.match(r"Plan: device .*, [\d,]+ jobs, [\d,]+ circuits, [\d,]+ shots", outcome.out)
    assert ibm.jobs == []
    assert not list(outcome.folder.glob("journal*"))


@pytest.mark.parametrize("name", conf.packaged_options("algorithm"))
def test_the_configs_defaults_are_the_librarys(name):
    settings = conf.load(f"algorithm/{name}")
    assert hgqga.algorithms.get_algorithm(**settings) == hgqga.algorithms.get_algorithm(name)


@pytest.mark.parametrize("name", conf.options("backend"))
def test_the_configs_backends_are_the_librarys(name):
    own = inspect.signature(backend_maker(name)).parameters.values()
    defaults = {p.name: p.default for p in own if p.kind is not p.VAR_KEYWORD}
    if len(defaults) < len(own):
        defaults |= vars(HardwareOptions(timeout=86400 if "ibm" in name else None))
        if "ibm" not in name:  # no other provider has a formula for its time
            del defaults["max_seconds"]
    given = {key: value or None for key, value in conf.load(f"backend/{name}").items()}
    assert given == {"name": name} | {
        k: v or None for k, v in json.loads(json.dumps(defaults)).items()
    }


def test_many_runs_report_the_best_and_keep_all(cli):
    outcome = cli("problem=onemax", "problem.dimensions=30", "runs=4", "seed=1", "verbose=true")
    assert outcome.json()["fun"] == max(float(row["fun"]) for row in outcome.rows("runs"))
    assert len(outcome.rows()) == 4 * 72
    assert outcome.rows()[72 * outcome.json()["run"]]["chromosome"] in outcome.out


def test_the_librarys_options(cli):
    options = ["x0=[1,1]", "cache=true", "target=0.5", "maxfev=50", "workers=2", "seed=1"]
    outcome = cli("problem=sphere", "problem.bounds=[(-1,2),(-pi,pi)]", *options)
    same = hgqga.minimize(
        hgqga.get_problem("sphere").function,
        [(-1, 2), (-np.pi, np.pi)],
        x0=[1, 1], cache=True, target=0.5, maxfev=50, seed=1,
    )  # fmt: skip
    assert [float(row["fun"]) for row in outcome.rows()] == same.history.fun.tolist()
    assert outcome.json()["optimum"] == 0
    assert cli("problem=f1", "problem.bounds=[3,4]").json()["optimum"] is None


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        *(
            (f"algorithm.delta={a}", f"algorithm.delta={np.pi / 16}")
            for a in ("pi/16", "PI/16", "π/16", "'π/16'")
        ),
        ("algorithm.delta=3*pi/8", f"algorithm.delta={3 * np.pi / 8}"),
        ("algorithm.elitism=D", "algorithm.elitism=deterministic"),
        ("problem=F1", "problem=f1"),
        ("backend=Cirq", "backend=cirq"),
        ("maxfev=1e1", "maxfev=10"),
    ],
)
def test_other_spellings(cli, typed, meant):
    assert cli(typed, "seed=1").rows() == cli(meant, "seed=1").rows()


@pytest.mark.parametrize(
    ("typed", "said"),
    [
        ("problem=rastrign", "Did you mean 'rastrigin'"),
        ("backend=ionq", "cirq, ibm, ibm_fake, numpy"),
        ("backend=ibm", "QISKIT_IBM_TOKEN"),
        ("backend=ibm_fake backend.device=guadalup", "Did you mean 'guadalupe'"),
        ("backend=ibm_fake task=tune", "10,752 jobs, but max_jobs is 250"),
        ("algorithm.level=3", "Did you mean algorithm.levels"),
        ("mu=0.3", "Did you mean algorithm.mu"),
        ("algorithm=adaptive algorithm.mu=0.3", "not a key of the chosen algorithm"),
        ("+algorithm.muu=1", "Did you mean 'mu'"),
        ("algorithm.mu=1.5", "between 0 and 1"),
        ("algorithm.delta=exit(1)", "delta must be"),
        ("algorithm.bits=500", "at most 52"),
        ("runs=10000000000", "at most 10,000,000"),
        ("task=tune runs=100000", "runs in a study must be at most 10,000,000"),
        ("seed=abc", "seed must be a whole number"),
        ("verbose=maybe", "must be true or false"),
        ("seed=${nothing}", "nothing"),
        ("problem=f1,f2", "add -m"),
        ("f1", "KEY=VALUE"),
        ("problem=custom", "needs a function"),
        ("problem.function=math:fsum", "needs either bounds"),
        ("problem.function=math:fsum problem.bounds=[[1,0]]", "low bound of variable x"),
        ("problem.function=math:fsum problem.bounds=[[0,1]", "must be a list"),
        ("problem.function=absent.py:f problem.bounds=[0,1]", "absent.py, which does not exist"),
        ("problem.function=math:fsun problem.bounds=[0,1]", "Did you mean 'fsum'"),
        ("problem.function=loss problem.bounds=[0,1]", "must look like model.py:loss"),
        ("problem=absent.yaml", "does not exist"),
        ("task=tune task.problems=[f1,f1]", "different names"),
        ("task=tune task.grid.mu=[2]", "mu must be between"),
        ("task=draw task.level=4", "task.level must be at most 3"),
        ("resume=nowhere", "must name the output folder"),
    ],
)
def test_a_mistake_gets_a_line(cli, accounts_file, typed, said):
    outcome = cli(*typed.split(), status=1)
    assert said in outcome.err
    assert len(outcome.err.splitlines()) == 1


@pytest.mark.parametrize(
    "typed",
    [
        "+backend.token=abcdef",
        "+token=abcdef",
        "backend.backends=[{name:ibm,api_key:abcdef}]",
        "+hydra.job.env_set.QISKIT_IBM_TOKEN=abcdef",
        f"backend.instance={TOKEN}",
    ],
)
def test_a_token_never_reaches_hydra(cli, ibm, typed):
    outcome = cli("backend=ibm", typed, status=1)
    assert "abcdef" not in outcome.err
    assert TOKEN not in outcome.err
    assert not outcome.folder.exists()


def test_no_file_of_a_hardware_job_holds_the_token(cli, ibm):
    ibm.faults["poll"] = [500]  # the stand-in echoes the token in its errors
    outcome = cli("backend=ibm", "algorithm.levels=1", "report=true")
    texts = [path.read_bytes() for path in outcome.folder.rglob("*") if path.is_file()]
    assert b"Job job3 on ibm_small" in b"".join(texts)
    assert TOKEN.encode() not in b"".join(texts) + (outcome.out + outcome.err).encode()


def test_two_commands_in_one_second_get_two_folders(cli, tmp_path, monkeypatch):
    class Frozen(datetime):
        @classmethod
        def now(cls):
            return cls(2030, 1, 1)

    monkeypatch.setattr("hydra.core.utils.datetime", Frozen)
    assert main(["report=false"]) == main(["report=false"]) == 0
    assert len(list(tmp_path.glob("outputs/2030-01-01/00-00-00*/result.json"))) == 2


def test_a_folder_that_cannot_be_written(cli, tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "model.py").write_text("def loss(x):\n    open('evaluated', 'w')")
    custom = ["problem.function=model.py:loss", "problem.bounds=[0,1]"]
    assert "file" in cli(*custom, folder=tmp_path / "file" / "out", status=1).err
    assert not (tmp_path / "evaluated").exists()


def test_a_progress_bar_on_a_terminal_and_none_in_a_pipe(cli):
    piped = cli("task=tune", "problem=f1")
    assert piped.err == ""
    assert not re.search(r"[\r\x1b]", piped.out)
    ours, theirs = os.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    with os.fdopen(theirs, "w") as terminal, contextlib.redirect_stderr(terminal):
        cli("task=tune", "problem=f1")
    assert b"/34560" in os.read(ours, 4096)
    os.close(ours)


def test_help_is_ours(capsys):
    assert main(["--help"]) == 0
    out = capsys.readouterr().out
    assert "hgqga problem=f1 backend=cirq" in out
    assert "maxfev: null" in out


def test_a_reader_that_leaves_early_fails_no_job(tmp_path):
    command = [sys.executable, "-m", "hgqga", "hydra.run.dir=out"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as job:
        job.stdout.close()
    assert job.returncode == 0
    assert (tmp_path / "out" / "report.html").exists()
