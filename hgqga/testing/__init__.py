"""Test suites that check a backend or an algorithm of your own. Subclass them in your tests."""

from hgqga.testing.algorithms import AlgorithmConformance
from hgqga.testing.backends import BackendConformance

__all__ = ["AlgorithmConformance", "BackendConformance"]
