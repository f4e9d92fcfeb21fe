"""The variables of a problem: their bounds, kinds and names."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats, Mask

MAX_VARIABLES = 10_000
MAX_INTEGER = 1e15  # float64 still holds every whole number between any two such bounds


@dataclass(frozen=True, eq=False)
class Space:
    """A box of real and integer variables. One whose bounds are equal is fixed."""

    low: Floats
    high: Floats
    whole: Mask
    names: tuple[str, ...]

    @classmethod
    def of(
        cls, bounds: Any, integrality: Any = None, names: Sequence[str] | None = None
    ) -> "Space":
        """Check the bounds as users give them: pairs, one bare pair, or SciPy's `Bounds`.

        >>> Space.of([(0, 1), (5, -5)])
        Traceback (most recent call last):
        hgqga.checks.BadValue: the low bound of variable x[1] must not be above the high one, got (5, -5)
        """  # noqa: E501
        pairs = _pairs(bounds)
        if names is None:
            names = ["x"] if len(pairs) == 1 else [f"x[{i}]" for i in range(len(pairs))]
            labels = [f"x[{i}]" for i in range(len(pairs))]
        else:
            labels = list(names)
        whole = _kinds(integrality, len(pairs))
        edges = [_interval(*variable) for variable in zip(labels, pairs, whole, strict=True)]
        low, high = np.array(edges).T + 0.0
        return cls(low, high, whole, tuple(names))

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """A (low, high) pair for each variable."""
        return list(zip(self.low.tolist(), self.high.tolist(), strict=True))

    @cached_property
    def free(self) -> Mask:
        """Marks the variables that can move."""
        return self.low < self.high

    def embed(self, points: Floats) -> Floats:
        """Points over all variables, from points over the free ones."""
        if points.shape[-1] == len(self.low):
            return points
        full = np.tile(self.low, (*points.shape[:-1], 1))
        full[..., self.free] = points
        return full

    def point(self, label: str, given: Any) -> Floats:
        """Check that `given` is a point of this space."""
        values = list(given) if _is_sequence(given) else [given]
        if len(values) != len(self.low):
            raise checks.BadValue(
                f"{label} must have one value for each of the {len(self.low)} variable(s), "
                f"got {checks.shown(given)}"
            )
        point = np.empty(len(values))
        for i, name in enumerate(self.names):
            point[i] = checks.real(f"{name} in {label}", values[i], self.low[i], self.high[i])
            if self.whole[i] and not point[i].is_integer():
                raise checks.BadValue(f"{name} in {label} must be a whole number, got {point[i]}")
        return point + 0.0


def _is_sequence(value: object) -> bool:
    if isinstance(value, str | bytes | Mapping | set | frozenset):
        return False
    return hasattr(value, "__iter__") and getattr(value, "ndim", 1) > 0


def _pairs(bounds: Any) -> list[Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    if not _is_sequence(bounds):
        raise checks.BadType(
            f"bounds must be a (low, high) pair for each variable, got {checks.shown(bounds)}"
        )
    pairs = bounds if isinstance(bounds, Sequence | np.ndarray) else list(bounds)
    if len(pairs) == 0:
        raise checks.BadValue("bounds must describe at least one variable, got an empty sequence")
    checks.whole("the number of variables", len(pairs), 1, MAX_VARIABLES)
    return [pairs] if not any(_is_sequence(pair) for pair in pairs) else list(pairs)


def _kinds(integrality: Any, count: int) -> Mask:
    if integrality is None:
        return np.zeros(count, bool)
    flags = list(integrality) if _is_sequence(integrality) else [integrality]
    if len(flags) not in (1, count):
        raise checks.BadValue(
            f"integrality must have one entry for each of the {count} variable(s), "
            f"got {checks.shown(integrality)}"
        )
    return np.resize([checks.flag("an entry of integrality", flag) for flag in flags], count)


def _interval(name: str, pair: Any, whole: bool) -> tuple[float, float]:
    edges = tuple(pair) if _is_sequence(pair) else ()
    if len(edges) != 2:
        raise checks.BadValue(
            f"the bounds of variable {name} must be a (low, high) pair, got {checks.shown(pair)}"
        )
    limit = MAX_INTEGER if whole else math.inf
    low = checks.real(f"the low bound of variable {name}", edges[0], -limit, limit)
    high = checks.real(f"the high bound of variable {name}", edges[1], -limit, limit)
    got = f"got ({checks.shown(edges[0])}, {checks.shown(edges[1])})"
    if low > high:
        raise checks.BadValue(
            f"the low bound of variable {name} must not be above the high one, {got}"
        )
    if not whole:
        return low, high
    if math.ceil(low) > math.floor(high):
        raise checks.BadValue(f"the bounds of integer variable {name} hold no whole number, {got}")
    return float(math.ceil(low)), float(math.floor(high))
