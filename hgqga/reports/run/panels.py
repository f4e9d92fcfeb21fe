"""The three pictures of granules: for one variable, for two, and for more."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox, TransformedBbox
from mpl_toolkits.axes_grid1.inset_locator import BboxConnectorPatch

from hgqga.arrays import Floats
from hgqga.reports.run.view import Marks, Surface, Variable, View, grid, parents, spans
from hgqga.reports.style import (
    BEST,
    FAINT,
    GRANULE,
    INK,
    POINTS,
    SMALL,
    dots,
    drawable,
    dress,
    legend,
    logarithmic_ticks,
    new_figure,
)
from hgqga.running.result import Result

_MOST_VARIABLES = 8
_CURVE_POINTS, _CONTOUR_POINTS = 400, 100
_STEPS = [1, 2, 2.5, 5, 10]  # between ticks
_DOTS: dict[str, Any] = {"label": "evaluated", "zorder": 4, "clip_on": False}
_LOOSE = _DOTS | {"label": "in no generation", "marker": "s", "zorder": 3}
_STAR = _DOTS | {"label": "best of the level", "marker": "*", "s": 190, "c": BEST, "ec": "white"}
_ANSWER = _STAR | {"label": "answer", "marker": "D", "s": 70}


def curves(views: list[View], variables: list[Variable], surface: Surface | None) -> Figure:
    """One panel under another, with a funnel from each granule to its own panel."""
    (variable,) = variables
    figure = new_figure(8.5, 0.7 + 1.9 * len(views))
    panels = figure.subplots(len(views), squeeze=False, gridspec_kw={"hspace": 0.12})[:, 0]
    for view, axes in zip(views, panels, strict=True):
        if surface is not None:
            points = grid(view, variables, _CURVE_POINTS)
            axes.plot(variable.of(points), surface(points), c=INK, lw=1.3, label="function")
        for marks, style in [
            (_evaluated(view), _DOTS | {"s": 36, "c": POINTS, "ec": "white"}),
            (view.loose, _LOOSE | {"s": 22, "c": FAINT, "ec": "white"}),
            (view.best, _STAR),
            (view.answer, _ANSWER),
        ]:
            if len(marks.x):
                dots(axes, variable.of(marks.x), marks.fun, **style)
        axes.update_datalim([(edge, 0) for edge in variable.of(view.box.T)], updatey=False)
        axes.margins(x=0, y=0.15)
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=_STEPS))
        _plain_ticks(axes)
        _scale(axes, "x", variable, 7)
        dress(axes, variable.label * (view is views[-1]), f"value at level {view.level.number}")
    levels = [view.level for view in views]
    for inner, outer in parents(levels, variables).items():
        (low, high), place = variable.edges(inner), levels.index(outer)
        panels[place].axvspan(low, high, color=GRANULE, alpha=0.45, label="later granule")
        if levels.index(inner) == place + 1:
            figure.add_artist(_funnel(panels[place], low, high, panels[place + 1]))
    legend(figure)
    return figure


def _funnel(outer: Axes, low: float, high: float, inner: Axes) -> BboxConnectorPatch:
    """From the foot of a granule in one panel to the top of the next panel."""
    granule = TransformedBbox(Bbox.from_extents(low, 0, high, 1), outer.get_xaxis_transform())
    corners = {"loc1a": 3, "loc2a": 2, "loc1b": 4, "loc2b": 1}
    style = {"fc": GRANULE, "ec": "none", "alpha": 0.2, "zorder": -1, "in_layout": False}
    return BboxConnectorPatch(granule, inner.bbox, **corners, **style)


def contours(views: list[View], variables: list[Variable], surface: Surface | None) -> Figure:
    """One map for each level, with the later granules outlined."""
    across, up = variables
    columns = len(views) if len(views) <= 3 else math.ceil(len(views) / 2)
    rows = math.ceil(len(views) / columns)
    figure = new_figure(max(6.5, 3.9 * columns), 0.4 + 3.4 * rows)
    panels = [figure.add_subplot(rows, columns, place + 1) for place in range(len(views))]
    for view, axes in zip(views, panels, strict=True):
        shades = _map(axes, view, variables, surface)
        bar = figure.colorbar(shades, ax=axes, ticks=MaxNLocator(5, steps=_STEPS))
        bar.ax.tick_params(labelsize=SMALL)
        for marks, style in (view.best, _STAR), (view.answer, _ANSWER):
            if len(marks.x):
                dots(axes, across.of(marks.x), up.of(marks.x), **style)
        axes.update_datalim(np.column_stack([across.of(view.box.T), up.of(view.box.T)]))
        axes.autoscale_view()
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=_STEPS))
        _scale(axes, "x", across, 4)
        _scale(axes, "y", up, 6)
        dress(axes, across.label, up.label, f"Level {view.level.number}")
    levels = [view.level for view in views]
    for inner, outer in parents(levels, variables).items():
        (left, right), (bottom, top) = across.edges(inner), up.edges(inner)
        outline = Rectangle((left, bottom), right - left, top - bottom, label="later granule")
        outline.set(edgecolor=GRANULE, facecolor="none", linewidth=2, zorder=6)
        panels[levels.index(outer)].add_artist(outline)
    legend(figure)
    return figure


def _map(axes: Axes, view: View, variables: list[Variable], surface: Surface | None) -> Any:
    """Draw the points, on the function's contours or else coloured. Returns what has colours."""
    across, up = variables
    shades, scale = None, Normalize()
    groups = [(_evaluated(view), _DOTS), *[(view.loose, _LOOSE)] * bool(len(view.loose.x))]
    if surface is not None:
        points = grid(view, variables, _CONTOUR_POINTS)
        values = surface(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])
        shades = axes.contourf(across.of(points), up.of(points), values, 14, cmap="Blues_r")
    else:
        scale.autoscale(np.ma.masked_invalid(np.concatenate([marks.fun for marks, _ in groups])))
    for marks, style in groups:
        x, y = across.of(marks.x), up.of(marks.x)
        if surface is not None:
            dots(axes, x, y, s=26, c="white", ec=INK, **style)
            continue
        if (failed := np.isnan(marks.fun)).any():
            dots(axes, x[failed], y[failed], s=46, c="white", ec=FAINT)
        shades = dots(axes, x, y, s=46, c=marks.fun, norm=scale, ec=INK, lw=0.5, **style)
    return shades


def courses(result: Result, variables: list[Variable]) -> Figure:
    """Each variable against the evaluations, within the band of its granule."""
    shown, generations = variables[:_MOST_VARIABLES], result.generations
    figure = new_figure(8.5, 1.2 + 1.15 * len(shown))
    panels = figure.subplots(len(shown), squeeze=False)[:, 0]
    ends = np.ravel(spans(result))
    granules = np.reshape([each.granule.T for each in generations], (-1, 2, len(result.x)))
    for axes, variable in zip(panels, shown, strict=True):
        if generations:
            edges = variable.of(granules).repeat(2, axis=0).T
            axes.fill_between(ends, *edges, color=GRANULE, alpha=0.35, label="granule")
        course = variable.of(result.history.x)
        dots(axes, np.arange(result.nfev) + 1, course, s=10, c=POINTS, **_DOTS)
        if np.isfinite(answer := float(variable.of(result.x))):
            axes.axhline(answer, c=BEST, lw=0.8, label="answer")
        axes.update_datalim(
            [(0, edge) for edge in variable.of(np.transpose(result.settings["bounds"]))]
        )
        axes.autoscale_view()
        axes.set_xlim(0.5 - 0.02 * result.nfev, 0.5 + 1.02 * max(1, result.nfev))
        axes.xaxis.set_major_locator(MaxNLocator(8, steps=_STEPS, integer=True, min_n_ticks=1))
        axes.yaxis.set_major_locator(MaxNLocator(3, steps=_STEPS))
        _scale(axes, "y", variable, 4)
        if axes is not panels[-1]:
            axes.set_xticks([])
        dress(axes, "evaluation" * (axes is panels[-1]), variable.label)
    if len(shown) < len(variables):
        note = f"The first {len(shown)} of {len(variables)} variables"
        panels[0].set_title(note, loc="right", fontsize=SMALL)
    legend(figure)
    return figure


def _evaluated(view: View) -> Marks:
    return Marks(view.level.x, drawable(view.level.fun))


def _scale(axes: Axes, name: str, variable: Variable, most_ticks: int) -> None:
    """Give a finished panel's "x" or "y" axis the variable's scale."""
    if variable.log:
        axes.set(**{f"{name}scale": "log"})
        logarithmic_ticks(getattr(axes, f"{name}axis"), most_ticks)


def _plain_ticks(axes: Axes) -> None:
    """Whole numbers read better than an offset and differences, until they grow too long."""
    limits: dict[Any, Floats] = {"x": axes.dataLim.intervalx, "y": axes.dataLim.intervaly}
    for axis, (low, high) in limits.items():
        axes.ticklabel_format(axis=axis, useOffset=bool(high - low < 1e-6 * abs(high)))
