"""The report of a sweep."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from hgqga.reports.page import Picture, Section, write_report
from hgqga.reports.sweep import plots
from hgqga.reports.sweep.panel import Key, Panel
from hgqga.tables import Table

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
        return [("boxes", plots.plot_choices, "", _BOXES)]
    # A sweeper plugin's settings may lie on no grid.
    if len(keys) == 2 and math.prod(len(key.labels) for key in keys) <= 4 * settings:
        return [("heat-map", plots.plot_heat_map, "", "The best setting is framed.")]
    first = f"The best {plots.MOST_BOXES}" if settings > plots.MOST_BOXES else "The"
    pooled = "Each value's results are pooled over the values of the other keys."
    return [
        ("boxes", plots.plot_choices, f"{first} settings, as values of {names}.", _BOXES),
        ("keys", plots.plot_effects, pooled, "A curve has the mean solid and the median dashed."),
    ]


def _plot_curve(panel: Panel, keys: Sequence[Key], width: float) -> Figure:
    return plots.plot_curve(panel, keys[0], width)


def _fit_side_by_side(keys: Sequence[Key]) -> bool:
    return len(keys) < 2 or (len(keys) == 2 and max(len(key.labels) for key in keys) <= 5)
