"""The paper's operators (section 4.1). Each updates the stored angles and writes IR.

Arrays have the shape (runs, chromosomes, length) unless they say otherwise.
"""

import math
from dataclasses import dataclass

import numpy as np

from hgqga.arrays import Bits, Floats, Ints, Mask
from hgqga.ir import Layer


@dataclass(frozen=True, eq=False)
class Elite:
    """Each run's best chromosome of one generation. A run that saw only NaN has none."""

    index: Ints  # (runs,)
    found: Mask  # (runs,)
    measured: Bits  # the whole generation's bits

    def qubits(self) -> Mask:
        """Marks the qubits of the best chromosomes."""
        mask = np.zeros(self.measured.shape, bool)
        mask[np.arange(len(mask)), self.index] = self.found[:, None]
        return mask


def initial_angles(delta: float, chance: Floats) -> Floats:
    """+δ or −δ, with equal probability."""
    return np.copysign(delta, chance - 0.5)


def preparation(theta: Floats, where: Mask) -> list[Layer]:
    """H then RY(θ), which gives P(1) = (1 + sin θ) / 2."""
    where = _register(where)
    return [Layer("H", where), Layer("RY", where, angles=_register(theta).copy())]


class Reinforcement:
    """Elitism with reinforcement: the best's angles move by ρ towards the bits it measured."""

    def __init__(self, rho: float, runs: int, length: int) -> None:
        self._moves = np.array([-rho, rho])
        self._former = np.full(runs, -1)
        self._before = np.zeros((runs, length))

    def apply(self, theta: Floats, elite: Elite) -> None:
        """Reinforce the best, once a deposed best has its earlier angles back."""
        deposed = ((self._former != elite.index) & (self._former >= 0) & elite.found).nonzero()[0]
        theta[deposed, self._former[deposed]] = self._before[deposed]
        runs = elite.found.nonzero()[0]
        best = elite.index[runs]
        before = theta[runs, best]
        moved = before + self._moves.take(elite.measured[runs, best])
        theta[runs, best] = np.minimum(np.maximum(moved, -math.pi / 2), math.pi / 2)
        self._former[runs], self._before[runs] = best, before


def deterministic_elitism(elite: Elite) -> Layer:
    """X on the best's measured ones, which repeats it exactly."""
    return Layer("X", _register(elite.qubits() & elite.measured))


def entangled_crossover(theta: Floats, elite: Elite, order: Floats) -> tuple[Layer, Mask]:
    """CNOTs from consecutive groups of the best's qubits, one group to each other chromosome.

    `order` (runs, chromosomes) is uniform noise that shuffles the others. A target inherits its
    control's angle. Returns the layer and its targets.
    """
    _, chromosomes, length = theta.shape
    runs, position = elite.found.nonzero()[0], np.arange(length)
    best = elite.index[runs]
    order = order.take(runs, axis=0)
    order[np.arange(len(runs)), best] = np.inf  # the best sorts last, and so takes no group
    group = position // math.ceil(length / (chromosomes - 1))
    receiver = order.argsort(axis=1).take(group, axis=1)
    targets = (runs[:, None] * chromosomes + receiver) * length + position
    where, controls = np.zeros(theta.shape, bool), np.zeros(theta.shape, np.int64)
    where.put(targets, True)
    controls.put(targets, best[:, None] * length + position)
    theta.put(targets, theta[runs, best])
    return Layer("CNOT", _register(where), controls=_register(controls)), where


def ry_mutation(theta: Floats, free: Mask, mu: float, chance: Floats) -> Layer:
    """With probability μ a free qubit gets RY(−2θ), which swaps P(0) and P(1)."""
    mutated = free & (chance < mu)
    rotation = -2 * theta
    theta += rotation * mutated
    return Layer("RY", _register(mutated), angles=_register(rotation))


def _register(array: np.ndarray) -> np.ndarray:
    """One row for each run's register, in which chromosome follows chromosome."""
    return array.reshape(len(array), -1)
