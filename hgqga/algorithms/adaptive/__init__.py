"""The adaptive algorithm: even samples from circuits, then granules steered by a local model."""

from hgqga.algorithms.adaptive.algorithm import Adaptive

__all__ = ["Adaptive"]
