"""A run's nested granules and evaluated points, zoomed level by level."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hgqga.arrays import Floats
from hgqga.reports.run.panels import contours, courses, curves
from hgqga.reports.run.view import PlottedVariable, views
from hgqga.reports.style import drawable
from hgqga.running import order
from hgqga.running.call import Settings
from hgqga.running.evaluation.returns import joined, many_readings, one_reading
from hgqga.running.result import LevelSummary, Result, levels_of, settings_of
from hgqga.studies.statistics import feasible_values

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
    settings, levels = settings_of(result), levels_of(result)
    free = np.flatnonzero(settings.space.free).tolist() or [0]
    variables = [PlottedVariable.on(settings.space, index) for index in free]
    if len(variables) > 2 or not levels:
        return courses(result, variables)

    draw = curves if len(variables) == 1 else contours
    shown = views(result, _shown(levels, variables, result))
    surface = None if function is None else partial(_surface, settings, function, vectorized)
    return draw(shown, variables, surface)


def _surface(
    settings: Settings, function: Callable[..., Any], vectorized: bool, points: Floats
) -> Floats:
    """The function's values, with NaN where it is infeasible. It never sees a barred point."""
    space, values = settings.space, np.full(len(points), np.nan)
    points, allowed = space.nearest(points), np.ones(len(points), bool)
    if settings.constraints is not None:
        allowed = settings.constraints.violation(points) == 0
    if len(points := points[allowed]):
        if vectorized:
            fun, outputs = many_readings(function(space.argument(points)), points)
        else:
            fun, outputs = joined(one_reading(function(space.argument(x)), x) for x in points)
        kept = {name: output for name, output in outputs.items() if output is not None}
        values[allowed] = feasible_values(fun, order.violations(settings, fun, kept))
    return drawable(values)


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
