"""The report of one optimisation, and its plots of convergence, outputs and bits."""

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
from hgqga.reports.granules import generation_spans, plot_granules
from hgqga.reports.page import Picture, Section, settings_section, write_report
from hgqga.reports.study import plot_curves
from hgqga.reports.style import (
    BEST,
    FAINT,
    INK,
    SMALL_FONT,
    WIDE,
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
from hgqga.result import Result, answer_is_from_prior, detach, problem_of
from hgqga.studies.progress import BitProbabilities, Curve, convergence
from hgqga.studies.statistics import feasible_values
from hgqga.tables import Table

_FLOOR = 1e-16  # the smallest relative distance that is drawn: a logarithmic axis has no zero
_MAX_LEVEL_LINES = 30  # with more levels, only those with a label get a line
_LETTER_WIDTH = 0.013  # roughly, as a share of the axis
_MAX_OUTPUTS = 12
_LONGEST_NAME = 18  # the letters that fit beside a panel
_BIT_COLOURS = {"cmap": "RdBu_r", "vmin": 0, "vmax": 1, "rasterized": True}
_QUBITS_NOTE = "By the circuits, without noise, as the mean over a generation's chromosomes."


def write_run_report(
    folder: Path,
    problem: Problem,
    result: Result,
    probabilities: BitProbabilities | None,
    lead: str,
    facts: Mapping[str, str],
    tables: tuple[Sequence[Table], Sequence[Table]],
    provenance: Mapping[str, Any],
    of_device: Sequence[Section] = (),
) -> None:
    """Write the HTML report of one run into the folder.

    `probabilities` is given only for a bit string. `lead` and `facts` head the page, and the two
    groups of `tables` go before and after the plots. `provenance` holds `settings` and `versions`.
    `of_device` are the sections on what a device was sent. Only a built-in function gets its curve
    drawn, since a user's is never evaluated again.
    """
    result = detach(result)
    function = problem.function if problem.built_in else None
    granules = partial(plot_granules, result, function, vectorized=True)
    convergence = partial(plot_convergence, result, None if probabilities else problem.optimum)
    search = Section("The search, granule by granule", pictures=[Picture("granules", granules)])
    if probabilities is not None:  # a bit string has no granules to speak of
        bits = Picture("bits", partial(_plot_bits, probabilities, result.x))
        note = _QUBITS_NOTE if probabilities.is_exact else ""
        search = Section("The search, bit by bit", note, [bits])
    plots = [search, Section("Convergence", pictures=[Picture("convergence", convergence)])]
    if result.history.outputs:
        outputs = Picture("outputs", partial(plot_outputs, result))
        plots.append(Section("Outputs", pictures=[outputs]))
    if not result.nfev:
        plots = []
    before, after = tables
    sections = [
        Section(tables=before),
        *plots,
        *of_device,
        Section(tables=after),
        settings_section(**provenance),
    ]
    write_report(folder, problem.name, lead, sections, facts)


# The convergence plot.


def plot_convergence(
    result: Result | Sequence[Result] | Mapping[str, Sequence[Result]], optimum: float | None = None
) -> Figure:
    """Plot how the objective value improves with the evaluations, for one run or for many.

    One run shows every value and the best feasible one so far. Under noise the best so far is mere
    luck, so the run's estimate is drawn instead. Many runs show the median and the quartiles of
    their best values so far.

    Args:
        result: one result, a list of results, or a mapping from labels to such lists.
        optimum: the best possible value, if known. The plot then shows the distance from it on a
            logarithmic axis, or for a noisy run a line at that value.

    Returns:
        A matplotlib figure.
    """
    if not isinstance(result, Result):
        named = result if isinstance(result, Mapping) else {"median and quartiles": result}
        curves = {str(name): _median_curve(runs) for name, runs in named.items()}
        return plot_curves("", curves, optimum, WIDE)
    figure = new_figure(WIDE, 3.6)
    axes = figure.subplots()
    if result.fun_error is None:
        _draw_best_so_far(axes, result, optimum)
    else:
        _draw_estimate(axes, result, result.fun_error, optimum)
    set_evaluation_axis(axes, result.nfev)
    add_legend(figure)
    _mark_levels(figure, axes, result)
    return figure


def _median_curve(given: Result | Iterable[Result]) -> Curve:
    """Return the median and quartiles of some runs' best feasible values so far."""
    runs = list(given) if isinstance(given, Iterable) else [given]
    if not runs or not all(isinstance(run, Result) for run in runs):
        raise checks.BadType(f"plot_convergence takes results, got {checks.quote(given)}")
    values = np.full((len(runs), max(1, *(run.nfev for run in runs))), np.nan)
    for row, run in zip(values, runs, strict=True):
        row[: run.nfev] = feasible_values(run.history.fun, run.history.maxcv)
    return convergence(values, runs[0].settings["maximize"])


def _draw_values(axes: Axes, values: Floats, maxcv: Floats) -> None:
    draw_evaluations(axes, np.arange(len(values)) + 1, values, maxcv, s=14, alpha=0.6, lw=0)


def _draw_best_so_far(axes: Axes, result: Result, optimum: float | None) -> None:
    """Draw a run's values and its best so far, or their distances from the `optimum`."""
    values, answer = drawable_values(result.history.fun), drawable_values([result.fun])
    maxcv = result.history.maxcv
    better = np.fmax if result.settings["maximize"] else np.fmin
    best = better.accumulate(feasible_values(values, maxcv))
    if optimum is not None:
        floor = _FLOOR * max(1, abs(optimum))
        values, best, answer = (np.maximum(abs(v - optimum), floor) for v in (values, best, answer))
    _draw_values(axes, values, maxcv)
    label = "best feasible so far" if maxcv.any() else "best so far"
    if np.isfinite(best).any():
        axes.step(np.arange(len(best)) + 1, best, where="post", c=BEST, lw=1.8, label=label)
    if answer_is_from_prior(result) and np.isfinite(answer[0]):
        _draw_horizontal_line(
            axes, answer[0], c=INK, ls="--", label="answer, from the earlier evaluations"
        )
    if optimum is not None and np.isfinite([*values, *answer]).any():
        axes.set_yscale("log")
        logarithmic_ticks(axes.yaxis)
    label_axes(
        axes, "evaluation", "value" if optimum is None else "distance from the optimal value"
    )


def _draw_estimate(axes: Axes, result: Result, error: float, optimum: float | None) -> None:
    """Draw a noisy run's values, and its estimate with a band of twice the standard `error`."""
    _draw_values(axes, drawable_values(result.history.fun), result.history.maxcv)
    fun, reach = drawable_values([result.fun, 2 * error])
    if math.isfinite(fun):
        _draw_horizontal_line(axes, fun, c=BEST, label="estimate at the answer")
    if math.isfinite(fun + reach):
        axes.axhspan(
            fun - reach, fun + reach, color=BEST, alpha=0.2, lw=0, label="± 2 standard errors"
        )
    if optimum is not None:
        _draw_horizontal_line(axes, optimum, c=INK, ls=":", label="optimal value")
    label_axes(axes, "evaluation", "value")


def _draw_horizontal_line(axes: Axes, value: float, **style: Any) -> None:
    axes.plot([0, 1], [value, value], transform=axes.get_yaxis_transform(), lw=1.5, **style)


def _mark_levels(figure: Figure, axes: Axes, result: Result) -> None:
    """Draw a numbered vertical line wherever a new level of the search begins."""
    starts: list[tuple[float, int]] = []
    for generation, (start, _) in zip(result.generations, generation_spans(result), strict=True):
        if not starts or generation.level != starts[-1][1]:
            starts.append((start, generation.level))
    formatter = axes.yaxis.get_major_formatter()
    formatter.set_locs(list(axes.get_yticks()))
    top = axes.get_xaxis_transform()
    gap = 12 if formatter.get_offset() else 2  # so that the labels clear the axis's offset text
    above = offset_copy(top, figure, y=gap, units="points")
    last_label_end = -math.inf
    labelled: list[float] = []
    for start, level in starts:
        if start >= last_label_end:
            label = str(level) if labelled else f"level {level}"
            axes.text(start, 1, label, transform=above, size=SMALL_FONT, va="bottom")
            last_label_end = start + _LETTER_WIDTH * (len(label) + 1) * result.nfev
            labelled.append(start)
    lines = [start for start, _ in starts] if len(starts) <= _MAX_LEVEL_LINES else labelled
    x, y = np.repeat(lines, 3), np.tile([0, 1, np.nan], len(lines))
    axes.plot(x, y, transform=top, c=FAINT, lw=0.8, zorder=0, scalex=False, scaley=False)


# The plot of the objective's outputs.


def plot_outputs(result: Result) -> Figure:
    """Plot each of the objective's further outputs against the evaluations, with its limits.

    Each output has a panel, up to 12 of them. Outputs that have limits come first.

    Args:
        result: a run whose objective returned a mapping, such as `{"fun": 1.5, "stress": 240}`.

    Returns:
        A matplotlib figure.

    Raises:
        ValueError: if the run has no outputs.
    """
    history, limits = result.history, problem_of(result).limits
    if not (names := [name for name in {**limits, **history.outputs} if name in history.outputs]):
        raise checks.BadValue(
            "this run has no outputs to plot. The objective gives them in a mapping, as in "
            "{'fun': 1.5, 'stress': 240}"
        )
    shown = names[:_MAX_OUTPUTS]
    figure = new_figure(WIDE, 1.0 + 1.4 * len(shown))
    panels = figure.subplots(len(shown), squeeze=False, sharex=True)[:, 0]
    for axes, name in zip(panels, shown, strict=True):
        values = drawable_values(history.outputs[name])
        ends = drawable_values(limits.get(name, [math.nan, math.nan]))
        answer = finite_values(result.outputs.get(name, math.nan))
        window = _visible_range(values, [*finite_values(ends), *answer])
        _draw_clipped_values(axes, values, history.maxcv, window)
        for value in answer:
            axes.axhline(value, c=BEST, lw=0.8, label="at the answer")
        _draw_limits(axes, *ends)
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
        label_axes(
            axes, "evaluation" if axes is panels[-1] else "", abbreviate(name, _LONGEST_NAME)
        )
    set_evaluation_axis(panels[-1], result.nfev)
    if len(shown) < len(names):
        note = f"The first {len(shown)} of {len(names)} outputs"
        panels[0].set_title(note, loc="right", fontsize=SMALL_FONT)
    add_legend(figure)
    return figure


def _visible_range(values: Floats, marks: list[float]) -> tuple[float, float]:
    """Return an axis range that holds most values and all of `marks`, but no wild outlier."""
    finite = finite_values(values)
    usual = np.quantile(finite, [0.1, 0.9]).tolist() if len(finite) else []
    low, high = min([*usual, *marks], default=0), max([*usual, *marks], default=0)
    reach = 2 * (high - low) or math.inf
    return low - reach, high + reach


def _draw_clipped_values(
    axes: Axes, values: Floats, maxcv: Floats, window: tuple[float, float]
) -> None:
    """Draw the values within the window, and an arrowhead at its edge for each of the others."""
    x, clipped = np.arange(len(values)) + 1, values.clip(*window)
    draw_evaluations(axes, x, np.where(values == clipped, values, np.nan), maxcv, s=14, lw=0)
    for marker, beyond in ("v", values < clipped), ("^", values > clipped):
        if beyond.any():
            style = {"marker": marker, "s": 22, "c": INK, "lw": 0, "label": "off the scale"}
            scatter(axes, x[beyond], clipped[beyond], **style)


def _draw_limits(axes: Axes, low: float, high: float) -> None:
    """Draw a line at each limit that is not NaN, and shade what lies beyond it."""
    for end in finite_values([low, high]):
        axes.axhline(end, c=INK, lw=1, ls="--", label="limit")
    axes.margins(y=0.12)
    edges = axes.get_ylim()
    for end, edge in zip((low, high), edges, strict=True):
        if not math.isnan(end):
            axes.axhspan(end, edge, color=INK, alpha=0.07, lw=0, zorder=0)
    axes.set_ylim(edges)


# A run on a bit string.


def _plot_bits(probabilities: BitProbabilities, answer: Floats) -> Figure:
    """Plot each bit's probability of 1 by generation as a heat map, beside the best bit string."""
    figure = new_figure(WIDE, min(7.0, 2.2 + 0.1 * len(answer)))
    axes, strip = figure.subplots(1, 2, sharey=True, width_ratios=[24, 1])
    rows = np.arange(len(answer) + 1) + 0.5
    columns = np.append(probabilities.generations, probabilities.generations[-1] + 1) - 0.5
    mesh = axes.pcolormesh(columns, rows, probabilities.values.T, **_BIT_COLOURS)
    strip.pcolormesh([0, 1], rows, answer[:, None], **_BIT_COLOURS)
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.invert_yaxis()
    label_axes(axes, "generation", "bit", probabilities.quantity)
    label_axes(strip, "answer")
    strip.tick_params(left=False, bottom=False, labelbottom=False)
    bar = figure.colorbar(mesh, ax=strip, fraction=0.5, pad=0.6, aspect=25)
    bar.ax.tick_params(labelsize=SMALL_FONT)
    return figure
