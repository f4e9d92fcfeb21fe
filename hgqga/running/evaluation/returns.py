"""What an objective may return: one real number for each point, or a mapping with outputs too."""

import math
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats

_NO_SEQUENCE = (str, bytes, bytearray, Mapping, Set)

# One point's value and outputs, or arrays of those of many. An output that is no number is None.
Reading = tuple[Any, dict[str, Any]]


class BadReturn(checks.BadValue, checks.BadType):
    """The objective returned something that is not a real number."""


def one_reading(returned: Any, x: Floats) -> Reading:
    """The value and the further outputs that came back for the point `x`."""
    if not _has_names(returned):
        return one_value(returned, x), {}
    outputs = {name: math.nan if own is None else _number(own) for name, own in _others(returned)}
    return one_value(returned["fun"], x), outputs


def many_readings(returned: Any, points: Floats) -> Reading:
    """The same for `points`, from a mapping of arrays or from a sequence of mappings."""
    if _has_names(returned):
        outputs = {name: _output(own, points) for name, own in _others(returned)}
        return many_values(returned["fun"], points), outputs
    is_listed = isinstance(returned, list | tuple) or getattr(returned, "dtype", None) == "O"
    rows = list(returned) if is_listed and np.iterable(returned) else []
    if len(rows) == len(points) and any(map(_has_names, rows)):
        return joined(map(one_reading, rows, points))
    return many_values(returned, points), {}


def joined(readings: Iterable[Reading]) -> Reading:
    """The readings of single points as one."""
    values, each = zip(*readings, strict=True)
    names = dict.fromkeys(name for own in each for name in own)
    columns = {name: [own.get(name) for own in each] for name in names}
    return np.array(values), {
        name: np.array(column, float) if set(column) != {None} else None
        for name, column in columns.items()
    }


def _has_names(returned: Any) -> bool:
    """Whether it is a mapping, a Series or a table with the key `fun`."""
    return hasattr(returned, "keys") and "fun" in returned


def _others(returned: Any) -> list[tuple[str, Any]]:
    return [(str(key), own) for key, own in returned.items() if key != "fun"]


def _output(returned: Any, points: Floats) -> Floats | None:
    if isinstance(returned, list | tuple):
        returned = [math.nan if each is None else each for each in returned]
    try:
        return many_values(returned, points)
    except BadReturn:
        return None


def _advice(returned: Any) -> str:
    rows = returned if isinstance(returned, list | tuple) else [returned]
    is_mapping = any(isinstance(row, Mapping) for row in rows)
    return ". A mapping must have the value under the key 'fun'" * is_mapping


def one_value(returned: Any, x: Floats) -> float:
    """The number that came back for the point `x`."""
    if isinstance(returned, float):
        return returned
    number = _number(returned)
    if number is None:
        raise BadReturn(
            f"the objective must return one real number, got {checks.shown(returned)} "
            f"for x = {checks.shown(x)}{_advice(returned)}"
        )
    return number


def many_values(returned: Any, points: Floats) -> Floats:
    """The numbers that came back for `points`, whose shape is (S, d)."""
    count = len(points)
    returned = _without_labels(returned)
    if type(returned) is np.ndarray and returned.dtype.kind in "fiub":
        if returned.size == count and (count == 1 or count in returned.shape):
            return returned.astype(float, copy=False).ravel()
    elif count == 1:
        return np.array([one_value(returned, points[0])])
    elif (items := _items(returned)) is not None and len(items) == count:
        return np.array([one_value(item, x) for item, x in zip(items, points, strict=True)])
    shape = f" of shape {returned.shape}" if isinstance(returned, np.ndarray) else ""
    raise BadReturn(
        f"there must be one real number for each of the {count} point(s), "
        f"got {checks.shown(returned)}{shape} for x = {checks.shown(points[:13])}"
        + _advice(returned)
    )


def _without_labels(returned: Any) -> Any:
    """A table's cells, and a matrix's. To iterate over them would give labels, columns or rows."""
    if hasattr(returned, "columns") or isinstance(returned, np.matrix):
        return np.asarray(returned)
    return returned


def _items(returned: Any) -> list[Any] | None:
    if isinstance(returned, _NO_SEQUENCE) or getattr(returned, "ndim", 1) == 0:
        return None
    if getattr(returned, "ndim", 1) > 1 and hasattr(returned, "squeeze"):
        returned = returned.squeeze()
    while isinstance(returned, list | tuple) and len(returned) == 1:  # a table of one row
        returned = returned[0]
        if isinstance(returned, _NO_SEQUENCE) or getattr(returned, "ndim", 1) == 0:
            return None
    return list(returned) if hasattr(returned, "__iter__") else None


def _number(value: Any) -> float | None:
    while isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    value = _without_labels(value)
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
