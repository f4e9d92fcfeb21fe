"""From a figure to its SVG and PDF."""

import contextlib
import functools
import io
import logging
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.backends.backend_pdf import FigureCanvasPdf
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

# Publishers refuse Type 3 fonts; the salt makes the same figure give the same file.
_FOR_PRINT: Any = {"pdf.fonttype": 42, "svg.hashsalt": "hgqga"}
_DPI = 200  # of a crowd of points, which is drawn as an image
_FONT, _LEAN = "DejaVu Sans", "DejaVu Sans for hgqga"
_LETTERS = "".join(map(chr, range(32, 127))) + "±×−–…⁻⁰¹²³⁴⁵⁶⁷⁸⁹δμπρ"


@dataclass(frozen=True)
class Drawing:
    """A figure's files, and its width in inches."""

    svg: bytes
    pdf: bytes
    width: float


@contextlib.contextmanager
def for_print() -> Iterator[None]:
    """The settings under which a report's figures are made and saved."""
    # It tells of each table of each font, and Hydra would print that.
    logging.getLogger("fontTools").setLevel(logging.WARNING)
    settings = matplotlib.rcParams
    default = settings["font.family"] == ["sans-serif"] and settings["font.sans-serif"][0] == _FONT
    fonts = {"font.family": [_LEAN, _FONT]} if default and _has_lean_font() else {}
    with matplotlib.rc_context(_FOR_PRINT | fonts):
        yield


def drawn(figure: Figure | Callable[[], Figure]) -> Drawing:
    """Make the figure if need be, and save it in memory."""
    figure = figure() if callable(figure) else figure
    svg, pdf = io.BytesIO(), io.BytesIO()
    FigureCanvasSVG(figure).print_figure(svg, format="svg", dpi=_DPI, metadata={"Date": None})
    if figure.get_layout_engine():
        figure.set_layout_engine(None)  # the first save has laid it out
    dateless = {"CreationDate": None}
    FigureCanvasPdf(figure).print_figure(pdf, format="pdf", dpi=_DPI, metadata=dateless)
    return Drawing(svg.getvalue(), pdf.getvalue(), figure.get_figwidth())


@functools.cache
def _has_lean_font() -> bool:
    """Offer matplotlib the usual letters of its own font as a font apart, kept in its cache.

    Every PDF embeds the glyphs that it uses, and cutting them from the whole font's 6,000 takes
    as long as all the rest of a figure. Other letters still come from the whole font.
    """
    folder = Path(matplotlib.get_cachedir())
    for weight, name in {400: "DejaVuSans", 700: "DejaVuSans-Bold"}.items():
        path = folder / f"hgqga-{len(_LETTERS)}-{matplotlib.__version__}-{name}.ttf"
        try:
            if not _opens(path):
                _cut(Path(matplotlib.get_data_path(), "fonts", "ttf", f"{name}.ttf"), path)
        except OSError:  # a full disk, or a system that keeps matplotlib's fonts elsewhere
            return False
        entry = font_manager.FontEntry(str(path), name=_LEAN, weight=weight, size="scalable")
        font_manager.fontManager.ttflist.append(entry)
    return True


def _opens(path: Path) -> bool:
    try:
        return bool(font_manager.get_font(str(path)).get_char_index(ord(_LETTERS[-1])))
    except (OSError, RuntimeError):
        return False


def _cut(source: Path, path: Path) -> None:
    from fontTools import subset  # matplotlib's own dependency

    options = subset.Options(glyph_names=True, hinting=False, legacy_kern=True, name_IDs=["*"])
    options.drop_tables += ["FFTM", "GDEF", "GPOS", "GSUB", "MATH"]
    cutter = subset.Subsetter(options)
    cutter.populate(text=_LETTERS)
    draft = path.with_suffix(f".{os.urandom(4).hex()}")  # the jobs of a sweep may all be at it
    with subset.load_font(source, options) as font:
        cutter.subset(font)
        for record in font["name"].names:
            if record.nameID == 6:  # an SVG tells the fonts' glyphs apart by this name
                record.string = f"{record.toUnicode()}-Lean"
        font.save(draft)
    draft.replace(path)
