"""The optimisation algorithms, and the classes for writing your own.

An algorithm only proposes circuits and points. It does no I/O, and never calls a backend or the
objective itself.
"""

from hgqga.algorithms.adaptive import Adaptive
from hgqga.algorithms.base import Algorithm
from hgqga.algorithms.ga import GA
from hgqga.algorithms.generators import Run
from hgqga.algorithms.hgqga import HGQGA, HQGA, Level
from hgqga.algorithms.population import Population
from hgqga.algorithms.qea import QEA
from hgqga.algorithms.registry import get_algorithm

__all__ = [
    "GA",
    "HGQGA",
    "HQGA",
    "QEA",
    "Adaptive",
    "Algorithm",
    "Level",
    "Population",
    "Run",
    "get_algorithm",
]
