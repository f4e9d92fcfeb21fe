"""The paper's operators (section 4.1), on the public face of a `Population`."""

import functools
import math

import numpy as np

from hgqga.arrays import Floats, Mask
from hgqga.genetics.population import Population


def initial_angles(population: Population, delta: float) -> Floats:
    """+δ or −δ, with equal probability."""
    return np.copysign(delta, population.chance - 0.5)


def deterministic_elitism(population: Population) -> None:
    """X on the best's measured ones, which repeats it exactly."""
    population.fix(population.elite, population.measured)


def reinforcement(population: Population, rho: float) -> None:
    """The best's angles move by ρ towards the bits it measured.

    A deposed best first gets back the angles that it had before its last reinforcement.
    """
    runs, chromosomes, length = population.shape
    if "reinforced" not in population.memory:
        population.memory["reinforced"] = np.full(runs, -1), np.zeros((runs, length))
    former, earlier = population.memory["reinforced"]
    # A row is a chromosome of some run.
    theta, measured = population.theta.reshape(-1, length), population.measured.reshape(-1, length)
    found = population.found.nonzero()[0]
    best, last = found * chromosomes + population.best.take(found), former.take(found)
    deposed = found[(last != best) & (last >= 0)]
    theta[former.take(deposed)] = earlier.take(deposed, axis=0)
    before = theta.take(best, axis=0)
    moved = before + np.array([-rho, rho]).take(measured.take(best, axis=0))
    theta[best] = np.minimum(np.maximum(moved, -math.pi / 2), math.pi / 2)
    former[found], earlier[found] = best, before


def entangled_crossover(population: Population) -> None:
    """CNOTs from consecutive groups of the best's qubits, one group to each other chromosome."""
    _, chromosomes, length = population.shape
    # The best sorts last, and so takes no group.
    order = np.where(population.elite[..., 0], np.inf, population.order)
    turn = order.argsort(axis=1).argsort(axis=1)
    turn[~population.found] = chromosomes - 1
    population.entangle(_groups(chromosomes, length).take(turn, axis=0), population.best)


@functools.lru_cache(maxsize=16)
def _groups(chromosomes: int, length: int) -> Mask:
    """Row i marks the positions of group i. The last groups may be short or empty."""
    group = np.arange(length) // math.ceil(length / (chromosomes - 1))
    marks: Mask = group == np.arange(chromosomes)[:, None]
    return marks


def ry_mutation(population: Population, mu: float) -> None:
    """With probability μ a free qubit gets RY(−2θ), which swaps P(0) and P(1)."""
    population.rotate(population.free & (population.chance < mu), -2 * population.theta)
