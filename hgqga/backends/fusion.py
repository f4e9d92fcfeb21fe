"""Fuses a batch's gates into a few steps, each of which acts on a whole state vector at once.

Steps of two kinds take turns:

- A *parity step* holds CNOT, RZ and RZZ gates. These take each basis state x to another one, times
  a phase. Each bit of the new state is the parity of some bits of x, and each rotation turns the
  phase one way or the other by such a parity. A *mask* is the integer that has those bits set.
- A *matrix step* is a real 2×2 matrix for each qubit. Any product of one-qubit gates is such a
  matrix between two RZ gates, and those join the parity steps on either side. Real matrices take
  half the arithmetic of complex ones.

Every gate joins the earliest step that it can. So a layer of QAOA is two steps, however many gates
it has and in whatever order they come. Qubit 0 is the highest bit of a basis state.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hgqga.arrays import Floats, Ints
from hgqga.ir import Batch
from hgqga.ir.gates import GATES, GateType

_ROUNDING = 1e-14  # radians; a smaller angle is left out, since it is only rounding error


class ParityStep(NamedTuple):
    """Turns the phase of each basis state and then moves it, in each circuit.

    Attributes:
        masks: the mask of each rotation, with shape (circuits, rotations).
        angles: each rotation's θ. The phase is exp(−iθ/2) where the parity is even, and exp(iθ/2)
            where it is odd. Zeros pad both arrays for a circuit with fewer rotations.
        sources: where each basis state comes from, with shape (circuits, width). Bit q of the old
            state is the parity of the new state under the mask `sources[:, q]`.
    """

    masks: Ints
    angles: Floats
    sources: Ints

    def take(self, rows: slice) -> "ParityStep":
        """Return the step of some of the circuits."""
        return ParityStep(self.masks[rows], self.angles[rows], self.sources[rows])


class FusedCircuits(NamedTuple):
    """A batch's circuits as parity steps, with a matrix step between each and the next.

    Attributes:
        parity_steps: the parity steps, in order.
        matrices: the matrix steps, with shape (steps, circuits, width, 2, 2).
    """

    parity_steps: list[ParityStep]
    matrices: Floats


class _Gates(NamedTuple):
    """Gates of one type that commute. Qubits are flat indices into a batch's (circuits, width)."""

    type: GateType
    steps: Ints  # the number of each gate's step: even for parity steps, and odd for matrix steps
    targets: Ints
    controls: Ints | None
    angles: Floats | None


def fuse(batch: Batch) -> FusedCircuits:
    """Fuse each circuit of a batch into steps that equal it up to a global phase."""
    parity_gates, matrix_gates = list[_Gates](), list[_Gates]()
    for gates in _schedule(batch):
        (matrix_gates if gates.steps[0] % 2 else parity_gates).append(gates)
    last_step = max((int(gates.steps.max()) for gates in parity_gates + matrix_gates), default=1)
    matrix_steps, qubits = max((last_step + 1) // 2, 1), batch.size * batch.width
    before, matrices, after = _euler_angles(_multiply(matrix_gates, matrix_steps, qubits))
    # The RZ after a real matrix is the first gate of the next parity step. The RZ before it is the
    # last gate of the previous one.
    parity_gates = [_rz_gates(after, first_step=2), *parity_gates, _rz_gates(before, first_step=0)]
    return FusedCircuits(
        _parity_steps(parity_gates, (matrix_steps + 1, batch.size, batch.width)),
        np.moveaxis(matrices, (0, 1), (-2, -1)).reshape(-1, batch.size, batch.width, 2, 2),
    )


def _schedule(batch: Batch) -> Iterator[_Gates]:
    """Yield each layer's gates with their earliest steps, in groups with one kind of step."""
    latest = np.zeros(batch.size * batch.width, np.int64)  # the last step that acts on each qubit
    for layer in batch.layers:
        gate_type, (targets,) = GATES[layer.gate], layer.where.ravel().nonzero()
        if not len(targets):
            continue
        angles = None if layer.angles is None else layer.angles.take(targets)
        steps = latest[targets]
        if gate_type.qubits == 2:
            controls, _ = layer.links
            steps = np.maximum(steps, latest[controls])
            latest[targets] = steps = steps + steps % 2
            np.maximum.at(latest, controls, steps)
            yield _Gates(gate_type, steps, targets, controls, angles)
        elif gate_type.is_diagonal and angles is not None:  # RZ fits into either kind of step
            for chosen in (steps % 2 == 0), (steps % 2 == 1):
                if chosen.any():
                    yield _Gates(gate_type, steps[chosen], targets[chosen], None, angles[chosen])
        else:
            latest[targets] = steps = steps + 1 - steps % 2
            yield _Gates(gate_type, steps, targets, None, angles)


# Matrix steps. NumPy multiplies many small matrices far more quickly if their axes come first.


def _multiply(all_gates: Iterable[_Gates], steps: int, qubits: int) -> NDArray[Any]:
    """Return the product of the gates on each qubit in each matrix step: (2, 2, steps, qubits)."""
    products = np.zeros((2, 2, steps * qubits), complex)
    products[0, 0] = products[1, 1] = 1
    for gates in all_gates:
        slots = gates.steps // 2 * qubits + gates.targets
        new, old = gates.type.matrices(gates.angles), products.take(slots, axis=2)
        products[..., slots] = new[:, :1] * old[:1] + new[:, 1:] * old[1:]
    return products.reshape(2, 2, steps, qubits)


def _euler_angles(unitaries: NDArray[Any]) -> tuple[Floats, Floats, Floats]:
    """Write unitaries (2, 2, ...) as an RZ, then a real matrix, then an RZ, and return all three.

    Squaring before taking an angle leaves signs to the real matrix, so a real unitary needs no RZ.
    """
    before = np.angle((unitaries[1, 1] * unitaries[1, 0].conj()) ** 2) / 2
    rest = np.stack([unitaries[:, 0], unitaries[:, 1] * np.exp(-1j * before)], axis=1)
    row_angles = np.angle((rest**2).sum(axis=1)) / 2  # each row is now real, but for this phase
    matrices = (rest * np.exp(-1j * row_angles[:, None])).real
    return before, matrices, row_angles[1] - row_angles[0]


def _rz_gates(angles: Floats, first_step: int) -> _Gates:
    """Turn angles (steps, qubits) into RZ gates of successive parity steps from `first_step`."""
    rows, targets = (np.abs(angles) > _ROUNDING).nonzero()
    return _Gates(GATES["RZ"], first_step + 2 * rows, targets, None, angles[rows, targets])


# Parity steps.


def _parity_steps(all_gates: list[_Gates], shape: tuple[int, int, int]) -> list[ParityStep]:
    """Collect CNOT, RZ and RZZ gates into parity steps. `shape` is (steps, circuits, width)."""
    steps, size, _ = shape
    cnots = [gates for gates in all_gates if gates.angles is None]
    _, rotations = _follow_parities(all_gates, shape)
    sources, _ = _follow_parities(cnots[::-1], shape)  # in reverse, CNOTs undo themselves

    # Give each step of each circuit a row of its rotations.
    rows, masks, angles = map(np.concatenate, zip(*rotations, strict=True))
    order = np.argsort(rows, kind="stable")
    counts = np.bincount(rows, minlength=steps * size).reshape(steps, size)
    is_used = np.arange(counts.max()) < counts[..., None]
    mask_table, angle_table = np.zeros(is_used.shape, np.int64), np.zeros(is_used.shape)
    mask_table[is_used] = masks[order]
    # A whole turn changes only the global phase, and would cost digits in single precision.
    angle_table[is_used] = np.remainder(angles[order] + np.pi, 2 * np.pi) - np.pi
    return [
        ParityStep(mask_table[step, :, :longest], angle_table[step, :, :longest], sources[step])
        for step, longest in enumerate(counts.max(axis=1).tolist())
    ]


def _follow_parities(
    all_gates: Iterable[_Gates], shape: tuple[int, int, int]
) -> tuple[Ints, list[tuple[Ints, Ints, Floats]]]:
    """Track each qubit's value through the CNOTs of each parity step.

    A qubit's value is always the parity of some of the bits that its step began with, which its
    mask marks. A rotation acts on the parity that its qubits hold at that moment.

    The first result is each qubit's mask at the end of each step, in the `shape` (steps, circuits,
    width). The second has three arrays for each group of rotations: their indices into the
    flattened (steps, circuits), their masks, and their angles.
    """
    steps, size, width = shape
    parities, rotations = np.tile(bit_masks(width), steps * size), []
    for gates in all_gates:
        offsets = gates.steps // 2 * (size * width)
        slots = offsets + gates.targets
        masks = parities[slots]
        if gates.controls is not None:
            masks ^= parities[offsets + gates.controls]
        if gates.angles is None:  # CNOT
            parities[slots] = masks
        else:
            rotations.append((slots // width, masks, gates.angles))
    return parities.reshape(shape), rotations


def bit_masks(width: int) -> Ints:
    """Return the mask of each single qubit, which is its place value in a basis state."""
    return 1 << np.arange(width)[::-1]
