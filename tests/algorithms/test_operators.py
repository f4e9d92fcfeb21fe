import inspect
import math
import re
from pathlib import Path

import numpy as np
import pytest

import hgqga
from hgqga import HGQGA, Population
from hgqga.engine.sampler import most_frequent
from tests.algorithms.test_published import rough
from tests.spies import same_history

REINFORCING = HGQGA(rho=0.5)
MANUAL = Path(__file__).parents[2] / "docs" / "own-algorithm.md"


@pytest.mark.parametrize("elitism", ["pure", "deterministic", "reinforcement"])
@pytest.mark.parametrize("step", ["first_angles", "keep_elite", "crossover", "mutate"])
def test_a_step_pasted_into_a_subclass_gives_the_published_run(step, elitism):
    source = inspect.getsource(getattr(HGQGA, step))
    listed = MANUAL.read_text("utf-8").partition("A `hgqga.Population`")[2].partition("Level`")[0]
    assert set(re.findall(r"population\.(\w+)", source)) <= set(re.findall(r"`(\w+)", listed))
    assert set(re.findall(r"self\.(\w+)", source)) <= set(HGQGA.defaults())
    _, _, body = source.rpartition('"""\n')
    assert len(body.splitlines()) <= 13
    theirs = {"np": np, "hgqga": hgqga, "__name__": "mine"}
    exec(f"from __future__ import annotations\nclass Mine(hgqga.HGQGA):\n{source}", theirs)
    assert step in vars(theirs["Mine"])
    pasted, published = (
        hgqga.minimize_many(rough, [(-3, 9)] * 2, 20, algorithm=kind(elitism=elitism), seed=1)
        for kind in (theirs["Mine"], HGQGA)
    )
    assert all(map(same_history, pasted, published))


def population_of(theta):
    population = Population((1, *np.shape(theta)), level=1)
    population.theta = [theta]
    return population


def crown(population, best, measured=0):
    fitness = np.full(population.shape[:2], np.nan)
    if best is not None:
        fitness[0, best] = 0
    population.advance(np.full(population.shape, measured, bool), fitness)
    return population


def gates(population):
    return [(gate.name, *gate.qubits, gate.angle) for gate in population.circuits()[0].gates]


def test_reinforcement_clips_and_is_undone_for_a_deposed_best():
    population = population_of([[1.4, 0.1], [0.2, 0.2], [0.3, 0.3]])
    theta, measured = population.theta, [[1, 0], [1, 1], [0, 0]]
    REINFORCING.keep_elite(crown(population, 0, measured), None)
    assert theta[0, 0] == pytest.approx([math.pi / 2, -0.4])
    REINFORCING.keep_elite(crown(population, 0, measured), None)
    REINFORCING.keep_elite(crown(population, 2, measured), None)
    assert theta[0] == pytest.approx(np.array([[math.pi / 2, -0.4], [0.2, 0.2], [-0.2, -0.2]]))


def test_crossover_gives_consecutive_groups_and_the_last_may_be_empty():
    population = crown(population_of(np.arange(20.0).reshape(5, 4)[:, :3]), 1)
    population.order = np.array([[0.9, 0.0, 0.1, 0.5, 0.3]])  # the others come as 2, 4, 3, 0
    HGQGA().crossover(population, None)
    targets = ~(population.free | population.elite)
    assert np.argwhere(targets[0]).tolist() == [[2, 0], [3, 2], [4, 1]]
    assert [gate[1:3] for gate in gates(population)[-3:]] == [(3, 6), (5, 11), (4, 13)]
    assert population.theta[targets].tolist() == [4, 6, 5]


def test_a_generation_of_nans_steers_nothing():
    population = crown(population_of(np.arange(6.0).reshape(3, 2)), None, measured=1)
    population.order = np.zeros((1, 3))
    REINFORCING.keep_elite(population, None)
    HGQGA(elitism="deterministic").keep_elite(population, None)
    HGQGA().crossover(population, None)
    assert population.theta.ravel().tolist() == list(range(6))
    assert population.free.all()
    assert {gate[0] for gate in gates(population)} == {"H", "RY"}


def test_what_a_step_does_to_the_population_is_in_the_circuit():
    population = crown(population_of([[0.25], [0.5], [0.75], [1.0]]), 0)
    only = np.eye(4, dtype=bool)[:, None]
    population.entangle(only[3], [[0, 0, 0, 1]])
    population.fix(only[2], True)
    population.rotate(only[0], 1.0)
    population.rotate(only[0], 0.5)
    population.flip(only[1])
    population.theta[0, 1] = 2.0
    assert gates(population) == [
        *[("H", 0, None), ("H", 1, None), ("RY", 0, 0.25), ("RY", 1, 2.0)],
        *[("X", 2, None), ("RY", 0, 1.0), ("RY", 0, 0.5), ("X", 1, None), ("CNOT", 1, 3, None)],
    ]
    assert population.theta.ravel().tolist() == [1.75, 2.0, 0.75, 0.5]
    assert population.free.ravel().tolist() == [False, True, False, False]


def test_the_most_frequent_outcome_is_of_the_whole_register():
    shots = np.array([[[0, 0], [0, 0], [0, 0], [1, 0], [1, 0], [1, 1], [1, 1]]], bool)
    assert most_frequent(shots, np.random.default_rng(0)).tolist() == [[False, False]]


def test_a_tie_of_outcomes_favours_neither():
    shots = np.tile([[False], [True]], (2000, 1, 1))
    assert most_frequent(shots, np.random.default_rng(0)).mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("one_by_one", [False, True])
def test_any_partner_gives_a_copy(one_by_one):
    """Among random partners are chains, circles, and chromosomes that are their own."""
    rng, shape = np.random.default_rng(1), (300, 6, 4)
    population = Population(shape, 1)
    population.theta = before = rng.uniform(-1, 1, shape)
    where, partners = rng.random(shape) < 0.8, rng.integers(6, size=(300, 6, 1))
    for part in np.eye(6, dtype=bool)[:, None, :, None] if one_by_one else [True]:
        population.entangle(where & part, partners[..., 0])
    bits = hgqga.get_backend("numpy").run(population.circuits(), 1, 1).reshape(shape)
    assert (bits == np.take_along_axis(bits, partners, axis=1))[where].all()
    assert bits.mean() == pytest.approx(0.5, abs=0.04)  # and no copy of an unprepared qubit
    assert (population.theta == before)[~where].all()
    if not one_by_one:
        assert (population.theta == np.take_along_axis(population.theta, partners, 1))[where].all()
