"""A run's convergence curve."""

import numpy as np
from matplotlib.figure import Figure

from hgqga.reports.style import BEST, FAINT, POINTS, drawable, dress, legend
from hgqga.running.result import Result

_MOST_LABELS = 8
_FLOOR = 1e-16  # a logarithmic axis has no zero


def plot_convergence(result: Result, optimum: float | None = None) -> Figure:
    """Draw every value and the best so far. With the `optimum`, draw their distance from it."""
    values = drawable(result.history.fun)
    best = (np.fmax if result.settings["maximize"] else np.fmin).accumulate(values)
    figure = Figure(figsize=(8.5, 3.6), layout="constrained")
    axes = figure.add_subplot()
    if optimum is not None:
        floor = _FLOOR * max(1, abs(optimum))
        values, best = (np.maximum(np.abs(curve - optimum), floor) for curve in (values, best))
        if np.isfinite(values).any():
            axes.set_yscale("log")
    count = np.arange(result.nfev) + 1
    axes.scatter(count, values, s=14, c=POINTS, alpha=0.6, lw=0, label="evaluated")
    axes.step(count, best, where="post", c=BEST, lw=1.8, label="best so far")
    starts = _level_starts(result)
    for start, level in starts if len(starts) <= _MOST_LABELS else []:
        axes.axvline(start, c=FAINT, lw=0.8, zorder=0)
        name = f" level {level}" if start == starts[0][0] else f" {level}"
        axes.text(start, 1.01, name, transform=axes.get_xaxis_transform(), fontsize=9, va="bottom")
    dress(axes, "evaluation", "value" if optimum is None else "distance from the optimal value")
    legend(figure)
    return figure


def _level_starts(result: Result) -> list[tuple[float, int]]:
    """Where on the axis of evaluations the run enters a level, and which."""
    starts: list[tuple[float, int]] = []
    spent = int(result.settings["x0"] is not None)
    for generation in result.generations:
        if not starts or generation.level != starts[-1][1]:
            starts.append((spent + 0.5, generation.level))
        spent = max(spent, int(generation.evaluation.max()) + 1)
    return starts
