"""An algorithm: its settings, and how to start its search."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from hgqga import checks, seeds
from hgqga.algorithms import fields
from hgqga.algorithms.domain import Domain
from hgqga.algorithms.generators import ArraySearch, GeneratorSearch, Requests
from hgqga.algorithms.run import Run
from hgqga.algorithms.search import CheckedSearch, Search
from hgqga.arrays import Floats
from hgqga.ir import Batch, Workload

EVALUATIONS_PER_VARIABLE = 72
_WAYS_TO_SEARCH = ("search", "search_many", "start")


class Estimate(NamedTuple):
    """The answer under noise: a recommended point, its expected value, and that value's error."""

    x: Floats
    fun: float
    error: float


@dataclass(frozen=True)
class Algorithm:
    """A subclass's annotated fields are its settings, and its `search` is one run.

    >>> class Scatter(Algorithm):
    ...     size: int = 4
    ...     def search(self, run):
    ...         while True:
    ...             yield run.point(run.rng.random((self.size, len(run.low))))
    >>> Scatter(size=8).settings()
    {'name': 'Scatter', 'size': 8}

    One that moves all its runs as arrays defines `search_many` instead, or within hgqga `start`.
    `domain` is the problem's own box, with shape (variables,).
    """

    name: ClassVar[str]  # the class's own, unless it gives another
    # Whether its search learns from `observe`. It then takes `prior`, and goes on from any journal.
    observes: ClassVar[bool] = False
    # Whether it keeps to `domain.constraints` itself, equalities too, and models the limits. With
    # limits, its values then have a last axis: the value, and each excess. Others get a fitness.
    models_constraints: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        fields.adopt(cls)
        fields.check_method(cls, "search", "run")
        if cls._searches_many():
            fields.check_method(cls, "search_many", "run")
            if cls.observes:
                raise checks.BadType(
                    f"{cls.__name__} observes, so it must define search(self, run)"
                )

    @classmethod
    def _searches_many(cls) -> bool:
        return cls.search is Algorithm.search and cls.search_many is not Algorithm.search_many

    def __new__(cls, *_: Any, **settings: Any) -> Self:
        checks.keywords(f"setting of {cls.name}", settings, fields.of(cls))
        if all(getattr(cls, way) is getattr(Algorithm, way) for way in _WAYS_TO_SEARCH):
            raise checks.BadType(f"the algorithm {cls.__name__} must define search(self, run)")
        return super().__new__(cls)

    def search(self, run: Run) -> Requests:
        """One run, as a generator. It minimises, and is stopped when the budget is spent.

        Yield points (k, variables) to get their values (k,), or one point to get its value. A
        failed point's value is infinity. Yield circuits to get an outcome of each, or one circuit
        to get its bits.
        """
        raise NotImplementedError

    def search_many(self, run: Run) -> Requests:
        """As `search`, for all `run.count` runs at once. They are the first axis of every array.

        Yield points (runs, k, variables) to get their values (runs, k). Yield k circuits for each
        run, run after run, to get their bits (runs, k, width).
        """
        raise NotImplementedError

    def budget(self, domain: Domain, maxfev: int | None, given: int) -> int:
        """The most evaluations in a run, counting the `given` ones (x0) that come first."""
        return EVALUATIONS_PER_VARIABLE * len(domain.low) if maxfev is None else maxfev

    def for_budget(self, evaluations: int, given: int) -> Self:
        """This algorithm with the settings that give it so many evaluations, if any do."""
        return self

    def qubits(self, domain: Domain, budget: int) -> int:
        """The qubits that one run measures in its largest batch, over all shots.

        It keeps a `start` from filling the memory. A `search` makes its own arrays, so
        no such limit is known for it.
        """
        return 0

    def workload(self, domain: Domain, runs: int, budget: int, cache: bool) -> Workload:
        """The most that the runs can ask of a backend. With `cache`, repeats cost no budget.

        By default it is what one run asks for when its bits and values are made up.
        """
        plain = dataclasses.replace(domain, constraints=None, limits=0)  # no outputs are made up
        search, rng = self.start_checked(plain, 1, 0, budget), seeds.generator(0)
        largest, batches, spent = Batch(0, 0, []), 0, 0
        while spent < budget and not search.done:
            bits = None
            if (batch := search.circuits()) is not None:
                largest = max(largest, batch, key=_weight)
                bits, batches = rng.random((batch.size, batch.width)) < 0.5, batches + 1
            proposal = search.propose(bits)
            shape = proposal.points.shape[:2]
            spent += math.prod(shape) if proposal.wanted is None else int(proposal.wanted.sum())
            search.learn(rng.random(shape), np.array([spent < budget]))
        return Workload(largest.repeated(runs), self.shots_per_circuit, batches)

    def start(self, domain: Domain, runs: int, seed: int, budget: int) -> Search:
        """The runs' search, before its first generation."""
        if self._searches_many():
            return ArraySearch(self.name, self.search_many, domain, runs, seed, budget)
        return GeneratorSearch(self.name, self.search, domain, runs, seed, budget)

    def start_checked(self, domain: Domain, runs: int, seed: int, budget: int) -> Search:
        """`start`, with a check on all that a user's algorithm hands to the loop."""
        search = self.start(domain, runs, seed, budget)
        if fields.packaged(type(self)):  # the conformance suite holds these to the rules
            return search
        return CheckedSearch(self.name, search, domain, runs)

    @property
    def shots_per_circuit(self) -> int:
        """How often each circuit is measured. The most frequent outcome counts."""
        return 1

    @property
    def expects_noise(self) -> bool:
        """Whether the answer is `estimate`'s, and not the best value that was seen."""
        return False

    @property
    def generation_size(self) -> int | None:
        """The points in most generations, if a `batch` setting decides that."""
        return None

    @property
    def can_restart(self) -> bool:
        """Whether a new search can take over a run from the evaluations that it has made."""
        return self.observes

    @property
    def idle_settings(self) -> tuple[str, ...]:
        """The settings that the others leave without effect, so that a tuning skips them."""
        return ()

    def estimate(self, domain: Domain, points: Floats, values: Floats) -> Estimate:
        """The answer that one run's evaluations support, of which at least one is finite."""
        raise NotImplementedError(f"{self.name} expects noise, so it must define estimate")

    def settings(self) -> dict[str, Any]:
        """The name and settings, as plain data."""
        own = {key: fields.plain(getattr(self, key)) for key in fields.of(type(self))}
        return {"name": self.name, **own}

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """Each setting's default, as plain data. A setting that has none is left out."""
        found = {key: fields.default(field) for key, field in fields.of(cls).items()}
        return {k: fields.plain(v) for k, v in found.items() if v is not dataclasses.MISSING}


def _weight(batch: Batch) -> tuple[int, int]:
    """How hard a batch is to fit on a device: by its qubits, and then by its CNOTs."""
    return batch.size * batch.width, sum(len(layer.links[0]) for layer in batch.layers)
