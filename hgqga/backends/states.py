"""Computes the exact probabilities of outcomes: by state vectors, or by density matrices if noisy.

An outcome's index is its bits read as a binary number, with qubit 0 as the highest bit. Every gate
but RZ is a real matrix, so states are real arrays unless the batch has RZ.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hgqga.arrays import Floats, Ints
from hgqga.backends.base import MAX_WIDTH, check_width
from hgqga.backends.noise import Noise, split_into_moments
from hgqga.ir import Batch, Layer

States = NDArray[Any]  # (circuits, 2**width), real or complex

MAX_NOISY_WIDTH = MAX_WIDTH // 2  # a density matrix is as large as a state of twice the qubits


def probabilities(batch: Batch) -> Floats:
    """Return the probability of each outcome without noise, in shape (circuits, 2**width).

    Qubit 0 is the highest bit of an outcome's index.

    >>> from hgqga.ir import Circuit, Gate
    >>> bell = Circuit(2, [Gate("H", (0,)), Gate("CNOT", (0, 1))])
    >>> probabilities(Batch.of([bell])).round(12).tolist()
    [[0.5, 0.0, 0.0, 0.5]]
    """
    check_width(batch.width, MAX_WIDTH, "numpy")
    states = _zero_states(batch, batch.width)
    for layer in batch.layers:
        _apply_layer(layer, states, batch.width)
    amplitudes: Floats = np.abs(states) if batch.has("RZ") else states
    return np.square(amplitudes, out=amplitudes)


def noisy_probabilities(batch: Batch, noise: Noise) -> Floats:
    """Return the probability of each outcome under noise, in shape (circuits, 2**width).

    Qubit 0 is the highest bit of an outcome's index.

    >>> from hgqga.ir import Circuit, Gate
    >>> flip = Batch.of([Circuit(1, [Gate("X", (0,))])])
    >>> noisy_probabilities(flip, Noise(0.3)).round(12).tolist()
    [[0.2, 0.8]]
    """
    if noise.depolarizing:
        distributions = _density_matrix_diagonals(batch, noise.depolarizing)
    else:
        distributions = probabilities(batch)
    if noise.readout:
        for qubit in range(batch.width):
            by_bit = distributions.reshape(batch.size, 2**qubit, 2, -1)
            distributions = by_bit + noise.readout * (by_bit[:, :, ::-1] - by_bit)
    return distributions.reshape(batch.size, -1)


def marginals(distributions: Floats) -> Floats:
    """Convert outcome probabilities (circuits, 2**width) to each qubit's P(1) (circuits, width)."""
    outcomes = np.arange(distributions.shape[1])[:, None]
    shifts = np.arange(distributions.shape[1].bit_length() - 1)[::-1]
    return np.asarray((distributions @ (outcomes >> shifts & 1)).clip(0, 1))


def _zero_states(batch: Batch, width: int) -> States:
    """Return the state |0…0⟩ of `width` qubits for each circuit, complex only if RZ needs that."""
    states = np.zeros((batch.size, 2**width), complex if batch.has("RZ") else float)
    states[:, 0] = 1
    return states


def _apply_layer(layer: Layer, states: States, width: int, offset: int = 0) -> None:
    """Apply a layer in place to states of `width` qubits. Its qubit q acts on `offset` + q."""
    for qubit in np.flatnonzero(layer.where.any(axis=0)).tolist():
        rows = np.flatnonzero(layer.where[:, qubit])
        if layer.controls is None:
            by_bit = states[rows].reshape(len(rows), 2 ** (offset + qubit), 2, -1)
            product = np.einsum("cij,cajb->caib", _gate_matrices(layer, rows, qubit), by_bit)
            states[rows] = product.reshape(len(rows), -1)
            continue
        for control in np.unique(layer.controls[rows, qubit]).tolist():
            matching = rows[layer.controls[rows, qubit] == control]
            states[matching] = _cnot(states[matching], width, offset + control, offset + qubit)


def _gate_matrices(layer: Layer, rows: Ints, qubit: int) -> NDArray[Any]:
    """Return the 2×2 matrix of a layer's gate on one qubit, for each circuit in `rows`."""
    if layer.angles is None:
        matrix = np.array([[1, 1], [1, -1]]) / math.sqrt(2) if layer.gate == "H" else 1 - np.eye(2)
        return np.broadcast_to(matrix, (len(rows), 2, 2))
    cos, sin = np.cos(layer.angles[rows, qubit] / 2), np.sin(layer.angles[rows, qubit] / 2)
    if layer.gate == "RZ":
        return np.array([[cos - 1j * sin, 0 * cos], [0 * cos, cos + 1j * sin]]).transpose(2, 0, 1)
    return np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1)


def _cnot(states: States, width: int, control: int, target: int) -> States:
    """Apply a CNOT in place to states of `width` qubits, and return them."""
    by_qubit = states.reshape(-1, *[2] * width)
    by_control_and_target = np.moveaxis(by_qubit, (control + 1, target + 1), (0, 1))
    by_control_and_target[1] = by_control_and_target[1, ::-1].copy()
    return states


def _density_matrix_diagonals(batch: Batch, depolarizing: float) -> Floats:
    """Simulate the circuits as density matrices, and return their outcome probabilities."""
    width = batch.width
    check_width(width, MAX_NOISY_WIDTH, "a density matrix")
    # ρ is held as a state of twice the qubits: those of its rows, then those of its columns.
    rho = _zero_states(batch, 2 * width)
    for layer in batch.layers:
        for moment, touched in split_into_moments(layer):
            _apply_layer(moment, rho, 2 * width)
            _apply_layer(_conjugate(moment), rho, 2 * width, offset=width)
            for qubit in np.flatnonzero(touched.any(axis=0)).tolist():
                # X, Y or Z with total probability p is the fully mixed state with probability 4p/3.
                p_mixed = (touched[:, qubit] * (4 * depolarizing / 3)).reshape(-1, 1, 1, 1)
                blocks = rho.reshape(batch.size, 2**qubit, 2, 2 ** (width - 1), 2, -1)
                mixed = p_mixed / 2 * (blocks[:, :, 0, :, 0] + blocks[:, :, 1, :, 1])
                rho *= 1 - p_mixed.reshape(-1, 1)
                blocks[:, :, 0, :, 0] += mixed
                blocks[:, :, 1, :, 1] += mixed
    return np.asarray(rho[:, :: 2**width + 1].real.clip(0))


def _conjugate(layer: Layer) -> Layer:
    """Return the layer whose matrices are the complex conjugates of the given layer's."""
    if layer.gate != "RZ" or layer.angles is None:
        return layer
    return Layer("RZ", layer.where, -layer.angles)
