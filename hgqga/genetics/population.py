"""The chromosomes of many runs within one level, and the circuit that is being built of them."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hgqga import checks
from hgqga.arrays import Bits, Floats, Ints, Mask
from hgqga.genetics.selection import best_of
from hgqga.ir import Batch, Layer


class Population:
    """What HGQGA's steps work on. Arrays are (runs, chromosomes, length) unless they say otherwise.

    A qubit is prepared by H then RY(θ), which gives P(1) = (1 + sin θ) / 2. A step may write into
    `theta`, and add gates with `rotate`, `flip`, `fix` and `entangle`.
    """

    # The generation before this one. `first_angles` comes too early for these.
    measured: Bits
    fitness: Floats  # (runs, chromosomes); lower is better
    best: Ints  # (runs,), the index of the best chromosome
    found: Mask  # (runs,), false for a run that saw only NaN, and so has no best
    elite: Mask  # the qubits of the best chromosomes
    best_rows: Ints  # `best`, counted through all the runs' chromosomes
    lost: Ints  # the runs that have no best

    # The uniform numbers of the published steps, new in each generation.
    chance: Floats
    order: Floats  # (runs, chromosomes)

    def __init__(self, shape: tuple[int, int, int], level: int) -> None:
        self.shape, self.level = shape, level
        self.generation = 0  # within the level
        self.memory: dict[str, Any] = {}  # for whatever a step keeps until the level ends
        self._theta: Floats = np.zeros(shape)
        self._flat = self._theta.reshape(-1)
        self._first_rows, self._positions, self._off_and_on = _layout(*shape)
        self._register = (shape[0], shape[1] * shape[2])  # chromosome follows chromosome
        self._clear()

    def _clear(self) -> None:
        self._unprepared = np.zeros(self.shape, bool)
        self._gates: list[Layer] = []
        self._links: list[Layer] = []
        self._turns: list[tuple[Ints, Floats]] = []

    @property
    def theta(self) -> Floats:
        """The stored angles, which last from one generation to the next."""
        return self._theta

    @theta.setter
    def theta(self, angles: ArrayLike) -> None:
        self._theta[...] = self._spread("the angles", angles, np.float64)

    @property
    def free(self) -> Mask:
        """The qubits that are left to mutation: not the best's, not fixed and not entangled."""
        return ~(self._unprepared | self.elite)

    def rotate(self, where: ArrayLike, angles: ArrayLike | Callable[[Floats], Floats]) -> None:
        """Give these qubits one more RY. Their stored angles move with it.

        `angles` may be a function of those stored angles, which come as a flat array.
        """
        where = self._spread("`where` of rotate", where, np.bool_).reshape(self._register)
        places = where.ravel().nonzero()[0]
        stored = self._flat[places]
        if callable(angles):
            own = angles(stored)
        else:
            own = self._spread("the angles of rotate", angles, np.float64).take(places)
        turns = np.zeros(where.size)
        turns[places], self._flat[places] = own, stored + own
        self._turns.append((places, own))
        self._gates.append(Layer("RY", where.copy(), turns.reshape(self._register)))

    def flip(self, where: ArrayLike) -> None:
        """Give these qubits an X, which inverts their bits in this generation alone."""
        where = self._spread("`where` of flip", where, np.bool_)
        self._gates.append(Layer("X", where.reshape(self._register).copy()))

    def fix(self, where: ArrayLike, bits: ArrayLike) -> None:
        """Prepare these qubits as exactly these bits. Their stored angles stay."""
        where = self._spread("`where` of fix", where, np.bool_)
        self._unprepared |= where
        self.flip(where & self._spread("the bits of fix", bits, np.bool_))

    def entangle(self, where: ArrayLike, source: ArrayLike) -> None:
        """Make each of these qubits a copy of its like in the chromosome `source`, by a CNOT.

        It inherits that qubit's angle. `source` is (runs,), (runs, chromosomes), or one for each.
        """
        where = self._spread("`where` of entangle", where, np.bool_)
        source = np.asarray(source)
        if source.shape == self.shape[:1]:
            sources = source[:, None]
        else:
            sources = self._spread("the source of entangle", source, np.int64).reshape(
                self._register
            )
        controls = sources * self.shape[2] + self._positions
        layer = Layer("CNOT", where.reshape(self._register).copy(), controls=controls)
        origins, targets = layer.links
        self._flat[targets] = self._flat[origins]
        self._unprepared |= where
        self._links.append(layer)

    def _spread(self, what: str, given: ArrayLike, kind: type[Any]) -> NDArray[Any]:
        """An entry for each qubit, from one for each qubit, chromosome or run, or for all."""
        array = np.asarray(given)
        if array.shape == self.shape and array.dtype.type is kind:
            return array
        if array.dtype.kind in "biuf" and (kind is not np.bool_ or np.isin(array, (0, 1)).all()):
            padded = array.shape + (1,) * (3 - array.ndim)
            if len(padded) == 3 and all(
                n in (1, m) for n, m in zip(padded, self.shape, strict=True)
            ):
                return np.broadcast_to(array.astype(kind).reshape(padded), self.shape)
        content = "true or false" if kind is np.bool_ else "numbers"
        found = f"{array.dtype} of shape {array.shape}" if array.ndim else checks.shown(given)
        raise checks.BadValue(
            f"{what} must be {content} of shape (runs, chromosomes, length) = {self.shape}, "
            f"or of the first axes of that; got {found}"
        )

    def circuits(self) -> Batch:
        """One circuit for each run. The CNOTs come last, so they copy what is measured."""
        prepared, first = ~self._unprepared.reshape(self._register), self._flat.copy()
        for places, turn in self._turns:  # these gates come after the preparation
            first[places] -= turn
        first = first.reshape(self._register)
        layers = [Layer("H", prepared), Layer("RY", prepared, first), *self._gates, *self._links]
        return Batch(*self._register, layers)

    def succeed(self, measured: Bits, fitness: Floats) -> None:
        """Take a generation's outcome, and begin the next circuit."""
        self.measured, self.fitness = measured, fitness
        self.best, self.found = best_of(fitness)
        self.best_rows, self.lost = self._first_rows + self.best, (~self.found).nonzero()[0]
        is_best = np.zeros(fitness.size, np.intp)
        is_best[self.best_rows] = self.found
        self.elite = self._off_and_on.take(is_best, axis=0).reshape(self.shape)
        self.generation += 1
        self._clear()


@functools.lru_cache(maxsize=4)
def _layout(runs: int, chromosomes: int, length: int) -> tuple[Ints, Ints, Mask]:
    """Each run's first chromosome, each qubit's position in its own, and two rows of a mask."""
    positions = np.arange(chromosomes * length) % length
    return np.arange(runs) * chromosomes, positions, np.array([[False] * length, [True] * length])


def put_rows(table: NDArray[Any], rows: Ints, values: NDArray[Any]) -> None:
    """`table[rows] = values`. Many short rows move several times faster as one item each."""
    if len(rows) < 64:
        table[rows] = values
    else:
        item = np.dtype((np.void, table.strides[0]))
        table.view(item)[:, 0][rows] = values.view(item)[:, 0]
