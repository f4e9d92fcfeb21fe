"""Reading and writing the JSON and CSV files of a job or a study."""

import csv
import functools
import json
import math
import platform
import sys
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.system import write_atomically

VERSION = 1  # of result.json, summary.json, job.json and sweep.json
# The version of a sweep.json with limits, whose infeasible runs release 0.2 would rank by value.
SWEEP_WITH_LIMITS = 2

_PACKAGES = {  # each is reported if this module has been imported
    "hgqga": "hgqga",
    "numpy": "numpy",
    "scipy": "numpy",  # always named: it may be loaded only later
    "hydra-core": "hydra",
    "pennylane": "pennylane",
    "pennylane-qiskit": "pennylane_qiskit",
    "amazon-braket-pennylane-plugin": "braket.pennylane_plugin",
    "ioh": "ioh",
    "cirq-core": "cirq",
    "cirq-google": "cirq_google",
    "qiskit": "qiskit",
    "qiskit-aer": "qiskit_aer",
    "qiskit-ibm-runtime": "qiskit_ibm_runtime",
}


def versions() -> dict[str, str]:
    """Return the versions of Python and of the relevant packages that have been imported."""
    used = [package for package, module in _PACKAGES.items() if module in sys.modules]
    return {"python": platform.python_version(), **{name: _version(name) for name in used}}


_version = functools.cache(metadata.version)  # each call reads a package's whole description


def write_json(path: Path, content: Mapping[str, Any], *, strict: bool = True) -> None:
    """Write a JSON file, adding the keys `format` and `version`.

    With `strict`, NaN and infinity are written as text, since standard JSON has neither.
    """
    document = {"format": f"hgqga-{path.stem}", "version": VERSION, **content}
    if strict:
        document = _non_finite_as_text(document)
    with write_atomically(path) as file:
        json.dump(document, file, indent=2, ensure_ascii=False)
        file.write("\n")


def read_json(path: Path) -> dict[str, Any]:
    """Read a file that `write_json` wrote. Raise if it is damaged, foreign or too new."""
    try:
        document = json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise checks.BadValue(f"{path} is damaged: {error}") from None
    if not isinstance(document, dict) or document.get("format") != f"hgqga-{path.stem}":
        raise checks.BadValue(f"{path} was not written by hgqga")
    newest = SWEEP_WITH_LIMITS if path.stem == "sweep" else VERSION
    if document.get("version") not in (VERSION, newest):
        raise checks.BadValue(
            f"{path} has format version {document.get('version')}, and this release reads "
            f"{newest}: upgrade hgqga"
        )
    return document


def write_csv(path: Path, columns: Mapping[str, Any], *, rows_at_once: int = 200_000) -> None:
    """Write named columns as a CSV file, and escape text that looks like a spreadsheet formula.

    A column is a list of plain values, an array of numbers, or an array of byte strings of digits.
    `rows_at_once` bounds the memory that a long table takes as text.
    """
    with write_atomically(path) as file:
        writer = csv.writer(file)
        writer.writerow(map(_escape_formula, columns))
        for start in range(0, max(map(len, columns.values()), default=0), rows_at_once):
            cells = [
                _format_column(column[start : start + rows_at_once]) for column in columns.values()
            ]
            rows = zip(*cells, strict=True)
            if all(isinstance(column, np.ndarray) for column in columns.values()):
                file.writelines(",".join(row) + "\r\n" for row in rows)  # numbers need no quotes
            else:
                writer.writerows(rows)


def write_records(path: Path, records: Sequence[Mapping[str, Any]]) -> None:
    """Write a CSV file with a row for each mapping, and a column for every key that any has."""
    header = dict.fromkeys(key for record in records for key in record)
    write_csv(path, {key: [record.get(key) for record in records] for key in header})


def _format_column(column: Any) -> list[Any]:
    """Return a column's cells for the CSV writer, with an array's values already as text."""
    if not isinstance(column, np.ndarray):
        return list(map(_escape_formula, column))
    # Formatting is slow and runs share most of their numbers, so each is formatted only once.
    data = np.ma.getdata(column)
    keys = data.view(np.int64) if data.dtype == float else data  # as floats, -0.0 would equal 0.0
    distinct, indices = np.unique(keys, return_inverse=True)
    distinct = distinct.view(data.dtype)
    indices[np.ma.getmaskarray(column)] = len(distinct)  # a masked entry is an empty cell
    to_text = bytes.decode if column.dtype.kind == "S" else repr
    return list(np.array([*map(to_text, distinct.tolist()), ""], object)[indices].tolist())


def _escape_formula(value: Any) -> Any:
    """Put a quote before text that a spreadsheet would run as a formula."""
    is_formula = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
    return f"'{value}" if is_formula else value


def _non_finite_as_text(value: Any) -> Any:
    """Return nested plain data with every NaN and infinity replaced by its text."""
    if isinstance(value, Mapping):
        return {key: _non_finite_as_text(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_non_finite_as_text(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
