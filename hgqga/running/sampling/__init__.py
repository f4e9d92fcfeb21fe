"""Sampling: where the loop's bits come from, and the plan that goes before them."""

from hgqga.running.sampling.sampler import Sampler, Watch
from hgqga.running.sampling.supply import DryRun, Supply

__all__ = ["DryRun", "Sampler", "Supply", "Watch"]
