"""`Adaptive(batch=k)`: full generations of useful points."""

import sys

import numpy as np
import pytest

import hgqga
from hgqga.backends.numpy import NumpyBackend
from hgqga.testing import AlgorithmConformance
from tests.spies import bowl, same_history

pytestmark = pytest.mark.filterwarnings("error")


def minimize(fun, bounds, batch, **options):
    return hgqga.minimize(fun, bounds, algorithm=hgqga.Adaptive(batch=batch), seed=1, **options)


def valley(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"batch": 0}, "batch must be at least 1"),
        ({"batch": 1025}, "batch must be at most 1,024"),
        ({"batch": 2.5}, "batch must be a whole number"),
        ({"batch": True}, "batch must be a whole number"),
        ({"noisy": "yes"}, "noisy must be true or false"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hgqga.Adaptive(**settings)


def test_the_width_is_the_batch():
    assert [hgqga.Adaptive(batch=batch).generation_size for batch in (None, np.int64(6))] == [1, 6]


@pytest.mark.parametrize(("variables", "batch"), [(1, 1), (1, 5), (3, 3), (3, 8), (2, 70), (12, 4)])
def test_every_generation_is_full_of_new_points(variables, batch):
    result = minimize(
        lambda x: np.cos(x.sum() * 5) + bowl(x), [(-1, 1)] * variables, batch, maxfev=211
    )
    sizes = [len(generation.x) for generation in result.generations]
    assert set(sizes[:-1]) == {batch}
    assert sum(sizes) == len(np.unique(result.history.x, axis=0)) == 211
    for generation in result.generations:
        low, high = generation.granule.T
        assert ((low <= generation.x) & (generation.x <= high)).all()
        assert [bool(bits) for bits in generation.chromosomes] == generation.sampled.tolist()


def test_eight_points_a_generation_do_in_sixty_what_one_cannot():
    box = [(-2, 2)] * 3
    assert minimize(valley, box, 8, maxfev=8 * 60, target=1e-8).fun < 1e-8
    assert minimize(valley, box, 1, maxfev=60).fun > 1e-3


@pytest.mark.parametrize("batch", [3, 8, 50])
def test_a_small_space_is_exhausted_with_no_repeat(batch):
    result = minimize(bowl, [(0, 6), (-2, 2)], batch, integrality=True, maxfev=200)
    assert result.nfev == len(np.unique(result.history.x, axis=0)) == 35


def test_integers_are_stepped_several_at_once():
    weights = np.random.default_rng(0).normal(size=20)
    result = minimize(lambda x: weights @ x, [(0, 1)] * 20, 8, integrality=True, maxfev=8 * 20)
    assert result.fun == pytest.approx(weights[weights < 0].sum())


def test_a_run_does_not_depend_on_the_number_of_runs():
    options = {"algorithm": hgqga.Adaptive(batch=11), "seed": 1, "maxfev": 150}
    few, many = (hgqga.minimize_many(valley, [(-2, 2)] * 2, runs, **options) for runs in (2, 4))
    assert all(map(same_history, few, many))


@pytest.mark.parametrize(("batch", "maxfev"), [(3, 40), (7, 8), (20, 41), (100, 250)])
def test_the_workload_bounds_what_is_sent(batch, maxfev):
    class Counting(NumpyBackend):
        def reserve(self, workloads):
            self.left = workloads()[0].batches

        def sample(self, *arguments):
            self.left -= 1
            return super().sample(*arguments)

    backend = Counting()
    minimize(lambda x: np.nan, [(0, 1)], batch, maxfev=maxfev, backend=backend)  # all samples
    assert backend.left in (0, 1)


class TestConformance(AlgorithmConformance):
    widest = sys.float_info.max

    def make_algorithm(self):
        return hgqga.Adaptive(batch=5)
