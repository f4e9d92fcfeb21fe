"""What the figures share."""

import math
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from hgqga.arrays import Floats

INK, FAINT, POINTS, GRANULE, BEST = "#24303f", "#aab3bf", "#2166ac", "#f0a830", "#c81e32"
LARGEST = 1e150  # matplotlib multiplies coordinates together
SMALL = 9  # points, of tick labels

_CROWD = 5000  # points, beyond which they are drawn as an image
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def dress(axes: Axes, x: str = "", y: str = "", title: str = "") -> None:
    """Label the axes. Names come from users, so a $ in one is not mathematics."""
    axes.set_xlabel(x, parse_math=False)
    axes.set_ylabel(y, parse_math=False)
    # Left to itself, matplotlib measures the whole panel to place even an empty title.
    axes.set_title(title, loc="left", y=None if title else 1, fontsize=11, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=SMALL)


def drawable(values: ArrayLike) -> Floats:
    """Values with NaN, which is not drawn, for infinite ones and for penalties such as 1e300."""
    values = np.asarray(values, float)
    return np.where(np.abs(values) < LARGEST, values, np.nan)


def dots(axes: Axes, x: ArrayLike, y: ArrayLike, **style: Any) -> Any:
    """A scatter plot whose file stays small however many points it has."""
    return axes.scatter(x, y, rasterized=np.size(x) > _CROWD, **style)


def legend(figure: Figure) -> None:
    """One row above the panels, with each of their labels once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    spacing: dict[str, Any] = {"columnspacing": 1.2, "handletextpad": 0.4, "borderaxespad": 0.2}
    if entries:
        row = {"loc": "upper center", "ncols": len(entries), "fontsize": SMALL, **spacing}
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
    axis.set_major_formatter(lambda value, _: f"{value:g}" if plain else power(value))


def power(value: float) -> str:
    """A round number, with its power of ten.

    >>> power(1e-12), power(2000)
    ('10⁻¹²', '2×10³')
    """
    factor, _, exponent = f"{value:.0e}".partition("e")
    return f"{factor}×" * (factor != "1") + "10" + str(int(exponent or 0)).translate(_RAISED)
