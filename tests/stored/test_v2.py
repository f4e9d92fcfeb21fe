"""What release 0.2.0 stored opens whole. `tests/stored/write_v2.py` made the files with it."""

import csv
import json
import shutil
from pathlib import Path

import pytest

import hgqga
from tests.spies import Counted
from tests.stored.write_v2 import CALLS, FILES, JOBS, call, found, ripples

STORED = Path(__file__).parent / "v2"
FOUND = json.loads((STORED / "journals" / "found.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore:.* rows of prior", "ignore:noisy is set")


@pytest.fixture
def journal(tmp_path):
    return lambda name: Path(shutil.copy(STORED / "journals" / f"{name}.jsonl", tmp_path))


def resume(path, name, function, more=0):
    maxfev = CALLS[name][2][-1]
    return call(name, function, path, maxfev and maxfev + more)


def histories(runs):
    return [values for _, _, values in runs]


@pytest.mark.parametrize("name", CALLS)
def test_a_finished_journal_gives_its_runs_and_stays_as_it_is(journal, name):
    path = journal(name)
    before = path.read_bytes()
    assert found(resume(path, name, pytest.fail)) == found(hgqga.load(path)) == FOUND[name]
    assert path.read_bytes() == before


@pytest.mark.parametrize("more", [0, 7])
@pytest.mark.parametrize("name", CALLS)
def test_a_stopped_journal_goes_on_and_pays_for_nothing_twice(journal, name, more):
    path, function = journal(f"{name}_stopped"), Counted(ripples)
    stored = hgqga.load(path)
    assert histories(found(stored)) == histories(FOUND[f"{name}_stopped"])
    results = resume(path, name, function, more)
    paid = sum(1 if x.ndim == 1 else x.shape[1] for x in function.points)
    assert paid == sum(r.nfev for r in results) - sum(r.nfev for r in stored)
    for kept, whole, now in zip(stored, FOUND[name], results, strict=False):
        assert now.history.fun[: kept.nfev].tolist() == kept.history.fun.tolist()
        assert now.nfev == len(whole[2]) + more * (CALLS[name][2] != [None])
        # Adaptive may have changed, and that release compiled for ibm_fake otherwise each time.
        if now.settings["algorithm"]["name"] != "adaptive" and "ibm_fake" not in name:
            assert now.history.fun[: len(whole[2])] == pytest.approx(whole[2], abs=1e-14)
    assert found(hgqga.load(path)) == found(results)


@pytest.fixture
def job(cli, tmp_path):
    """A stored job, with the project that it was started in moved to here."""

    def copy(name):
        for file, text in FILES.items():
            Path(file).write_text(text)
        folder = Path(shutil.copytree(STORED / "jobs" / name, tmp_path / "out"))
        for path in [*folder.rglob("job.json"), *folder.glob("sweep.json")]:
            path.write_text(path.read_text().replace("/project", str(tmp_path)))
        (folder / "calls").rename("calls")
        return folder

    return copy


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def calls(folder=Path()):
    return (folder / "calls").read_text().splitlines()


@pytest.mark.parametrize("state", ["", "_stopped"])
@pytest.mark.parametrize("name", JOBS)
def test_a_job_resumes_to_what_the_release_found(cli, job, name, state):
    folder, whole = job(name + state), STORED / "jobs" / name
    cli(f"resume={folder}")
    assert len(calls()) == len(calls(whole))
    for table in whole.rglob("*.csv"):
        old, new = rows(table), rows(folder / table.relative_to(whole))
        assert len(new) == len(old)
        for before, after in zip(old, new, strict=True):
            assert before.keys() <= after.keys()
            if state and "adaptive" in JOBS[name][1] + str(before):
                continue  # today's Adaptive has made the rest of these runs
            for key in {"fun", "median"} & set(before):
                assert float(after[key]) == pytest.approx(float(before[key]), rel=1e-13)
            assert after.get("chromosome") == before.get("chromosome")
