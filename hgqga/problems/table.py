"""Reading tables of earlier evaluations: our `history.csv`, a spreadsheet's, or Optuna's trials.

A table has a row for each evaluation, with a column for each variable, one for the objective value,
and one for each output that has a limit. Delimiters, labels and decimal marks are guessed.
"""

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

MAX_BYTES, MAX_LINES, MAX_LINE = 64 * 2**20, 1_000_000, 2**20
_HEADER_WITHIN = 50  # lines that are not empty

# Labels of the objective value's column, in groups from the most to the least preferred.
_VALUE_LABELS = (("fun",), ("value",), ("y", "f", "fx", "objective", "fitness", "cost", "loss"))
# Labels of columns that are never guessed to hold a variable or the value.
_BOOKKEEPING = re.compile(
    r"|id|no|nr|n|index|row|number|run|evaluation|level|generation|chromosome|trial|step"
    r"|iteration|seed|date|time|timestamp|seconds|duration|unnamed\d*"
)

_LOOKS_NUMERIC = re.compile(r"\s*[-+−]?[\d.,]+([eE][-+]?\d+)?\s*")
_UNFINISHED = ("PRUNED", "RUNNING", "WAITING")  # states of Optuna's trials

_MISSING = re.compile(r"|-|nan|na|<na>|n/a|null|none|#n/a|#[a-z/0]+[!?]")
_THOUSANDS_SPACE = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
# 1,234 is over a thousand, or under two.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
# For each decimal mark: a number, perhaps with its thousands set off by the other mark.
_NUMBER_BY_MARK = {
    mark: re.compile(
        rf"[-+]?(?:\d+|[1-9]\d{{0,2}}(?:\{other}\d{{3}})+|(?=\{mark}\d))(?:\{mark}\d*)?(?:e[-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}

Row = tuple[int, list[str]]  # its line, from 1, and its cells
Evaluations = tuple[Floats, Floats, dict[str, Floats]]  # the points, their values and their outputs


def read_evaluations(path: Path, space: Space, outputs: Collection[str] = ()) -> Evaluations:
    """Read a CSV file, and return its points, objective values and the named `outputs`."""
    try:
        return _parse_rows(*_split_table(_read_text(path), space), space, outputs)
    except (checks.BadValue, csv.Error) as error:
        raise checks.BadValue(f"the prior {path} cannot be read: {error}") from None


def read_frame(frame: Any, space: Space, outputs: Collection[str] = ()) -> Evaluations:
    """Return a DataFrame's points, objective values and the named `outputs`."""
    header = ["_".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in frame.columns]
    return _read_cells(header, np.asarray(frame, dtype=object).tolist(), space, outputs)


def read_records(
    records: Sequence[Mapping[Any, Any]], space: Space, outputs: Collection[str] = ()
) -> Evaluations:
    """Read a list of dicts, one for each evaluation, into points, values and `outputs`."""
    keys = dict.fromkeys(key for record in records for key in record)
    cells = [[record.get(key, "") for key in keys] for record in records]
    return _read_cells(list(map(str, keys)), cells, space, outputs)


def _read_cells(
    header: list[str], cells: list[list[Any]], space: Space, outputs: Collection[str]
) -> Evaluations:
    """Return the evaluations in a table of Python values. Errors count its rows from 0."""
    rows = [(number, list(map(str, row))) for number, row in enumerate(cells)]
    try:
        return _parse_rows(header, rows, space, outputs)
    except checks.BadValue as error:
        raise checks.BadValue(f"the prior cannot be read: {error}") from None


def _parse_rows(
    header: list[str], rows: list[Row], space: Space, outputs: Collection[str]
) -> Evaluations:
    """Find the columns that are needed, and return the points, values and outputs in them."""
    labels = [_normalise(label) for label in header]
    if "state" in labels and any(label.startswith("params") for label in labels):
        # Optuna's trials. A pruned one's value is not the function's, and others have none yet.
        state = labels.index("state")
        rows = [row for row in rows if not row[1][state].endswith(_UNFINISHED)]
    columns = list(_find_columns(header, space.names).values())
    output_columns = _output_columns(header, columns, outputs)
    other_labels = ["" if index in output_columns else label for index, label in enumerate(header)]
    if len(columns) == len(space.names):
        columns.append(_value_column(other_labels, columns, rows))
    else:
        columns = _guess_columns(other_labels, rows, space)
    columns += output_columns
    texts = [[cells[column] for _, cells in rows] for column in columns]
    for index, choices in space.text_choices.items():
        texts[index] = [_choice_cell(cell, choices) for cell in texts[index]]
    try:
        numbers = parse_numbers(texts)
    except UnreadableCell as error:
        label = header[columns[error.column]].strip()
        raise checks.BadValue(f"row {rows[error.row][0]}, column {label}: {error}") from None
    x = numbers[: len(space.names)]
    fun, *output_values = numbers[len(space.names) :]
    if len(empty := np.argwhere(np.isnan(x).T)):
        row, variable = empty[0]
        raise checks.BadValue(f"row {rows[row][0]} has no {space.names[variable]}")
    return np.column_stack(x), fun, dict(zip(outputs, output_values, strict=True))


def _choice_cell(cell: str, choices: Choices) -> str:
    """Return the index of the choice that a cell names, as text: "-1" if none, "" if blank."""
    if (index := choices.find(cell)) is not None:
        return f"{index:.0f}"
    return "-1" if cell.strip() else ""


# Finding the header and the rows of a CSV file.


def _read_text(path: Path) -> str:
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


def _csv_rows(text: str, delimiter: str) -> Iterator[Row]:
    """Yield the rows of CSV text that are not blank, each with its line number."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        if "".join(cells).strip():
            yield reader.line_num, cells
        # An open quote would take every later row into one cell, in silence.
        if any(cell.count("\n") > 1 and cell.count(delimiter) > len(cells) for cell in cells):
            raise checks.BadValue(f"a quote before row {reader.line_num} is never closed")


def _split_table(text: str, space: Space) -> tuple[list[str], list[Row]]:
    """Split CSV text into its header and its rows, guessing the delimiter.

    The header is the first line that names all the variables of `space` or, if those have no names,
    the line above the numbers. Earlier lines are skipped. Raise if there is no header.
    """
    names, missing = space.names, list(space.names)
    for delimiter in ",;\t| ":
        rows = _csv_rows(text, delimiter)
        for _, header in itertools.islice(rows, _HEADER_WITHIN):
            columns = _find_columns(header, names)
            # A title may mention the variables, but a header has a value's column too.
            if len(columns) == len(names) < sum(map(bool, header)):
                return header, list(_data_rows(header, rows, space))
            missing = min(missing, [name for name in names if name not in columns], key=len)
    if space.is_named:
        raise _no_header(missing)
    for delimiter in ";\t|,":
        rows, header = _csv_rows(text, delimiter), []
        for row in itertools.islice(rows, _HEADER_WITHIN):  # the header is just above the numbers
            if any(map(_LOOKS_NUMERIC.fullmatch, row[1])):
                if sum(map(bool, header)) > len(names):
                    return header, list(_data_rows(header, itertools.chain([row], rows), space))
                break
            header = row[1]
    raise _no_header(missing)


def _no_header(missing: list[str]) -> checks.BadValue:
    return checks.BadValue(
        "it needs a header with a column for each variable, and one for the value, such as fun; "
        f"found none for {checks.quote(missing) if missing else 'the value'}"
    )


def _data_rows(header: list[str], rows: Iterator[Row], space: Space) -> Iterator[Row]:
    """Yield the rows that hold data, padded to the header's width. Raise if one is wider."""
    width = max(i for i, label in enumerate(header) if label.strip()) + 1
    for line, cells in rows:
        if _is_comment(cells[0], space) or cells == header:  # joined tables repeat their header
            continue
        if any(map(str.strip, cells[width:])):
            raise checks.BadValue(
                f"row {line} has more cells than the header's {width}. With decimal commas, "
                "separate the cells by semicolons"
            )
        yield line, cells + [""] * (width - len(cells))


def _is_comment(cell: str, space: Space) -> bool:
    """Return True if a cell starts with #, and is neither an error such as #N/A nor a choice."""
    if not cell.startswith("#") or re.fullmatch(r"#[A-Z/0]+[!?]?", cell):
        return False
    return all(choices.find(cell) is None for choices in space.text_choices.values())


# Finding the columns of the variables, the value and the outputs.


def _normalise(label: str) -> str:
    """Return a label in lower case, without spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", label).casefold())


def _find_columns(header: list[str], names: Sequence[str], prefix: str = "x.") -> dict[str, int]:
    """Return the index in `header` of each of the `names` that it has.

    A label matches if it is the name, with or without `prefix` or Optuna's `params_`. Failing that,
    case and punctuation are ignored. Raise if a name matches several columns.
    """
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for column, label in enumerate(header):
        exact.setdefault(label.strip().removeprefix("'"), []).append(column)
        loose.setdefault(_normalise(label), []).append(column)
    columns: dict[str, int] = {}
    for name in names:
        # history.csv puts a prefix before a name that another column has, and Optuna params_.
        matches = exact.get(prefix + name) or exact.get(f"params_{name}") or exact.get(name)
        matches = (
            matches
            or loose.get(_normalise(name) or name)
            or loose.get(f"params{_normalise(name)}", [])
        )
        if len(matches) > 1 or (matches and matches[0] in columns.values()):
            raise checks.BadValue(f"the column of {name} is ambiguous, in {checks.quote(header)}")
        if matches:
            columns[name] = matches[0]
    return columns


def _guess_columns(header: list[str], rows: list[Row], space: Space) -> list[int]:
    """Guess which columns hold unnamed variables, and which holds the objective value.

    The variables are taken in the order of the columns. The value's column is last in the result.
    """
    names, labels = space.names, [_normalise(label) for label in header]
    if space.is_named:
        raise _no_header([name for name in names if name not in _find_columns(header, names)])
    # A y may as well be a variable, so it is the value only as the last column.
    value_labels = [label for group in _VALUE_LABELS for label in group if label != "y"]
    columns = [column for column, label in enumerate(labels) if not _BOOKKEEPING.fullmatch(label)]
    columns = [column for column in columns if not rows or _has_numbers(rows, column)]
    labelled_as_value = [labels.index(label) for label in value_labels if label in labels]
    value_columns = labelled_as_value[:1] or columns[-1:]
    columns = [column for column in columns if labels[column].startswith("params")] or columns
    columns = [column for column in columns if column not in value_columns]
    quoted = checks.quote([header[column] for column in columns] or header)
    first_names = [*names[:3], "..."] if len(names) > 3 else names
    remedy = f"name them {', '.join(first_names)} and fun"
    if len(columns) != len(names):
        raise checks.BadValue(
            f"it is not clear which of {quoted} are the {len(names)} variable(s): {remedy}"
        )
    if len(names) > 1 or labels[value_columns[0]] not in value_labels:
        checks.warn(
            f"the columns {quoted} of prior are taken as the variables, in this order, and "
            f"{header[value_columns[0]]!r} as the value. To choose otherwise, {remedy}"
        )
    return columns + value_columns


def _has_numbers(rows: list[Row], column: int) -> bool:
    return any(_LOOKS_NUMERIC.fullmatch(cells[column]) for _, cells in rows)


def _value_column(header: list[str], taken: list[int], rows: list[Row]) -> int:
    """Return the index of the objective value's column, or raise if that is unclear.

    `taken` lists the columns that hold variables.
    """
    labels = {
        column: _normalise(label) for column, label in enumerate(header) if column not in taken
    }
    for group in _VALUE_LABELS:
        if candidates := [column for column, label in labels.items() if label in group]:
            break
    else:
        candidates = [
            column for column, label in labels.items() if not _BOOKKEEPING.fullmatch(label)
        ]
        if len(candidates) > 1:  # a column of notes holds no number
            candidates = [column for column in candidates if _has_numbers(rows, column)]
    if len(candidates) != 1:
        offered = checks.quote([header[column] for column in candidates or labels])
        raise checks.BadValue(
            f"it is not clear which of {offered} is the value: name that column fun"
        )
    return candidates[0]


def _output_columns(header: list[str], taken: list[int], names: Collection[str]) -> list[int]:
    """Return the column of each named output, or raise if an output has none.

    `taken` lists the columns that hold variables.
    """
    other_labels = ["" if column in taken else label for column, label in enumerate(header)]
    columns = _find_columns(other_labels, list(names), "out.")
    if missing := [name for name in names if name not in columns]:
        raise checks.BadValue(
            f"it needs a column for {missing[0]}, which has a limit; got {checks.quote(header)}"
        )
    return list(columns.values())


# Numbers as spreadsheets write them, with a decimal point or a decimal comma.


class UnreadableCell(ValueError):
    """Raised for a cell that holds no number, or one that can be read in two ways."""

    def __init__(self, column: int, row: int, reason: str) -> None:
        super().__init__(reason)
        self.column, self.row = column, row


def parse_numbers(columns: Sequence[Sequence[str]]) -> list[Floats]:
    """Parse columns of text as numbers, with NaN for an empty cell.

    Whether an ambiguous cell such as 1,250 has a decimal comma is settled by the other cells.

    >>> [column.tolist() for column in parse_numbers([["1,250", "0,5"], ["", "1.000,5"]])]
    [[1.25, 0.5], [nan, 1000.5]]
    """
    try:
        if not any("_" in "".join(column) for column in columns):  # float() reads 1_0 as 10
            return [np.array([float(cell or "nan") for cell in column]) for column in columns]
    except ValueError:
        pass
    numbers = [np.empty(len(column)) for column in columns]
    decimal_marks: set[str] = set()  # those that some cell surely has as its decimal mark
    thousands_marks: set[str] = set()  # those that some cell surely has between thousands
    ambiguous = []
    for i, column in enumerate(columns):
        for row, cell in enumerate(column):
            text = _THOUSANDS_SPACE.sub("", cell.strip().lstrip("'").replace("−", "-").lower())
            if match := _AMBIGUOUS.fullmatch(text):
                ambiguous.append((i, row, text, match[1]))
            elif _MISSING.fullmatch(text):
                numbers[i][row] = math.nan
            elif text.lstrip("+-") in ("inf", "infinity", "∞"):
                numbers[i][row] = -math.inf if text[0] == "-" else math.inf
            elif mark := _decimal_mark(text):
                numbers[i][row] = _to_float(text, mark)
                decimal_marks.update({mark} & set(text))
                thousands_marks.update({_other_mark(mark)} & set(text))
            else:
                raise UnreadableCell(i, row, f"{checks.quote(cell)} is not a number")
    for i, row, text, separator in ambiguous:
        is_decimal = separator not in thousands_marks and (decimal_marks or {"."}) == {separator}
        if not is_decimal and (separator not in thousands_marks or separator in decimal_marks):
            small, large = _to_float(text, separator), _to_float(text, _other_mark(separator))
            raise UnreadableCell(
                i,
                row,
                f"{text} may be {small:g} or {large:g}. Write "
                "every number with a decimal point, and no mark between thousands",
            )
        numbers[i][row] = _to_float(text, separator if is_decimal else _other_mark(separator))
    return numbers


def _decimal_mark(text: str) -> str | None:
    """Return "." if the text is a number with a decimal point, "," if with a comma, or None."""
    return next((mark for mark, form in _NUMBER_BY_MARK.items() if form.fullmatch(text)), None)


def _other_mark(mark: str) -> str:
    return "," if mark == "." else "."


def _to_float(text: str, mark: str) -> float:
    """Parse a number whose decimal mark is `mark`, and whose other mark separates thousands."""
    return float(text.replace(_other_mark(mark), "").replace(mark, "."))


# Points by name, as users give them: a list of dicts, a dict of columns or a DataFrame.


def to_records(label: str, given: Any) -> list[Mapping[Any, Any]] | None:
    """Convert a dict of columns or a list of dicts to a dict for each row, or else return None.

    A dict of single values is one row. Errors call the input `label`.
    """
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


def to_points(label: str, given: Any, space: Space) -> Any:
    """Convert points that have names or text to an array (k, variables).

    Any other input is returned as it is. Errors call the input `label`.
    """
    if not (space.by_name or space.has_text):
        return given
    if hasattr(given, "keys") and all(name in given for name in space.names):
        given = {name: given[name] for name in space.names}
    rows: Any = to_records(label, given)
    if rows is None:
        if not (space.has_text and is_sequence(given) and not hasattr(given, "columns")):
            return given
        rows = given if len(space.names) == 1 or all(map(is_sequence, given)) else [given]
    return np.reshape([space.to_array(label, row) for row in rows], (-1, len(space.names)))
