"""The plot of a run's granules and evaluated points, zoomed level by level.

A *granule* is the box of the search space that a generation's points are drawn from. A *level* is a
stretch of generations, and each level usually searches a smaller granule than the one before.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox, TransformedBbox
from mpl_toolkits.axes_grid1.inset_locator import BboxConnectorPatch

from hgqga.arrays import Floats, Mask
from hgqga.evaluation.returns import join_points, read_many, read_one
from hgqga.problems.problem import Problem
from hgqga.problems.space import Space
from hgqga.problems.variables import Choices
from hgqga.reports.style import (
    BEST,
    FAINT,
    GRANULE,
    INK,
    LARGEST,
    SMALL_FONT,
    WIDE,
    abbreviate,
    add_legend,
    draw_evaluations,
    draw_infeasible,
    drawable_values,
    label_axes,
    label_width,
    logarithmic_ticks,
    new_figure,
    scatter,
    set_evaluation_axis,
)
from hgqga.result import History, LevelSummary, Result, levels_of, problem_of
from hgqga.studies.statistics import feasible_values
from hgqga.tables import point

Surface = Callable[[Floats], Floats]  # the function's values at points of shape (S, d)

_MAX_DECADES = 50  # matplotlib puts ticks well beyond the ends of a logarithmic axis
_MAX_LEVELS = 6
_RESOLVABLE = 1e-12  # a granule narrower than this share of its position is a point to matplotlib
_MAX_VARIABLES = 8
_MAX_CHOICES, _LONGEST_CHOICE = 12, 20  # labels on an axis, and letters in one
_CURVE_POINTS, _CONTOUR_POINTS = 400, 100
_TICK_STEPS = [1, 2, 2.5, 5, 10]
_DOTS: dict[str, Any] = {"label": "evaluated", "zorder": 4, "clip_on": False}
_OTHER_DOTS = _DOTS | {"label": "in no generation", "marker": "s", "zorder": 3}
_STAR = _DOTS | {"label": "best of the level", "marker": "*", "s": 190, "c": BEST, "ec": "white"}
_ANSWER = _STAR | {"label": "answer", "marker": "D", "s": 70}


@dataclass(frozen=True)
class _VariableAxis:
    """How one variable is laid along an axis of a plot.

    Values that are too extreme to draw are divided by `scale`, or shown as exponents. `choices`
    maps a categorical variable's floats to their labels, which are drawn at positions 0, 1, and so
    on.
    """

    index: int
    label: str
    log: bool = False
    scale: float = 1.0
    shows_exponents: bool = False
    choices: Mapping[float, str] | None = None

    @classmethod
    def of_variable(cls, space: Space, index: int) -> "_VariableAxis":
        """Return the axis for the space's variable with this index."""
        name, bounds, log = space.names[index], space.bounds[index], bool(space.log[index])
        if isinstance(grid := space.grids.get(index), Choices):
            labels = {x: point([grid.value(x)]) for x in sorted(grid.coordinates.tolist())}
            return cls(index, name, choices=labels)
        if log and np.abs(np.log10(bounds)).max() > _MAX_DECADES:
            return cls(index, f"log10 of {name}", shows_exponents=True)
        largest = float(np.abs(bounds).max())
        if largest == 0 or 1 / LARGEST < largest < LARGEST:
            return cls(index, name, log)
        scale = 10.0 ** max(-300, np.floor(np.log10(largest)))
        return cls(index, f"{name} / {scale:g}", scale=scale)

    def positions(self, points: Floats) -> Floats:
        """Return where each point lies on this axis."""
        values = points[..., self.index]
        if self.choices:
            return np.asarray(np.interp(values, list(self.choices), range(len(self.choices))))
        return np.log10(values) if self.shows_exponents else values / self.scale

    def edges(self, level: LevelSummary) -> Floats:
        """Return where the low and the high edge of a level's search box lie on this axis."""
        return self.positions(level.granule.T)

    def spaced_values(self, box: Floats, count: int) -> Floats:
        """Return `count` values of this variable, evenly spaced on the axis across `box`.

        `box` has a (low, high) row for each variable. A categorical variable gets all its values
        within that range instead.
        """
        low, high = box[self.index]
        if self.choices:
            return np.array([x for x in self.choices if low <= x <= high])
        if self.log or self.shows_exponents:
            with np.errstate(over="ignore"):
                values = np.exp(np.linspace(np.log(low), np.log(high), count))
        else:
            values = np.linspace(low / self.scale, high / self.scale, count) * self.scale
        return np.clip(values, low, high)


@dataclass(frozen=True, eq=False)
class _Points:
    """Evaluated points that are drawn in one style: `x` is (k, d), `fun` and `maxcv` are (k,)."""

    x: Floats
    fun: Floats
    maxcv: Floats

    @classmethod
    def of(cls, points: History | LevelSummary) -> "_Points":
        """Take the points, values and violations from a run's history, or from a part of it."""
        return cls(points.x, drawable_values(points.fun), points.maxcv)

    def __getitem__(self, index: Mask | list[int]) -> "_Points":
        return _Points(self.x[index], self.fun[index], self.maxcv[index])

    def within(self, box: Floats) -> "_Points":
        """Return the points that lie in a box of shape (d, 2)."""
        return self[np.asarray(((box[:, 0] <= self.x) & (self.x <= box[:, 1])).all(axis=1))]


@dataclass(frozen=True, eq=False)
class _LevelView:
    """What one panel shows: the points of one level, and the axes' range `box`."""

    level: LevelSummary
    box: Floats
    best: _Points  # the level's best point; none under noise, where it would be mere luck
    others: _Points  # evaluations that belong to no generation
    answer: _Points  # the run's answer; none if it is already shown as the best of a level


def plot_granules(
    result: Result, function: Callable[..., Any] | None = None, vectorized: bool = False
) -> Figure:
    """Plot where a run searched: each level's granule (its box) and the evaluated points.

    With one or two free variables, up to six levels each have a panel that is zoomed to their
    granule. With more variables, each of the first eight is plotted against the evaluations.

    Args:
        result: the run to plot.
        function: the objective, to draw behind the points as a curve or as contours wherever it
            is feasible. It must be cheap: each curve takes 400 evaluations, and each map of
            contours 10,000. Without it, nothing is evaluated.
        vectorized: True if `function` takes many points in one call, as in `minimize`.

    Returns:
        A matplotlib figure.
    """
    problem, levels = problem_of(result), levels_of(result)
    free = np.flatnonzero(problem.space.free).tolist() or [0]
    variables = [_VariableAxis.of_variable(problem.space, index) for index in free]
    if len(variables) > 2 or not levels:
        return _plot_traces(result, variables)

    plot = _plot_curves if len(variables) == 1 else _plot_contours
    views = _level_views(result, _select_levels(levels, variables, result))
    surface = (
        None if function is None else partial(_evaluate_feasible, problem, function, vectorized)
    )
    return plot(views, variables, surface)


def _evaluate_feasible(
    problem: Problem, function: Callable[..., Any], vectorized: bool, points: Floats
) -> Floats:
    """Return the function's values at the points, with NaN where they are infeasible.

    The function is never called at a point that violates a constraint.
    """
    space, values = problem.space, np.full(len(points), np.nan)
    points, is_feasible = space.nearest(points), np.ones(len(points), bool)
    if problem.constraints is not None:
        is_feasible = problem.constraints.violation(points) == 0
    points = points[is_feasible]
    if len(points):
        if vectorized:
            fun, outputs = read_many(function(space.argument(points)), points)
        else:
            fun, outputs = join_points(read_one(function(space.argument(x)), x) for x in points)
        numeric = {name: output for name, output in outputs.items() if output is not None}
        values[is_feasible] = feasible_values(fun, problem.violations(fun, numeric))
    return drawable_values(values)


def _select_levels(
    levels: list[LevelSummary], variables: Sequence[_VariableAxis], result: Result
) -> list[LevelSummary]:
    """Choose up to six levels to plot: the earliest, and the one with the best point.

    Levels whose box is too narrow to draw are passed over.
    """

    def is_wide_enough(level: LevelSummary) -> bool:
        edges = [variable.edges(level) for variable in variables if not variable.choices]
        return all(
            high - low > _RESOLVABLE * max(abs(low), abs(high), 1e-200) for low, high in edges
        )

    candidates = [levels[0], *filter(is_wide_enough, levels[1:])]
    if result.fun_error is None:
        answers = [level for level in candidates if level.fun[level.best] == result.fun][:1]
    else:  # an estimate is no level's value, and the search ends by refining it
        answers = candidates[-1:]
    others = [level for level in candidates if level not in answers]
    return sorted(answers + others[: _MAX_LEVELS - len(answers)], key=levels.index)


def _level_views(result: Result, levels: Sequence[LevelSummary]) -> list[_LevelView]:
    """Return the box and the points to draw in a panel for each level.

    The first panel is widened to hold points of no level, such as `x0`.
    """
    history, noisy = result.history, result.fun_error is not None
    in_no_generation = np.ones(result.nfev, bool)
    for generation in result.generations:
        in_no_generation[generation.evaluation] = False
    others = _Points.of(history)[in_no_generation]
    is_separate = noisy or all(level.fun[level.best] != result.fun for level in levels)
    shows_answer = np.array([is_separate and not np.isnan(result.fun)])
    answer = _Points(result.x[None], drawable_values([result.fun]), np.array([result.maxcv]))
    answer = answer[shows_answer]
    views = []
    for level in levels:
        box = level.granule
        if level is levels[0]:
            corners = np.vstack([box.T, others.x, answer.x])
            box = np.column_stack([corners.min(axis=0), corners.max(axis=0)])
        best = _Points.of(level)[[] if noisy else [level.best]]
        views.append(_LevelView(level, box, best, others.within(box), answer.within(box)))
    return views


def generation_spans(result: Result) -> list[tuple[float, float]]:
    """Return where each generation begins and ends on an axis that counts evaluations from 1."""
    spans = []
    spent = int(result.settings["x0"] is not None)
    for generation in result.generations:
        new = generation.evaluation[generation.evaluation >= spent]  # the cache gave the others
        start = spent
        if len(new):
            start, spent = int(new.min()), int(new.max()) + 1
        spans.append((start + 0.5, spent + 0.5))
    return spans


def _grid_points(view: _LevelView, variables: Sequence[_VariableAxis], count: int) -> Floats:
    """Return a grid that fills a panel's box, with `count` points along each plotted variable."""
    axes = np.meshgrid(*(variable.spaced_values(view.box, count) for variable in variables))
    points = np.tile(view.level.x[0], (*axes[0].shape, 1))
    for variable, axis in zip(variables, axes, strict=True):
        points[..., variable.index] = axis
    return points


def _enclosing_levels(
    levels: Sequence[LevelSummary], variables: Sequence[_VariableAxis]
) -> dict[LevelSummary, LevelSummary]:
    """Map each level to an earlier one whose box contains its own, if there is one.

    That is the preceding level if possible, or else the first.
    """

    def nests(inner: LevelSummary, outer: LevelSummary) -> bool:
        low, high = np.transpose([variable.edges(inner) for variable in variables])
        start, end = np.transpose([variable.edges(outer) for variable in variables])
        narrower = (high - low <= end - start).all() and (high - low < end - start).any()
        return bool(narrower and ((start <= low) & (low <= end)).all())

    # The later of two entries for a level wins, so the preceding level comes last.
    return {
        inner: outer
        for before, inner in itertools.pairwise(levels)
        for outer in (levels[0], before)
        if nests(inner, outer)
    }


# The three kinds of figure: for one variable, for two, and for more.


def _plot_curves(
    views: list[_LevelView], variables: list[_VariableAxis], surface: Surface | None
) -> Figure:
    """Plot the values against the only free variable, in a panel for each level.

    `surface` evaluates the function for a curve behind the points. With None there is no curve.
    """
    (variable,) = variables
    figure = new_figure(WIDE, 0.7 + 1.9 * len(views))
    panels = figure.subplots(len(views), squeeze=False, gridspec_kw={"hspace": 0.12})[:, 0]
    for view, axes in zip(views, panels, strict=True):
        if surface is not None:
            points = _grid_points(view, variables, _CURVE_POINTS)
            line: dict[str, Any] = {"marker": "_", "ms": 22, "ls": ""} if variable.choices else {}
            axes.plot(
                variable.positions(points), surface(points), c=INK, lw=1.3, label="function", **line
            )
        for group, style in [
            (_Points.of(view.level), _DOTS | {"s": 36, "ec": "white"}),
            (view.others, _OTHER_DOTS | {"s": 22, "c": FAINT, "ec": "white"}),
        ]:
            if len(group.x):
                draw_evaluations(axes, variable.positions(group.x), group.fun, group.maxcv, **style)
        for group, style in _highlights(view):
            scatter(axes, variable.positions(group.x), group.fun, **style)
        axes.update_datalim([(edge, 0) for edge in variable.positions(view.box.T)], updatey=False)
        axes.margins(x=0, y=0.15)
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=_TICK_STEPS))
        _avoid_tick_offset(axes)
        _set_scale(axes, "x", variable, 7)
        x_label = variable.label if view is views[-1] else ""
        label_axes(axes, x_label, f"value at level {view.level.number}")
    levels = [view.level for view in views]
    for inner, outer in _enclosing_levels(levels, variables).items():
        low, high = variable.edges(inner)
        panel = levels.index(outer)
        panels[panel].axvspan(low, high, color=GRANULE, alpha=0.45, label="later granule")
        if levels.index(inner) == panel + 1:
            figure.add_artist(_funnel(panels[panel], low, high, panels[panel + 1]))
    add_legend(figure)
    return figure


def _funnel(outer: Axes, low: float, high: float, inner: Axes) -> BboxConnectorPatch:
    """Return a shaded patch that joins the span `low` to `high` of a panel to the next panel."""
    granule = TransformedBbox(Bbox.from_extents(low, 0, high, 1), outer.get_xaxis_transform())
    corners = {"loc1a": 3, "loc2a": 2, "loc1b": 4, "loc2b": 1}
    style = {"fc": GRANULE, "ec": "none", "alpha": 0.2, "zorder": -1, "in_layout": False}
    return BboxConnectorPatch(granule, inner.bbox, **corners, **style)


def _plot_contours(
    views: list[_LevelView], variables: list[_VariableAxis], surface: Surface | None
) -> Figure:
    """Plot the points of each level in two variables, with later levels' boxes outlined.

    `surface` evaluates the function for contours, if it is given.
    """
    horizontal, vertical = variables
    columns = len(views) if len(views) <= 3 else math.ceil(len(views) / 2)
    rows = math.ceil(len(views) / columns)
    figure = new_figure(max(6.5, 3.9 * columns), 0.4 + 3.4 * rows)
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(len(views))]
    for view, axes in zip(views, panels, strict=True):
        if (colours := _draw_map(axes, view, variables, surface)) is not None:
            bar = figure.colorbar(colours, ax=axes, ticks=MaxNLocator(5, steps=_TICK_STEPS))
            bar.ax.tick_params(labelsize=SMALL_FONT)
        for group, style in _highlights(view):
            scatter(axes, horizontal.positions(group.x), vertical.positions(group.x), **style)
        axes.update_datalim(
            np.column_stack([horizontal.positions(view.box.T), vertical.positions(view.box.T)])
        )
        axes.autoscale_view()
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=_TICK_STEPS))
        _set_scale(axes, "x", horizontal, 4)
        _set_scale(axes, "y", vertical, 6)
        label_axes(axes, horizontal.label, vertical.label, f"Level {view.level.number}")
    levels = [view.level for view in views]
    for inner, outer in _enclosing_levels(levels, variables).items():
        (left, right), (bottom, top) = horizontal.edges(inner), vertical.edges(inner)
        outline = Rectangle((left, bottom), right - left, top - bottom, label="later granule")
        outline.set(edgecolor=GRANULE, facecolor="none", linewidth=2, zorder=6)
        panels[levels.index(outer)].add_artist(outline)
    add_legend(figure)
    return figure


def _draw_map(
    axes: Axes, view: _LevelView, variables: list[_VariableAxis], surface: Surface | None
) -> Any:
    """Draw points in two variables, on contours of `surface` or else coloured by their values.

    Return the artist for a colour bar, or None if nothing is coloured.
    """
    horizontal, vertical = variables
    colours: Any = None
    norm, groups = Normalize(), []
    for group, style in (_Points.of(view.level), _DOTS), (view.others, _OTHER_DOTS):
        infeasible = group[group.maxcv > 0]
        draw_infeasible(
            axes, horizontal.positions(infeasible.x), vertical.positions(infeasible.x), 26
        )
        if len(infeasible.x) < len(group.x):
            groups.append((group[group.maxcv == 0], style))
    if surface is not None:
        points = _grid_points(view, variables, _CONTOUR_POINTS)
        values = surface(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])
        x, y = horizontal.positions(points), vertical.positions(points)
        has_choices = horizontal.choices or vertical.choices  # no value lies between two choices
        if np.isfinite(values).any() and has_choices:
            colours = axes.pcolormesh(x, y, values, cmap="Blues_r", rasterized=True)
        elif np.isfinite(values).any():
            colours = axes.contourf(x, y, values, 14, cmap="Blues_r")
    elif groups:
        norm.autoscale(np.ma.masked_invalid(np.concatenate([group.fun for group, _ in groups])))
    for group, style in groups:
        x, y = horizontal.positions(group.x), vertical.positions(group.x)
        if surface is not None:
            scatter(axes, x, y, s=26, c="white", ec=INK, **style)
            continue
        if (failed := np.isnan(group.fun)).any():
            scatter(axes, x[failed], y[failed], s=46, c="white", ec=FAINT)
        colours = scatter(axes, x, y, s=46, c=group.fun, norm=norm, ec=INK, lw=0.5, **style)
    return colours


def _plot_traces(result: Result, variables: list[_VariableAxis]) -> Figure:
    """Plot each variable against the evaluations, with the searched range as a band."""
    shown, generations = variables[:_MAX_VARIABLES], result.generations
    heights = [
        max(1.15, 0.2 * min(len(variable.choices or ()), _MAX_CHOICES)) for variable in shown
    ]
    figure = new_figure(WIDE, 1.2 + sum(heights))
    panels = figure.subplots(len(shown), squeeze=False, height_ratios=heights)[:, 0]
    ends = np.ravel(generation_spans(result))
    granules = np.reshape(
        [generation.granule.T for generation in generations], (-1, 2, len(result.x))
    )
    for axes, variable in zip(panels, shown, strict=True):
        if generations and not variable.choices:  # choices have no order, so no band
            edges = variable.positions(granules).repeat(2, axis=0).T
            axes.fill_between(ends, *edges, color=GRANULE, alpha=0.35, label="granule")
        trace = variable.positions(result.history.x)
        draw_evaluations(
            axes, np.arange(result.nfev) + 1, trace, result.history.maxcv, s=10, **_DOTS
        )
        if np.isfinite(answer := float(variable.positions(result.x))):
            axes.axhline(answer, c=BEST, lw=0.8, label="answer")
        axes.update_datalim(
            [(0, edge) for edge in variable.positions(np.transpose(result.settings["bounds"]))]
        )
        axes.autoscale_view()
        set_evaluation_axis(axes, result.nfev)
        axes.yaxis.set_major_locator(MaxNLocator(3, steps=_TICK_STEPS))
        _set_scale(axes, "y", variable, 4)
        if axes is not panels[-1]:
            axes.set_xticks([])
        label_axes(axes, "evaluation" if axes is panels[-1] else "", variable.label)
    if len(shown) < len(variables):
        note = f"The first {len(shown)} of {len(variables)} variables"
        panels[0].set_title(note, loc="right", fontsize=SMALL_FONT)
    add_legend(figure)
    return figure


def _highlights(view: _LevelView) -> list[tuple[_Points, dict[str, Any]]]:
    """Return a panel's best point and the run's answer, each with its marker style.

    The marker is hollow for an infeasible point.
    """
    hollow = {"c": "white", "ec": BEST, "label": "least violating"}
    pairs = (view.best, _STAR), (view.answer, _ANSWER)
    return [
        (points, style | hollow if points.maxcv.any() else style)
        for points, style in pairs
        if len(points.x)
    ]


def _set_scale(axes: Axes, name: str, variable: _VariableAxis, most_ticks: int) -> None:
    """Give a finished panel's "x" or "y" axis the variable's log scale or choice labels."""
    if variable.log:
        axes.set(**{f"{name}scale": "log"})
        logarithmic_ticks(getattr(axes, f"{name}axis"), most_ticks)
    if variable.choices:
        _label_choices(axes, name, [*variable.choices.values()])


def _label_choices(axes: Axes, name: str, choices: list[str]) -> None:
    """Label the "x" or "y" axis (`name`) with the categorical values in its range.

    If there are more than a dozen, only evenly spaced ones are labelled.
    """
    axis = getattr(axes, f"{name}axis")
    low, high = np.clip(axis.get_data_interval(), 0, len(choices) - 1)
    first, last = math.ceil(low), math.floor(high)
    ticks = range(first, last + 1, 1 + (last - first) // _MAX_CHOICES)
    labels = [abbreviate(choices[tick], _LONGEST_CHOICE) for tick in ticks]
    crowded = name == "x" and len(labels) * label_width(labels) > axes.bbox.width / axes.figure.dpi
    rotation = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(ticks, labels, parse_math=False, **rotation)
    axes.set(**{f"{name}lim": (first - 0.5, last + 0.5)})


def _avoid_tick_offset(axes: Axes) -> None:
    """Write tick labels in full, and not as differences from an offset, unless they are long."""
    limits: dict[Any, Floats] = {"x": axes.dataLim.intervalx, "y": axes.dataLim.intervaly}
    for axis, (low, high) in limits.items():
        axes.ticklabel_format(axis=axis, useOffset=bool(high - low < 1e-6 * abs(high)))
