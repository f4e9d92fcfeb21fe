"""Tables, as the terminal and the reports show them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

_MOST_VARIABLES = 6  # shown of one point; the files hold them all
_MOST_BITS = 1000


@dataclass(frozen=True)
class Link:
    """A cell that is its text in a terminal and a link in a report. `href` is URL-quoted."""

    text: str
    href: str

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Table:
    """A title, a header, and rows of plain values."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    note: str = ""

    def head(self, count: int) -> "Table":
        """The first rows, with a note if there are more."""
        if len(self.rows) <= count:
            return self
        note = f"The first {count:,} of {len(self.rows):,} rows."
        return Table(self.title, self.header, self.rows[:count], note)

    def cells(self) -> list[list[str]]:
        """The rows as text."""
        return [[cell(value) for value in row] for row in self.rows]

    def __str__(self) -> str:
        lines = [list(self.header), *self.cells()]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        body = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join(part for part in (self.title, *body, self.note) if part)


def cell(value: Any) -> str:
    """A value as a table shows it."""
    if value is None:
        return "-"
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def with_failures(value: Any, failed: int, infeasible: int = 0) -> Any:
    """A figure of some runs, with the numbers of those that have no usable answer, if any.

    >>> with_failures(0.5, 0), with_failures(0.5, 1, 2)
    (0.5, '0.5 (1 failed, 2 infeasible)')
    """
    counts = [f"{n:,} {word}" for n, word in [(failed, "failed"), (infeasible, "infeasible")] if n]
    return f"{cell(value)} ({', '.join(counts)})" if counts else value


def p_value(p: float) -> str:
    """A p-value in a sentence."""
    return "p < 0.0001" if p < 1e-4 else f"p = {p:.2g}"


def point(x: Sequence[Any], names: Sequence[str] = ()) -> str:
    """A point, with its variables' names if they are given.

    >>> point([0.5, 3.0], ["rate", "layers"])
    'rate = 0.5, layers = 3'
    """
    parts = [f"{v:.{9 if v % 1 else 15}g}" if isinstance(v, float) else str(v) for v in x]
    if names:
        return ", ".join(f"{name} = {part}" for name, part in zip(names, parts, strict=True))
    return join_first_few(parts, ", ")


def bit_string(x: Sequence[float]) -> str:
    """A point whose variables are bits.

    >>> bit_string([0.0, 1.0, 1.0])
    '011'
    """
    return "".join(f"{bit:.0f}" for bit in x[:_MOST_BITS]) + "..." * (len(x) > _MOST_BITS)


def box(edges: Sequence[Sequence[float]]) -> str:
    """A granule, with as many digits as it takes to tell its edges apart.

    >>> box([(0.75, 0.7500000123)])
    '[0.75, 0.7500000123]'
    """
    parts = []
    for low, high in edges:
        share = (high / 2 - low / 2) / max(abs(low), abs(high), math.ulp(0))
        digits = min(17, max(6, 3 - math.floor(math.log10(share)))) if share > 0 else 9
        parts.append(f"[{low:.{digits}g}, {high:.{digits}g}]")
    return join_first_few(parts, " x ")


def join_first_few(parts: list[str], separator: str) -> str:
    """A part for each variable, joined, as far as a table has room."""
    return separator.join(parts[:_MOST_VARIABLES] + ["..."] * (len(parts) > _MOST_VARIABLES))
