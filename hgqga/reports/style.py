"""What the figures share."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from hgqga.arrays import Floats

INK, FAINT, POINTS, GRANULE, BEST = "#24303f", "#aab3bf", "#2166ac", "#f0a830", "#c81e32"
LARGEST = 1e150  # matplotlib multiplies coordinates together


def dress(axes: Axes, x: str = "", y: str = "", title: str = "") -> None:
    """Label the axes. Names come from users, so a $ in one is not mathematics."""
    axes.set_xlabel(x, parse_math=False)
    axes.set_ylabel(y, parse_math=False)
    axes.set_title(title, loc="left", fontsize=11, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)


def drawable(values: ArrayLike) -> Floats:
    """Values with NaN, which is not drawn, for infinite ones and for penalties such as 1e300."""
    values = np.asarray(values, float)
    return np.where(np.abs(values) < LARGEST, values, np.nan)


def legend(figure: Figure) -> None:
    """One row above the panels, with each label of the first panel once."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=4, frameon=False)
