"""Gray decoding of chromosomes."""

from collections.abc import Sequence

import numpy as np

from hgqga.arrays import Bits, Floats, Ints


def gray_to_index(code: Ints, bits: int) -> Ints:
    """The index whose Gray code is the number `code`.

    >>> gray_to_index(np.array([0b00000, 0b00101, 0b11000]), 5).tolist()
    [0, 6, 16]
    """
    shift = 1
    while shift < bits:
        code = code ^ (code >> shift)
        shift *= 2
    return code


class GrayCode:
    """A chromosome's layout: variable after variable, each most significant bit first."""

    def __init__(self, bits: Sequence[int]) -> None:
        self.length = sum(bits)
        self.largest: Floats = 2.0 ** np.array(bits) - 1
        self._widest = max(bits)
        self._starts = np.cumsum([0, *bits[:-1]])
        self._weights = np.concatenate([1 << np.arange(n, dtype=np.int64)[::-1] for n in bits])

    def decode(self, chromosomes: Bits) -> Ints:
        """Each variable's index on its grid: (..., length) bits give (..., variables)."""
        codes = np.add.reduceat(chromosomes * self._weights, self._starts, axis=-1)
        return gray_to_index(codes, self._widest)
