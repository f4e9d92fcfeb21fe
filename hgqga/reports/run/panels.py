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
from hgqga.reports.run.view import Marks, PlottedVariable, Surface, View, grid, parents, spans
from hgqga.reports.style import (
    BEST,
    FAINT,
    GRANULE,
    INK,
    SMALL,
    abridged,
    count_evaluations,
    crosses,
    dots,
    dress,
    evaluations,
    legend,
    logarithmic_ticks,
    new_figure,
    widest,
)
from hgqga.running.result import Result

_MOST_VARIABLES = 8
_MOST_CHOICES, _LONGEST_CHOICE = 12, 20  # labels on an axis, and letters in one
_CURVE_POINTS, _CONTOUR_POINTS = 400, 100
_STEPS = [1, 2, 2.5, 5, 10]  # between ticks
_DOTS: dict[str, Any] = {"label": "evaluated", "zorder": 4, "clip_on": False}
_LOOSE = _DOTS | {"label": "in no generation", "marker": "s", "zorder": 3}
_STAR = _DOTS | {"label": "best of the level", "marker": "*", "s": 190, "c": BEST, "ec": "white"}
_ANSWER = _STAR | {"label": "answer", "marker": "D", "s": 70}


def curves(views: list[View], variables: list[PlottedVariable], surface: Surface | None) -> Figure:
    """One panel under another, with a funnel from each granule to its own panel."""
    (variable,) = variables
    figure = new_figure(8.5, 0.7 + 1.9 * len(views))
    panels = figure.subplots(len(views), squeeze=False, gridspec_kw={"hspace": 0.12})[:, 0]
    for view, axes in zip(views, panels, strict=True):
        if surface is not None:
            points = grid(view, variables, _CURVE_POINTS)
            line: dict[str, Any] = {"marker": "_", "ms": 22, "ls": ""} if variable.choices else {}
            axes.plot(variable.of(points), surface(points), c=INK, lw=1.3, label="function", **line)
        for marks, style in [
            (Marks.of(view.level), _DOTS | {"s": 36, "ec": "white"}),
            (view.loose, _LOOSE | {"s": 22, "c": FAINT, "ec": "white"}),
        ]:
            if len(marks.x):
                evaluations(axes, variable.of(marks.x), marks.fun, marks.maxcv, **style)
        for marks, style in _highlights(view):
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


def contours(
    views: list[View], variables: list[PlottedVariable], surface: Surface | None
) -> Figure:
    """One map for each level, with the later granules outlined."""
    across, up = variables
    columns = len(views) if len(views) <= 3 else math.ceil(len(views) / 2)
    rows = math.ceil(len(views) / columns)
    figure = new_figure(max(6.5, 3.9 * columns), 0.4 + 3.4 * rows)
    panels = [figure.add_subplot(rows, columns, place + 1) for place in range(len(views))]
    for view, axes in zip(views, panels, strict=True):
        if (shades := _map(axes, view, variables, surface)) is not None:
            bar = figure.colorbar(shades, ax=axes, ticks=MaxNLocator(5, steps=_STEPS))
            bar.ax.tick_params(labelsize=SMALL)
        for marks, style in _highlights(view):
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


def _map(axes: Axes, view: View, variables: list[PlottedVariable], surface: Surface | None) -> Any:
    """Draw the points, on the function's contours or else coloured. Returns any colours."""
    across, up = variables
    shades: Any = None
    scale, groups = Normalize(), []
    for marks, style in (Marks.of(view.level), _DOTS), (view.loose, _LOOSE):
        infeasible = marks[marks.maxcv > 0]
        crosses(axes, across.of(infeasible.x), up.of(infeasible.x), 26)
        if len(infeasible.x) < len(marks.x):
            groups.append((marks[marks.maxcv == 0], style))
    if surface is not None:
        points = grid(view, variables, _CONTOUR_POINTS)
        values = surface(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])
        x, y = across.of(points), up.of(points)
        if np.isfinite(values).any() and (across.choices or up.choices):  # nothing lies between
            shades = axes.pcolormesh(x, y, values, cmap="Blues_r", rasterized=True)
        elif np.isfinite(values).any():
            shades = axes.contourf(x, y, values, 14, cmap="Blues_r")
    elif groups:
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


def courses(result: Result, variables: list[PlottedVariable]) -> Figure:
    """Each variable against the evaluations, within the band of its granule."""
    shown, generations = variables[:_MOST_VARIABLES], result.generations
    heights = [max(1.15, 0.2 * min(len(each.choices or ()), _MOST_CHOICES)) for each in shown]
    figure = new_figure(8.5, 1.2 + sum(heights))
    panels = figure.subplots(len(shown), squeeze=False, height_ratios=heights)[:, 0]
    ends = np.ravel(spans(result))
    granules = np.reshape([each.granule.T for each in generations], (-1, 2, len(result.x)))
    for axes, variable in zip(panels, shown, strict=True):
        if generations and not variable.choices:  # which have no order
            edges = variable.of(granules).repeat(2, axis=0).T
            axes.fill_between(ends, *edges, color=GRANULE, alpha=0.35, label="granule")
        course = variable.of(result.history.x)
        evaluations(axes, np.arange(result.nfev) + 1, course, result.history.maxcv, s=10, **_DOTS)
        if np.isfinite(answer := float(variable.of(result.x))):
            axes.axhline(answer, c=BEST, lw=0.8, label="answer")
        axes.update_datalim(
            [(0, edge) for edge in variable.of(np.transpose(result.settings["bounds"]))]
        )
        axes.autoscale_view()
        count_evaluations(axes, result.nfev)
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


def _highlights(view: View) -> list[tuple[Marks, dict[str, Any]]]:
    """The level's best point and the answer, each hollow if it is infeasible."""
    hollow = {"c": "white", "ec": BEST, "label": "least violating"}
    pairs = (view.best, _STAR), (view.answer, _ANSWER)
    return [
        (own, style | hollow if own.maxcv.any() else style) for own, style in pairs if len(own.x)
    ]


def _scale(axes: Axes, name: str, variable: PlottedVariable, most_ticks: int) -> None:
    """Give a finished panel's "x" or "y" axis the variable's scale, or its choices."""
    if variable.log:
        axes.set(**{f"{name}scale": "log"})
        logarithmic_ticks(getattr(axes, f"{name}axis"), most_ticks)
    if variable.choices:
        _name_choices(axes, name, [*variable.choices.values()])


def _name_choices(axes: Axes, name: str, choices: list[str]) -> None:
    """Label the choices that the panel's data reach, or some of them if they are many."""
    axis = getattr(axes, f"{name}axis")
    low, high = np.clip(axis.get_data_interval(), 0, len(choices) - 1)
    first, last = math.ceil(low), math.floor(high)
    places = range(first, last + 1, 1 + (last - first) // _MOST_CHOICES)
    labels = [abridged(choices[place], _LONGEST_CHOICE) for place in places]
    crowded = name == "x" and len(labels) * widest(labels) > axes.bbox.width / axes.figure.dpi
    turn = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(places, labels, parse_math=False, **turn)
    axes.set(**{f"{name}lim": (first - 0.5, last + 0.5)})


def _plain_ticks(axes: Axes) -> None:
    """Whole numbers read better than an offset and differences, until they grow too long."""
    limits: dict[Any, Floats] = {"x": axes.dataLim.intervalx, "y": axes.dataLim.intervaly}
    for axis, (low, high) in limits.items():
        axes.ticklabel_format(axis=axis, useOffset=bool(high - low < 1e-6 * abs(high)))
