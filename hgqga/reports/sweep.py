"""The report of a sweep: its verdict, and plots of the results against the swept keys.

A *panel* holds the data of one figure. The plot suits the keys: a curve for one numeric key, box
plots for a choice, a heat map for two keys, and box plots with each key's effect for more.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from hgqga import checks
from hgqga.arrays import Floats
from hgqga.reports.page import Picture, Section, write_report
from hgqga.reports.style import (
    BEST,
    FAINT,
    INK,
    LARGEST,
    NARROW,
    POINTS,
    WIDE,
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
from hgqga.studies.statistics import Sample, pool
from hgqga.studies.sweep import METHOD, Sweep
from hgqga.tables import Table

Setting = tuple[int, ...]  # the index of each key's value

_MAX_PANELS = 40
_MAX_BOXES = 20
_MAX_EVEN_TICKS = 12  # more numbers than this are never spaced evenly
_MAX_LABEL_LENGTH = 44
_MAX_LINEAR_RATIO = 30  # between distances from the optimum that a linear scale can tell apart
_NO_RUNS = Sample(np.empty(0))
_BOXES_CAPTION = (
    "A box spans the middle half of the runs, and its whiskers 90%. The line is the median, and "
    "the dot the mean. The best setting is red."
)
_CURVES_CAPTION = "The bands hold the middle 50% and 90% of the runs. The best setting is ringed."


@dataclass(frozen=True)
class SweptKey:
    """A swept key and its values as text. If all are numbers, `numbers` holds them, ascending."""

    name: str
    labels: Sequence[str]
    numbers: Sequence[float] | None = None


@dataclass(frozen=True, eq=False)
class Panel:
    """The data of one figure of a sweep: a sample of results for each combination of values.

    The results are those of the runs on one problem, or one number from each swept study.
    """

    title: str
    quantity: str
    samples: Mapping[Setting, Sample]
    maximize: bool = False
    optimum: float | None = None
    best: Setting | None = None

    @cached_property
    def min_distance(self) -> float | None:
        """The floor of a log axis of distances from the optimum, or None to plot plain values.

        Distances on a logarithmic scale tell apart settings that all look optimal on a linear one.
        """
        if self.optimum is None:
            return None
        sign, scale = -1 if self.maximize else 1, max(1, abs(self.optimum))
        gaps = [sign * (finite_values(s.values) - self.optimum) for s in self.samples.values()]
        all_gaps = np.concatenate(gaps)
        # Noise can take a value past the optimum, and whole numbers reach it exactly.
        if not len(all_gaps) or all_gaps.min() < -1e-9 * scale or (all_gaps % 1 == 0).all():
            return None
        floor = max(float(all_gaps.min()), 1e-16 * scale)
        gaps = [np.maximum(runs, floor) for runs in gaps if len(runs)]
        averages = np.array([[runs.mean(), np.median(runs)] for runs in gaps])
        compared = averages if len(gaps) > 1 else gaps[0]
        is_wide = (compared.max(axis=0) > _MAX_LINEAR_RATIO * compared.min(axis=0)).any()
        return floor if is_wide else None

    @property
    def has_repeats(self) -> bool:
        """True if any combination of swept values has more than one result."""
        return _has_repeats(self.samples.values())

    @property
    def axis_label(self) -> str:
        """The name of the plotted quantity."""
        return self.quantity if self.min_distance is None else "distance from the optimum"

    @property
    def higher_is_better(self) -> bool:
        """True if larger plotted values are better."""
        return self.maximize and self.min_distance is None

    def plotted_sample(self, *settings: Setting) -> Sample:
        """Pool these combinations' results, as values or as distances from the optimum."""
        sample = pool([self.samples.get(setting, _NO_RUNS) for setting in settings] or [_NO_RUNS])
        values = sample.raw_values
        if self.min_distance is not None and self.optimum is not None:
            values = np.maximum(np.abs(values - self.optimum), self.min_distance)
        return Sample(values, self.higher_is_better, maxcv=sample.maxcv)

    def set_value_scale(self, axes: Axes, name: str) -> None:
        """Make the value axis linear or logarithmic, and set its ticks. `name` is "x" or "y"."""
        axis = getattr(axes, f"{name}axis")
        if self.min_distance is None:
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        else:
            axes.set(**{f"{name}scale": "log"})
            logarithmic_ticks(axis, 6)


class _View(NamedTuple):
    """A kind of plot, with its function and caption, and a further caption for repeated runs."""

    name: str
    plot: Callable[[Panel, Sequence[SweptKey], float], Figure]
    caption: str
    repeats_caption: str


# The page


def write_sweep_report(
    folder: Path,
    sweep: Sweep,
    lead: str,
    job_tables: Sequence[Table],
    categorical_keys: Collection[str],
) -> None:
    """Write a sweep's `report.html`: the text `lead`, the verdict, the plots and `job_tables`.

    The values of `categorical_keys` are plotted as choices, even if they look like numbers.
    """
    keys = {name: _swept_key(sweep, name, name in categorical_keys) for name in sweep.swept_keys}
    setting_keys = [keys[name] for name in sweep.setting_keys]
    study_keys = setting_keys or list(keys.values())
    study_panels = _study_panels(sweep, study_keys)
    sections = [
        Section(tables=sweep.winners),
        *_sections("Results", setting_keys, _problem_panels(sweep, setting_keys), prefix=""),
        *_sections("Headline results of the studies", study_keys, study_panels, prefix="study-"),
        Section(tables=job_tables),
    ]
    lead = f"{lead} {METHOD}" if sweep.verdict else lead
    write_report(folder, "Sweep", lead, sections, sweep.verdict)


def _swept_key(sweep: Sweep, name: str, is_categorical: bool) -> SweptKey:
    """Collect the values that a sweep gave the config key `name`.

    If they are distinct numbers and `is_categorical` is False, they are sorted and kept as numbers
    too.
    """
    labels = list(dict.fromkeys(job.labels[name] for job in sweep.jobs))
    numbers = {number for number in map(_number_or_nan, labels) if abs(number) < LARGEST}
    if len(numbers) == len(labels) > 1 and not is_categorical:
        return SweptKey(name, sorted(labels, key=_number_or_nan), sorted(numbers))
    return SweptKey(name, labels)


def _number_or_nan(label: str) -> float:
    try:
        return checks.angle("a swept value", label)
    except checks.BadValue:
        return math.nan


def _value_indices(keys: Sequence[SweptKey], values: Sequence[str]) -> Setting:
    return tuple(key.labels.index(value) for key, value in zip(keys, values, strict=True))


def _problem_panels(sweep: Sweep, keys: Sequence[SweptKey]) -> list[Panel]:
    """Return a `Panel` for each problem, which holds the runs of every setting on it."""
    settings = {label: _value_indices(keys, values) for values, label in sweep.labels.items()}
    return [
        Panel(
            contest.name,
            "maximum found" if contest.maximize else "minimum found",
            {settings[label]: sample for label, sample in contest.samples.items()},
            contest.maximize,
            contest.optimum,
            settings[sweep.leads[contest].best] if contest in sweep.leads else None,
        )
        for contest in sweep.contests
    ]


def _study_panels(sweep: Sweep, keys: Sequence[SweptKey]) -> list[Panel]:
    """Return a figure's data for each number, such as wins, that a sweep's study jobs report."""
    results: dict[tuple[str, str], dict[Setting, list[float]]] = defaultdict(dict)
    for job in sweep.jobs:
        problem = sweep.problem_name(job) if sweep.setting_keys else ""
        setting = _value_indices(keys, job.values_of([key.name for key in keys]))
        for name, value in job.headline.items():
            title = f"{job.task} on {problem}: {name}" if problem else f"{job.task}: {name}"
            results[title, name].setdefault(setting, []).append(value)
    panels = []
    for (title, name), values in results.items():
        samples = {setting: Sample(np.array(values[setting], float)) for setting in values}
        panels.append(Panel(title, name, samples))
    return panels


def _sections(
    heading: str, keys: Sequence[SweptKey], panels: Sequence[Panel], prefix: str
) -> list[Section]:
    """Return the report's sections that plot the results in `panels` against the swept `keys`.

    There is one for each suitable kind of plot. `prefix` starts the figures' file names.
    """
    if not panels:
        return []
    width = NARROW if len(panels) > 1 and _fit_side_by_side(keys) else WIDE
    has_repeats = any(panel.has_repeats for panel in panels)
    sections = []
    for view in _views(keys, max(len(panel.samples) for panel in panels)):
        pictures = [
            Picture(
                f"{prefix}{number:02}-{view.name}-{panel.title}",
                partial(view.plot, panel, keys, width),
            )
            for number, panel in enumerate(panels[:_MAX_PANELS], 1)
        ]
        text = f"{view.caption} {view.repeats_caption if has_repeats else ''}"
        if len(panels) > _MAX_PANELS:
            text += f" The first {_MAX_PANELS} of {len(panels)} panels."
        title = "Each key alone" if view.name == "keys" else heading
        sections.append(Section(title, text.strip(), pictures))
    return sections


def _views(keys: Sequence[SweptKey], setting_count: int) -> list[_View]:
    """Choose the kinds of plot that suit the swept keys."""
    if len(keys) == 1 and keys[0].numbers is not None:
        return [_View("curve", _plot_curve, "", _CURVES_CAPTION)]
    if len(keys) < 2:
        return [_View("boxes", _plot_choices, "", _BOXES_CAPTION)]
    # A sweeper plugin's settings may lie on no grid.
    if len(keys) == 2 and math.prod(len(key.labels) for key in keys) <= 4 * setting_count:
        return [_View("heat-map", _plot_heat_map, "", "The best setting is framed.")]
    names = ", ".join(key.name for key in keys)
    which = f"The best {_MAX_BOXES}" if setting_count > _MAX_BOXES else "The"
    pooling = "Each value's results are pooled over the values of the other keys."
    return [
        _View("boxes", _plot_choices, f"{which} settings, as values of {names}.", _BOXES_CAPTION),
        _View("keys", _plot_effects, pooling, "A curve has the mean solid and the median dashed."),
    ]


def _fit_side_by_side(keys: Sequence[SweptKey]) -> bool:
    return len(keys) < 2 or (len(keys) == 2 and max(len(key.labels) for key in keys) <= 5)


# The plots


def _plot_curve(panel: Panel, keys: Sequence[SweptKey], width: float) -> Figure:
    """Plot the mean, the median and two bands of quantiles against the one numeric key."""
    (key,) = keys
    figure = new_figure(width, 3.5)
    axes = figure.subplots()
    samples = [panel.plotted_sample((index,)) for index in range(len(key.labels))]
    _draw_curve(axes, panel, key, samples, panel.best[0] if panel.best else None)
    label_axes(axes, axes.get_xlabel(), panel.axis_label, _shorten(panel.title))
    if _has_repeats(samples):
        add_legend(figure)
    return figure


def _plot_choices(panel: Panel, keys: Sequence[SweptKey], width: float) -> Figure:
    """Draw a box plot of the results for each combination of swept values.

    With many combinations or several keys, the best come first.
    """
    settings = sorted(panel.samples)
    if len(keys) > 1 or len(settings) > _MAX_BOXES:
        sign = -1 if panel.higher_is_better else 1
        means = {setting: _mean(panel.plotted_sample(setting)) for setting in settings}
        settings.sort(key=lambda s: (s != panel.best, math.isnan(means[s]), sign * means[s]))
    elif keys:
        settings = [(index,) for index in range(len(keys[0].labels))]  # a failed job leaves a gap
    settings = settings[:_MAX_BOXES]
    labels = [_setting_label(keys, setting) for setting in settings]
    figure = new_figure(width, 1.15 + 0.3 * len(settings))
    axes = figure.subplots()
    best = settings.index(panel.best) if panel.best in settings else None
    _draw_choices(axes, panel, labels, [panel.plotted_sample(s) for s in settings], best)
    label_axes(axes, panel.axis_label, title=_shorten(panel.title))
    return figure


def _plot_heat_map(panel: Panel, keys: Sequence[SweptKey], width: float) -> Figure:
    """Plot the mean for each pair of two keys' values. The key with more values runs across."""
    first, second = (range(len(key.labels)) for key in keys)
    means = np.array([[_mean(panel.plotted_sample((i, j))) for j in second] for i in first])
    is_transposed = len(first) > len(second)
    down, across = keys[::-1] if is_transposed else keys
    means = means.T if is_transposed else means

    cell_width = (width - _inches(down.labels) - 1.7) / len(across.labels)
    map_height = min(6.0, max(1.8, 0.45 * len(down.labels)))
    label_length = _inches(across.labels)
    rotates_labels = label_length > cell_width
    figure = new_figure(width, 0.95 + map_height + (label_length if rotates_labels else 0))
    axes = figure.subplots()
    colours = "viridis" if panel.higher_is_better else "viridis_r"
    norm = None if panel.min_distance is None else LogNorm()
    mesh = axes.pcolormesh(np.ma.masked_invalid(means), cmap=colours, norm=norm)
    bar = figure.colorbar(mesh, pad=0.02)
    panel.set_value_scale(bar.ax, "y")
    bar.ax.tick_params(labelsize=9)

    texts = _cell_texts(means)
    if cell_width > _inches(texts.values()) and map_height / len(down.labels) > 0.18:
        for (row, column), text in texts.items():
            _, green, _, alpha = mesh.to_rgba(np.ma.masked_invalid([means[row, column]]))[0]
            ink = "white" if alpha and green < 0.6 else INK
            axes.text(column + 0.5, row + 0.5, text, c=ink, ha="center", va="center", size=9)
    if panel.best is not None:
        x, y = panel.best if is_transposed else panel.best[::-1]
        frame = Rectangle((x, y), 1, 1, fill=False, ec=BEST, lw=2.5, clip_on=False, zorder=3)
        axes.add_patch(frame)

    x_rotation = 90 if rotates_labels else 0
    for axis, key, rotation in (axes.xaxis, across, x_rotation), (axes.yaxis, down, 0):
        step = math.ceil(len(key.labels) / 25)
        centres = np.arange(len(key.labels))[::step] + 0.5
        labels = map(_shorten, key.labels[::step])
        axis.set_ticks(centres, labels, rotation=rotation, parse_math=False)
    if down.numbers is None:
        axes.invert_yaxis()
    quantity = f"mean {panel.axis_label}" if panel.has_repeats else panel.axis_label
    title = panel.title if panel.title == quantity else f"{_shorten(panel.title)}: {quantity}"
    label_axes(axes, across.name, down.name, title)
    return figure


def _plot_effects(panel: Panel, keys: Sequence[SweptKey], width: float) -> Figure:
    """Plot the results against each key alone, pooled over the values of the other keys."""
    rows = math.ceil(len(keys) / 2)
    figure = new_figure(width, 0.3 + 2.7 * rows)
    figure.suptitle(_shorten(panel.title), x=0.01, ha="left", fontsize=12, parse_math=False)
    for key_index, key in enumerate(keys):
        axes = figure.add_subplot(rows, 2, key_index + 1)
        samples = [
            panel.plotted_sample(*(s for s in panel.samples if s[key_index] == value_index))
            for value_index in range(len(key.labels))
        ]
        if key.numbers is None:
            _draw_choices(axes, panel, [_shorten(label) for label in key.labels], samples, None)
            label_axes(axes, panel.axis_label, key.name)
        else:
            _draw_curve(axes, panel, key, samples, None)
            label_axes(axes, axes.get_xlabel(), panel.axis_label)
    return figure


def _draw_curve(
    axes: Axes, panel: Panel, key: SweptKey, samples: Sequence[Sample], best: int | None
) -> None:
    """Plot the runs' mean, median and quantile bands against a swept setting that is a number.

    A circle marks the value with the index `best`.
    """
    x = _set_up_key_axis(axes, key)
    shares = [0.05, 0.25, 0.5, 0.75, 0.95]
    quantiles = [[s.quantile(q) if len(s.values) else math.nan for q in shares] for s in samples]
    low, q1, median, q3, high = drawable_values(quantiles).T
    means = [_mean(sample) for sample in samples]
    axes.plot(x, means, "o-", c=INK, ms=4, lw=1.4, label="mean", zorder=3)
    for position, sample in zip(x, samples, strict=True):
        if failures := sample.with_failures("").strip(" ()").replace(", ", "\n"):
            at_top = axes.get_xaxis_transform()
            axes.text(position, 1, failures, transform=at_top, ha="center", size=9, c=BEST)
    if _has_repeats(samples):
        axes.plot(x, median, ".--", c=POINTS, lw=1.4, label="median")
        axes.fill_between(x, q1, q3, color=POINTS, alpha=0.25, lw=0, label="50% of runs")
        axes.fill_between(x, low, high, color=POINTS, alpha=0.1, lw=0, label="90% of runs")
    if best is not None:
        y = median[best] if math.isnan(means[best]) else means[best]
        axes.plot(x[best], y, "o", ms=10, mfc="none", mec=BEST, mew=1.8, label="best")
    panel.set_value_scale(axes, "y")
    axes.grid(axis="y", c=FAINT, lw=0.4, alpha=0.6)


def _set_up_key_axis(axes: Axes, key: SweptKey) -> Floats:
    """Put a swept key's numeric values on the x axis, and return their positions.

    The scale is linear, or logarithmic if that crowds them less. If both crowd them, they are
    spaced evenly.
    """
    x, note = np.array(key.numbers, float), ""
    if _smallest_gap(x) < 0.08 and x[0] > 0 and _smallest_gap(np.log(x)) > 1.5 * _smallest_gap(x):
        x, note = np.log10(x), " (logarithmic)"
    if len(x) <= _MAX_EVEN_TICKS and _smallest_gap(x) < 0.06:
        x, note = np.arange(len(x), dtype=float), " (not to scale)"
    ticks = [0]
    for index in range(1, len(x)):
        room_needed = 0.012 * (len(key.labels[ticks[-1]]) + len(key.labels[index]) + 1)
        if x[index] - x[ticks[-1]] >= room_needed * (x[-1] - x[0]):
            ticks.append(index)
    axes.set_xticks(x[ticks], [_shorten(key.labels[index]) for index in ticks], parse_math=False)
    axes.set_xlim(x[0] - 0.04 * np.ptp(x), x[-1] + 0.04 * np.ptp(x))
    axes.set_xlabel(key.name + note)
    return x


def _smallest_gap(x: Floats) -> float:
    """Return the smallest gap between ascending numbers, as a share of their range."""
    return float(np.diff(x).min() / np.ptp(x))


def _draw_choices(
    axes: Axes, panel: Panel, labels: Sequence[str], samples: Sequence[Sample], best: int | None
) -> None:
    """Draw a horizontal box for each sample, or a dot for a single run. The `best` is red."""
    boxed = [sample if len(sample.values) > 1 else _NO_RUNS for sample in samples]
    draw_boxes(axes, boxed, best, whis=(5, 95), showfliers=False, orientation="horizontal")
    for row, sample in enumerate(samples):
        colour = BEST if row == best else INK
        axes.plot(_mean(sample), row, "o", c=colour, ms=6, mec="white", mew=0.6, zorder=4)
        if not len(finite_values(sample.values)):
            axes.text(0.01, row, "no result", transform=axes.get_yaxis_transform(), c=FAINT)
    labels = [sample.with_failures(label) for label, sample in zip(labels, samples, strict=True)]
    axes.set_yticks(range(len(labels)), labels, parse_math=False)
    if best is not None:
        axes.get_yticklabels()[best].set(color=BEST)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    panel.set_value_scale(axes, "x")


def _cell_texts(means: Floats) -> dict[tuple[int, ...], str]:
    """Format a heat map's cells, with enough digits to tell the least from the greatest."""
    finite, digits = means[np.isfinite(means)], 3
    if len(finite) and np.ptp(finite) > 0:
        digits = min(9, 3 + int(math.log10(max(1, np.abs(finite).max() / np.ptp(finite)))))
    return {
        cell: "-" if math.isnan(mean) else f"{mean:.{digits}g}"
        for cell, mean in np.ndenumerate(means)
    }


def _has_repeats(samples: Iterable[Sample]) -> bool:
    return any(len(sample.values) > 1 for sample in samples)


def _mean(sample: Sample) -> float:
    """Return the sample's mean, or NaN if it has no runs or the mean is infinite or huge."""
    return float(drawable_values(sample.mean)) if len(sample.values) else math.nan


def _inches(labels: Iterable[str]) -> float:
    """Return the width that the longest of some labels needs."""
    return 0.05 + label_width(map(_shorten, labels))


def _setting_label(keys: Sequence[SweptKey], setting: Setting) -> str:
    values = [key.labels[index] for key, index in zip(keys, setting, strict=True)]
    return _shorten(f"{keys[0].name}={values[0]}" if len(keys) == 1 else ", ".join(values))


def _shorten(label: str) -> str:
    """Write pi as π in a fraction, and abbreviate a long label."""
    return abbreviate(re.sub(r"\*?\bpi\b(?=/\d)", "π", label), _MAX_LABEL_LENGTH)
