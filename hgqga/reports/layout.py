"""Margins that fit the tick labels, in inches, at a fraction of automatic layout's cost."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.transforms import ScaledTranslation

from hgqga.reports.style import SMALL

_LEGEND = 0.36
_TICKS = 0.1  # a tick and the gap before its label
_LINE = 0.22  # of text
_EDGE = 0.08
_BAR, _BEFORE_BAR = 0.12, 0.14  # a colour bar


@functools.lru_cache(4096)
def text_width(text: str, size: float = SMALL) -> float:
    """The inches that the longest line of a text takes."""
    font = FontProperties(size=size)
    measure = text_to_path.get_text_width_height_descent
    return max(measure(line, font, ismath=False)[0] for line in text.split("\n")) / 72


def new_panels(width: float, height: float, count: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure with panels that `arrange` has yet to place."""
    figure = Figure(figsize=(width, height))
    if figure.get_layout_engine():  # from the user's matplotlibrc
        figure.set_layout_engine("none")
    return figure, [figure.add_axes((0, 0, 1, 1)) for _ in range(count)]


def arrange(
    figure: Figure,
    panels: Sequence[Axes],
    columns: int = 1,
    *,
    bars: Sequence[Axes] = (),
    above: float = _LINE,
    below: float = _TICKS + _LINE,
) -> None:
    """Place finished panels in rows under the legend, each with its colour bar if there are `bars`.

    `above` and `below` are each panel's room for its title and for its horizontal ticks.
    """
    width, height = figure.get_size_inches()
    rows = math.ceil(len(panels) / columns)
    belows = np.array([_room_below(axes, below) for axes in panels[::columns]])
    top = height - (_LEGEND if figure.legends else _EDGE)
    tall = (top - belows.sum()) / rows - above
    bottoms = top - np.cumsum(above + tall + belows) + belows

    def place(axes: Axes, row: int, left: float, wide: float) -> None:
        axes.set_position((left / width, bottoms[row] / height, wide / width, tall / height))

    for axes in (*panels, *bars):  # a panel's height decides its vertical ticks
        place(axes, 0, 0, width / columns)
    ticks = _TICKS + max(_widest(axes.yaxis) for axes in panels) + _EDGE
    left, right = ticks + _LINE, 0.3
    if bars:
        right = _BEFORE_BAR + _BAR + _TICKS + max(_widest(bar.yaxis) for bar in bars) + 2 * _EDGE
    wide = width / columns - left - right
    for number, axes in enumerate(panels):
        row, column = divmod(number, columns)
        start = column * width / columns + left
        place(axes, row, start, wide)
        if bars:
            place(bars[number], row, start + wide + _BEFORE_BAR, _BAR)
        # With places of their own, labels spare matplotlib measuring the ticks at every save.
        axes.xaxis.set_label_coords(0.5, -below / tall)
        axes.yaxis.set_label_coords(-ticks / wide, 0.5)


def shifted(figure: Figure, right: float, up: float) -> ScaledTranslation:
    """To add to a transform."""
    return ScaledTranslation(right, up, figure.dpi_scale_trans)


def tick_labels(axis: Axis) -> list[str]:
    """The labels that an axis will show."""
    places, (low, high) = axis.get_majorticklocs(), sorted(axis.get_view_interval())
    labels = axis.get_major_formatter().format_ticks(list(places))
    return [label for at, label in zip(places, labels, strict=True) if low <= at <= high]


def _room_below(axes: Axes, ticks: float) -> float:
    bare = not axes.texts and not len(axes.get_xticks())
    return 0 if bare else ticks + _LINE * bool(axes.get_xlabel())


def _widest(axis: Axis) -> float:
    return max(map(text_width, tick_labels(axis)), default=0)
