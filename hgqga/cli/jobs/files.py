"""The JSON and CSV files of a job."""

import csv
import functools
import io
import json
import math
import os
import platform
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from hgqga import checks

VERSION = 1  # of result.json, summary.json and job.json

_CELLS_AT_ONCE = 2_000_000  # bounds the memory that a long table takes as text
_PACKAGES = {  # distribution: module
    "hgqga": "hgqga",
    "numpy": "numpy",
    "scipy": "numpy",  # always named: it may be loaded only later
    "hydra-core": "hydra",
    "pennylane": "pennylane",
    "pennylane-qiskit": "pennylane_qiskit",
    "cirq-core": "cirq",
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
    with _replacing(path) as file:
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
    if document.get("version") != VERSION:
        raise checks.BadValue(
            f"{path} has format version {document.get('version')}, and this release reads "
            f"{VERSION}: upgrade hgqga"
        )
    return document


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table in which text stays text in a spreadsheet."""
    with _replacing(path) as file:
        writer = csv.writer(file)
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)


def write_records(path: Path, records: Sequence[Mapping[str, Any]]) -> None:
    """Write a row for each mapping, under the union of their keys."""
    header = list(dict.fromkeys(key for record in records for key in record))
    write_csv(path, header, ([record.get(key) for key in header] for record in records))


def write_columns(path: Path, header: Sequence[str], columns: Sequence[Any]) -> None:
    """Write what `write_csv` would, many times faster, from arrays.

    A column is an array of numbers or of digits as bytes, with an empty cell where it is masked;
    a matrix, whose rows become lists; or one plain value for every row.
    """
    arrays = [column for column in columns if isinstance(column, np.ndarray)]
    count = len(arrays[0])
    step = max(1, _CELLS_AT_ONCE // sum(math.prod(array.shape[1:]) for array in arrays))
    ends = [","] * (len(columns) - 1) + ["\r\n"]
    with _replacing(path) as file:
        csv.writer(file).writerow(map(_inert, header))
        for start in range(0, count, step):
            cells = np.empty((min(step, count - start), len(columns)), object)
            for place, (column, end) in enumerate(zip(columns, ends, strict=True)):
                if isinstance(column, np.ndarray):
                    cells[:, place] = _cells(column[start : start + step], end)
                else:
                    cells[:, place] = _cell(column) + end
            file.write("".join(cells.ravel().tolist()))


def _cells(column: NDArray[Any], end: str) -> NDArray[np.object_]:
    """Each distinct value is spelt once: that is the slow part, and runs share most of theirs."""
    if column.ndim == 2:
        quote = '"' * (column.shape[1] > 1)
        parts = zip(*(_cells(each, "").tolist() for each in column.T), strict=True)
        return np.array([f"{quote}[{', '.join(row)}]{quote}{end}" for row in parts], object)
    values = np.ma.getdata(column)
    if values.dtype.kind == "S" and values.itemsize <= 8:  # as numbers they sort faster
        values = values.astype("S8")
    # By their bits, which tell 0.0 from -0.0.
    keys, places = np.unique(
        values.view(np.int64) if values.itemsize == 8 else values, return_inverse=True
    )
    spell = bytes.decode if values.dtype.kind == "S" else repr
    texts = [spell(value) + end for value in keys.view(values.dtype).tolist()]
    places[np.ma.getmaskarray(column)] = len(texts)
    return np.array([*texts, end], object)[places]


def _cell(value: Any) -> str:
    line = io.StringIO()
    csv.writer(line).writerow([_inert(value), None])  # an empty cell on its own would be quoted
    return line.getvalue().removesuffix(",\r\n")


def _inert(value: Any) -> Any:
    formula = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
    return f"'{value}" if formula else value


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def _replacing(path: Path) -> Iterator[TextIO]:
    """A kill in mid-write leaves the old file, or none, and never half of the new one."""
    draft = path.with_name(f"{path.name}.tmp")
    with draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
