"""`constraints=`: cheap conditions on the variables, in SciPy's forms and known beforehand."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats, Ints, Mask
from hgqga.problems.space import Space
from hgqga.problems.variables import is_sequence

_ULPS = 4 * np.finfo(float).eps  # an inequality's slack, as a share of its terms
_EQUAL = 1e-13  # an equality's, as a share of its values over the box
_PROBES = 16  # points
_AS_A_DICT = "{'type': 'ineq', 'fun': g} keeps g(x) >= 0"


class _Linear:
    """The values `matrix @ x`."""

    def __init__(self, label: str, matrix: Any, space: Space) -> None:
        dense = matrix.toarray() if hasattr(matrix, "toarray") else matrix
        self.matrix = np.array(dense, float, ndmin=2)
        self.size, variables = len(self.matrix), len(space.names)
        if self.matrix.shape[1:] != (variables,) or not np.isfinite(self.matrix).all():
            raise checks.BadValue(
                f"the matrix of {label} must have a column of finite numbers for each of the "
                f"{variables} variable(s), got {checks.shown(self.matrix)}"
            )

    def __call__(self, points: Floats) -> Floats:
        return np.asarray(points @ self.matrix.T)


class _Nonlinear:
    """The values of a user's function, which is called for one point at a time."""

    def __init__(self, label: str, function: Any, args: Sequence[Any], space: Space) -> None:
        if not callable(function):
            raise checks.BadType(f"fun of {label} must be callable, got {checks.shown(function)}")
        self._label, self._function, self._args, self._space = label, function, args, space
        self.size = max(self._at(x).size for x in _probes(space))
        self.matrix = np.zeros((self.size, len(space.names)))  # it has no terms that we know

    def __call__(self, points: Floats) -> Floats:
        values = np.empty((len(points), self.size))
        for row, x in enumerate(points):
            own = self._at(x)
            if own.size != self.size and not (own.size == 1 and np.isnan(own[0])):
                raise self._wrong(f"always return {self.size} number(s)", own, x)
            values[row] = own
        return values

    def _at(self, x: Floats) -> Floats:
        returned = self._function(self._space.argument(x), *self._args)
        try:
            values = np.asarray(returned).ravel()
        except ValueError:  # ragged, as in [a, vector]
            values = np.hstack(returned)
        if values.dtype.kind == "b":
            rule = f"return by how much it holds, and not whether it does ({_AS_A_DICT})"
            raise self._wrong(rule, returned, x)
        if values.dtype.kind not in "fiu":
            raise self._wrong("return real numbers", returned, x)
        return values

    def _wrong(self, rule: str, returned: Any, x: Floats) -> checks.BadValue:
        return checks.BadValue(
            f"{self._label} must {rule}; got {checks.shown(returned)} for {self._space.in_words(x)}"
        )


@dataclass(frozen=True, eq=False)
class _Part:
    """One of the user's constraints, with a column for each finite end of each of its values."""

    values: _Linear | _Nonlinear
    rows: Ints  # which value a column is about
    signs: Floats  # -1 for a low end, and 1 for a high end or an equality
    ends: Floats
    equality: Mask

    @classmethod
    def of(cls, label: str, given: Any, space: Space) -> "_Part":
        values, *edges = _read(label, given, space)
        try:
            low, high = (np.broadcast_to(np.array(e, float).ravel(), values.size) for e in edges)
        except (TypeError, ValueError):
            raise checks.BadValue(
                f"lb and ub of {label} must fit its {values.size} value(s), "
                f"got {checks.shown(edges)}"
            ) from None
        if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
            raise checks.BadValue(
                f"lb of {label} must not be above its ub, with -inf or inf for no end; "
                f"got {checks.shown(low)} and {checks.shown(high)}"
            )
        (below,), (above,) = (
            (np.isfinite(low) & (low < high)).nonzero(),
            np.isfinite(high).nonzero(),
        )
        rows, signs = np.append(below, above), np.repeat([-1.0, 1.0], [len(below), len(above)])
        for place in space.texts:
            if values.matrix[rows, place].any():
                raise checks.BadValue(
                    f"{label} is linear in {space.names[place]}, whose choices are no numbers. "
                    "Give it the weight 0, or write the constraint as a function"
                )
        return cls(values, rows, signs, np.append(low[below], high[above]), (low == high)[rows])

    def excess(self, points: Floats) -> Floats:
        return np.asarray(self.signs * (self.values(points)[:, self.rows] - self.ends))


class Constraints:
    """Checked constraints on points (k, variables) of a space, as m inequalities and equalities.

    Their values at some fixed points of the box, the probes, give each equality its scale, and the
    `summary` by which a journal knows them again.
    """

    def __init__(self, parts: Sequence[_Part], space: Space) -> None:
        self._parts = parts
        self.equality: Mask = np.concatenate([np.empty(0, bool), *(p.equality for p in parts)])
        matrices = [part.values.matrix[part.rows] for part in parts]
        self._weights = np.abs(np.vstack([np.empty((0, len(space.names))), *matrices])).T
        ends = np.abs(np.concatenate([np.empty(0), *(part.ends for part in parts)]))
        probed = self.excess(_probes(space))
        scale = np.median(np.where(np.isfinite(probed), np.abs(probed), 0), axis=0)
        self._slack = np.where(self.equality, _EQUAL * np.maximum(scale, ends), _ULPS * ends)
        # Rounded, since processors differ in the last digits.
        text = " ".join(f"{value + 0.0:.9g}" for value in [*probed.flat, *self.equality])
        self.summary = f"{len(ends)} in all, {hashlib.sha256(text.encode()).hexdigest()[:12]}"

    @classmethod
    def of(cls, given: Any, space: Space) -> "Constraints | None":
        """Check one of SciPy's constraints, or a sequence of them. None if nothing is left."""
        if given is None or isinstance(given, Constraints):
            return given
        if is_sequence(given):
            parts = [_Part.of(f"constraints[{i}]", each, space) for i, each in enumerate(given)]
        else:
            parts = [_Part.of("the constraint", given, space)]
        return cls(parts, space) if any(len(part.rows) for part in parts) else None

    @classmethod
    def absent(cls, summary: str, space: Space) -> "Constraints":
        """Stands for constraints that a journal or a copy of results knows only by summary."""
        constraints = cls([], space)
        constraints.summary = summary
        return constraints

    def excess(self, points: Floats) -> Floats:
        """(k, m): an inequality holds at 0 and below, and an equality at 0."""
        return np.concatenate([points[:, :0], *(part.excess(points) for part in self._parts)], 1)

    def violation(self, points: Floats) -> Floats:
        """(k,): the greatest excess that is more than rounding, or 0. It is infinite for NaN."""
        excess = self.excess(points)
        excess = np.where(self.equality, np.abs(excess), excess)
        holds = excess <= self._slack + (_ULPS * np.abs(points)) @ self._weights
        worst = np.where(holds, 0.0, excess).max(axis=1, initial=0.0)
        return np.where(np.isnan(worst), np.inf, worst)


class EmbeddedConstraints:
    """The constraints as an algorithm sees them: on points of the domain.

    A point is first rounded and clipped, so that the user's functions see only those of the space.
    """

    def __init__(self, constraints: Constraints, space: Space) -> None:
        self._constraints, self._space = constraints, space
        self.equality = constraints.equality

    def excess(self, points: Floats) -> Floats:
        return self._constraints.excess(_embedded(points, self._space))

    def violation(self, points: Floats) -> Floats:
        return self._constraints.violation(_embedded(points, self._space))


def _embedded(points: Floats, space: Space) -> Floats:
    low, high, whole = space.domain
    return space.embed(np.where(whole, np.rint(points) + 0.0, points).clip(low, high))


def _read(label: str, given: Any, space: Space) -> tuple[_Linear | _Nonlinear, Any, Any]:
    """A constraint's values, and their low and high ends."""
    if isinstance(given, Mapping) and ("type" in given or "fun" in given):
        checks.keys(f"a key of {label}", given, ("type", "fun", "jac", "args"))
        kind = checks.choice(f"the type of {label}", given.get("type"), ("ineq", "eq"))
        args = given.get("args", ())
        args = args if isinstance(args, tuple | list) else (args,)
        return _Nonlinear(label, given.get("fun"), args, space), 0, 0 if kind == "eq" else np.inf
    if not (hasattr(given, "lb") and hasattr(given, "ub")):
        advice = (
            f"A bare function does not say which sign is allowed: {_AS_A_DICT}, and "
            "NonlinearConstraint(g, -np.inf, 0) keeps g(x) <= 0"
            if callable(given)
            else "To constrain the objective's outputs, use limits"
        )
        raise checks.BadType(
            f"{label} must be SciPy's LinearConstraint, NonlinearConstraint or Bounds, or a dict "
            f"with type and fun; got {checks.shown(given)}. {advice}"
        )
    if hasattr(given, "fun"):
        return _Nonlinear(label, given.fun, (), space), given.lb, given.ub
    matrix = given.A if hasattr(given, "A") else np.eye(len(space.names))
    return _Linear(label, matrix, space), given.lb, given.ub


def _probes(space: Space) -> Floats:
    """Points that are spread over the space, and the same in every release of NumPy."""
    low, high, whole = space.domain
    fractions = np.random.RandomState(0).random_sample((_PROBES, len(low)))
    return _embedded((low - whole / 2) * (1 - fractions) + (high + whole / 2) * fractions, space)
