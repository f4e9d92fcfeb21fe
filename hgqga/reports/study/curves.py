"""A comparison's convergence curves."""

import textwrap
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hgqga.arrays import Floats, Ints
from hgqga.reports.style import BEST, POINTS, SMALL, drawable, dress, logarithmic_ticks, new_figure

_COLOURS = (BEST, POINTS, "#e69f00", "#009e73", "#7b3294", "#56b4e9", "#8c564b", "#666666")
_DASHES = ("-", "--", "-.", ":")
_FLOOR = 1e-10  # the known optima have no more digits


def plot_curves(
    title: str, curves: Mapping[str, tuple[Ints, Floats]], optimum: float | None
) -> Figure:
    """Each contender's quartiles (3, n) after so many evaluations (n,). The first is stressed."""
    names = [textwrap.fill(label, 30) for label in curves]
    columns = 2 if max(map(len, names)) > 12 else 3
    legend = 0.17 * -(-len(names) // columns) * max(name.count("\n") + 1 for name in names) + 0.15
    figure = new_figure(5.4, 3.3 + legend)
    axes, lines = figure.subplots(), []
    for place, (evaluations, quartiles) in enumerate(curves.values()):
        low, middle, high = drawable(quartiles)
        if optimum is not None:
            low, middle, high = np.maximum(np.abs(drawable(quartiles) - optimum), _FLOOR)
        colour, first = _COLOURS[place % len(_COLOURS)], place == 0
        axes.fill_between(evaluations, low, high, step="post", color=colour, alpha=0.1, lw=0)
        lines += axes.step(
            evaluations,
            middle,
            where="post",
            color=colour,
            ls=_DASHES[place % len(_DASHES)],
            lw=2 if first else 1.3,
            marker="o" if len(evaluations) == 1 else "",
            zorder=3 if first else 2,
        )
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    if optimum is not None and np.isfinite(axes.dataLim.intervaly).all():
        axes.set_yscale("log")
        logarithmic_ticks(axes.yaxis)
    shown = "best value so far" if optimum is None else "distance from the optimum"
    dress(axes, "evaluations", shown, title)
    key = figure.legend(
        lines, names, loc="outside lower center", ncols=columns, frameon=False, fontsize=SMALL
    )
    for text in key.get_texts():
        text.set_parse_math(False)
    return figure
