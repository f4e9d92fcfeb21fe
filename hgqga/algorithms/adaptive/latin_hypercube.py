"""A Latin hypercube by entanglement: eight chromosomes that cover a granule evenly.

The eight are CNOT copies of one random register, each under a fixed pattern of X gates. Each alone
is uniform. Together they fall into eight different eighths of every variable's range.
"""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from hgqga import seeds
from hgqga.algorithms.domain import Granule
from hgqga.arrays import Bits, Floats, Ints, Mask
from hgqga.ir import Batch, Layer

BROOD = 8  # the chromosomes that share one random register
WIDTH = 2 * BROOD  # a circuit holds two bit positions of a brood

_BITS = 8  # of a variable; the descent supplies the finer digits
_STRATUM_BITS = 3  # the leading bits, which name an eighth
_SHARED_BITS = 4  # one more keeps neighbours apart; the later bits are independent jitter

# The copies spread from the middle of a line, which any coupling map holds without a swap.
_SOURCE = 3
_COPIES = ({4: 3}, {2: 3, 5: 4}, {1: 2, 6: 5}, {0: 1, 7: 6})  # target: control, layer by layer

# The shifts of this shift-register sequence, and a row of zeros, are an orthogonal array: any two
# columns hold each pair of bits twice, and any three in a row hold each triple once.
_SEQUENCE = (1, 0, 0, 1, 0, 1, 1)
_ARRAY = np.array([[0] * 7, *(np.roll(_SEQUENCE, shift) for shift in range(7))], bool)


class LatinHypercube:
    """The circuits of a brood, and their decoding, for variables with these numbers of bits.

    The code is plain binary, most significant bit first: under it the X patterns shift a point,
    where under a Gray code they would mirror it.
    """

    def __init__(self, bits: Sequence[int]) -> None:
        self.length = sum(bits)
        self.circuits_per_brood = math.ceil(self.length / 2)
        self._variable = np.repeat(np.arange(len(bits)), bits)
        self._depth = np.concatenate([np.arange(count) for count in bits])
        self._cell = 0.5 ** np.array(bits)
        # Shared positions fill the circuits' first halves first, so that most hold only one line.
        order = np.argsort(self._depth >= _SHARED_BITS, kind="stable")
        self._half, self._circuit = np.divmod(np.argsort(order), self.circuits_per_brood)

    @classmethod
    def of(cls, domain: Granule) -> Self:
        """An integer variable takes fewer bits if they share out evenly among its values."""
        bits = [_BITS] * len(domain.low)
        for variable in np.flatnonzero(domain.whole):
            span = int(domain.high[variable] - domain.low[variable])
            if (span + 1).bit_count() == 1:
                bits[variable] = min(_BITS, span.bit_length())
        return cls(bits)

    def circuits(self, broods: int) -> Batch:
        """The circuits of that many broods, brood after brood."""
        shared = np.tile(self._depth < _SHARED_BITS, (BROOD, 1))
        member = np.arange(BROOD)[:, None]
        layers = [Layer("H", self._laid_out(~shared | (member == _SOURCE)))]
        for copies in _COPIES:
            targets = self._laid_out(shared & np.isin(member, list(copies)))
            line = np.array([copies.get(qubit, qubit) for qubit in range(BROOD)])
            controls: Ints = np.tile(np.append(line, line + BROOD), (len(targets), 1))
            layers.append(Layer("CNOT", targets, controls=controls))
        layers.append(Layer("X", self._laid_out(self._patterns())))
        return Batch(self.circuits_per_brood, WIDTH, layers).repeated(broods)

    def chromosomes(self, bits: Bits) -> Bits:
        """The circuits' outcomes (circuits, WIDTH) as chromosomes (broods, BROOD, length)."""
        halves = bits.reshape(-1, self.circuits_per_brood, 2, BROOD)
        return halves[:, self._circuit, self._half].transpose(0, 2, 1)

    def fractions(self, chromosomes: Bits) -> Floats:
        """The middle of each chromosome's cell in the unit cube: (..., variables)."""
        starts = np.flatnonzero(self._depth == 0)
        corners = np.add.reduceat(chromosomes * 0.5 ** (self._depth + 1), starts, axis=-1)
        middles: Floats = corners + self._cell / 2
        return middles

    def _patterns(self) -> Mask:
        """The X gates (BROOD, length), which send each chromosome to a stratum of its own."""
        columns = _ARRAY.shape[1]
        # The array serves seven variables. Each further seven get its rows in another fixed order.
        group = self._variable // columns
        rows = np.array([seeds.generator(0, g).permutation(BROOD) for g in range(group[-1] + 1)])
        # A stride of two makes neighbouring variables even in 2 × 4 and 4 × 2 cells as well.
        patterns: Mask = _ARRAY[rows[group].T, (2 * self._variable + self._depth) % columns]
        return patterns & (self._depth < _STRATUM_BITS)

    def _laid_out(self, marks: Mask) -> Mask:
        """Marks on a brood's bits (BROOD, length) as marks on its circuits' qubits."""
        halves = np.zeros((self.circuits_per_brood, 2, BROOD), bool)
        halves[self._circuit, self._half] = marks.T
        return halves.reshape(-1, WIDTH)
