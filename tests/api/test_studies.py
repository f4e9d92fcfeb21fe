"""`hgqga.compare` and `hgqga.tune`, and the results section that a comparison writes."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import hgqga
from hgqga.ir import Batch

HOSTILE = "a_b & 100% $x^2$ #1 {\\input{x}} ~ <b> [é] μ 量"
KEYS = "problems", "overall", "winners", "friedman", "within", "method"


def bowl(x):
    return (x[0] - 0.3) ** 2


def test_compare_has_the_commands_numbers_and_files(cli, tmp_path):
    Path("mine.py").write_text("def bowl(x):\n    return (x[0] - 0.3) ** 2")
    Path("bowl.yaml").write_text("function: mine.py:bowl\nbounds: [[0, 1]]")
    outcome = cli(
        *("task=compare", "algorithm=qea", "task.rivals=[ga,{name:qea,step:0.2},hqga]"),
        "task.problems=[bowl.yaml,maxcut,{name:maxcut,dimensions:9,instance:2}]",
        *("runs=6", "maxfev=12", "task.tuning_runs=0", "seed=4"),
    )
    problems = [(bowl, [(0, 1)]), "maxcut", hgqga.get_problem("maxcut", 9, instance=2)]
    rivals = ["ga", hgqga.QEA(step=0.2), "hqga"]
    study = hgqga.compare("qea", rivals, problems, runs=6, maxfev=12, tuning_runs=0, seed=4)
    assert list(study.summary["problems"]) == ["bowl", "maxcut n=20 #1", "maxcut n=9 #2"]
    assert [study.summary[key] for key in KEYS] == [outcome.json("summary")[key] for key in KEYS]
    saved = study.save(tmp_path / "new" / "folder", report=False)
    for name in "runs.csv", "convergence.csv", "ecdf.csv", "table.tex":
        assert (saved / name).read_text() == (outcome.folder / name).read_text()
    assert json.loads((saved / "summary.json").read_text())["friedman"] == study.summary["friedman"]


def test_tune_has_the_commands_numbers(cli):
    outcome = cli("task=tune", "problem=f1", "runs=3", "maxfev=6", "seed=2")
    options = {"runs": 3, "maxfev": 6, "seed": 2}
    expected = outcome.json("summary")["problems"]
    assert hgqga.tune(problems="f1", **options).summary["problems"] == expected
    found = hgqga.tune("hgqga", {"mu": np.array([0.15, 0.3])}, ["f1"], **options).summary
    assert len(settings := found["problems"]["f1"]["settings"]) == 2
    assert settings.items() <= expected["f1"]["settings"].items()


class Scripted(hgqga.Algorithm):
    points: tuple = ()

    def search(self, run):
        yield np.array(self.points)[:, None]


def test_the_ecdf_by_hand(tmp_path):
    """COCO's targets lie five to a decade, from 100 down to 1e-8."""
    problem = {"function": lambda x: -x[0], "bounds": [(0, 1000)], "optimum": 0, "maximize": True}
    first, second = Scripted(points=(500, 0.9, 5, 0)), Scripted(points=(99,))
    study = hgqga.compare(first, second, problem, runs=2, maxfev=4)
    rows = (study.save(tmp_path, report=False) / "ecdf.csv").read_text().splitlines()[1:]
    shares = [float(row.rpartition(",")[2]) for row in rows]
    assert shares == pytest.approx(np.array([0, 11, 11, 51, 1]) / 51)


@pytest.fixture(scope="module")
def hostile():
    class Named(hgqga.GA):
        name = HOSTILE

    problems = [{"function": bowl, "bounds": [(0, 1)], "name": "[" + HOSTILE}, "knapsack"]
    return hgqga.compare(Named(), ["qea", "random"], problems, runs=8, maxfev=200, seed=1)


def test_users_text_stays_text(hostile, tmp_path):
    page = hostile._repr_html_()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page
    assert page.count("<table>") == 5
    assert "Mean ± SD" in str(hostile)
    text = (hostile.save(tmp_path, report=False) / "table.tex").read_text("ascii")
    assert r"a\_b \& 100\% \$x\textasciicircum{}2\$ \#1" in text
    assert r"\input" not in text
    for columns, body in re.findall(r"\\begin{tabular}{(\w+)}(.*?)\\end", text, re.DOTALL):
        rows = [row for row in body.split("\\\\\n")[:-1] if "multicolumn" not in row]
        assert {row.count(" & ") for row in rows} == {len(columns) - 1}


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="TeX is not installed")
def test_the_table_compiles(hostile, tmp_path):
    paper = r"\documentclass{article}\begin{document}\input{table}\end{document}"
    (hostile.save(tmp_path, report=False) / "paper.tex").write_text(paper)
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, "Overfull" in done.stdout) == (0, False), done.stdout


class Counting(hgqga.Algorithm):
    circuits: bool = False
    size: int = 1

    def search(self, run):
        STARTS.append(self)
        while True:
            yield run.point((yield Batch.from_angles([0.0])) if self.circuits else [0])


STARTS = []


@pytest.mark.parametrize("circuits", [False, True])
def test_nothing_is_rehearsed_without_a_plan(circuits):
    STARTS.clear()
    options = {"runs": 2, "tuning_runs": 1, "maxfev": 3, "grid": {"size": [1, 2]}}
    study = hgqga.compare(Counting(circuits=circuits), None, "f1", **options)
    assert ("coin" in study.summary["overall"]) == ("coin" in study.summary["method"]) == circuits
    assert len(STARTS) == 2 + 2 + 2 * circuits


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"problems": [bowl]}, r"a \(function, bounds\) pair"),
        ({"problems": ["knapsak"]}, "Did you mean 'knapsack'"),
        ({"problems": ["f1", "f1"]}, "different names"),
        ({"problems": {"function": bowl, "bound": [0, 1]}}, "Did you mean 'bounds'"),
        ({"rivals": [hgqga.GA]}, "an instance"),
        ({"rechecks": -1}, "at least 0"),
        ({"maxfevs": 3}, "Did you mean 'maxfev'"),
    ],
)
def test_mistakes(options, said):
    with pytest.raises((ValueError, TypeError), match=said):
        hgqga.compare(**options)
