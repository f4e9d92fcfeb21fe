"""A report as one self-contained HTML page, whose figures are also saved as files."""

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

_PRINT_SETTINGS: Any = {
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "ps.fonttype": 42,  # or matplotlib 3.11 embeds a font in a PDF once more for a π or a minus
    "text.hinting": "none",  # hinting only helps pixel images
    "svg.hashsalt": "hgqga",  # so that the same figure gives the same file
}
# Both come with matplotlib. The first suits a journal, and is the quicker to embed by far.
_FONTS: Any = {"font.family": ["STIXGeneral", "DejaVu Sans"]}
_DPI = 200  # of a crowd of points, which is drawn as an image
_MIN_PARALLEL_FIGURES = 4  # fewer are drawn before another process has started


@dataclass(frozen=True)
class Picture:
    """A figure in a report, or a function that makes it, and the name of its files.

    One that `scrolls` keeps a legible size, where another would shrink to the page's width.
    """

    name: str
    figure: Figure | Callable[[], Figure]
    scrolls: bool = False


@dataclass(frozen=True)
class Section:
    """A part of a report: a heading over some text, pictures and tables."""

    heading: str = ""
    text: str = ""
    pictures: Iterable[Picture] = ()
    tables: Sequence[Table] = ()


class RenderedFigure(NamedTuple):
    """The contents of a figure's SVG and PDF files, and its width in inches."""

    svg: bytes
    pdf: bytes
    width: float


def write_report(
    folder: Path, title: str, lead: str, sections: Sequence[Section], facts: Mapping[str, str]
) -> None:
    """Write `report.html` into the folder, and each picture as PDF and SVG under `figures`.

    `lead` is the sentence under the title, and `facts` are the headline figures by name. Within
    `parallel.background`, as in a sweep, the files may be complete only when that block ends.
    """
    sections = [replace(section, pictures=list(section.pictures)) for section in sections]
    parallel.postpone(functools.partial(_write, folder.absolute(), title, lead, sections, facts))


def _write(
    folder: Path, title: str, lead: str, sections: Sequence[Section], facts: Mapping[str, str]
) -> None:
    tasks = [
        functools.partial(render_figure, picture.figure)
        for section in sections
        for picture in section.pictures
    ]
    if len(tasks) >= _MIN_PARALLEL_FIGURES:
        rendered = iter(parallel.share(tasks))
    else:
        rendered = iter([task() for task in tasks])
    saved = [
        [_save_picture(picture, next(rendered), folder) for picture in section.pictures]
        for section in sections
    ]
    page = (
        _templates()
        .get_template("report.html")
        .render(title=title, lead=lead, facts=facts, sections=zip(sections, saved, strict=True))
    )
    (folder / "report.html").write_text(page, encoding="utf-8")


def fragment(title: str, lead: str, tables: Sequence[Table]) -> str:
    """Return a title, a lead sentence and tables as HTML for a notebook.

    MathJax is turned off in it, so that a $ in a name is not read as mathematics.
    """
    page = _templates().from_string(
        '<div class="mathjax_ignore tex2jax_ignore"><h2>{{ title }}</h2><p>{{ lead }}</p>'
        '{% include "tables.html" %}</div>'
    )
    return page.render(title=title, lead=lead, tables=tables)


def render_figure(figure: Figure | Callable[[], Figure]) -> RenderedFigure:
    """Render a figure, or the one that a function makes, as SVG and PDF in memory."""
    logging.getLogger("fontTools").setLevel(logging.WARNING)  # Hydra would print its every step
    svg, pdf = io.BytesIO(), io.BytesIO()
    keys: Any = "font.family", "font.sans-serif"
    user_chose_font = any(matplotlib.rcParams[k] != matplotlib.rcParamsDefault[k] for k in keys)
    settings = _PRINT_SETTINGS if user_chose_font else _PRINT_SETTINGS | _FONTS
    with matplotlib.rc_context(settings), _pause_garbage_collection():
        figure = figure() if callable(figure) else figure
        if engine := figure.get_layout_engine():  # or each save would lay it out, and draw it twice
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(svg, format="svg", dpi=_DPI, metadata={"Date": None})
        figure.savefig(pdf, format="pdf", dpi=_DPI, metadata={"CreationDate": None})
    return RenderedFigure(svg.getvalue(), pdf.getvalue(), figure.get_figwidth())


@contextlib.contextmanager
def _pause_garbage_collection() -> Iterator[None]:
    """Turn the garbage collector off in a block. Collecting takes a third of the plotting time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def settings_section(settings: Mapping[str, Any], versions: Mapping[str, str]) -> Section:
    """Return the section that ends a report, with the settings and the packages' versions."""
    note = ", ".join(f"{package} {version}" for package, version in versions.items())
    return Section(tables=[Table("Settings", ["key", "value"], list(_flatten(settings)), note)])


def _flatten(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the dotted key and the value of each nested setting that is not None."""
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value


def _save_picture(picture: Picture, rendered: RenderedFigure, folder: Path) -> dict[str, Any]:
    """Write a picture's SVG and PDF files, and return what the page needs to embed it."""
    stem = "".join(c if c.isalnum() or c == "_" else "-" for c in picture.name)[:60]
    (folder / "figures").mkdir(exist_ok=True)
    (folder / "figures" / f"{stem}.svg").write_bytes(rendered.svg)
    (folder / "figures" / f"{stem}.pdf").write_bytes(rendered.pdf)
    svg = base64.b64encode(rendered.svg).decode()
    return {"name": picture.name, "svg": svg, "inches": rendered.width, "scrolls": picture.scrolls}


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
