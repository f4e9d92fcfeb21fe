"""The figures of a validation: each backend's errors by gate and by qubit."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from hgqga.arrays import Floats, Mask
from hgqga.reports.page import Picture, Section
from hgqga.reports.style import BEST, INK, POINTS, SMALL, dress, new_figure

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
    dress(cells, x="qubit of the device" if is_physical else "qubit of the problem's register")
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
    dress(above, y="mean", title=title)

    means = np.nanmean(shares, axis=1)
    bars = beside.barh(rows, means, color=POINTS)
    beside.bar_label(bars, [f"{mean:.1%}" for mean in means], padding=2, fontsize=SMALL)
    beside.set(xlim=(0, 1.6 * max(top, means.max())), xticks=[])
    beside.tick_params(labelleft=False)
    dress(beside, x="mean")

    extend = "max" if np.nanmax(shares) > top else "neither"
    scale = figure.colorbar(mesh, ax=beside, extend=extend, format=percent(), aspect=15)
    scale.locator = ticker.MaxNLocator(4, steps=[1, 2, 5, 10], min_n_ticks=2)
    scale.set_label("wrong bits", fontsize=11)
    return figure
