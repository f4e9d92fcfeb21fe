"""Problems: bounds, direction, kinds of variable, and the benchmark functions."""

from hgqga.problems.catalogue import get_problem

__all__ = ["get_problem"]
