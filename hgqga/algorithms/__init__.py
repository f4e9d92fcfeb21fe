"""The algorithms: state machines with no I/O and no backend."""

import dataclasses
from typing import Any

from hgqga import checks
from hgqga.algorithms.adaptive import Adaptive
from hgqga.algorithms.base import Algorithm
from hgqga.algorithms.hgqga import HGQGA, HQGA

__all__ = ["HGQGA", "HQGA", "Adaptive", "Algorithm", "get_algorithm"]

_ALGORITHMS: dict[str, type[Algorithm]] = {kind.name: kind for kind in (HGQGA, HQGA, Adaptive)}


def get_algorithm(name: str, **settings: Any) -> Algorithm:
    """The algorithm of that name, with these settings."""
    kind = _ALGORITHMS[checks.choice("algorithm", name, _ALGORITHMS)]
    valid = [field.name for field in dataclasses.fields(kind) if field.init]
    checks.keys(f"setting of {kind.name}", settings, valid)
    return kind(**settings)
