"""`Population`: the chromosomes on which HGQGA's steps work, and the circuits that they build.

A chromosome is a row of qubits. One circuit holds all the chromosomes of a run, one after another.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hgqga import checks
from hgqga.arrays import Bits, Floats, Ints, Mask
from hgqga.fitness import best_indices
from hgqga.ir import Batch, Layer


class Population:
    """The chromosomes of all runs within one level of HGQGA, as its replaceable steps see them.

    A qubit is prepared by H then RY(θ), which gives P(1) = (1 + sin θ) / 2. A step may write into
    `theta`, and add gates to this generation's circuit with `rotate`, `flip`, `fix` and `entangle`.
    Each argument of those has an entry for each qubit, chromosome or run, or is one value for all.

    Arrays have the shape `shape`, unless noted. The five attributes from `measured` to `elite`
    describe the previous generation, so they do not exist yet when `first_angles` is called.

    Attributes:
        shape: (runs, chromosomes, length), where `length` is the number of a chromosome's qubits.
        level: the number of the level, from 1.
        generation: the number of the generation within the level, from 0.
        memory: a dict for a step's own state, which lasts until the level ends.
        measured: the measured bits.
        fitness: the chromosomes' values, (runs, chromosomes). Lower is better.
        best: the index of each run's best chromosome, (runs,).
        found: False for a run whose values were all NaN, and which so has no best, (runs,).
        elite: True for the qubits of each run's best chromosome.
        chance: a uniform random number from 0 to 1 for each qubit, new in each generation.
        order: such a number for each chromosome, (runs, chromosomes). The published steps use no
            other random numbers than `chance` and `order`.
    """

    measured: Bits
    fitness: Floats
    best: Ints
    found: Mask
    elite: Mask
    chance: Floats
    order: Floats

    def __init__(self, shape: tuple[int, int, int], level: int) -> None:
        self.shape, self.level = shape, level
        self.generation = 0
        self.memory: dict[str, Any] = {}
        self._theta: Floats = np.zeros(shape)
        self._batch_shape = (shape[0], shape[1] * shape[2])  # (circuits, width)
        self._clear_circuit()

    def _clear_circuit(self) -> None:
        self._fixed = np.zeros(self.shape, bool)
        self._gates: list[Layer] = []
        self._entangled: tuple[Mask, Ints] | None = None  # the copying qubits, and their partners
        self._cnots: list[Layer] = []

    @property
    def theta(self) -> Floats:
        """Each qubit's RY angle, (runs, chromosomes, length), which lasts between generations."""
        return self._theta

    @theta.setter
    def theta(self, angles: ArrayLike) -> None:
        self._theta[...] = self._per_qubit("the angles", angles, np.float64)

    @property
    def free(self) -> Mask:
        """True for each qubit that may mutate.

        That excludes the best chromosome's qubits, and any that `fix` or `entangle` has taken.
        """
        return ~(self._fixed_or_entangled() | self.elite)

    def rotate(self, where: ArrayLike, angles: ArrayLike | Callable[[Floats], Floats]) -> None:
        """Apply one more RY to some qubits, and add its angles to their stored angles.

        Args:
            where: True for each qubit to rotate.
            angles: the angles of the rotations, in radians. Or a function that returns them, given
                the stored angles of those qubits as a flat array.
        """
        where = self._per_qubit("`where` of rotate", where, np.bool_)
        if callable(angles):
            turns = np.zeros(self.shape)
            turns[where] = angles(self._theta[where])
        else:
            turns = np.where(where, self._per_qubit("the angles of rotate", angles, np.float64), 0)
        self._theta += turns
        self._gates.append(Layer("RY", self._by_circuit(where), turns.reshape(self._batch_shape)))

    def flip(self, where: ArrayLike) -> None:
        """Apply an X to some qubits, which inverts their bits in this generation alone.

        Args:
            where: True for each qubit to flip.
        """
        where = self._per_qubit("`where` of flip", where, np.bool_)
        self._gates.append(Layer("X", self._by_circuit(where)))

    def fix(self, where: ArrayLike, bits: ArrayLike) -> None:
        """Prepare some qubits as exactly the given bits. Their stored angles do not change.

        Args:
            where: True for each qubit to fix.
            bits: the bit that each of those qubits will give.
        """
        where = self._per_qubit("`where` of fix", where, np.bool_)
        self._fixed |= where
        self.flip(where & self._per_qubit("the bits of fix", bits, np.bool_))

    def entangle(self, where: ArrayLike, source: ArrayLike) -> None:
        """Make some qubits copy the qubit at the same position of another chromosome, by a CNOT.

        A qubit gets its partner's measured bit and stored angle. The partner may itself be a copy.
        If qubits copy one another in a circle, the first of them stays as it is.

        Args:
            where: True for each qubit that becomes a copy.
            source: the index of the chromosome to copy from, for each run, chromosome or qubit.
        """
        where = self._by_circuit(self._per_qubit("`where` of entangle", where, np.bool_))
        source = self._per_qubit("the source of entangle", source, np.int64)
        length, width = self.shape[2], self._batch_shape[1]
        partners = source.reshape(self._batch_shape) * length + np.arange(width) % length
        if earlier := self._entangled:  # a qubit's latest partner counts
            earlier_copies, earlier_partners = earlier
            self._entangled = earlier_copies | where, np.where(where, partners, earlier_partners)
        else:
            self._entangled = where, partners
        self._cnots = _copying_layers(*self._entangled)
        for layer in self._cnots:
            controls, targets = layer.links
            new = where.take(targets) if earlier else slice(None)
            self._theta.put(targets[new], self._theta.take(controls[new]))

    # For HGQGA's search, and not for its steps.

    def circuits(self) -> Batch:
        """Return one circuit for each run, which holds all of that run's chromosomes.

        Each qubit gets H and RY, and then any gates that were added. The CNOTs of `entangle` come
        last, so that each target is measured with the same bit as its control.
        """
        prepared = self._by_circuit(~self._fixed_or_entangled())
        angles = self._by_circuit(self._theta)
        for layer in self._gates:
            if layer.angles is not None:  # the stored angles include this RY, which follows anyway
                angles -= layer.angles
        layers = [Layer("H", prepared), Layer("RY", prepared, angles), *self._gates, *self._cnots]
        return Batch(*self._batch_shape, layers)

    def advance(self, measured: Bits, fitness: Floats) -> None:
        """Record a generation's bits and values, and find each run's best chromosome.

        The gates that `rotate`, `flip`, `fix` and `entangle` added for that generation are
        discarded.
        """
        self.measured, self.fitness = measured, fitness
        self.best, self.found = best_indices(fitness)
        is_best = np.zeros(fitness.shape, bool)
        is_best[np.arange(len(fitness)), self.best] = self.found
        self.elite = is_best[..., None].repeat(self.shape[2], axis=2)
        self.generation += 1
        self._clear_circuit()

    def _fixed_or_entangled(self) -> Mask:
        """Mark the qubits that get no H and RY, because `fix` or `entangle` decides their bit."""
        marked = self._fixed
        for layer in self._cnots:
            marked = marked | layer.where.reshape(self.shape)
        return marked

    def _by_circuit(self, array: NDArray[Any]) -> NDArray[Any]:
        """Copy an array (runs, chromosomes, length) into the shape (circuits, width)."""
        return array.copy().reshape(self._batch_shape)

    def _per_qubit(self, what: str, given: ArrayLike, dtype: type[Any]) -> NDArray[Any]:
        """Broadcast `given` to (runs, chromosomes, length), or raise an error that names `what`.

        Unlike in NumPy, the given axes are the first ones: runs, then chromosomes.
        """
        array = np.asarray(given)
        if array.shape == self.shape and array.dtype == dtype:
            return array
        shape = array.shape + (1,) * (3 - array.ndim)
        is_numeric = array.ndim <= 3 and array.dtype.kind in "biuf"
        if is_numeric and (dtype is not np.bool_ or np.isin(array, (0, 1)).all()):
            with contextlib.suppress(ValueError):  # it does not broadcast
                return np.full(self.shape, array.reshape(shape), dtype)
        expected = "true or false" if dtype is np.bool_ else "numbers"
        actual = f"{array.dtype} of shape {array.shape}" if array.ndim else checks.quote(given)
        raise checks.BadValue(
            f"{what} must be {expected} of shape (runs, chromosomes, length) = {self.shape}, "
            f"or of the first axes of that; got {actual}"
        )


def _copying_layers(copies: Mask, partners: Ints) -> list[Layer]:
    """Return layers of CNOTs that make each qubit marked in `copies` equal the one in `partners`.

    Both arrays are (circuits, width). A qubit whose partner is a copy too waits for a later layer,
    and a circle of copies is broken by leaving its first qubit alone.

    >>> ring = _copying_layers(np.ones((1, 3), bool), np.array([[2, 0, 1]]))
    >>> [layer.where[0].tolist() for layer in ring]
    [[False, True, False], [False, False, True]]
    """
    layers = []
    while (remaining := Layer("CNOT", copies, controls=partners)).is_chained:
        flat_partners = partners + np.arange(0, partners.size, partners.shape[1])[:, None]
        ready = copies & ~copies.take(flat_partners, mode="clip")
        if ready.any():
            layers.append(Layer("CNOT", ready, controls=partners))
            copies = copies & ~ready
        else:
            copies = copies & ~_first_of_circles(copies, flat_partners)
    return [*layers, remaining]


def _first_of_circles(copies: Mask, flat_partners: Ints) -> Mask:
    """Mark the lowest-numbered qubit in each circle of qubits that copy one another.

    Each qubit walks from partner to partner, and is marked if it returns to itself before it meets
    a lower one. `flat_partners` indexes the flattened array.
    """
    start = np.arange(copies.size).reshape(copies.shape)
    is_first, is_walking, position = np.zeros_like(copies), copies, flat_partners
    for _ in range(np.count_nonzero(copies, axis=1).max()):  # no circle is longer
        is_first |= is_walking & (position == start)
        is_walking = is_walking & (position > start)
        position = flat_partners.take(position, mode="clip")
    return is_first
