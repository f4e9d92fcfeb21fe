"""Sampling: where the loop's bits come from, and the plan that goes before them."""

from hgqga.running.sampling.planner import Planner
from hgqga.running.sampling.sampler import Sampler, Watch

__all__ = ["Planner", "Sampler", "Watch"]
