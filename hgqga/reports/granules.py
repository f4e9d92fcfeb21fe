"""A run's nested granules and evaluated points, zoomed level by level."""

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

# What the pictures of granules look at: a variable, and a level among its neighbours.


Surface = Callable[[Floats], Floats]  # the function's values at points of shape (S, d)

_MOST_DECADES = 50  # matplotlib puts ticks well beyond the ends of a logarithmic axis


@dataclass(frozen=True)
class PlottedVariable:
    """One axis of a picture. What is too extreme to draw is scaled, or shown as its `exponents`.

    `choices` has each one's label by its coordinate, in rising order. They lie at 0, 1, and so on.
    """

    index: int
    label: str
    log: bool = False
    scale: float = 1.0
    exponents: bool = False
    choices: Mapping[float, str] | None = None

    @classmethod
    def on(cls, space: Space, index: int) -> "PlottedVariable":
        """The axis for one of a space's variables."""
        name, bounds, log = space.names[index], space.bounds[index], bool(space.log[index])
        if isinstance(grid := space.grids.get(index), Choices):
            labels = {x: point([grid.value(x)]) for x in sorted(grid.coordinates.tolist())}
            return cls(index, name, choices=labels)
        if log and np.abs(np.log10(bounds)).max() > _MOST_DECADES:
            return cls(index, f"log10 of {name}", exponents=True)
        largest = float(np.abs(bounds).max())
        if largest == 0 or 1 / LARGEST < largest < LARGEST:
            return cls(index, name, log)
        scale = 10.0 ** max(-300, np.floor(np.log10(largest)))
        return cls(index, f"{name} / {scale:g}", scale=scale)

    def of(self, points: Floats) -> Floats:
        """The points' coordinates on this axis."""
        values = points[..., self.index]
        if self.choices:
            return np.asarray(np.interp(values, list(self.choices), range(len(self.choices))))
        return np.log10(values) if self.exponents else values / self.scale

    def edges(self, level: LevelSummary) -> Floats:
        """The low and high edge of a level's granule on this axis."""
        return self.of(level.granule.T)

    def across(self, box: Floats, count: int) -> Floats:
        """Values from edge to edge of a box, evenly spaced on this axis, or the choices in it."""
        low, high = box[self.index]
        if self.choices:
            return np.array([x for x in self.choices if low <= x <= high])
        if self.log or self.exponents:
            with np.errstate(over="ignore"):
                values = np.exp(np.linspace(np.log(low), np.log(high), count))
        else:
            values = np.linspace(low / self.scale, high / self.scale, count) * self.scale
        return np.clip(values, low, high)


@dataclass(frozen=True, eq=False)
class Marks:
    """Points that are drawn alike: `x` is (k, d), and `fun` and `maxcv` are (k,)."""

    x: Floats
    fun: Floats
    maxcv: Floats

    @classmethod
    def of(cls, points: History | LevelSummary) -> "Marks":
        """All the points of a history or a level."""
        return cls(points.x, drawable_values(points.fun), points.maxcv)

    def __getitem__(self, index: Mask | list[int]) -> "Marks":
        return Marks(self.x[index], self.fun[index], self.maxcv[index])

    def within(self, box: Floats) -> "Marks":
        """Those in a box of shape (d, 2)."""
        return self[np.asarray(((box[:, 0] <= self.x) & (self.x <= box[:, 1])).all(axis=1))]


@dataclass(frozen=True, eq=False)
class View:
    """What one panel shows: a level, and what else lies in its `box`, of shape (d, 2)."""

    level: LevelSummary
    box: Floats
    best: Marks  # none under noise, where it would be mere luck
    loose: Marks  # evaluations that belong to no generation
    answer: Marks  # unless it is the best of a level


def views(result: Result, levels: Sequence[LevelSummary]) -> list[View]:
    """A view of each level. The first grows to hold the points that belong to none."""
    history, noisy = result.history, result.fun_error is not None
    alone = np.ones(result.nfev, bool)
    for generation in result.generations:
        alone[generation.evaluation] = False
    loose = Marks.of(history)[alone]
    apart = noisy or all(level.fun[level.best] != result.fun for level in levels)
    shown = np.array([apart and not np.isnan(result.fun)])
    answer = Marks(result.x[None], drawable_values([result.fun]), np.array([result.maxcv]))[shown]
    found = []
    for level in levels:
        box = level.granule
        if level is levels[0]:
            corners = np.vstack([box.T, loose.x, answer.x])
            box = np.column_stack([corners.min(axis=0), corners.max(axis=0)])
        best = Marks.of(level)[[] if noisy else [level.best]]
        found.append(View(level, box, best, loose.within(box), answer.within(box)))
    return found


def from_prior(result: Result) -> bool:
    """Whether the answer of a run without noise is none of its own evaluations."""
    return not np.isnan(result.fun) and result.fun not in result.history.fun


def spans(result: Result) -> list[tuple[float, float]]:
    """Where each generation begins and ends on an axis that counts evaluations from 1."""
    found, spent = [], int(result.settings["x0"] is not None)
    for generation in result.generations:
        new = generation.evaluation[generation.evaluation >= spent]  # the cache gave the others
        start, spent = (int(new.min()), int(new.max()) + 1) if len(new) else (spent, spent)
        found.append((start + 0.5, spent + 0.5))
    return found


def grid(view: View, variables: Sequence[PlottedVariable], count: int) -> Floats:
    """Points that fill a view, with an array axis for each variable."""
    axes = np.meshgrid(*(variable.across(view.box, count) for variable in variables))
    points = np.tile(view.level.x[0], (*axes[0].shape, 1))
    for variable, axis in zip(variables, axes, strict=True):
        points[..., variable.index] = axis
    return points


def parents(
    levels: Sequence[LevelSummary], variables: Sequence[PlottedVariable]
) -> dict[LevelSummary, LevelSummary]:
    """Where to mark a level's granule: in the level before if it nests there, or in the first."""

    def nests(inner: LevelSummary, outer: LevelSummary) -> bool:
        low, high = np.transpose([variable.edges(inner) for variable in variables])
        start, end = np.transpose([variable.edges(outer) for variable in variables])
        narrower = (high - low <= end - start).all() and (high - low < end - start).any()
        return bool(narrower and ((start <= low) & (low <= end)).all())

    # Of two places the later one stays, so the level before comes last.
    return {
        inner: outer
        for before, inner in itertools.pairwise(levels)
        for outer in (levels[0], before)
        if nests(inner, outer)
    }


# The three pictures of granules: for one variable, for two, and for more.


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
                draw_evaluations(axes, variable.of(marks.x), marks.fun, marks.maxcv, **style)
        for marks, style in _highlights(view):
            scatter(axes, variable.of(marks.x), marks.fun, **style)
        axes.update_datalim([(edge, 0) for edge in variable.of(view.box.T)], updatey=False)
        axes.margins(x=0, y=0.15)
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=_STEPS))
        _plain_ticks(axes)
        _scale(axes, "x", variable, 7)
        label_axes(
            axes, variable.label * (view is views[-1]), f"value at level {view.level.number}"
        )
    levels = [view.level for view in views]
    for inner, outer in parents(levels, variables).items():
        (low, high), place = variable.edges(inner), levels.index(outer)
        panels[place].axvspan(low, high, color=GRANULE, alpha=0.45, label="later granule")
        if levels.index(inner) == place + 1:
            figure.add_artist(_funnel(panels[place], low, high, panels[place + 1]))
    add_legend(figure)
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
            bar.ax.tick_params(labelsize=SMALL_FONT)
        for marks, style in _highlights(view):
            scatter(axes, across.of(marks.x), up.of(marks.x), **style)
        axes.update_datalim(np.column_stack([across.of(view.box.T), up.of(view.box.T)]))
        axes.autoscale_view()
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=_STEPS))
        _scale(axes, "x", across, 4)
        _scale(axes, "y", up, 6)
        label_axes(axes, across.label, up.label, f"Level {view.level.number}")
    levels = [view.level for view in views]
    for inner, outer in parents(levels, variables).items():
        (left, right), (bottom, top) = across.edges(inner), up.edges(inner)
        outline = Rectangle((left, bottom), right - left, top - bottom, label="later granule")
        outline.set(edgecolor=GRANULE, facecolor="none", linewidth=2, zorder=6)
        panels[levels.index(outer)].add_artist(outline)
    add_legend(figure)
    return figure


def _map(axes: Axes, view: View, variables: list[PlottedVariable], surface: Surface | None) -> Any:
    """Draw the points, on the function's contours or else coloured. Returns any colours."""
    across, up = variables
    shades: Any = None
    scale, groups = Normalize(), []
    for marks, style in (Marks.of(view.level), _DOTS), (view.loose, _LOOSE):
        infeasible = marks[marks.maxcv > 0]
        draw_infeasible(axes, across.of(infeasible.x), up.of(infeasible.x), 26)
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
            scatter(axes, x, y, s=26, c="white", ec=INK, **style)
            continue
        if (failed := np.isnan(marks.fun)).any():
            scatter(axes, x[failed], y[failed], s=46, c="white", ec=FAINT)
        shades = scatter(axes, x, y, s=46, c=marks.fun, norm=scale, ec=INK, lw=0.5, **style)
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
        draw_evaluations(
            axes, np.arange(result.nfev) + 1, course, result.history.maxcv, s=10, **_DOTS
        )
        if np.isfinite(answer := float(variable.of(result.x))):
            axes.axhline(answer, c=BEST, lw=0.8, label="answer")
        axes.update_datalim(
            [(0, edge) for edge in variable.of(np.transpose(result.settings["bounds"]))]
        )
        axes.autoscale_view()
        set_evaluation_axis(axes, result.nfev)
        axes.yaxis.set_major_locator(MaxNLocator(3, steps=_STEPS))
        _scale(axes, "y", variable, 4)
        if axes is not panels[-1]:
            axes.set_xticks([])
        label_axes(axes, "evaluation" * (axes is panels[-1]), variable.label)
    if len(shown) < len(variables):
        note = f"The first {len(shown)} of {len(variables)} variables"
        panels[0].set_title(note, loc="right", fontsize=SMALL_FONT)
    add_legend(figure)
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
    labels = [abbreviate(choices[place], _LONGEST_CHOICE) for place in places]
    crowded = name == "x" and len(labels) * label_width(labels) > axes.bbox.width / axes.figure.dpi
    turn = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(places, labels, parse_math=False, **turn)
    axes.set(**{f"{name}lim": (first - 0.5, last + 0.5)})


def _plain_ticks(axes: Axes) -> None:
    """Whole numbers read better than an offset and differences, until they grow too long."""
    limits: dict[Any, Floats] = {"x": axes.dataLim.intervalx, "y": axes.dataLim.intervaly}
    for axis, (low, high) in limits.items():
        axes.ticklabel_format(axis=axis, useOffset=bool(high - low < 1e-6 * abs(high)))


# A run's nested granules and evaluated points, zoomed level by level.


_MOST_LEVELS = 6
_RESOLVABLE = 1e-12  # a granule narrower than this share of its position is a point to matplotlib


def plot_granules(
    result: Result, function: Callable[..., Any] | None = None, vectorized: bool = False
) -> Figure:
    """Draw each level's granule and points: curves for one variable, contours for two.

    Only the evaluated points are drawn, unless you pass a `function` that is cheap to evaluate:
    it gets 400 points for each curve, and 10,000 for each map of contours. It is drawn where
    it is feasible. With more variables, the figure shows each one's course instead.
    """
    problem, levels = problem_of(result), levels_of(result)
    free = np.flatnonzero(problem.space.free).tolist() or [0]
    variables = [PlottedVariable.on(problem.space, index) for index in free]
    if len(variables) > 2 or not levels:
        return courses(result, variables)

    draw = curves if len(variables) == 1 else contours
    shown = views(result, _shown(levels, variables, result))
    surface = None if function is None else partial(_surface, problem, function, vectorized)
    return draw(shown, variables, surface)


def _surface(
    problem: Problem, function: Callable[..., Any], vectorized: bool, points: Floats
) -> Floats:
    """The function's values, with NaN where it is infeasible. It never sees a barred point."""
    space, values = problem.space, np.full(len(points), np.nan)
    points, allowed = space.nearest(points), np.ones(len(points), bool)
    if problem.constraints is not None:
        allowed = problem.constraints.violation(points) == 0
    if len(points := points[allowed]):
        if vectorized:
            fun, outputs = read_many(function(space.argument(points)), points)
        else:
            fun, outputs = join_points(read_one(function(space.argument(x)), x) for x in points)
        kept = {name: output for name, output in outputs.items() if output is not None}
        values[allowed] = feasible_values(fun, problem.violations(fun, kept))
    return drawable_values(values)


def _shown(
    levels: list[LevelSummary], variables: Sequence[PlottedVariable], result: Result
) -> list[LevelSummary]:
    """The first few levels that are wide enough to draw, and the one that found the answer."""

    def wide(level: LevelSummary) -> bool:
        edges = [variable.edges(level) for variable in variables if not variable.choices]
        return all(b - a > _RESOLVABLE * max(abs(a), abs(b), 1e-200) for a, b in edges)

    candidates = [levels[0], *filter(wide, levels[1:])]
    if result.fun_error is None:
        answers = [level for level in candidates if level.fun[level.best] == result.fun][:1]
    else:  # an estimate is no level's value, and the search ends by refining it
        answers = candidates[-1:]
    others = [level for level in candidates if level not in answers]
    return sorted(answers + others[: _MOST_LEVELS - len(answers)], key=levels.index)
