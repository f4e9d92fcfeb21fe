"""`Adaptive` as the loop sees it: its settings, its search, and the generations of one run."""

import functools
import math
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from threadpoolctl import LibController, ThreadpoolController

from hgqga import checks, seeds
from hgqga.algorithms.adaptive.archive import Archive
from hgqga.algorithms.adaptive.latin_hypercube import CIRCUIT_WIDTH, SET_SIZE, LatinHypercube
from hgqga.algorithms.adaptive.noisy import estimate_best
from hgqga.algorithms.adaptive.scheduler import Round, Scheduler
from hgqga.algorithms.adaptive.space import Reservations, UnitCube
from hgqga.algorithms.base import Algorithm, Estimate
from hgqga.algorithms.domain import Domain
from hgqga.algorithms.search import Proposal, Search
from hgqga.arrays import Bits, Floats, Mask
from hgqga.ir import Batch, Workload

MAX_VARIABLES = 100  # a model is fitted to at most about this many points
MAX_CHOICE_VALUES = 1000  # in all choices together; each is a coordinate of the models
MAX_BATCH = 1024

_CIRCUIT_BATCHES = 5  # the most that a run sends, unless that would exceed the next limit
_MAX_SETS_PER_BATCH = 8  # sample sets for one run, unless a single generation needs more


@dataclass(frozen=True)
class Adaptive(Algorithm, built_in=True):
    """An optimiser for costly functions of 1 to about 20 variables, and at most 100.

    It explores with Latin hypercube samples from circuits, and descends from the best of them with
    trust-region steps on quadratic models. It adds BFGS, CMA-ES or a coordinate search where the
    function suits them. It handles integers, choices, constraints and limits on outputs, and can
    start from earlier evaluations.

    A run spends `maxfev` evaluations, or 72 for each free variable. Unless `noisy` is set, it never
    evaluates a point twice, and ends early if no point is left.

    >>> Adaptive(batch=8).settings()
    {'name': 'adaptive', 'batch': 8, 'noisy': False}

    Args:
        batch: the number of points in a generation, up to 1,024, to be evaluated in parallel. Set
            it to the number of workers. With None, a generation is one point or eight samples.
        noisy: True if the same point can give different values. The search then follows a Gaussian
            process and may repeat points. The result's `fun` is an estimate of the true value at
            `x`, and `fun_error` is its standard error.
    """

    name: ClassVar[str] = "adaptive"
    observes: ClassVar[bool] = True
    models_constraints: ClassVar[bool] = True

    batch: int | None = None
    noisy: bool = False

    def __post_init__(self) -> None:
        if self.batch is not None:
            object.__setattr__(self, "batch", checks.whole("batch", self.batch, 1, MAX_BATCH))
        object.__setattr__(self, "noisy", checks.flag("noisy", self.noisy))

    @property
    def generation_size(self) -> int:
        return self.batch or 1

    @property
    def expects_noise(self) -> bool:
        return self.noisy

    def qubits(self, domain: Domain, budget: int) -> int:
        checks.whole("the number of free variables for adaptive", len(domain.low), 1, MAX_VARIABLES)
        count = int((domain.high[domain.unordered] + 1).sum())
        checks.whole(
            "the number of values in all choices for adaptive", count, 0, MAX_CHOICE_VALUES
        )
        circuits = self._sets_per_batch(budget) * LatinHypercube.for_domain(domain).circuits_per_set
        return circuits * CIRCUIT_WIDTH

    def workload(self, domain: Domain, runs: int, budget: int, cache: bool) -> Workload:
        # A run evaluates every sample that it takes, until the budget cuts a generation short.
        sets = self._sets_per_batch(budget)
        batches = math.ceil((budget + self.generation_size - 1) / (sets * SET_SIZE))
        return Workload(LatinHypercube.for_domain(domain).circuits(runs * sets), 1, batches)

    def start(self, domain: Domain, runs: int, seed: int, budget: int) -> Search:
        cube = UnitCube(domain)
        rngs = (seeds.generator(seed, seeds.Stream.ALGORITHM, index) for index in range(runs))
        states = [AdaptiveRun(cube, rng, budget, self.batch, self.noisy) for rng in rngs]
        return AdaptiveSearch(domain, states, self._sets_per_batch(budget))

    def estimate(self, domain: Domain, points: Floats, values: Floats) -> Estimate:
        with _reproducible_arithmetic():
            return estimate_best(UnitCube(domain), points, values)

    def _sets_per_batch(self, budget: int) -> int:
        """Return how many Latin hypercubes of eight points one batch of circuits gives a run.

        There are always enough points for one generation of `batch` evaluations.
        """
        usual = min(math.ceil(budget / (_CIRCUIT_BATCHES * SET_SIZE)), _MAX_SETS_PER_BATCH)
        return max(usual, math.ceil(self.generation_size / SET_SIZE))


class RunProposal(NamedTuple):
    """The points that one run wants evaluated next, and the box that it reports searching.

    `level` is 1 at first, and rises by one for each search method that the run starts.
    """

    points: Floats
    level: int
    low: Floats
    high: Floats
    chromosomes: dict[int, Bits]  # for the points that came from circuits, by index in `points`


class AdaptiveRun:
    """One run of `Adaptive`. Each generation is `plan`, then `propose`, then `learn`.

    A run is a series of rounds. A round evaluates random points of a box, and then runs one search
    method from the best of them. The rounds under way supply a generation's points in turn, and a
    new round begins if they have too few. So with a large `batch`, several go on at once. The run
    reports level 1 at first, and one more for each method that starts.
    """

    def __init__(
        self, cube: UnitCube, rng: np.random.Generator, budget: int, batch: int | None, noisy: bool
    ) -> None:
        # Each is a measured chromosome, and the fractions of a box's sides that it encodes. Other
        # runs also cause refills, so no decision of this run may depend on how many there are.
        self.unused_samples: deque[tuple[Bits, Floats]] = deque()
        self._cube, self._budget, self._batch, self._noisy = cube, budget, batch, noisy
        self._reservations = Reservations(cube, rng, allow_repeats=noisy)
        self._archive = Archive(cube, batch or 1)
        self._scheduler: Scheduler | None = None  # made once any earlier evaluations are in
        self._rounds: list[Round] = []
        self._shares: list[tuple[Round, int]] = []  # how many points each round has in the plan
        self._points = np.empty((0, cube.variables))
        self._level = 1

    @property
    def exhausted(self) -> bool:
        """True if the run can find no further point that it has not evaluated already."""
        return self._reservations.exhausted and not any(round_.queue for round_ in self._rounds)

    @property
    def needs_samples(self) -> bool:
        """True if the next generation needs more random points than the circuits have given."""
        needed = sum(count for round_, count in self._shares if round_.samples_due)
        return needed > len(self.unused_samples)

    def observe(self, points: Floats, values: Floats) -> None:
        """Record evaluations made before the first generation, except those outside the domain."""
        inside = self._cube.in_domain(points)
        if inside.any():
            self._reservations.reserve_all(points[inside])
            self._archive.add(points[inside], values[inside])

    def plan(self) -> None:
        """Decide how many of the next generation's points each search under way will supply.

        If they offer too few points, further searches are begun. Calling this again changes
        nothing.
        """
        if self._shares:
            return
        room = self._batch or 1
        unasked = sorted(self._rounds, key=lambda round_: not round_.has_incumbent)
        if self._scheduler is None:
            self._scheduler = Scheduler(
                self._archive, self._reservations, self._budget, room, self._noisy
            )
        while room > 0 and (unasked or not self._reservations.exhausted):
            if not unasked:
                new_round = self._scheduler.open_round(room)
                if new_round is None:
                    break
                unasked.append(new_round)
                self._rounds.append(new_round)
            round_ = unasked.pop(0)
            if round_.samples_due:
                count = min(round_.samples_due, room if self._batch else SET_SIZE)
            else:
                count = min(round_.fill_queue(room), room)
            if count:
                self._shares.append((round_, count))
                room -= count
            else:
                self._rounds.remove(round_)
                self._scheduler.close_round(round_)

    def propose(self) -> RunProposal:
        """Collect the next generation's points from the run's searches, with a box round them."""
        assert self._scheduler is not None  # `plan` has been called
        cube, reservations = self._cube, self._reservations
        planned, self._shares = self._shares, []
        points: list[Floats] = []
        chromosomes: dict[int, Bits] = {}
        for round_, count in planned:
            first = len(points)
            if round_.samples_due:
                for _ in range(count):
                    chromosome, fractions = self.unused_samples.popleft()
                    sample = cube.point_in_box(fractions, round_.granule())
                    reserved = reservations.reserve(reservations.make_feasible(sample))
                    if reserved and reserved[0] is sample:  # it was neither repaired nor taken
                        chromosomes[len(points)] = chromosome
                    points += reserved or reservations.reserve_any()
            else:
                points += round_.take(count)
            if len(points) > first:
                self._shares.append((round_, len(points) - first))
        self._points = np.array(points).reshape(-1, cube.variables)
        self._level = min(self._level + 1, 1 + self._scheduler.methods_started)
        first_round = planned[0][0]
        enclosed = np.vstack([cube.corners(first_round.granule()), self._points])
        low, high = enclosed.min(axis=0), enclosed.max(axis=0)
        return RunProposal(self._points, self._level, low, high, chromosomes)

    def learn(self, values: Floats) -> None:
        """Pass the proposed points' values to the searches that proposed them.

        `values` may be longer than the points, since it has the same length for all runs.
        """
        shares, self._shares = self._shares, []
        start = 0
        for round_, count in shares:
            share = slice(start, start + count)
            rows = self._archive.add(self._points[share], values[share])
            round_.learn([self._archive[row] for row in rows])
            start += count


class AdaptiveSearch(Search):
    """Independent runs of `Adaptive` that get their random points from shared circuits.

    A batch of circuits is sent when any run has too few points, and gives every run `sets_per_run`
    sets of eight. A run uses its points in order, so they do not depend on which run asked for the
    batch.
    """

    def __init__(self, domain: Domain, runs: list[AdaptiveRun], sets_per_run: int) -> None:
        self._domain, self._sets_per_run = domain, sets_per_run
        self._design = LatinHypercube.for_domain(domain)
        self._run_count, self._active = len(runs), dict(enumerate(runs))

    @property
    def done(self) -> bool:
        return not self._active

    def observe(self, run: int, points: Floats, values: Floats) -> None:
        if run in self._active and len(points):
            with _reproducible_arithmetic():
                self._active[run].observe(points, values)
            if self._active[run].exhausted:
                del self._active[run]

    def circuits(self) -> Batch | None:
        with _reproducible_arithmetic():
            for run in self._active.values():
                run.plan()
        if any(run.needs_samples for run in self._active.values()):
            return self._design.circuits(self._run_count * self._sets_per_run)
        return None

    def propose(self, bits: Bits | None) -> Proposal:
        if bits is not None:
            self._distribute_samples(bits)
        with _reproducible_arithmetic():
            return self._combine({index: run.propose() for index, run in self._active.items()})

    def learn(self, values: Floats, running: Mask) -> None:
        self._active = {
            index: run
            for index, run in self._active.items()
            if running[index] and not run.exhausted
        }
        with _reproducible_arithmetic():
            for index, run in self._active.items():
                run.learn(values[index])

    def _distribute_samples(self, bits: Bits) -> None:
        """Decode measured bits into points, and divide those equally among the runs."""
        chromosomes = self._design.chromosomes(bits)
        fractions = self._design.fractions(chromosomes)
        for index, run in self._active.items():
            for number in range(index * self._sets_per_run, (index + 1) * self._sets_per_run):
                run.unused_samples.extend(zip(chromosomes[number], fractions[number], strict=True))

    def _combine(self, proposals: dict[int, RunProposal]) -> Proposal:
        """Combine the proposals, which are keyed by run, into one that is padded to the longest."""
        longest = max(1, *(len(proposal.points) for proposal in proposals.values()))
        shape = self._run_count, longest
        points = np.tile(self._domain.low, (*shape, 1))
        wanted, sampled = np.zeros(shape, bool), np.zeros(shape, bool)
        level = np.ones(self._run_count, np.int64)
        granule = self._domain.repeated(self._run_count)
        chromosomes = None
        for run, proposal in proposals.items():
            count = len(proposal.points)
            points[run, :count], wanted[run, :count] = proposal.points, True
            level[run] = proposal.level
            granule.low[run], granule.high[run] = proposal.low, proposal.high
            for index, bits in proposal.chromosomes.items():
                if chromosomes is None:
                    chromosomes = np.zeros((*shape, self._design.length), bool)
                chromosomes[run, index], sampled[run, index] = bits, True
        return Proposal(points, level, granule, chromosomes, wanted, sampled)


@contextmanager
def _reproducible_arithmetic() -> Iterator[None]:
    """Limit BLAS to one thread and ignore underflow, for the duration of a `with` block.

    With more threads, the rounding and so the whole run would depend on the number of cores.
    """
    # Not threadpoolctl's `limit`, which is too slow to call three times in every generation.
    threaded = [(blas, count) for blas in _blas() if (count := blas.get_num_threads()) != 1]
    try:
        for blas, _ in threaded:
            blas.set_num_threads(1)
        with np.errstate(under="ignore"):
            yield
    finally:
        for blas, count in threaded:
            blas.set_num_threads(count)


@functools.cache
def _blas() -> list[LibController]:
    """Return a thread controller for each BLAS library that NumPy and SciPy use."""
    import scipy.linalg  # noqa: F401  # SciPy has its own BLAS, which is found only once loaded

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)
