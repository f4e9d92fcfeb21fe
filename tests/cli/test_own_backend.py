"""`backend=lab.py:Class`, and the report of a run on a device."""

import re
from pathlib import Path

import pytest

from hgqga.bank.forecast import Forecaster

QUENCH = f"algorithm={Path(__file__).parents[2]}/examples/algorithms/quench.py:Quench"
LAB = """
import hgqga
from hgqga.backends import BlockingBackend, Device
from hgqga.ir import Batch

class Lab(BlockingBackend):
    supports_rz = True

    def __init__(self, size=16, **options):
        super().__init__(**options)
        self.size = size

    def describe(self, widest):
        return Device("lab", qubits=self.size)

    def execute(self, circuit, shots, seed):
        return hgqga.get_backend("numpy").run(Batch.of([circuit]), shots, seed)[0]

class Half(BlockingBackend):
    pass

class Raises(hgqga.Backend):
    def sample(self, batch, shots, seed):
        return 1 / 0

def make():
    pass
"""


@pytest.fixture(autouse=True)
def _lab(cli):
    Path("lab.py").write_text(LAB)


def test_a_class_runs_with_its_options_and_the_hardware_layers(cli):
    outcome = cli("backend=lab.py:Lab", "backend.size=8", "backend.circuit_price=0.5", "maxfev=6")
    assert "Plan: device lab, 4 jobs, 4 circuits, 4 shots, cost 2.00" in outcome.out
    assert len(outcome.json()["jobs"]) == 4


def test_it_resumes_from_anywhere_and_after_its_file_has_moved(cli, monkeypatch):
    folder = cli("backend=lab.py:Lab", "maxfev=3").folder
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    cli(f"resume={folder}", "maxfev=6", "backend.max_jobs=1")
    Path("../lab.py").rename("moved.py")
    outcome = cli(f"resume={folder}", "maxfev=9", "backend=moved.py:Lab", folder=folder)
    assert len(outcome.json()["jobs"]) == 3


def test_in_a_sweep_a_pool_and_a_validation(cli):
    sweep = cli("-m", "backend=numpy,lab.py:Lab", "maxfev=3", "seed=1")
    assert [row["backend"] for row in sweep.rows("sweep")] == ["numpy", "lab.py:Lab"]
    pool = cli(
        "backend=pool", "backend.backends=[numpy,{name:'lab.py:Lab',size:8}]", "runs=2", "maxfev=3"
    )
    assert [job["device"] for job in pool.json()["jobs"]] == ["lab"] * 2
    small = "maxfev=6", "runs=1", "task.shots=100"
    summary = cli("task=validate", "task.backends=[lab.py:Lab]", *small).json("summary")
    assert summary["backends"]["Lab"]["signal"] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("backend=lab.py", "must look like lab.py:Lab"),
        ("backend=gone.py:Lab", "does not exist"),
        ("backend=lab.py:Lba", "Lab"),
        ("backend=lab.py:make", "backend.device="),
        ("backend=lab.py:Half", "must define describe, execute"),
        ("backend=lab.py:Lab backend.sise=3", "size"),
        ("backend=lab.py:Raises", r"the backend's sample raised ZeroDivisionError.*lab.py, line"),
    ],
)
def test_a_slip_gets_one_line(cli, arguments, said):
    error = cli(*arguments.split(), status=1).err
    assert re.search(said, error.splitlines()[0])


def test_a_device_runs_report(cli):
    small = "problem=onemax", "problem.dimensions=5", "maxfev=50", "seed=1"
    outcome = cli(QUENCH, *small, "backend=ibm_fake", "report=true")
    assert len(outcome.json()["jobs"]) == 3
    assert len(re.findall(r"^\d+ +local-", outcome.out, re.MULTILINE)) == 1
    page = (outcome.folder / "report.html").read_text("utf-8")
    assert page.count("local-") == 1
    assert "5 qubits, 10 two-qubit gates" in page
    assert re.search(r"The jobs used [5-9] of its 16 qubits", page)
    figures = {path.stem for path in outcome.folder.glob("figures/*.svg")}
    assert {"circuit", "chip-fake_guadalupe"} <= figures
    (outcome.folder / "report.html").unlink()
    cli(f"resume={outcome.folder}", "backend.max_jobs=0")
    assert "The jobs used" in (outcome.folder / "report.html").read_text("utf-8")


def test_hints_simulate_no_wide_circuits(cli, monkeypatch):
    rehearsals = []
    monkeypatch.setattr(Forecaster, "forecast", lambda *arguments: rehearsals.append(arguments))
    wide = "problem=onemax", "problem.dimensions=16", "maxfev=20", "algorithm.shots=1", "seed=1"
    outcome = cli(QUENCH, *wide, "backend=lab.py:Lab")
    assert not rehearsals
    assert "Each bit's share of 1s" in outcome.out


LATE = """
import numpy as np
import hgqga
from hgqga.ir import Batch

class Late(hgqga.Algorithm):
    def search(self, run):
        yield np.zeros((2, 3))
        for sign in 1, -1:
            yield Batch.from_angles(np.zeros((1, 1)))  # bits that lead to no points
            yield (yield Batch.from_angles(np.full((2, 3), sign * np.pi / 2)))
"""


def test_the_probabilities_have_the_historys_generation_numbers(cli):
    Path("late.py").write_text(LATE)
    outcome = cli("algorithm=late.py:Late", "problem=onemax", "problem.dimensions=3")
    assert [(row["generation"], row["fun"]) for row in outcome.rows()][::2] == [
        ("0", "0.0"),
        ("1", "3.0"),
        ("2", "0.0"),
    ]
    assert re.findall(r"^(\d) +(\d{3})$", outcome.out, re.MULTILINE) == [("1", "999"), ("2", "000")]
