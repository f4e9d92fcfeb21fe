"""`prior=`: evaluations that were made before the call."""

import contextlib
import hashlib
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats
from hgqga.problems import rows, table
from hgqga.problems.constraints import Constraints
from hgqga.problems.space import Space
from hgqga.running.history import Outputs, taken

_AS_PAIRS = "If you have (x, value) pairs, pass tuple(map(list, zip(*pairs)))"


@dataclass(frozen=True, eq=False)
class Prior:
    """Points (k, d) of the space, and their values (k,) in the user's sign. NaN marks a failure."""

    x: Floats
    fun: Floats
    outputs: Outputs = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        given: Any,
        space: Space,
        constraints: Constraints | None = None,
        limits: Collection[str] = (),
    ) -> "Prior | None":
        """Check a pair of arrays, a result, its history or a table. None if no row is left."""
        if given is None or isinstance(given, Prior):
            return given
        tabled = _table(given, space, limits)
        x, fun, outputs = tabled or _arrays(getattr(given, "history", given), space)
        lacking = [name for name in limits if name not in outputs]
        if lacking and not np.isnan(fun).all():
            raise checks.BadValue(
                f"prior lacks the limited output {lacking[0]!r}, so none of its rows could be "
                f"feasible. Give (x, {{'fun': ..., {lacking[0]!r}: ...}}), or such a column"
            )
        x = space.snapped(x)
        inside = space.holds(x)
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
        if not len(x) or (failed and (tabled or not usable)):
            rest = f". The {failed:,} without a value count as failed evaluations" if failed else ""
            checks.warn(f"prior has {usable:,} usable rows of {len(x):,}{rest}")
        return cls(x[inside], fun[inside], taken(outputs, inside)) if inside.any() else None

    @cached_property
    def summary(self) -> str:
        """Text that tells two priors apart."""
        cells = np.column_stack([self.x, self.fun, *(v for _, v in sorted(self.outputs.items()))])
        digest = hashlib.sha256(np.where(np.isnan(cells), np.nan, cells).tobytes()).hexdigest()
        return f"{len(cells):,} rows, {digest[:12]}"


def _table(given: Any, space: Space, limits: Collection[str]) -> table.Columns | None:
    """What `given` holds, if it is a table."""
    if isinstance(given, str | os.PathLike):
        return table.read_evaluations(checks.path("prior", given), space, limits)
    if hasattr(given, "columns"):
        return table.read_frame(given, space, limits)
    if hasattr(given, "fun") or _is_pair_of_mappings(given):  # SciPy's result is a mapping too
        return None
    records = rows.records("prior", given)
    return None if records is None else table.read_records(records, space, limits)


def _is_pair_of_mappings(given: Any) -> bool:
    """Whether it is (x, fun) with a mapping for each, as opposed to two rows."""
    if not isinstance(given, tuple | list) or len(given) != 2:
        return False
    x, fun = given
    return isinstance(x, Mapping) and isinstance(fun, Mapping) and x.keys().isdisjoint(fun)


def _floats(given: Any) -> Floats:
    if np.iscomplexobj(given):
        raise TypeError("a complex number")
    return np.array(np.ma.filled(np.ma.array(given, dtype=float), np.nan))


def _arrays(given: Any, space: Space) -> table.Columns:
    variables = len(space.low)
    rule = (
        f"prior must be (x, fun) with the shapes (k, {variables}) and (k,), a result's history or "
        "a table"
    )
    if hasattr(given, "x") and hasattr(given, "fun"):
        given = _points_of(given, space), {**getattr(given, "outputs", {}), "fun": given.fun}
    advice = f". {_AS_PAIRS}" if _looks_like_pairs(given) else ""
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise checks.BadType(f"{rule}; got {checks.shown(given)}{advice}")
    points, values = rows.coordinates("prior", given[0], space), _by_name(given[1])
    try:
        x, fun = _floats(points), _floats(values.pop("fun"))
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
            f"a point of prior must be numbers, got {checks.shown(x[row])} in row {row}"
        )
    outputs = {}
    for name, output in values.items():
        with contextlib.suppress(TypeError, ValueError):  # as in a run, only numbers are kept
            outputs[name] = _floats(output).reshape(count)
    return x, fun.ravel(), outputs


def _points_of(history: Any, space: Space) -> Any:
    """By name where that is possible: its variables or choices may have been in another order."""
    own = getattr(history, "_space", None)
    by_name = own and own.is_named and (space.by_name or space.has_text)
    return history.params if by_name else history.x


def _by_name(values: Any) -> dict[str, Any]:
    """The values as "fun", and any outputs, from what an objective or a vectorised one returns."""
    if isinstance(values, list | tuple) and any(isinstance(each, Mapping) for each in values):
        each = [own if isinstance(own, Mapping) else {"fun": own} for own in values]
        values = {name: [own.get(name, np.nan) for own in each] for row in each for name in row}
    if isinstance(values, Mapping) and "fun" not in values:
        raise checks.BadValue(f"the values of prior need the key 'fun', got {list(values)}")
    return dict(values.items()) if hasattr(values, "keys") and "fun" in values else {"fun": values}


def _looks_like_pairs(given: Any) -> bool:
    """Whether it is several items of two, other than the tuple of two lists that is asked for."""
    if not isinstance(given, tuple | list) or not given:
        return False
    if isinstance(given, tuple) and len(given) == 2 and not isinstance(given[0], tuple):
        return False
    return all(isinstance(item, tuple | list) and len(item) == 2 for item in given)
