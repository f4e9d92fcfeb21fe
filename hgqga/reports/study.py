"""The report of a study."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hgqga.arrays import Floats
from hgqga.reports.boxes import plot_boxes
from hgqga.reports.page import Picture, Section, settings_section, write_report
from hgqga.tables import Table

_KEY = (
    "A box spans the quartiles, with a line at the median and a red dot at the mean. The red box "
    "has the best mean. Outliers are crosses, left out where there are many boxes."
)


def write_study_report(
    folder: Path,
    title: str,
    method: str,
    boxes: Sequence[tuple[str, Mapping[str, Floats], str]],
    tables: Sequence[Table],
    details: Sequence[Table],
    provenance: Mapping[str, Any],
) -> None:
    """`boxes` holds each problem's name, its contenders' values, and its winner."""
    pictures = (
        Picture(f"{number:02}-{name}", plot_boxes(name, values, winner))
        for number, (name, values, winner) in enumerate(boxes, 1)
    )
    plots = [Section("Box plots", _KEY, pictures)] if boxes else []
    sections = [Section(tables=tables), *plots, Section(tables=details)]
    write_report(folder, title, method, [*sections, settings_section(**provenance)], facts={})
