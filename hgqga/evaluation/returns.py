"""Reads what an objective returns: a real number for each point, or a mapping with outputs too."""

import math
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats
from hgqga.problems.constraints import Limits

# One point's value and outputs, or arrays of those for many points. An output that was not a
# number is None.
ValueAndOutputs = tuple[Any, dict[str, Any]]

_NOT_SEQUENCES = (str, bytes, bytearray, Mapping, Set)
_VALUES_BEFORE_WARNING = 3  # of a missing output, since an objective may omit one now and then


class BadReturn(checks.BadValue, checks.BadType):
    """The objective returned something that is not a real number."""


def read_one(returned: Any, x: Floats) -> ValueAndOutputs:
    """Read the value and the outputs from what the objective returned for the point `x`."""
    if not _has_fun_key(returned):
        return _read_value(returned, x), {}
    outputs = {
        name: math.nan if output is None else _as_number(output)
        for name, output in _output_items(returned)
    }
    return _read_value(returned["fun"], x), outputs


def read_many(returned: Any, points: Floats) -> ValueAndOutputs:
    """Read the values and outputs from what was returned for `points` (count, variables).

    That may be a sequence of numbers, a mapping of such sequences, or a sequence of mappings.
    """
    if _has_fun_key(returned):
        outputs = {name: _read_output(column, points) for name, column in _output_items(returned)}
        return _read_values(returned["fun"], points), outputs
    is_listed = isinstance(returned, list | tuple) or getattr(returned, "dtype", None) == "O"
    rows = list(returned) if is_listed and np.iterable(returned) else []
    if len(rows) == len(points) and any(map(_has_fun_key, rows)):
        return join_points(map(read_one, rows, points))
    return _read_values(returned, points), {}


def join_points(of_points: Iterable[ValueAndOutputs]) -> ValueAndOutputs:
    """Combine the values and outputs of single points into arrays, with NaN for missing outputs."""
    values, rows = zip(*of_points, strict=True)
    names = dict.fromkeys(name for row in rows for name in row)
    columns = {name: [row.get(name) for row in rows] for name in names}
    return np.array(values), {
        name: np.array(column, float) if set(column) != {None} else None
        for name, column in columns.items()
    }


def _has_fun_key(returned: Any) -> bool:
    """Return True for a mapping, a Series or a table that has the key `fun`."""
    return hasattr(returned, "keys") and "fun" in returned


def _output_items(returned: Any) -> list[tuple[str, Any]]:
    return [(str(key), output) for key, output in returned.items() if key != "fun"]


def _read_output(returned: Any, points: Floats) -> Floats | None:
    """Read one output for many points, or return None if it is not one number for each."""
    if isinstance(returned, list | tuple):
        returned = [math.nan if item is None else item for item in returned]
    try:
        return _read_values(returned, points)
    except BadReturn:
        return None


def _hint_for_mapping(returned: Any) -> str:
    rows = returned if isinstance(returned, list | tuple) else [returned]
    if any(isinstance(row, Mapping) for row in rows):
        return ". A mapping must have the value under the key 'fun'"
    return ""


def _read_value(returned: Any, x: Floats) -> float:
    """Read the number that was returned for the point `x`, or raise `BadReturn`."""
    if isinstance(returned, float):
        return returned
    number = _as_number(returned)
    if number is None:
        raise BadReturn(
            f"the objective must return one real number, got {checks.quote(returned)} "
            f"for x = {checks.quote(x)}{_hint_for_mapping(returned)}"
        )
    return number


def _read_values(returned: Any, points: Floats) -> Floats:
    """Read one number for each of `points` (count, variables), or raise `BadReturn`."""
    count = len(points)
    returned = _table_as_array(returned)
    if type(returned) is np.ndarray and returned.dtype.kind in "fiub":
        if returned.size == count and (count == 1 or count in returned.shape):
            return returned.astype(float, copy=False).ravel()
    elif count == 1:
        return np.array([_read_value(returned, points[0])])
    elif (items := _as_list(returned)) is not None and len(items) == count:
        return np.array([_read_value(item, x) for item, x in zip(items, points, strict=True)])
    shape = f" of shape {returned.shape}" if isinstance(returned, np.ndarray) else ""
    raise BadReturn(
        f"there must be one real number for each of the {count} point(s), "
        f"got {checks.quote(returned)}{shape} for x = {checks.quote(points[:13])}"
        + _hint_for_mapping(returned)
    )


def _table_as_array(returned: Any) -> Any:
    """Convert a table or a matrix to a plain array, since iterating would not give its cells."""
    if hasattr(returned, "columns") or isinstance(returned, np.matrix):
        return np.asarray(returned)
    return returned


def _as_list(returned: Any) -> list[Any] | None:
    """Return the items of a sequence, a single row or a single column, or else None."""
    if isinstance(returned, _NOT_SEQUENCES) or getattr(returned, "ndim", 1) == 0:
        return None
    if getattr(returned, "ndim", 1) > 1 and hasattr(returned, "squeeze"):
        returned = returned.squeeze()
    while isinstance(returned, list | tuple) and len(returned) == 1:  # a table of one row
        returned = returned[0]
        if isinstance(returned, _NOT_SEQUENCES) or getattr(returned, "ndim", 1) == 0:
            return None
    return list(returned) if hasattr(returned, "__iter__") else None


def _as_number(value: Any) -> float | None:
    """Return the one real number that a value holds, however it is wrapped, or else None."""
    while isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    value = _table_as_array(value)
    if type(value).__name__ == "NAType":  # pandas' missing value
        return math.nan
    if np.ma.isMaskedArray(value) and value.size == 1 and np.ma.is_masked(value):
        return math.nan
    if not isinstance(value, list | tuple) and hasattr(value, "shape"):  # any library's array
        if math.prod(value.shape) != 1:
            return None
        value = value.item() if hasattr(value, "item") else np.asarray(value).item()
    if isinstance(value, str | bytes | complex | np.complexfloating):
        return None
    try:
        return float(value) if hasattr(value, "__float__") else None
    except OverflowError:  # an integer beyond float64
        return math.inf if value > 0 else -math.inf
    except (TypeError, ValueError):
        return None


class OutputCheck:
    """Warns if an objective's extra outputs are not numbers, or one that has a limit is missing."""

    def __init__(self, limits: Limits) -> None:
        self._limits, self._values_seen = limits, 0
        self._names_seen: dict[str, None] = {}
        self._dropped: set[str] = set()

    def check(self, values: Floats | float, kept: Iterable[str], dropped: Iterable[str]) -> None:
        """Warn of faults in the extra outputs that came with new objective `values`.

        Each name in `dropped` gets one warning that it is not a number. `kept` names the other
        outputs. There is also a warning if the first three values all lack an output that has a
        limit.
        """
        if new := [name for name in dropped if name not in self._dropped]:
            self._dropped.update(new)
            checks.warn(f"the outputs {new} are not kept, since they are not one number a point")
        if self._limits and self._values_seen < _VALUES_BEFORE_WARNING:
            self._names_seen |= dict.fromkeys(kept)
            self._values_seen += int(np.count_nonzero(~np.isnan(values)))
            if self._values_seen >= _VALUES_BEFORE_WARNING and (
                message := self._limits.missing_output_message(self._names_seen)
            ):
                checks.warn(f"no point is feasible so far. {message}")
