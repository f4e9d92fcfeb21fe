"""The backend `numpy`: our own simulator, vectorised over circuits and their independent pieces.

It does the least work that a batch allows:

- X and CNOT only permute outcomes, so those at the end of the circuits act on the measured bits.
- If only H, X and RY come before them, no qubit is entangled and each is one angle φ, with the
  state cos(φ/2)|0⟩ + sin(φ/2)|1⟩. RY adds its angle to φ. H and X are reflections, which take φ to
  π/2 − φ and π − φ. Depolarizing shrinks the Bloch vector. Most batches are of this kind.
- Otherwise each connected piece is simulated as a state vector, by `states`. Under noise each shot
  gets its own errors, unless there are so many shots that a density matrix is cheaper.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hgqga import seeds
from hgqga.arrays import Bits, Floats, Ints, Mask
from hgqga.backends.base import MAX_WIDTH, check_width
from hgqga.backends.noise import Noise, Simulator
from hgqga.backends.states import AMPLITUDES_AT_ONCE, MAX_NOISY_WIDTH, simulate
from hgqga.ir import Batch, Layer, Pieces, split
from hgqga.ir.batch import split_into_moments
from hgqga.ir.gates import GATES
from hgqga.ir.pieces import widest_piece

_REAL_ONE_QUBIT_GATES = ("H", "X", "RY")
_REFLECTIONS = {"H": math.pi / 2, "X": math.pi}  # the gate takes φ to this angle minus φ
_QUBITS_PER_BLOCK = 2**15  # the arrays of so many stay in the processor's cache
_FEW_QUBITS = 2**11  # below this, NumPy's cost for each call outweighs its arithmetic
_WIDEST_IN_DOUBLE = 12  # qubits; a wider piece is simulated in single precision
_TRAJECTORIES_AT_ONCE = 2**10
_PIECES_AT_ONCE = 2**10  # comparing and fusing pieces takes several times their own memory
_JUMP = 0x9E3779B97F4A7C15F39CC0605CEDC835  # the step of PCG64.jumped


class NumpyBackend(Simulator):
    """The default backend, an exact simulator that needs no SDK.

    Its memory grows with the widest connected piece of a circuit, not with the circuit's width.
    Circuit i's bits depend on the seed and i, not on how many circuits follow it. A piece of more
    than 12 qubits is simulated in single precision, which moves the probability of any set of
    outcomes by less than 1e-5 in circuits of up to 3,000 gates.

    Args:
        depolarizing: the probability that a gate leaves an X, Y or Z error on each of its qubits.
        readout: the probability that a measured bit flips.
    """

    name = "numpy"

    def sample(self, batch: Batch, shots: int, seed: int) -> Bits:
        head = _without_tail(batch)
        is_unentangled = all(layer.gate in _REAL_ONE_QUBIT_GATES for layer in head.layers)
        measure = _measure_unentangled if is_unentangled else _measure_pieces
        bits = measure(head, shots, self._noise.depolarizing, seed)

        by_qubit, tail_start = np.ascontiguousarray(bits.transpose(0, 2, 1)), len(head.layers)
        if self._noise:
            _apply_noisy_tail(by_qubit, batch.layers, tail_start, self._noise, seed)
        else:
            for layer in batch.layers[tail_start:]:
                _apply_to_bits(by_qubit, layer)
        return by_qubit.transpose(0, 2, 1)

    def refuse_wide_pieces(self, batch: Batch) -> None:
        check_width(widest_piece(_without_tail(batch)), MAX_WIDTH, "numpy")


def _without_tail(batch: Batch) -> Batch:
    """Return a batch without its tail: the X and CNOT layers at its end, which act on the bits."""
    tail_start = len(batch.layers)
    while tail_start and batch.layers[tail_start - 1].gate in ("X", "CNOT"):
        tail_start -= 1
    return Batch(batch.size, batch.width, batch.layers[:tail_start])


class _ErrorStreams:
    """A separate stream of random numbers for the errors of each moment of each gate layer.

    A moment is a part of a layer whose gates share no qubit. Separate streams keep a circuit's
    errors independent of the batch's size. They are distant stretches of one generator, since a
    jump is ten times cheaper than making a new generator.
    """

    def __init__(self, seed: int) -> None:
        self._rng = seeds.generator(seed, 0)
        self._start = self._rng.bit_generator.state

    def generator(self, layer: int, moment: int, for_ties: bool = False) -> np.random.Generator:
        """Return the random generator for the errors of one `moment` of one `layer` of gates.

        Each layer and moment has its own stream of numbers. `for_ties` selects a second such
        stream. The generator is shared, so it is valid only until the next call.
        """
        bit_generator: Any = self._rng.bit_generator
        bit_generator.state = self._start
        bit_generator.advance(((layer << 32 | moment) << 1 | for_ties) * _JUMP % 2**128)
        return self._rng

    def flips(self, probability: float, shape: Sequence[int], layer: int, moment: int = 0) -> Mask:
        """Draw a mask of this shape, in which each entry is True with this probability.

        `layer` and `moment` select the random stream. One random byte decides an entry in 255 cases
        of 256, and a random float breaks the ties.
        """
        count = math.prod(shape)
        words = self.generator(layer, moment).bit_generator.random_raw(-(-count // 8))
        random_bytes = words.astype("<u8", copy=False).view(np.uint8)[:count]
        threshold = min(int(256 * probability), 255)
        flips = random_bytes < threshold
        (ties,) = (random_bytes == threshold).nonzero()
        if len(ties):
            uniforms = self.generator(layer, moment, for_ties=True).random(len(ties))
            flips[ties] = uniforms < 256 * probability - threshold
        return flips.reshape(shape)


# --- X and CNOT on measured bits ---


def _apply_to_bits(by_qubit: Bits, layer: Layer) -> None:
    """Apply a layer of X or CNOT in place to bits of shape (circuits, width, shots)."""
    if layer.gate == "X":
        by_qubit ^= layer.where[..., None]
        return
    controls, targets = layer.links
    shots = by_qubit.shape[2]
    flat = by_qubit.reshape(-1) if shots == 1 else by_qubit.reshape(-1, shots)  # 1-D is quicker
    flat[targets] = flat.take(targets, axis=0) ^ flat.take(controls, axis=0)


def _apply_noisy_tail(
    by_qubit: Bits, layers: Sequence[Layer], tail_start: int, noise: Noise, seed: int
) -> None:
    """Apply the final X and CNOT layers, their errors and the readout errors to measured bits.

    `by_qubit` has shape (circuits, width, shots), and is changed in place.
    """
    errors = _ErrorStreams(seed)
    for index, layer in enumerate(layers[tail_start:], tail_start):
        if not noise.depolarizing:
            _apply_to_bits(by_qubit, layer)
            continue
        for number, (moment, touched) in enumerate(split_into_moments(layer)):
            _apply_to_bits(by_qubit, moment)
            # X and Y flip the bit. From here on, Z changes no outcome.
            flips = errors.flips(2 * noise.depolarizing / 3, by_qubit.shape, index, number)
            by_qubit ^= flips & touched[..., None]
    if noise.readout:
        by_qubit ^= errors.flips(noise.readout, by_qubit.shape, len(layers))


# --- Unentangled qubits ---


def _measure_unentangled(batch: Batch, shots: int, depolarizing: float, seed: int) -> Bits:
    """Sample circuits that have only H, X and RY, giving bits of shape (circuits, shots, width).

    A bit is 1 if a uniform random number falls below its qubit's P(1).
    """
    rng, shape = seeds.generator(seed), (batch.size, batch.width)
    if shots > 1 or batch.size * batch.width < _FEW_QUBITS:
        p_one = _probability_of_one(batch.layers, depolarizing, shape, lambda array: array)
        return rng.random((batch.size, shots, batch.width)) < p_one[:, None]

    # Single precision, whose cosine is vectorised, decides all but the closest comparisons.
    bits, rows_per_block = np.empty(shape, bool), math.ceil(_QUBITS_PER_BLOCK / batch.width)
    close_indices, close_uniforms = [], []
    for start in range(0, batch.size, rows_per_block):
        rows = slice(start, start + rows_per_block)
        uniforms = rng.random(bits[rows].shape)
        margin, error = _approximate_margin(batch.layers, rows, depolarizing, uniforms)
        np.less(margin, 0, out=bits[rows])
        undecided = np.flatnonzero(~(np.abs(margin, out=margin) > error))  # NaN too
        close_indices.append(undecided + start * batch.width)
        close_uniforms.append(uniforms.take(undecided))
    close = np.concatenate(close_indices)
    p_one = _probability_of_one(
        batch.layers, depolarizing, close.shape, lambda array: array.take(close)
    )
    bits.put(close, np.concatenate(close_uniforms) < p_one)
    return bits[:, None]


def _probability_of_one(
    layers: Sequence[Layer],
    depolarizing: float,
    shape: tuple[int, ...],
    select: Callable[[Any], Any],
) -> Floats:
    """Return P(1) of unentangled qubits after layers of H, X and RY, in double precision.

    `select` picks the wanted qubits from an array (circuits, width), giving an array of `shape`.
    """
    phi = np.zeros(shape)
    for layer in layers:
        if layer.angles is not None:
            phi += np.where(select(layer.where), select(layer.angles), 0.0)
        else:
            phi = np.where(select(layer.where), _REFLECTIONS[layer.gate] - phi, phi)
    bloch_z = np.cos(phi, out=phi)
    if depolarizing:
        for layer in layers:
            bloch_z *= 1 - 4 * depolarizing / 3 * select(layer.where)
    p_one = np.multiply(bloch_z, -0.5, out=bloch_z)
    p_one += 0.5
    return p_one


@np.errstate(all="ignore")  # an angle outside `where` may be anything
def _approximate_margin(
    layers: Sequence[Layer], rows: slice, depolarizing: float, uniforms: Floats
) -> tuple[NDArray[np.float32], float]:
    """Compute `uniforms` − P(1) quickly in single precision, and bound its rounding error.

    `uniforms` has a random number from 0 to 1 for each qubit of the circuits in `rows`. A negative
    difference means that the qubit's bit is 1. The `layers` may hold only H, X and RY.
    """
    phi, scratch = np.zeros(uniforms.shape, np.float32), np.empty(uniforms.shape, np.float32)
    half_length: Any = np.float32(0.5)  # of the Bloch vector
    max_phi = 1.0  # a bound on |φ|, with which the rounding errors grow
    for index, layer in enumerate(layers):
        where = layer.where[rows].astype(bool, copy=False).view(np.uint8)
        if layer.angles is not None:
            scratch[...] = layer.angles[rows]
            max_phi += max(float(scratch.max()), -float(scratch.min()))
            phi += np.multiply(scratch, where, out=scratch)
        elif index:
            max_phi += math.pi
            phi += (_REFLECTIONS[layer.gate] - 2 * phi) * where
        else:  # φ is still 0
            max_phi += math.pi
            np.multiply(where, np.float32(_REFLECTIONS[layer.gate]), out=phi)
        if depolarizing:
            half_length = half_length * (1 - np.float32(4 * depolarizing / 3) * where)
    margin = np.cos(phi, out=phi)
    margin *= half_length
    scratch[...] = uniforms
    margin += scratch
    margin -= 0.5
    return margin, 1e-6 * max_phi * (len(layers) + 1)


# --- Any other circuits ---


def _measure_pieces(batch: Batch, shots: int, depolarizing: float, seed: int) -> Bits:
    """Sample any circuits by simulating each connected group of qubits on its own.

    The bits have the shape (circuits, shots, width), and no readout errors yet.
    """
    groups = split(batch)
    check_width(groups[-1].batch.width, MAX_WIDTH, "numpy")
    uniforms = seeds.generator(seed).random((batch.size, shots, batch.width))
    bits = np.empty(uniforms.shape, bool)
    # A density matrix costs as much as 2**width state vectors, and serves every shot.
    widest_at_once = min(math.log2(shots), MAX_NOISY_WIDTH) if depolarizing else MAX_WIDTH
    for pieces in groups:
        if pieces.batch.width <= widest_at_once:
            _draw_outcomes(pieces, depolarizing, uniforms, bits)
    if groups[-1].batch.width <= widest_at_once:
        return bits

    by_shot = (-1, 1, batch.width)
    shot_uniforms, shot_bits = uniforms.reshape(by_shot), bits.reshape(by_shot)
    for rows, circuits in _trajectories(batch, shots, depolarizing, seed):
        for pieces in split(circuits):
            if pieces.batch.width > widest_at_once:
                _draw_outcomes(pieces, 0.0, shot_uniforms[rows], shot_bits[rows])
    return bits


def _trajectories(
    batch: Batch, shots: int, depolarizing: float, seed: int
) -> Iterator[tuple[slice, Batch]]:
    """Draw each shot's errors, and yield noiseless circuits that give the same outcomes.

    An error is moved to the end of its circuit. On the way, it reverses each rotation that it does
    not commute with. At the end, an X or a Y is an X gate, and a Z has no effect.

    Yields:
        A slice of all the shots, numbered circuit after circuit, and a circuit for each of them.
    """
    errors, moments = _ErrorStreams(seed), list(_numbered_moments(batch))
    for start in range(0, batch.size * shots, _TRAJECTORIES_AT_ONCE):
        stop = min(start + _TRAJECTORIES_AT_ONCE, batch.size * shots)
        rows, layers = np.arange(start, stop) // shots, []
        x, z = np.zeros((2, len(rows), batch.width), bool)  # a Y error is both
        for stream, moment, touched in moments:
            layers.append(_move_errors_past(moment.take(rows), x, z))
            rng = errors.generator(*stream)
            rng.bit_generator.advance(start * batch.width)  # type: ignore[attr-defined]
            # The error is X below `depolarizing`, Z up to twice that, and Y up to three times.
            draws = np.where(touched[rows], 3 * rng.random(x.shape), np.inf)
            is_error = draws < 3 * depolarizing
            x ^= is_error & ((draws < depolarizing) | (draws >= 2 * depolarizing))
            z ^= is_error & (draws >= depolarizing)
        yield slice(start, stop), Batch(len(rows), batch.width, [*layers, Layer("X", x)])


def _numbered_moments(batch: Batch) -> Iterator[tuple[tuple[int, int], Layer, Mask]]:
    """Yield each moment with the numbers of its layer and of itself, and the qubits it acts on."""
    for index, layer in enumerate(batch.layers):
        for number, (moment, touched) in enumerate(split_into_moments(layer)):
            if touched.any():
                yield (index, number), moment, touched


def _move_errors_past(moment: Layer, x: Mask, z: Mask) -> Layer:
    """Move X and Z errors past some gates, and return the gates with any reversed angles.

    `x` and `z` mark the errors, with shape (circuits, width), and are changed in place.
    """
    controls, targets = moment.links
    if moment.gate == "H":
        x[moment.where], z[moment.where] = z[moment.where], x[moment.where]
    elif moment.gate == "CNOT":
        x.flat[targets] ^= x.flat[controls]
        z.flat[controls] ^= z.flat[targets]
    if moment.angles is None:
        return moment
    is_reversed = {"X": z, "Y": x ^ z, "Z": x}[GATES[moment.gate].axis[0]].copy()
    is_reversed.flat[targets] ^= is_reversed.flat[controls]  # errors on both qubits of RZZ cancel
    return dataclasses.replace(moment, angles=np.where(is_reversed, -moment.angles, moment.angles))


def _draw_outcomes(pieces: Pieces, depolarizing: float, uniforms: Floats, bits: Bits) -> None:
    """Sample subcircuits of one width from their exact distributions, and write to `bits`.

    `uniforms` and `bits` have shape (circuits, shots, width).
    """
    batch, width = pieces.batch, pieces.batch.width
    if batch.size > _PIECES_AT_ONCE:
        for part in np.array_split(np.arange(batch.size), math.ceil(batch.size / _PIECES_AT_ONCE)):
            some = Pieces(batch.take(part), pieces.circuits[part], pieces.qubits[part])
            _draw_outcomes(some, depolarizing, uniforms, bits)
        return
    row_of_piece = np.arange(batch.size)
    if batch.size << (2 * width if depolarizing else width) > AMPLITUDES_AT_ONCE:
        batch, row_of_piece = batch.distinct()  # states this large are worth computing only once
    precision = np.float32 if width > _WIDEST_IN_DOUBLE else np.float64
    for rows, distributions in simulate(batch, depolarizing, precision):
        (chosen,) = ((rows.start <= row_of_piece) & (row_of_piece < rows.stop)).nonzero()
        positions = pieces.circuits[chosen, None], slice(None), pieces.qubits[chosen]
        rows_in_chunk = row_of_piece[chosen] - rows.start
        bits[positions] = _draw(distributions, rows_in_chunk, uniforms[positions])


def _draw(distributions: Floats, rows: Ints, uniforms: Floats) -> Bits:
    """Turn uniform random numbers (pieces, width, shots) into outcomes of the same shape.

    Piece i is drawn from `distributions[rows[i]]`, one qubit after another, each given the bits
    before it. In double precision, what is left of the first qubit's random number serves the
    others. In single precision too little is left, so each qubit has its own.
    """
    width = uniforms.shape[1]
    by_prefix = [distributions.ravel()]  # the probabilities of ever shorter prefixes of outcomes
    for _ in range(width - 1):
        by_prefix.append(by_prefix[-1][0::2] + by_prefix[-1][1::2])
    bits, prefix = np.empty(uniforms.shape, bool), rows[:, None]
    for qubit, chances in enumerate(reversed(by_prefix)):
        if_zero, if_one = chances[2 * prefix], chances[2 * prefix + 1]
        if qubit == 0 or distributions.dtype == np.float32:
            threshold = uniforms[:, qubit] * (if_zero + if_one)
        bits[:, qubit] = is_one = (threshold >= if_zero) & (if_one > 0)
        threshold -= if_zero * is_one
        prefix = 2 * prefix + is_one
    return bits
