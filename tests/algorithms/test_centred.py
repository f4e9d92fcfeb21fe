import math
import sys

import numpy as np
import pytest

import hgqga
from hgqga.algorithms import get_algorithm

SUITE = [*(f"f{number}" for number in range(1, 11)), "sphere", "rastrigin", "rosenbrock", "ackley"]


def centred(**settings):
    return hgqga.HGQGA(navigation="centred", **{"levels": 4, "iterations": 5, **settings})


def granules(result):
    return [each.granule for each in result.generations if each.number == 0]


@pytest.mark.parametrize("zoom", [0.25, 0.6, 1])
@pytest.mark.parametrize("x0", [None, [0.3, 3.9]])
def test_a_granule_lies_around_the_best_point_of_the_run(zoom, x0):
    bounds = np.array([(0, 1), (-4, 4)])

    def function(x):
        return math.nan if x[1] < -2 else np.sum(np.abs(x - [0.3, 3.9]))

    for result in hgqga.minimize_many(function, bounds, 20, algorithm=centred(zoom=zoom), x0=x0):
        for level, granule in enumerate(granules(result)[1:], 1):
            values = result.history.fun[: 18 * level + (x0 is not None)]
            half = np.ptp(bounds, axis=1) * zoom**level / 2
            best = result.history.x[np.nanargmin(values)]
            centre = np.clip(best, bounds[:, 0] + half, bounds[:, 1] - half)
            assert granule == pytest.approx(np.column_stack([centre - half, centre + half]))


def test_a_run_that_has_seen_only_nan_does_not_zoom():
    calls = iter(range(72))
    result = hgqga.minimize(
        lambda x: x[0] if 18 <= next(calls) < 36 else math.nan, [(0, 1)], algorithm=centred()
    )
    assert [np.ptp(granule) for granule in granules(result)] == pytest.approx([1, 1, 1 / 4, 1 / 16])


def test_the_widest_bounds():
    most = sys.float_info.max
    for sign in 1, -1:
        result = hgqga.minimize(np.dot, [(-most, most)], args=[sign], algorithm=centred())
        halves = [high / 2 - low / 2 for ((low, high),) in granules(result)]
        assert halves == pytest.approx([most / 4**level for level in range(4)])


@pytest.mark.parametrize("span", [1, 2, 37, 10_000])
def test_the_last_granule_of_an_integer_has_a_code_for_each_value(span):
    options = {"algorithm": centred(), "integrality": True}
    for result in hgqga.minimize_many(lambda x: abs(x[0] - span // 3), [(0, span)], 10, **options):
        ((low, high),) = granules(result)[-1]
        assert low % 1 == high % 1 == 0
        assert 1 <= high - low < 2 ** len(result.generations[-1].chromosomes[0])
        assert high - low <= span / 4**3 + 3


@pytest.mark.parametrize("settings", [{"zoom": 0}, {"zoom": 1.5}, {"navigation": "middle"}])
def test_bad_settings(settings):
    with pytest.raises(ValueError, match=f"{next(iter(settings))} must be"):
        hgqga.HGQGA(**settings)


def test_its_median_beats_random_search():
    def median(name, algorithm):
        problem = hgqga.get_problem(name)
        options = {"algorithm": algorithm, "maxfev": 72, "vectorized": True, "seed": 1}
        results = hgqga.minimize_many(problem.function, problem.bounds, 400, **options)
        return np.median([result.fun for result in results])

    random = get_algorithm("random")
    assert sum(median(name, centred()) < median(name, random) for name in SUITE) >= 13
