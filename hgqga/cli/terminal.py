"""What the command prints, fitted to the terminal's width."""

import itertools
import os
import re
import shutil
import sys
import unicodedata
from collections.abc import Iterator, Mapping, Sequence

from hgqga.tables import Table

_PASTED = "overrides"  # the heading of a column whose cells are never broken
_GAP = "  "
_NARROWEST = 20
# A line breaks at a space, but not within an interval or `name = value`, nor before a lone x.
_WORD = re.compile(r"\s*(?:\[[^\[\]]{0,60}\]| = |\S)+(?: x(?= \[| \.\.\.))?")


def show(*paragraphs: object) -> None:
    """Print with a blank line between. A table is fitted, and anything else is left as it is.

    A reader that has left, such as `head`, fails no job.
    """
    texts = [fitted(each, _columns()) if isinstance(each, Table) else each for each in paragraphs]
    try:
        print(*texts, sep="\n\n", flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def warn(text: str) -> None:
    """Write to the error stream."""
    print(text, file=sys.stderr, flush=True)


def prose(text: str) -> str:
    """Text in lines that fit. Its words stay whole."""
    return "\n".join(_lines(text, _columns(), whole=True))


def listing(facts: Mapping[str, str]) -> str:
    """A fact beside each name, or under it where the terminal is narrow."""
    columns = _columns()
    indent = min(max(map(len, facts)) + 2, columns // 2)
    lines = []
    for name, fact in facts.items():
        labels = [f"{name}:", ""] if len(name) + 2 > indent else [f"{name}:"]
        parts = [""] * (len(labels) - 1) + list(_lines(fact, columns - indent, whole=True))
        lines += [f"{a:{indent}}{b}" for a, b in itertools.zip_longest(labels, parts, fillvalue="")]
    return "\n".join(line.rstrip() for line in lines)


def fitted(table: Table, width: int) -> str:
    """The table within a width: with its cells wrapped, and in several blocks if need be.

    Overrides that do not fit stand whole on a line under their row, for the terminal to fold.
    """
    rows = [list(table.header), *table.cells()]
    natural = [max(map(_widest_line, column)) for column in zip(*rows, strict=True)]
    places, under = list(range(len(natural))), [""] * len(rows)
    if _span(natural) > width and _PASTED in rows[0][1:]:
        pasted = places.pop(rows[0].index(_PASTED, 1))
        under = ["", *(row[pasted] for row in rows[1:])]
    least = {p: max(_widest_word(row[p]) for row in rows) for p in places}
    blocks: list[str] = []
    for block in _blocks(least, width):
        widths = _shrunk([natural[p] for p in block], [least[p] for p in block], width)
        lines: list[str] = []
        for row, extra in zip(rows, under, strict=True):
            lines += _row([row[p] for p in block], widths)
            lines += [_GAP + extra] * (extra not in ("", "-") and not blocks)
        blocks.append("\n".join(lines))
    title, note = ("\n".join(_lines(text, width, whole=True)) for text in (table.title, table.note))
    return "\n".join(part for part in (title, "\n\n".join(blocks), note) if part)


def _columns() -> int:
    return max(_NARROWEST, shutil.get_terminal_size().columns)


def _blocks(least: Mapping[int, int], width: int) -> list[list[int]]:
    """The columns in groups that fit. Each repeats the first, which names the rows."""
    blocks = [list(least)[:1]]
    for place in list(least)[1:]:
        if len(blocks[-1]) > 1 and _span([least[p] for p in (*blocks[-1], place)]) > width:
            blocks.append(blocks[0][:1])
        blocks[-1].append(place)
    return blocks


def _shrunk(widths: list[int], least: Sequence[int], width: int) -> list[int]:
    """Narrow the columns with the most to spare. Words break only when none has any."""
    widths = [min(each, width) for each in widths]
    while _span(widths) > width:
        spare = [each - floor for each, floor in zip(widths, least, strict=True)]
        losers = spare if max(spare) > 0 else widths
        widths[losers.index(max(losers))] -= 1
    return widths


def _row(cells: Sequence[str], widths: Sequence[int]) -> Iterator[str]:
    for parts in itertools.zip_longest(*map(_lines, cells, widths), fillvalue=""):
        padded = (part + " " * (w - _width(part)) for part, w in zip(parts, widths, strict=True))
        yield _GAP.join(padded).rstrip()


def _lines(text: str, width: int, whole: bool = False) -> Iterator[str]:
    for paragraph in text.split("\n"):
        if _width(paragraph) <= width:
            yield paragraph
            continue
        line = ""
        for word in _WORD.findall(paragraph):
            if line and _width(line + word) > width:
                yield line
                line, word = "", word.lstrip()
            line += word
            while _width(line) > width and (cut := _cut(line, width, whole)):
                yield line[:cut]
                line = line[cut:].lstrip()
        yield line


def _cut(word: str, width: int, whole: bool) -> int:
    """Where to break what is wider than a line: at a space, or else anywhere unless `whole`."""
    ends = itertools.accumulate(map(_width, word[:width]))
    fits = max(1, sum(end <= width for end in ends))
    space = word.rfind(" ", 1, fits + 1)
    return space if space > 0 else 0 if whole else fits


def _span(widths: Sequence[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _widest_line(text: str) -> int:
    return max(map(_width, text.split("\n")))


def _widest_word(text: str) -> int:
    return max((_width(word.lstrip()) for word in _WORD.findall(text)), default=0)


def _width(text: str) -> int:
    """In a terminal's cells, of which a Chinese character takes two and an accent none."""
    if text.isascii():
        return len(text)
    letters = (letter for letter in text if not unicodedata.combining(letter))
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in letters)
