"""The paper's box plots."""

from collections.abc import Mapping

import numpy as np
from matplotlib import cbook
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from hgqga.arrays import Floats
from hgqga.reports.style import BEST, INK, POINTS, drawable, dress

_FEW = 8  # boxes whose labels fit side by side
_HALF = 0.3  # of a box's width


def plot_boxes(title: str, samples: Mapping[str, Floats], winner: str) -> Figure:
    """One box for each sample, with its median as a line, its mean as a dot, the winner in red.

    Drawn as a few collections on fixed margins: `Axes.bxp` and automatic layout take several
    times longer than the tuning study that they show.
    """
    many = len(samples) > _FEW
    figure = Figure(figsize=(max(8.5, 0.25 * len(samples)), 4.6) if many else (5.4, 3.3))
    axes = figure.add_axes((0.1, 0.37, 0.89, 0.56) if many else (0.18, 0.1, 0.8, 0.8))
    drawn = {label: values[np.isfinite(drawable(values))] for label, values in samples.items()}
    boxes, whiskers, medians, means, outliers, faces = [], [], [], [], [], []
    for place, (label, values) in enumerate(drawn.items()):
        if not len(values):
            continue
        (s,) = cbook.boxplot_stats(values)
        left, right = place - _HALF, place + _HALF
        boxes.append([(left, s["q1"]), (right, s["q1"]), (right, s["q3"]), (left, s["q3"])])
        for end in s["whislo"], s["whishi"]:
            whiskers.append([(place - _HALF / 2, end), (place + _HALF / 2, end)])
        whiskers.append([(place, s["whislo"]), (place, s["whishi"])])
        medians.append([(left, s["med"]), (right, s["med"])])
        means.append((place, s["mean"]))
        outliers += [(place, value) for value in s["fliers"]]
        faces.append("#f6bcc2" if label == winner else "#d6e4f2")
    axes.add_collection(LineCollection(whiskers, colors=INK, linewidths=0.7, zorder=1))
    axes.add_collection(
        PolyCollection(boxes, facecolors=faces, edgecolors=INK, linewidths=0.7, zorder=2)
    )
    axes.add_collection(LineCollection(medians, colors=INK, linewidths=1.5, zorder=3))
    axes.plot(*np.reshape(means, (-1, 2)).T, "o", c=BEST, ms=4.5, mec="white", mew=0.5, zorder=4)
    if not many:  # the paper too leaves outliers out of the tuning study's plots
        axes.plot(*np.reshape(outliers, (-1, 2)).T, "+", c=POINTS, ms=5)
    axes.autoscale_view()
    axes.set_xlim(-0.6, len(samples) - 0.4)
    axes.set_xticks([])
    below = axes.get_xaxis_transform()
    for place, label in enumerate(samples):  # plain text: a tick costs five artists
        axes.text(
            place,
            -0.025,
            label.replace("pi/", "π/"),
            transform=below,
            rotation=90 * many,
            ha="center",
            va="top",
            fontsize=8 if many else 9,
            color=BEST if label == winner else INK,
            weight="bold" if label == winner else "normal",
            parse_math=False,
        )
    dress(axes, y="best value of a run", title=title)
    return figure
