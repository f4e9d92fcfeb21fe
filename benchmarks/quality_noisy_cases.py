"""The problems that `quality_noisy.py` scores on: BBOB plus noise, and circuits with shots."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, reduce

import ioh
import numpy as np
from scipy import optimize

from hgqga.arrays import Floats

_QUBITS, _SHOTS = 6, 200
_EDGE_CHANCE = 0.5
_SURVEY, _DESCENTS = 2000, 20  # for each layer: random angles, and descents from the best of them

_SPINS = 1.0 - 2 * np.array(list(itertools.product((0, 1), repeat=_QUBITS)))
_FIELD = _SPINS.sum(axis=1)  # the eigenvalues of ΣX, in the basis that the Hadamards turn to
_HADAMARDS = reduce(np.kron, [np.array([[1, 1], [1, -1]], complex) / math.sqrt(2)] * _QUBITS)


@dataclass(frozen=True, eq=False)
class NoisyCase:
    """One run to make. Its score is the share of `targets` that the true gap at its x reaches."""

    truth: Callable[[Floats], float]
    draw: Callable[[Floats, np.random.Generator], float]
    bounds: Floats
    optimum: float
    budget: int
    seed: int
    targets: Floats

    def __str__(self) -> str:
        return f"noisy, {len(self.bounds)}-D, {self.budget} evaluations, seed {self.seed}"

    def score(self, x: Floats) -> float:
        return float(np.mean(self.truth(x) - self.optimum <= self.targets))

    def objective(self) -> Callable[[Floats], float]:
        """The noisy function, with its noise at the start of the case's own stream."""
        rng = np.random.default_rng([self.seed, 1])
        return lambda x: self.draw(np.asarray(x, float).ravel(), rng)


def bbob(
    variables: int, budget: int, functions: Iterable[int], instances: Iterable[int]
) -> list[NoisyCase]:
    """BBOB on [−5, 5] in every variable, plus normal noise with σ = 1."""

    def case(function: int, instance: int) -> NoisyCase:
        problem = ioh.get_problem(function, instance, variables)
        return NoisyCase(
            problem,
            lambda x, rng: float(problem(x) + rng.normal()),
            np.tile([-5.0, 5.0], (variables, 1)),
            problem.optimum.y,
            budget,
            1000 * function + instance,
            np.logspace(2, -2, 21),
        )

    return list(itertools.starmap(case, itertools.product(functions, instances)))


@dataclass(frozen=True, eq=False)
class Ansatz:
    """Layers of exp(−iγC) then exp(−iβ ΣX) on |+⟩. The energy is C − field · ΣX."""

    cost: Floats  # the diagonal of C
    field: float

    @classmethod
    def numbered(cls, number: int) -> "Ansatz":
        """In turn: MaxCut, an Ising ring, weighted MaxCut, an Ising chain."""
        rng, kind = np.random.default_rng([number, 2]), number % 4
        if kind % 2:
            bonds = _SPINS * np.roll(_SPINS, -1, axis=1)
            return cls(-bonds[:, : _QUBITS - (kind == 3)].sum(axis=1), rng.uniform(0.5, 1.5))
        first, second = np.triu_indices(_QUBITS, 1)
        weights = np.zeros(len(first))
        while np.count_nonzero(weights) < _QUBITS - 1:
            weights = 1.0 * (rng.random(len(first)) < _EDGE_CHANCE)
        if kind == 2:
            weights *= rng.uniform(0.2, 1.8, len(first))
        return cls((_SPINS[:, first] * _SPINS[:, second] - 1) @ weights / 2, 0.0)

    def _chances(self, angles: Floats) -> tuple[Floats, Floats]:
        """Of each outcome, in the Z and the X basis. The last axis of `angles` is γ, β, γ, β, …"""
        state = turned = _HADAMARDS[0]
        for layer in range(0, angles.shape[-1], 2):
            turned = (state * np.exp(-1j * angles[..., layer, None] * self.cost)) @ _HADAMARDS
            state = (turned * np.exp(-1j * angles[..., layer + 1, None] * _FIELD)) @ _HADAMARDS
        return np.abs(state) ** 2, np.abs(turned) ** 2

    def energy(self, angles: Floats) -> Floats:
        in_z, in_x = self._chances(angles)
        return in_z @ self.cost - self.field * (in_x @ _FIELD)

    def measured(self, angles: Floats, rng: np.random.Generator) -> float:
        in_z, in_x = (rng.multinomial(_SHOTS, p / p.sum()) / _SHOTS for p in self._chances(angles))
        return float(in_z @ self.cost - self.field * (in_x @ _FIELD))

    def with_slope(self, angles: Floats) -> tuple[float, Floats]:
        step = 1e-7
        energies = self.energy(np.vstack([angles, angles + step * np.eye(len(angles))]))
        return energies[0], (energies[1:] - energies[0]) / step


@cache
def _circuit(layers: int, budget: int, number: int) -> NoisyCase:
    ansatz = Ansatz.numbered(number)
    bounds = np.tile([[0, math.pi / 2], [-math.pi / 4, math.pi / 4]], (layers, 1))
    survey = np.random.default_rng(0).uniform(*bounds.T, (_SURVEY * layers, 2 * layers))
    energies = ansatz.energy(survey)
    least = min(
        optimize.minimize(ansatz.with_slope, start, jac=True, bounds=bounds).fun
        for start in survey[energies.argsort()[: _DESCENTS * layers]]
    )
    targets = (energies.mean() - least) * np.logspace(0, -3, 16)
    return NoisyCase(
        lambda x: float(ansatz.energy(x)), ansatz.measured, bounds, least, budget, number, targets
    )


def shots(variables: int, budget: int, numbers: Iterable[int]) -> list[NoisyCase]:
    """Variational circuits on 6 qubits, with two variables a layer and 200 shots in each basis."""
    return [_circuit(variables // 2, budget, number) for number in numbers]
