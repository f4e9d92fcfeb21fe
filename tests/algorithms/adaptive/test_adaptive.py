"""Adaptive's contract with the loop, and with its users."""

import copy
import itertools
import pickle

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import hgqga
from hgqga.backends.numpy import NumpyBackend
from tests.spies import Counted, bowl, same_history

SQUARE = [(-1, 1), (-1, 1)]


def minimize(fun, bounds=SQUARE, **options):
    return hgqga.minimize(fun, bounds, **{"algorithm": "adaptive", "seed": 1, **options})


def rugged(x):
    return np.sum((x - 0.3) ** 2 - np.cos(9 * (x - 0.3)), axis=0)


class Watching(NumpyBackend):
    """Keeps what it was promised, and what it was sent."""

    def reserve(self, workloads):
        (self.promised,), self.batches = workloads(), []

    def sample(self, batch, shots, seed):
        self.batches.append(batch)
        return super().sample(batch, shots, seed)


class Stuck(hgqga.Backend):
    """Measures nothing but zeros."""

    def sample(self, batch, shots, seed):
        return np.zeros((batch.size, shots, batch.width), bool)


def test_the_default_budget_is_72_for_each_free_variable_with_x0_included():
    assert minimize(bowl, [(0, 1), (2, 2), (0, 1)], x0=[0, 2, 1]).nfev == 144


def test_a_name_and_an_instance_are_the_same():
    assert same_history(minimize(bowl), minimize(bowl, algorithm=hgqga.Adaptive()))


def test_too_many_variables_are_refused_with_the_limit():
    counted = Counted()
    with pytest.raises(ValueError, match=r"at most 100 \(the limit\), got 101"):
        minimize(counted, [(0, 1)] * 101)
    assert not counted.points
    assert minimize(bowl, [(0, 1)] * 100 + [(1, 1)] * 9, maxfev=30).nfev == 30


@pytest.mark.parametrize("target", [None, -1.99])
def test_a_run_depends_only_on_the_seed_and_its_number(target):
    options = {"algorithm": "adaptive", "seed": 1, "target": target}
    few, many = (hgqga.minimize_many(rugged, SQUARE, runs, **options) for runs in (2, 4))
    assert same_history(minimize(rugged, target=target), many[0])
    assert all(map(same_history, few, many))
    assert not same_history(many[0], many[1])


@pytest.mark.parametrize("maxfev", [1, 8, 9, 41, 72, 500])
@pytest.mark.parametrize("fun", [rugged, lambda x: np.nan])  # NaN makes it sample all the time
def test_the_workload_bounds_what_is_sent(fun, maxfev):
    backend = Watching()
    hgqga.minimize_many(
        fun, SQUARE, 2, algorithm="adaptive", backend=backend, maxfev=maxfev, seed=1
    )
    example = backend.promised.example
    assert 1 <= len(backend.batches) <= backend.promised.batches <= (5 if maxfev <= 320 else 8)
    assert {(batch.size, batch.width) for batch in backend.batches} == {(example.size, 16)}


@pytest.mark.parametrize(
    ("bounds", "integrality", "points"),
    [
        ([(-3, 100)], True, 104),
        ([(0, 1)] * 5, True, 32),
        ([(0, 2), (-1, 5)], True, 21),
        ([(1, 1 + 4 * 2**-52)], False, 5),
        ([(-1e-323, 1e-323), (0, 2)], [False, True], 15),
    ],
)
@pytest.mark.parametrize("backend", ["numpy", Stuck()])
def test_a_small_space_is_exhausted_with_no_repeat(bounds, integrality, points, backend):
    x0 = [low for low, _ in bounds]
    result = minimize(bowl, bounds, integrality=integrality, maxfev=200, x0=x0, backend=backend)
    assert result.success
    assert result.nfev == len(np.unique(result.history.x, axis=0)) == points


@pytest.mark.parametrize("fun", [bowl, np.sum, lambda x: 0.0, lambda x: -np.inf])
@pytest.mark.parametrize("pair", [(-1, 1), (1, 1 + 1e-12)])
def test_the_budget_is_spent_on_distinct_points(fun, pair):
    result = minimize(fun, [pair], maxfev=400)
    assert len(np.unique(result.history.x)) == 400


def test_a_good_x0_starts_the_first_descent():
    def needle(x):
        return min(0.0, 1e3 * bowl(x) - 1)

    assert minimize(needle, maxfev=60).fun == 0
    assert minimize(needle, maxfev=60, x0=[0.31, 0.29]).fun < -0.999


def test_generations_report_their_levels_granules_and_chromosomes():
    generations = minimize(rugged).generations
    levels = [generation.level for generation in generations]
    assert levels[0] == 1
    assert {b - a for a, b in itertools.pairwise(levels)} == {0, 1}
    assert 3 <= levels[-1] <= 20
    assert generations[0].granule.tolist() == [[-1, 1], [-1, 1]]
    for generation in generations:
        low, high = generation.granule.T
        assert ((low <= generation.x) & (generation.x <= high)).all()
        assert [bool(bits) for bits in generation.chromosomes] == generation.sampled.tolist()
    for bits, x in zip(generations[0].chromosomes, generations[0].x, strict=True):
        assert x.tolist() == [(int(part, 2) + 0.5) / 128 - 1 for part in (bits[:8], bits[8:])]


def test_a_binary_variable_takes_one_qubit():
    result = minimize(np.sum, [(0, 1)] * 20, integrality=True, maxfev=8)
    first = result.generations[0]
    assert [list(map(int, bits)) for bits in first.chromosomes] == first.x.tolist()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
def test_an_optimizer_can_be_cloned_at_any_step(clone):
    optimizer = hgqga.Optimizer(SQUARE, algorithm="adaptive", seed=1, maxfev=60)
    while not optimizer.done:
        optimizer = clone(optimizer)
        optimizer.tell([rugged(x) for x in optimizer.ask()])
    assert same_history(optimizer.result(), minimize(rugged, maxfev=60))


def test_scaling_by_powers_of_two_changes_no_decision():
    plain = minimize(rugged)
    scaled = minimize(lambda x: 2.0**900 * rugged(x / [2**-70, 8]), [(-(2**-70), 2**-70), (-8, 8)])
    assert np.array_equal(plain.history.x, scaled.history.x / [2**-70, 8])


def test_nan_and_infinity_are_avoided_alike():
    def failing_with(value):
        return minimize(lambda x: value if x[0] > 0.25 else rugged(x)).history.x

    assert np.array_equal(failing_with(np.nan), failing_with(np.inf))


@pytest.mark.parametrize("variables", [40, 100])
def test_the_number_of_blas_threads_changes_no_run(variables):
    courses = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            courses.append(minimize(bowl, [(-5, 5)] * variables, maxfev=300).history.x)
    assert np.array_equal(*courses)
