"""The report of a study: its tables, with box plots, convergence curves, an ECDF and mean ranks.

A validation has its own figures, in `validation`. A *contender* is one of the algorithms, settings
or backends that the study compares.
"""

import math
import textwrap
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from hgqga.arrays import Floats, Ints
from hgqga.reports.page import Picture, Section, settings_section, write_report
from hgqga.reports.style import (
    BEST,
    FAINT,
    INK,
    NARROW,
    POINTS,
    SMALL_FONT,
    WIDE,
    add_legend,
    draw_boxes,
    drawable_values,
    finite_values,
    label_axes,
    label_width,
    logarithmic_ticks,
    new_figure,
)
from hgqga.reports.validation import validation_sections
from hgqga.studies.contest import Findings
from hgqga.studies.progress import EARLY_EVALUATIONS
from hgqga.studies.statistics import TIE, Sample
from hgqga.tables import p_value

Lines = Mapping[str, tuple[Ints, Floats]]  # each contender's numbers of evaluations, and values

_MARGINS, _LINE_HEIGHT = 1.3, 0.25  # inches
_FEW_BOXES = 8  # the labels of so many may fit side by side
_LABEL_LINE_LENGTH = 40  # characters
_COLOURS = (BEST, POINTS, "#e69f00", "#009e73", "#7b3294", "#56b4e9", "#8c564b", "#666666")
_DASHES = ("-", "--", "-.", ":")
_MIN_DISTANCE = 1e-10  # from the optimum; the known optima have no more digits

_BOXES_CAPTION = (
    "A box spans the quartiles, with a line at the median and a red dot at the mean. The red box "
    "has the best mean. Outliers are crosses, left out where there are many boxes."
)
_CURVES_CAPTION = (
    "The best value so far or, for real variables with a known optimum, its distance from that, "
    "down to 1e-10. A line is the median run, and its band spans the quartiles. convergence.csv "
    "has the numbers."
)
_ECDF_CAPTION = (
    "Over all runs and problems, with 51 targets for each. For real variables with a known optimum "
    "they lie 100 to 1e-8 from it. Otherwise they lie evenly from the median run's best after "
    "ten evaluations to the optimum, or the best value that any run found. ecdf.csv has the "
    "numbers."
)
_LIMITS_NOTE = " Only feasible points count, and a line begins once half of the runs have one."
_NOISE_NOTE = "Problems with noise have no curves, since their best value so far is a lucky draw."


def write_study_report(folder: Path, findings: Findings, provenance: Mapping[str, Any]) -> None:
    """Write a study's `report.html`, with its tables and whichever plots it has data for.

    `provenance` holds the study's `settings` and the packages' `versions`.
    """
    contests = findings.contests
    ranks, ecdf, curves, boxes = [], [], [], []
    if friedman := findings.summary.get("friedman"):
        ranks.append(Picture("ranks", partial(plot_ranks, friedman)))
    if findings.ecdf:
        ecdf.append(Picture("ecdf", partial(plot_ecdf, findings.ecdf)))
    for number, contest in enumerate(contests, 1):
        problem, stem = contest.problem, f"{number:02}-{contest.name}"
        plot = partial(plot_boxes, contest.name, contest.samples, contest.best)
        boxes.append(Picture(stem, plot))
        if contest.curves and not contest.rechecks:
            optimum = None if problem.space.is_discrete else problem.optimum
            plot = partial(plot_curves, contest.name, contest.curves, optimum)
            curves.append(Picture(f"convergence-{stem}", plot))
    limits_note = _LIMITS_NOTE if any(contest.problem.limits for contest in contests) else ""
    plots = [
        Section("Mean ranks", "", ranks),
        Section("Targets reached", _ECDF_CAPTION, ecdf),
        Section("Convergence", _CURVES_CAPTION + limits_note, curves),
        Section("Box plots", _BOXES_CAPTION, boxes),
    ]
    omits_curves = any(contest.curves and contest.rechecks for contest in contests)
    sections = [
        Section(text=_NOISE_NOTE if omits_curves else "", tables=findings.tables),
        *(section for section in plots if section.pictures),
        *validation_sections(findings),
        Section(tables=findings.details),
        settings_section(**provenance),
    ]
    write_report(folder, findings.title, findings.method, sections, facts={})


def plot_boxes(title: str, samples: Mapping[str, Sample], winner: str) -> Figure:
    """Plot a box for each labelled sample, with its mean as a dot and the winner in red."""
    has_many = len(samples) > _FEW_BOXES
    labels = [
        sample.with_failures(textwrap.fill(label.replace("pi/", "π/"), _LABEL_LINE_LENGTH))
        for label, sample in samples.items()
    ]
    label_length, label_height = label_width(labels), _LINE_HEIGHT * _most_lines(labels)
    width_side_by_side = _MARGINS + len(labels) * (label_length + 0.15)
    rotation = 90 if has_many or width_side_by_side > 1.3 * WIDE else 0
    if rotation:
        figure = new_figure(max(WIDE, label_height * len(labels)), 3.2 + label_length)
    else:
        figure = new_figure(max(NARROW, width_side_by_side), 3 + label_height)
    axes = figure.subplots()
    best = list(samples).index(winner) if winner in samples else None
    # The paper too leaves the outliers out where there are many boxes.
    draw_boxes(axes, list(samples.values()), best, showfliers=not has_many)
    means = drawable_values([sample.mean for sample in samples.values()])
    axes.plot(means, "o", c=BEST, ms=4.5, mec="white", mew=0.5, zorder=4)
    axes.set_xlim(-0.6, len(samples) - 0.4)
    axes.set_xticks(range(len(labels)), labels, rotation=rotation, parse_math=False)
    label_axes(axes, y="best value of a run", title=title)
    axes.tick_params(axis="x", bottom=False, labelcolor=INK)
    if best is not None:
        axes.get_xticklabels()[best].set(color=BEST)
    return figure


def plot_ranks(friedman: Mapping[str, Any]) -> Figure:
    """Plot each algorithm's mean rank from a summary's `friedman` entry, with the best on top.

    The compared algorithm is red. A rival's dot is hollow if no difference from it was shown.
    """
    ranks = friedman["mean_ranks"]
    subject, ordered = next(iter(ranks)), sorted(ranks, key=ranks.get)
    names = [textwrap.fill(label, _LABEL_LINE_LENGTH) for label in ordered]
    figure = new_figure(WIDE, 1.5 + len(names) * (0.14 + 0.17 * _most_lines(names)))
    axes = figure.subplots()
    axes.axvline(ranks[subject], c=BEST, lw=0.8, ls=":")
    for row, label in enumerate(ordered):
        style: dict[str, Any] = {"c": BEST, "label": "the compared algorithm"}
        if label != subject:
            differs = friedman["verdicts"][label] != TIE
            meaning = "differs from the red one" if differs else "no difference shown"
            style = {"c": POINTS, "mfc": POINTS if differs else "white", "label": meaning}
        axes.plot(ranks[label], row, "o", ms=8, zorder=3, **style)
        axes.annotate(
            f"{ranks[label]:.2f}",
            (ranks[label], row),
            (11, 0),
            textcoords="offset points",
            va="center",
            size=SMALL_FONT,
            backgroundcolor="white",
        )
    axes.set_yticks(range(len(names)), names, parse_math=False)
    axes.set(xlim=(1 - 0.04 * len(names), 1.08 * len(names)), ylim=(len(names) - 0.4, -0.6))
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True))
    axes.grid(axis="y", c=FAINT, lw=0.4)
    axes.tick_params(axis="y", length=0)
    test = f"Friedman's test: {p_value(friedman['p_value'])}"
    label_axes(axes, f"mean rank, from 1 for the best ({test})")
    add_legend(figure)
    return figure


def _most_lines(labels: Iterable[str]) -> int:
    return max(label.count("\n") + 1 for label in labels)


# Plots with a line for each contender


def plot_curves(title: str, curves: Lines, optimum: float | None, width: float = NARROW) -> Figure:
    """Plot each algorithm's convergence as a median line in a band between the quartiles.

    A curve holds n numbers of evaluations and the quartiles (3, n) of the best values by then.
    Given the `optimum`, the plot shows the distance from it on a logarithmic scale.
    """
    figure, axes = _figure_with_room_for_legend(curves, width)
    for index, (evaluations, quartiles) in enumerate(curves.values()):
        values = drawable_values(quartiles)
        if optimum is not None:
            values = np.maximum(np.abs(values - optimum), _MIN_DISTANCE)
        low, median, high = values
        colour = _draw_steps(axes, index, evaluations, median).get_color()
        axes.fill_between(evaluations, low, high, step="post", color=colour, alpha=0.1, lw=0)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    if optimum is not None and np.isfinite(axes.dataLim.intervaly).all():
        axes.set_yscale("log")
        logarithmic_ticks(axes.yaxis)
    else:
        _zoom_to_later_values(axes, curves)
    quantity = "best value so far" if optimum is None else "distance from the optimum"
    label_axes(axes, "evaluations", quantity, title)
    _add_legend_below(figure, axes, curves)
    return figure


def _zoom_to_later_values(axes: Axes, curves: Lines) -> None:
    """Fit the y axis to a long search's later values, and leave out its poor first ones."""
    if any(x[-1] < 10 * EARLY_EVALUATIONS for x, _ in curves.values()):
        return
    parts = [quartiles[:, x >= EARLY_EVALUATIONS] for x, quartiles in curves.values()]
    later = finite_values(np.hstack(parts))
    if len(later) and (margin := 0.08 * np.ptp(later)) > 1e-9 * np.abs(later).max():
        axes.set_ylim(later.min() - margin, later.max() + margin)


def plot_ecdf(shares: Lines) -> Figure:
    """Plot the share of target values that each algorithm has reached, by evaluations."""
    figure, axes = _figure_with_room_for_legend(shares, WIDE)
    for index, line in enumerate(shares.values()):
        _draw_steps(axes, index, *line)
    axes.set(xscale="log", ylim=(0, None))
    logarithmic_ticks(axes.xaxis)
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.grid(axis="y", c=FAINT, lw=0.4, alpha=0.6)
    label_axes(axes, "evaluations", "targets reached")
    _add_legend_below(figure, axes, shares)
    return figure


def _draw_steps(axes: Axes, index: int, x: Ints, y: Floats) -> Line2D:
    """Draw a step line in the colour and dashes of series `index`. The first one is bold."""
    cycle, colour = divmod(index, len(_COLOURS))
    (line,) = axes.step(
        x,
        y,
        where="post",
        color=_COLOURS[colour],
        ls=_DASHES[(index + cycle) % len(_DASHES)],
        lw=1.3 if index else 2,
        marker="o" if len(x) == 1 else "",
        zorder=2 if index else 3,
    )
    return line


def _legend_layout(labels: Iterable[str], width: float) -> tuple[list[str], int]:
    """Return a legend's wrapped entries, and how many of them fit side by side in `width`."""
    names = [textwrap.fill(label, 30) for label in labels]
    return names, max(1, min(len(names), int(width / (label_width(names) + 0.7))))


def _figure_with_room_for_legend(labels: Iterable[str], width: float) -> tuple[Figure, Axes]:
    names, columns = _legend_layout(labels, width)
    lines = math.ceil(len(names) / columns) * _most_lines(names)
    figure = new_figure(width, 2.4 + 0.2 * width + 0.19 * lines)
    return figure, figure.subplots()


def _add_legend_below(figure: Figure, axes: Axes, labels: Iterable[str]) -> None:
    names, columns = _legend_layout(labels, figure.get_figwidth())
    layout: dict[str, Any] = {"loc": "outside lower center", "ncols": columns}
    legend = figure.legend(axes.lines, names, frameon=False, fontsize=SMALL_FONT, **layout)
    for text in legend.get_texts():
        text.set_parse_math(False)
