"""Our own simulator, vectorised over circuits and pieces."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hgqga import seeds
from hgqga.arrays import Bits, Floats, Ints, Mask
from hgqga.backends import states
from hgqga.backends.noise import NOISELESS, Noise, Simulator, moments
from hgqga.ir import Batch, Layer, Pieces, split

# Measures qubits that nothing has entangled, which is most of the NumPy simulator's work.
#
# A lone qubit's state is cos(φ/2)|0⟩ + sin(φ/2)|1⟩. RY adds its angle to φ; H and X are
# reflections, which take φ to π/2 − φ and π − φ. Depolarizing shrinks the Bloch vector.


GATES = ("H", "X", "RY")  # that keep a qubit lone, and its state real

_MIRRORS = {"H": math.pi / 2, "X": math.pi}
_BLOCK = 2**15  # qubits whose arrays stay in the processor's cache
_FEW = 2**11  # qubits, below which NumPy's cost for each call outweighs its arithmetic


def measure(batch: Batch, shots: int, depolarizing: float, rng: np.random.Generator) -> Bits:
    """Bits of shape (circuits, shots, width): 1 where a uniform number falls below P(1)."""
    shape = (batch.size, batch.width)
    if shots > 1 or batch.size * batch.width < _FEW:
        ones = _ones(batch.layers, depolarizing, shape, lambda array: array)
        return rng.random((batch.size, shots, batch.width)) < ones[:, None]
    # Single precision, whose cosine is vectorised, settles all but the closest calls.
    bits, step = np.empty(shape, bool), math.ceil(_BLOCK / batch.width)
    places, numbers = [], []
    for start in range(0, batch.size, step):
        rows = slice(start, start + step)
        chance = rng.random(bits[rows].shape)
        lead, error = _roughly(batch.layers, rows, depolarizing, chance)
        np.less(lead, 0, out=bits[rows])
        unsettled = np.flatnonzero(~(np.abs(lead, out=lead) > error))  # NaN too
        places.append(unsettled + start * batch.width)
        numbers.append(chance.take(unsettled))
    close = np.concatenate(places)
    ones = _ones(batch.layers, depolarizing, close.shape, lambda array: array.take(close))
    bits.put(close, np.concatenate(numbers) < ones)
    return bits[:, None]


def _ones(
    layers: Sequence[Layer], depolarizing: float, shape: tuple[int, ...], pick: Callable[[Any], Any]
) -> Floats:
    """P(1) of the qubits that `pick` takes from a layer's arrays."""
    phi = np.zeros(shape)
    for layer in layers:
        if layer.angles is not None:
            phi += np.where(pick(layer.where), pick(layer.angles), 0.0)
        else:
            phi = np.where(pick(layer.where), _MIRRORS[layer.gate] - phi, phi)
    np.cos(phi, out=phi)
    for layer in layers if depolarizing else ():
        phi *= 1 - 4 * depolarizing / 3 * pick(layer.where)
    phi *= -0.5
    phi += 0.5
    return phi


@np.errstate(all="ignore")  # an angle outside `where` may be anything
def _roughly(
    layers: Sequence[Layer], rows: slice, depolarizing: float, chance: Floats
) -> tuple[NDArray[np.float32], float]:
    """`chance` − P(1) for these circuits in single precision, and a bound on its error."""
    phi, turn = np.zeros(chance.shape, np.float32), np.empty(chance.shape, np.float32)
    length: Any = np.float32(0.5)
    reach = 1.0  # a bound on |φ|, with which the rounding errors grow
    for index, layer in enumerate(layers):
        where = layer.where[rows].astype(bool, copy=False).view(np.uint8)
        if layer.angles is not None:
            turn[...] = layer.angles[rows]
            reach += max(float(turn.max()), -float(turn.min()))
            phi += np.multiply(turn, where, out=turn)
        elif index:
            reach += math.pi
            phi += (_MIRRORS[layer.gate] - 2 * phi) * where
        else:
            reach += math.pi
            np.multiply(where, np.float32(_MIRRORS[layer.gate]), out=phi)
        if depolarizing:
            length = length * (1 - np.float32(4 * depolarizing / 3) * where)
    lead = np.cos(phi, out=phi)
    lead *= length
    turn[...] = chance
    lead += turn
    lead -= 0.5
    return lead, 1e-6 * reach * (len(layers) + 1)


# Our own simulator, vectorised over circuits and pieces.


_AMPLITUDES_AT_ONCE = 2**22
_JUMP = 0x9E3779B97F4A7C15F39CC0605CEDC835  # the step of PCG64.jumped


class _Errors:
    """Random numbers for each moment of each layer, which do not depend on the batch's size.

    They are distant stretches of one generator: a jump is ten times cheaper than a new one.
    """

    def __init__(self, seed: int) -> None:
        self._rng = seeds.generator(seed, 0)
        self._start = self._rng.bit_generator.state

    def generator(self, layer: int, moment: int, spare: bool = False) -> np.random.Generator:
        """The generator at the start of a stretch. It is good until the next call."""
        source: Any = self._rng.bit_generator
        source.state = self._start
        source.advance(((layer << 32 | moment) << 1 | spare) * _JUMP % 2**128)
        return self._rng

    def tosses(self, chance: float, shape: Sequence[int], layer: int, moment: int = 0) -> Mask:
        """True with this chance. A random byte settles 255 tosses in 256, and a float the rest."""
        count = math.prod(shape)
        words = self.generator(layer, moment).bit_generator.random_raw(-(-count // 8))
        drawn = words.astype("<u8", copy=False).view(np.uint8)[:count]
        edge = min(int(256 * chance), 255)
        heads, (ties,) = drawn < edge, (drawn == edge).nonzero()
        if len(ties):
            numbers = self.generator(layer, moment, spare=True).random(len(ties))
            heads[ties] = numbers < 256 * chance - edge
        return heads.reshape(shape)


class NumpyBackend(Simulator):
    """Simulates any circuit exactly, and never builds more than one piece's state.

    Circuit i's bits depend on the seed and i, not on how many circuits follow it.
    """

    name = "numpy"

    def sample(self, batch: Batch, shots: int, seed: int) -> Bits:
        # X and CNOT only permute outcomes, so the last ones may act on the measured bits instead.
        cut = len(batch.layers)
        while cut and batch.layers[cut - 1].gate in ("X", "CNOT"):
            cut -= 1
        head = Batch(batch.size, batch.width, batch.layers[:cut])
        bits = _measure(head, shots, self._noise.depolarizing, seed)
        by_shot = np.ascontiguousarray(bits.transpose(0, 2, 1))
        if self._noise:
            _finish_noisily(by_shot, batch.layers, cut, self._noise, _Errors(seed))
        else:
            for layer in batch.layers[cut:]:
                _permute(by_shot, layer)
        return by_shot.transpose(0, 2, 1)


def _finish_noisily(
    by_shot: Bits, layers: Sequence[Layer], cut: int, noise: Noise, errors: _Errors
) -> None:
    """Apply the layers from `cut` on, with their errors, and then those of the readout."""
    for index, layer in enumerate(layers[cut:], cut):
        if not noise.depolarizing:
            _permute(by_shot, layer)
            continue
        for moment, (part, touched) in enumerate(moments(layer)):
            _permute(by_shot, part)
            # X and Y flip the bit. From here on, Z changes no outcome.
            flips = errors.tosses(2 * noise.depolarizing / 3, by_shot.shape, index, moment)
            by_shot ^= flips & touched[..., None]
    if noise.readout:
        by_shot ^= errors.tosses(noise.readout, by_shot.shape, len(layers))


def _permute(by_shot: Bits, layer: Layer) -> None:
    """Apply X or CNOT to bits of shape (circuits, width, shots)."""
    if layer.gate == "X":
        by_shot ^= layer.where[..., None]
        return
    controls, targets = layer.links
    shots = by_shot.shape[2]
    flat = by_shot.reshape(-1) if shots == 1 else by_shot.reshape(-1, shots)  # 1-D is quicker
    flat[targets] = flat.take(targets, axis=0) ^ flat.take(controls, axis=0)


def _measure(batch: Batch, shots: int, depolarizing: float, seed: int) -> Bits:
    """Outcomes of shape (circuits, shots, width), with no readout error yet."""
    rng = seeds.generator(seed)
    if all(layer.gate in GATES for layer in batch.layers):
        return measure(batch, shots, depolarizing, rng)
    groups = split(batch)
    states.refuse_wide(groups[-1].batch.width, states.MAX_WIDTH, "numpy")
    chance = rng.random((batch.size, shots, batch.width))
    bits = np.empty(chance.shape, bool)
    histories = functools.cache(lambda: split(_with_errors(batch, shots, depolarizing, seed)))
    for index, pieces in enumerate(groups):
        # A density matrix costs as much as 2**width state vectors, and serves every shot.
        if not depolarizing or 2**pieces.batch.width <= min(shots, 2**states.MAX_NOISY_WIDTH):
            _draw(pieces, Noise(depolarizing), chance, bits)
        else:
            singly = (-1, 1, batch.width)
            _draw(histories()[index], NOISELESS, chance.reshape(singly), bits.reshape(singly))
    return bits


def _with_errors(batch: Batch, shots: int, depolarizing: float, seed: int) -> Batch:
    """A circuit for each shot, with the errors that it suffers as gates.

    But for a phase, Y is RY(π), and Z is X then RY(π).
    """
    batch = batch.take(np.arange(batch.size).repeat(shots))
    half_turns = np.broadcast_to(math.pi, (batch.size, batch.width))
    layers, errors = [], _Errors(seed)
    for index, layer in enumerate(batch.layers):
        for moment, (part, touched) in enumerate(moments(layer)):
            third = errors.generator(index, moment).random(touched.shape) * 3
            x = touched & (third < 2 * depolarizing)
            y = touched & (third >= depolarizing) & (third < 3 * depolarizing)
            layers += [part, Layer("X", x), Layer("RY", y, half_turns)]
    return Batch(batch.size, batch.width, layers)


def _draw(pieces: Pieces, noise: Noise, chance: Floats, bits: Bits) -> None:
    """Turn the pieces' uniform numbers in `chance` into their outcomes in `bits`."""
    own, width = chance[pieces.circuits, :, pieces.qubits[:, 0]], pieces.batch.width
    at_once = max(1, _AMPLITUDES_AT_ONCE >> (2 * width if noise else width))
    batch, places = pieces.batch, np.arange(len(own))
    if batch.size > at_once:  # states this large are worth computing only once
        batch, places = batch.distinct()
    samples = np.empty((*own.shape, width), bool)
    for start in range(0, batch.size, at_once):
        some = batch.take(np.arange(start, min(start + at_once, batch.size)))
        cumulative = states.noisy_probabilities(some, noise).cumsum(axis=1)
        rows = np.flatnonzero(places // at_once == start // at_once)
        samples[rows] = _search(cumulative, places[rows, None] - start, own[rows], width)
    pieces.put(samples, bits)


def _search(cumulative: Floats, rows: Ints, chance: Floats, width: int) -> Bits:
    """Find each of (pieces, shots) numbers in its piece's row of cumulative distributions."""
    chance = chance * cumulative[rows, -1]
    outcome = np.broadcast_to(rows << width, chance.shape).copy()
    bits = np.empty((*chance.shape, width), bool)
    for qubit in range(width):  # a binary search, whose steps are the qubits
        half = 1 << (width - 1 - qubit)
        bits[..., qubit] = cumulative.take(outcome + half - 1) <= chance
        outcome += half * bits[..., qubit]
    return bits
