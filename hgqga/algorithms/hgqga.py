"""HGQGA and HQGA, as published by Acampora and Vitiello."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from hgqga import checks, seeds
from hgqga.algorithms.base import Algorithm, Proposal, Search
from hgqga.arrays import Bits, Floats, Mask
from hgqga.genetics import operators
from hgqga.genetics.granule import Granule
from hgqga.genetics.gray import GrayCode
from hgqga.genetics.selection import best_of
from hgqga.ir import Batch, Layer, Workload

ELITISMS = {"D": "deterministic", "P": "pure", "R": "reinforcement"}
MAX_BITS = 52  # a float64 tells no more grid points apart


@dataclass(frozen=True, kw_only=True)
class HGQGA(Algorithm):
    """The hybrid and granular quantum genetic algorithm.

    A run makes `chromosomes * levels * (iterations + 1)` evaluations. Angles may be text.

    >>> HGQGA(delta="pi/16", elitism="P") == HGQGA(delta=math.pi / 16, elitism="pure")
    True
    """

    name: ClassVar[str] = "hgqga"

    chromosomes: int = 3  # m
    bits: int = 5  # n, qubits per variable
    levels: int = 3  # k, nested granules
    iterations: int = 7  # generations after the initial one, per level
    delta: float | str = math.pi / 8  # δ, the initial rotation
    mu: float = 0.15  # μ, the mutation probability of a free qubit
    elitism: str = "reinforcement"
    rho: float | str = math.pi / 8  # ρ, the reinforcement step
    shots: int = 1

    def __post_init__(self) -> None:
        elitism = ELITISMS.get(str(self.elitism).upper(), self.elitism)
        checked = {
            "chromosomes": checks.whole("chromosomes", self.chromosomes, 3),
            "bits": checks.whole("bits", self.bits, 1, MAX_BITS),
            "levels": checks.whole("levels", self.levels, 1),
            "iterations": checks.whole("iterations", self.iterations, 0),
            "delta": checks.angle("delta", self.delta, 0, math.pi),
            "mu": checks.real("mu", self.mu, 0, 1),
            "elitism": checks.choice("elitism", elitism, ELITISMS.values()),
            "rho": checks.angle("rho", self.rho, 0, math.pi),
            "shots": checks.whole("shots", self.shots, 1),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def generations(self) -> int:
        """The circuits in a run."""
        return self.levels * (self.iterations + 1)

    @property
    def shots_per_circuit(self) -> int:
        return self.shots

    def budget(self, domain: Granule, maxfev: int | None, given: int) -> int:
        own = given + self.chromosomes * self.generations
        return own if maxfev is None else min(own, maxfev)

    def qubits(self, domain: Granule, budget: int) -> int:
        return self.chromosomes * sum(_bits_per_variable(self, domain)) * self.shots

    def workload(self, domain: Granule, runs: int, budget: int, cache: bool) -> Workload:
        affordable = self.generations if cache else math.ceil(budget / self.chromosomes)
        search = self.start(domain, 1, 0, budget)
        example = search.circuits()
        if self.iterations:  # a bred generation is the harder to fit: it has the CNOTs
            search.propose(np.zeros((1, example.width), bool))
            search.learn(np.zeros((1, self.chromosomes)), np.ones(1, bool))
            example = search.circuits()
        return Workload(example.repeated(runs), self.shots, min(self.generations, affordable))

    def start(self, domain: Granule, runs: int, seed: int, budget: int) -> "_Evolution":
        return _Evolution(self, domain, runs, seed)


@dataclass(frozen=True, kw_only=True)
class HQGA(HGQGA):
    """The hybrid quantum genetic algorithm: HGQGA with one level, and so no `levels` setting."""

    name: ClassVar[str] = "hqga"

    levels: int = field(default=1, init=False, repr=False)

    def settings(self) -> dict[str, Any]:
        return {key: value for key, value in super().settings().items() if key != "levels"}


def _bits_per_variable(settings: HGQGA, domain: Granule) -> list[int]:
    """`bits` for a real variable. An integer one gets what it needs to reach every value."""
    counts = [settings.bits] * len(domain.low)
    for variable in np.flatnonzero(domain.whole):
        span = int(domain.high[variable] - domain.low[variable])
        bits = min(settings.bits, span.bit_length())
        while (2**bits - 1) ** min(settings.levels, MAX_BITS) < span:
            bits += 1
        counts[variable] = bits
    return counts


class _Evolution(Search):
    """The paper's flowchart (figure 2), for many runs at once."""

    def __init__(self, settings: HGQGA, domain: Granule, runs: int, seed: int) -> None:
        self._settings, self._domain, self._seed = settings, domain, seed
        self._code = GrayCode(_bits_per_variable(settings, domain))
        self._shape = (runs, settings.chromosomes, self._code.length)
        self._generation = 0
        self._enter(domain.repeated(runs), level=1)

    def _enter(self, granule: Granule, level: int) -> None:
        runs, _, length = self._shape
        self._granule, self._level = granule, np.full(runs, level)
        self._reinforcement = operators.Reinforcement(float(self._settings.rho), runs, length)
        self._elite: operators.Elite | None = None
        self._points: list[Floats] = []
        self._fitness: list[Floats] = []

    @property
    def done(self) -> bool:
        return self._generation == self._settings.generations

    def circuits(self) -> Batch:
        runs, chromosomes, length = self._shape
        rng = seeds.generator(self._seed, seeds.Stream.ALGORITHM, self._generation)
        chance = rng.random((runs, chromosomes, length + 1))
        if self._elite is None:
            self._theta = operators.initial_angles(float(self._settings.delta), chance[..., 1:])
            layers = operators.preparation(self._theta, np.ones(self._shape, bool))
        else:
            layers = self._breed(self._elite, order=chance[..., 0], chance=chance[..., 1:])
        return Batch(runs, chromosomes * length, layers)

    def _breed(self, elite: operators.Elite, order: Floats, chance: Floats) -> list[Layer]:
        """Elitism, entangled crossover, then RY mutation. Pure elitism changes nothing."""
        theta, elitism = self._theta, self._settings.elitism
        if elitism == "reinforcement":
            self._reinforcement.apply(theta, elite)
        crossover, targets = operators.entangled_crossover(theta, elite, order)
        free = ~(targets | elite.qubits())
        if elitism == "deterministic":
            layers = [*operators.preparation(theta, free), operators.deterministic_elitism(elite)]
        else:
            layers = operators.preparation(theta, ~targets)
        # Mutation and crossover share no qubit, so their order in the circuit is free.
        return [*layers, operators.ry_mutation(theta, free, self._settings.mu, chance), crossover]

    def propose(self, bits: Bits | None) -> Proposal:
        assert bits is not None  # every generation has a circuit
        self._measured = bits.reshape(self._shape)
        points = self._granule.point(self._code.decode(self._measured) / self._code.largest)
        self._points.append(points)
        return Proposal(points, self._level, self._granule, self._measured)

    def learn(self, values: Floats, running: Mask) -> None:
        self._fitness.append(values)
        self._generation += 1
        finished_levels, iteration = divmod(self._generation, self._settings.iterations + 1)
        if iteration:
            self._elite = operators.Elite(*best_of(values), self._measured)
        elif not self.done:
            self._enter(self._next_granule(), finished_levels + 1)

    def _next_granule(self) -> Granule:
        """Narrow on the level's best point. A run that saw only NaN searches its granule again."""
        best, found = best_of(np.hstack(self._fitness))
        point = np.hstack(self._points)[np.arange(len(best)), best, None]
        old, found = self._granule, found[:, None, None]
        new = old.narrowed(point, self._code.largest, self._domain)
        low, high = np.where(found, new.low, old.low), np.where(found, new.high, old.high)
        return Granule(low, high, old.whole)
