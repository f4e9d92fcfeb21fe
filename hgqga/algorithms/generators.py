"""Runs that are written one at a time, as generators, and move in lockstep all the same."""

import inspect
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hgqga import checks, seeds
from hgqga.algorithms.search import Proposal, Search
from hgqga.arrays import Bits, Floats, Mask
from hgqga.genetics.granule import Granule
from hgqga.ir import Batch, Circuit

Requests = Generator[Any, Any, object]  # it yields points or circuits, and is sent values or bits


@dataclass(frozen=True, eq=False)
class Run:
    """What `Algorithm.search` knows of its run. Arrays have an entry for each free variable."""

    low: Floats
    high: Floats
    whole: Mask  # the variables that take whole numbers
    budget: int  # the most evaluations that were left when the search began
    rng: np.random.Generator  # this run's own
    earlier: list[tuple[Floats, float]] = field(default_factory=list)  # x0, with its value

    def point(self, fraction: ArrayLike) -> Floats:
        """The point, or points, `fraction` of the way from `low` to `high`, and never outside."""
        return Granule(self.low, self.high, self.whole).point(np.clip(fraction, 0.0, 1.0))


class _Coroutine:
    """One run's generator, and what it waits for: values of `points`, or bits of `circuits`."""

    def __init__(self, name: str, search: Callable[[Run], Requests], run: Run) -> None:
        self.run, self._name, self._search = run, name, search
        self.points: Floats | None = None
        self.circuits: list[Circuit] = []
        self._generator: Requests | None = None
        self._single = False

    @property
    def waiting(self) -> bool:
        """False once the run has ended."""
        return self.points is not None or bool(self.circuits)

    def begin(self) -> None:
        """Go as far as the first request."""
        self._generator = self._search(self.run)
        if not inspect.isgenerator(self._generator):
            raise checks.BadType(
                f"search of {self._name} must yield its points, as in `values = yield points`; "
                f"it returned {checks.shown(self._generator)}"
            )
        self._advance(None)
        if not self.waiting and not self.run.earlier:
            raise checks.BadValue(f"search of {self._name} ended before it yielded any point")

    def send(self, answers: Floats | Bits) -> None:
        """Answer the request, and go as far as the next."""
        if self._single:
            self._advance(answers[0] if self.circuits else float(answers[0]))
        else:
            self._advance(answers)

    def _advance(self, answer: object) -> None:
        assert self._generator is not None
        self.points, self.circuits = None, []
        try:
            request = self._generator.send(answer)
        except StopIteration:
            return
        many = list(request) if isinstance(request, list | tuple | Batch) else [request]
        if many and all(isinstance(each, Circuit) for each in many):
            self.circuits, self._single = many, isinstance(request, Circuit)
        else:
            self.points = self._as_points(request)

    def _as_points(self, request: Any) -> Floats:
        variables = len(self.run.low)
        try:
            points = np.array(request, np.float64)
        except (TypeError, ValueError):
            points = np.empty(())
        if points.ndim not in (1, 2) or points.shape[-1] != variables or not points.size:
            shape = f" of shape {points.shape}" if points.ndim else ""
            raise checks.BadValue(
                f"search of {self._name} must yield points of shape (k, {variables}), one point "
                f"of shape ({variables},), or circuits; got {checks.shown(request)}{shape}"
            )
        self._single = points.ndim == 1
        return np.where(self.run.whole, np.rint(points) + 0.0, points).reshape(-1, variables)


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
            run = Run(domain.low.copy(), domain.high.copy(), domain.whole.copy(), budget, rng)
            self._active[index] = _Coroutine(name, search, run)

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
        circuits = [circuit for coroutine in coroutines for circuit in coroutine.circuits]
        if not circuits or any(coroutine.points is not None for coroutine in coroutines):
            return None
        width = max(circuit.width for circuit in circuits)
        return Batch.of([c if c.width == width else Circuit(width, c.gates) for c in circuits])

    def propose(self, bits: Bits | None) -> Proposal:
        if bits is not None:
            row = 0
            for coroutine in self._active.values():
                if own := coroutine.circuits:
                    coroutine.send(bits[row : row + len(own), : max(c.width for c in own)].copy())
                    row += len(own)
        asked = {i: r.points for i, r in self._active.items() if r.points is not None}
        shape = (len(self._level), max(map(len, asked.values()), default=1))
        points, wanted = np.tile(self._domain.low, (*shape, 1)), np.zeros(shape, bool)
        for index, own_points in asked.items():
            points[index, : len(own_points)], wanted[index, : len(own_points)] = own_points, True
        return Proposal(points, self._level, self._granule, None, wanted, np.zeros(shape, bool))

    def learn(self, values: Floats, running: Mask) -> None:
        values = _comparable(values)
        for index, coroutine in self._active.items():
            if running[index] and coroutine.points is not None:
                coroutine.send(values[index, : len(coroutine.points)])
        self._active = {i: r for i, r in self._active.items() if running[i] and r.waiting}


def _comparable(values: Floats) -> Floats:
    """With infinity for NaN, `<`, `min` and `argmin` never prefer a failed point."""
    return np.where(np.isnan(values), np.inf, values)
