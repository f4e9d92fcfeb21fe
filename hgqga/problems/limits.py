"""`limits=`: constraints on the objective's further outputs, known only after an evaluation."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats
from hgqga.problems.variables import entries


class Limits(Mapping[str, tuple[float, float]]):
    """Each limited output's (low, high), of which one may be infinite.

    >>> Limits({"stress": (None, 250)}).excess({"stress": np.array([240.0, 251.0])}, (2,)).tolist()
    [[-10.0], [1.0]]
    """

    def __init__(self, given: Any = None) -> None:
        if not isinstance(given, Mapping | None):
            raise checks.BadType(
                "limits must map each output's name to (low, high), as in {'stress': (None, 250)}; "
                f"got {checks.shown(given)}"
            )
        self._pairs = {name: _pair(name, pair) for name, pair in (given or {}).items()}
        self.ends = [
            (name, sign, end)
            for name, pair in self._pairs.items()
            for sign, end in zip((-1, 1), pair, strict=True)
            if math.isfinite(end)
        ]

    def __getitem__(self, name: str) -> tuple[float, float]:
        return self._pairs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._pairs)

    def __len__(self) -> int:
        return len(self._pairs)

    def excess(self, outputs: Mapping[str, Floats], shape: tuple[int, ...]) -> Floats:
        """How far outputs of this shape lie past each end, on a new last axis. NaN if missing."""
        excess = np.empty((*shape, len(self.ends)))
        for place, (name, sign, end) in enumerate(self.ends):
            excess[..., place] = sign * (outputs.get(name, math.nan) - end)
        return excess

    def describe(self) -> dict[str, list[float | None]]:
        """The limits as plain data, with None for no end."""
        return {
            name: [end if math.isfinite(end) else None for end in pair]
            for name, pair in self.items()
        }


def _pair(name: Any, given: Any) -> tuple[float, float]:
    if not isinstance(name, str) or name == "fun":
        raise checks.BadValue(
            f"a limit must name an output other than fun, got {checks.shown(name)}"
        )
    got = f"got {checks.shown(given)}"
    if len(pair := entries(given)) != 2:
        raise checks.BadValue(
            f"the limit on {name} must be a (low, high) pair, with None for no end; {got}"
        )
    low, high = (
        none if end in (None, none) else checks.real(f"an end of the limit on {name}", end)
        for end, none in zip(pair, (-math.inf, math.inf), strict=True)
    )
    if low > high:
        raise checks.BadValue(f"the limit on {name} must not have its low above its high, {got}")
    if math.isinf(low) and math.isinf(high):
        raise checks.BadValue(f"the limit on {name} needs a low or a high end, {got}")
    return low, high
