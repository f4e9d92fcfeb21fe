"""Tables for the terminal and the reports, and the text of the values in their cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

_MAX_VARIABLES = 6  # shown of one point; the files hold them all
_MAX_BITS = 1000


@dataclass(frozen=True)
class Link:
    """A table's cell that is plain text in a terminal and a link in a report.

    `href` must be URL-quoted already.
    """

    text: str
    href: str

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Table:
    """A titled table of plain values, with an optional note below. `str` aligns it as text."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    note: str = ""

    def head(self, count: int) -> "Table":
        """Return the table cut to its first `count` rows, with a note if any were left out."""
        if len(self.rows) <= count:
            return self
        note = f"The first {count:,} of {len(self.rows):,} rows."
        return Table(self.title, self.header, self.rows[:count], note)

    def cells(self) -> list[list[str]]:
        """Return the rows with every value as text."""
        return [[cell(value) for value in row] for row in self.rows]

    def __str__(self) -> str:
        lines = [list(self.header), *self.cells()]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        body = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join(part for part in (self.title, *body, self.note) if part)


def cell(value: Any) -> str:
    """Return a value as a table's text: "-" for None, and 7 significant digits for a float."""
    if value is None:
        return "-"
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def with_failures(value: Any, failed: int, infeasible: int = 0) -> Any:
    """Return a statistic of some runs, followed by how many failed or were infeasible, if any.

    >>> with_failures(0.5, 0), with_failures(0.5, 1, 2)
    (0.5, '0.5 (1 failed, 2 infeasible)')
    """
    counts = [f"{n:,} {word}" for n, word in [(failed, "failed"), (infeasible, "infeasible")] if n]
    return f"{cell(value)} ({', '.join(counts)})" if counts else value


def p_value(p: float) -> str:
    """Return a p-value as it stands in a sentence, such as "p = 0.03"."""
    return "p < 0.0001" if p < 1e-4 else f"p = {p:.2g}"


def point(x: Sequence[Any], names: Sequence[str] = ()) -> str:
    """Return a point as text: all its values with their `names`, or else the first few values.

    >>> point([0.5, 3.0], ["rate", "layers"])
    'rate = 0.5, layers = 3'
    """
    parts = list(map(_variable_value, x))
    if names:
        return ", ".join(f"{name} = {part}" for name, part in zip(names, parts, strict=True))
    return join_first_few(parts, ", ")


def _variable_value(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.9g}" if value % 1 else f"{value:.15g}"  # a whole number keeps its digits


def bit_string(x: Sequence[float]) -> str:
    """Return a point of 0s and 1s as a string of digits, cut short if it is very long.

    >>> bit_string([0.0, 1.0, 1.0])
    '011'
    """
    bits = "".join(f"{bit:.0f}" for bit in x[:_MAX_BITS])
    return f"{bits}..." if len(x) > _MAX_BITS else bits


def box(edges: Sequence[Sequence[float]]) -> str:
    """Return a box's (low, high) pairs as text, with enough digits to tell low from high.

    >>> box([(0.75, 0.7500000123)])
    '[0.75, 0.7500000123]'
    """
    parts = []
    for low, high in edges:
        relative_width = (high / 2 - low / 2) / max(abs(low), abs(high), math.ulp(0))
        digits = (
            min(17, max(6, 3 - math.floor(math.log10(relative_width)))) if relative_width > 0 else 9
        )
        parts.append(f"[{low:.{digits}g}, {high:.{digits}g}]")
    return join_first_few(parts, " x ")


def join_first_few(parts: list[str], separator: str) -> str:
    """Join the first few parts, which are one for each variable, with "..." for the rest."""
    if len(parts) > _MAX_VARIABLES:
        parts = [*parts[:_MAX_VARIABLES], "..."]
    return separator.join(parts)
