import numpy as np
import pytest

import hgqga
from hgqga import minimize, minimize_many
from tests.spies import bowl, same_history


def test_the_search_is_that_of_the_logarithm(algorithm):
    options = {"algorithm": algorithm, "seed": 1, "maxfev": 8}
    plain = minimize(lambda x: round(bowl(x), 9), [(-6, 0), (0, 1)], **options)
    result = minimize(
        lambda x: round(bowl(np.array([np.log10(x[0]), x[1]])), 9),
        [(1e-6, 1), (0, 1)],
        log=[True, False],
        **options,
    )
    assert np.log10(result.history.x[:, 0]) == pytest.approx(plain.history.x[:, 0])
    assert result.generations[0].granule.tolist() == [[1e-6, 1], [0, 1]]


@pytest.mark.parametrize("pair", [(3e-7, 0.7), (5e-324, 1.7e308), (1e9, np.nextafter(1e9, 2e9))])
@pytest.mark.parametrize("sign", [1, -1])
def test_no_point_leaves_the_bounds(algorithm, pair, sign):
    options = {"algorithm": algorithm, "seed": 0, "log": True, "maxfev": 30}
    for result in minimize_many(lambda x: sign * np.log(x[0]), pair, 3, **options):
        assert pair[0] <= result.history.x.min() <= result.history.x.max() <= pair[1]


def test_adaptive_finds_a_small_rate_and_resumes(tmp_path):
    options = {"algorithm": "adaptive", "seed": 1, "log": True, "journal": tmp_path / "j"}
    for maxfev in 15, 30:
        result = minimize(lambda x: np.log(x[0] / 3e-5) ** 2, (1e-8, 1), maxfev=maxfev, **options)
    assert result.x == pytest.approx(3e-5, rel=1e-4)
    assert same_history(hgqga.load(tmp_path / "j")[0], result)
    with pytest.raises(ValueError, match="log was"):
        minimize(pytest.fail, (1e-8, 1), maxfev=30, **{**options, "log": False})


@pytest.mark.parametrize("high", [6, 4096])
def test_whole_numbers_on_a_log_scale(algorithm, high):
    options = {"algorithm": algorithm, "seed": 1, "log": True, "integrality": True, "maxfev": 24}
    result = minimize(lambda x: abs(np.log(x[0] / 5)), (1, high), **options)
    x = result.history.x.ravel()
    assert set(x) <= set(range(1, high + 1))
    if algorithm == "adaptive":
        assert (result.fun, len(set(x))) == (0, len(x))


def test_a_log_variable_is_positive():
    with pytest.raises(ValueError, match=r"log variable x\[1\] must be above 0, got \(0, 1\)"):
        minimize(pytest.fail, [(1, 2), (0, 1)], log=True)
