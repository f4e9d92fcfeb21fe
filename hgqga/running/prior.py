"""`prior=`: evaluations that were made before the call."""

import hashlib
import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats
from hgqga.problems import table
from hgqga.problems.space import Space

_AS_PAIRS = "If you have (x, value) pairs, pass tuple(map(list, zip(*pairs)))"


@dataclass(frozen=True, eq=False)
class Prior:
    """Points (k, d) of the space, and their values (k,) in the user's sign. NaN marks a failure."""

    x: Floats
    fun: Floats

    @classmethod
    def of(cls, given: Any, space: Space) -> "Prior | None":
        """Check a pair of arrays, a result, its history or a table. None if no row is left."""
        if given is None or isinstance(given, Prior):
            return given
        is_table = isinstance(given, str | os.PathLike) or hasattr(given, "columns")
        if hasattr(given, "columns"):
            given = table.read_frame(given, space)
        elif is_table:
            given = table.read_evaluations(checks.path("prior", given), space)
        x, fun = _arrays(getattr(given, "history", given), space)
        x = space.snapped(x)
        inside = space.holds(x)
        if left_out := np.count_nonzero(~inside):
            between = " or between an integer variable's values" if space.whole.any() else ""
            checks.warn(
                f"{left_out:,} of the {len(x):,} rows of prior are left out, since they lie "
                f"outside the bounds{between}"
            )
        # In a table, an empty cell may as well be a value that nobody has filled in.
        failed = np.count_nonzero(np.isnan(fun[inside]))
        usable = np.count_nonzero(inside) - failed
        if not len(x) or (failed and (is_table or not usable)):
            rest = f". The {failed:,} without a value count as failed evaluations" if failed else ""
            checks.warn(f"prior has {usable:,} usable rows of {len(x):,}{rest}")
        return cls(x[inside], fun[inside]) if inside.any() else None

    @cached_property
    def summary(self) -> str:
        """Text that tells two priors apart."""
        rows = np.column_stack([self.x, self.fun])
        digest = hashlib.sha256(np.where(np.isnan(rows), np.nan, rows).tobytes()).hexdigest()
        return f"{len(rows):,} rows, {digest[:12]}"


def _floats(given: Any) -> Floats:
    if np.iscomplexobj(given):
        raise TypeError("a complex number")
    return np.array(np.ma.filled(np.ma.array(given, dtype=float), np.nan))


def _arrays(given: Any, space: Space) -> tuple[Floats, Floats]:
    variables = len(space.low)
    rule = (
        f"prior must be (x, fun) with the shapes (k, {variables}) and (k,), a result's history or "
        "a table"
    )
    if hasattr(given, "x") and hasattr(given, "fun"):
        given = given.x, given.fun
    advice = f". {_AS_PAIRS}" if _looks_like_pairs(given) else ""
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise checks.BadType(f"{rule}; got {checks.shown(given)}{advice}")
    try:
        x, fun = map(_floats, given)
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
    return x, fun.ravel()


def _looks_like_pairs(given: Any) -> bool:
    """Whether it is several items of two, other than the tuple of two lists that is asked for."""
    if not isinstance(given, tuple | list) or not given:
        return False
    if isinstance(given, tuple) and len(given) == 2 and not isinstance(given[0], tuple):
        return False
    return all(isinstance(item, tuple | list) and len(item) == 2 for item in given)
