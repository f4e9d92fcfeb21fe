"""Names for the array types that every layer passes around, and small functions on them."""

import base64
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Bits = NDArray[np.bool_]
Mask = NDArray[np.bool_]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

# The further numbers that an objective returns beside its value, by name. Each array has the shape
# of the values that it belongs to, and holds NaN where an evaluation gave no such output.
Outputs = Mapping[str, Floats]


def any_true(mask: Mask) -> bool:
    """Return `mask.any()`, several times as quickly for the small arrays of a single run."""
    return bool(np.count_nonzero(mask))


def all_true(mask: Mask) -> bool:
    """Return `mask.all()`, several times as quickly for the small arrays of a single run."""
    return bool(np.count_nonzero(mask) == mask.size)


def select_outputs(outputs: Outputs, index: Any) -> dict[str, Floats]:
    """Apply the same NumPy index to every output."""
    return {name: output[index] for name, output in outputs.items()}


def bits_to_text(arrays: Iterable[Bits]) -> str:
    """Join arrays of bits, pack them eight to a byte, and return the bytes in base 64."""
    packed = np.packbits(np.concatenate([bits.ravel() for bits in arrays]))
    return base64.b64encode(packed.tobytes()).decode()


def bits_from_text(text: str) -> Bits:
    """Undo `bits_to_text`. The result is flat, and padded with 0s to a multiple of eight bits."""
    return np.unpackbits(np.frombuffer(base64.b64decode(text), np.uint8)).view(bool)
