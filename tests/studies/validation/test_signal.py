"""The signal, on samples of which a known share is exact and the rest are fair coins."""

import numpy as np
import pytest

from hgqga import get_backend
from hgqga.ir import Batch
from hgqga.studies.validation.exact import ExactDistribution, measure_signal
from tests.circuits import random_qaoa


def signal_of(batch, share, shots, seed):
    rng, bits = np.random.default_rng(seed), get_backend("numpy").run(batch, shots, seed)
    is_exact = rng.random((batch.size, shots, 1)) < share
    mixed = np.where(is_exact, bits, rng.random(bits.shape) < 0.5)
    return measure_signal([(ExactDistribution(batch), mixed)])


@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_the_signal_is_that_share_within_its_standard_error(share):
    signals = [signal_of(random_qaoa(6, circuits=4), share, 200, seed) for seed in range(100)]
    values, errors = np.array([signal[:2] for signal in signals]).T
    assert values.mean() == pytest.approx(share, abs=4 * errors.mean() / 10)
    assert values.std() == pytest.approx(errors.mean(), rel=0.25)
    assert {signal.is_weak for signal in signals} == {share < 0.5}


def test_the_figures_points_lie_on_the_line_of_that_share():
    signal = signal_of(random_qaoa(9, circuits=4), 0.6, 20_000, seed=1)
    assert (abs(signal.measured - (0.6 * signal.exact + 0.4)) < 4 * signal.measured_errors).all()


def test_fair_coins_have_no_signal():
    assert signal_of(Batch.from_angles(np.zeros((2, 3))), 1, 10, seed=1) is None
