"""A run's further outputs against the evaluations, beside their limits."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hgqga import checks
from hgqga.arrays import Floats
from hgqga.reports.style import (
    BEST,
    INK,
    SMALL,
    abridged,
    count_evaluations,
    dots,
    drawable,
    dress,
    evaluations,
    finite,
    legend,
    new_figure,
)
from hgqga.running.result import Result, settings_of

_MOST_OUTPUTS = 12
_LONGEST_NAME = 18  # letters, that fit beside a panel


def plot_outputs(result: Result) -> Figure:
    """Draw each output of every evaluation, with its limits. Those that have limits come first."""
    history, limits = result.history, settings_of(result).limits
    if not (names := [name for name in {**limits, **history.outputs} if name in history.outputs]):
        raise checks.BadValue(
            "this run has no outputs to plot. The objective gives them in a mapping, as in "
            "{'fun': 1.5, 'stress': 240}"
        )
    shown = names[:_MOST_OUTPUTS]
    figure = new_figure(8.5, 1.0 + 1.4 * len(shown))
    panels = figure.subplots(len(shown), squeeze=False, sharex=True)[:, 0]
    for axes, name in zip(panels, shown, strict=True):
        values, ends = drawable(history.outputs[name]), drawable(limits.get(name, [math.nan] * 2))
        answer = finite(result.outputs.get(name, math.nan))
        _points(axes, values, history.maxcv, _window(values, [*finite(ends), *answer]))
        for value in answer:
            axes.axhline(value, c=BEST, lw=0.8, label="at the answer")
        _limits(axes, *ends)
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
        dress(axes, "evaluation" * (axes is panels[-1]), abridged(name, _LONGEST_NAME))
    count_evaluations(panels[-1], result.nfev)
    if len(shown) < len(names):
        note = f"The first {len(shown)} of {len(names)} outputs"
        panels[0].set_title(note, loc="right", fontsize=SMALL)
    legend(figure)
    return figure


def _window(values: Floats, marks: list[float]) -> tuple[float, float]:
    """A range around the marks and most of the values, so that no wild one flattens the rest."""
    usual = np.quantile(known, [0.1, 0.9]).tolist() if len(known := finite(values)) else []
    low, high = min([*usual, *marks], default=0), max([*usual, *marks], default=0)
    reach = 2 * (high - low) or math.inf
    return low - reach, high + reach


def _points(axes: Axes, values: Floats, maxcv: Floats, window: tuple[float, float]) -> None:
    """The values within the window, and an arrowhead at its edge for each of the others."""
    x, clipped = np.arange(len(values)) + 1, values.clip(*window)
    evaluations(axes, x, np.where(values == clipped, values, np.nan), maxcv, s=14, lw=0)
    for marker, beyond in ("v", values < clipped), ("^", values > clipped):
        if beyond.any():
            style = {"marker": marker, "s": 22, "c": INK, "lw": 0, "label": "off the scale"}
            dots(axes, x[beyond], clipped[beyond], **style)


def _limits(axes: Axes, low: float, high: float) -> None:
    """A line at each end that is not NaN, and shade on all that lies past it."""
    for end in finite([low, high]):
        axes.axhline(end, c=INK, lw=1, ls="--", label="limit")
    axes.margins(y=0.12)
    edges = axes.get_ylim()
    for end, edge in zip((low, high), edges, strict=True):
        if not math.isnan(end):
            axes.axhspan(end, edge, color=INK, alpha=0.07, lw=0, zorder=0)
    axes.set_ylim(edges)
