"""The array work of `Batch.qaoa`: checking its arguments, and ordering a graph's gates."""

import numpy as np
from numpy.typing import ArrayLike

from hgqga import checks
from hgqga.arrays import Floats, Ints


def check_qaoa_arrays(
    fields: ArrayLike, couplings: ArrayLike, gammas: ArrayLike, betas: ArrayLike
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the arguments as floats with the circuits as their first axis, or raise.

    The couplings come back with zeros on and below the diagonal.
    """
    h, j = _as_floats("fields", fields), _as_floats("couplings", couplings)
    if not h.ndim or not h.size:
        raise checks.BadValue(f"fields must have shape (circuits, qubits), got {h.shape}")
    *leading, width = h.shape
    if j.shape != (*h.shape, width):
        raise checks.BadValue(
            f"couplings must have shape {(*h.shape, width)} to go with the fields, got {j.shape}"
        )
    gamma, beta = np.atleast_1d(_as_floats("gammas", gammas), _as_floats("betas", betas))
    per_circuit = (*leading, gamma.shape[-1])
    if not {gamma.shape, beta.shape} <= {per_circuit, gamma.shape[-1:]}:
        raise checks.BadValue(
            "gammas and betas must have one depth, and the shape (depth,) or (circuits, depth); "
            f"got {gamma.shape} and {beta.shape} for fields of shape {h.shape}"
        )
    h, j = h.reshape(-1, width), np.triu(j, 1).reshape(-1, width, width)
    gamma, beta = (
        np.broadcast_to(angles, per_circuit).reshape(len(h), per_circuit[-1])
        for angles in (gamma, beta)
    )
    for name, array in ("fields", h), ("couplings", j), ("gammas", gamma), ("betas", beta):
        if not np.isfinite(array).all():
            raise checks.BadValue(f"{name} must be finite, got {array[~np.isfinite(array)][0]}")
    return h, j, gamma, beta


def _as_floats(name: str, values: ArrayLike) -> Floats:
    try:
        return np.asarray(values).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise checks.BadType(
            f"{name} must be a dense array of real numbers, got {checks.quote(values)}"
        ) from None


def colour_edges(couplings: Floats) -> list[tuple[Floats, Ints]]:
    """Divide each circuit's graph into matchings: sets of edges that share no qubit.

    A matching's gates can act at the same time. Each edge goes into the first matching that has
    room for it, so a sparse graph makes a shallow circuit.

    Args:
        couplings: the weights of the edges, above the diagonals of (circuits, qubits, qubits).

    Returns:
        As many matchings as there are qubits, of which the last may be empty. Each is two arrays
        (circuits, qubits). At an edge's higher qubit, they hold its weight and its lower qubit.
    """
    size, width, _ = couplings.shape
    circuit, low, high = couplings.nonzero()
    colour = np.empty(len(circuit), np.int64)
    is_busy = np.zeros((size, width, width), bool)  # by circuit, qubit and colour
    # Edges with the same sum share no qubit, so they can choose their colours at once.
    sums = (low + high) % width
    for total in range(width):
        (edges,) = (sums == total).nonzero()
        ends = (circuit[edges], low[edges]), (circuit[edges], high[edges])
        colour[edges] = first_free = (is_busy[ends[0]] | is_busy[ends[1]]).argmin(axis=1)
        is_busy[*ends[0], first_free] = is_busy[*ends[1], first_free] = True
    weights = np.zeros((width, size, width))
    lower_qubits = np.zeros(weights.shape, np.int64)
    weights[colour, circuit, high] = couplings[circuit, low, high]
    lower_qubits[colour, circuit, high] = low
    return list(zip(weights, lower_qubits, strict=True))
