"""Searches that are written as generators: one for each run, or one for all runs as arrays."""

import inspect
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hgqga import checks, seeds
from hgqga.algorithms.domain import MAX_BITS, Granule, GrayCode
from hgqga.algorithms.search import Proposal, Search
from hgqga.arrays import Bits, Floats, Mask
from hgqga.ir import Batch, Circuit
from hgqga.ir.circuit import pad_to_widest

# What a user's search is told of its problem.


@dataclass(frozen=True, eq=False)
class Run:
    """What `search` knows of its run, or `search_many` of all. Arrays are by free variable."""

    low: Floats
    high: Floats
    whole: Mask  # the variables that take whole numbers
    budget: int  # the most evaluations that were left when the search began
    rng: np.random.Generator  # this run's own
    earlier: list[tuple[Floats, float]] = field(default_factory=list)  # x0, with its value
    count: int = 1  # the runs that it stands for

    def point(self, fraction: ArrayLike) -> Floats:
        """The point, or points, `fraction` of the way from `low` to `high`, and never outside."""
        return Granule(self.low, self.high, self.whole).point(np.clip(fraction, 0.0, 1.0))

    def encoding(self, bits: int) -> "Encoding":
        """HGQGA's chromosomes: `bits` for a real variable, and what an integer one needs."""
        bits = checks.whole("bits", bits, 1, MAX_BITS)
        sizes = zip(self.low, self.high, self.whole, strict=True)
        counts = [int(high - low).bit_length() if whole else bits for low, high, whole in sizes]
        return Encoding(GrayCode(counts), Granule(self.low, self.high, self.whole))


class Encoding:
    """Chromosomes of `length` bits, with each variable in Gray code. A bit string is its own."""

    def __init__(self, code: GrayCode, box: Granule) -> None:
        self._code, self._box, self.length = code, box, code.length

    def decode(self, chromosomes: ArrayLike) -> Floats:
        """The points (..., variables) of chromosomes (..., length)."""
        return self._box.point(self._code.decode(np.asarray(chromosomes)) / self._code.largest)


# Searches that are written as generators: one for each run, or one for all runs as arrays.


Requests = Generator[Any, Any, object]  # it yields points or circuits, and is sent values or bits


class _Coroutine:
    """A generator, and what it waits for: values of `points`, or bits of `circuits`."""

    def __init__(self, name: str, search: Callable[[Run], Requests], run: Run) -> None:
        self.run, self._name, self._search = run, name, search
        self.points: Floats | None = None
        self.circuits: Batch | Sequence[Circuit] = ()
        self._generator: Requests | None = None
        self._single = False

    @property
    def waiting(self) -> bool:
        """False once the generator has ended."""
        return self.points is not None or bool(self.circuits)

    def begin(self) -> None:
        """Go as far as the first request."""
        self._generator = self._search(self.run)
        if not inspect.isgenerator(self._generator):
            raise checks.BadType(
                f"{self._name} must yield its points, as in `values = yield points`; "
                f"it returned {checks.quote(self._generator)}"
            )
        self._advance(None)
        if not self.waiting and not self.run.earlier:
            raise checks.BadValue(f"{self._name} ended before it yielded any point")

    def send(self, answers: Floats | Bits) -> None:
        """Answer the request, and go as far as the next."""
        if self._single:
            self._advance(answers[0] if self.circuits else float(answers[0]))
        else:
            self._advance(answers)

    def _advance(self, answer: object) -> None:
        assert self._generator is not None
        self.points, self.circuits = None, ()
        try:
            request = self._generator.send(answer)
        except StopIteration:
            return
        many = list(request) if isinstance(request, list | tuple) else [request]
        if isinstance(request, Batch):
            self.circuits, self._single = request, False
        elif many and all(isinstance(each, Circuit) for each in many):
            self.circuits, self._single = many, isinstance(request, Circuit)
        else:
            self.points = self._as_points(request)

    def _as_points(self, request: Any) -> Floats:
        variables, points = len(self.run.low), _numbers(request)
        if points.ndim not in (1, 2) or points.shape[-1] != variables or not points.size:
            shapes = f"points of shape (k, {variables}), one point of shape ({variables},)"
            raise self._wrong(request, shapes)
        self._single = points.ndim == 1
        return points.reshape(-1, variables)

    def _wrong(self, request: Any, shapes: str) -> checks.BadValue:
        shape = f" of shape {shape}" if (shape := _numbers(request).shape) else ""
        return checks.BadValue(
            f"{self._name} must yield {shapes}, or circuits; got {checks.quote(request)}{shape}"
        )


class _CoroutineOfMany(_Coroutine):
    """The generator of all runs, whose points have the runs as their first axis."""

    def _as_points(self, request: Any) -> Floats:
        runs, variables, points = self.run.count, len(self.run.low), _numbers(request)
        if points.ndim != 3 or points.shape[::2] != (runs, variables) or not points.size:
            shapes = f"points of shape (runs, k, variables) = ({runs}, k, {variables})"
            raise self._wrong(request, shapes)
        self._single = False
        return points


class GeneratorSearch(Search):
    """A generator for each run. They share their generations and their batches of circuits.

    A run that wants bits waits until all do. Batch n then holds each run's n-th request, so that a
    run's bits do not depend on the runs after it, and a device gets few jobs.
    """

    def __init__(
        self,
        name: str,
        search: Callable[[Run], Requests],
        domain: Granule,
        runs: int,
        seed: int,
        budget: int,
    ) -> None:
        self._domain, self._granule = domain, domain.repeated(runs)
        self._level, self._begun = np.ones(runs, np.int64), False
        self._active: dict[int, _Coroutine] = {}
        for index in range(runs):
            rng = seeds.generator(seed, seeds.Stream.ALGORITHM, index)
            self._active[index] = _Coroutine(f"search of {name}", search, _run(domain, budget, rng))

    @property
    def done(self) -> bool:
        return not self._active

    def observe(self, run: int, points: Floats, values: Floats) -> None:
        pairs = zip(points.copy(), _comparable(values).tolist(), strict=True)
        self._active[run].run.earlier.extend(pairs)

    def circuits(self) -> Batch | None:
        coroutines = self._active.values()
        if not self._begun:  # not before: `observe` comes first
            self._begun = True
            for coroutine in coroutines:
                coroutine.begin()
        requests = [coroutine.circuits for coroutine in coroutines if coroutine.circuits]
        if not requests or any(coroutine.points is not None for coroutine in coroutines):
            return None
        return _batch(requests)

    def propose(self, bits: Bits | None) -> Proposal:
        if bits is not None:
            row = 0
            for coroutine in self._active.values():
                if own := coroutine.circuits:
                    coroutine.send(bits[row : row + len(own), : _width(own)].copy())
                    row += len(own)
        asked = {i: r.points for i, r in self._active.items() if r.points is not None}
        shape = (len(self._level), max(map(len, asked.values()), default=1))
        points, wanted = np.tile(self._domain.low, (*shape, 1)), np.zeros(shape, bool)
        for index, own_points in asked.items():
            points[index, : len(own_points)], wanted[index, : len(own_points)] = own_points, True
        points = self._domain.rounded(points)
        return Proposal(points, self._level, self._granule, None, wanted, np.zeros(shape, bool))

    def learn(self, values: Floats, running: Mask) -> None:
        values = _comparable(values)
        for index, coroutine in self._active.items():
            if running[index] and coroutine.points is not None:
                coroutine.send(values[index, : len(coroutine.points)])
        self._active = {i: r for i, r in self._active.items() if running[i] and r.waiting}


class ArraySearch(Search):
    """One generator for all runs. A run that has stopped stays in its arrays, and is not heard."""

    def __init__(
        self,
        name: str,
        search: Callable[[Run], Requests],
        domain: Granule,
        runs: int,
        seed: int,
        budget: int,
    ) -> None:
        rng = seeds.Draws(seed, seeds.Stream.ALGORITHM)
        self._name, self._runs = f"search_many of {name}", runs
        self._coroutine = _CoroutineOfMany(self._name, search, _run(domain, budget, rng, runs))
        self._domain, self._granule = domain, domain.repeated(runs)
        self._coroutine.begin()

    @property
    def done(self) -> bool:
        return not self._coroutine.waiting

    def circuits(self) -> Batch | None:
        if not (request := self._coroutine.circuits):
            return None
        if len(request) % self._runs:
            raise checks.BadValue(
                f"{self._name} must yield as many circuits for each of its {self._runs} runs; "
                f"got {len(request)}"
            )
        return _batch([request])

    def propose(self, bits: Bits | None) -> Proposal:
        if bits is not None:
            self._coroutine.send(bits.reshape(self._runs, -1, bits.shape[1]).copy())
        points, wanted = self._coroutine.points, None
        if points is None:  # it has asked for more circuits, or has ended
            points, wanted = self._granule.low, np.zeros((self._runs, 1), bool)
        points, level = self._domain.rounded(points), np.ones(self._runs, np.int64)
        return Proposal(
            points, level, self._granule, None, wanted, np.zeros(points.shape[:2], bool)
        )

    def learn(self, values: Floats, running: Mask) -> None:
        if self._coroutine.points is not None:
            self._coroutine.send(_comparable(values))


def _run(domain: Granule, budget: int, rng: Any, count: int = 1) -> Run:
    """With copies of the box, since a user's search may write into them."""
    return Run(domain.low.copy(), domain.high.copy(), domain.whole.copy(), budget, rng, count=count)


def _batch(requests: Sequence[Batch | Sequence[Circuit]]) -> Batch:
    """The circuits of these requests, in order. Arrays stay arrays, which is far quicker."""
    batches = [each for each in requests if isinstance(each, Batch)]
    if len(batches) == len(requests):
        return Batch.concatenate(batches)
    return Batch.of(pad_to_widest([circuit for each in requests for circuit in each]))


def _width(circuits: Batch | Sequence[Circuit]) -> int:
    return circuits.width if isinstance(circuits, Batch) else max(c.width for c in circuits)


def _numbers(request: Any) -> Floats:
    """A copy as an array, or one with no axes if it is none."""
    try:
        return np.array(request, np.float64)
    except (TypeError, ValueError):
        return np.empty(())


def _comparable(values: Floats) -> Floats:
    """With infinity for NaN, `<`, `min` and `argmin` never prefer a failed point."""
    return np.where(np.isnan(values), np.inf, values)
