"""HGQGA and HQGA, the algorithms of Acampora and Vitiello, from top to bottom.

A chromosome is a register of qubits, and one circuit holds the whole population. Measuring it gives
Gray-coded points of a box, the *granule*. Each generation breeds the next circuit from the best
chromosome, by elitism, entangled crossover and mutation. After a fixed number of generations the
*level* ends, and the next level searches a smaller granule at the best point.

`HGQGA` has the settings and the five steps. `paper_granule` is the rule for the next granule, and
`GeneticSearch` is the flowchart (figure 2) that calls the steps in order.
"""

import difflib
import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from hgqga import checks, seeds
from hgqga.algorithms import fields
from hgqga.algorithms.base import Algorithm
from hgqga.algorithms.domain import MAX_BITS, Domain, Granule, GrayCode
from hgqga.algorithms.population import Population
from hgqga.algorithms.rehearsal import rehearse
from hgqga.algorithms.search import Proposal, Search
from hgqga.arrays import Bits, Floats, Mask
from hgqga.fitness import best_indices, improves
from hgqga.ir import Batch, Workload

ELITISMS = {"D": "deterministic", "P": "pure", "R": "reinforcement"}
NAVIGATIONS = ("paper", "centred")
# A step's index here is part of the key of its random numbers, so the order must not change.
STEPS = ("first_angles", "keep_elite", "crossover", "mutate", "next_granule")

Edges = tuple[Floats, Floats]  # the low and high edges of each run's granule, (runs, variables)


@dataclass(frozen=True, eq=False)
class Level:
    """The points and values of a finished level: some generations that searched one box.

    That box is the level's granule. `HGQGA.next_granule` chooses the next one from this. Arrays
    have the shape (runs, variables) unless another is given.

    Attributes:
        number: the level's number, counted from 1.
        low: the low edges of the level's granule.
        high: the high edges of the level's granule.
        step: the spacing of the level's grid, rounded up for an integer variable.
        points: all the level's points, (runs, generations, chromosomes, variables).
        values: their values, (runs, generations, chromosomes). Lower is better.
        best: the level's best point. The earliest of equally good ones counts.
        found: (runs,), False for a run whose values in this level were all NaN.
        best_so_far: the best point of the whole run, `x0` included.
        bounds: the problem's `low`, `high` and `whole`, each of shape (variables,).
    """

    number: int
    low: Floats
    high: Floats
    step: Floats
    points: Floats
    values: Floats
    best: Floats
    found: Mask
    best_so_far: Floats
    bounds: Granule


@dataclass(frozen=True, kw_only=True)
class HGQGA(Algorithm, built_in=True):
    """The hybrid and granular quantum genetic algorithm.

    A run makes `chromosomes * levels * (iterations + 1)` evaluations.

    A subclass may replace any of the five steps: `first_angles`, `keep_elite`, `crossover`,
    `mutate` and `next_granule`. Each draw from a step's `rng` should have the runs as its first
    axis. A run then gets the same numbers however many runs there are.

    >>> HGQGA(delta="pi/16", elitism="P") == HGQGA(delta=math.pi / 16, elitism="pure")
    True

    Args:
        chromosomes: the size of the population, the paper's m. At least 3.
        bits: the qubits for each variable, the paper's n.
        levels: the number of nested granules, the paper's k.
        iterations: the generations in a level after its first one.
        delta: the first rotation angle δ. An angle may be text, such as "pi/8".
        mu: the probability μ that a qubit which copies no other is mutated.
        elitism: "reinforcement", "pure" or "deterministic", or their first letters.
        rho: the angle ρ by which reinforcement turns the best chromosome towards its bits.
        shots: how often each circuit is measured. The most frequent outcome counts.
        navigation: the rule for the next granule: "paper", or "centred" on the best point.
        zoom: the width of a centred granule, as a fraction of the one before.
    """

    name: ClassVar[str] = "hgqga"

    chromosomes: int = 3
    bits: int = 5
    levels: int = 3
    iterations: int = 7
    delta: float | str = math.pi / 8
    mu: float = 0.15
    elitism: str = "reinforcement"
    rho: float | str = math.pi / 8
    shots: int = 1
    navigation: str = "paper"
    zoom: float = 0.25

    # The five steps (section 4.1). The first four use only NumPy and what the manual lists of a
    # `Population`, so they can be copied into a subclass and changed there.

    def first_angles(self, population: Population, rng: Generator) -> ArrayLike:
        """Choose a new population's RY angles: each is +`delta` or −`delta`, with equal chance.

        Args:
            population: the chromosomes of every run.
            rng: the step's random numbers.

        Returns:
            An angle for each qubit, in an array that broadcasts to `population.shape`.
        """
        return np.where(population.chance < 0.5, -1, 1) * float(self.delta)

    def keep_elite(self, population: Population, rng: Generator) -> None:
        """Carry the best chromosome into the next generation, in the way that `elitism` says.

        "deterministic" prepares exactly the bits that it measured. "reinforcement" turns its angles
        towards those bits by `rho`, and "pure" keeps its angles as they are.

        Args:
            population: the chromosomes of every run, which are changed in place.
            rng: the step's random numbers.
        """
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
        """Make each chromosome but the best copy some of the best one's bits, through CNOTs.

        The best one's qubits are cut into consecutive groups, one for each of the other
        chromosomes.

        Args:
            population: the chromosomes of every run, which are changed in place.
            rng: the step's random numbers.
        """
        _, m, length = population.shape
        group = np.arange(length) // int(np.ceil(length / (m - 1)))  # m − 1 consecutive groups
        # The others take them in random order. The best comes last, when none is left.
        order = np.where(population.elite[..., 0], np.inf, population.order)
        taker = order.argsort(kind="stable")[:, None, group]  # the chromosome that takes each qubit
        copies = taker == np.arange(m)[:, None]
        population.entangle(copies & population.found[:, None, None], population.best)

    def mutate(self, population: Population, rng: Generator) -> None:
        """With probability `mu`, swap a qubit's P(0) and P(1), by an RY of −2 times its angle.

        The best chromosome is left alone, and so is any qubit that is fixed or copies another.

        Args:
            population: the chromosomes of every run, which are changed in place.
            rng: the step's random numbers.
        """
        population.rotate(population.free & (population.chance < self.mu), -2 * population.theta)

    def next_granule(self, level: Level, rng: Generator) -> tuple[ArrayLike, ArrayLike]:
        """Choose the smaller box (granule) that the search zooms into after a level has ended.

        By the paper's rule it reaches from the level's best point to the next point of its grid.
        With `navigation="centred"` it is `zoom` times as wide, around the run's best point.

        Args:
            level: the level that has just ended.
            rng: the step's random numbers.

        Returns:
            The low and the high edges, each (runs, variables). They are cut to the bounds later.
        """
        if self.navigation == "centred":
            return centred_granule(level, self.zoom)
        return paper_granule(level)

    # What the loop and the studies ask of every algorithm.

    @property
    def generations(self) -> int:
        """The number of generations in a run, each of which is one circuit."""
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
        full_run = given + self.chromosomes * self.generations
        return full_run if maxfev is None else min(full_run, maxfev)

    def qubits(self, domain: Domain, budget: int) -> int:
        return self.chromosomes * sum(self._bits_per_variable(domain)) * self.shots

    def workload(self, domain: Domain, runs: int, budget: int, cache: bool) -> Workload:
        affordable = self.generations if cache else math.ceil(budget / self.chromosomes)
        circuits = rehearse(
            self.start(domain, 1, 0, budget),
            runs=1,
            budget=math.inf,
            sample=lambda batch, shots: np.zeros((batch.size, shots, batch.width), bool),
            evaluate=lambda points: np.zeros(points.shape[:2]),
        )
        # A level's second generation is harder to fit on a device than its first: it has CNOTs.
        *_, example = itertools.islice(circuits, 2 if self.iterations else 1)
        assert example is not None  # every generation has a circuit
        return Workload(example.repeated(runs), self.shots, min(self.generations, affordable))

    def start(self, domain: Domain, runs: int, seed: int, budget: int) -> "GeneticSearch":
        return GeneticSearch(self, self._bits_per_variable(domain), domain, runs, seed)

    def _bits_per_variable(self, domain: Domain) -> list[int]:
        """Give a real variable `bits` qubits, and an integer one enough to reach every value."""
        counts = [self.bits] * len(domain.low)
        for variable in np.flatnonzero(domain.whole):
            span = int(domain.high[variable] - domain.low[variable])
            bits = min(self.bits, span.bit_length())
            if self.navigation == "centred":
                last = last_centred_span(span, self.levels, self.zoom)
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
class HQGA(HGQGA, built_in=True):
    """The hybrid quantum genetic algorithm: HGQGA without its zooming into smaller boxes.

    It takes the settings of `HGQGA`, except for `levels`, `navigation` and `zoom`.
    """

    name: ClassVar[str] = "hqga"

    levels: int = field(default=1, init=False, repr=False)
    navigation: str = field(default="paper", init=False, repr=False)
    zoom: float = field(default=0.25, init=False, repr=False)


def paper_granule(level: Level) -> Edges:
    """Return the box to search next by the paper's rule: one grid step up from the best point.

    `level` holds the last box's best point, and the step of the grid that its bits encode. At the
    problem's upper bound the box is [upper − step, upper] instead. A run whose values were all NaN
    searches the same box again.
    """
    best, step, bounds = level.best, level.step, level.bounds
    with np.errstate(over="ignore", invalid="ignore"):  # one step may span all of float64
        # Half a step of slack absorbs rounding: the grid meets the upper bound exactly.
        room = bounds.high - best
        low = np.where(room < step / 2, np.maximum(bounds.high - step, bounds.low), best)
        high = np.where((room - step / 2 < step) | np.isinf(step), bounds.high, best + step)
    found = level.found[:, None]
    return np.where(found, low, level.low), np.where(found, high, level.high)


def centred_granule(level: Level, zoom: float) -> Edges:
    """Return the edges of a box `zoom` times as wide as the last, around the run's best point.

    The box is moved and cut to lie within the bounds.
    """
    best, bounds = level.best_so_far, level.bounds
    half = (level.high / 2 - level.low / 2) * zoom  # the whole width may overflow
    half = np.where(bounds.whole, np.ceil(half), half)  # an integer keeps its neighbours
    with np.errstate(over="ignore"):  # an edge that overflows is then cut to its bound
        low = np.minimum(best - half, bounds.high - half - half)
        high = np.maximum(best + half, bounds.low + half + half)
    return np.maximum(low, bounds.low), np.minimum(high, bounds.high)


def last_centred_span(span: int, levels: int, zoom: float) -> int:
    """Return the width of an integer range `span` wide, after it has shrunk `levels` − 1 times.

    Each time it is multiplied by `zoom`, and rounded up to an even number.
    """
    for _ in range(levels - 1):
        narrower = 2 * math.ceil(span / 2 * zoom)
        if narrower >= span:
            break
        span = narrower
    return span


class GeneticSearch(Search):
    """The main loop of HGQGA for many runs at once: breed, measure, and zoom in.

    It follows the paper's flowchart, figure 2. `bits` is each variable's number of qubits.
    """

    def __init__(
        self, algorithm: HGQGA, bits: Sequence[int], domain: Granule, runs: int, seed: int
    ) -> None:
        self._algorithm, self._domain, self._seed = algorithm, domain, seed
        self._code = GrayCode(bits)
        self._shape = (runs, algorithm.chromosomes, self._code.length)
        self._generation = 0  # counted through all the levels
        self._best_point, self._best_value = np.zeros((runs, len(bits))), np.full(runs, np.nan)
        self._begin_level(1, domain.repeated(runs))

    def _begin_level(self, number: int, granule: Granule) -> None:
        self._granule, self._population = granule, Population(self._shape, number)
        self._points: list[Floats] = []  # of each generation of the level
        self._fitness: list[Floats] = []

    @property
    def done(self) -> bool:
        return self._generation == self._algorithm.generations

    def observe(self, run: int, points: Floats, values: Floats) -> None:
        for point, value in zip(points, values, strict=True):
            if improves(value, self._best_value[run]):
                self._best_point[run], self._best_value[run] = point, value

    def circuits(self) -> Batch:
        population, (runs, chromosomes, length) = self._population, self._shape
        rng = seeds.generator(self._seed, seeds.Stream.ALGORITHM, self._generation)
        numbers = rng.random((runs, chromosomes, 1 + length))
        population.order, population.chance = numbers[..., 0], numbers[..., 1:]
        if population.generation == 0:
            if (angles := self._step("first_angles", population)) is None:
                raise self._error("first_angles", "return the angles", angles)
            population.theta = angles
        else:
            for step in "keep_elite", "crossover", "mutate":
                if (returned := self._step(step, population)) is not None:
                    raise self._error(step, "change the population and return nothing", returned)
        return population.circuits()

    def propose(self, bits: Bits | None) -> Proposal:
        assert bits is not None  # every generation has a circuit
        self._measured = bits.reshape(self._shape)
        points = self._granule.point(self._code.decode(self._measured) / self._code.largest)
        self._points.append(points)
        level = np.full(len(points), self._population.level)
        return Proposal(points, level, self._granule, self._measured)

    def learn(self, values: Floats, running: Mask) -> None:
        self._fitness.append(values)
        self._generation += 1
        if self._population.generation < self._algorithm.iterations:
            self._population.advance(self._measured, values)
        elif not self.done:
            self._begin_level(self._population.level + 1, self._next_granule(self._end_level()))

    def _end_level(self) -> Level:
        """Update each run's best point, and return all that was evaluated in the current box."""
        points, values = np.stack(self._points, axis=1), np.stack(self._fitness, axis=1)
        index, found = best_indices(values.reshape(len(values), -1))
        at = np.arange(len(index)), *np.divmod(index, self._algorithm.chromosomes)
        better = improves(values[at], self._best_value)
        self._best_point[better], self._best_value[better] = points[at][better], values[at][better]
        return Level(  # of copies, since a user's step may write into them
            number=self._population.level,
            low=self._granule.low[:, 0].copy(),
            high=self._granule.high[:, 0].copy(),
            step=self._granule.step(self._code.largest)[:, 0],
            points=points,
            values=values,
            best=points[at],
            found=found,
            best_so_far=self._best_point.copy(),
            bounds=self._domain,
        )

    def _next_granule(self, level: Level) -> Granule:
        """Return the box for the next level, from the algorithm's `next_granule`, within bounds."""
        returned, bounds = self._step("next_granule", level), self._domain
        try:
            low, high = (np.full(level.low.shape, edge, np.float64) for edge in returned)
        except (TypeError, ValueError):
            rule = f"return (low, high), each of shape (runs, variables) = {level.low.shape}"
            raise self._error("next_granule", rule, returned) from None
        stays = np.isnan(self._best_value)  # a run that has seen only NaN keeps its granule
        low[stays], high[stays] = self._granule.low[stays, 0], self._granule.high[stays, 0]
        if (wrong := ~(low <= high)).any():
            found = (low[wrong][0].item(), high[wrong][0].item())
            raise self._error("next_granule", "return edges with low ≤ high, and no NaN", found)
        low = np.where(bounds.whole, np.floor(low), low).clip(bounds.low, bounds.high)
        high = np.where(bounds.whole, np.ceil(high), high).clip(bounds.low, bounds.high)
        return Granule(low[:, None], high[:, None], bounds.whole)

    def _step(self, name: str, subject: Population | Level) -> Any:
        """Return the result of the algorithm's method `name`, such as `mutate`, on `subject`.

        The method gets a random stream of its own.
        """
        rng = seeds.Draws(self._seed, seeds.Stream.ALGORITHM, self._generation, STEPS.index(name))
        return getattr(self._algorithm, name)(subject, rng)

    def _error(self, step: str, rule: str, found: object) -> checks.BadValue:
        name = self._algorithm.name
        return checks.BadValue(f"{step} of {name} must {rule}; got {checks.quote(found)}")
