"""Problems: their variables, constraints and earlier evaluations, and the built-in benchmarks."""

from hgqga.problems.catalogue import get_problem

__all__ = ["get_problem"]
