"""Paid devices on the command line: tasks, launchers, credentials, kills and moved files."""

import html
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.devices import KEY

ROOT = Path(__file__).parents[2]
LAB = "from tests.devices import MeteredQiskit, MeteredSampler, garnet, grid, line"
# For a subprocess, which should load only the SDK that it uses.
LAB_OF_SDK = {
    "pennylane": "from tests.providers.pennylane_devices import garnet",
    "qiskit": "from tests.providers.qiskit_devices import *",
    "cirq": "from tests.providers.cirq_devices import MeteredSampler",
}
SDKS = {
    "pennylane": "backend=pennylane backend.device=lab.py:garnet",
    "qiskit": "backend=qiskit backend.device=lab.py:MeteredQiskit",
    "cirq": "backend=cirq backend.device=lab.py:MeteredSampler backend.qubits=15",
}
NAMED = "backend=pennylane backend.device=acme.qpu"
SHORT = "problem=f1 algorithm.levels=1 algorithm.iterations=2 seed=1"
TASKS = [
    "task=draw",
    "task=tune runs=2 task.grid.levels_iterations=[[1,1]] task.grid.mu=null bank=true",
    "task=compare runs=2 task.tuning_runs=0 task.rivals=[hqga,random] bank=true",
    "task=robustness runs=2",
    "task=validate runs=1 task.shots=20",
]


@pytest.fixture(autouse=True)
def _lab(meter):
    Path("lab.py").write_text(LAB)


@pytest.fixture
def run(cli):
    return lambda text, **options: cli(*text.split(), **options)


def assert_no_key(folder):
    files = [path for path in folder.rglob("*") if path.is_file()]
    assert not [path for path in files if KEY.encode() in path.read_bytes()]


@pytest.mark.parametrize("task", TASKS, ids=lambda task: task.split()[0])
@pytest.mark.parametrize("sdk", SDKS)
def test_every_task_is_planned_journalled_and_resumed_for_nothing(run, meter, sdk, task):
    outcome = run(f"{SDKS[sdk]} {SHORT} {task} backend.circuit_price=0.3")
    billed, planned = len(meter.circuits()), outcome.out.partition(" jobs")[0].split()[-1]
    assert 0 < billed <= int(planned) + outcome.out.count("Plan:") - 1
    if "draw" not in task:
        assert sum(job["circuits"] for job in outcome.json("summary")["jobs"]) == billed
    run(f"resume={outcome.folder} backend.max_cost=99")
    assert len(meter.circuits()) == billed


def test_a_pool_of_all_three_sdks_whose_caps_can_be_raised_on_resuming(run, meter):
    capped = "{name:cirq,device:lab.py:MeteredSampler,qubits:15,circuit_price:1,max_cost:2}"
    members = f"[pennylane:lab.py:garnet,qiskit:lab.py:MeteredQiskit,{capped}]"
    refused = run(f"backend=pool backend.backends={members} {SHORT} runs=3", status=1)
    assert "max_cost is 2" in refused.err
    assert meter.circuits() == []
    raised = "backend.backends.2.max_cost=3 backend.backends.2.max_jobs=3"
    outcome = run(f"resume={refused.folder} {raised}", folder=refused.folder)
    devices = {job["device"] for job in outcome.json()["jobs"]}
    assert devices == {"acme.qpu", "generic_backend_8q", "MeteredSampler"}


def test_a_launchers_workers_make_the_devices(run):
    sweep = "-m backend=qiskit backend.device=lab.py:line,lab.py:grid bank=true"
    Path("lab.py").write_text(f"import sys; sys.path.append({str(ROOT)!r})\n{LAB_OF_SDK['qiskit']}")
    here = run(f"{sweep} {SHORT}")
    there = run(f"{sweep} {SHORT} hydra/launcher=joblib hydra.launcher.n_jobs=2")
    assert [row["status"] for row in there.rows("sweep")] == ["done"] * 2
    for job in "01":
        assert there.rows(f"{job}/history") == here.rows(f"{job}/history")


def test_options_need_no_plus_and_can_be_swept(run, meter):
    outcome = run(f"-m {NAMED} backend.options.machine=garnet,ibex backend.qubits=12 {SHORT}")
    assert [row["backend.options.machine"] for row in outcome.rows("sweep")] == ["garnet", "ibex"]
    assert {round(price - 0.3, 5) for *_, price in meter.circuits()} == {0.00145, 0.0235}
    changed = run(f"resume={outcome.folder}/0 backend.options.machine=ibex", status=1)
    assert "got another backend.options.machine" in changed.err


@pytest.mark.parametrize(
    "typed",
    [
        f"backend.options.api_key={KEY}",
        f"+backend.options.aws_secret_access_key={KEY}",
        f"backend.options={{machine:ibex,credentials:{KEY}}}",
        f"backend.options.auth.value={KEY}",
        f"backend=pool backend.backends=[{{name:pennylane,options:{{access_key:{KEY}}}}}]",
        f"backend.options.machine={KEY}",
        "backend=mine --config-dir .",
        "backend=mine -m seed=1,2 --config-dir .",
    ],
)
def test_a_credential_is_refused_before_anything_is_written(meter, monkeypatch, capsys, typed):
    from hgqga.cli import main

    if "machine=" in typed:
        monkeypatch.setenv("ACME_API_KEY", KEY)
    Path("backend").mkdir()
    Path("backend/mine.yaml").write_text(f"name: pennylane\noptions: {{api_key: {KEY}}}")
    backend = [] if typed.startswith("backend=") else ["backend=pennylane"]
    assert main([*backend, *typed.split()]) == 1
    said = capsys.readouterr().err
    assert "environment variable" in said
    assert "lab.py:make" in said
    assert KEY not in said
    assert not {"outputs", "multirun"} & {path.name for path in Path().iterdir()}


CHILD = """
import sys, pytest_socket
pytest_socket.socket_allow_hosts(["127.0.0.1"])
from hgqga.cli import main
main(sys.argv[1:])
"""


@pytest.mark.parametrize(
    ("sdk", "overrides", "kill", "lost"),
    [
        ("pennylane", f"{SDKS['pennylane']} runs=4", "KILL_AT", 1),
        ("qiskit", f"{SDKS['qiskit']} bank=true runs=4", "KILL_AT", 1),
        ("cirq", f"{SDKS['cirq']} runs=3", "KILL_AT", 1),
        ("qiskit", "backend=qiskit backend.device=lab.py:QueueingQiskit", "KILL_WAITING", 0),
    ],
    ids=["pennylane", "qiskit", "cirq", "qiskit with ids"],
)
def test_a_killed_job_pays_again_for_no_finished_circuit(run, meter, sdk, overrides, kill, lost):
    Path("lab.py").write_text(LAB_OF_SDK[sdk])
    command = f"{overrides} {SHORT} backend.circuit_price=0.3"
    whole, needed = run(command), len(meter.circuits())
    meter.path.unlink()
    child = subprocess.run(
        [sys.executable, "-c", CHILD, *command.split(), "report=false", "hydra.run.dir=killed"],
        env={**os.environ, "PYTHONPATH": str(ROOT), kill: str(min(4, needed - 1))},
        capture_output=True,
    )
    assert child.returncode == -signal.SIGKILL, child.stderr
    resumed = run("resume=killed", folder=Path("killed"))
    assert len(meter.circuits()) == len(resumed.json()["jobs"]) == needed + lost
    assert resumed.err.count("cost 0.30) may have been paid for, and is lost") == lost
    if sdk == "qiskit":  # our seed reaches it
        assert resumed.rows() == whole.rows()
    assert_no_key(resumed.folder)


def test_a_devices_file_may_move_but_not_give_another_device(run, meter):
    meter.faults[1] = RuntimeError(f"no credit for {KEY}")
    folder = run(f"{SDKS['qiskit']} {SHORT}", status=1).folder
    Path("lab.py").rename("bench.py")
    other = run(f"resume={folder} backend.device=bench.py:line", status=1)
    assert "was 'generic_backend_8q' and is now 'generic_backend_9q'" in other.err
    assert (
        run(f"resume={folder} backend.device=bench.py:MeteredQiskit", folder=folder).json()["nfev"]
        == 9
    )
    assert_no_key(folder)


@pytest.mark.parametrize(
    ("device", "said"),
    [
        ("lab.py", "backend.device must look like lab.py:make"),
        ("lab.py:garnett", "Did you mean 'garnet'"),
        ("lab.py:line", "must be a name, a PennyLane device"),
        ("bad.py:make", "bad.py:make raised KeyError: 'IONQ_API_KEY' (bad.py, line 2)"),
    ],
)
def test_a_mistake_in_a_devices_function_gets_a_line(run, device, said):
    Path("bad.py").write_text("def make():\n    return {}['IONQ_API_KEY']")
    err = run(f"backend=pennylane backend.device={device}", status=1).err
    assert said in err
    assert err.count("\n") == 1


def test_validation_across_providers_in_one_report(cli):
    willow = "{name:cirq,device:willow_pink,qubits:8}"  # of its 105, each of which is probed
    backends = f"[ibm_fake,{willow},qiskit:lab.py:line,qiskit:lab.py:grid]"
    small = "algorithm.levels=1", "algorithm.iterations=1", "runs=1", "task.shots=50", "seed=1"
    outcome = cli("task=validate", f"task.backends={backends}", *small, "report=true")
    verdicts, page = (
        outcome.json("summary")["backends"],
        (outcome.folder / "report.html").read_text(),
    )
    assert list(verdicts)[2:] == [
        "qiskit (generic_backend_9q)",
        "qiskit (generic_backend_9q) no. 2",
    ]
    assert len(list(outcome.folder.glob("figures/errors-*.svg"))) == 4
    for verdict in verdicts.values():
        assert "No gate is broken" in verdict["verdict"]
        assert verdict["verdict"] in html.unescape(page)
        assert 0 < np.mean(list(verdict["errors"]["X"].values())) < 0.06
