"""The three pictures of granules: for one variable, for two, and for more."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox, TransformedBbox
from mpl_toolkits.axes_grid1.inset_locator import BboxConnectorPatch

from hgqga.arrays import Floats
from hgqga.reports.style import BEST, FAINT, GRANULE, INK, POINTS, drawable, dress, legend
from hgqga.reports.view import Surface, Variable, grid, parents
from hgqga.running.levels import Level
from hgqga.running.result import Result

_MOST_VARIABLES = 8
_CURVE_POINTS, _CONTOUR_POINTS = 400, 100
_DOTS: dict[str, Any] = {"label": "evaluated", "zorder": 4, "clip_on": False}
_STAR: dict[str, Any] = _DOTS | {
    "label": "best of the level",
    "marker": "*",
    "s": 190,
    "c": BEST,
    "ec": "white",
}


def curves(levels: list[Level], variables: list[Variable], surface: Surface | None) -> Figure:
    """One panel under another, with a funnel from each granule to its own panel."""
    (variable,) = variables
    figure = Figure(figsize=(8.5, 0.7 + 1.9 * len(levels)))
    figure.set_layout_engine("constrained", hspace=0.1)
    panels = dict(zip(levels, figure.subplots(len(levels), squeeze=False)[:, 0], strict=True))
    for level, axes in panels.items():
        if surface is not None:
            points = grid(level, variables, _CURVE_POINTS)
            axes.plot(variable.of(points), surface(points), c=INK, lw=1.3, label="function")
        x, fun = variable.of(level.x), drawable(level.fun)
        axes.scatter(x, fun, s=36, c=POINTS, ec="white", **_DOTS)
        axes.scatter(x[level.best], fun[level.best], **_STAR)
        axes.update_datalim([(edge, 0) for edge in variable.edges(level)], updatey=False)
        axes.margins(x=0, y=0.15)
        _plain_ticks(axes)
        dress(axes, variable.label * (level is levels[-1]), f"value at level {level.number}")
    for inner, outer in parents(levels, variables).items():
        low, high = variable.edges(inner)
        panels[outer].axvspan(low, high, color=GRANULE, alpha=0.45, label="later granule")
        if levels.index(inner) == levels.index(outer) + 1:
            span = TransformedBbox(Bbox([[low, 0], [high, 1]]), panels[outer].get_xaxis_transform())
            style = {"fc": GRANULE, "ec": "none", "alpha": 0.2, "zorder": -1, "in_layout": False}
            figure.add_artist(BboxConnectorPatch(span, panels[inner].bbox, 3, 2, 4, 1, **style))
    legend(figure)
    return figure


def contours(levels: list[Level], variables: list[Variable], surface: Surface | None) -> Figure:
    """One map for each level, with the later granules outlined."""
    across, up = variables
    columns = len(levels) if len(levels) <= 3 else math.ceil(len(levels) / 2)
    rows = math.ceil(len(levels) / columns)
    figure = Figure(figsize=(max(6, 3.9 * columns), 0.5 + 3.2 * rows))
    figure.set_layout_engine("constrained", wspace=0.08)
    panels = {level: figure.add_subplot(rows, columns, i) for i, level in enumerate(levels, 1)}
    for level, axes in panels.items():
        x, y = across.of(level.x), up.of(level.x)
        shades: Any
        if surface is None:
            axes.scatter(x, y, s=46, c="white", ec=FAINT)  # what shows of a point without a value
            shades = axes.scatter(x, y, s=46, c=drawable(level.fun), ec=INK, lw=0.5, **_DOTS)
        else:
            points = grid(level, variables, _CONTOUR_POINTS)
            values = surface(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])
            shades = axes.contourf(across.of(points), up.of(points), values, 14, cmap="Blues_r")
            axes.scatter(x, y, s=26, c="white", ec=INK, **_DOTS)
        figure.colorbar(shades, ax=axes).ax.tick_params(labelsize=8)
        axes.scatter(x[level.best], y[level.best], **_STAR)
        axes.update_datalim(np.column_stack([across.edges(level), up.edges(level)]))
        axes.autoscale_view()
        axes.xaxis.set_major_locator(MaxNLocator(3))
        dress(axes, across.label, up.label, f"Level {level.number}")
    for inner, outer in parents(levels, variables).items():
        (left, right), (bottom, top) = across.edges(inner), up.edges(inner)
        outline = Rectangle((left, bottom), right - left, top - bottom, label="later granule")
        outline.set(edgecolor=GRANULE, facecolor="none", linewidth=2, zorder=6)
        panels[outer].add_artist(outline)
    legend(figure)
    return figure


def courses(result: Result, variables: list[Variable]) -> Figure:
    """Each variable against the evaluations, within the band of its granule."""
    shown, generations = variables[:_MOST_VARIABLES], result.generations
    figure = Figure(figsize=(8.5, 1.2 + 1.15 * len(shown)), layout="constrained")
    panels = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    ends = np.maximum.accumulate([0] + [each.evaluation.max() + 1 for each in generations]) + 0.5
    granules = np.reshape([each.granule.T for each in generations], (-1, 2, len(result.x)))
    for axes, variable in zip(panels, shown, strict=True):
        edges = variable.of(granules).repeat(2, axis=0).T
        axes.fill_between(ends.repeat(2)[1:-1], *edges, color=GRANULE, alpha=0.35, label="granule")
        course = variable.of(result.history.x)
        axes.scatter(np.arange(result.nfev) + 1, course, s=10, c=POINTS, **_DOTS)
        axes.axhline(float(variable.of(result.x)), c=BEST, lw=0.8, label="answer")
        dress(axes, "evaluation" * (axes is panels[-1]), variable.label)
    if len(shown) < len(variables):
        panels[0].set_title(f"The first {len(shown)} of {len(variables)} variables", loc="left")
    legend(figure)
    return figure


def _plain_ticks(axes: Axes) -> None:
    """Whole numbers read better than an offset and differences, until they grow too long."""
    limits: dict[Any, Floats] = {"x": axes.dataLim.intervalx, "y": axes.dataLim.intervaly}
    for axis, (low, high) in limits.items():
        axes.ticklabel_format(axis=axis, useOffset=bool(high - low < 1e-6 * abs(high)))
