"""HGQGA and HQGA, as published by Acampora and Vitiello: their settings and their operators."""

import difflib
import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from hgqga import checks
from hgqga.algorithms import fields
from hgqga.algorithms.base import Algorithm
from hgqga.algorithms.domain import Domain
from hgqga.algorithms.flowchart import STEPS, GeneticSearch
from hgqga.genetics import navigation
from hgqga.genetics.gray import MAX_BITS
from hgqga.genetics.navigation import Level
from hgqga.genetics.population import Population
from hgqga.ir import Workload

ELITISMS = {"D": "deterministic", "P": "pure", "R": "reinforcement"}
NAVIGATIONS = ("paper", "centred")


@dataclass(frozen=True, kw_only=True)
class HGQGA(Algorithm):
    """The hybrid and granular quantum genetic algorithm.

    A run makes `chromosomes * levels * (iterations + 1)` evaluations. Angles may be text.
    A subclass may replace any of the five steps. Each draw from their `rng` should have the runs
    as its first axis: a run then gets the same numbers however many runs there are.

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
    navigation: str = "paper"  # or centred
    zoom: float = 0.25  # a centred granule's width, as a share of the one before

    # The five steps (section 4.1). The first four use only NumPy and what the manual lists of a
    # `Population`, so they can be copied into a subclass and changed there.

    def first_angles(self, population: Population, rng: Generator) -> ArrayLike:
        """A level starts with each angle at +δ or −δ, with equal probability."""
        return np.where(population.chance < 0.5, -1, 1) * float(self.delta)

    def keep_elite(self, population: Population, rng: Generator) -> None:
        """Elitism: what becomes of the best chromosome. The pure kind leaves it as it is."""
        if self.elitism == "deterministic":  # X gates repeat its bits
            population.fix(population.elite, population.measured)
        if self.elitism == "reinforcement":
            theta, elite = population.theta, population.elite
            former, before = population.memory.get("reinforced") or (False, theta.copy())
            # A deposed best gets back the angles that it had before its last reinforcement.
            deposed = former & ~elite & population.found[:, None, None]
            np.copyto(theta, before, where=deposed)
            # The best's angles move by ρ towards the bits that it measured.
            before[elite] = angles = theta[elite]
            moved = angles + (2 * population.measured[elite] - 1) * float(self.rho)
            theta[elite] = moved.clip(-np.pi / 2, np.pi / 2)
            population.memory["reinforced"] = former & ~deposed | elite, before

    def crossover(self, population: Population, rng: Generator) -> None:
        """Entangled crossover: each other chromosome copies one group of the best's qubits."""
        _, m, length = population.shape
        group = np.arange(length) // int(np.ceil(length / (m - 1)))  # m − 1 consecutive groups
        # The others take them in random order. The best comes last, when none is left.
        order = np.where(population.elite[..., 0], np.inf, population.order)
        taker = order.argsort(kind="stable")[:, None, group]  # the chromosome that takes each qubit
        copies = taker == np.arange(m)[:, None]
        population.entangle(copies & population.found[:, None, None], population.best)

    def mutate(self, population: Population, rng: Generator) -> None:
        """RY mutation: with probability μ a free qubit gets RY(−2θ), which swaps P(0) and P(1)."""
        population.rotate(population.free & (population.chance < self.mu), -2 * population.theta)

    def next_granule(self, level: Level, rng: Generator) -> tuple[ArrayLike, ArrayLike]:
        """The next level's low and high edges, each (runs, variables). The bounds cut them."""
        if self.navigation == "centred":
            return navigation.centred(level, self.zoom)
        return navigation.paper(level)

    # What the loop and the studies ask of every algorithm.

    @property
    def generations(self) -> int:
        """The circuits in a run."""
        return self.levels * (self.iterations + 1)

    @property
    def shots_per_circuit(self) -> int:
        return self.shots

    @property
    def idle_settings(self) -> tuple[str, ...]:
        kind = type(self)  # a step of the user's own may read any setting
        idle = {
            "rho": self.elitism != "reinforcement" and kind.keep_elite is HGQGA.keep_elite,
            "zoom": self.navigation != "centred" and kind.next_granule is HGQGA.next_granule,
        }
        return tuple(key for key, is_idle in idle.items() if is_idle)

    def for_budget(self, evaluations: int, given: int) -> Self:
        per_level = math.ceil(max(1, evaluations - given) / (self.chromosomes * self.levels))
        return replace(self, iterations=per_level - 1)

    def budget(self, domain: Domain, maxfev: int | None, given: int) -> int:
        own = given + self.chromosomes * self.generations
        return own if maxfev is None else min(own, maxfev)

    def qubits(self, domain: Domain, budget: int) -> int:
        return self.chromosomes * sum(self._bits_per_variable(domain)) * self.shots

    def workload(self, domain: Domain, runs: int, budget: int, cache: bool) -> Workload:
        affordable = self.generations if cache else math.ceil(budget / self.chromosomes)
        search = self.start(domain, 1, 0, budget)
        example = search.circuits()
        if self.iterations:  # a bred generation is the harder to fit: it has the CNOTs
            search.propose(np.zeros((1, example.width), bool))
            search.learn(np.zeros((1, self.chromosomes)), np.ones(1, bool))
            example = search.circuits()
        return Workload(example.repeated(runs), self.shots, min(self.generations, affordable))

    def start(self, domain: Domain, runs: int, seed: int, budget: int) -> GeneticSearch:
        return GeneticSearch(self, self._bits_per_variable(domain), domain, runs, seed)

    def _bits_per_variable(self, domain: Domain) -> list[int]:
        """`bits` for a real variable. An integer one gets what it needs to reach every value."""
        counts = [self.bits] * len(domain.low)
        for variable in np.flatnonzero(domain.whole):
            span = int(domain.high[variable] - domain.low[variable])
            bits = min(self.bits, span.bit_length())
            if self.navigation == "centred":
                last = navigation.last_centred_span(span, self.levels, self.zoom)
                bits = max(bits, min(last.bit_length(), MAX_BITS))
            else:
                while (2**bits - 1) ** min(self.levels, MAX_BITS) < span:
                    bits += 1
            counts[variable] = bits
        return counts

    # Checks on the settings, and on a user's subclass.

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
            "navigation": checks.choice("navigation", self.navigation, NAVIGATIONS),
            "zoom": checks.real("zoom", self.zoom, 0, 1),
        }
        if not checked["zoom"]:
            raise checks.BadValue("zoom must be above 0, got 0")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for step in STEPS:
            subject = "level" if step == "next_granule" else "population"
            fields.check_method(cls, step, subject, "rng")
        if any(getattr(cls, step) is not getattr(HGQGA, step) for step in STEPS):
            return
        # A misspelt step would leave the published algorithm to run under another name.
        for key, value in vars(cls).items():
            if callable(value) and (nearest := difflib.get_close_matches(key, STEPS, n=1)):
                message = f"{cls.__name__}.{key} is not a step of HGQGA. Did you mean {nearest[0]}?"
                warnings.warn(message, stacklevel=2)


@dataclass(frozen=True, kw_only=True)
class HQGA(HGQGA):
    """The hybrid quantum genetic algorithm: HGQGA with one level, and so no navigation."""

    name: ClassVar[str] = "hqga"

    levels: int = field(default=1, init=False, repr=False)
    navigation: str = field(default="paper", init=False, repr=False)
    zoom: float = field(default=0.25, init=False, repr=False)
