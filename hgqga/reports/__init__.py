"""Plots and HTML. The plots take a result and return a matplotlib figure."""

from hgqga.reports.run.convergence import plot_convergence
from hgqga.reports.run.granules import plot_granules
from hgqga.reports.run.outputs import plot_outputs

__all__ = ["plot_convergence", "plot_granules", "plot_outputs"]
