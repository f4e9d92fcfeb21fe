"""The JSON and CSV files of a job or a study."""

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
from hgqga.system import replacing

VERSION = 1  # of result.json, summary.json, job.json and sweep.json
SWEEP_WITH_LIMITS = 2  # release 0.2 would rank its infeasible runs by their values

_ROWS_AT_ONCE = 200_000  # bounds the memory that a long table takes as text
_PACKAGES = {  # distribution: module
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
    """The versions of Python and of the packages that this job has used."""
    used = [package for package, module in _PACKAGES.items() if module in sys.modules]
    return {"python": platform.python_version(), **{name: _version(name) for name in used}}


_version = functools.cache(metadata.version)  # each reads a package's whole description


def write_json(path: Path, content: Mapping[str, Any], *, strict: bool = True) -> None:
    """Write a versioned file. Strict JSON has no NaN or infinity, so they become text."""
    document = {"format": f"hgqga-{path.stem}", "version": VERSION, **content}
    with replacing(path) as file:
        json.dump(_finite(document) if strict else document, file, indent=2, ensure_ascii=False)
        file.write("\n")


def read_json(path: Path) -> dict[str, Any]:
    """Read a versioned file of ours."""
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


def write_csv(path: Path, columns: Mapping[str, Any]) -> None:
    """Write a table in which text stays text in a spreadsheet.

    A column is a list of plain values, or an array of numbers or of digits as bytes.
    """
    with replacing(path) as file:
        writer = csv.writer(file)
        writer.writerow(map(_inert, columns))
        for start in range(0, max(map(len, columns.values()), default=0), _ROWS_AT_ONCE):
            cells = [_cells(column[start : start + _ROWS_AT_ONCE]) for column in columns.values()]
            rows = zip(*cells, strict=True)
            if all(isinstance(column, np.ndarray) for column in columns.values()):
                file.writelines(",".join(row) + "\r\n" for row in rows)  # numbers need no quotes
            else:
                writer.writerows(rows)


def write_records(path: Path, records: Sequence[Mapping[str, Any]]) -> None:
    """Write a row for each mapping, under the union of their keys."""
    header = dict.fromkeys(key for record in records for key in record)
    write_csv(path, {key: [record.get(key) for record in records] for key in header})


def _cells(column: Any) -> list[Any]:
    """Spelling numbers is slow and runs share most of theirs, so each is spelt once."""
    if not isinstance(column, np.ndarray):
        return list(map(_inert, column))
    data = np.ma.getdata(column)
    keys = data.view(np.int64) if data.dtype == float else data  # as floats, -0.0 would equal 0.0
    distinct, places = np.unique(keys, return_inverse=True)
    distinct = distinct.view(data.dtype)
    places[np.ma.getmaskarray(column)] = len(distinct)  # a masked entry is an empty cell
    spell = bytes.decode if column.dtype.kind == "S" else repr
    return list(np.array([*map(spell, distinct.tolist()), ""], object)[places].tolist())


def _inert(value: Any) -> Any:
    formula = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
    return f"'{value}" if formula else value


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
