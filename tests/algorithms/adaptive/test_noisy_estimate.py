"""The estimate under noise, on evaluations that no run of Adaptive chose, and its model."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime

import hgqga
from hgqga.algorithms.adaptive.gaussian_process import (
    NOISE,
    PRIOR_LOG_PARAMETERS,
    GaussianProcess,
    InputTransform,
    TrainingData,
)
from hgqga.algorithms.domain import Domain

LINE = Domain(np.array([-1.0]), np.array([1.0]), np.array([False]), np.array([False]))


def estimate(x, values):
    return hgqga.Adaptive(noisy=True).estimate(LINE, np.array(x)[:, None], np.array(values))


def misses(repeats, trials):
    """By how many of their errors the estimates miss, on a shallow parabola under unit noise."""
    rng, found = np.random.default_rng(0), []
    for _ in range(trials):
        x = np.append(rng.uniform(-1, 1, 25), [0.1] * repeats)
        answer = estimate(x, 2 * x**2 + rng.normal(size=len(x)))
        found.append((answer.fun - 2 * answer.x[0] ** 2) / answer.error)
    return np.array(found)


def test_closing_repeats_have_no_bias_and_two_errors_cover_95_percent():
    found = misses(repeats=5, trials=200)
    assert abs(found.mean()) < 0.2
    assert 0.91 <= np.mean(np.abs(found) < 2) <= 0.99


def test_without_repeats_the_model_covers_about_as_much():
    found = misses(repeats=0, trials=100)
    assert abs(np.median(found)) < 0.6
    assert np.mean(np.abs(found) < 2) >= 0.88


def test_closing_repeats_of_a_poor_point_are_no_recommendation():
    x = np.repeat(np.linspace(-1, 1, 11), 3)
    answer = estimate(x, x**2 + 0.01 * np.random.default_rng(0).normal(size=len(x)))
    assert answer.x == 0
    assert abs(answer.fun) < 3 * answer.error < 0.05


def test_repeats_that_agree_by_chance_still_have_an_error():
    answer = estimate([0.5, 0.5, 0.5, -0.5, 0, 0, 0], [1.0, 0, 1, 1, 0, 0, 0])
    assert (answer.x, answer.fun) == (0, 0)
    assert answer.error > 0.1


def test_values_that_are_not_finite_are_left_out():
    answer = estimate([0.5, 0.7, 0, 0, 0, 0], [9, -np.inf, 1, 2, np.nan, 3])
    assert (answer.x, answer.fun) == (0, pytest.approx(2))


def process_of(function, count=60):
    rng = np.random.default_rng(0)
    z = rng.uniform(-1, 1, (count, 2))
    deltas = function(z) + 0.01 * rng.normal(size=count)
    return GaussianProcess(
        TrainingData(z, deltas, np.ones(count), 0.0, 0, None),
        PRIOR_LOG_PARAMETERS,
        InputTransform.identity(2),
    )


def test_the_derivatives_are_those_of_the_mean():
    process, z = process_of(lambda z: np.sin(3 * z[:, 0]) * z[:, 1]), np.array([0.2, -0.3])
    slope = approx_fprime(z, lambda z: process.mean(z[None])[0], 1e-6)
    assert process.gradients(z[None])[0] == pytest.approx(slope, abs=1e-4)
    curvature = approx_fprime(z, lambda z: process.gradients(z[None])[0], 1e-6)
    assert process.hessian(z) == pytest.approx(curvature, abs=1e-3)


def test_a_fit_finds_the_noise_and_turns_to_the_valley():
    process = process_of(lambda z: (z[:, 0] + z[:, 1]) ** 2 + 0.04 * (z[:, 0] - z[:, 1]) ** 2)
    for _ in range(25):
        process = process.after_fitting_step()
    assert 0.007 < np.sqrt(process.parameters[NOISE]) < 0.014
    across, along = np.linalg.norm(process.transform.matrix @ [[1, 1], [1, -1]], axis=0)
    assert across / along == pytest.approx(5, rel=0.2)
