"""Runs algorithms that are written as generators: `Algorithm.search` and `search_many`.

Such a generator is given a `Run`, and yields *requests*: points, to be sent their values, or
circuits, to be sent their bits. `GeneratorSearch` and `ArraySearch` adapt it to the `Search` that
the loop drives.
"""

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
from hgqga.ir.batch import MAX_QUBITS, BatchWithShots
from hgqga.ir.circuit import pad_to_widest

Requests = Generator[Any, Any, object]  # it yields points or circuits, and is sent values or bits
Circuits = Batch | Sequence[Circuit]


@dataclass(frozen=True)
class SampleRequest:
    """What `Run.sample` returns for a search to yield: circuits, and the shots wanted of each."""

    circuits: Circuits | Circuit
    shots: int


@dataclass(frozen=True, eq=False)
class Run:
    """The bounds, budget and random generator that a user's search method receives.

    `search` gets one for each run, and `search_many` one for all runs together. Fixed variables are
    left out, so the arrays have an entry for each free variable.

    Attributes:
        low: the lower bounds.
        high: the upper bounds.
        whole: True for each integer variable.
        budget: the most evaluations that a run had left when the search began.
        rng: the generator from which to take all random numbers. In `search_many`, give each draw
            the runs as its first axis.
        earlier: `(x, value)` pairs that were evaluated before the search began, such as `x0`. It is
            empty in `search_many`.
        count: the number of runs in `search_many`, and 1 in `search`.
    """

    low: Floats
    high: Floats
    whole: Mask
    budget: int
    rng: np.random.Generator
    earlier: list[tuple[Floats, float]] = field(default_factory=list)
    count: int = 1

    def point(self, fraction: ArrayLike) -> Floats:
        """Return the points that lie `fraction` of the way from `low` to `high`.

        Args:
            fraction: numbers from 0 to 1, with the variables as the last axis. Others are clipped.

        Returns:
            Points within the bounds, with each integer variable rounded.
        """
        return Granule(self.low, self.high, self.whole).point(np.clip(fraction, 0.0, 1.0))

    def sample(self, circuits: Circuits | Circuit, shots: int = 1) -> SampleRequest:
        """Ask for every shot of some circuits, as in `bits = yield run.sample(circuits, shots=9)`.

        Args:
            circuits: a `Batch`, a list of circuits, or one circuit.
            shots: how often to run each circuit.

        Returns:
            The request to yield. The `yield` returns bits of shape (circuits, shots, width), or
            (shots, width) for one circuit. In `search_many` the runs come in front.
        """
        if not _is_circuits(circuits):
            raise checks.BadType(
                "run.sample takes a Batch, a Circuit or a list of one or more Circuits, got "
                f"{checks.quote(circuits)}"
            )
        return SampleRequest(circuits, checks.whole("shots", shots, 1))

    def encoding(self, bits: int) -> "Encoding":
        """Return HGQGA's Gray code for these variables, which turns bit strings into points.

        Args:
            bits: the number of bits of a real variable. An integer one gets as many as it needs.

        Returns:
            An object with the `length` of a chromosome, and a method `decode(chromosomes)`.
        """
        bits = checks.whole("bits", bits, 1, MAX_BITS)
        ranges = zip(self.low, self.high, self.whole, strict=True)
        counts = [int(high - low).bit_length() if whole else bits for low, high, whole in ranges]
        return Encoding(GrayCode(counts), Granule(self.low, self.high, self.whole))


class Encoding:
    """Decodes chromosomes, which hold one variable after another in Gray code, into points.

    If every variable is a bit, a chromosome decodes to itself.

    Attributes:
        length: the number of bits in a chromosome.
    """

    def __init__(self, code: GrayCode, box: Granule) -> None:
        self._code, self._box, self.length = code, box, code.length

    def decode(self, chromosomes: ArrayLike) -> Floats:
        """Convert chromosomes to the points that they encode.

        Args:
            chromosomes: bits, with shape (..., length).

        Returns:
            Points within the bounds, with shape (..., variables).
        """
        return self._box.point(self._code.decode(np.asarray(chromosomes)) / self._code.largest)


class _Coroutine:
    """Drives a user's generator, and holds what it last yielded: `points` or `circuits`."""

    def __init__(self, name: str, search: Callable[[Run], Requests], run: Run) -> None:
        self.run, self._name, self._search = run, name, search
        self.points: Floats | None = None
        self.circuits: Circuits = ()
        self.shots: int | None = None  # of the circuits, or None for one outcome of each
        self._generator: Requests | None = None
        self._is_single = False  # it yielded one point or circuit, and not a sequence of them

    @property
    def has_request(self) -> bool:
        """True if the generator waits for values or bits, and False once it has ended."""
        return self.points is not None or bool(self.circuits)

    def begin(self) -> None:
        """Start the generator, and run it to its first request."""
        self._generator = self._search(self.run)
        if not inspect.isgenerator(self._generator):
            raise checks.BadType(
                f"{self._name} must yield its points, as in `values = yield points`; "
                f"it returned {checks.quote(self._generator)}"
            )
        self._advance(None)
        if not self.has_request and not self.run.earlier:
            raise checks.BadValue(f"{self._name} ended before it yielded any point")

    def send(self, answers: Floats | Bits) -> None:
        """Send the generator the values or bits that it asked for, and take its next request."""
        if self._is_single:
            self._advance(answers[0] if self.circuits else float(answers[0]))
        else:
            self._advance(answers)

    def _advance(self, answer: object) -> None:
        assert self._generator is not None
        self.points, self.circuits, self.shots = None, (), None
        try:
            request = self._generator.send(answer)
        except StopIteration:
            return
        if isinstance(request, SampleRequest):
            self.shots = request.shots
            request = request.circuits
        if _is_circuits(request):
            self._is_single = isinstance(request, Circuit)
            self.circuits = [request] if self._is_single else request
        else:
            self.points = self._as_points(request)

    def _as_points(self, request: Any) -> Floats:
        """Convert what the generator yielded to points (k, variables). Raise on a wrong shape."""
        variables, points = len(self.run.low), _to_floats(request)
        if points.ndim not in (1, 2) or points.shape[-1] != variables or not points.size:
            shapes = f"points of shape (k, {variables}), one point of shape ({variables},)"
            raise self._request_error(request, shapes)
        self._is_single = points.ndim == 1
        return points.reshape(-1, variables)

    def _request_error(self, request: Any, allowed_shapes: str) -> checks.BadValue:
        actual = checks.quote(request)
        if shape := _to_floats(request).shape:
            actual += f" of shape {shape}"
        return checks.BadValue(
            f"{self._name} must yield {allowed_shapes}, or circuits; got {actual}"
        )


class _ArrayCoroutine(_Coroutine):
    """Drives a user's generator that yields points for all runs at once, (runs, k, variables)."""

    def _as_points(self, request: Any) -> Floats:
        runs, variables, points = self.run.count, len(self.run.low), _to_floats(request)
        if points.ndim != 3 or points.shape[::2] != (runs, variables) or not points.size:
            shapes = f"points of shape (runs, k, variables) = ({runs}, k, {variables})"
            raise self._request_error(request, shapes)
        self._is_single = False
        return points


class GeneratorSearch(Search):
    """A search that drives one `search` generator for each run, and combines their requests.

    A run that wants bits waits until all do. Batch n then holds each run's n-th request for bits,
    so that a run's bits do not depend on the runs after it, and a device gets few jobs. If the
    requests differ in their shots, the batch has the most that any asks for.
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
        self._level, self._has_begun = np.ones(runs, np.int64), False
        self._active: dict[int, _Coroutine] = {}  # by the index of the run
        for index in range(runs):
            run = _new_run(domain, budget, seeds.generator(seed, seeds.Stream.ALGORITHM, index))
            self._active[index] = _Coroutine(f"search of {name}", search, run)

    @property
    def done(self) -> bool:
        return not self._active

    def observe(self, run: int, points: Floats, values: Floats) -> None:
        pairs = zip(points.copy(), _nan_to_infinity(values).tolist(), strict=True)
        self._active[run].run.earlier.extend(pairs)

    def circuits(self) -> Batch | None:
        coroutines = self._active.values()
        if not self._has_begun:  # not in `__init__`, since `observe` must fill `run.earlier` first
            self._has_begun = True
            for coroutine in coroutines:
                coroutine.begin()
        waiting = [coroutine for coroutine in coroutines if coroutine.circuits]
        if not waiting or any(coroutine.points is not None for coroutine in coroutines):
            return None
        return _to_batch(waiting)

    def propose(self, bits: Bits | None) -> Proposal:
        if bits is not None:
            row, by_shot = 0, bits.reshape(len(bits), -1, bits.shape[-1])
            for coroutine in self._active.values():
                if circuits := coroutine.circuits:
                    shots = 0 if coroutine.shots is None else slice(coroutine.shots)
                    rows, qubits = slice(row, row + len(circuits)), slice(_width(circuits))
                    coroutine.send(by_shot[rows, shots, qubits].copy())
                    row += len(circuits)
        requests = {
            index: coroutine.points
            for index, coroutine in self._active.items()
            if coroutine.points is not None
        }
        # Runs with fewer points than others are padded with points that are not wanted.
        shape = (len(self._level), max(map(len, requests.values()), default=1))
        points, wanted = np.tile(self._domain.low, (*shape, 1)), np.zeros(shape, bool)
        for index, request in requests.items():
            points[index, : len(request)] = request
            wanted[index, : len(request)] = True
        points, sampled = self._domain.rounded(points), np.zeros(shape, bool)
        return Proposal(points, self._level, self._granule, wanted=wanted, sampled=sampled)

    def learn(self, values: Floats, running: Mask) -> None:
        values = _nan_to_infinity(values)
        for index, coroutine in self._active.items():
            if running[index] and coroutine.points is not None:
                coroutine.send(values[index, : len(coroutine.points)])
        self._active = {
            index: coroutine
            for index, coroutine in self._active.items()
            if running[index] and coroutine.has_request
        }


class ArraySearch(Search):
    """A search that drives one `search_many` generator, which moves all runs at once as arrays.

    A run that has stopped stays in the arrays, but its points are no longer evaluated.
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
        run = _new_run(domain, budget, seeds.Draws(seed, seeds.Stream.ALGORITHM), runs)
        self._name, self._runs = f"search_many of {name}", runs
        self._coroutine = _ArrayCoroutine(self._name, search, run)
        self._domain, self._granule = domain, domain.repeated(runs)
        self._coroutine.begin()

    @property
    def done(self) -> bool:
        return not self._coroutine.has_request

    def circuits(self) -> Batch | None:
        if not (request := self._coroutine.circuits):
            return None
        if len(request) % self._runs:
            raise checks.BadValue(
                f"{self._name} must yield as many circuits for each of its {self._runs} runs; "
                f"got {len(request)}"
            )
        return _to_batch([self._coroutine])

    def propose(self, bits: Bits | None) -> Proposal:
        if bits is not None:
            self._coroutine.send(bits.reshape(self._runs, -1, *bits.shape[1:]).copy())
        points, wanted = self._coroutine.points, None
        if points is None:  # it has asked for more circuits, or has ended
            points, wanted = self._granule.low, np.zeros((self._runs, 1), bool)
        points, level = self._domain.rounded(points), np.ones(self._runs, np.int64)
        sampled = np.zeros(points.shape[:2], bool)
        return Proposal(points, level, self._granule, wanted=wanted, sampled=sampled)

    def learn(self, values: Floats, running: Mask) -> None:
        if self._coroutine.points is not None:
            self._coroutine.send(_nan_to_infinity(values))


def _new_run(domain: Granule, budget: int, rng: Any, count: int = 1) -> Run:
    """Bundle the bounds, budget and random generator that a user's search gets for `count` runs.

    The arrays are copies, since the search may change them.
    """
    return Run(domain.low.copy(), domain.high.copy(), domain.whole.copy(), budget, rng, count=count)


def _is_circuits(request: object) -> bool:
    """Return True if a request is a batch, a circuit, or a list of one or more circuits."""
    items = request if isinstance(request, list | tuple) else [request]
    all_circuits = bool(items) and all(isinstance(item, Circuit) for item in items)
    return all_circuits or isinstance(request, Batch)


def _to_batch(coroutines: Sequence[_Coroutine]) -> Batch:
    """Join the circuits that these generators have asked for into one batch, in order."""
    requests = [coroutine.circuits for coroutine in coroutines]
    batches = [request for request in requests if isinstance(request, Batch)]
    if len(batches) == len(requests):  # far quicker than going through `Gate` objects
        batch = Batch.joined(batches)
    else:
        batch = Batch.of(pad_to_widest([circuit for request in requests for circuit in request]))
    if not (shots := max(coroutine.shots or 0 for coroutine in coroutines)):
        return batch
    checks.whole("circuits × qubits × shots", batch.size * batch.width * shots, 1, MAX_QUBITS)
    return BatchWithShots(batch.size, batch.width, batch.layers, shots)


def _width(circuits: Circuits) -> int:
    return circuits.width if isinstance(circuits, Batch) else max(c.width for c in circuits)


def _to_floats(request: Any) -> Floats:
    """Copy what a generator yielded into floats, or return an array with no axes if that fails."""
    try:
        return np.array(request, np.float64)
    except (TypeError, ValueError):
        return np.empty(())


def _nan_to_infinity(values: Floats) -> Floats:
    """Replace NaN by infinity, so that `<`, `min` and `argmin` never prefer a failed point."""
    return np.where(np.isnan(values), np.inf, values)
