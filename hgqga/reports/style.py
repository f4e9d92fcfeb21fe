"""What the figures share."""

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
LARGEST = 1e150  # matplotlib multiplies coordinates together
SMALL_FONT = 10  # points, of tick labels

_BOX, _BEST_BOX, _INFEASIBLE = "#d6e4f2", "#f6bcc2", "#7d8794"
_EVALUATED, _CROSSED = "evaluated", "infeasible"  # in a legend
_CROWD = 5000  # points, beyond which they are drawn as an image
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def new_figure(width: float, height: float) -> Figure:
    """A figure of so many inches, which matplotlib lays out."""
    return Figure(figsize=(width, height), layout=ConstrainedLayoutEngine(w_pad=0.1))


def label_axes(axes: Axes, x: str = "", y: str = "", title: str = "") -> None:
    """Label the axes. Names come from users, so a $ in one is not mathematics."""
    axes.set_xlabel(x, fontsize=11, parse_math=False)
    axes.set_ylabel(y, fontsize=11, parse_math=False)
    if not x:
        axes.xaxis.set_label_coords(0, 0)  # or matplotlib measures every tick to place no label
    # A line above the ticks' offset. To choose `y`, matplotlib would measure every label again.
    axes.set_title(title, loc="left", y=1, pad=15, fontsize=12, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=SMALL_FONT)


def abbreviate(label: str, longest: int) -> str:
    """A label of at most so many letters, with both its ends."""
    half = longest // 2
    return label if len(label) <= longest else f"{label[: half - 1]}…{label[-half:]}"


def label_width(labels: Iterable[str]) -> float:
    """The inches that the longest line of some tick labels takes."""
    font = FontProperties(size=SMALL_FONT)
    return max(_inches(line, font) for label in labels for line in label.split("\n"))


@functools.lru_cache(1024)  # a study's figures share their labels
def _inches(line: str, font: FontProperties) -> float:
    return text_to_path.get_text_width_height_descent(line, font, ismath=False)[0] / 72


def drawable_values(values: ArrayLike) -> Floats:
    """Values with NaN, which is not drawn, for infinite ones and for penalties such as 1e300."""
    values = np.asarray(values, float)
    return np.where(np.abs(values) < LARGEST, values, np.nan)


def finite_values(values: ArrayLike) -> Floats:
    """The values that can be drawn."""
    found = drawable_values(values)
    return found[np.isfinite(found)]


def draw_boxes(
    axes: Axes, samples: Sequence[Sample], best: int | None, whis: Any = 1.5, **options: Any
) -> None:
    """A box plot with boxes at 0, 1, and so on, the `best` in red. `options` are `Axes.bxp`'s."""
    line = {"color": INK, "linewidth": 0.7}
    drawn = axes.bxp(
        [_box(sample, whis) for sample in samples],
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
        drawn["boxes"][best].set_facecolor(_BEST_BOX)


def _box(sample: Sample, whis: Any) -> dict[str, Any]:
    """The tables' quartiles. One that falls on a failed run ends at the worst finite value."""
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
    """A scatter plot whose file stays small however many points it has."""
    return axes.scatter(x, y, rasterized=np.size(x) > _CROWD, **style)


def draw_evaluations(axes: Axes, x: ArrayLike, y: Floats, maxcv: Floats, **style: Any) -> None:
    """Dots for the feasible points, and crosses for any others."""
    x, feasible = np.asarray(x), maxcv == 0
    if feasible.any():
        scatter(axes, x[feasible], y[feasible], **({"label": _EVALUATED, "c": POINTS} | style))
    draw_infeasible(axes, x[~feasible], y[~feasible], style["s"])


def draw_infeasible(axes: Axes, x: Floats, y: Floats, size: float) -> None:
    """The marks of infeasible points, if there are any."""
    if len(x):
        style = {"marker": "x", "c": _INFEASIBLE, "lw": 1, "zorder": 3, "clip_on": False}
        scatter(axes, x, y, s=max(14, size), label=_CROSSED, **style)


def set_evaluation_axis(axes: Axes, count: int) -> None:
    """Make the horizontal axis run from the first evaluation to the last."""
    axes.xaxis.set_major_locator(
        ticker.MaxNLocator(9, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
    )
    axes.set_xlim(0.5 - 0.02 * count, 0.5 + 1.02 * max(1, count))


def add_legend(figure: Figure) -> None:
    """One row above the panels, with each of their labels once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if _CROSSED in entries:  # then the dots are only some of the evaluated points
        entries = {"feasible" if k == _EVALUATED else k: own for k, own in entries.items()}
    spacing: dict[str, Any] = {"columnspacing": 1.2, "handletextpad": 0.4, "borderaxespad": 0.2}
    if entries:
        row = {
            "loc": "outside upper center",
            "ncols": len(entries),
            "fontsize": SMALL_FONT,
            **spacing,
        }
        figure.legend(entries.values(), entries, frameon=False, **row)


def logarithmic_ticks(axis: Axis, most: int = 7) -> None:
    """Ticks for a finished logarithmic axis, as plain text: typesetting them is slow."""
    low, high = axis.get_view_interval()
    decades = math.log10(high) - math.log10(low)
    axis.set_minor_locator(ticker.NullLocator())
    if decades < 1:
        axis.set_major_locator(ticker.MaxNLocator(most - 1, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(ticker.ScalarFormatter())
        return
    within = (1,) if decades >= 2 else (1, 3) if most < 6 else (1, 2, 5)
    axis.set_major_locator(ticker.LogLocator(subs=within, numticks=most if decades >= 2 else 9))
    plain = low > 1e-4 and high < 1e5
    axis.set_major_formatter(lambda value, _: f"{value:g}" if plain else _power(value))


def _power(value: float) -> str:
    """A round number, with its power of ten.

    >>> _power(1e-12), _power(2000)
    ('10⁻¹²', '2×10³')
    """
    factor, _, exponent = f"{value:.0e}".partition("e")
    return f"{factor}×" * (factor != "1") + "10" + str(int(exponent or 0)).translate(_RAISED)
