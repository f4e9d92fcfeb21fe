"""`Algorithm`, the base class: an algorithm's settings, and how to start its search."""

import dataclasses
from collections import Counter
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

from hgqga import checks, seeds
from hgqga.algorithms import fields
from hgqga.algorithms.domain import Domain
from hgqga.algorithms.generators import ArraySearch, GeneratorSearch, Requests, Run
from hgqga.algorithms.rehearsal import rehearse
from hgqga.algorithms.search import CheckedSearch, Search
from hgqga.arrays import Floats
from hgqga.ir import Batch, Workload
from hgqga.ir.batch import shots_of, two_qubit_gate_counts
from hgqga.ir.pieces import widest_piece

EVALUATIONS_PER_VARIABLE = 72
_WAYS_TO_SEARCH = ("search", "search_many", "start")


class Estimate(NamedTuple):
    """The answer under noise: a recommended point, its expected value, and that value's error."""

    x: Floats
    fun: float
    error: float


@dataclass(frozen=True)
class Algorithm:
    """The base class of all algorithms. To write one, subclass it and define `search`.

    The annotated fields of a subclass are its settings. They are frozen, and given by keyword.

    >>> class Scatter(Algorithm):
    ...     size: int = 4
    ...     def search(self, run):
    ...         while True:
    ...             yield run.point(run.rng.random((self.size, len(run.low))))
    >>> Scatter(size=8).settings()
    {'name': 'Scatter', 'size': 8}

    An algorithm that moves all its runs at once, as arrays, defines `search_many` instead. Some of
    hgqga's own define `start`. In every method, `domain` is the box of the free variables.

    Attributes:
        name: the name in results, journals and tables. By default it is the name of the class.
        observes: True if the search can learn from evaluations that it did not propose. The
            algorithm then accepts `prior`, and can resume from a journal that it does not replay.
        models_constraints: True if the search keeps to `domain.constraints` by itself, equalities
            included, and models the limits. With limits, its values then have a last axis that
            holds the value and each excess. Other searches get one fitness for each point.
    """

    name: ClassVar[str]
    observes: ClassVar[bool] = False
    models_constraints: ClassVar[bool] = False
    _built_in: ClassVar[bool] = True  # set anew for each subclass; see `fields.is_built_in`

    def __init_subclass__(cls, built_in: bool = False, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._built_in = built_in
        fields.prepare_subclass(cls)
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
        """Make one run, as a generator. It minimises, and is stopped when the budget is spent.

        Args:
            run: the bounds, budget and random generator of this run.

        Yields:
            Points or circuits. For points (k, variables) the `yield` returns their values (k,), and
            for one point its value. A failed point's value is infinity. For circuits it returns one
            outcome of each, and for one circuit its bits. `run.sample` asks for many shots.
        """
        raise NotImplementedError

    def search_many(self, run: Run) -> Requests:
        """Make all runs at once, as one generator. The runs are the first axis of every array.

        Args:
            run: as for `search`. `run.count` is the number of runs.

        Yields:
            Points or circuits. For points (runs, k, variables) the `yield` returns their values
            (runs, k). For k circuits of each run, ordered by run, it returns bits (runs, k, width).
        """
        raise NotImplementedError

    def budget(self, domain: Domain, maxfev: int | None, given: int) -> int:
        """Return the largest number of evaluations that one run may make.

        Args:
            domain: the box of the free variables.
            maxfev: the user's limit, or None.
            given: how many of the evaluations go to points that the user gave, as `x0`.
        """
        return EVALUATIONS_PER_VARIABLE * len(domain.low) if maxfev is None else maxfev

    def for_budget(self, evaluations: int, given: int) -> Self:
        """Return a copy whose settings make a run this long, if its settings decide the length.

        Args:
            evaluations: the number of evaluations that a run should make.
            given: how many of them go to points that the user gave, as `x0`.
        """
        return self

    def qubits(self, domain: Domain, budget: int) -> int:
        """Return how many bits one run measures in its largest batch: its qubits times its shots.

        This is used to refuse runs that would not fit in memory. The default of 0 means that it is
        unknown, as it is for a `search` that builds its own circuits.
        """
        return 0

    def workload(self, domain: Domain, runs: int, budget: int, cache: bool) -> Workload:
        """Return an upper bound on the circuits that the runs send, for a plan or a price.

        By default the bound is what one run sends on random bits and values.

        Args:
            domain: the box of the free variables.
            runs: the number of runs.
            budget: the number of points of each run.
            cache: True if repeated points cost no budget.
        """
        workloads = _rehearsed_workloads(self, domain, runs, budget)
        examples = [work.example for work in workloads]
        example = max(examples, key=_qubits_and_gates, default=Batch(0, 0, []))
        shots = max((work.shots for work in workloads), default=self.shots_per_circuit)
        return Workload(example, shots, sum(work.batches for work in workloads))

    def start(self, domain: Domain, runs: int, seed: int, budget: int) -> Search:
        """Return a new `Search` that will make `runs` runs of `budget` evaluations each."""
        if self._searches_many():
            return ArraySearch(self.name, self.search_many, domain, runs, seed, budget)
        return GeneratorSearch(self.name, self.search, domain, runs, seed, budget)

    def start_checked(self, domain: Domain, runs: int, seed: int, budget: int) -> Search:
        """Call `start`, and wrap the search of a user's algorithm so that its output is checked."""
        search = self.start(domain, runs, seed, budget)
        if fields.is_built_in(type(self)):  # the conformance suite checks these
            return search
        return CheckedSearch(self.name, search, domain, runs)

    @property
    def shots_per_circuit(self) -> int:
        """How often each circuit is measured. The most frequent outcome counts."""
        return 1

    @property
    def expects_noise(self) -> bool:
        """True if the algorithm treats the objective as noisy, and so estimates the best point.

        Otherwise a run's result is simply the best value that it has seen.
        """
        return False

    @property
    def generation_size(self) -> int | None:
        """The usual number of points in a generation, if a `batch` setting decides it."""
        return None

    @property
    def can_restart(self) -> bool:
        """True if a new search can continue a run from the evaluations that the run has made."""
        return self.observes

    @property
    def idle_settings(self) -> tuple[str, ...]:
        """The names of the settings that have no effect, given the others. Tuning skips them."""
        return ()

    def estimate(self, domain: Domain, points: Floats, values: Floats) -> Estimate:
        """Estimate the best point from one run's noisy evaluations, if `expects_noise` is True.

        Args:
            domain: the box of the free variables.
            points: the evaluated points, with shape (k, variables).
            values: their values, of which at least one is finite. Lower is better.

        Returns:
            The recommended point, its expected value, and the standard error of that value.
        """
        raise NotImplementedError(f"{self.name} expects noise, so it must define estimate")

    def settings(self) -> dict[str, Any]:
        """Return the algorithm's name and settings as a dict that JSON can hold."""
        values = {key: fields.plain(getattr(self, key)) for key in fields.of(type(self))}
        return {"name": self.name, **values}

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """Return the default of each setting that has one, as a dict that JSON can hold."""
        found = {key: fields.default(field) for key, field in fields.of(cls).items()}
        return {k: fields.plain(v) for k, v in found.items() if v is not dataclasses.MISSING}


def workloads_of(
    algorithm: Algorithm, domain: Domain, runs: int, budget: int, cache: bool
) -> list[Workload]:
    """Return upper bounds on the circuits that some runs send, one for each number of shots.

    Together they are tighter than the single bound of `Algorithm.workload`, whose arguments these
    are. An algorithm that overrides that method gets its own bound.
    """
    if type(algorithm).workload is Algorithm.workload:
        return _rehearsed_workloads(algorithm, domain, runs, budget)
    return [algorithm.workload(domain, runs, budget, cache)]


def _rehearsed_workloads(
    algorithm: Algorithm, domain: Domain, runs: int, budget: int
) -> list[Workload]:
    """Rehearse a run on random bits and values, and return a workload for each number of shots.

    The batch with the widest piece may be none of their examples. It then comes last, as a workload
    of no batches, so that a plan still checks that it fits.
    """
    plain = dataclasses.replace(domain, constraints=None, limits=0)  # no outputs are made up
    rng = seeds.generator(0)
    generations = rehearse(
        algorithm.start_checked(plain, 1, 0, budget),
        runs=1,
        budget=budget,
        sample=lambda batch, shots: rng.random((batch.size, shots, batch.width)) < 0.5,
        evaluate=lambda points: rng.random(points.shape[:2]),
    )
    examples, counts = dict[int, Batch](), Counter[int]()  # by the number of shots
    most_entangled, most_entanglement = None, (1, 0)
    for batch in filter(None, generations):
        shots = shots_of(batch, algorithm.shots_per_circuit)
        examples[shots] = max(examples.get(shots, batch), batch, key=_qubits_and_gates)
        counts[shots] += 1
        entanglement = widest_piece(batch), int(two_qubit_gate_counts(batch).max())
        if entanglement > most_entanglement:
            most_entangled, most_entanglement = batch, entanglement
    workloads = [Workload(examples[shots].repeated(runs), shots, counts[shots]) for shots in counts]
    if most_entangled is not None and most_entangled not in examples.values():
        workloads.append(Workload(most_entangled.repeated(runs), min(counts), batches=0))
    return workloads


def _qubits_and_gates(batch: Batch) -> tuple[int, int]:
    """Count a batch's qubits and two-qubit gates, which say how hard it is to fit on a device."""
    return batch.size * batch.width, int(two_qubit_gate_counts(batch).sum())
