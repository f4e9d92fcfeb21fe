"""The colours, labels, axes and marks that all the figures share."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import cbook, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.textpath import text_to_path
from numpy.typing import ArrayLike

from hgqga.arrays import Floats
from hgqga.studies.statistics import Sample, quantiles

INK, FAINT, POINTS, GRANULE, BEST = "#24303f", "#aab3bf", "#2166ac", "#f0a830", "#c81e32"
LARGEST = 1e150  # of a value that is drawn: matplotlib multiplies coordinates together
SMALL_FONT = 10  # points, of tick labels
WIDE, NARROW = 8.5, 5.4  # figure widths in inches; the page puts two narrow ones side by side

_BOX, _BEST_BOX, _INFEASIBLE = "#d6e4f2", "#f6bcc2", "#7d8794"
_EVALUATED_LABEL, _INFEASIBLE_LABEL = "evaluated", "infeasible"
_MAX_VECTOR_POINTS = 5000  # more are drawn as an image
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure with automatic layout, whose size is given in inches."""
    return Figure(figsize=(width, height), layout=ConstrainedLayoutEngine(w_pad=0.1))


def label_axes(axes: Axes, x: str = "", y: str = "", title: str = "") -> None:
    """Set a panel's axis labels and title, and give it the common style.

    Names come from users, so a $ in a label is not read as mathematics.
    """
    axes.set_xlabel(x, fontsize=11, parse_math=False)
    axes.set_ylabel(y, fontsize=11, parse_math=False)
    if not x:
        axes.xaxis.set_label_coords(0, 0)  # or matplotlib measures every tick to place no label
    # A line above the ticks' offset. To choose `y`, matplotlib would measure every label again.
    axes.set_title(title, loc="left", y=1, pad=15, fontsize=12, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=SMALL_FONT)


def abbreviate(label: str, longest: int) -> str:
    """Shorten a label to at most `longest` characters by replacing its middle with an ellipsis."""
    half = longest // 2
    return label if len(label) <= longest else f"{label[: half - 1]}…{label[-half:]}"


def label_width(labels: Iterable[str]) -> float:
    """Return the width in inches of the widest line of any of these tick labels."""
    font = FontProperties(size=SMALL_FONT)
    return max(_inches(line, font) for label in labels for line in label.split("\n"))


@functools.lru_cache(1024)  # a study's figures share their labels
def _inches(line: str, font: FontProperties) -> float:
    return text_to_path.get_text_width_height_descent(line, font, ismath=False)[0] / 72


def drawable_values(values: ArrayLike) -> Floats:
    """Replace infinite values, and huge ones such as 1e300, by NaN, which is not drawn."""
    values = np.asarray(values, float)
    return np.where(np.abs(values) < LARGEST, values, np.nan)


def finite_values(values: ArrayLike) -> Floats:
    """Return only the values that can be drawn, leaving out NaN and infinite or huge ones."""
    drawable = drawable_values(values)
    return drawable[np.isfinite(drawable)]


def draw_boxes(
    axes: Axes, samples: Sequence[Sample], best: int | None, whis: Any = 1.5, **options: Any
) -> None:
    """Draw a box for each sample at 0, 1, and so on, with the one at index `best` in red.

    `whis` is the whiskers' reach as in matplotlib, and `options` go to `Axes.bxp`.
    """
    line = {"color": INK, "linewidth": 0.7}
    artists = axes.bxp(
        [_box_statistics(sample, whis) for sample in samples],
        range(len(samples)),
        widths=0.6,
        patch_artist=True,
        manage_ticks=False,
        showcaps=False,
        boxprops={"facecolor": _BOX, "edgecolor": INK, "linewidth": 0.7},
        whiskerprops=line,
        medianprops={**line, "linewidth": 1.5},
        flierprops={"marker": "+", "markeredgecolor": POINTS, "markersize": 5},
        **options,
    )
    if best is not None:
        artists["boxes"][best].set_facecolor(_BEST_BOX)


def _box_statistics(sample: Sample, whis: Any) -> dict[str, Any]:
    """Return a sample's statistics for `Axes.bxp`, with failed runs counted in the quartiles.

    The quartiles thus match those in the tables. A quartile that falls on a failed run is drawn at
    the worst finite value.
    """
    values = finite_values(sample.values)
    (box,) = cbook.boxplot_stats(values, whis)
    if 0 < len(values) < len(sample.values):
        q1, median, q3 = drawable_values(
            quantiles(sample.values, [0.25, 0.5, 0.75], sample.maximize)
        )
        q1, q3 = np.nan_to_num([q1, q3], nan=values.min() if sample.maximize else values.max())
        box |= {"q1": q1, "med": median, "q3": q3}
        box |= {"whislo": min(q1, box["whislo"]), "whishi": max(q3, box["whishi"])}
    return dict(box)


def scatter(axes: Axes, x: ArrayLike, y: ArrayLike, **style: Any) -> Any:
    """Draw a scatter plot, as an image if it has so many points that its file would be large."""
    return axes.scatter(x, y, rasterized=np.size(x) > _MAX_VECTOR_POINTS, **style)


def draw_evaluations(axes: Axes, x: ArrayLike, y: Floats, maxcv: Floats, **style: Any) -> None:
    """Draw dots for the points whose violation `maxcv` is 0, and crosses for the others."""
    x, feasible = np.asarray(x), maxcv == 0
    if feasible.any():
        scatter(
            axes, x[feasible], y[feasible], **({"label": _EVALUATED_LABEL, "c": POINTS} | style)
        )
    draw_infeasible(axes, x[~feasible], y[~feasible], style["s"])


def draw_infeasible(axes: Axes, x: Floats, y: Floats, size: float) -> None:
    """Draw a grey cross for each of these infeasible points."""
    if len(x):
        style = {"marker": "x", "c": _INFEASIBLE, "lw": 1, "zorder": 3, "clip_on": False}
        scatter(axes, x, y, s=max(14, size), label=_INFEASIBLE_LABEL, **style)


def set_evaluation_axis(axes: Axes, count: int) -> None:
    """Make the horizontal axis run from evaluation 1 to `count`, with whole-number ticks."""
    axes.xaxis.set_major_locator(
        ticker.MaxNLocator(9, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
    )
    axes.set_xlim(0.5 - 0.02 * count, 0.5 + 1.02 * max(1, count))


def add_legend(figure: Figure) -> None:
    """Add a one-row legend above the figure's panels, with each of their labels once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if _INFEASIBLE_LABEL in entries:  # then the dots are only some of the evaluated points
        entries = {
            "feasible" if label == _EVALUATED_LABEL else label: handle
            for label, handle in entries.items()
        }
    if entries:
        figure.legend(
            entries.values(),
            entries,
            frameon=False,
            loc="outside upper center",
            ncols=len(entries),
            fontsize=SMALL_FONT,
            columnspacing=1.2,
            handletextpad=0.4,
            borderaxespad=0.2,
        )


def logarithmic_ticks(axis: Axis, most: int = 7) -> None:
    """Put about `most` ticks on a logarithmic axis whose limits are final.

    The labels are plain text, since typesetting them as mathematics is slow.
    """
    low, high = axis.get_view_interval()
    decades = math.log10(high) - math.log10(low)
    axis.set_minor_locator(ticker.NullLocator())
    if decades < 1:
        axis.set_major_locator(ticker.MaxNLocator(most - 1, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(ticker.ScalarFormatter())
        return
    if decades >= 2:
        locator = ticker.LogLocator(subs=(1,), numticks=most)
    else:
        locator = ticker.LogLocator(subs=(1, 3) if most < 6 else (1, 2, 5), numticks=9)
    axis.set_major_locator(locator)
    is_moderate = low > 1e-4 and high < 1e5
    axis.set_major_formatter(lambda value, _: f"{value:g}" if is_moderate else _power_of_ten(value))


def _power_of_ten(value: float) -> str:
    """Return a number with one significant digit as text, with a raised power of ten.

    >>> _power_of_ten(1e-12), _power_of_ten(2000)
    ('10⁻¹²', '2×10³')
    """
    factor, _, exponent = f"{value:.0e}".partition("e")
    power = "10" + str(int(exponent or 0)).translate(_SUPERSCRIPTS)
    return power if factor == "1" else f"{factor}×{power}"
