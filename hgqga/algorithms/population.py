"""The chromosomes of many runs within one level, and the circuit that is being built of them."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hgqga import checks
from hgqga.arrays import Bits, Floats, Ints, Mask
from hgqga.fitness import best_indices
from hgqga.ir import Batch, Layer

# Orders the CNOTs by which qubits copy their partners.


def copying_layers(copies: Mask, partners: Ints) -> list[Layer]:
    """CNOTs that make each of the `copies` equal its partner. Arrays are (circuits, width).

    A qubit whose partner is a copy too waits for a later layer.

    >>> ring = copying_layers(np.ones((1, 3), bool), np.array([[2, 0, 1]]))
    >>> [layer.where[0].tolist() for layer in ring]
    [[False, True, False], [False, False, True]]
    """
    layers = []
    while (rest := Layer("CNOT", copies, controls=partners)).is_chained:
        places = partners + np.arange(0, partners.size, partners.shape[1])[:, None]  # flat indices
        ready = copies & ~copies.take(places, mode="clip")
        if ready.any():
            layers.append(Layer("CNOT", ready, controls=partners))
        copies = copies & ~(ready if ready.any() else _first_of_circles(copies, places))
    return [*layers, rest]


def _first_of_circles(copies: Mask, places: Ints) -> Mask:
    """The qubits that come back to themselves, from partner to partner, past no earlier qubit."""
    own = np.arange(copies.size).reshape(copies.shape)
    first, walking, ahead = np.zeros_like(copies), copies, places
    for _ in range(np.count_nonzero(copies, axis=1).max()):  # no circle is longer
        first |= walking & (ahead == own)
        walking, ahead = walking & (ahead > own), places.take(ahead, mode="clip")
    return first


# The chromosomes of many runs within one level, and the circuit that is being built of them.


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

    # Uniform numbers from 0 to 1, new in each generation. The published steps use no others.
    chance: Floats
    order: Floats  # (runs, chromosomes)

    def __init__(self, shape: tuple[int, int, int], level: int) -> None:
        self.shape, self.level = shape, level
        self.generation = 0  # within the level
        self.memory: dict[str, Any] = {}  # for whatever a step keeps until the level ends
        self._theta: Floats = np.zeros(shape)
        self._register = (shape[0], shape[1] * shape[2])  # chromosome follows chromosome
        self._clear_circuit()

    def _clear_circuit(self) -> None:
        self._fixed = np.zeros(self.shape, bool)
        self._gates: list[Layer] = []
        self._links: tuple[Mask, Ints] | None = None  # the entangled qubits, and their partners
        self._cnots: list[Layer] = []

    @property
    def _unprepared(self) -> Mask:
        """The qubits that get no H and RY(θ)."""
        found = self._fixed
        for layer in self._cnots:
            found = found | layer.where.reshape(self.shape)
        return found

    @property
    def theta(self) -> Floats:
        """The stored angles, which last from one generation to the next."""
        return self._theta

    @theta.setter
    def theta(self, angles: ArrayLike) -> None:
        self._theta[...] = self._per_qubit("the angles", angles, np.float64)

    @property
    def free(self) -> Mask:
        """The qubits that are left to mutation: not the best's, not fixed and not entangled."""
        return ~(self._unprepared | self.elite)

    def rotate(self, where: ArrayLike, angles: ArrayLike | Callable[[Floats], Floats]) -> None:
        """Give these qubits one more RY. Their stored angles move with it.

        `angles` may be a function of those stored angles, which come as a flat array.
        """
        where = self._per_qubit("`where` of rotate", where, np.bool_)
        if callable(angles):
            turns = np.zeros(self.shape)
            turns[where] = angles(self._theta[where])
        else:
            turns = np.where(where, self._per_qubit("the angles of rotate", angles, np.float64), 0)
        self._theta += turns
        self._gates.append(Layer("RY", self._in_register(where), turns.reshape(self._register)))

    def flip(self, where: ArrayLike) -> None:
        """Give these qubits an X, which inverts their bits in this generation alone."""
        where = self._per_qubit("`where` of flip", where, np.bool_)
        self._gates.append(Layer("X", self._in_register(where)))

    def fix(self, where: ArrayLike, bits: ArrayLike) -> None:
        """Prepare these qubits as exactly these bits. Their stored angles stay."""
        where = self._per_qubit("`where` of fix", where, np.bool_)
        self._fixed |= where
        self.flip(where & self._per_qubit("the bits of fix", bits, np.bool_))

    def entangle(self, where: ArrayLike, source: ArrayLike) -> None:
        """Make each of these qubits a copy of its like in the chromosome `source`, by a CNOT.

        It inherits that qubit's angle. `source` is (runs,), (runs, chromosomes), or one for each.
        A source may itself be a copy. Of qubits that copy in a circle, the first stays as it is.
        """
        where = self._in_register(self._per_qubit("`where` of entangle", where, np.bool_))
        source = self._per_qubit("the source of entangle", source, np.int64).reshape(self._register)
        length, width = self.shape[2], self._register[1]
        partners = source * length + np.arange(width) % length
        if earlier := self._links:  # a qubit's latest partner counts
            self._links = earlier[0] | where, np.where(where, partners, earlier[1])
        else:
            self._links = where, partners
        self._cnots = copying_layers(*self._links)
        for layer in self._cnots:
            controls, targets = layer.links
            new = where.take(targets) if earlier else slice(None)
            self._theta.put(targets[new], self._theta.take(controls[new]))

    def circuits(self) -> Batch:
        """One circuit for each run. The CNOTs come last, so they copy what is measured."""
        prepared, angles = self._in_register(~self._unprepared), self._in_register(self._theta)
        for layer in self._gates:
            if layer.angles is not None:  # the stored angles have it, but it follows as a gate
                angles -= layer.angles
        layers = [Layer("H", prepared), Layer("RY", prepared, angles), *self._gates, *self._cnots]
        return Batch(*self._register, layers)

    def advance(self, measured: Bits, fitness: Floats) -> None:
        """Take a generation's bits and values, and begin the next generation's circuit."""
        self.measured, self.fitness = measured, fitness
        self.best, self.found = best_indices(fitness)
        is_best = np.zeros(fitness.shape, bool)
        is_best[np.arange(len(fitness)), self.best] = self.found
        self.elite = is_best[..., None].repeat(self.shape[2], axis=2)
        self.generation += 1
        self._clear_circuit()

    def _in_register(self, array: NDArray[Any]) -> NDArray[Any]:
        """A copy with a row for each circuit, since a step may go on to change its own array."""
        return array.copy().reshape(self._register)

    def _per_qubit(self, what: str, given: ArrayLike, kind: type[Any]) -> NDArray[Any]:
        """An entry for each qubit, from one for each qubit, chromosome or run, or for all."""
        array = np.asarray(given)
        if array.shape == self.shape and array.dtype == kind:
            return array
        shape = array.shape + (1,) * (3 - array.ndim)
        numeric = array.ndim <= 3 and array.dtype.kind in "biuf"
        if numeric and (kind is not np.bool_ or np.isin(array, (0, 1)).all()):
            with contextlib.suppress(ValueError):  # it does not broadcast
                return np.full(self.shape, array.reshape(shape), kind)
        content = "true or false" if kind is np.bool_ else "numbers"
        found = f"{array.dtype} of shape {array.shape}" if array.ndim else checks.quote(given)
        raise checks.BadValue(
            f"{what} must be {content} of shape (runs, chromosomes, length) = {self.shape}, "
            f"or of the first axes of that; got {found}"
        )
