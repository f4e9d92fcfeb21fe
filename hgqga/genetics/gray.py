"""Gray decoding of chromosomes."""

from collections.abc import Sequence

import numpy as np

from hgqga.arrays import Bits, Floats, Ints


class GrayCode:
    """A chromosome's layout: variable after variable, each most significant bit first.

    >>> GrayCode([5]).decode(np.array([[0, 0, 1, 0, 1], [1, 1, 0, 0, 0]], bool)).tolist()
    [[6], [16]]
    """

    def __init__(self, bits: Sequence[int]) -> None:
        self.length = sum(bits)
        self.largest: Floats = 2.0 ** np.array(bits) - 1  # each variable's last index
        self._widest = max(bits)
        self._starts = np.cumsum(bits) - bits
        self._weights = np.array([2**place for count in bits for place in reversed(range(count))])

    def decode(self, chromosomes: Bits) -> Ints:
        """Each variable's index on its grid: (..., length) bits give (..., variables)."""
        code: Ints = np.add.reduceat(chromosomes * self._weights, self._starts, axis=-1)
        index = code
        for shift in range(1, self._widest):  # a binary digit is the XOR of the Gray ones so far
            index = index ^ (code >> shift)
        return index
