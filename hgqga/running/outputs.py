"""Warns of outputs that cannot be kept, and of limits on outputs that never come."""

import difflib
from collections.abc import Collection, Iterable

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats

_PATIENCE = 3  # values, since an objective may leave an output out now and then


class OutputCheck:
    """Sees the outputs of a call's evaluations as they arrive. Each warning comes once."""

    def __init__(self, limits: Collection[str]) -> None:
        self._limits, self._values = limits, 0
        self._seen: dict[str, None] = {}
        self._dropped: set[str] = set()

    def see(self, values: Floats | float, names: Iterable[str], dropped: Iterable[str]) -> None:
        """Note the outputs that came with some values, and those that were no numbers."""
        if new := [name for name in dropped if name not in self._dropped]:
            self._dropped.update(new)
            checks.warn(f"the outputs {new} are not kept, since they are not one number a point")
        if self._limits and self._values < _PATIENCE:
            self._seen |= dict.fromkeys(names)
            self._values += int(np.count_nonzero(~np.isnan(values)))
            if self._values >= _PATIENCE and (words := unmet(self._limits, self._seen)):
                checks.warn(f"no point is feasible so far. {words}")


def unmet(limits: Iterable[str], outputs: Collection[str]) -> str:
    """Words on the first limit whose output is none of these, if there is one."""
    for name in limits:
        if name not in outputs:
            nearest = difflib.get_close_matches(name, outputs, n=1)
            others = (
                f"The outputs are {checks.shown(list(outputs))}."
                if outputs
                else f"The objective must return it, as in {{'fun': ..., {name!r}: ...}}."
            )
            hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
            return f"There is a limit on {name!r}, which no evaluation gave. {others}{hint}"
    return ""
