"""The field's problems through the command, and what it shows of a bit string."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import hgqga
from hgqga.backends.numpy import NumpyBackend
from hgqga.call import Call, Settings
from hgqga.cli import conf
from hgqga.engine.runner import Runner
from hgqga.problems.catalogue import as_problems
from hgqga.studies.progress import BatchRecorder
from tests.problems.test_combinatorial import GRAPH, KNAPSACK


def printed_facts(outcome):
    return dict(re.findall(r"^([A-Z][\w ]+): +(.*)$", outcome.out, re.MULTILINE))


def test_a_knapsack_and_a_cut(cli):
    Path("items.txt").write_text(KNAPSACK)
    Path("square").write_text(GRAPH)
    packed = cli("problem=knapsack", "problem.data=items.txt", "algorithm=qea", "report=true")
    expected = {"Answer": "0101", "Packed items": "2, 4", "Weight": "7 of 10"}
    assert expected.items() <= printed_facts(packed).items()
    assert re.search(r"^0 +5555$", packed.out, re.MULTILINE)
    assert (packed.folder / "figures" / "bits.svg").is_file()
    page = (packed.folder / "report.html").read_text()
    assert "Packed items" in page
    assert not re.search(r"x\[0\]|granule", packed.out + page)
    cut = cli("problem=maxcut", "problem.data=square", "algorithm=ga")
    assert (printed_facts(cut)["Edges cut"], cut.json()["fun"]) == ("4 of 5", 4)
    assert printed_facts(cut)["One side of the cut"] in ("1, 3", "2, 4")
    assert "Each bit's share of 1s" in cut.out


@pytest.mark.parametrize("algorithm", [hgqga.QEA(individuals=3, step=0.3), hgqga.HQGA(elitism="D")])
def test_the_probabilities_are_those_of_the_runs_own_circuits(algorithm):
    (problem,) = as_problems({"name": "qubo", "dimensions": 6})
    trace, settings = BatchRecorder(), Settings(problem, algorithm, runs=4, seed=1, maxfev=23)
    call = Call(settings, NumpyBackend())
    with Runner() as runner:
        course, batches = (
            trace.bit_probabilities(runner.run_one(call, trace)[2]),
            runner.circuits(call),
        )
    assert course.is_exact
    for chances, batch in zip(course.values, batches, strict=True):
        bits = NumpyBackend().run(batch, 2000, 1).mean(axis=1).reshape(4, 3, 6)
        assert chances == pytest.approx(bits[2].mean(axis=0), abs=0.04)


def test_a_long_run_keeps_few_batches():
    (problem,) = as_problems("onemax")
    trace, settings = BatchRecorder(), Settings(problem, hgqga.QEA(individuals=1), maxfev=450)
    with Runner() as runner:
        course = trace.bit_probabilities(runner.run_one(Call(settings, NumpyBackend()), trace)[0])
    assert course.generations.tolist() == [*range(0, 450, 4), 449]


def test_a_job_goes_on_with_the_instance_that_it_began_with(cli):
    Path("items.txt").write_text(KNAPSACK)
    job = "task=compare", "task.problems=[{name:knapsack,data:items.txt}]", "algorithm=ga"
    first = cli(*job, "task.rivals=random", "runs=3", "maxfev=4")
    rows = first.rows("runs")
    Path("items.txt").write_text("1 1\n1 1")
    again = cli(f"resume={first.folder}", folder=first.folder)
    assert again.rows("runs") == rows
    assert "goes on with its own copy" in again.err


def test_a_users_own_file_comes_before_a_family_or_suite_of_its_name(cli):
    Path("mine.py").write_text("def loss(x):\n    return x[0]")
    for name in "knapsack", "pbo":
        Path(f"{name}.yaml").write_text("function: mine.py:loss\nbounds: [[5, 6]]")
    assert 5 <= cli("problem=knapsack", "maxfev=3").json()["fun"] <= 6
    tuned = cli("task=tune", "algorithm=random", "task.problems=pbo", "runs=1", "maxfev=1")
    assert list(tuned.json("summary")["problems"]) == ["pbo"]


def test_suites_and_a_sweep_over_instances(cli):
    tuned = cli("task=tune", "algorithm=random", "task.problems=bbob", "runs=1", "maxfev=1")
    assert len(tuned.json("summary")["problems"]) == 24
    job = "problem=ioh", "problem.number=1,2", "algorithm=ga,random", "runs=10", "maxfev=200"
    swept = cli("-m", *job, "seed=1")
    assert "Best setting over 2 problems: algorithm=ga\nIts lead: significant" in swept.out
    assert np.all([float(row["mean"]) <= 16 for row in swept.rows("sweep")])


def test_a_clones_own_config_is_no_problem_file(cli):
    shutil.copytree(conf.FOLDER / "problem", "conf/problem")
    assert len(cli("problem=knapsack", "maxfev=3").json()["x"]) == 20
