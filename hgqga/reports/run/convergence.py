"""A run's convergence curve."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from hgqga import checks
from hgqga.arrays import Floats
from hgqga.reports.run.view import from_prior, spans
from hgqga.reports.study.curves import plot_curves
from hgqga.reports.style import (
    BEST,
    FAINT,
    INK,
    SMALL,
    count_evaluations,
    drawable,
    dress,
    evaluations,
    legend,
    logarithmic_ticks,
    new_figure,
)
from hgqga.running.result import Result
from hgqga.studies.progress import Curve, convergence
from hgqga.studies.statistics import feasible_values

_FLOOR = 1e-16  # a logarithmic axis has no zero
_MOST_LINES = 30  # with more levels, only those with a label get a line
_LETTER = 0.013  # of the axis, about


def plot_convergence(
    result: Result | Sequence[Result] | Mapping[str, Sequence[Result]], optimum: float | None = None
) -> Figure:
    """Draw every value and the best so far. With the `optimum`, draw their distance from it.

    Only a feasible point can be the best. Under noise the best so far is mere luck, so the values
    stand beside the run's estimate. Of many runs, or of a mapping from names to many, it draws the
    median and the quartiles.
    """
    if not isinstance(result, Result):
        named = result if isinstance(result, Mapping) else {"median and quartiles": result}
        return plot_curves("", {str(k): _curve(runs) for k, runs in named.items()}, optimum, 8.5)
    figure = new_figure(8.5, 3.6)
    axes = figure.subplots()
    if result.fun_error is None:
        _best_so_far(axes, result, optimum)
    else:
        _estimate(axes, result, result.fun_error, optimum)
    count_evaluations(axes, result.nfev)
    legend(figure)
    _mark_levels(figure, axes, result)
    return figure


def _curve(given: Result | Iterable[Result]) -> Curve:
    runs = list(given) if isinstance(given, Iterable) else [given]
    if not runs or not all(isinstance(run, Result) for run in runs):
        raise checks.BadType(f"plot_convergence takes results, got {checks.shown(given)}")
    values = np.full((len(runs), max(1, *(run.nfev for run in runs))), np.nan)
    for row, run in zip(values, runs, strict=True):
        row[: run.nfev] = feasible_values(run.history.fun, run.history.maxcv)
    return convergence(values, runs[0].settings["maximize"])


def _values(axes: Axes, values: Floats, maxcv: Floats) -> None:
    evaluations(axes, np.arange(len(values)) + 1, values, maxcv, s=14, alpha=0.6, lw=0)


def _best_so_far(axes: Axes, result: Result, optimum: float | None) -> None:
    values, answer = drawable(result.history.fun), drawable([result.fun])
    maxcv, better = result.history.maxcv, np.fmax if result.settings["maximize"] else np.fmin
    best = better.accumulate(feasible_values(values, maxcv))
    if optimum is not None:
        floor = _FLOOR * max(1, abs(optimum))
        values, best, answer = (np.maximum(abs(v - optimum), floor) for v in (values, best, answer))
    _values(axes, values, maxcv)
    label = "best feasible so far" if maxcv.any() else "best so far"
    if np.isfinite(best).any():
        axes.step(np.arange(len(best)) + 1, best, where="post", c=BEST, lw=1.8, label=label)
    if from_prior(result) and np.isfinite(answer[0]):
        _across(axes, answer[0], c=INK, ls="--", label="answer, from the earlier evaluations")
    if optimum is not None and np.isfinite([*values, *answer]).any():
        axes.set_yscale("log")
        logarithmic_ticks(axes.yaxis)
    dress(axes, "evaluation", "value" if optimum is None else "distance from the optimal value")


def _estimate(axes: Axes, result: Result, error: float, optimum: float | None) -> None:
    _values(axes, drawable(result.history.fun), result.history.maxcv)
    fun, reach = drawable([result.fun, 2 * error])
    if math.isfinite(fun):
        _across(axes, fun, c=BEST, label="estimate at the answer")
    if math.isfinite(fun + reach):
        axes.axhspan(
            fun - reach, fun + reach, color=BEST, alpha=0.2, lw=0, label="± 2 standard errors"
        )
    if optimum is not None:
        _across(axes, optimum, c=INK, ls=":", label="optimal value")
    dress(axes, "evaluation", "value")


def _across(axes: Axes, value: float, **style: Any) -> None:
    axes.plot([0, 1], [value, value], transform=axes.get_yaxis_transform(), lw=1.5, **style)


def _mark_levels(figure: Figure, axes: Axes, result: Result) -> None:
    """A line where each level begins, and its number if the one before has left room."""
    starts: list[tuple[float, int]] = []
    for generation, (start, _) in zip(result.generations, spans(result), strict=True):
        if not starts or generation.level != starts[-1][1]:
            starts.append((start, generation.level))
    formatter = axes.yaxis.get_major_formatter()
    formatter.set_locs(list(axes.get_yticks()))
    top, up = axes.get_xaxis_transform(), 12 if formatter.get_offset() else 2  # points
    above, free = offset_copy(top, figure, y=up, units="points"), -math.inf
    labelled: list[float] = []
    for start, level in starts:
        if start >= free:
            label = str(level) if labelled else f"level {level}"
            axes.text(start, 1, label, transform=above, size=SMALL, va="bottom")
            free = start + _LETTER * (len(label) + 1) * result.nfev
            labelled.append(start)
    lines = [start for start, _ in starts] if len(starts) <= _MOST_LINES else labelled
    x, y = np.repeat(lines, 3), np.tile([0, 1, np.nan], len(lines))
    axes.plot(x, y, transform=top, c=FAINT, lw=0.8, zorder=0, scalex=False, scaley=False)
