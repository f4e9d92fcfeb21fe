"""Plots and HTML reports. Each plot takes a result and returns a matplotlib figure."""

from hgqga.reports.granules import plot_granules
from hgqga.reports.run import plot_convergence, plot_outputs

__all__ = ["plot_convergence", "plot_granules", "plot_outputs"]
