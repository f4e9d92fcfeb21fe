"""What the loop asks of an algorithm.

A search gives circuits, takes bits, gives points and takes values, for many runs in lockstep. It
does no I/O, always minimises, and sees only the variables that are free to move.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from hgqga import checks
from hgqga.algorithms.domain import Granule
from hgqga.arrays import Bits, Floats, Ints, Mask
from hgqga.ir import Batch

MAX_EMPTY_GENERATIONS = 1000  # in a row; the budget cannot end a search that proposes no points


@dataclass(frozen=True, eq=False)
class Proposal:
    """The points that an algorithm proposes for one generation of every run.

    The loop keeps the arrays, so an algorithm must not change them afterwards.
    """

    points: Floats  # (runs, k, variables)
    level: Ints  # (runs,), from 1
    granule: Granule  # low and high are (runs, 1, variables)
    chromosomes: Bits | None = None  # (runs, k, length), if the points were decoded from bits
    wanted: Mask | None = None  # (runs, k), if some runs have fewer than k points
    sampled: Mask | None = None  # (runs, k), if only some points came from circuits


class Search(ABC):
    """The state of several runs of an algorithm, which move in lockstep.

    Each generation is a call of `circuits`, then `propose`, then `learn`.
    """

    @property
    @abstractmethod
    def done(self) -> bool:
        """True if no run has anything more to propose. The loop also stops at the budget."""

    @abstractmethod
    def circuits(self) -> Batch | None:
        """Return this generation's circuits, ordered by run, or None if there are none."""

    @abstractmethod
    def propose(self, bits: Bits | None) -> Proposal:
        """Return this generation's points, given one outcome (circuits, width) of each circuit.

        For a `BatchWithShots`, `bits` holds every shot, as (circuits, shots, width).
        """

    @abstractmethod
    def learn(self, values: Floats, running: Mask) -> None:
        """Update the search with the proposed points' values (runs, k), ready for the next ones.

        Runs outside `running` have stopped for good.
        """

    def observe(self, run: int, points: Floats, values: Floats) -> None:  # noqa: B027
        """Give the run numbered `run` some evaluations that it did not propose itself.

        `points` is (k, variables), and `values` is (k,). They come before the first generation: the
        user's `prior`, and then `x0` or, on resuming, what the run has evaluated so far.
        """


class CheckedSearch(Search):
    """Wraps a user's search, and raises a clear error if it returns invalid circuits or points."""

    def __init__(self, name: str, search: Search, domain: Granule, runs: int) -> None:
        self._name, self._search, self._domain = name, search, domain
        if not isinstance(search, Search):
            raise self._error("return a Search from start", checks.quote(search))
        self._running, self._empty_generations = np.ones(runs, bool), 0
        self._bounds = checks.quote(np.column_stack([domain.low, domain.high]))

    @property
    def done(self) -> bool:
        return self._search.done

    def observe(self, run: int, points: Floats, values: Floats) -> None:
        self._search.observe(run, points, values)

    def circuits(self) -> Batch | None:
        batch = self._search.circuits()
        if batch is None:
            return None
        if not isinstance(batch, Batch):
            raise self._error("give its circuits as a Batch", checks.quote(batch))
        for layer in batch.layers:
            angles = np.empty(0) if layer.angles is None else layer.angles[layer.where]
            if not np.isfinite(angles).all():
                raise self._error("keep its angles finite", str(angles[~np.isfinite(angles)][0]))
        return batch

    def propose(self, bits: Bits | None) -> Proposal:
        proposal = self._search.propose(bits)
        wanted = self._wanted(proposal)
        self._check_points(proposal.points[wanted])
        self._empty_generations = 0 if wanted.any() else self._empty_generations + 1
        if self._empty_generations >= MAX_EMPTY_GENERATIONS:
            found = f"{MAX_EMPTY_GENERATIONS:,} generations with no point"
            raise self._error("propose points or end", found)
        return proposal

    def learn(self, values: Floats, running: Mask) -> None:
        self._running = running
        self._search.learn(values, running)

    def _wanted(self, proposal: Proposal) -> Mask:
        """Check a proposal's shapes, and return a mask of the points that will be evaluated."""
        if not isinstance(proposal, Proposal):
            raise self._error("return a Proposal from propose", checks.quote(proposal))
        runs, variables = len(self._running), len(self._domain.low)
        shape: tuple[int, ...] = getattr(proposal.points, "shape", ())
        if len(shape) != 3 or (shape[0], shape[2]) != (runs, variables) or not shape[1]:
            rule = f"propose an array of shape (runs, k, variables) = ({runs}, k, {variables})"
            raise self._error(rule, f"shape {shape}" if shape else checks.quote(proposal.points))
        for key, needed in ("level", (runs,)), ("wanted", shape[:2]), ("sampled", shape[:2]):
            array = getattr(proposal, key)
            if array is not None and np.shape(array) != needed:
                raise self._error(f"give `{key}` the shape {needed}", str(np.shape(array)))
        wanted = np.ones(shape[:2], bool) if proposal.wanted is None else proposal.wanted
        return wanted & self._running[:, None]

    def _check_points(self, points: Floats) -> None:
        low, high, whole = self._domain.low, self._domain.high, self._domain.whole
        for rule, broken in (
            ("propose numbers and no NaN", np.isnan(points)),
            (f"keep its points within the bounds {self._bounds}", (points < low) | (points > high)),
            ("give an integer variable whole numbers", whole & (points != np.rint(points))),
        ):
            if broken.any():
                raise self._error(rule, f"the point {checks.quote(points[broken.any(axis=1)][0])}")

    def _error(self, rule: str, found: str) -> checks.BadValue:
        return checks.BadValue(f"the algorithm {self._name} must {rule}; got {found}")
