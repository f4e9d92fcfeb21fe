"""Gray decoding of chromosomes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hgqga.arrays import Bits, Floats, Ints

_TABULATED = 12  # bits, up to which a code is looked up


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
        # Each variable's places in the chromosome, padded in front to the widest's number.
        back = np.arange(self._widest, 0, -1)
        self._places = np.cumsum(bits)[:, None] - back
        self._present = back <= np.array(bits)[:, None]
        self._padded = min(bits) < self._widest
        kind = np.uint8 if self._widest <= 8 else np.int64
        self._weights: NDArray[Any] = (1 << (back - 1)).astype(kind)
        few = self._widest <= _TABULATED
        self._table = gray_to_index(np.arange(2**self._widest), self._widest) if few else None

    def decode(self, chromosomes: Bits) -> Ints:
        """Each variable's index on its grid: (..., length) bits give (..., variables)."""
        shape = (*chromosomes.shape[:-1], len(self._places))
        if self._padded:
            chromosomes = chromosomes.take(self._places, axis=-1, mode="clip") & self._present
        digits = chromosomes.reshape(-1, self._widest).view(np.uint8)
        codes = (digits @ self._weights).reshape(shape)
        return (
            gray_to_index(codes, self._widest) if self._table is None else self._table.take(codes)
        )
