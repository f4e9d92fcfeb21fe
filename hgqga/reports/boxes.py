"""The paper's box plots."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import cbook
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from hgqga.arrays import Floats
from hgqga.reports.layout import arrange, new_panels, shifted, text_width
from hgqga.reports.style import BEST, INK, POINTS, SMALL, drawable, dress

_FEW = 8  # boxes whose labels may fit side by side
_HALF = 0.3  # of a box's width
_NARROW, _WIDE, _MARGINS = 5.4, 8.5, 1.3  # inches
_BOLD = 1.15  # times as wide


def plot_boxes(title: str, samples: Mapping[str, Floats], winner: str) -> Figure:
    """One box for each sample, with its median as a line, its mean as a dot, the winner in red.

    Drawn as a few paths: `Axes.bxp` takes several times longer than the study that it shows.
    """
    many = len(samples) > _FEW
    labels = [label.replace("pi/", "π/") for label in samples]
    longest = _BOLD * max(map(text_width, labels), default=0)
    lines = 1 + max((label.count("\n") for label in labels), default=0)
    side_by_side = _MARGINS + len(labels) * (longest + 0.05)
    upright = many or side_by_side > 1.3 * _WIDE
    size = SMALL - upright
    if upright:
        width, below = max(_WIDE, 0.25 * lines * len(labels)), 0.2 + longest * size / SMALL
    else:
        width, below = max(_NARROW, side_by_side), 0.2 + 0.16 * lines
    figure, (axes,) = new_panels(width, 3 + below)
    _boxes(axes, samples, winner, outliers=not many)  # the paper too leaves them out of many
    axes.set_xlim(-0.6, len(samples) - 0.4)
    axes.set_xticks([])
    under = axes.get_xaxis_transform() + shifted(figure, 0, -0.07)
    style: dict[str, Any] = {"rotation": 90 * upright, "ha": "center", "va": "top", "size": size}
    for place, (name, label) in enumerate(zip(samples, labels, strict=True)):
        style |= {"c": BEST, "weight": "bold"} if name == winner else {"c": INK, "weight": "normal"}
        # Plain text, since a tick costs five artists.
        axes.text(place, 0, label, transform=under, parse_math=False, **style)
    dress(axes, y="best value of a run")
    arrange(figure, [axes], above=0.25, below=below)
    offset = axes.yaxis.get_major_formatter().get_offset()  # it stands at the top left
    axes.set_title(title, loc="center" if offset else "left", y=1, fontsize=11, parse_math=False)
    return figure


def _boxes(axes: Axes, samples: Mapping[str, Floats], winner: str, outliers: bool) -> None:
    boxes: dict[str, list[Any]] = {"#d6e4f2": [], "#f6bcc2": []}
    whiskers, medians, means, strays = [], [], [], []
    for place, (label, values) in enumerate(samples.items()):
        values = values[np.isfinite(drawable(values))]
        if not len(values):
            continue
        (s,) = cbook.boxplot_stats(values)
        left, right = place - _HALF, place + _HALF
        corners = [(left, s["q1"]), (right, s["q1"]), (right, s["q3"]), (left, s["q3"])]
        boxes["#f6bcc2" if label == winner else "#d6e4f2"].append(corners)
        for end in s["whislo"], s["whishi"]:
            whiskers.append([(place - _HALF / 2, end), (place + _HALF / 2, end)])
        whiskers.append([(place, s["whislo"]), (place, s["whishi"])])
        medians.append([(left, s["med"]), (right, s["med"])])
        means.append((place, s["mean"]))
        strays += [(place, value) for value in s["fliers"]]
    layers = [(whiskers, "none", 0.7), *((b, face, 0.7) for face, b in boxes.items())]
    for shapes, face, thickness in [*layers, (medians, "none", 1.5)]:
        if shapes:
            path = Path.make_compound_path_from_polys(np.array(shapes))
            axes.add_artist(PathPatch(path, fc=face, ec=INK, lw=thickness))
            axes.update_datalim(np.reshape(shapes, (-1, 2)))
    axes.plot(*np.reshape(means, (-1, 2)).T, "o", c=BEST, ms=4.5, mec="white", mew=0.5, zorder=4)
    if outliers:
        axes.plot(*np.reshape(strays, (-1, 2)).T, "+", c=POINTS, ms=5)
