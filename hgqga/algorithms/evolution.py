"""The paper's flowchart (figure 2), for many runs at once. HGQGA supplies its five steps."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hgqga import checks, seeds
from hgqga.algorithms.search import Proposal, Search
from hgqga.arrays import Bits, Floats, Mask
from hgqga.genetics.granule import Granule
from hgqga.genetics.gray import GrayCode
from hgqga.genetics.navigation import Level
from hgqga.genetics.population import Population
from hgqga.genetics.selection import best_of
from hgqga.ir import Batch

if TYPE_CHECKING:
    from hgqga.algorithms.hgqga import HGQGA

# The keys of the steps' random numbers. Stored journals depend on them.
STEPS = {"first_angles": 0, "keep_elite": 1, "crossover": 2, "mutate": 3, "next_granule": 4}

_gray_code = functools.lru_cache(maxsize=8)(GrayCode)  # a study starts hundreds of like searches


class _Draws:
    """NumPy's `Generator`, with a stream for each draw.

    One stream would start its second draw at a place that depends on the number of runs.
    """

    def __init__(self, seed: int, generation: int, step: int) -> None:
        self._seed, self._key, self._count = seed, (generation, step), 0

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if not callable(getattr(np.random.Generator, name)):
            return getattr(self._next(), name)
        return lambda *args, **options: getattr(self._next(), name)(*args, **options)

    def _next(self) -> np.random.Generator:
        self._count += 1
        return seeds.generator(self._seed, seeds.Stream.ALGORITHM, *self._key, self._count)


class Evolution(Search):
    """`bits` holds each variable's number of qubits."""

    def __init__(
        self, algorithm: "HGQGA", bits: Sequence[int], domain: Granule, runs: int, seed: int
    ) -> None:
        self._algorithm, self._domain, self._seed = algorithm, domain, seed
        self._code = _gray_code(tuple(bits))
        self._shape = (runs, algorithm.chromosomes, self._code.length)
        self._generation = 0
        self._best_point, self._best_value = np.zeros((runs, len(bits))), np.full(runs, np.nan)
        self._enter(domain.repeated(runs), level=1)

    def _enter(self, granule: Granule, level: int) -> None:
        self._granule, self._level = granule, np.full(self._shape[0], level)
        # An edge for each chromosome: NumPy broadcasts slowly along so short an axis.
        edges = (edge.repeat(self._shape[1], axis=1) for edge in (granule.low, granule.high))
        self._grid = Granule(next(edges), next(edges), granule.whole)
        self._population = Population(self._shape, level)
        self._points: list[Floats] = []
        self._fitness: list[Floats] = []

    @property
    def done(self) -> bool:
        return self._generation == self._algorithm.generations

    def observe(self, run: int, points: Floats, values: Floats) -> None:
        for point, value in zip(points, values, strict=True):
            if _improves(value, self._best_value[run]):
                self._best_point[run], self._best_value[run] = point, value

    def circuits(self) -> Batch:
        population, (runs, chromosomes, length) = self._population, self._shape
        rng = seeds.generator(self._seed, seeds.Stream.ALGORITHM, self._generation)
        chance = rng.random((runs, chromosomes, length + 1))
        population.order, population.chance = chance[..., 0], chance[..., 1:]
        if population.generation == 0:
            if (angles := self._take("first_angles", population)) is None:
                raise self._broke("first_angles", "return the angles", angles)
            population.theta = angles
        else:
            for step in "keep_elite", "crossover", "mutate":
                if (returned := self._take(step, population)) is not None:
                    raise self._broke(step, "change the population and return nothing", returned)
        return population.circuits()

    def propose(self, bits: Bits | None) -> Proposal:
        assert bits is not None  # every generation has a circuit
        self._measured = bits.reshape(self._shape)
        points = self._grid.point(self._code.decode(self._measured) / self._code.largest)
        self._points.append(points)
        return Proposal(points, self._level, self._granule, self._measured)

    def learn(self, values: Floats, running: Mask) -> None:
        self._fitness.append(values)
        self._generation += 1
        if self._population.generation < self._algorithm.iterations:
            self._population.succeed(self._measured, values)
        elif not self.done:
            self._enter(self._next_granule(), self._population.level + 1)

    def _next_granule(self) -> Granule:
        """The step's box, within the bounds. A run that has seen only NaN keeps its granule."""
        level, bounds = self._ended_level(), self._domain
        returned = self._take("next_granule", level)
        try:
            low, high = returned
            low, high = (np.full(level.low.shape, edge, np.float64) for edge in (low, high))
        except (TypeError, ValueError):
            rule = f"return (low, high), each of shape (runs, variables) = {level.low.shape}"
            raise self._broke("next_granule", rule, returned) from None
        if len(lost := np.isnan(self._best_value).nonzero()[0]):
            low[lost], high[lost] = self._granule.low[lost, 0], self._granule.high[lost, 0]
        if np.count_nonzero(wrong := ~(low <= high)):
            found = (low[wrong][0].item(), high[wrong][0].item())
            raise self._broke("next_granule", "return edges with low ≤ high, and no NaN", found)
        if np.count_nonzero(bounds.whole):
            low = np.where(bounds.whole, np.floor(low), low)
            high = np.where(bounds.whole, np.ceil(high), high)
        low, high = (np.minimum(np.maximum(e, bounds.low), bounds.high) for e in (low, high))
        return Granule(low[:, None], high[:, None], bounds.whole)

    def _ended_level(self) -> Level:
        points, values = (np.array(each).swapaxes(0, 1) for each in (self._points, self._fitness))
        place, found = best_of(values.reshape(len(values), -1))
        at = (np.arange(len(place)), *np.divmod(place, self._shape[1]))
        best, value = points[at], values[at]
        better = _improves(value, self._best_value)
        self._best_point = np.where(better[:, None], best, self._best_point)
        self._best_value = np.where(better, value, self._best_value)
        granule = self._granule
        return Level(
            number=self._population.level,
            low=granule.low[:, 0].copy(),  # the history keeps the granule's own
            high=granule.high[:, 0].copy(),
            step=granule.step(self._code.largest)[:, 0],
            points=points,
            values=values,
            best=best,
            found=found,
            best_so_far=self._best_point.copy(),
            bounds=self._domain,
        )

    def _take(self, step: str, subject: Population | Level) -> Any:
        rng = _Draws(self._seed, self._generation, STEPS[step])
        return getattr(self._algorithm, step)(subject, rng)

    def _broke(self, step: str, rule: str, found: object) -> checks.BadValue:
        name = self._algorithm.name
        return checks.BadValue(f"{step} of {name} must {rule}; got {checks.shown(found)}")


def _improves(value: Floats, best: Floats) -> Mask:
    """NaN is never better, and anything else is better than NaN."""
    return ~(value >= best) & ~np.isnan(value)
