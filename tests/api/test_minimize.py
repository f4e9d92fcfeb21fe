import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize

import hgqga
from hgqga import HGQGA, Optimizer, maximize, minimize, minimize_many
from tests.faulty import Broken
from tests.spies import Counted, bowl, same_history

BOX = [(0, 1), (-5, 5)]


@pytest.mark.parametrize(
    ("algorithm", "nfev", "nit"),
    [
        ("hgqga", 72, 24),
        ("HQGA", 24, 8),
        (HGQGA(chromosomes=7, bits=3, levels=2, shots=9), 112, 16),
    ],
)
def test_a_run_has_the_published_length(algorithm, nfev, nit):
    function = Counted()
    result = minimize(function, BOX, algorithm=algorithm, seed=1)
    assert (result.nfev, result.nit, result.success, result.seed) == (nfev, nit, True, 1)
    assert np.array_equal(result.history.x, function.points)


def test_many_shots_give_the_likeliest_chromosomes():
    def first_generations(shots):
        algorithm = hgqga.HQGA(bits=1, iterations=0, delta=0.5, shots=shots)
        return [r.history.x for r in minimize_many(sum, (0, 1), 100, algorithm=algorithm, seed=0)]

    # The angles depend on the seed alone, and one shot follows them with chance (1 + sin δ) / 2.
    assert np.array_equal(first_generations(400), first_generations(500))
    agreement = np.mean(np.equal(first_generations(400), first_generations(1)))
    assert agreement == pytest.approx(0.74, abs=0.08)


def test_a_fresh_seed_is_recorded(algorithm, monkeypatch):
    monkeypatch.undo()  # back to seeds from the operating system
    first, other = (minimize(bowl, BOX, algorithm=algorithm) for _ in range(2))
    assert first.seed != other.seed
    assert same_history(first, minimize(bowl, BOX, algorithm=algorithm, seed=first.seed))


@pytest.mark.parametrize("options", [{}, {"cache": True, "maxfev": 20}, {"target": 0.05}])
def test_run_i_depends_only_on_the_seed_and_i(algorithm, options):
    options = {"algorithm": algorithm, "seed": 3, **options}
    few, many = (minimize_many(bowl, BOX, runs, vectorized=True, **options) for runs in (3, 8))
    assert all(map(same_history, few, many))
    assert same_history(minimize(bowl, BOX, **options), many[0])
    assert not same_history(many[0], many[-1])
    assert [result.run for result in many[1:3]] == [1, 2]


@pytest.mark.parametrize("backend", ["pennylane", "cirq"])
def test_a_seed_repeats_on_an_sdk(algorithm, backend):
    results = [minimize(bowl, BOX, algorithm=algorithm, backend=backend, seed=s) for s in (0, 0, 1)]
    assert same_history(results[0], results[1])
    assert not same_history(results[0], results[2])


def test_vectorized_and_args_as_in_scipy():
    function = Counted(lambda x, centre: np.sum((x - centre) ** 2, axis=0))
    results = minimize_many(function, BOX, 5, vectorized=True, args=(0.3,), seed=1)
    assert {points.shape for points in function.points} == {(2, 15)}
    assert same_history(results[0], minimize(function, BOX, args=0.3, seed=1))


def test_ask_and_tell_make_the_same_run(algorithm):
    options = {"algorithm": algorithm, "seed": 2, "cache": True, "x0": [0.5, 1]}
    optimizer = Optimizer(BOX, **options)
    assert (optimizer.result().nfev, optimizer.result().success) == (0, False)
    while not optimizer.done:
        points = optimizer.ask()
        assert len(points)
        assert np.array_equal(points, optimizer.ask())
        optimizer.tell(bowl(x) for x in points)
    assert same_history(optimizer.result(), minimize(bowl, BOX, **options))
    with pytest.raises(ValueError, match="has ended"):
        optimizer.ask()


def test_a_wrong_tell_or_a_failed_job_loses_nothing():
    backend = Broken(at=3)
    optimizer = Optimizer(BOX, seed=2, backend=backend)
    with pytest.raises(ValueError, match="call ask"):
        optimizer.tell([1, 2, 3])
    while not optimizer.done:
        if backend.calls == 2:
            with pytest.raises(ConnectionError):
                optimizer.ask()
            backend.at = 99
        points = optimizer.ask()
        for wrong in ([1, 2], [1, 2, None], 1.0):
            with pytest.raises(ValueError, match="real number"):
                optimizer.tell(wrong)
        optimizer.tell(bowl(points.T))
    assert same_history(optimizer.result(), minimize(bowl, BOX, seed=2))


@pytest.mark.parametrize("stop", [lambda: True, lambda: np.True_, lambda: next(iter(()))])
def test_the_callback_sees_each_generation_and_can_stop(algorithm, stop):
    seen = []
    result = minimize(
        bowl, BOX, algorithm=algorithm, callback=lambda r: seen.append(r) or (r.nit == 3 and stop())
    )
    assert [each.nit for each in seen] == [1, 2, 3]
    assert [len(each.generations) for each in seen] == [1, 2, 3]
    assert all(each.fun == result.history.fun[: each.nfev].min() for each in seen)
    assert (result.nit, result.success, "callback" in result.message) == (3, False, True)


def test_maximize_mirrors_minimize(algorithm):
    options = {"algorithm": algorithm, "seed": 4, "x0": [1, 5]}
    up = maximize(lambda x: -bowl(x), BOX, target=-0.2, **options)
    down = minimize(bowl, BOX, target=0.2, **options)
    assert np.array_equal(up.history.x, down.history.x)
    assert up.fun == -down.fun == up.history.fun.max()


def test_target_ends_the_run_with_its_generation(algorithm):
    whole = minimize(bowl, BOX, algorithm=algorithm, seed=1)
    target = whole.generations[2].fun.min()
    result = minimize(bowl, BOX, algorithm=algorithm, seed=1, target=target)
    assert [each.fun.min() <= target for each in result.generations].index(True) == result.nit - 1
    assert result.nfev < whole.nfev
    assert "target" in result.message


def test_x0_comes_first_and_counts(algorithm):
    result = minimize(bowl, BOX, algorithm=algorithm, x0=[0.3, 0.3], maxfev=10)
    assert result.history.x[0].tolist() == result.x.tolist() == [0.3, 0.3]
    assert result.nfev == 10
    assert minimize(bowl, BOX, algorithm=algorithm, x0=[0.3, 0.3], target=0).nfev == 1


def test_the_cache_saves_calls_and_changes_no_step():
    function = Counted()
    cached, plain = minimize(function, (0, 1), seed=1, cache=True), minimize(bowl, (0, 1), seed=1)
    assert cached.history.x.ravel().tolist() == list(dict.fromkeys(plain.history.x.ravel()))
    assert len(function.points) == cached.nfev < 72
    assert np.array_equal([g.fun for g in cached.generations], [g.fun for g in plain.generations])


def test_onemax_takes_one_qubit_a_variable():
    result = maximize(sum, [(0, 1)] * 6, integrality=True, seed=0)
    first = result.generations[0]
    assert first.chromosomes == tuple("".join(f"{v:.0f}" for v in x) for x in first.x)
    assert result.fun == 6


@pytest.mark.parametrize("vectorized", [False, True])
def test_workers_change_no_result(algorithm, vectorized):
    centre = 0.3
    options = {"algorithm": algorithm, "seed": 5, "maxfev": 20, "vectorized": vectorized}

    def closure(x):
        return np.sum((x - centre) ** 2, axis=0)

    alone = minimize(closure, BOX, **options)
    with ThreadPoolExecutor(2) as threads:
        for workers in (2, map, threads.map):
            assert same_history(minimize(closure, BOX, workers=workers, **options), alone)


def test_workers_are_other_processes_even_for_a_lambda_in_a_plain_pool():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        for workers in (2, pool.map):
            result = minimize(lambda x: os.getpid(), BOX, workers=workers, maxfev=6)
            assert os.getpid() not in result.history.fun


def test_an_awkward_exception_comes_back_from_a_worker():
    class Diverged(Exception):
        def __init__(self, step, residual):
            super().__init__(f"step {step}")
            self.residual = residual

    def function(x):
        raise Diverged(3, 0.5)

    with pytest.raises(Diverged, match="step 3") as raised:
        minimize(function, BOX, workers=2)
    assert raised.value.residual == 0.5


def test_what_cannot_reach_a_worker_is_refused_at_once():
    lock = threading.Lock()
    with pytest.raises(TypeError, match=r"must be picklable.*thread pool"):
        minimize(lambda x: lock.locked(), BOX, workers=2)


def test_a_result_pickles():
    result = minimize(bowl, BOX)
    assert same_history(pickle.loads(pickle.dumps(result)), result)


def test_a_progress_bar_only_on_request(capsys):
    minimize(bowl, BOX)
    assert capsys.readouterr() == ("", "")
    minimize(bowl, BOX, progress=True)
    assert "/72" in capsys.readouterr().err


def test_as_a_method_of_scipy(algorithm):
    points, results = [], []

    def by_name(intermediate_result):
        results.append(intermediate_result)

    for callback in (points.append, by_name):
        found = optimize.minimize(
            lambda x, scale: scale * bowl(x),
            [1, 1],
            args=(2,),
            bounds=optimize.Bounds(0, 1),
            method=hgqga.scipy_method,
            callback=callback,
            options={"seed": 1, "algorithm": algorithm},
        )
    ours = minimize(lambda x: 2 * bowl(x), [(0, 1)] * 2, x0=[1, 1], seed=1, algorithm=algorithm)
    assert isinstance(found, optimize.OptimizeResult)
    assert (found.fun, found.nfev, found.status) == (ours.fun, ours.nfev, 0)
    assert points[-1].tolist() == results[-1].x.tolist() == ours.x.tolist()


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({}, "needs bounds"),
        ({"bounds": [(None, None)]}, "needs finite bounds"),  # as Qiskit's VQE passes them
        (
            {"bounds": [(0, 1)], "constraints": {"type": "eq", "fun": sum}},
            "cannot keep an equality",
        ),
    ],
)
def test_scipy_features_that_would_be_ignored_are_refused(given, said):
    with pytest.raises(ValueError, match=said):
        optimize.minimize(bowl, [0.5], method=hgqga.scipy_method, **given)


def test_a_killed_run_leaves_no_worker_behind():
    script = (
        "import os, hgqga; run = os.getpid();"
        "hgqga.minimize(lambda x: os.kill(run, 9), (0, 1), workers=2, maxfev=1)"
    )
    # The pipes close only when every process that inherited them has gone.
    killed = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60)
    assert killed.returncode == -9


def test_a_module_that_workers_cannot_import_is_named(monkeypatch):
    module = types.ModuleType("made_in_memory")
    exec("def loss(x): return 0", vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    with pytest.raises(TypeError, match=r"made_in_memory.*sys\.path"):
        minimize(module.loss, BOX, workers=2)


def test_basinhopping_may_hop_out_of_the_box():
    local = {"method": hgqga.scipy_method, "bounds": [(-2, 2)] * 2}
    local["options"] = {"algorithm": "adaptive", "maxfev": 30, "seed": 1}
    found = optimize.basinhopping(
        lambda x: bowl(x - 1.6), [0, 0], niter=4, stepsize=2, minimizer_kwargs=local, rng=1
    )
    assert found.x == pytest.approx([1.9, 1.9], abs=1e-4)
