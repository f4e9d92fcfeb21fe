"""One self-contained HTML page, with its figures also saved as files."""

import base64
import contextlib
import functools
import gc
import io
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib
from matplotlib.figure import Figure

from hgqga import parallel
from hgqga.tables import Link, Table, cell

_FOR_PRINT: Any = {
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "ps.fonttype": 42,  # or matplotlib 3.11 embeds a font in a PDF once more for a π or a minus
    "text.hinting": "none",  # it is for pixels
    "svg.hashsalt": "hgqga",  # so that the same figure gives the same file
}
# Both come with matplotlib. The first suits a journal, and is the quicker to embed by far.
_FONTS: Any = {"font.family": ["STIXGeneral", "DejaVu Sans"]}
_DPI = 200  # of a crowd of points, which is drawn as an image
_WORTH_SHARING = 4  # figures, which outlast a helper's start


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


class Drawing(NamedTuple):
    """A figure's files, and its width in inches."""

    svg: bytes
    pdf: bytes
    width: float


def write_report(
    folder: Path, title: str, lead: str, sections: Sequence[Section], facts: Mapping[str, str]
) -> None:
    """Write `report.html`, and each picture as PDF and SVG under `figures`.

    Within `helpers.background`, as in a sweep, the files may be complete only at the block's end.
    """
    sections = [replace(section, pictures=list(section.pictures)) for section in sections]
    parallel.postpone(functools.partial(_write, folder.absolute(), title, lead, sections, facts))


def _write(
    folder: Path, title: str, lead: str, sections: Sequence[Section], facts: Mapping[str, str]
) -> None:
    pictures = [section.pictures for section in sections]
    tasks = [
        functools.partial(render_figure, picture.figure) for group in pictures for picture in group
    ]
    drawings = iter(parallel.share(tasks) if len(tasks) >= _WORTH_SHARING else [t() for t in tasks])
    saved = [[_saved(each.name, next(drawings), folder) for each in group] for group in pictures]
    page = (
        _templates()
        .get_template("report.html")
        .render(title=title, lead=lead, facts=facts, sections=zip(sections, saved, strict=True))
    )
    (folder / "report.html").write_text(page, encoding="utf-8")


def fragment(title: str, lead: str, tables: Sequence[Table]) -> str:
    """Tables for a notebook, which must not take a $ in a name for mathematics."""
    page = _templates().from_string(
        '<div class="mathjax_ignore tex2jax_ignore"><h2>{{ title }}</h2><p>{{ lead }}</p>'
        '{% include "tables.html" %}</div>'
    )
    return page.render(title=title, lead=lead, tables=tables)


def render_figure(figure: Figure | Callable[[], Figure]) -> Drawing:
    """Make the figure if need be, and save it in memory."""
    logging.getLogger("fontTools").setLevel(logging.WARNING)  # Hydra would print its every step
    svg, pdf = io.BytesIO(), io.BytesIO()
    keys: Any = "font.family", "font.sans-serif"
    has_own_font = any(matplotlib.rcParams[k] != matplotlib.rcParamsDefault[k] for k in keys)
    settings = _FOR_PRINT if has_own_font else _FOR_PRINT | _FONTS
    with matplotlib.rc_context(settings), _collecting_no_garbage():
        figure = figure() if callable(figure) else figure
        if engine := figure.get_layout_engine():  # or each save would lay it out, and draw it twice
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(svg, format="svg", dpi=_DPI, metadata={"Date": None})
        figure.savefig(pdf, format="pdf", dpi=_DPI, metadata={"CreationDate": None})
    return Drawing(svg.getvalue(), pdf.getvalue(), figure.get_figwidth())


@contextlib.contextmanager
def _collecting_no_garbage() -> Iterator[None]:
    """Python would spend a third of a figure's time on looking through its many small objects."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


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


def _saved(name: str, drawing: Drawing, folder: Path) -> dict[str, Any]:
    """Write a picture's files. Returns what the page needs to embed it."""
    stem = "".join(c if c.isalnum() or c == "_" else "-" for c in name)[:60]
    (folder / "figures").mkdir(exist_ok=True)
    (folder / "figures" / f"{stem}.svg").write_bytes(drawing.svg)
    (folder / "figures" / f"{stem}.pdf").write_bytes(drawing.pdf)
    svg = base64.b64encode(drawing.svg).decode()
    return {"name": name, "svg": svg, "narrow": drawing.width < 6}


@functools.cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hgqga.reports", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["cell"] = cell
    environment.tests["link"] = lambda value: isinstance(value, Link)
    return environment
