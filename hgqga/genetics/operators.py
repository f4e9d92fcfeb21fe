"""The paper's operators (section 4.1), on the public face of a `Population`."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from hgqga.arrays import Floats, Mask
from hgqga.genetics.population import Population, put_rows

_FEW = 16  # numbers, of which comparing every pair is quicker than sorting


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
    runs, _, length = population.shape
    theta, measured = population.theta.reshape(-1, length), population.measured.reshape(-1, length)
    best, lost = population.best_rows, population.lost
    before = theta.take(best, axis=0)
    former, earlier = population.memory.get("reinforced") or (np.full(runs, -1), before)
    deposed = (former != best) & (former >= 0)
    if len(lost):
        deposed[lost] = False
    if len(deposed := deposed.nonzero()[0]):
        put_rows(theta, former[deposed], earlier.take(deposed, axis=0))
    moved = measured.take(best, axis=0) * (2 * rho) - rho + before
    put_rows(theta, best, np.minimum(np.maximum(moved, -math.pi / 2), math.pi / 2))
    if len(lost):  # a run with no best stays as it was
        theta[best[lost]], best = before[lost], best.copy()
        best[lost], before[lost] = former[lost], earlier[lost]
    population.memory["reinforced"] = best, before


def entangled_crossover(population: Population) -> None:
    """CNOTs from consecutive groups of the best's qubits, one group to each other chromosome."""
    _, chromosomes, length = population.shape
    order = population.order.copy()
    order.put(population.best_rows, np.inf)  # the best comes last, and takes no group
    turn = _ranks(order)
    if len(population.lost):
        turn[population.lost] = chromosomes - 1
    population.entangle(_groups(chromosomes, length).take(turn, axis=0), population.best)


def _ranks(numbers: Floats) -> NDArray[np.integer]:
    """Each number's place in its row, once that is sorted."""
    if numbers.shape[1] > _FEW or numbers.size < 256:
        return numbers.argsort().argsort()
    columns = numbers.T.copy()
    ranks: NDArray[np.uint8] = np.add.reduce(columns[:, None] < columns, axis=0, dtype=np.uint8)
    return ranks.T


@functools.lru_cache(maxsize=16)
def _groups(chromosomes: int, length: int) -> Mask:
    """Row i marks the positions of group i. The last groups may be short or empty."""
    group = np.arange(length) // math.ceil(length / (chromosomes - 1))
    marks: Mask = group == np.arange(chromosomes)[:, None]
    return marks


def ry_mutation(population: Population, mu: float) -> None:
    """With probability μ a free qubit gets RY(−2θ), which swaps P(0) and P(1)."""
    population.rotate(population.free & (population.chance < mu), lambda theta: -2 * theta)
