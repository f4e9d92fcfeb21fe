"""Reads the files in which the field shares its knapsacks, graphs and QUBOs."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats, Ints
from hgqga.problems import spreadsheet
from hgqga.problems.variables import MAX_VARIABLES

MAX_BYTES = 20 * 10**6
MAX_NUMBER = 1e15  # float64 holds every whole number up to it, and no sum overflows

_COMMENT = re.compile(r"(#|%|//|^\s*c(?=\s|$)).*")
_WORD = re.compile(r"(?!(nan|inf)$)[^\W\d]", re.IGNORECASE)
_SWAPPED = re.compile(r"\W*weights?\W+(profit|value)s?\W*", re.IGNORECASE)  # a line of headings


class Items(NamedTuple):
    """What a knapsack may hold."""

    profits: Floats
    weights: Floats
    capacity: float


class Terms(NamedTuple):
    """A weight for each of some pairs of `size` variables, which count from 0."""

    size: int
    first: Ints
    second: Ints
    weights: Floats


class _Row(NamedTuple):
    number: int
    cells: list[str]


def read_items(path: Path) -> Items:
    """`n capacity`, then a line of `profit weight` for each item."""
    file = _File(path, "n capacity", "profit weight")
    count, capacity = file.size, file.second
    *lines, last = file.lines or [_Row(0, [])]
    is_solution = len(lines) == count == len(last.cells) and set(last.cells) <= {"0", "1"}
    profits, weights = file.columns(lines if is_solution else file.lines, count, 2)
    if any(map(_SWAPPED.fullmatch, file.above)):
        profits, weights = weights, profits
    file.require(file.head[-1:], np.array([capacity >= 0]), "the capacity must not be negative")
    file.require(file.lines, (profits >= 0) & (weights >= 0), "no number may be negative")
    return Items(profits, weights, capacity)


def read_terms(path: Path) -> Terms:
    """`n m`, then m lines of `i j weight`, with i and j from 1. Without weights, each is 1."""
    file = _File(path, "n m", "i j weight")
    width = 2 if all(len(line.cells) == 2 for line in file.lines) else 3
    first, second, *weights = file.columns(file.lines, file.second, width)
    ends = np.array([first, second])
    inside = ((ends % 1 == 0) & (ends >= 1) & (ends <= file.size)).all(axis=0)
    file.require(file.lines, inside, f"i and j must be whole numbers from 1 to {file.size}")
    first, second = ends.astype(np.int64) - 1
    return Terms(file.size, first, second, weights[0] if weights else np.ones(len(first)))


class _File:
    """A head of two numbers, the first of which is the `size`, and then `lines` of numbers.

    The head may take a line for each number. Titles, headings and comments are kept as `above`.
    """

    def __init__(self, path: Path, head: str, row: str) -> None:
        self._path, self._row = path, row
        self.above: list[str] = []
        self.head: list[_Row] = []
        self.lines: list[_Row] = []
        for number, text in enumerate(re.split(r"\r\n?|\n", _text(path)), 1):
            cells = _cells(text)
            if not self.lines and (not cells or _WORD.match(cells[0])):
                self.above.append(text)
            elif not cells:
                continue
            elif sum(len(line.cells) for line in self.head) < 2:
                self.head.append(_Row(number, cells))
            else:
                self.lines.append(_Row(number, cells))
        if not self.head:
            raise checks.BadValue(f"{path} holds no numbers. It must begin with `{head}`")
        numbers = [_Row(line.number, [cell]) for line in self.head for cell in line.cells]
        if len(numbers) != 2:
            raise self._wrong(self.head[-1], f"the file must begin with `{head}`")
        ((size, self.second),) = (column.tolist() for column in self._numbers(numbers, 1))
        if size % 1 or not 1 <= size <= MAX_VARIABLES:
            rule = f"n must be a whole number from 1 to {MAX_VARIABLES:,} (the limit)"
            raise self._wrong(self.head[0], rule)
        self.size = int(size)

    def columns(self, lines: list[_Row], count: float, width: int) -> list[Floats]:
        """The numbers of `count` lines with `width` in each."""
        widths = np.array([len(line.cells) for line in lines])
        self.require(lines, widths == width, f"a line must hold `{self._row}`")
        if len(lines) != count:
            rule = f"{len(lines):,} lines of `{self._row}` follow, and not {count:,.15g}"
            raise self._wrong(self.head[0], rule)
        return self._numbers(lines, width)

    def require(self, lines: list[_Row], holds: Any, rule: str) -> None:
        """Refuse the first of the lines for which the rule does not hold."""
        if not holds.all():
            raise self._wrong(lines[int(holds.argmin())], rule)

    def _numbers(self, lines: list[_Row], width: int) -> list[Floats]:
        try:
            columns = spreadsheet.numbers([[line.cells[i] for line in lines] for i in range(width)])
        except spreadsheet.Unreadable as error:
            raise self._wrong(lines[error.row], str(error)) from None
        usable = (np.abs(columns) <= MAX_NUMBER).all(axis=0)
        self.require(lines, usable, f"a number must be finite, and at most {MAX_NUMBER:g} in size")
        return columns

    def _wrong(self, line: _Row, rule: str) -> checks.BadValue:
        found = checks.shown(" ".join(line.cells))
        return checks.BadValue(f"{self._path}, line {line.number}: {rule}; got {found}")


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise checks.BadValue(f"the file {path} cannot be read: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise checks.BadValue(f"{path} is larger than {MAX_BYTES // 10**6} MB (the limit)")
    if data.startswith((b"\x1f\x8b", b"PK\x03\x04")):
        raise checks.BadValue(f"{path} is compressed, or a workbook. Save it as plain text")
    return checks.decoded(data).rstrip("\x1a")


def _cells(text: str) -> list[str]:
    """Commas part the cells only if nothing else does: in `2,5 3` one is a decimal mark."""
    text = _COMMENT.sub("", text).strip().strip(",;")
    if '"' in text:
        text = text.replace('","', '";"').replace('",', '";').replace(',"', ';"').replace('"', "")
    cells = re.split(r"[\s;]+", ",".join(part.strip() for part in text.split(",")))
    return [cell for cell in (cells if len(cells) > 1 else cells[0].split(",")) if cell]
