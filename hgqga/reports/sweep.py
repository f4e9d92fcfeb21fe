"""The report of a sweep."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from hgqga.arrays import Floats
from hgqga.reports.page import Picture, Section, write_report
from hgqga.reports.style import (
    BEST,
    FAINT,
    INK,
    POINTS,
    abbreviate,
    add_legend,
    draw_boxes,
    drawable_values,
    finite_values,
    label_axes,
    label_width,
    logarithmic_ticks,
    new_figure,
)
from hgqga.studies.statistics import Sample, pooled
from hgqga.tables import Table

# What one panel of a sweep's report holds, and the scale that it is drawn on.


Setting = tuple[int, ...]  # for each key, the place of its value

_WIDE_RATIO = 30  # of the distances from the optimum that a linear scale still tells apart
_NO_RUNS = Sample(np.empty(0))


@dataclass(frozen=True)
class Key:
    """A swept key and its values. If all are numbers, `numbers` holds them in rising order."""

    name: str
    labels: Sequence[str]
    numbers: Sequence[float] | None = None


@dataclass(frozen=True, eq=False)
class Panel:
    """One problem's runs for each setting, or one result of a study for each."""

    title: str
    quantity: str
    samples: Mapping[Setting, Sample]
    maximize: bool = False
    optimum: float | None = None
    best: Setting | None = None

    @cached_property
    def floor(self) -> float | None:
        """The least distance from the optimum that is drawn, or None to draw plain values.

        Distances on a logarithmic scale tell apart settings that all look optimal on a linear one.
        """
        if self.optimum is None:
            return None
        sign, scale = -1 if self.maximize else 1, max(1, abs(self.optimum))
        gaps = [
            sign * (finite_values(runs.values) - self.optimum) for runs in self.samples.values()
        ]
        every = np.concatenate(gaps)
        # Noise can take a value past the optimum, and whole numbers reach it exactly.
        if not len(every) or every.min() < -1e-9 * scale or (every % 1 == 0).all():
            return None
        floor = max(float(every.min()), 1e-16 * scale)
        gaps = [np.maximum(runs, floor) for runs in gaps if len(runs)]
        averages = np.array([[runs.mean(), np.median(runs)] for runs in gaps])
        compared = averages if len(gaps) > 1 else gaps[0]
        return floor if (compared.max(axis=0) > _WIDE_RATIO * compared.min(axis=0)).any() else None

    @property
    def has_runs(self) -> bool:
        """Whether any setting has more than one value."""
        return any(len(runs.values) > 1 for runs in self.samples.values())

    @property
    def label(self) -> str:
        """What is drawn."""
        return self.quantity if self.floor is None else "distance from the optimum"

    @property
    def higher_is_better(self) -> bool:
        """Of what is drawn."""
        return self.maximize and self.floor is None

    def drawn(self, *settings: Setting) -> Sample:
        """The values or distances of these settings' runs, the failed ones too."""
        runs = pooled([self.samples.get(each, _NO_RUNS) for each in settings] or [_NO_RUNS])
        values = runs.raw_values
        if self.floor is not None and self.optimum is not None:
            values = np.maximum(np.abs(values - self.optimum), self.floor)
        return Sample(values, self.higher_is_better, maxcv=runs.maxcv)

    def scale(self, axes: Axes, name: str) -> None:
        """Give a finished plot's "x" or "y" axis, which shows the values, its scale and ticks."""
        axis = getattr(axes, f"{name}axis")
        if self.floor is None:
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        else:
            axes.set(**{f"{name}scale": "log"})
            logarithmic_ticks(axis, 6)


# Results against what was swept: curves for a number, boxes for a choice, a heat map for two.


MOST_BOXES = 20
_MOST_TICKS = 12
_LONGEST_LABEL = 44


def plot_curve(panel: Panel, key: Key, width: float) -> Figure:
    """The mean, the median and two bands of quantiles against a number."""
    figure = new_figure(width, 3.5)
    axes = figure.subplots()
    samples = [panel.drawn((place,)) for place in range(len(key.labels))]
    _draw_curve(axes, panel, key, samples, panel.best[0] if panel.best else None)
    label_axes(axes, axes.get_xlabel(), panel.label, _short(panel.title))
    if any(len(runs.values) > 1 for runs in samples):
        add_legend(figure)
    return figure


def plot_choices(panel: Panel, keys: Sequence[Key], width: float) -> Figure:
    """A box for each setting. Of many, or of several keys' settings, the best come first."""
    settings = sorted(panel.samples)
    if len(keys) > 1 or len(settings) > MOST_BOXES:
        better = -1 if panel.higher_is_better else 1
        means = {each: _mean(panel.drawn(each)) for each in settings}
        settings.sort(key=lambda s: (s != panel.best, math.isnan(means[s]), better * means[s]))
    elif keys:
        settings = [(place,) for place in range(len(keys[0].labels))]  # a failed job leaves a gap
    settings = settings[:MOST_BOXES]
    labels = [_label(keys, setting) for setting in settings]
    figure = new_figure(width, 1.15 + 0.3 * len(settings))
    axes = figure.subplots()
    best = settings.index(panel.best) if panel.best in settings else None
    _draw_boxes(axes, panel, labels, [panel.drawn(setting) for setting in settings], best)
    label_axes(axes, panel.label, title=_short(panel.title))
    return figure


def plot_heat_map(panel: Panel, keys: Sequence[Key], width: float) -> Figure:
    """The mean for each pair of values, with the key that has more of them across."""
    turned = len(keys[0].labels) > len(keys[1].labels)
    down, across = keys[::-1] if turned else keys
    means = np.array(
        [[_mean(panel.drawn((i, j))) for j in range(len(keys[1].labels))]
         for i in range(len(keys[0].labels))]
    )  # fmt: skip
    means = means.T if turned else means
    cell = (width - _inches(down.labels) - 1.7) / len(across.labels)
    longest = _inches(across.labels)
    tall = min(6.0, max(1.8, 0.45 * len(down.labels)))
    figure = new_figure(width, 0.95 + tall + longest * (longest > cell))
    axes = figure.subplots()
    colours = "viridis" if panel.higher_is_better else "viridis_r"
    norm = None if panel.floor is None else LogNorm()
    mesh = axes.pcolormesh(np.ma.masked_invalid(means), cmap=colours, norm=norm)
    bar = figure.colorbar(mesh, pad=0.02)
    panel.scale(bar.ax, "y")
    bar.ax.tick_params(labelsize=9)
    texts = _distinct(means)
    if cell > _inches(texts.values()) and tall / len(down.labels) > 0.18:
        for (row, column), text in texts.items():
            shade = mesh.to_rgba(np.ma.masked_invalid([means[row, column]]))[0]
            ink = "white" if shade[3] and shade[1] < 0.6 else INK
            axes.text(column + 0.5, row + 0.5, text, c=ink, ha="center", va="center", size=9)
    if panel.best is not None:
        corner = (panel.best[0], panel.best[1]) if turned else (panel.best[1], panel.best[0])
        axes.add_patch(
            Rectangle(corner, 1, 1, fill=False, ec=BEST, lw=2.5, clip_on=False, zorder=3)
        )
    for axis, key, turn in (axes.xaxis, across, longest > cell), (axes.yaxis, down, False):
        step = math.ceil(len(key.labels) / 25)
        places = np.arange(len(key.labels))[::step] + 0.5
        axis.set_ticks(
            places, map(_short, key.labels[::step]), rotation=90 * turn, parse_math=False
        )
    if down.numbers is None:
        axes.invert_yaxis()
    named = f"mean {panel.label}" if panel.has_runs else panel.label
    title = panel.title if panel.title == named else f"{_short(panel.title)}: {named}"
    label_axes(axes, across.name, down.name, title)
    return figure


def plot_effects(panel: Panel, keys: Sequence[Key], width: float) -> Figure:
    """For each key, the runs of all the settings that share each of its values."""
    rows = math.ceil(len(keys) / 2)
    figure = new_figure(width, 0.3 + 2.7 * rows)
    figure.suptitle(_short(panel.title), x=0.01, ha="left", fontsize=12, parse_math=False)
    for number, key in enumerate(keys):
        axes = figure.add_subplot(rows, 2, number + 1)
        pooled = [
            panel.drawn(*(setting for setting in panel.samples if setting[number] == place))
            for place in range(len(key.labels))
        ]
        if key.numbers is None:
            _draw_boxes(axes, panel, [_short(label) for label in key.labels], pooled, None)
            label_axes(axes, panel.label, key.name)
        else:
            _draw_curve(axes, panel, key, pooled, None)
            label_axes(axes, axes.get_xlabel(), panel.label)
    return figure


def _draw_curve(
    axes: Axes, panel: Panel, key: Key, samples: Sequence[Sample], best: int | None
) -> None:
    x = _lay_out(axes, key)
    shares = [0.05, 0.25, 0.5, 0.75, 0.95]
    low, q1, median, q3, high = drawable_values(
        [[runs.quantile(q) if len(runs.values) else math.nan for q in shares] for runs in samples]
    ).T
    means = [_mean(runs) for runs in samples]
    axes.plot(x, means, "o-", c=INK, ms=4, lw=1.4, label="mean", zorder=3)
    for place, runs in zip(x, samples, strict=True):
        if counts := runs.with_failures("").strip(" ()").replace(", ", "\n"):
            top = {"transform": axes.get_xaxis_transform(), "ha": "center", "size": 9, "c": BEST}
            axes.text(place, 1, counts, **top)  # type: ignore[arg-type]
    if any(len(runs.values) > 1 for runs in samples):
        axes.plot(x, median, ".--", c=POINTS, lw=1.4, label="median")
        axes.fill_between(x, q1, q3, color=POINTS, alpha=0.25, lw=0, label="50% of runs")
        axes.fill_between(x, low, high, color=POINTS, alpha=0.1, lw=0, label="90% of runs")
    if best is not None:
        at = median[best] if math.isnan(means[best]) else means[best]
        axes.plot(x[best], at, "o", ms=10, mfc="none", mec=BEST, mew=1.8, label="best")
    panel.scale(axes, "y")
    axes.grid(axis="y", c=FAINT, lw=0.4, alpha=0.6)


def _lay_out(axes: Axes, key: Key) -> Floats:
    """Where a key's numbers go: to scale, on a logarithmic scale, or evenly if both crowd them."""
    x, note = np.array(key.numbers, float), ""
    few = len(x) <= _MOST_TICKS
    if _least_gap(x) < 0.08 and x[0] > 0 and _least_gap(np.log(x)) > 1.5 * _least_gap(x):
        x, note = np.log10(x), " (logarithmic)"
    if few and _least_gap(x) < 0.06:
        x, note = np.arange(len(x), dtype=float), " (not to scale)"
    ticks = [0]
    for place in range(1, len(x)):
        room = 0.012 * (len(key.labels[ticks[-1]]) + len(key.labels[place]) + 1)
        if x[place] - x[ticks[-1]] >= room * (x[-1] - x[0]):
            ticks.append(place)
    axes.set_xticks(x[ticks], [_short(key.labels[place]) for place in ticks], parse_math=False)
    axes.set_xlim(x[0] - 0.04 * np.ptp(x), x[-1] + 0.04 * np.ptp(x))
    axes.set_xlabel(key.name + note)
    return x


def _least_gap(x: Floats) -> float:
    return float(np.diff(x).min() / np.ptp(x))


def _draw_boxes(
    axes: Axes, panel: Panel, labels: Sequence[str], samples: Sequence[Sample], best: int | None
) -> None:
    spread = [runs if len(runs.values) > 1 else Sample(np.empty(0)) for runs in samples]  # or a dot
    draw_boxes(axes, spread, best, whis=(5, 95), showfliers=False, orientation="horizontal")
    for place, runs in enumerate(samples):
        colour = BEST if place == best else INK
        axes.plot(_mean(runs), place, "o", c=colour, ms=6, mec="white", mew=0.6, zorder=4)
        if not len(finite_values(runs.values)):
            axes.text(0.01, place, "no result", transform=axes.get_yaxis_transform(), c=FAINT)
    labels = [own.with_failures(label) for label, own in zip(labels, samples, strict=True)]
    axes.set_yticks(range(len(labels)), labels, parse_math=False)
    if best is not None:
        axes.get_yticklabels()[best].set(color=BEST)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    panel.scale(axes, "x")


def _distinct(means: Floats) -> dict[tuple[int, ...], str]:
    """The cells as text, with enough digits to tell the least from the greatest."""
    finite, digits = means[np.isfinite(means)], 3
    if len(finite) and np.ptp(finite) > 0:
        digits = min(9, 3 + int(math.log10(max(1, np.abs(finite).max() / np.ptp(finite)))))
    return {
        cell: "-" if math.isnan(mean) else f"{mean:.{digits}g}"
        for cell, mean in np.ndenumerate(means)
    }


def _inches(labels: Iterable[str]) -> float:
    return 0.05 + label_width(map(_short, labels))


def _mean(runs: Sample) -> float:
    return float(drawable_values(runs.mean)) if len(runs.values) else math.nan


def _label(keys: Sequence[Key], setting: Setting) -> str:
    if len(keys) == 1:
        return _short(f"{keys[0].name}={keys[0].labels[setting[0]]}")
    return _short(", ".join(key.labels[place] for key, place in zip(keys, setting, strict=True)))


def _short(label: str) -> str:
    return abbreviate(re.sub(r"\*?\bpi\b(?=/\d)", "π", label), _LONGEST_LABEL)


# The report of a sweep.


_WIDE, _NARROW = 8.5, 5.4  # inches; the page puts two narrow figures side by side
_MOST_PANELS = 40
_BOXES = (
    "A box spans the middle half of the runs, and its whiskers 90%. The line is the median, and "
    "the dot the mean. The best setting is red."
)
_CURVES = "The bands hold the middle 50% and 90% of the runs. The best setting is ringed."

Plot = Callable[[Panel, Sequence[Key], float], Figure]
Panels = tuple[Sequence[Key], Sequence[Panel]]


def write_sweep_report(
    folder: Path,
    lead: str,
    facts: Mapping[str, str],
    problems: Panels,
    studies: Panels,
    tables: tuple[Sequence[Table], Sequence[Table]],
) -> None:
    """`tables` go before and after the plots. Each panel of `studies` is one headline result."""
    sections = [
        Section(tables=tables[0]),
        *_sections("Results", *problems, prefix=""),
        *_sections("Headline results of the studies", *studies, prefix="study-"),
        Section(tables=tables[1]),
    ]
    write_report(folder, "Sweep", lead, sections, facts)


def _sections(
    heading: str, keys: Sequence[Key], panels: Sequence[Panel], prefix: str
) -> list[Section]:
    if not panels:
        return []
    width = _NARROW if len(panels) > 1 and _fit_side_by_side(keys) else _WIDE
    has_runs = any(panel.has_runs for panel in panels)
    more = f" The first {_MOST_PANELS} of {len(panels)} panels." * (len(panels) > _MOST_PANELS)
    sections = []
    for kind, plot, about, about_runs in _views(keys, max(len(each.samples) for each in panels)):
        pictures = [
            Picture(f"{prefix}{number:02}-{kind}-{panel.title}", partial(plot, panel, keys, width))
            for number, panel in enumerate(panels[:_MOST_PANELS], 1)
        ]
        text = f"{about} {about_runs * has_runs}{more}".strip()
        sections.append(Section("Each key alone" if kind == "keys" else heading, text, pictures))
    return sections


def _views(keys: Sequence[Key], settings: int) -> list[tuple[str, Plot, str, str]]:
    """The plots that suit the keys: a name, the plot, and words on it and on its runs."""
    names = ", ".join(key.name for key in keys)
    if len(keys) == 1 and keys[0].numbers is not None:
        return [("curve", _plot_curve, "", _CURVES)]
    if len(keys) < 2:
        return [("boxes", plot_choices, "", _BOXES)]
    # A sweeper plugin's settings may lie on no grid.
    if len(keys) == 2 and math.prod(len(key.labels) for key in keys) <= 4 * settings:
        return [("heat-map", plot_heat_map, "", "The best setting is framed.")]
    first = f"The best {MOST_BOXES}" if settings > MOST_BOXES else "The"
    pooled = "Each value's results are pooled over the values of the other keys."
    return [
        ("boxes", plot_choices, f"{first} settings, as values of {names}.", _BOXES),
        ("keys", plot_effects, pooled, "A curve has the mean solid and the median dashed."),
    ]


def _plot_curve(panel: Panel, keys: Sequence[Key], width: float) -> Figure:
    return plot_curve(panel, keys[0], width)


def _fit_side_by_side(keys: Sequence[Key]) -> bool:
    return len(keys) < 2 or (len(keys) == 2 and max(len(key.labels) for key in keys) <= 5)
