"""Work that goes on: more budget, another machine, earlier evaluations, values in any order."""

import dataclasses
import math
import pickle

import numpy as np
import pytest

import hgqga
from hgqga import Adaptive, Optimizer, minimize, minimize_many
from hgqga.journal.file import JournalFile, read_entries
from tests.faulty import Broken
from tests.spies import Counted, bowl, same_history

BOX = [(0, 1), (-5, 5)]


@pytest.fixture
def journal(tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    return tmp_path / "run.jsonl"


def begins_with(result, earlier):
    return np.array_equal(result.history.x[: earlier.nfev], earlier.history.x)


@pytest.mark.parametrize("runs", [1, 3])
@pytest.mark.parametrize("options", [{}, {"x0": [1, 1], "target": 1e-3}])
def test_a_larger_maxfev_pays_only_for_what_is_new(algorithm, journal, runs, options):
    options = {"algorithm": algorithm, "seed": 1, **options}
    function, results = Counted(), []
    for maxfev in 1, 10, 11, 23:
        earlier = results
        results = minimize_many(function, BOX, runs, journal=journal, maxfev=maxfev, **options)
        assert all(map(begins_with, results, earlier))
        assert len(function.points) == sum(result.nfev for result in results)
        assert all(r.nfev == maxfev or "target" in r.message for r in results)
    again = minimize_many(pytest.fail, BOX, runs, journal=journal, maxfev=23, **options)
    for others in again, hgqga.load(journal):
        assert all(map(same_history, results, others))
    assert [sum(len(g.fun) for g in r.generations) + ("x0" in options) for r in again] == [
        result.nfev for result in results
    ]
    if algorithm != "adaptive":  # the published course does not depend on the budget
        assert all(map(same_history, results, minimize_many(bowl, BOX, runs, maxfev=23, **options)))
    with pytest.raises(ValueError, match="maxfev was 23 and is now 11"):
        minimize_many(pytest.fail, BOX, runs, journal=journal, maxfev=11, **options)


def test_a_longer_run_that_is_stopped_ends_as_if_it_had_not_been(journal):
    options = {"algorithm": "adaptive", "seed": 1, "journal": journal}
    with pytest.raises(KeyboardInterrupt):
        minimize(Counted(fail_at=12), BOX, maxfev=20, **options)
    start = journal.read_bytes()
    whole = minimize(bowl, BOX, maxfev=40, **options)
    for stop in 1, 2, 9, 29:
        journal.write_bytes(start)
        with pytest.raises(KeyboardInterrupt):
            minimize(Counted(fail_at=stop), BOX, maxfev=40, **options)
        assert same_history(minimize(bowl, BOX, maxfev=40, **options), whole)
    assert whole.fun < 1e-10


def test_cached_runs_that_cannot_go_on_say_so(journal):
    minimize_many(bowl, BOX, 2, cache=True, maxfev=9, journal=journal)
    with pytest.raises(ValueError, match="stopped at different steps"):
        minimize_many(pytest.fail, BOX, 2, cache=True, maxfev=20, journal=journal)


def written_elsewhere(journal, step):
    """Nudge the points from a step on by a rounding error, as another processor might."""
    entries = read_entries(journal)
    journal.unlink()
    file = JournalFile(journal)
    for entry in entries:
        if entry["kind"] == "values" and entry["step"] >= step:
            entry["x"] = np.nextafter(entry["x"], 0.5).tolist()
        file.append(entry)
    file.close()


@pytest.mark.parametrize("step", [0, 3])
@pytest.mark.parametrize("algorithm", [Adaptive(), Adaptive(batch=4), Adaptive(noisy=True)])
def test_adaptive_goes_on_from_a_course_that_it_would_not_have_taken(journal, algorithm, step):
    options = {"algorithm": algorithm, "maxfev": 50, "journal": journal, "seed": 2}
    with pytest.raises(KeyboardInterrupt):
        minimize_many(Counted(fail_at=70), BOX, 2, **options)
    written_elsewhere(journal, step)
    stored, function = hgqga.load(journal), Counted()
    results = minimize_many(function, BOX, 2, **options)
    assert all(map(begins_with, results, stored))
    assert len(function.points) == 100 - 69
    assert all(bowl(result.x) < 1e-2 for result in results)
    written_elsewhere(journal, 0)
    again = minimize_many(pytest.fail, BOX, 2, **options)
    assert [(r.fun, r.fun_error, r.success) for r in again] == [
        (r.fun, r.fun_error, True) for r in results
    ]


def test_the_published_algorithm_refuses_such_a_course_but_it_loads(journal):
    whole = minimize(bowl, BOX, journal=journal)
    written_elsewhere(journal, 5)
    with pytest.raises(ValueError, match="does not replay here: the points of step 5"):
        minimize(pytest.fail, BOX, journal=journal)
    assert np.array_equal(hgqga.load(journal)[0].history.fun, whole.history.fun)


def test_load_reads_a_live_run_of_an_algorithm_that_it_cannot_find(journal):
    @dataclasses.dataclass(frozen=True)
    class Mine(hgqga.HQGA):
        name = "mine"

    def function(x):
        (seen,) = hgqga.load(journal)
        counts.append((seen.nfev, seen.success))
        return -bowl(x)

    counts = []
    result = hgqga.maximize(function, BOX, algorithm=Mine(iterations=2), journal=journal)
    assert counts == [(count, False) for count in range(9)]
    (loaded,) = hgqga.load(journal)
    assert (loaded.fun, loaded.nit, loaded.success) == (result.fun, 3, True)
    assert loaded.settings == result.settings


@pytest.mark.parametrize("content", [None, b"", b"notes"])
def test_load_names_what_is_no_journal(journal, content):
    if content is not None:
        journal.write_bytes(content)
    with pytest.raises(ValueError, match=r"no journal at|not an hgqga journal"):
        hgqga.load(journal)


def test_large_steps_are_packed_and_come_back_exactly(journal):
    def function(x):
        return np.where(x[0] < 0.1, math.nan, np.where(x[0] > 0.9, math.inf, bowl(x)))

    results = minimize_many(function, BOX, 400, vectorized=True, maxfev=7, journal=journal)
    assert all(map(same_history, results, hgqga.load(journal)))
    assert journal.stat().st_size < 400 * 7 * 60


def test_values_in_any_order_make_the_same_run(algorithm, journal):
    options = {"algorithm": algorithm, "seed": 1, "maxfev": 24}
    rng, told = np.random.default_rng(0), 0
    while not (optimizer := Optimizer(BOX, journal=journal, **options)).done:
        with optimizer:
            points = rng.permutation(optimizer.ask())[:2]
            optimizer.tell(bowl(points.T), x=points)
            told += len(points)
            assert optimizer.result().nfev == hgqga.load(journal)[0].nfev == told
    assert same_history(optimizer.result(), minimize(bowl, BOX, **options))


def test_one_point_at_a_time_and_then_the_rest():
    optimizer = Optimizer((0, 1), seed=1, algorithm=hgqga.HQGA(bits=1))  # points repeat
    points = optimizer.ask()
    optimizer.tell(1.0, x=points[2].astype(np.float32))
    for wrong in [0.5], np.vstack([points, points[2]]), points:
        with pytest.raises(ValueError, match="one that ask"):
            optimizer.tell(np.ones(len(wrong)), x=wrong)
    assert len(optimizer.ask()) == 2
    optimizer.tell([2, 3])
    assert sorted(optimizer.result().history.fun) == [1, 2, 3]
    with pytest.raises(ValueError, match="call ask"):
        optimizer.tell([1, 2, 3])


def test_an_optimiser_that_holds_its_journal_is_named_as_the_cause(journal):
    with Optimizer(BOX, journal=journal) as optimizer:
        with pytest.raises(ValueError, match=r"call close\(\)"):
            Optimizer(BOX, journal=journal)
        with pytest.raises(TypeError, match="with a journal cannot be pickled"):
            pickle.dumps(optimizer)


def test_a_prior_steers_and_is_neither_evaluated_nor_counted():
    earlier, function = minimize(bowl, BOX, seed=1), Counted()
    result = minimize(function, BOX, algorithm="adaptive", maxfev=10, prior=earlier.history, seed=1)
    assert result.nfev == len(function.points) == 10
    assert not {*map(tuple, function.points)} & {*map(tuple, earlier.history.x)}
    assert result.fun < 1e-8 < minimize(bowl, BOX, algorithm="adaptive", maxfev=10, seed=1).fun


@pytest.mark.parametrize(("optimize", "sign"), [(minimize, 1), (hgqga.maximize, -1)])
def test_a_prior_point_can_be_the_answer_and_the_journal_keeps_it(journal, optimize, sign):
    prior = [[0.5, 2], [0.1, 0], [7, 0]], [-9 * sign, None, -99 * sign]
    options = {"algorithm": "adaptive", "maxfev": 5, "journal": journal, "x0": [0.5, 2]}
    with pytest.warns(UserWarning, match="1 of the 3 rows"):
        result = optimize(lambda x: sign * bowl(x), BOX, prior=prior, **options)
    assert [0.5, 2] not in result.history.x.tolist()
    for each in result, optimize(pytest.fail, BOX, **options), hgqga.load(journal)[0]:
        assert (each.x.tolist(), each.fun, each.nfev) == ([0.5, 2], -9 * sign, 5)
    with pytest.raises(ValueError, match="prior was"):
        optimize(pytest.fail, BOX, prior=([[0.5, 2]], [0]), **options)


def test_a_prior_at_the_target_costs_nothing():
    options = {"algorithm": "adaptive", "target": 0, "backend": Broken()}
    result = minimize(pytest.fail, (0, 1), prior=([0.2, 0.4], [1, -1]), **options)
    assert (result.x.tolist(), result.nfev, result.success) == ([0.4], 0, True)


@pytest.mark.parametrize(
    ("algorithm", "prior", "said"),
    [
        ("hgqga", ([[0, 0]], [1]), "hgqga cannot use prior"),
        ("adaptive", ([[0, 0, 0], [0, 0, 0]], [1, 2, 3]), r"got \(2, 3\) and \(3,\)"),
        ("adaptive", ([[0, math.nan]], [1]), "in row 0"),
        ("adaptive", ([[0, "a"]], [1]), "real numbers"),
        ("adaptive", 3, r"must be \(x, fun\)"),
        ("adaptive", "absent.csv", "absent.csv cannot be read: No such file"),
    ],
)
def test_a_prior_that_cannot_be_used(algorithm, prior, said):
    with pytest.raises((ValueError, TypeError), match=said):
        minimize(pytest.fail, BOX, algorithm=algorithm, prior=prior)


def test_under_noise_the_answer_is_an_estimate_in_the_users_own_terms():
    rng = np.random.default_rng(0)

    def truth(x):
        return 5 - (np.log10(x[1]) + 2) ** 2

    options = {"algorithm": Adaptive(noisy=True), "log": True, "seed": 1, "target": 5.4}
    result = hgqga.maximize(lambda x: truth(x) + rng.normal(0, 0.3), [(2, 2), (1e-4, 1)], **options)
    assert result.history.fun.max() > 5.4  # a lucky draw does not reach the target
    assert result.nfev == 72
    assert abs(result.fun - truth(result.x)) < 3 * result.fun_error < 0.9
    assert truth(result.x) > 4.8
    assert minimize(bowl, BOX).fun_error is None
