"""`Adaptive(noisy=True)`: granules steered by a regression, and an answer free of luck."""

from hgqga.algorithms.adaptive.noisy.answer import estimate
from hgqga.algorithms.adaptive.noisy.run import NoisyRun

__all__ = ["NoisyRun", "estimate"]
