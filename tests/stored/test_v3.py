"""What release 0.3.0 stored opens and resumes, and its seeded runs repeat to the last digit.

The scripts `write_v3*.py` beside this file hold the cases, and made the files in `v3` with that
release. Like them, these tests use only public names.
"""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import hgqga
from tests.stored.write_v3 import (
    CALLS,
    JOBS,
    PROJECT,
    SEED,
    Bench,
    described,
    run_with_a_problem_in_args,
    write_project,
)
from tests.stored.write_v3_hardware import HARDWARE_JOBS, restore_ibm_jobs
from tests.stored.write_v3_histories import ADAPTIVE_HISTORIES, HISTORIES, arithmetic, history
from tests.stored.write_v3_names import public_names

STORED = Path(__file__).parent / "v3"
FIRST_SAMPLES = 8  # of an Adaptive run: they come from circuits, before any model is fitted


def read_json(path):
    return json.loads(path.read_text(encoding="utf-8"))


FOUND = read_json(STORED / "journals" / "found.json")


def stored_journal(name):
    return STORED / "journals" / f"{name}.jsonl"


def without(data, keys):
    """JSON data without these keys, at any depth."""
    if isinstance(data, dict):
        return {key: without(value, keys) for key, value in data.items() if key not in keys}
    return [without(item, keys) for item in data] if isinstance(data, list) else data


def entries(journal):
    """A journal's lines, but for jobs' random names, what 0.3 did not note, and the checksums."""
    lines = journal.read_text(encoding="utf-8").splitlines()
    return without(list(map(json.loads, lines)), {"tag", "id", "two_qubit_gates", "depth", "crc"})


def evaluations(run):
    """A run's points with their values. Those told out of turn move when the rest arrive."""
    return {row.tobytes() for row in np.column_stack([run.history.x, run.history.fun])}


def takes_its_old_course(name):
    """Whether the call must end as it did. Adaptive need not, in another release or machine."""
    call = CALLS[name]
    if not call.is_adaptive:
        return True
    return described(call.run_each_budget(call.objective(), "unbroken.jsonl")) == FOUND[name]


@pytest.fixture
def journal(tmp_path, monkeypatch):
    """Copies the stored journal of a name to an empty current folder."""
    monkeypatch.chdir(tmp_path)
    return lambda name: Path(shutil.copy(stored_journal(name), tmp_path))


@pytest.mark.parametrize("name", CALLS)
def test_a_finished_journal_gives_its_runs_and_stays_as_it_is(journal, name):
    path = journal(name)
    assert described(hgqga.load(path)) == FOUND[name]
    assert described(CALLS[name].run(pytest.fail, journal=path)) == FOUND[name]
    assert path.read_bytes() == stored_journal(name).read_bytes()


@pytest.mark.parametrize("name", CALLS)
def test_a_stopped_journal_ends_as_the_unbroken_run_and_pays_for_nothing_twice(journal, name):
    path, call = journal(f"{name}_stopped"), CALLS[name]
    kept = hgqga.load(path)
    # A stopped noisy run's answer is fitted anew, and its last digits depend on the processor.
    fitted = {"answer", "digest of answers"} if kept[0].fun_error is not None else set()
    stored = FOUND[f"{name}_stopped"]
    assert without(described(kept), fitted) == without(stored, fitted)
    assert kept[0].fun == pytest.approx(json.loads(stored["answer"])[1], rel=1e-9, nan_ok=True)
    objective = call.objective(evaluated=sum(run.nfev for run in kept))
    results = call.run(objective, journal=path)
    assert objective.evaluated == FOUND[name]["evaluations"]
    for before, after in zip(kept, results, strict=True):
        assert evaluations(before) <= evaluations(after)
    assert described(hgqga.load(path)) == described(results)
    if takes_its_old_course(name):
        assert described(results) == FOUND[name]


@pytest.mark.parametrize("name", ["limits_adaptive", "grown", "qea", "ga", "packed_bank_qea"])
@pytest.mark.parametrize("state", ["", "_stopped"])
def test_a_journal_goes_on_to_a_larger_budget(journal, name, state):
    path, call = journal(name + state), CALLS[name]
    kept, objective, maxfev = hgqga.load(path), call.objective(), call.budgets[-1] + 7
    results = call.run(objective, journal=path, maxfev=maxfev)
    assert objective.evaluated == sum(maxfev - run.nfev for run in kept)
    for before, after in zip(kept, results, strict=True):
        assert after.nfev == maxfev
        np.testing.assert_array_equal(after.history.fun[: before.nfev], before.history.fun)


@pytest.mark.parametrize("name", ["packed_bank", "packed_bank_qea", "packed_circuits"])
def test_a_stopped_journal_sends_no_circuit_twice(journal, name):
    path, call, device = journal(f"{name}_stopped"), CALLS[name], Bench()
    sent, whole = hgqga.load(path)[0].jobs, hgqga.load(stored_journal(name))[0].jobs
    jobs = call.run(call.objective(), journal=path, backend=device)[0].jobs
    assert sent
    assert jobs[: len(sent)] == sent
    assert device.circuits_run == len(whole) - len(sent)
    assert without(jobs, {"id", "two_qubit_gates", "depth"}) == without(whole, {"id"})


@pytest.mark.parametrize("name", [name for name, call in CALLS.items() if not call.is_adaptive])
def test_the_same_call_writes_the_same_journal(tmp_path, name):
    call, path = CALLS[name], tmp_path / "new.jsonl"
    call.run_each_budget(call.objective(), path)
    assert entries(path) == entries(stored_journal(name))


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("inequality", {"constraints": CALLS["inequality"].options["constraints"][:1]}),
        ("limits", {"limits": {"load": (1.5, None)}}),
        ("prior", {"prior": ([[0.5, 0.5]], {"fun": [0.9], "load": [0.75]})}),
    ],
)
def test_a_journal_refuses_another_problem(journal, name, change):
    path, (keyword,) = journal(f"{name}_stopped"), change
    with pytest.raises(ValueError, match=keyword):
        CALLS[name].run(pytest.fail, journal=path, **change)
    assert path.read_bytes() == stored_journal(f"{name}_stopped").read_bytes()


def test_a_journal_whose_args_hold_one_of_our_objects_resumes_with_a_warning(journal):
    path = journal("problem_in_args")
    with pytest.warns(UserWarning, match=r"cannot tell whether args\[0\] has changed"):
        assert run_with_a_problem_in_args(pytest.fail, path).nfev == 3


@pytest.fixture
def project(cli, tmp_path):
    """Makes the current folder the project of a stored job, whose own folder is then `out`."""

    def restore(stored):
        write_project()
        shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
        for path in Path("out").rglob("*.json"):
            text = path.read_text(encoding="utf-8")
            path.write_text(text.replace(PROJECT, tmp_path.as_posix()), encoding="utf-8")

    return restore


def calls(project=Path()):
    """The points that the project's objective has evaluated, in order."""
    return (project / "calls").read_text().splitlines()


def rows(table):
    with table.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def assert_holds(new, old, where):
    """`new` has all that `old` has, and perhaps further keys. Statistics may round otherwise."""
    if isinstance(old, dict):
        for key in old:
            assert key in new, f"{where} lacks {key}"
            assert_holds(new[key], old[key], f"{where}: {key}")
    elif isinstance(old, list):
        assert len(new) == len(old), where
        for place, (new_item, old_item) in enumerate(zip(new, old, strict=True)):
            assert_holds(new_item, old_item, f"{where}[{place}]")
    else:
        assert new == (pytest.approx(old, rel=1e-12) if isinstance(old, float) else old), where


def assert_same_output(finished):
    """The folder `out` has every table and result that it has in the stored project `finished`."""
    folder, old_folder = Path("out"), finished / "out"
    results = [*old_folder.rglob("result.json"), *old_folder.rglob("summary.json")]
    assert results
    for old in results:
        name = old.relative_to(old_folder)
        # 0.3 estimated a job's time with 100 µs for every circuit.
        lasting = without(read_json(old), {"versions", "settings", "id", "estimate"})
        assert_holds(read_json(folder / name), lasting, name)
    for old in old_folder.rglob("*.csv"):
        name = old.relative_to(old_folder)
        assert_holds(rows(folder / name), without(rows(old), {"folder"}), name)


def is_adaptive(name):
    return "algorithm=adaptive" in JOBS[name].overrides


@pytest.mark.parametrize("name", JOBS)
def test_a_finished_job_gives_its_output_again_and_evaluates_nothing(cli, project, name):
    finished = STORED / "jobs" / name
    project(finished)
    for output in "result.json", "summary.json", "history.csv", "runs.csv", "sweep.csv":
        Path("out", output).unlink(missing_ok=True)
    cli("resume=out")
    assert calls() == calls(finished)
    if is_adaptive(name):  # its generations are known only where it replays
        old, new = (read_json(root / "out" / "result.json") for root in (finished, Path()))
        assert_holds(new, {key: old[key] for key in ("params", "fun", "outputs", "nfev")}, name)
    else:
        assert_same_output(finished)


@pytest.mark.parametrize("name", JOBS)
def test_a_stopped_job_ends_as_the_unbroken_one_and_pays_for_nothing_twice(
    cli, project, recwarn, name
):
    finished = STORED / "jobs" / name
    project(STORED / "jobs" / f"{name}_stopped")
    outcome = cli("resume=out")
    assert "changed" not in outcome.out + outcome.err + str([w.message for w in recwarn])
    paid = calls()
    assert len(paid) == len(calls(finished))
    if is_adaptive(name):
        Path("calls").unlink()
        cli(*JOBS[name].overrides.split(), f"seed={SEED}")
        if calls() != calls(finished):  # in another release, or on another machine
            return
    assert paid == calls(finished)
    assert_same_output(finished)


def test_a_stopped_job_goes_on_with_its_own_copy_of_a_lost_prior(cli, project):
    project(STORED / "jobs" / "run_adaptive_stopped")
    Path("old.csv").unlink()
    assert "goes on with its own copy" in cli("resume=out").err
    assert len(calls()) == len(calls(STORED / "jobs" / "run_adaptive"))


@pytest.mark.parametrize("state", ["", "_out"])
@pytest.mark.parametrize("name", HARDWARE_JOBS)
def test_a_hardware_job_that_was_out_is_fetched_and_not_sent_again(
    cli, project, request, name, state
):
    finished = STORED / "hardware" / name
    project(STORED / "hardware" / (name + state))
    Path("out", "result.json").unlink(missing_ok=True)
    if HARDWARE_JOBS[name].backend == "ibm":
        server = request.getfixturevalue("ibm")
        restore_ibm_jobs(server)

        def at_the_provider():
            return {job["id"] for job in server.jobs}
    else:
        request.getfixturevalue("meter")

        def at_the_provider():
            return {path.name for path in Path().glob("job-*")}

    sent_before = at_the_provider()
    cli("resume=out", "backend.timeout=60")
    used = {job["id"] for job in read_json(Path("out", "result.json"))["jobs"]}
    assert sent_before
    assert sent_before <= used == at_the_provider()
    assert len(used) == len(read_json(finished / "out" / "result.json")["jobs"])
    assert calls() == calls(finished)
    assert_same_output(finished)


def assert_close(values, expected):
    np.testing.assert_allclose(np.array(values, float), np.array(expected, float), rtol=1e-6)


@pytest.mark.parametrize("name", HISTORIES)
def test_a_seeded_run_repeats(name):
    stored, found = read_json(STORED / "histories.json"), history(HISTORIES[name])
    if "log" in HISTORIES[name].options and arithmetic() != stored["arithmetic"]:
        assert_close(found["values"], stored[name]["values"])  # its points come from `exp`
    else:
        assert found == stored[name]


@pytest.mark.parametrize("name", ADAPTIVE_HISTORIES)
def test_a_seeded_run_of_adaptive_repeats(name):
    """A release that means to change Adaptive's course writes `adaptive.json` anew."""
    stored, found = read_json(STORED / "adaptive.json"), history(ADAPTIVE_HISTORIES[name])
    if arithmetic() != stored["arithmetic"]:
        assert_close(found["values"][:FIRST_SAMPLES], stored[name]["values"][:FIRST_SAMPLES])
        pytest.skip("this machine rounds otherwise, so only Adaptive's first samples are compared")
    assert found == stored[name]


def test_every_public_name_of_the_release_still_exists():
    released = set((STORED / "names.txt").read_text(encoding="utf-8").split())
    assert released - public_names() == set()
