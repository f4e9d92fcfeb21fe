"""Several points by name, as users give them: a list of dicts, a dict of columns or a DataFrame."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.problems.space import Space
from hgqga.problems.variables import entries, is_sequence


def records(label: str, given: Any) -> list[Mapping[Any, Any]] | None:
    """A mapping for each row, or None if `given` has no names. One mapping may be one row."""
    if isinstance(given, Mapping):
        columns = [entries(column) for column in given.values()]
        if len(set(map(len, columns))) > 1:
            lengths = dict(zip(given, map(len, columns), strict=True))
            raise checks.BadValue(
                f"the columns of {label} must be of one length, got {checks.shown(lengths)}"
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
    return np.reshape([space.coordinates(label, row) for row in rows], (-1, len(space.names)))
