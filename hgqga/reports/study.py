"""The report of a study."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from hgqga.arrays import Floats, Ints, Mask
from hgqga.reports.page import Picture, Section, settings_section, write_report
from hgqga.reports.style import (
    BEST,
    FAINT,
    INK,
    POINTS,
    SMALL_FONT,
    add_legend,
    draw_boxes,
    drawable_values,
    finite_values,
    label_axes,
    label_width,
    logarithmic_ticks,
    new_figure,
)
from hgqga.studies.contest import Findings
from hgqga.studies.progress import EARLY
from hgqga.studies.statistics import TIE, Sample
from hgqga.tables import p_value

# The paper's box plots.


_FEW = 8  # boxes whose labels may fit side by side
_NARROW, _WIDE, _MARGINS = 5.4, 8.5, 1.3  # inches
_LONGEST = 40  # letters in a label's line
_LINE = 0.25  # inches, for each line of a label


def plot_boxes(title: str, samples: Mapping[str, Sample], winner: str) -> Figure:
    """One box for each sample, with its median as a line, its mean as a dot, the winner in red."""
    many = len(samples) > _FEW
    labels = [own.with_failures(_wrapped(label)) for label, own in samples.items()]
    length, thickness = label_width(labels), _LINE * max(label.count("\n") + 1 for label in labels)
    side_by_side = _MARGINS + len(labels) * (length + 0.15)
    upright = many or side_by_side > 1.3 * _WIDE
    if upright:
        figure = new_figure(max(_WIDE, thickness * len(labels)), 3.2 + length)
    else:
        figure = new_figure(max(_NARROW, side_by_side), 3 + thickness)
    axes, runs = figure.subplots(), list(samples.values())
    best = list(samples).index(winner) if winner in samples else None
    draw_boxes(axes, runs, best, showfliers=not many)  # the paper too leaves them out of many
    means = drawable_values([sample.mean for sample in runs])
    axes.plot(means, "o", c=BEST, ms=4.5, mec="white", mew=0.5, zorder=4)
    axes.set_xlim(-0.6, len(samples) - 0.4)
    axes.set_xticks(range(len(labels)), labels, rotation=90 * upright, parse_math=False)
    label_axes(axes, y="best value of a run", title=title)
    axes.tick_params(axis="x", bottom=False, labelcolor=INK)
    if best is not None:
        axes.get_xticklabels()[best].set(color=BEST)
    return figure


def _wrapped(label: str) -> str:
    return textwrap.fill(label.replace("pi/", "π/"), _LONGEST)


# A line for each contender: its convergence, and the share of the targets that it reaches.


Lines = Mapping[str, tuple[Ints, Floats]]

_COLOURS = (BEST, POINTS, "#e69f00", "#009e73", "#7b3294", "#56b4e9", "#8c564b", "#666666")
_DASHES = ("-", "--", "-.", ":")
_FLOOR = 1e-10  # the known optima have no more digits


def plot_curves(title: str, curves: Lines, optimum: float | None, width: float = 5.4) -> Figure:
    """Each contender's quartiles (3, n) after so many evaluations (n,). The first is stressed.

    Given the `optimum`, it draws their distance from it.
    """
    figure, axes = _figure(curves, width)
    for place, (evaluations, quartiles) in enumerate(curves.values()):
        low, middle, high = drawable_values(quartiles)
        if optimum is not None:
            low, middle, high = np.maximum(np.abs(drawable_values(quartiles) - optimum), _FLOOR)
        (line,) = _draw(axes, place, evaluations, middle)
        axes.fill_between(
            evaluations, low, high, step="post", color=line.get_color(), alpha=0.1, lw=0
        )
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    if optimum is not None and np.isfinite(axes.dataLim.intervaly).all():
        axes.set_yscale("log")
        logarithmic_ticks(axes.yaxis)
    else:
        _leave_out_first_guesses(axes, curves)
    shown = "best value so far" if optimum is None else "distance from the optimum"
    label_axes(axes, "evaluations", shown, title)
    _legend(figure, axes, curves)
    return figure


def _leave_out_first_guesses(axes: Axes, curves: Lines) -> None:
    """Scale a long search by its later values, which one bad first value would squeeze together."""
    if all(x[-1] >= 10 * EARLY for x, _ in curves.values()):
        later = finite_values(
            np.hstack([quartiles[:, x >= EARLY] for x, quartiles in curves.values()])
        )
        if len(later) and (margin := 0.08 * np.ptp(later)) > 1e-9 * np.abs(later).max():
            axes.set_ylim(later.min() - margin, later.max() + margin)


def plot_ecdf(shares: Lines) -> Figure:
    """The share of the targets that each contender has reached after so many evaluations."""
    figure, axes = _figure(shares, 8.5)
    for place, line in enumerate(shares.values()):
        _draw(axes, place, *line)
    axes.set(xscale="log", ylim=(0, None))
    logarithmic_ticks(axes.xaxis)
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.grid(axis="y", c=FAINT, lw=0.4, alpha=0.6)
    label_axes(axes, "evaluations", "targets reached")
    _legend(figure, axes, shares)
    return figure


def _draw(axes: Axes, place: int, x: Ints, y: Floats) -> Any:
    round_, colour = divmod(place, len(_COLOURS))
    return axes.step(
        x,
        y,
        where="post",
        color=_COLOURS[colour],
        ls=_DASHES[(place + round_) % len(_DASHES)],
        lw=1.3 if place else 2,
        marker="o" if len(x) == 1 else "",
        zorder=2 if place else 3,
    )


def _names(labels: Iterable[str], width: float) -> tuple[list[str], int]:
    """The legend's entries, and how many of them fit side by side."""
    names = [textwrap.fill(label, 30) for label in labels]
    return names, max(1, min(len(names), int(width / (label_width(names) + 0.7))))


def _figure(labels: Iterable[str], width: float) -> tuple[Figure, Axes]:
    names, columns = _names(labels, width)
    lines = -(-len(names) // columns) * max(name.count("\n") + 1 for name in names)
    figure = new_figure(width, 2.4 + 0.2 * width + 0.19 * lines)
    return figure, figure.subplots()


def _legend(figure: Figure, axes: Axes, labels: Iterable[str]) -> None:
    names, columns = _names(labels, figure.get_figwidth())
    place = {"loc": "outside lower center", "ncols": columns}
    key = figure.legend(axes.lines, names, frameon=False, fontsize=SMALL_FONT, **place)  # type: ignore[call-overload]
    for text in key.get_texts():
        text.set_parse_math(False)


# The figures of a validation: each backend's errors by gate and by qubit.


# Gates and qubits; their errors and faults; and whether the qubits are the device's own.
ErrorMap = tuple[Sequence[str], Sequence[str], Floats, Mask, bool]

_LEAST_TOP, _MOST_TOP = 0.02, 0.3  # of the colours: one broken qubit must not blank the others
_MOST_CHARACTERS, _MOST_UPRIGHT = 54, 53  # what fits under the map: level text, or upright names
_TEXT = (
    "The share of wrong bits in probes whose result is certain. Each includes the readout's own "
    "errors, which the first row shows for a 0 and the second for a 1. A cross marks more than "
    "noise can explain: a broken gate or, in the first row, a broken qubit. Grey is a qubit that "
    "has no free coupled partner to be probed with. All figures share one scale."
)


def errors_section(maps: Mapping[str, ErrorMap]) -> Section:
    """A figure for each backend, all on one scale."""
    worst = max((np.nanmax(shares) for _, _, shares, *_ in maps.values()), default=0)
    top = float(np.clip(worst, _LEAST_TOP, _MOST_TOP))
    pictures = [
        Picture(f"errors-{number:02}-{label}", partial(plot_errors, label, errors, top))
        for number, (label, errors) in enumerate(maps.items(), 1)
    ]
    return Section("Errors by gate and by qubit", _TEXT, pictures)


def plot_errors(title: str, errors: ErrorMap, top: float) -> Figure:
    """A heat map up to the share `top`, with each qubit's mean above it and each gate's beside."""
    gates, qubits, shares, faults, is_physical = errors
    figure, percent = new_figure(8.5, 4.1), partial(ticker.PercentFormatter, 1, decimals=0)
    grid = figure.add_gridspec(2, 2, width_ratios=[5, 1], height_ratios=[1, 3])
    cells = figure.add_subplot(grid[1, 0])
    above = figure.add_subplot(grid[0, 0], sharex=cells)
    beside = figure.add_subplot(grid[1, 1], sharey=cells)

    rows, columns = np.arange(len(gates)), np.arange(shares.shape[1])
    mesh = cells.pcolormesh(columns, rows, shares, cmap="Blues", vmin=0, vmax=top)
    cells.set_facecolor("0.85")  # where no probe has judged a qubit
    cells.plot(*faults.nonzero()[::-1], "x", c=BEST, mew=1.5, ms=min(7, 200 / len(columns)))
    cells.set_yticks(rows, gates)
    cells.set(xlim=(-0.5, len(columns) - 0.5), ylim=(len(gates) - 0.5, -0.5))
    label_axes(cells, x="qubit of the device" if is_physical else "qubit of the problem's register")
    step = math.ceil(len(qubits) / _MOST_UPRIGHT)
    cells.set_xticks(columns[::step], qubits[::step], parse_math=False)
    if len("".join(qubits)) > _MOST_CHARACTERS:
        cells.tick_params("x", labelrotation=90, labelsize=7)
    if not np.nansum(shares):
        middle = {"transform": cells.transAxes, "ha": "center", "va": "center"}
        cells.text(0.5, 0.5, "no wrong bit", c=INK, **middle)  # type: ignore[arg-type]

    above.bar(columns, np.nanmean(shares, axis=0), color=POINTS)
    above.set_ylim(0, max(top, 1.05 * np.nanmean(shares, axis=0).max()))
    above.yaxis.set(major_locator=ticker.MaxNLocator(2, steps=[1, 2, 5]), major_formatter=percent())
    above.tick_params(labelbottom=False)
    label_axes(above, y="mean", title=title)

    means = np.nanmean(shares, axis=1)
    bars = beside.barh(rows, means, color=POINTS)
    beside.bar_label(bars, [f"{mean:.1%}" for mean in means], padding=2, fontsize=SMALL_FONT)
    beside.set(xlim=(0, 1.6 * max(top, means.max())), xticks=[])
    beside.tick_params(labelleft=False)
    label_axes(beside, x="mean")

    extend = "max" if np.nanmax(shares) > top else "neither"
    scale = figure.colorbar(mesh, ax=beside, extend=extend, format=percent(), aspect=15)
    scale.locator = ticker.MaxNLocator(4, steps=[1, 2, 5, 10], min_n_ticks=2)
    scale.set_label("wrong bits", fontsize=11)
    return figure


# A comparison's mean ranks.


def plot_ranks(friedman: Mapping[str, Any]) -> Figure:
    """A dot for each contender, the best on top. A hollow one is level with the first."""
    ranks = friedman["mean_ranks"]
    subject, ordered = next(iter(ranks)), sorted(ranks, key=ranks.get)
    names = [textwrap.fill(label, 40) for label in ordered]
    lines = max(name.count("\n") + 1 for name in names)
    figure = new_figure(8.5, 1.5 + len(names) * (0.14 + 0.17 * lines))
    axes = figure.subplots()
    axes.axvline(ranks[subject], c=BEST, lw=0.8, ls=":")
    for place, label in enumerate(ordered):
        style: dict[str, Any] = {"c": BEST, "label": "the compared algorithm"}
        if label != subject:
            differs = friedman["verdicts"][label] != TIE
            words = "differs from the red one" if differs else "no difference shown"
            style = {"c": POINTS, "mfc": POINTS if differs else "white", "label": words}
        axes.plot(ranks[label], place, "o", ms=8, zorder=3, **style)
        beside = {
            "textcoords": "offset points",
            "va": "center",
            "size": SMALL_FONT,
            "backgroundcolor": "white",
        }
        axes.annotate(f"{ranks[label]:.2f}", (ranks[label], place), (11, 0), **beside)  # type: ignore[arg-type]
    axes.set_yticks(range(len(names)), names, parse_math=False)
    axes.set(xlim=(1 - 0.04 * len(names), 1.08 * len(names)), ylim=(len(names) - 0.4, -0.6))
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True))
    axes.grid(axis="y", c=FAINT, lw=0.4)
    axes.tick_params(axis="y", length=0)
    label_axes(
        axes, f"mean rank, from 1 for the best (Friedman's test: {p_value(friedman['p_value'])})"
    )
    add_legend(figure)
    return figure


# The report of a study.


_BOXES = (
    "A box spans the quartiles, with a line at the median and a red dot at the mean. The red box "
    "has the best mean. Outliers are crosses, left out where there are many boxes."
)
_CURVES = (
    "The best value so far or, for real variables with a known optimum, its distance from that, "
    "down to 1e-10. A line is the median run, and its band spans the quartiles. convergence.csv "
    "has the numbers."
)
_ECDF = (
    "Over all runs and problems, with 51 targets for each. For real variables with a known optimum "
    "they lie 100 to 1e-8 from it. Otherwise they lie evenly from the median run's best after "
    "ten evaluations to the optimum, or the best value that any run found. ecdf.csv has the "
    "numbers."
)
_FEASIBLE = " Only feasible points count, and a line begins once half of the runs have one."
_NOISY = "Problems with noise have no curves, since their best value so far is a lucky draw."


def write_study_report(folder: Path, findings: Findings, provenance: Mapping[str, Any]) -> None:
    """The tables, and whichever plots the study has data for."""
    boxes, curves = [], []
    for number, contest in enumerate(findings.contests, 1):
        problem, name = contest.problem, f"{number:02}-{contest.problem.name}"
        boxes.append(
            Picture(name, partial(plot_boxes, problem.name, contest.samples, contest.best))
        )
        if contest.curves and not contest.rechecks:
            optimum = None if problem.space.is_discrete else problem.optimum
            plot = partial(plot_curves, problem.name, contest.curves, optimum)
            curves.append(Picture(f"convergence-{name}", plot))
    has_limits = any(contest.problem.limits for contest in findings.contests)
    friedman = findings.summary.get("friedman")
    plots = [
        Section(
            "Mean ranks", "", [Picture("ranks", partial(plot_ranks, friedman))] if friedman else []
        ),
        Section(
            "Targets reached",
            _ECDF,
            [Picture("ecdf", partial(plot_ecdf, findings.ecdf))] if findings.ecdf else [],
        ),
        Section("Convergence", _CURVES + _FEASIBLE * has_limits, curves),
        Section("Box plots", _BOXES, boxes),
        errors_section(findings.errors),
    ]
    is_noisy = any(contest.curves and contest.rechecks for contest in findings.contests)
    sections = [
        Section(text=_NOISY * is_noisy, tables=findings.tables),
        *(section for section in plots if section.pictures),
        Section(tables=findings.details),
        settings_section(**provenance),
    ]
    write_report(folder, findings.title, findings.method, sections, facts={})
