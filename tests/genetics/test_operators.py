import math

import numpy as np
import pytest

from hgqga.genetics import operators
from hgqga.running.sampling import most_frequent


def elite(index, measured, found=True):
    return operators.Elite(np.array([index]), np.array([found]), np.array([measured], bool))


def test_reinforcement_clips_and_is_undone_for_a_deposed_best():
    theta = np.array([[[1.4, 0.1], [0.2, 0.2], [0.3, 0.3]]])
    reinforcement = operators.Reinforcement(0.5, runs=1, length=2)
    measured = [[1, 0], [1, 1], [0, 0]]
    reinforcement.apply(theta, elite(0, measured))
    assert theta[0, 0] == pytest.approx([math.pi / 2, -0.4])
    reinforcement.apply(theta, elite(0, measured))
    reinforcement.apply(theta, elite(2, measured))
    assert theta[0] == pytest.approx(np.array([[math.pi / 2, -0.4], [0.2, 0.2], [-0.2, -0.2]]))


def test_crossover_gives_consecutive_groups_and_the_last_may_be_empty():
    theta = np.arange(20.0).reshape(1, 5, 4)[:, :, :3].copy()
    order = np.array([[0.9, 0.0, 0.1, 0.5, 0.3]])  # the others come as 2, 4, 3, 0
    layer, targets = operators.entangled_crossover(theta, elite(1, np.zeros((5, 3))), order)
    assert np.argwhere(targets[0]).tolist() == [[2, 0], [3, 2], [4, 1]]
    assert np.array(layer.links).T.tolist() == [[3, 6], [5, 11], [4, 13]]
    assert theta[targets].tolist() == [4, 6, 5]


def test_a_generation_of_nans_steers_nothing():
    theta, none = np.arange(6.0).reshape(1, 3, 2), elite(0, np.ones((3, 2)), found=False)
    operators.Reinforcement(0.5, runs=1, length=2).apply(theta, none)
    _, targets = operators.entangled_crossover(theta, none, np.zeros((1, 3)))
    assert theta.ravel().tolist() == list(range(6))
    assert not targets.any()
    assert not operators.deterministic_elitism(none).where.any()


def test_the_most_frequent_outcome_is_of_the_whole_register():
    shots = np.array([[[0, 0], [0, 0], [0, 0], [1, 0], [1, 0], [1, 1], [1, 1]]], bool)
    assert most_frequent(shots, np.random.default_rng(0)).tolist() == [[False, False]]


def test_a_tie_of_outcomes_favours_neither():
    shots = np.tile([[False], [True]], (2000, 1, 1))
    assert most_frequent(shots, np.random.default_rng(0)).mean() == pytest.approx(0.5, abs=0.05)
