"""Reads `prior=`: evaluations that were made before the call, as arrays, a result or a table."""

import contextlib
import hashlib
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats, Outputs, select_outputs
from hgqga.problems import table
from hgqga.problems.problem import Problem
from hgqga.problems.space import Space

_AS_PAIRS = "If you have (x, value) pairs, pass tuple(map(list, zip(*pairs)))"


@dataclass(frozen=True, eq=False)
class Prior:
    """Points (k, variables) and values (k,) that the user evaluated before. NaN is a failure."""

    x: Floats
    fun: Floats
    outputs: Outputs = field(default_factory=dict)

    @classmethod
    def of(cls, given: Any, problem: Problem) -> "Prior | None":
        """Read a pair of arrays, a result, a history or a table. Return None if no row is left.

        Rows that lie outside the problem's space or violate its constraints are left out.
        """
        if given is None or isinstance(given, Prior):
            return given
        space, constraints, limits = problem.space, problem.constraints, problem.limits
        from_table = _read_table(given, space, limits)
        x, fun, outputs = from_table or _read_arrays(getattr(given, "history", given), space)
        lacking = [name for name in limits if name not in outputs]
        if lacking and not np.isnan(fun).all():
            raise checks.BadValue(
                f"prior lacks the limited output {lacking[0]!r}, so none of its rows could be "
                f"feasible. Give (x, {{'fun': ..., {lacking[0]!r}: ...}}), or such a column"
            )
        x = space.snap(x)
        inside = space.contains(x)
        if left_out := np.count_nonzero(~inside):
            kind = "a variable's" if space.grids else "an integer variable's"
            between = f" or between {kind} values" if space.grids or space.whole.any() else ""
            checks.warn(
                f"{left_out:,} of the {len(x):,} rows of prior are left out, since they lie "
                f"outside the bounds{between}"
            )
        if constraints and (violating := constraints.violation(x[inside]) > 0).any():
            inside[inside.copy()] = ~violating
            checks.warn(
                f"{violating.sum():,} of the {len(x):,} rows of prior are left out, since they "
                "violate the constraints"
            )
        # In a table, an empty cell may as well be a value that nobody has filled in.
        failed = np.count_nonzero(np.isnan(fun[inside]))
        usable = np.count_nonzero(inside) - failed
        if not len(x) or (failed and (from_table or not usable)):
            rest = f". The {failed:,} without a value count as failed evaluations" if failed else ""
            checks.warn(f"prior has {usable:,} usable rows of {len(x):,}{rest}")
        return (
            cls(x[inside], fun[inside], select_outputs(outputs, inside)) if inside.any() else None
        )

    @cached_property
    def summary(self) -> str:
        """The number of rows and a hash of them, so that a journal can notice a changed prior."""
        cells = np.column_stack([self.x, self.fun, *(v for _, v in sorted(self.outputs.items()))])
        digest = hashlib.sha256(np.where(np.isnan(cells), np.nan, cells).tobytes()).hexdigest()
        return f"{len(cells):,} rows, {digest[:12]}"


def _read_table(given: Any, space: Space, limits: Collection[str]) -> table.Evaluations | None:
    """Read points, values and the outputs named in `limits` from a CSV file or another table.

    Return None if `given` is not a table.
    """
    if isinstance(given, str | os.PathLike):
        return table.read_evaluations(checks.path("prior", given), space, limits)
    if hasattr(given, "columns"):
        return table.read_frame(given, space, limits)
    if hasattr(given, "fun") or _is_pair_of_mappings(given):  # SciPy's result is a mapping too
        return None
    records = table.to_records("prior", given)
    return None if records is None else table.read_records(records, space, limits)


def _is_pair_of_mappings(given: Any) -> bool:
    """Return True for (x, fun) with a mapping for each, as opposed to two rows of a table."""
    if not isinstance(given, tuple | list) or len(given) != 2:
        return False
    x, fun = given
    return isinstance(x, Mapping) and isinstance(fun, Mapping) and x.keys().isdisjoint(fun)


def _as_floats(given: Any) -> Floats:
    if np.iscomplexobj(given):
        raise TypeError("a complex number")
    return np.array(np.ma.filled(np.ma.array(given, dtype=float), np.nan))


def _read_arrays(given: Any, space: Space) -> table.Evaluations:
    """Read the points, values and outputs from (x, fun), or from an object with those names."""
    variables = len(space.low)
    rule = (
        f"prior must be (x, fun) with the shapes (k, {variables}) and (k,), a result's history or "
        "a table"
    )
    if hasattr(given, "x") and hasattr(given, "fun"):
        given = _points_of(given, space), {**getattr(given, "outputs", {}), "fun": given.fun}
    advice = f". {_AS_PAIRS}" if _looks_like_pairs(given) else ""
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise checks.BadType(f"{rule}; got {checks.quote(given)}{advice}")
    points, values = table.to_points("prior", given[0], space), _values_by_name(given[1])
    try:
        x, fun = _as_floats(points), _as_floats(values.pop("fun"))
    except (TypeError, ValueError, OverflowError) as error:
        raise checks.BadType(f"{rule}, of real numbers; got {error}{advice}") from None
    count = fun.size
    flat = x.ndim < 2 and x.size == count * variables and (variables == 1 or count <= 1)
    if not (flat or x.shape == (count, variables)) or (fun.ndim > 1 and count not in fun.shape):
        raise checks.BadValue(f"{rule}; got {x.shape} and {fun.shape}{advice}")
    if advice and flat:
        checks.warn(f"prior is read as x = {x.tolist()} with the values {fun.tolist()}{advice}")
    x = x.reshape(count, variables)
    for row in np.flatnonzero(np.isnan(x).any(axis=1)):
        raise checks.BadValue(
            f"a point of prior must be numbers, got {checks.quote(x[row])} in row {row}"
        )
    outputs = {}
    for name, output in values.items():
        with contextlib.suppress(TypeError, ValueError):  # as in a run, only numbers are kept
            outputs[name] = _as_floats(output).reshape(count)
    return x, fun.ravel(), outputs


def _points_of(history: Any, space: Space) -> Any:
    """Return a history's points: as columns by name if both sides have names, or as an array.

    Names are preferred because the history's variables may be in another order.
    """
    its_space = getattr(history, "_space", None)
    by_name = its_space and its_space.is_named and (space.by_name or space.has_text)
    return history.params if by_name else history.x


def _values_by_name(values: Any) -> dict[str, Any]:
    """Convert earlier objective results to a dict of columns, with the values under "fun".

    They may be a list of numbers, a list of dicts, or a dict of columns already.
    """
    if isinstance(values, list | tuple) and any(isinstance(row, Mapping) for row in values):
        rows = [row if isinstance(row, Mapping) else {"fun": row} for row in values]
        names = dict.fromkeys(name for row in rows for name in row)
        values = {name: [row.get(name, np.nan) for row in rows] for name in names}
    if isinstance(values, Mapping) and "fun" not in values:
        raise checks.BadValue(f"the values of prior need the key 'fun', got {list(values)}")
    return dict(values.items()) if hasattr(values, "keys") and "fun" in values else {"fun": values}


def _looks_like_pairs(given: Any) -> bool:
    """Return True if the user seems to have given (x, value) pairs in place of (x, fun)."""
    if not isinstance(given, tuple | list) or not given:
        return False
    if isinstance(given, tuple) and len(given) == 2 and not isinstance(given[0], tuple):
        return False
    return all(isinstance(item, tuple | list) and len(item) == 2 for item in given)
