"""A run's further outputs against the evaluations, beside their limits."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hgqga import checks
from hgqga.reports.style import (
    BEST,
    INK,
    SMALL,
    abridged,
    count_evaluations,
    drawable,
    dress,
    evaluations,
    finite,
    legend,
    logarithmic_ticks,
    new_figure,
)
from hgqga.running.result import Result, settings_of

_MOST_OUTPUTS = 12
_LONGEST_NAME = 18  # letters, that fit beside a panel
_WIDE_RATIO = 1000  # beyond it, a linear scale would hide all but the greatest values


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
        values = drawable(history.outputs[name])
        evaluations(axes, np.arange(result.nfev) + 1, values, history.maxcv, s=14, lw=0)
        if math.isfinite(answer := float(drawable(result.outputs.get(name, math.nan)))):
            axes.axhline(answer, c=BEST, lw=0.8, label="at the answer")
        ends = drawable(limits.get(name, (math.nan, math.nan)))
        drawn = finite([*values, *ends, answer])
        is_wide = len(drawn) > 0 and 0 < _WIDE_RATIO * drawn.min() < drawn.max()
        axes.set_yscale("log" if is_wide else "linear")
        _limits(axes, *ends)
        if is_wide:
            logarithmic_ticks(axes.yaxis, 5)
        else:
            axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
        dress(axes, "evaluation" * (axes is panels[-1]), abridged(name, _LONGEST_NAME))
    count_evaluations(panels[-1], result.nfev)
    if len(shown) < len(names):
        note = f"The first {len(shown)} of {len(names)} outputs"
        panels[0].set_title(note, loc="right", fontsize=SMALL)
    legend(figure)
    return figure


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
