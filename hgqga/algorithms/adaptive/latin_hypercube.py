"""A Latin hypercube from entangled qubits: sets of eight samples that cover a box evenly.

A sample is measured as a *chromosome*, a bit string that encodes each variable in turn. The eight
chromosomes of a set are CNOT copies of one random register, each under a fixed pattern of X gates.
Each one alone is uniform. Together they fall into all eight eighths of every variable's range.
"""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from hgqga import seeds
from hgqga.algorithms.domain import Granule
from hgqga.arrays import Bits, Floats, Ints, Mask
from hgqga.ir import Batch, Layer

SET_SIZE = 8  # the samples that share one random register
CIRCUIT_WIDTH = 2 * SET_SIZE  # each half of a circuit holds one bit position of a sample set

_BITS = 8  # for each variable; the descents supply the finer digits
_STRATUM_BITS = 3  # the leading bits, which select an eighth of the range
_SHARED_BITS = 4  # one more keeps neighbours apart; the later bits are independent jitter

# The copies spread from the middle of a line of qubits, which any device holds without a swap.
_SOURCE = 3
_COPIES = ({4: 3}, {2: 3, 5: 4}, {1: 2, 6: 5}, {0: 1, 7: 6})  # target: control, layer by layer

# The shifts of this shift-register sequence, and a row of zeros, are an orthogonal array: any two
# columns hold each pair of bits twice, and any three in a row hold each triple once.
_SEQUENCE = (1, 0, 0, 1, 0, 1, 1)
_ORTHOGONAL_ARRAY = np.array([[0] * 7, *(np.roll(_SEQUENCE, shift) for shift in range(7))], bool)


class LatinHypercube:
    """Builds circuits whose outcomes are Latin hypercubes of eight points, and decodes them.

    `bits` gives the number of bits of each variable. The eight points copy one random register, and
    X gates move each copy to another eighth of the range. That needs plain binary, most significant
    bit first: under a Gray code the gates would mirror a point.
    """

    def __init__(self, bits: Sequence[int]) -> None:
        self.length = sum(bits)
        self.circuits_per_set = math.ceil(self.length / 2)
        self._cell_width = 0.5 ** np.array(bits)
        # For each bit position of a chromosome: its variable, and its index within that variable.
        self._variable = np.repeat(np.arange(len(bits)), bits)
        self._digit = np.concatenate([np.arange(count) for count in bits])
        # Shared positions fill the first halves first, so most circuits have one line of CNOTs.
        order = np.argsort(self._digit >= _SHARED_BITS, kind="stable")
        self._half, self._circuit = np.divmod(np.argsort(order), self.circuits_per_set)

    @classmethod
    def for_domain(cls, domain: Granule) -> Self:
        """Make the sampler for a box, which measures eight bits for each variable of a point.

        An integer variable with 2, 4, 8, ... values gets only as many bits as it needs.
        """
        bits = [_BITS] * len(domain.low)
        for variable in np.flatnonzero(domain.whole):
            span = int(domain.high[variable] - domain.low[variable])
            if (span + 1).bit_count() == 1:
                bits[variable] = min(_BITS, span.bit_length())
        return cls(bits)

    def circuits(self, sets: int) -> Batch:
        """Return circuits whose outcomes encode `sets` Latin hypercubes of eight points each."""
        shared = np.tile(self._digit < _SHARED_BITS, (SET_SIZE, 1))
        member = np.arange(SET_SIZE)[:, None]
        layers = [Layer("H", self._to_qubits(~shared | (member == _SOURCE)))]
        for copies in _COPIES:
            targets = self._to_qubits(shared & np.isin(member, list(copies)))
            line = np.array([copies.get(qubit, qubit) for qubit in range(SET_SIZE)])
            controls: Ints = np.tile(np.append(line, line + SET_SIZE), (len(targets), 1))
            layers.append(Layer("CNOT", targets, controls=controls))
        layers.append(Layer("X", self._to_qubits(self._flipped_bits())))
        return Batch(self.circuits_per_set, CIRCUIT_WIDTH, layers).repeated(sets)

    def chromosomes(self, bits: Bits) -> Bits:
        """Rearrange measured bits (circuits, qubits) into the bit strings of the sampled points.

        The result has the shape (Latin hypercubes, 8 points, bits of a point).
        """
        halves = bits.reshape(-1, self.circuits_per_set, 2, SET_SIZE)
        return halves[:, self._circuit, self._half].transpose(0, 2, 1)

    def fractions(self, chromosomes: Bits) -> Floats:
        """Decode bit strings (..., length) to the middles of their grid cells (..., variables).

        Each result is a fraction of the variable's range, between 0 and 1.
        """
        starts = np.flatnonzero(self._digit == 0)
        corners = np.add.reduceat(chromosomes * 0.5 ** (self._digit + 1), starts, axis=-1)
        middles: Floats = corners + self._cell_width / 2
        return middles

    def _flipped_bits(self) -> Mask:
        """Mark the bits to flip in eight copies of a point, so that they form a Latin hypercube.

        The mask is (8, bits of a point). Each copy lands in another eighth of every variable.
        """
        columns = _ORTHOGONAL_ARRAY.shape[1]
        # The array serves seven variables. Each further seven get its rows in another fixed order.
        group = self._variable // columns
        rows = np.array([seeds.generator(0, g).permutation(SET_SIZE) for g in range(group[-1] + 1)])
        # A stride of two spreads neighbouring variables evenly over 2 × 4 and 4 × 2 cells as well.
        flips: Mask = _ORTHOGONAL_ARRAY[rows[group].T, (2 * self._variable + self._digit) % columns]
        return flips & (self._digit < _STRATUM_BITS)

    def _to_qubits(self, mask: Mask) -> Mask:
        """Convert a mask of eight points' bits (8, length) to a mask (circuits, qubits)."""
        halves = np.zeros((self.circuits_per_set, 2, SET_SIZE), bool)
        halves[self._circuit, self._half] = mask.T
        return halves.reshape(-1, CIRCUIT_WIDTH)
