"""Computes the exact probabilities of outcomes: by state vectors, or by density matrices if noisy.

An outcome's index is its bits read as a binary number, with qubit 0 as the highest bit. The gates
are first fused into a few steps (see `fusion`). Each step is then mostly matrix products, for which
BLAS brings the processor's vector instructions and its threads.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hgqga.arrays import Floats, Ints
from hgqga.backends.base import MAX_WIDTH, check_width
from hgqga.backends.fusion import FusedCircuits, ParityStep, bit_masks, fuse
from hgqga.backends.noise import Noise
from hgqga.ir import Batch, Layer
from hgqga.ir.batch import split_into_moments
from hgqga.ir.gates import GATES

States = NDArray[Any]  # (circuits, 2**width); real if every gate is, and otherwise complex
Precision = type[np.float32] | type[np.float64]

MAX_NOISY_WIDTH = MAX_WIDTH // 2  # a density matrix is as large as a state of twice the qubits
AMPLITUDES_AT_ONCE = 2**17  # so many stay in the processor's cache
# A larger Kronecker product takes more arithmetic, and a smaller one more passes through memory.
_QUBITS_PER_PRODUCT = 3


def probabilities(batch: Batch) -> Floats:
    """Return the probability of each outcome without noise, in shape (circuits, 2**width).

    Qubit 0 is the highest bit of an outcome's index.

    >>> from hgqga.ir import Circuit, Gate
    >>> bell = Circuit(2, [Gate("H", (0,)), Gate("CNOT", (0, 1))])
    >>> probabilities(Batch.of([bell])).round(12).tolist()
    [[0.5, 0.0, 0.0, 0.5]]
    """
    return np.vstack([distributions for _, distributions in simulate(batch)])


def noisy_probabilities(batch: Batch, noise: Noise) -> Floats:
    """Return the probability of each outcome under noise, in shape (circuits, 2**width).

    Qubit 0 is the highest bit of an outcome's index.

    >>> from hgqga.ir import Circuit, Gate
    >>> flip = Batch.of([Circuit(1, [Gate("X", (0,))])])
    >>> noisy_probabilities(flip, Noise(0.3)).round(12).tolist()
    [[0.2, 0.8]]
    """
    distributions = np.vstack([part for _, part in simulate(batch, noise.depolarizing)])
    if noise.readout:
        for qubit in range(batch.width):
            by_bit = distributions.reshape(batch.size, 2**qubit, 2, -1)
            distributions = by_bit + noise.readout * (by_bit[:, :, ::-1] - by_bit)
    return distributions.reshape(batch.size, -1)


def marginals(distributions: Floats) -> Floats:
    """Convert outcome probabilities (circuits, 2**width) to each qubit's P(1) (circuits, width)."""
    p_one = []
    while distributions.shape[1] > 1:
        if_zero, if_one = np.hsplit(distributions, 2)
        p_one.append(if_one.sum(axis=1))
        distributions = if_zero + if_one
    return np.column_stack(p_one).clip(0, 1)


def simulate(
    batch: Batch, depolarizing: float = 0.0, precision: Precision = np.float64
) -> Iterator[tuple[slice, Floats]]:
    """Simulate a few circuits at a time, so that memory does not grow with their number.

    Yields:
        A slice of the batch's circuits, and their outcomes' probabilities (circuits, 2**width).
    """
    size, width = batch.size, batch.width
    if depolarizing:
        check_width(width, MAX_NOISY_WIDTH, "a density matrix")
        for rows in _slices(size, 2 * width):
            chunk = batch.take(np.arange(rows.start, rows.stop))
            yield rows, _density_matrix_diagonals(chunk, depolarizing)
        return
    check_width(width, MAX_WIDTH, "numpy")
    fused, slices = fuse(batch), _slices(size, width)
    states = _StateVectors(slices[0].stop, width, _dtype(batch, precision))
    for rows in slices:
        yield rows, states.simulate(fused, rows)


def _slices(circuits: int, width: int) -> list[slice]:
    """Divide some circuits into groups whose states of `width` qubits fit in the cache together."""
    size = max(1, AMPLITUDES_AT_ONCE >> width)
    return [slice(start, min(start + size, circuits)) for start in range(0, circuits, size)]


def _dtype(batch: Batch, precision: Precision) -> np.dtype[Any]:
    """Return the type of the batch's amplitudes: complex only if some gate needs that."""
    is_real = all(GATES[layer.gate].is_real for layer in batch.layers)
    return np.dtype(precision) if is_real else np.promote_types(precision, np.complex64)


# State vectors.


class _StateVectors:
    """The `amplitudes` (circuits, 2**width) of some circuits, and the steps that change them.

    A step writes to a spare array, and the two then change places. Fresh memory would cost more
    time than the step itself.
    """

    def __init__(self, size: int, width: int, dtype: np.dtype[Any]) -> None:
        self.amplitudes, self._spare = np.empty((2, size, 2**width), dtype)
        self._width, self._precision = width, self.amplitudes.real.dtype

    def simulate(self, fused: FusedCircuits, rows: slice) -> Floats:
        """Run the circuits in `rows` from |0…0⟩, and return the probabilities of their outcomes."""
        first_matrices, *later_matrices = fused.matrices[:, rows]
        # The first parity step leaves |0…0⟩ as it is, and the last one's phases cannot be seen.
        _, *parity_steps, last_step = (step.take(rows) for step in fused.parity_steps)
        self._set_to_product(first_matrices[..., :1])
        for parity_step, matrices in zip(parity_steps, later_matrices, strict=True):
            self.apply_parity_step(parity_step)
            self.apply_matrices(matrices)
        self._move(last_step.sources)
        magnitudes: Floats = np.abs(self.amplitudes)
        return np.square(magnitudes, out=magnitudes)

    def apply_parity_step(self, step: ParityStep) -> None:
        """Turn each basis state's phase and move it, as CNOT, RZ and RZZ do."""
        if step.masks.size:
            self._turn_phases(step.masks, step.angles)
        self._move(step.sources)

    def apply_matrices(self, matrices: Floats) -> None:
        """Apply a real 2×2 matrix to each qubit. `matrices` is (circuits, width, 2, 2).

        A few qubits at a time share one matrix product, which takes them from the front of the
        index and puts them at its end. After the last product, all are back in their places.
        """
        size = len(matrices)
        if np.iscomplexobj(self.amplitudes):  # the real or imaginary part is one more, idle, bit
            matrices = np.hstack([matrices, np.broadcast_to(np.eye(2), (size, 1, 2, 2))])
        matrices = matrices.astype(self._precision)
        groups = max(1, round(matrices.shape[1] / _QUBITS_PER_PRODUCT))
        for product in map(_kronecker, np.array_split(matrices, groups, axis=1)):
            old = self.amplitudes.view(self._precision).reshape(size, product.shape[1], -1)
            new = self._spare.view(self._precision).reshape(size, -1, product.shape[1])
            np.matmul(old.mT, product.mT, out=new)
            self.amplitudes, self._spare = self._spare, self.amplitudes

    def _set_to_product(self, qubits: Floats) -> None:
        """Start anew from unentangled states. `qubits` has the shape (circuits, width, 2, 1)."""
        size, half = len(qubits), self._width // 2
        self.amplitudes, self._spare = self.amplitudes[:size], self._spare[:size]
        high, low = (
            _kronecker(part).astype(self.amplitudes.dtype) for part in np.hsplit(qubits, [half])
        )
        np.multiply(high, low.mT, out=self.amplitudes.reshape(size, 2**half, -1))

    def _turn_phases(self, masks: Ints, angles: Floats) -> None:
        """Apply the rotations of a parity step.

        Sines and cosines are slow. But a rotation of one or two qubits leaves a third of the qubits
        alone, so its phases fit in a small table over the other two thirds.
        """
        size, ends = len(masks), [2 ** (self._width * share // 3) for share in (3, 2, 1, 0)]
        # For each third of the qubits, the basis states in which all the other qubits are 0.
        thirds = [np.arange(0, end, step) for end, step in itertools.pairwise(ends)]
        signs = [1 - 2 * _parities(masks, third).astype(self._precision) for third in thirds]
        by_third, is_left = self.amplitudes.reshape(size, *map(len, thirds)), masks != 0
        for idle, (upper, lower) in enumerate([(1, 2), (0, 2), (0, 1)]):
            if (fits := is_left & (masks & thirds[idle][-1] == 0)).any():
                table = self._phase_table(angles * fits, signs[upper], signs[lower])
                by_third *= np.expand_dims(table, 1 + idle)
                is_left &= ~fits
        if is_left.any():
            rest = (signs[1][..., None] * signs[2][..., None, :]).reshape(*masks.shape, -1)
            by_third *= self._phase_table(angles * is_left, signs[0], rest).reshape(by_third.shape)

    def _phase_table(self, angles: Floats, upper: NDArray[Any], lower: NDArray[Any]) -> States:
        """Return the phase that some rotations give to each pair of states of two sets of qubits.

        `upper` and `lower` hold the sign of each rotation's parity on each state of one set, as
        (circuits, rotations, states). The whole parity's sign is the product of the two, so the sum
        over the rotations is a matrix product.
        """
        totals = (upper * (-angles[..., None] / 2).astype(self._precision)).mT @ lower
        table: States = self._spare.reshape(-1)[: totals.size].reshape(totals.shape)
        np.cos(totals, out=table.real)
        np.sin(totals, out=table.imag)
        return table

    def _move(self, sources: Ints) -> None:
        """Permute the basis states, given the `sources` of a parity step."""
        place_values, (size, length) = bit_masks(self._width), self.amplitudes.shape
        if (sources == place_values).all():
            return
        # The map is linear, so tables for the two halves of the qubits give every source by XOR.
        middle = 2 ** (self._width // 2)
        high, low = (
            place_values @ _parities(sources, half)
            for half in (np.arange(0, length, middle), np.arange(middle))
        )
        high += length * np.arange(size)[:, None]  # so that one index covers all the circuits
        indices = (high[:, :, None] ^ low[:, None, :]).reshape(size, length)
        self.amplitudes.take(indices, out=self._spare, mode="clip")  # "raise" would copy
        self.amplitudes, self._spare = self._spare, self.amplitudes


def _kronecker(matrices: NDArray[Any]) -> NDArray[Any]:
    """Return each circuit's Kronecker product of matrices (circuits, qubits, rows, columns)."""
    product = np.ones((len(matrices), 1, 1), matrices.dtype)
    for matrix in matrices.swapaxes(0, 1)[::-1]:  # from the last, so that the inner loops are long
        blocks = matrix[:, :, None, :, None] * product[:, None, :, None, :]
        product = blocks.reshape(len(matrices), matrix.shape[1] * product.shape[1], -1)
    return product


def _parities(masks: Ints, basis_states: Ints) -> NDArray[np.uint8]:
    """Return the parity of each basis state under each mask, as (circuits, masks, states)."""
    return np.asarray(np.bitwise_count(masks[..., None] & basis_states) & 1)


# Density matrices.


def _density_matrix_diagonals(batch: Batch, depolarizing: float) -> Floats:
    """Simulate the circuits as density matrices, and return their outcome probabilities."""
    size, width = batch.size, batch.width
    # ρ is held as a state of twice the qubits: those of its rows, then those of its columns.
    states = _StateVectors(size, 2 * width, _dtype(batch, np.float64))
    states.amplitudes[:] = np.eye(1, 4**width)
    for layer in batch.layers:
        for moment, touched in split_into_moments(layer):
            (first, last), (matrices,) = fuse(Batch(size, 2 * width, [_with_conjugate(moment)]))
            states.apply_parity_step(first)
            if moment.controls is None:
                states.apply_matrices(matrices)
                states.apply_parity_step(last)
            rho = states.amplitudes
            for qubit in np.flatnonzero(touched.any(axis=0)).tolist():
                # X, Y or Z with total probability p is the fully mixed state with probability 4p/3.
                p_mixed = (touched[:, qubit] * (4 * depolarizing / 3)).reshape(-1, 1, 1, 1)
                blocks = rho.reshape(size, 2**qubit, 2, 2 ** (width - 1), 2, -1)
                mixed = p_mixed / 2 * (blocks[:, :, 0, :, 0] + blocks[:, :, 1, :, 1])
                rho *= 1 - p_mixed.reshape(-1, 1)
                blocks[:, :, 0, :, 0] += mixed
                blocks[:, :, 1, :, 1] += mixed
    diagonals: Floats = np.abs(states.amplitudes[:, :: 2**width + 1])  # fusing adds a global phase
    return diagonals


def _with_conjugate(layer: Layer) -> Layer:
    """Return a layer of twice the width, with the gates beside their complex conjugates."""
    angles, controls, width = layer.angles, layer.controls, layer.where.shape[1]
    if angles is not None:
        angles = np.hstack([angles, angles if GATES[layer.gate].is_real else -angles])
    if controls is not None:
        controls = np.hstack([controls, controls + width])
    return dataclasses.replace(
        layer, where=np.tile(layer.where, 2), angles=angles, controls=controls
    )
