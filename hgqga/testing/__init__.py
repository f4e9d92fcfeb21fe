"""Conformance suites, for your own tests to subclass."""

from hgqga.testing.algorithms import AlgorithmConformance
from hgqga.testing.backends import BackendConformance

__all__ = ["AlgorithmConformance", "BackendConformance"]
