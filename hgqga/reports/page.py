"""One self-contained HTML page, with its figures also saved as files."""

import base64
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from hgqga.tables import Link, Table, cell

# Publishers refuse Type 3 fonts; the salt makes the same figure give the same file.
_FOR_PRINT: Any = {"pdf.fonttype": 42, "svg.hashsalt": "hgqga"}


@dataclass(frozen=True)
class Picture:
    """The name of a figure's files, and the figure or a function that makes it."""

    name: str
    figure: Figure | Callable[[], Figure]


@dataclass(frozen=True)
class Section:
    """A heading over some text, pictures and tables."""

    heading: str = ""
    text: str = ""
    pictures: Iterable[Picture] = ()
    tables: Sequence[Table] = ()


def write_report(
    folder: Path, title: str, lead: str, sections: Sequence[Section], facts: Mapping[str, str]
) -> None:
    """Write `report.html`, and each picture as PDF and SVG under `figures`."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hgqga.reports", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["cell"] = cell
    environment.tests["link"] = lambda value: isinstance(value, Link)
    page = environment.get_template("report.html").render(
        title=title,
        lead=lead,
        facts=facts,
        sections=[(section, [_saved(p, folder) for p in section.pictures]) for section in sections],
    )
    (folder / "report.html").write_text(page, encoding="utf-8")


def settings_section(settings: Mapping[str, Any], versions: Mapping[str, str]) -> Section:
    """The closing section of every report."""
    note = ", ".join(f"{package} {version}" for package, version in versions.items())
    return Section(tables=[Table("Settings", ["key", "value"], list(_flattened(settings)), note)])


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value


def _saved(picture: Picture, folder: Path) -> dict[str, Any]:
    """Save the picture. Returns what the page needs to embed it."""
    stem = "".join(c if c.isalnum() or c == "_" else "-" for c in picture.name)[:60]
    path = folder / "figures" / f"{stem}.svg"
    path.parent.mkdir(exist_ok=True)
    figure = picture.figure() if callable(picture.figure) else picture.figure
    with matplotlib.rc_context(_FOR_PRINT):
        figure.savefig(path, metadata={"Date": None})
        figure.set_layout_engine("none")  # the first save has laid it out
        figure.savefig(path.with_suffix(".pdf"), metadata={"CreationDate": None})
    svg = base64.b64encode(path.read_bytes()).decode()
    return {"name": picture.name, "svg": svg, "narrow": figure.get_figwidth() < 6}
