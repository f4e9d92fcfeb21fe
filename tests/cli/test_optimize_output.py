"""The terminal's tables and the CSV files of `task=optimize`."""

import shutil
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hgqga.cli.terminal import format_table
from hgqga.tables import Table

STORED = Path(__file__).parents[1] / "stored" / "v1" / "jobs"


@given(
    st.integers(1, 6).flatmap(
        lambda n: st.lists(
            st.lists(st.text("ab =[]x,", max_size=70), min_size=n, max_size=n),
            min_size=1,
            max_size=3,
        )
    ),
    st.integers(20, 120),
)
def test_any_table_fits_and_loses_nothing(rows, width):
    rows = [[f"{place}", *row] for place, row in enumerate(rows)]
    text = format_table(Table("", rows[0], rows[1:]), width)
    assert max(map(len, text.splitlines())) <= width
    assert [text.count(c) for c in "abx="] == [str(rows).count(c) for c in "abx="]


def test_a_table_that_fits_is_left_as_it_is():
    table = Table("Title", ["a", "overrides"], [[1.5, "a=1  b=2"], [None, ""]], "A note.")
    assert format_table(table, 20) == str(table)


def test_overrides_stay_whole():
    overrides = " ".join(f"algorithm.key{number}=0.25" for number in range(8))
    text = format_table(Table("", ["problem", "overrides", "mean"], [["f1", overrides, 2]]), 40)
    assert text.splitlines() == ["problem  mean", "f1       2", f"  {overrides}"]


def test_wide_letters_count_twice():
    assert format_table(Table("", ["半径", "b"], [["r", 1]]), 20).splitlines() == [
        "半径  b",
        "r     1",
    ]


@pytest.mark.parametrize("columns", [40, 80])
def test_the_command_fits_the_terminal(cli, monkeypatch, columns):
    monkeypatch.setenv("COLUMNS", str(columns))
    outcome = cli("problem=sphere", "verbose=true", "runs=2")
    assert max(map(len, outcome.out.splitlines()[:-1])) <= columns  # the last is a path
    assert all(f"{value:.9g}" in outcome.out for value in outcome.json()["x"])


def test_the_answer_is_printed_before_the_report_is_drawn(cli, monkeypatch):
    monkeypatch.setattr("hgqga.reports.run.write_run_report", lambda *_: print("drawing"))
    out = cli("problem=f1", "report=true").out
    assert out.index("Minimum found") < out.index("drawing")


@pytest.fixture
def stored(tmp_path):
    return lambda name: Path(shutil.copytree(STORED / name, tmp_path / name))


@pytest.mark.parametrize("name", ["hgqga", "hqga"])
def test_the_history_is_the_releases(cli, stored, name):
    folder = stored(name)
    (folder / "history.csv").write_text("run,evaluation\n0,1\n")
    cli(f"resume={folder}", "report=false")
    written, released = ((each / "history.csv").read_text() for each in (folder, STORED / name))
    assert written == released


def test_resuming_a_finished_job_keeps_its_history(cli, stored):
    folder = stored("adaptive_many")
    cli(f"resume={folder}", "report=true")
    for name in "history.csv", "runs.csv":
        assert (folder / name).read_text() == (STORED / "adaptive_many" / name).read_text()


def test_without_history_a_batch_leaves_a_row_for_each_run(cli):
    outcome = cli("problem=f1", "runs=3", "seed=1", "history=false")
    assert not [*outcome.folder.glob("history*"), *outcome.folder.glob("journal*")]
    assert outcome.rows("runs") == cli("problem=f1", "runs=3", "seed=1").rows("runs")


def test_under_noise_the_estimate_is_shown_with_its_error(cli, tmp_path):
    (tmp_path / "model.py").write_text(
        "import random\nnoise = random.Random(1).gauss\ndef loss(x): return x[0] + noise(0, 0.1)"
    )
    problem = "problem.function=model.py:loss", "problem.bounds=[0,1]"
    outcome = cli(*problem, "algorithm=adaptive", "algorithm.noisy=true", "maxfev=30")
    result, luckiest = outcome.json(), min(float(row["fun"]) for row in outcome.rows())
    assert f"{result['fun']:.7g} ± {result['fun_error']:.2g}" in outcome.out
    assert f"{luckiest:.5g}"[:-1] not in outcome.out


def test_a_message_that_says_something_is_shown(cli):
    assert "maxfev=1000" in cli("problem=f1", "maxfev=1000").out


def test_a_providers_jobs_are_shown_and_kept(cli, monkeypatch):
    assert "jobs" not in cli("problem=f1").json()
    jobs = [{"id": "d1abc", "seconds": 3}]
    monkeypatch.setattr("hgqga.Result.jobs", jobs)
    outcome = cli("problem=f1")
    assert outcome.json()["jobs"] == jobs
    assert "1     d1abc     3" in outcome.out
