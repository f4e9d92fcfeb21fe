"""Chooses how Qiskit's simulator Aer runs a noisy device's circuits.

A matrix product state suits shallow circuits, however many qubits they have, and is very slow for
deep ones. A state vector suits those, but cannot hold all the qubits of a large device. So a job
with a deep piece is cut into its pieces, and each is simulated alone. A device's errors act only on
the qubits of their gate, so the pieces stay independent under noise.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hgqga import checks, seeds
from hgqga.arrays import Bits
from hgqga.backends.base import MAX_WIDTH
from hgqga.backends.transpiler import QiskitPiece, find_pieces, select_qubits
from hgqga.ir import Circuit

MATRIX_PRODUCT_STATE = "matrix_product_state"
AUTOMATIC = "automatic"  # a state vector for each shot or, for many shots, one density matrix


class AerJob:
    """The `circuits` and the `method` with which Aer simulates some compiled Qiskit circuits."""

    def __init__(self, compiled: Sequence[Any], seed: int) -> None:
        by_circuit = [find_pieces(circuit) for circuit in compiled]
        pieces = [piece for of_circuit in by_circuit for piece in of_circuit]
        # A gate costs about 2**qubits on a state vector, and the cube of the bond dimension here.
        deep = [piece for piece in pieces if 3 * _bond_bits(piece) > max(len(piece.qubits), 3)]
        all_fit = all(len(piece.qubits) <= MAX_WIDTH for piece in pieces)
        self.method = AUTOMATIC if deep and all_fit else MATRIX_PRODUCT_STATE
        self._seed, self._parts = seed, [[circuit] for circuit in compiled]
        if self.method == AUTOMATIC:
            self._parts = [
                [select_qubits(circuit, piece.qubits) for piece in of_circuit]
                for circuit, of_circuit in zip(compiled, by_circuit, strict=True)
            ]
        self.circuits = [part for parts in self._parts for part in parts]

    def join(self, samples: Sequence[Bits]) -> list[Bits]:
        """Return each compiled circuit's bits (shots, width), given those of each of `circuits`."""
        if self.method == MATRIX_PRODUCT_STATE:
            return list(samples)
        # A piece leaves the others' bits at 0. Its shots may come sorted, which would correlate it.
        rng = seeds.generator(self._seed)
        shuffled = (rng.permutation(bits) for bits in samples)
        return [np.any([next(shuffled) for _ in parts], axis=0) for parts in self._parts]


def refuse_if_too_entangled(circuit: Circuit, compiled: Any) -> None:
    """Raise if neither method could simulate the `compiled` form of a circuit."""
    # Each of these gates at most doubles the number of basis states, which bounds the bond too.
    branchings = sum(gate.name in ("H", "RX", "RY") for gate in circuit.gates)
    for piece in find_pieces(compiled):
        if 2 * min(_bond_bits(piece), branchings) > MAX_WIDTH:
            raise checks.BadValue(
                f"a noisy model simulates deep pieces of at most {MAX_WIDTH} qubits (the limit), "
                f"got one of {len(piece.qubits)} after routing. Entangle fewer qubits, use fewer "
                "two-qubit gates, or run it on a real device"
            )


def _bond_bits(piece: QiskitPiece) -> int:
    """Return a bound on log2 of the bond dimension of a piece's matrix product state.

    A cut through the line of qubits carries at most one bit for each gate across it, and for each
    qubit on its shorter side.
    """
    width, ends = len(piece.qubits), np.searchsorted(piece.qubits, np.sort(piece.pairs))
    cuts = np.arange(1, width)  # each is the number of qubits before it
    crossings = [np.count_nonzero((ends[:, 0] < cut) & (cut <= ends[:, 1])) for cut in cuts]
    return int(np.minimum(crossings, np.minimum(cuts, width - cuts)).max(initial=0))
