"""The algorithms: state machines with no I/O and no backend."""

from typing import Any

from hgqga import checks
from hgqga.algorithms.adaptive import Adaptive
from hgqga.algorithms.base import Algorithm
from hgqga.algorithms.hgqga import HGQGA, HQGA

__all__ = ["HGQGA", "HQGA", "Adaptive", "Algorithm", "get_algorithm"]

_ALGORITHMS: dict[str, type[Algorithm]] = {kind.name: kind for kind in (HGQGA, HQGA, Adaptive)}


def get_algorithm(name: str, **settings: Any) -> Algorithm:
    """The algorithm of that name, with these settings."""
    return _ALGORITHMS[checks.choice("algorithm", name, _ALGORITHMS)](**settings)
