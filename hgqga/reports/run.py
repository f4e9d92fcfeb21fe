"""The report of one optimisation."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy

from hgqga import checks
from hgqga.arrays import Floats
from hgqga.problems.problem import Problem
from hgqga.reports.granules import from_prior, plot_granules, spans
from hgqga.reports.page import Picture, Section, settings_section, write_report
from hgqga.reports.study import plot_curves
from hgqga.reports.style import (
    BEST,
    FAINT,
    INK,
    SMALL_FONT,
    abbreviate,
    add_legend,
    draw_evaluations,
    drawable_values,
    finite_values,
    label_axes,
    logarithmic_ticks,
    new_figure,
    scatter,
    set_evaluation_axis,
)
from hgqga.result import Result, detach, problem_of
from hgqga.studies.progress import BitProbabilities, Curve, convergence
from hgqga.studies.statistics import feasible_values
from hgqga.tables import Table

# A run on a bit string: each qubit's probability, generation by generation.


_COLOURS = {"cmap": "RdBu_r", "vmin": 0, "vmax": 1, "rasterized": True}


def plot_bits(course: BitProbabilities, answer: Floats) -> Figure:
    """A row for each bit, from blue for a certain 0 to red for a certain 1, beside the answer."""
    figure = new_figure(8.5, min(7.0, 2.2 + 0.1 * len(answer)))
    axes, strip = figure.subplots(1, 2, sharey=True, width_ratios=[24, 1])
    rows = np.arange(len(answer) + 1) + 0.5
    columns = np.append(course.generations, course.generations[-1] + 1) - 0.5
    mesh = axes.pcolormesh(columns, rows, course.values.T, **_COLOURS)
    strip.pcolormesh([0, 1], rows, answer[:, None], **_COLOURS)
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.invert_yaxis()
    label_axes(axes, "generation", "bit", course.quantity)
    label_axes(strip, "answer")
    strip.tick_params(left=False, bottom=False, labelbottom=False)
    figure.colorbar(mesh, ax=strip, fraction=0.5, pad=0.6, aspect=25).ax.tick_params(
        labelsize=SMALL_FONT
    )
    return figure


# A run's convergence curve.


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
    set_evaluation_axis(axes, result.nfev)
    add_legend(figure)
    _mark_levels(figure, axes, result)
    return figure


def _curve(given: Result | Iterable[Result]) -> Curve:
    runs = list(given) if isinstance(given, Iterable) else [given]
    if not runs or not all(isinstance(run, Result) for run in runs):
        raise checks.BadType(f"plot_convergence takes results, got {checks.quote(given)}")
    values = np.full((len(runs), max(1, *(run.nfev for run in runs))), np.nan)
    for row, run in zip(values, runs, strict=True):
        row[: run.nfev] = feasible_values(run.history.fun, run.history.maxcv)
    return convergence(values, runs[0].settings["maximize"])


def _values(axes: Axes, values: Floats, maxcv: Floats) -> None:
    draw_evaluations(axes, np.arange(len(values)) + 1, values, maxcv, s=14, alpha=0.6, lw=0)


def _best_so_far(axes: Axes, result: Result, optimum: float | None) -> None:
    values, answer = drawable_values(result.history.fun), drawable_values([result.fun])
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
    label_axes(
        axes, "evaluation", "value" if optimum is None else "distance from the optimal value"
    )


def _estimate(axes: Axes, result: Result, error: float, optimum: float | None) -> None:
    _values(axes, drawable_values(result.history.fun), result.history.maxcv)
    fun, reach = drawable_values([result.fun, 2 * error])
    if math.isfinite(fun):
        _across(axes, fun, c=BEST, label="estimate at the answer")
    if math.isfinite(fun + reach):
        axes.axhspan(
            fun - reach, fun + reach, color=BEST, alpha=0.2, lw=0, label="± 2 standard errors"
        )
    if optimum is not None:
        _across(axes, optimum, c=INK, ls=":", label="optimal value")
    label_axes(axes, "evaluation", "value")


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
            axes.text(start, 1, label, transform=above, size=SMALL_FONT, va="bottom")
            free = start + _LETTER * (len(label) + 1) * result.nfev
            labelled.append(start)
    lines = [start for start, _ in starts] if len(starts) <= _MOST_LINES else labelled
    x, y = np.repeat(lines, 3), np.tile([0, 1, np.nan], len(lines))
    axes.plot(x, y, transform=top, c=FAINT, lw=0.8, zorder=0, scalex=False, scaley=False)


# A run's further outputs against the evaluations, beside their limits.


_MOST_OUTPUTS = 12
_LONGEST_NAME = 18  # letters, that fit beside a panel


def plot_outputs(result: Result) -> Figure:
    """Draw each output of every evaluation, with its limits. Those that have limits come first."""
    history, limits = result.history, problem_of(result).limits
    if not (names := [name for name in {**limits, **history.outputs} if name in history.outputs]):
        raise checks.BadValue(
            "this run has no outputs to plot. The objective gives them in a mapping, as in "
            "{'fun': 1.5, 'stress': 240}"
        )
    shown = names[:_MOST_OUTPUTS]
    figure = new_figure(8.5, 1.0 + 1.4 * len(shown))
    panels = figure.subplots(len(shown), squeeze=False, sharex=True)[:, 0]
    for axes, name in zip(panels, shown, strict=True):
        values, ends = (
            drawable_values(history.outputs[name]),
            drawable_values(limits.get(name, [math.nan] * 2)),
        )
        answer = finite_values(result.outputs.get(name, math.nan))
        _points(axes, values, history.maxcv, _window(values, [*finite_values(ends), *answer]))
        for value in answer:
            axes.axhline(value, c=BEST, lw=0.8, label="at the answer")
        _limits(axes, *ends)
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
        label_axes(axes, "evaluation" * (axes is panels[-1]), abbreviate(name, _LONGEST_NAME))
    set_evaluation_axis(panels[-1], result.nfev)
    if len(shown) < len(names):
        note = f"The first {len(shown)} of {len(names)} outputs"
        panels[0].set_title(note, loc="right", fontsize=SMALL_FONT)
    add_legend(figure)
    return figure


def _window(values: Floats, marks: list[float]) -> tuple[float, float]:
    """A range around the marks and most of the values, so that no wild one flattens the rest."""
    usual = np.quantile(known, [0.1, 0.9]).tolist() if len(known := finite_values(values)) else []
    low, high = min([*usual, *marks], default=0), max([*usual, *marks], default=0)
    reach = 2 * (high - low) or math.inf
    return low - reach, high + reach


def _points(axes: Axes, values: Floats, maxcv: Floats, window: tuple[float, float]) -> None:
    """The values within the window, and an arrowhead at its edge for each of the others."""
    x, clipped = np.arange(len(values)) + 1, values.clip(*window)
    draw_evaluations(axes, x, np.where(values == clipped, values, np.nan), maxcv, s=14, lw=0)
    for marker, beyond in ("v", values < clipped), ("^", values > clipped):
        if beyond.any():
            style = {"marker": marker, "s": 22, "c": INK, "lw": 0, "label": "off the scale"}
            scatter(axes, x[beyond], clipped[beyond], **style)


def _limits(axes: Axes, low: float, high: float) -> None:
    """A line at each end that is not NaN, and shade on all that lies past it."""
    for end in finite_values([low, high]):
        axes.axhline(end, c=INK, lw=1, ls="--", label="limit")
    axes.margins(y=0.12)
    edges = axes.get_ylim()
    for end, edge in zip((low, high), edges, strict=True):
        if not math.isnan(end):
            axes.axhspan(end, edge, color=INK, alpha=0.07, lw=0, zorder=0)
    axes.set_ylim(edges)


# The report of one optimisation.


_OF_QUBITS = "By the circuits, without noise, as the mean over a generation's chromosomes."


def write_run_report(
    folder: Path,
    problem: Problem,
    result: Result,
    course: BitProbabilities | None,
    lead: str,
    facts: Mapping[str, str],
    tables: tuple[Sequence[Table], Sequence[Table]],
    provenance: Mapping[str, Any],
) -> None:
    """`tables` go before and after the plots.

    A user's own function is never evaluated again, so only a built-in one gets its curve.
    """
    result = detach(result)
    function = problem.function if problem.built_in else None
    granules = partial(plot_granules, result, function, vectorized=True)
    convergence = partial(plot_convergence, result, None if course else problem.optimum)
    search = Section("The search, granule by granule", pictures=[Picture("granules", granules)])
    if course is not None:  # a bit string has no granules to speak of
        bits = Picture("bits", partial(plot_bits, course, result.x))
        search = Section("The search, bit by bit", _OF_QUBITS * course.is_exact, [bits])
    plots = [search, Section("Convergence", pictures=[Picture("convergence", convergence)])]
    if result.history.outputs:
        outputs = Picture("outputs", partial(plot_outputs, result))
        plots.append(Section("Outputs", pictures=[outputs]))
    before, after = (Section(tables=each) for each in tables)
    sections = [before, *plots * bool(result.nfev), after, settings_section(**provenance)]
    write_report(folder, problem.name, lead, sections, facts)
