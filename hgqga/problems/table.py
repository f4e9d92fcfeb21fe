"""A table of earlier evaluations: our own `history.csv`, a spreadsheet's, or Optuna's trials."""

import csv
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats
from hgqga.problems.space import Space
from hgqga.problems.variables import Choices, entries, is_sequence

# Numbers as spreadsheets write them, with a decimal point or a decimal comma.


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
                raise Unreadable(i, row, f"{checks.quote(cell)} is not a number")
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


# A table of earlier evaluations: our own `history.csv`, a spreadsheet's, or Optuna's trials.


MAX_BYTES, MAX_LINES, MAX_LINE = 64 * 2**20, 1_000_000, 2**20
_HEADER_WITHIN = 50  # lines that are not empty

# The value's column has one of the first labels that occur. One of the last is never taken for it.
_VALUE_LABELS = (("fun",), ("value",), ("y", "f", "fx", "objective", "fitness", "cost", "loss"))
_BOOKKEEPING = re.compile(
    r"|id|no|nr|n|index|row|number|run|evaluation|level|generation|chromosome|trial|step"
    r"|iteration|seed|date|time|timestamp|seconds|duration|unnamed\d*"
)

_NUMBER = re.compile(r"\s*[-+−]?[\d.,]+([eE][-+]?\d+)?\s*")
_UNFINISHED = ("PRUNED", "RUNNING", "WAITING")

Row = tuple[int, list[str]]  # its line, from 1, and its cells
Columns = tuple[Floats, Floats, dict[str, Floats]]  # the points, their values and their outputs


def read_evaluations(path: Path, space: Space, outputs: Collection[str] = ()) -> Columns:
    """A CSV file with a column for each variable, for the value, and for each of the `outputs`."""
    try:
        return _evaluations(*_table(_text(path), space), space, outputs)
    except (checks.BadValue, csv.Error) as error:
        raise checks.BadValue(f"the prior {path} cannot be read: {error}") from None


def read_frame(frame: Any, space: Space, outputs: Collection[str] = ()) -> Columns:
    """The same for a DataFrame, whose rows are numbered from 0."""
    header = ["_".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in frame.columns]
    return _read_cells(header, np.asarray(frame, dtype=object).tolist(), space, outputs)


def read_records(
    records: Sequence[Mapping[Any, Any]], space: Space, outputs: Collection[str] = ()
) -> Columns:
    """The same for a mapping for each row."""
    keys = dict.fromkeys(key for record in records for key in record)
    cells = [[record.get(key, "") for key in keys] for record in records]
    return _read_cells(list(map(str, keys)), cells, space, outputs)


def _read_cells(
    header: list[str], cells: list[list[Any]], space: Space, outputs: Collection[str]
) -> Columns:
    rows = [(number, list(map(str, row))) for number, row in enumerate(cells)]
    try:
        return _evaluations(header, rows, space, outputs)
    except checks.BadValue as error:
        raise checks.BadValue(f"the prior cannot be read: {error}") from None


def _evaluations(
    header: list[str], rows: list[Row], space: Space, outputs: Collection[str]
) -> Columns:
    labels = [_plain(label) for label in header]
    if "state" in labels and any(label.startswith("params") for label in labels):
        # Optuna's trials. A pruned one's value is not the function's, and others have none yet.
        state = labels.index("state")
        rows = [row for row in rows if not row[1][state].endswith(_UNFINISHED)]
    columns = list(_columns(header, space.names).values())
    limited = _output_columns(header, columns, outputs)
    others = ["" if place in limited else label for place, label in enumerate(header)]
    if len(columns) == len(space.names):
        columns.append(_value_column(others, columns, rows))
    else:
        columns = _in_order(others, rows, space)
    columns += limited
    texts = [[cells[column] for _, cells in rows] for column in columns]
    for place, choices in space.text_choices.items():
        texts[place] = [_index(cell, choices) for cell in texts[place]]
    try:
        read = numbers(texts)
    except Unreadable as error:
        label = header[columns[error.column]].strip()
        raise checks.BadValue(f"row {rows[error.row][0]}, column {label}: {error}") from None
    x, (fun, *own) = read[: len(space.names)], read[len(space.names) :]
    for row, variable in np.argwhere(np.isnan(x).T):
        raise checks.BadValue(f"row {rows[row][0]} has no {space.names[variable]}")
    return np.column_stack(x), fun, dict(zip(outputs, own, strict=True))


def _index(cell: str, choices: Choices) -> str:
    """The index of a cell's choice, as a cell. It is -1 for other text, and empty for none."""
    found = choices.find(cell)
    return cell.strip() and "-1" if found is None else f"{found:.0f}"


def _output_columns(header: list[str], taken: list[int], names: Collection[str]) -> list[int]:
    others = ["" if place in taken else label for place, label in enumerate(header)]
    found = _columns(others, list(names), "out.")
    for name in (name for name in names if name not in found):
        raise checks.BadValue(
            f"it needs a column for {name}, which has a limit; got {checks.quote(header)}"
        )
    return list(found.values())


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise checks.BadValue(str(error.strerror)) from None
    if len(data) > MAX_BYTES:
        raise checks.BadValue(f"a table may have at most {MAX_BYTES >> 20} MiB (the limit)")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise checks.BadValue("it is a workbook. Save its sheet as CSV")
    text = checks.decode_text(data).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    checks.whole("its number of lines", text.count("\n"), 0, MAX_LINES)
    checks.whole("the length of a line", max(map(len, text.split("\n"))), 0, MAX_LINE)
    return text


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        if "".join(cells).strip():
            yield reader.line_num, cells
        # An open quote would take every later row into one cell, in silence.
        if any(cell.count("\n") > 1 and cell.count(delimiter) > len(cells) for cell in cells):
            raise checks.BadValue(f"a quote before row {reader.line_num} is never closed")


def _table(text: str, space: Space) -> tuple[list[str], list[Row]]:
    """The header, and the rows below it. A title may come first."""
    names, missing = space.names, list(space.names)
    for delimiter in ",;\t| ":
        rows = _rows(text, delimiter)
        for _, header in itertools.islice(rows, _HEADER_WITHIN):
            found = _columns(header, names)
            # A title may mention the variables, but a header has a value's column too.
            if len(found) == len(names) < sum(map(bool, header)):
                return header, list(_body(header, rows, space))
            missing = min(missing, [name for name in names if name not in found], key=len)
    for delimiter in "" if space.is_named else ";\t|,":
        rows, header = _rows(text, delimiter), []
        for row in itertools.islice(rows, _HEADER_WITHIN):  # the header is just above the numbers
            if any(map(_NUMBER.fullmatch, row[1])):
                if sum(map(bool, header)) > len(names):
                    return header, list(_body(header, itertools.chain([row], rows), space))
                break
            header = row[1]
    raise _no_header(missing)


def _no_header(missing: list[str]) -> checks.BadValue:
    return checks.BadValue(
        "it needs a header with a column for each variable, and one for the value, such as fun; "
        f"found none for {checks.quote(missing) if missing else 'the value'}"
    )


def _body(header: list[str], rows: Iterator[Row], space: Space) -> Iterator[Row]:
    width = max(i for i, label in enumerate(header) if label.strip()) + 1
    for line, cells in rows:
        remark = cells[0].startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]?", cells[0])
        remark = remark and all(own.find(cells[0]) is None for own in space.text_choices.values())
        if remark or cells == header:  # tables that were joined repeat it
            continue
        if any(map(str.strip, cells[width:])):
            raise checks.BadValue(
                f"row {line} has more cells than the header's {width}. With decimal commas, "
                "separate the cells by semicolons"
            )
        yield line, cells + [""] * (width - len(cells))


def _plain(label: str) -> str:
    """A label without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", label).casefold())


def _columns(header: list[str], names: Sequence[str], prefix: str = "x.") -> dict[str, int]:
    """The place of each name that the header has, by the closest spelling."""
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for place, label in enumerate(header):
        exact.setdefault(label.strip().removeprefix("'"), []).append(place)
        loose.setdefault(_plain(label), []).append(place)
    found: dict[str, int] = {}
    for name in names:
        # history.csv puts a prefix before a name that another column has, and Optuna params_.
        places = exact.get(prefix + name) or exact.get(f"params_{name}") or exact.get(name)
        places = places or loose.get(_plain(name) or name) or loose.get(f"params{_plain(name)}", [])
        if len(places) > 1 or (places and places[0] in found.values()):
            raise checks.BadValue(f"the column of {name} is ambiguous, in {checks.quote(header)}")
        if places:
            found[name] = places[0]
    return found


def _in_order(header: list[str], rows: list[Row], space: Space) -> list[int]:
    """The columns of variables that have no names to go by, and then the value's."""
    names, labels = space.names, [_plain(label) for label in header]
    if space.is_named:
        raise _no_header([name for name in names if name not in _columns(header, names)])
    # A y may as well be a variable, so it is the value only as the last column.
    words = [word for group in _VALUE_LABELS for word in group if word != "y"]
    places = [place for place, label in enumerate(labels) if not _BOOKKEEPING.fullmatch(label)]
    places = [place for place in places if not rows or _has_numbers(rows, place)]
    values = [labels.index(word) for word in words if word in labels][:1] or places[-1:]
    places = [p for p in places if labels[p].startswith("params")] or places
    places = [place for place in places if place not in values]
    taken = checks.quote([header[place] for place in places] or header)
    remedy = f"name them {', '.join(names[:3])}{', ...' * (len(names) > 3)} and fun"
    if len(places) != len(names):
        raise checks.BadValue(
            f"it is not clear which of {taken} are the {len(names)} variable(s): {remedy}"
        )
    if len(names) > 1 or labels[values[0]] not in words:
        checks.warn(
            f"the columns {taken} of prior are taken as the variables, in this order, and "
            f"{header[values[0]]!r} as the value. To choose otherwise, {remedy}"
        )
    return places + values


def _has_numbers(rows: list[Row], place: int) -> bool:
    return any(_NUMBER.fullmatch(cells[place]) for _, cells in rows)


def _value_column(header: list[str], taken: list[int], rows: list[Row]) -> int:
    labels = {place: _plain(label) for place, label in enumerate(header) if place not in taken}
    for group in _VALUE_LABELS:
        if places := [place for place, label in labels.items() if label in group]:
            break
    else:
        places = [place for place, label in labels.items() if not _BOOKKEEPING.fullmatch(label)]
        if len(places) > 1:  # a column of notes holds no number
            places = [place for place in places if _has_numbers(rows, place)]
    if len(places) != 1:
        offered = checks.quote([header[place] for place in places or labels])
        raise checks.BadValue(
            f"it is not clear which of {offered} is the value: name that column fun"
        )
    return places[0]


# Several points by name, as users give them: a list of dicts, a dict of columns or a DataFrame.


def records(label: str, given: Any) -> list[Mapping[Any, Any]] | None:
    """A mapping for each row, or None if `given` has no names. One mapping may be one row."""
    if isinstance(given, Mapping):
        columns = [entries(column) for column in given.values()]
        if len(set(map(len, columns))) > 1:
            lengths = dict(zip(given, map(len, columns), strict=True))
            raise checks.BadValue(
                f"the columns of {label} must be of one length, got {checks.quote(lengths)}"
            )
        return [dict(zip(given, row, strict=True)) for row in zip(*columns, strict=True)]
    if isinstance(given, list | tuple) and given and all(isinstance(r, Mapping) for r in given):
        return list(given)
    return None


def coordinates(label: str, given: Any, space: Space) -> Any:
    """Points with names or text as an array (k, variables). Anything else stays as it is."""
    if not (space.by_name or space.has_text):
        return given
    if hasattr(given, "keys") and all(name in given for name in space.names):
        given = {name: given[name] for name in space.names}
    rows: Any = records(label, given)
    if rows is None:
        if not (space.has_text and is_sequence(given) and not hasattr(given, "columns")):
            return given
        rows = given if len(space.names) == 1 or all(map(is_sequence, given)) else [given]
    return np.reshape([space.to_array(label, row) for row in rows], (-1, len(space.names)))
