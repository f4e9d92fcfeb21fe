"""The paper's box plots."""

import textwrap
from collections.abc import Mapping

from matplotlib.figure import Figure

from hgqga.reports.style import BEST, INK, boxes, drawable, dress, new_figure, widest
from hgqga.studies.statistics import Sample

_FEW = 8  # boxes whose labels may fit side by side
_NARROW, _WIDE, _MARGINS = 5.4, 8.5, 1.3  # inches
_LONGEST = 40  # letters in a label's line
_LINE = 0.25  # inches, for each line of a label


def plot_boxes(title: str, samples: Mapping[str, Sample], winner: str) -> Figure:
    """One box for each sample, with its median as a line, its mean as a dot, the winner in red."""
    many = len(samples) > _FEW
    labels = [own.with_failures(_wrapped(label)) for label, own in samples.items()]
    length, thickness = widest(labels), _LINE * max(label.count("\n") + 1 for label in labels)
    side_by_side = _MARGINS + len(labels) * (length + 0.15)
    upright = many or side_by_side > 1.3 * _WIDE
    if upright:
        figure = new_figure(max(_WIDE, thickness * len(labels)), 3.2 + length)
    else:
        figure = new_figure(max(_NARROW, side_by_side), 3 + thickness)
    axes, runs = figure.subplots(), list(samples.values())
    best = list(samples).index(winner) if winner in samples else None
    boxes(axes, runs, best, showfliers=not many)  # the paper too leaves them out of many
    means = drawable([sample.mean for sample in runs])
    axes.plot(means, "o", c=BEST, ms=4.5, mec="white", mew=0.5, zorder=4)
    axes.set_xlim(-0.6, len(samples) - 0.4)
    axes.set_xticks(range(len(labels)), labels, rotation=90 * upright, parse_math=False)
    dress(axes, y="best value of a run", title=title)
    axes.tick_params(axis="x", bottom=False, labelcolor=INK)
    if best is not None:
        axes.get_xticklabels()[best].set(color=BEST)
    return figure


def _wrapped(label: str) -> str:
    return textwrap.fill(label.replace("pi/", "π/"), _LONGEST)
