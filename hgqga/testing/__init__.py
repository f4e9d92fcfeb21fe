"""Conformance suites, for your own tests to subclass."""

from hgqga.testing.backends import BackendConformance

__all__ = ["BackendConformance"]
