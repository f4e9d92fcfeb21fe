"""Exact state-vector simulation of a batch. Every gate but RZ is real, and so are most states."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hgqga import checks
from hgqga.arrays import Floats, Ints
from hgqga.backends.noise import Noise, moments
from hgqga.ir import Batch, Layer

# Exact state-vector simulation of a batch. Every gate but RZ is real, and so are most states.


States = NDArray[Any]  # (circuits, 2**width), real or complex

MAX_WIDTH = 24  # 128 MiB for one real state


def refuse_wide(width: int, limit: int, simulator: str) -> None:
    """Refuse a piece whose state would not fit in memory."""
    if width > limit:
        raise checks.BadValue(
            f"{simulator} simulates connected pieces of at most {limit} qubits (the limit), "
            f"got one of {width}"
        )


def probabilities(batch: Batch) -> Floats:
    """The chance of every outcome, shape (circuits, 2**width). Qubit 0 is the highest bit.

    >>> from hgqga.ir import Circuit, Gate
    >>> bell = Circuit(2, [Gate("H", (0,)), Gate("CNOT", (0, 1))])
    >>> probabilities(Batch.of([bell])).round(12).tolist()
    [[0.5, 0.0, 0.0, 0.5]]
    """
    refuse_wide(batch.width, MAX_WIDTH, "numpy")
    state = ground_states(batch, batch.width)
    for layer in batch.layers:
        apply(layer, state, batch.width)
    sizes: Floats = np.abs(state) if batch.has("RZ") else state
    return np.square(sizes, out=sizes)


def marginals(chances: Floats) -> Floats:
    """Each qubit's P(1), shape (circuits, width), from the chance of every outcome."""
    outcomes = np.arange(chances.shape[1])[:, None]
    qubits = np.arange(chances.shape[1].bit_length() - 1)[::-1]
    return np.asarray((chances @ (outcomes >> qubits & 1)).clip(0, 1))


def ground_states(batch: Batch, width: int) -> States:
    """|0…0⟩ on `width` qubits for each circuit, in the kind of number that its gates need."""
    states = np.zeros((batch.size, 2**width), complex if batch.has("RZ") else float)
    states[:, 0] = 1
    return states


def apply(layer: Layer, state: States, width: int, offset: int = 0) -> None:
    """Apply a layer in place to states of `width` qubits, from their qubit `offset` on."""
    for qubit in np.flatnonzero(layer.where.any(axis=0)).tolist():
        rows = np.flatnonzero(layer.where[:, qubit])
        if layer.controls is None:
            halves = state[rows].reshape(len(rows), 2 ** (offset + qubit), 2, -1)
            turned = np.einsum("cij,cajb->caib", _matrices(layer, rows, qubit), halves)
            state[rows] = turned.reshape(len(rows), -1)
            continue
        for control in np.unique(layer.controls[rows, qubit]).tolist():
            same = rows[layer.controls[rows, qubit] == control]
            state[same] = _cnot(state[same], width, offset + control, offset + qubit)


def _matrices(layer: Layer, rows: Ints, qubit: int) -> NDArray[Any]:
    """The layer's 2×2 matrix on this qubit, for each of these circuits."""
    if layer.angles is None:
        matrix = np.array([[1, 1], [1, -1]]) / math.sqrt(2) if layer.gate == "H" else 1 - np.eye(2)
        return np.broadcast_to(matrix, (len(rows), 2, 2))
    cos, sin = np.cos(layer.angles[rows, qubit] / 2), np.sin(layer.angles[rows, qubit] / 2)
    if layer.gate == "RZ":
        return np.array([[cos - 1j * sin, 0 * cos], [0 * cos, cos + 1j * sin]]).transpose(2, 0, 1)
    return np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1)


def _cnot(state: States, width: int, control: int, target: int) -> States:
    pair = np.moveaxis(state.reshape(-1, *[2] * width), (control + 1, target + 1), (0, 1))
    pair[1] = pair[1, ::-1].copy()
    return state


# Exact simulation of a batch under noise, by density matrices.


MAX_NOISY_WIDTH = MAX_WIDTH // 2


def noisy_probabilities(batch: Batch, noise: Noise) -> Floats:
    """The chance of every outcome, shape (circuits, 2**width). Qubit 0 is the highest bit.

    >>> from hgqga.ir import Circuit, Gate
    >>> flip = Batch.of([Circuit(1, [Gate("X", (0,))])])
    >>> noisy_probabilities(flip, Noise(0.3)).round(12).tolist()
    [[0.2, 0.8]]
    """
    chances = _diagonal(batch, noise.depolarizing) if noise.depolarizing else probabilities(batch)
    for qubit in range(batch.width if noise.readout else 0):
        halves = chances.reshape(batch.size, 2**qubit, 2, -1)
        chances = halves + noise.readout * (halves[:, :, ::-1] - halves)
    return chances.reshape(batch.size, -1)


def _diagonal(batch: Batch, depolarizing: float) -> Floats:
    width = batch.width
    refuse_wide(width, MAX_NOISY_WIDTH, "a density matrix")
    # ρ is held as a state of twice the qubits: those of its rows, then those of its columns.
    rho = ground_states(batch, 2 * width)
    for layer in batch.layers:
        for part, touched in moments(layer):
            apply(part, rho, 2 * width)
            apply(_conjugate(part), rho, 2 * width, offset=width)
            for qubit in np.flatnonzero(touched.any(axis=0)).tolist():
                # X, Y or Z with chance p in all is the fully mixed state with chance 4p/3.
                mixed = (touched[:, qubit] * (4 * depolarizing / 3)).reshape(-1, 1, 1, 1)
                blocks = rho.reshape(batch.size, 2**qubit, 2, 2 ** (width - 1), 2, -1)
                share = mixed / 2 * (blocks[:, :, 0, :, 0] + blocks[:, :, 1, :, 1])
                rho *= 1 - mixed.reshape(-1, 1)
                blocks[:, :, 0, :, 0] += share
                blocks[:, :, 1, :, 1] += share
    return np.asarray(rho[:, :: 2**width + 1].real.clip(0))


def _conjugate(layer: Layer) -> Layer:
    """The layer whose matrices are the complex conjugates of this one's."""
    if layer.gate != "RZ" or layer.angles is None:
        return layer
    return Layer("RZ", layer.where, -layer.angles)
