import numpy as np
import pytest

import hgqga
from hgqga.algorithms.domain import GrayCode


class Scripted(hgqga.Backend):
    """Measures what it is told to, one string a generation."""

    def __init__(self, *outcomes):
        self.outcomes = iter(outcomes)

    def sample(self, batch, shots, seed):
        return np.array([[[bit == "1" for bit in next(self.outcomes).replace(" ", "")]]])


def gray(index):
    return f"{index ^ (index >> 1):05b}"


def forrester(*outcomes):
    algorithm = hgqga.HGQGA(levels=len(outcomes), iterations=0)
    function = hgqga.get_problem("forrester").function
    return hgqga.minimize(function, (0, 1), algorithm=algorithm, backend=Scripted(*outcomes))


def test_the_case_studys_first_generation():
    result = forrester("00000 00101 11000")
    assert result.history.x.ravel() == pytest.approx([0, 6 / 31, 16 / 31])
    assert result.x == pytest.approx([6 / 31])


def test_the_case_studys_answer():
    result = forrester(*(gray(index) * 3 for index in (23, 14, 26)))  # 22563 in base 31
    assert result.x == pytest.approx([22563 / 31**3], abs=1e-15)
    assert (round(result.x[0], 6), round(result.fun, 6)) == (0.757376, -6.020731)


def test_at_the_upper_bound_the_granule_lies_below_it():
    result = forrester(gray(31) * 3, gray(0) + gray(31) + gray(1))
    assert result.generations[1].granule.ravel() == pytest.approx([30 / 31, 1])


def test_the_answer_is_the_best_of_the_whole_run():
    result = forrester(gray(23) * 3, gray(31) * 3, gray(31) * 3)
    assert result.x == pytest.approx([23 / 31])
    # At the top of an inner granule, the published rule steps beyond that granule.
    assert result.generations[2].granule.ravel() == pytest.approx([24 / 31, 24 / 31 + 1 / 961])


def test_variables_of_different_lengths():
    bits = np.array([bit == "1" for bit in "110" + "1" + "1" + "0" * 51])
    assert GrayCode([3, 1, 52]).decode(bits).tolist() == [4, 1, 2**52 - 1]


def test_one_bit_over_the_widest_range():
    bounds = [-1.7e308, 1.7e308]
    for sign in (1, -1):
        algorithm = hgqga.HGQGA(bits=1, iterations=2)
        result = hgqga.minimize(np.dot, [bounds], args=[sign], algorithm=algorithm, seed=0)
        assert all(g.granule.tolist() == [bounds] for g in result.generations)
