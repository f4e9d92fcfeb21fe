"""What the first release stored opens whole. `tests/stored/write_v1.py` made the files with it."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import hgqga
from tests.spies import Counted
from tests.stored.write_v1 import CALLS, JOBS, ripples

STORED = Path(__file__).parent / "v1"
HISTORIES = json.loads((STORED / "journals" / "histories.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore:the journal .* cannot tell whether args")


def values(results):
    return [result.history.fun.tolist() for result in results]


def resume(journal, name, function, **changes):
    bounds, runs, _, options = CALLS[name]
    return hgqga.minimize_many(function, bounds, runs, journal=journal, **{**options, **changes})


@pytest.fixture
def copy(tmp_path):
    return lambda name: Path(shutil.copy(STORED / "journals" / f"{name}.jsonl", tmp_path))


@pytest.mark.parametrize("name", CALLS)
def test_a_finished_journal_gives_its_runs_and_stays_as_it_is(copy, name):
    journal = copy(name)
    before = journal.read_bytes()
    for results in resume(journal, name, pytest.fail), hgqga.load(journal):
        assert values(results) == HISTORIES[name]
        assert [r.fun for r in results] == [min(run) for run in HISTORIES[name]]
        assert all(result.success for result in results)
    assert journal.read_bytes() == before


@pytest.mark.parametrize("name", CALLS)
def test_a_stopped_journal_keeps_every_evaluation_in_its_own_run(copy, name):
    journal, function, paid = copy(f"{name}_stopped"), Counted(ripples), CALLS[name][2] - 1
    kept = values(hgqga.load(journal))
    assert sum(map(len, kept)) == paid
    results = resume(journal, name, function)
    for stored, whole, found in zip(kept, HISTORIES[name], values(results), strict=True):
        assert stored == whole[: len(stored)] == found[: len(stored)]
        assert "adaptive" in name or found == pytest.approx(whole, abs=1e-14)
    assert len(function.points) == sum(result.nfev for result in results) - paid
    assert json.loads(journal.read_bytes().splitlines()[0])["version"] == 2
    assert (
        values(resume(journal, name, pytest.fail)) == values(results) == values(hgqga.load(journal))
    )


@pytest.mark.parametrize("name", ["adaptive", "adaptive_many"])
def test_a_finished_journal_goes_on_with_more_budget(copy, name):
    function = Counted(ripples)
    results = resume(copy(name), name, function, maxfev=80)
    assert len(function.points) == sum(80 - len(run) for run in HISTORIES[name])
    assert [
        found[: len(run)] for found, run in zip(values(results), HISTORIES[name], strict=True)
    ] == (HISTORIES[name])


def test_objects_in_args_could_not_be_told_apart_and_a_warning_says_so(copy):
    with pytest.warns(UserWarning, match=r"cannot tell whether args\[0\] has changed"):
        resume(copy("objects"), "objects", pytest.fail)
    with pytest.raises(ValueError, match="args was"):
        resume(copy("objects"), "objects", pytest.fail, args=(range(3), {"scale": 3.0}))


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("state", ["", "_stopped"])
@pytest.mark.parametrize("name", JOBS)
def test_a_job_resumes_to_what_the_release_found(cli, tmp_path, name, state):
    folder = shutil.copytree(STORED / "jobs" / f"{name}{state}", tmp_path / "job")
    cli(f"resume={folder}")
    tables = sorted((STORED / "jobs" / name).rglob("*.csv"))
    assert tables or name == "validate"
    for table in tables:
        old, new = rows(table), rows(folder / table.relative_to(STORED / "jobs" / name))
        assert len(new) == len(old)
        for before, after in zip(old, new, strict=True):
            assert before.keys() <= after.keys()
            if state and ("adaptive" in name or before.get("algorithm") == "adaptive"):
                continue  # today's Adaptive has made the rest of these runs
            assert np.isclose(float(after["fun"]), float(before["fun"]), rtol=1e-13)
            assert after.get("chromosome") == before.get("chromosome")
