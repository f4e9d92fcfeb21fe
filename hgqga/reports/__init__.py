"""Plots and HTML. The plots take a result and return a matplotlib figure."""

from hgqga.reports.convergence import plot_convergence
from hgqga.reports.granules import plot_granules

__all__ = ["plot_convergence", "plot_granules"]
