"""`prior=`: evaluations that were made before the call."""

import hashlib
import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats
from hgqga.problems.space import Space
from hgqga.problems.table import read_evaluations


@dataclass(frozen=True, eq=False)
class Prior:
    """Points (k, d) of the space, and their values (k,) in the user's sign. NaN marks a failure."""

    x: Floats
    fun: Floats

    @classmethod
    def of(cls, given: Any, space: Space) -> "Prior | None":
        """Check a pair of arrays, a result, its history or a table's path. None if it is empty."""
        if given is None or isinstance(given, Prior):
            return given
        if isinstance(given, str | os.PathLike):
            given = read_evaluations(checks.path("prior", given), space)
        x, fun = _arrays(getattr(given, "history", given), space)
        x = space.snapped(x)
        inside = space.holds(x)
        if left_out := len(x) - np.count_nonzero(inside):
            checks.warn(
                f"{left_out:,} of the {len(x):,} rows of prior are left out, since they lie "
                "outside the bounds"
                + " or between an integer variable's values"
                * bool(space.whole.any())
            )
        return cls(x[inside], fun[inside]) if inside.any() else None

    @cached_property
    def summary(self) -> str:
        """Text that tells two priors apart."""
        table = np.column_stack([self.x, self.fun])
        digest = hashlib.sha256(np.where(np.isnan(table), np.nan, table).tobytes()).hexdigest()
        return f"{len(table):,} rows, {digest[:12]}"


def _floats(given: Any) -> Floats:
    if np.iscomplexobj(given):
        raise TypeError("a complex number")
    return np.array(np.ma.filled(np.ma.array(given, dtype=float), np.nan))


def _arrays(given: Any, space: Space) -> tuple[Floats, Floats]:
    variables = len(space.low)
    rule = (
        f"prior must be (x, fun) with the shapes (k, {variables}) and (k,), or a result's history"
    )
    if hasattr(given, "x") and hasattr(given, "fun") and not hasattr(given, "columns"):
        given = given.x, given.fun
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise checks.BadType(f"{rule}; got {checks.shown(given)}")
    try:
        x, fun = map(_floats, given)
    except (TypeError, ValueError, OverflowError) as error:
        raise checks.BadType(f"{rule}, of real numbers; got {error}") from None
    count = fun.size
    flat = x.ndim < 2 and x.size == count * variables and (variables == 1 or count <= 1)
    if not (flat or x.shape == (count, variables)) or (fun.ndim > 1 and count not in fun.shape):
        raise checks.BadValue(f"{rule}; got {x.shape} and {fun.shape}")
    x = x.reshape(count, variables)
    for row in np.flatnonzero(np.isnan(x).any(axis=1)):
        raise checks.BadValue(
            f"a point of prior must be numbers, got {checks.shown(x[row])} in row {row}"
        )
    return x, fun.ravel()
