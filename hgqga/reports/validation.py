"""The figures of a validation: measured against exact probabilities, and maps of errors."""

import math
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from hgqga.reports.page import Picture, Section
from hgqga.reports.style import (
    BEST,
    FAINT,
    INK,
    NARROW,
    POINTS,
    SMALL_FONT,
    WIDE,
    abbreviate,
    label_axes,
    new_figure,
)
from hgqga.studies.contest import Findings

if TYPE_CHECKING:  # they load scipy.stats, which the other studies' reports do not need
    from hgqga.studies.validation.diagnosis import ErrorMap
    from hgqga.studies.validation.exact import Signal

_ERROR_SCALE_LIMITS = 0.02, 0.3  # of the scale's top: one broken qubit must not blank the others
_MAX_LEVEL_CHARACTERS, _MAX_ROTATED_LABELS = 54, 53  # that fit under an error map
_WIDEST_LINEAR_RANGE = 8  # of relative probabilities; a wider one is drawn by its logarithm
_LONGEST_TITLE = 50  # characters

_SIGNAL_CAPTION = (
    "How often the outcomes of the algorithm's circuits were measured, against their probability "
    "without noise. Both are multiples of the probability under fair coins. A point is the mean of "
    "outcomes with like probabilities, and its bar is one standard error. Exact samples lie on the "
    "diagonal, and noise pulls them towards the level line."
)
_ERRORS_CAPTION = (
    "A map shows the share of wrong bits in probes whose result is certain. Each includes the "
    "readout's own errors, which the first row shows for a 0 and the second for a 1. A cross marks "
    "more than noise can explain: a broken gate or, in the first row, a broken qubit. Grey is a "
    "qubit that has no free coupled partner to be probed with. All maps share one scale."
)


def validation_sections(findings: Findings) -> list[Section]:
    """Return the sections with a validation's figures. Any other study has none."""
    sections = []
    if findings.signals:
        pictures = [
            Picture(f"signal-{number:02}-{label}", partial(plot_signal, label, signal))
            for number, (label, signal) in enumerate(findings.signals.items(), 1)
        ]
        sections.append(Section("Measured against exact probabilities", _SIGNAL_CAPTION, pictures))
    if findings.errors:
        maps = {
            label: errors for label, errors in findings.errors.items() if np.nansum(errors.shares)
        }
        sentences = [_ERRORS_CAPTION] if maps else []
        if flawless := [label for label in findings.errors if label not in maps]:
            sentences.insert(0, f"The probes met no wrong bit on {', '.join(flawless)}.")
        text = " ".join(sentences)
        sections.append(Section("Errors by gate and by qubit", text, _error_pictures(maps)))
    return sections


def plot_signal(title: str, signal: "Signal") -> Figure:
    """Plot the measured frequencies of outcomes against their exact probabilities."""
    exact, measured, errors = signal.exact, signal.measured, signal.measured_errors
    figure = new_figure(NARROW, 4.6)
    axes, top = figure.subplots(), 1.15 * max(exact.max(), measured.max())
    axes.plot([0, top], [0, top], c=INK, lw=1, label="exact samples")
    axes.plot([0, top], [1, 1], c=FAINT, lw=1.5, ls="--", label="fair coins")
    label = f"measured: signal {signal}"
    axes.errorbar(exact, measured, errors, fmt="o", c=POINTS, ms=4.5, lw=1, label=label)
    if top > _WIDEST_LINEAR_RANGE:
        axes.set_xscale("symlog", linthresh=1, linscale=0.7)
        axes.set_yscale("symlog", linthresh=1, linscale=0.7)
        for axis in axes.xaxis, axes.yaxis:
            axis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.set(xlim=(-0.06, top), ylim=(-0.06, top))
    axes.legend(frameon=False, fontsize=SMALL_FONT, loc="upper left")
    names = "exact probability, relative to coins", "measured frequency, relative to coins"
    label_axes(axes, *names, abbreviate(title, _LONGEST_TITLE))
    return figure


def _error_pictures(maps: Mapping[str, "ErrorMap"]) -> list[Picture]:
    """Return a picture of each backend's error map, all on one colour scale."""
    worst = max((np.nanmax(errors.shares) for errors in maps.values()), default=0)
    top = float(np.clip(worst, *_ERROR_SCALE_LIMITS))
    return [
        Picture(f"errors-{number:02}-{label}", partial(plot_errors, label, errors, top))
        for number, (label, errors) in enumerate(maps.items(), 1)
    ]


def plot_errors(title: str, errors: "ErrorMap", top: float) -> Figure:
    """Plot a heat map of error rates by gate and qubit, whose colour scale ends at `top`.

    Bars above the map show each qubit's mean, and bars beside it each gate's.
    """
    gates, qubits, rates, faults, is_physical = errors
    percent = partial(PercentFormatter, 1, decimals=0)
    figure = new_figure(WIDE, 4.1)
    grid = figure.add_gridspec(2, 2, width_ratios=[5, 1], height_ratios=[1, 3])
    cells = figure.add_subplot(grid[1, 0])
    above = figure.add_subplot(grid[0, 0], sharex=cells)
    beside = figure.add_subplot(grid[1, 1], sharey=cells)

    rows, columns = np.arange(len(gates)), np.arange(rates.shape[1])
    mesh = cells.pcolormesh(columns, rows, rates, cmap="Blues", vmin=0, vmax=top)
    cells.set_facecolor("0.85")  # where no probe has judged a qubit
    cells.plot(*faults.nonzero()[::-1], "x", c=BEST, mew=1.5, ms=min(7, 200 / len(columns)))
    cells.set_yticks(rows, gates)
    cells.set(xlim=(-0.5, len(columns) - 0.5), ylim=(len(gates) - 0.5, -0.5))
    label_axes(cells, x="qubit of the device" if is_physical else "qubit of the problem's register")
    step = math.ceil(len(qubits) / _MAX_ROTATED_LABELS)
    cells.set_xticks(columns[::step], qubits[::step], parse_math=False)
    if len("".join(qubits)) > _MAX_LEVEL_CHARACTERS:
        cells.tick_params("x", labelrotation=90, labelsize=7)

    qubit_means = np.nanmean(rates, axis=0)
    above.bar(columns, qubit_means, color=POINTS)
    above.set_ylim(0, max(top, 1.05 * qubit_means.max()))
    above.yaxis.set(major_locator=MaxNLocator(2, steps=[1, 2, 5]), major_formatter=percent())
    above.tick_params(labelbottom=False)
    label_axes(above, y="mean", title=title)

    gate_means = np.nanmean(rates, axis=1)
    bars = beside.barh(rows, gate_means, color=POINTS)
    beside.bar_label(bars, [f"{mean:.1%}" for mean in gate_means], padding=2, fontsize=SMALL_FONT)
    beside.set(xlim=(0, 1.6 * max(top, gate_means.max())), xticks=[])
    beside.tick_params(labelleft=False)
    label_axes(beside, x="mean")

    extend = "max" if np.nanmax(rates) > top else "neither"
    scale = figure.colorbar(mesh, ax=beside, extend=extend, format=percent(), aspect=15)
    scale.locator = MaxNLocator(4, steps=[1, 2, 5, 10], min_n_ticks=2)
    scale.set_label("wrong bits", fontsize=11)
    return figure
