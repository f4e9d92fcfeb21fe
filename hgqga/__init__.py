"""Quantum genetic optimisation: HGQGA on any provider."""

from hgqga.algorithms import GA, HGQGA, HQGA, QEA, Adaptive, Algorithm, Level, Population, Run
from hgqga.backends import Backend, BackendError, get_backend
from hgqga.problems import get_problem
from hgqga.running.api import maximize, minimize, minimize_many
from hgqga.running.loading import load
from hgqga.running.optimizer import Optimizer
from hgqga.running.result import Result
from hgqga.running.scipy_method import scipy_method
from hgqga.workbench.api import compare, tune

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
