"""A run's nested granules and evaluated points, zoomed level by level."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hgqga.arrays import Floats
from hgqga.reports.run.panels import contours, courses, curves
from hgqga.reports.run.view import Variable, views
from hgqga.reports.style import drawable
from hgqga.running.evaluation.returns import many_values, one_value
from hgqga.running.result import LevelSummary, Result, levels_of

_MOST_LEVELS = 6
_RESOLVABLE = 1e-12  # a granule narrower than this share of its position is a point to matplotlib


def plot_granules(
    result: Result, function: Callable[..., Any] | None = None, vectorized: bool = False
) -> Figure:
    """Draw each level's granule and points: curves for one variable, contours for two.

    Only the evaluated points are drawn, unless you pass a `function` that is cheap to evaluate:
    it gets 400 points for each curve, and 10,000 for each map of contours.
    With more variables, the figure shows each one's course instead.
    """
    settings, levels = result.settings, levels_of(result)
    bounds = np.array(settings["bounds"])
    free = np.flatnonzero(bounds[:, 0] < bounds[:, 1]).tolist() or [0]
    log = settings.get("log", [False] * len(bounds))
    variables = [Variable.on(i, settings["variables"][i], bounds[i], log[i]) for i in free]
    if len(variables) > 2 or not levels:
        return courses(result, variables)

    def surface(points: Floats) -> Floats:
        assert function is not None
        points = np.where(settings["integrality"], points.round(), points)
        if vectorized:
            return drawable(many_values(function(points.T.copy()), points))
        return drawable([one_value(function(x.copy()), x) for x in points])

    draw = curves if len(variables) == 1 else contours
    shown = views(result, _shown(levels, variables, result))
    return draw(shown, variables, surface if function else None)


def _shown(
    levels: list[LevelSummary], variables: Sequence[Variable], result: Result
) -> list[LevelSummary]:
    """The first few levels that are wide enough to draw, and the one that found the answer."""

    def wide(level: LevelSummary) -> bool:
        edges = [variable.edges(level) for variable in variables]
        return all(b - a > _RESOLVABLE * max(abs(a), abs(b), 1e-200) for a, b in edges)

    candidates = [levels[0], *filter(wide, levels[1:])]
    if result.fun_error is None:
        answers = [level for level in candidates if level.fun[level.best] == result.fun][:1]
    else:  # an estimate is no level's value, and the search ends by refining it
        answers = candidates[-1:]
    others = [level for level in candidates if level not in answers]
    return sorted(answers + others[: _MOST_LEVELS - len(answers)], key=levels.index)
