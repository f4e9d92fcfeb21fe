"""The report of a study."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from hgqga.arrays import Floats, Ints
from hgqga.reports.page import Picture, Section, settings_section, write_report
from hgqga.reports.study.boxes import plot_boxes
from hgqga.reports.study.curves import plot_curves
from hgqga.reports.study.errors import ErrorMap, errors_section
from hgqga.tables import Table

_KEY = (
    "A box spans the quartiles, with a line at the median and a red dot at the mean. The red box "
    "has the best mean. Outliers are crosses, left out where there are many boxes."
)
_CURVES = (
    "The best value so far, or its distance from the optimum where that is known, down to "
    "1e-10. A line is the median run, and its band spans the quartiles. convergence.csv "
    "has the numbers."
)


def write_study_report(
    folder: Path,
    title: str,
    method: str,
    boxes: Sequence[tuple[str, Mapping[str, Floats], str]],
    tables: Sequence[Table],
    details: Sequence[Table],
    provenance: Mapping[str, Any],
    curves: Sequence[tuple[str, Mapping[str, tuple[Ints, Floats]], float | None]],
    errors: Mapping[str, ErrorMap],
) -> None:
    """`boxes` holds each problem's name, its contenders' values, and its winner.

    `curves` holds each problem's name, its contenders' curves, and its optimum. `errors` are a
    validation's, by backend.
    """
    lines = [
        Picture(f"convergence-{number:02}-{each[0]}", partial(plot_curves, *each))
        for number, each in enumerate(curves, 1)
    ]
    pictures = [
        Picture(f"{number:02}-{each[0]}", partial(plot_boxes, *each))
        for number, each in enumerate(boxes, 1)
    ]
    plots = [Section("Convergence", _CURVES, lines), Section("Box plots", _KEY, pictures)]
    plots = [section for section in (*plots, errors_section(errors)) if section.pictures]
    sections = [Section(tables=tables), *plots, Section(tables=details)]
    write_report(folder, title, method, [*sections, settings_section(**provenance)], facts={})
