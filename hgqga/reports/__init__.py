"""Plots and HTML. The plots take a result and return a matplotlib figure."""

from hgqga.reports.granules import plot_granules
from hgqga.reports.run import plot_convergence, plot_outputs

__all__ = ["plot_convergence", "plot_granules", "plot_outputs"]
