"""Numbers as spreadsheets write them, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Sequence

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats

_MISSING = re.compile(r"|-|nan|na|<na>|n/a|null|none|#n/a|#[a-z/0]+[!?]")
_SPACED = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234 is over a thousand, or under two
_FORMS = {  # by the decimal mark: a number, perhaps with its thousands set off by the other mark
    mark: re.compile(
        rf"[-+]?(?:\d+|[1-9]\d{{0,2}}(?:\{other}\d{{3}})+|(?=\{mark}\d))(?:\{mark}\d*)?(?:e[-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


class Unreadable(ValueError):
    """A cell holds no number, or one that can be read in two ways."""

    def __init__(self, column: int, row: int, reason: str) -> None:
        super().__init__(reason)
        self.column, self.row = column, row


def numbers(columns: Sequence[Sequence[str]]) -> list[Floats]:
    """The columns' numbers, with NaN for an empty cell. Plain cells settle the doubtful ones.

    >>> [column.tolist() for column in numbers([["1,250", "0,5"], ["", "1.000,5"]])]
    [[1.25, 0.5], [nan, 1000.5]]
    """
    try:
        if not any("_" in "".join(column) for column in columns):  # float() would skip them
            return [np.array([float(cell or "nan") for cell in column]) for column in columns]
    except ValueError:
        pass
    found = [np.empty(len(column)) for column in columns]
    marks: set[str] = set()  # that some cell surely has as its decimal mark
    grouping: set[str] = set()  # and that some cell surely has between thousands
    doubtful = []
    for i, column in enumerate(columns):
        for row, cell in enumerate(column):
            text = _SPACED.sub("", cell.strip().lstrip("'").replace("−", "-").lower())
            if either := _EITHER.fullmatch(text):
                doubtful.append((i, row, text, either[1]))
            elif _MISSING.fullmatch(text):
                found[i][row] = math.nan
            elif text.lstrip("+-") in ("inf", "infinity", "∞"):
                found[i][row] = -math.inf if text[0] == "-" else math.inf
            elif mark := next((mark for mark in _FORMS if _FORMS[mark].fullmatch(text)), None):
                found[i][row] = _value(text, mark)
                marks.update({mark} & set(text))
                grouping.update({_other(mark)} & set(text))
            else:
                raise Unreadable(i, row, f"{checks.shown(cell)} is not a number")
    for i, row, text, sign in doubtful:
        decimal = sign not in grouping and (marks or {"."}) == {sign}
        if not decimal and (sign not in grouping or sign in marks):
            raise Unreadable(
                i,
                row,
                f"{text} may be {_value(text, sign):g} or {_value(text, _other(sign)):g}. Write "
                "every number with a decimal point, and no mark between thousands",
            )
        found[i][row] = _value(text, sign if decimal else _other(sign))
    return found


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def _value(text: str, mark: str) -> float:
    return float(text.replace(_other(mark), "").replace(mark, "."))
