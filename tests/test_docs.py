"""Every command and snippet in the manual runs, the long ones at a smaller size."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from hgqga.cli import conf, main
from tests.circuits import cross_entropy

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SMALLER = {
    r"(task|experiment)=(tune|tuning)": "runs=2 task.problems=[sphere] maxfev=9",
    r"(task|experiment)=(compar|centred)": "runs=2 task.tuning_runs=1 maxfev=9",
    r"(task|experiment)=(compar|centred)(?!.*pbo)": "task.problems=[f1]",
    r"task.problems=.*pbo": "task.grid.elitism=null task.grid.delta=null task.grid.rho=null",
    r"(task|experiment)=robustness": "runs=2 maxfev=3 task.problems=[f1]",
    r"task=validate": "runs=5 task.shots=20 seed=1",
    r"^(?!.*Quench).*task=validate": "algorithm.levels=1 algorithm.iterations=2",
    r"Quench": "maxfev=20",
    r"task=validate.*willow": "task.backends=[qiskit]",  # the providers' tests have the others
    r"backend=ibm": "runs=2 maxfev=6",
    r"runs=\d{3}": "runs=10",
}


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


def commands(page):
    lines = "".join(blocks(page, "sh")).splitlines()
    return lines + re.findall(r"`(hgqga [^`]+)`", page.read_text("utf-8"))


def run(command, report=False):
    program, *arguments = shlex.split(command, comments=True)
    if program == "make":  # it installs packages, so the CI script itself runs these
        assert shlex.join([program, *arguments]) in map(tidy, ci_lines())
        return
    assert program == "hgqga"
    if "examples/filter" in command:  # it needs ngspice, and has a test of its own
        arguments += ["--cfg", "job"]
    if any(a.startswith("hydra/launcher=") for a in arguments):  # they have tests of their own
        assert main([*(a for a in arguments if a.startswith("hydra")), "--cfg", "hydra"]) == 0
        arguments = [a for a in arguments if not a.startswith("hydra")]
        arguments += ["hydra/launcher=joblib", "hydra.launcher.n_jobs=1"]  # in this process
    for pattern, smaller in SMALLER.items():
        if re.search(pattern, command):
            arguments += smaller.split()
    if not report:  # drawing takes most of the time, and the reports have tests of their own
        arguments.insert(0, "report=false")
    assert main(arguments) == 0, command


def ci_lines():
    return (ROOT / ".ci" / "run").read_text().splitlines()


def tidy(line):
    return shlex.join(shlex.split(line, comments=True))


@pytest.fixture
def checkout(cli, ibm, tmp_path):
    """An empty folder but for the examples, with IBM's server stood in for."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")


@pytest.mark.parametrize("page", [p for p in PAGES if commands(p)], ids=lambda page: page.stem)
def test_commands(page, checkout):
    for command in commands(page):
        run(command, report=page.stem == "README")


def test_the_examples_in_help(checkout):
    Path("model.py").write_text("def loss(x):\n    return sum(x)")
    Path("my_problem.yaml").write_text("function: model.py:loss\nbounds: [0, 1]")
    run("hgqga hydra.run.dir=FOLDER")
    examples = re.findall(r"^  (hgqga.*)", conf.help_text(), re.MULTILINE)
    assert len(examples) > 5
    for command in examples:
        run(command)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_snippets(page, checkout):
    Path("snippets.py").write_text("".join(blocks(page, "python")), encoding="utf-8")
    assert runpy.run_path("snippets.py", run_name="__main__")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_and_quoted_files(page):
    for link in re.findall(r"\]\((?!https:)([^)]+)\)", page.read_text("utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w ]", "", h).lower().replace(" ", "-") for h in headings]
    examples = [
        p.read_text() for p in (ROOT / "examples").glob("*/*") if p.suffix in (".yaml", ".toml")
    ]
    for quoted in blocks(page, "yaml") + blocks(page, "toml"):
        assert any(quoted in example for example in examples)


@pytest.mark.parametrize(("page", "name"), [("workbench", "margin"), ("own-algorithm", "quench")])
def test_a_page_shows_its_example_as_it_is(page, name):
    code = (ROOT / "examples" / "algorithms" / f"{name}.py").read_text("utf-8")
    assert code[code.index("import") :] in blocks(ROOT / "docs" / f"{page}.md", "python")


def test_the_quality_benchmark_at_a_small_size():
    command = [sys.executable, ROOT / "benchmarks" / "quality.py", "--quick"]
    out = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert all(name in out for name in ("Adaptive", "lq-CMA-ES", "random bits"))


def test_the_speed_benchmarks_work_is_whole_runs(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    benchmark = runpy.run_path(str(ROOT / "benchmarks" / "speed.py"))
    values = benchmark["many"](20, vectorized=True)()
    assert len(values) == 20
    assert min(values) == pytest.approx(-1.8996, abs=1e-3)


def test_the_simulators_of_the_benchmark_run_the_same_circuits():
    benchmark = runpy.run_path(str(ROOT / "benchmarks" / "speed_circuits.py"))
    for kind in "QAOA", "RandomLayers":
        case = benchmark[kind](6, 1, np.random.default_rng(1))
        batch = case.batch()
        for peer in "on_lightning", "on_qulacs":
            (bits,) = benchmark[peer](case, benchmark["gate_lists"](batch), shots=20_000)
            assert cross_entropy(bits, batch[0]) == pytest.approx(1, abs=0.05)
