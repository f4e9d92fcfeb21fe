"""Quantum genetic optimisation: HGQGA on any provider."""

from hgqga.algorithms import GA, HGQGA, HQGA, QEA, Adaptive, Algorithm, Level, Population, Run
from hgqga.api.load import load
from hgqga.api.minimize import maximize, minimize, minimize_many, scipy_method
from hgqga.api.optimizer import Optimizer
from hgqga.api.studies import compare, tune
from hgqga.backends import Backend, BackendError, get_backend
from hgqga.problems import get_problem
from hgqga.result import Result

__version__ = "0.3.0"

__all__ = [
    "GA",
    "HGQGA",
    "HQGA",
    "QEA",
    "Adaptive",
    "Algorithm",
    "Backend",
    "BackendError",
    "Level",
    "Optimizer",
    "Population",
    "Result",
    "Run",
    "compare",
    "get_backend",
    "get_problem",
    "load",
    "maximize",
    "minimize",
    "minimize_many",
    "scipy_method",
    "tune",
]
