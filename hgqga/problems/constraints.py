"""The two kinds of condition that a problem can have.

*Constraints* are cheap conditions on the variables, in SciPy's forms, and are checked before a
point is evaluated. *Limits* bound the objective's further outputs, and are known only afterwards.
"""

import difflib
import hashlib
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats, Ints, Mask
from hgqga.fitness import violation_of
from hgqga.problems.space import Space
from hgqga.problems.variables import entries, is_sequence

_ULPS = 4 * np.finfo(float).eps  # an inequality's tolerance, relative to the size of its terms
_EQUAL = 1e-13  # an equality's tolerance, relative to its typical value over the box
_PROBES = 16  # the number of fixed points at which new constraints are tried
_AS_A_DICT = "{'type': 'ineq', 'fun': g} keeps g(x) >= 0"


class _Linear:
    """The function of a linear constraint, `matrix @ x`."""

    def __init__(self, label: str, matrix: Any, space: Space) -> None:
        dense = matrix.toarray() if hasattr(matrix, "toarray") else matrix
        self.matrix = np.array(dense, float, ndmin=2)
        self.size, variables = len(self.matrix), len(space.names)
        if self.matrix.shape[1:] != (variables,) or not np.isfinite(self.matrix).all():
            raise checks.BadValue(
                f"the matrix of {label} must have a column of finite numbers for each of the "
                f"{variables} variable(s), got {checks.quote(self.matrix)}"
            )

    def __call__(self, points: Floats) -> Floats:
        return np.asarray(points @ self.matrix.T)


class _Nonlinear:
    """Calls a user's constraint function on each of many points, giving (points, values)."""

    def __init__(self, label: str, function: Any, args: Sequence[Any], space: Space) -> None:
        if not callable(function):
            raise checks.BadType(f"fun of {label} must be callable, got {checks.quote(function)}")
        self._label, self._function, self._args, self._space = label, function, args, space
        self.size = max(self._call_at(x).size for x in _probe_points(space))
        self.matrix = np.zeros((self.size, len(space.names)))  # no linear terms are known

    def __call__(self, points: Floats) -> Floats:
        values = np.empty((len(points), self.size))
        for row, x in enumerate(points):
            at_x = self._call_at(x)
            if at_x.size != self.size and not (at_x.size == 1 and np.isnan(at_x[0])):
                raise self._error(f"always return {self.size} number(s)", at_x, x)
            values[row] = at_x
        return values

    def _call_at(self, x: Floats) -> Floats:
        returned = self._function(self._space.argument(x), *self._args)
        try:
            values = np.asarray(returned).ravel()
        except ValueError:  # ragged, as in [a, vector]
            values = np.hstack(returned)
        if values.dtype.kind == "b":
            rule = f"return by how much it holds, and not whether it does ({_AS_A_DICT})"
            raise self._error(rule, returned, x)
        if values.dtype.kind not in "fiu":
            raise self._error("return real numbers", returned, x)
        return values

    def _error(self, rule: str, returned: Any, x: Floats) -> checks.BadValue:
        got, point = checks.quote(returned), self._space.format_point(x)
        return checks.BadValue(f"{self._label} must {rule}; got {got} for {point}")


@dataclass(frozen=True, eq=False)
class _Constraint:
    """One of the user's constraints, split into a row for each finite lower or upper bound."""

    values: _Linear | _Nonlinear
    rows: Ints  # the index of the value that each condition bounds
    signs: Floats  # -1 for a low end, and 1 for a high end or an equality
    ends: Floats
    equality: Mask

    @classmethod
    def of(cls, label: str, given: Any, space: Space) -> "_Constraint":
        values, *edges = _read(label, given, space)
        try:
            low, high = (np.broadcast_to(np.array(e, float).ravel(), values.size) for e in edges)
        except (TypeError, ValueError):
            raise checks.BadValue(
                f"lb and ub of {label} must fit its {values.size} value(s), "
                f"got {checks.quote(edges)}"
            ) from None
        if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
            raise checks.BadValue(
                f"lb of {label} must not be above its ub, with -inf or inf for no end; "
                f"got {checks.quote(low)} and {checks.quote(high)}"
            )
        below = np.flatnonzero(np.isfinite(low) & (low < high))
        above = np.flatnonzero(np.isfinite(high))
        rows, signs = np.append(below, above), np.repeat([-1.0, 1.0], [len(below), len(above)])
        for variable in space.text_choices:
            if values.matrix[rows, variable].any():
                raise checks.BadValue(
                    f"{label} is linear in {space.names[variable]}, whose choices are no numbers. "
                    "Give it the weight 0, or write the constraint as a function"
                )
        return cls(values, rows, signs, np.append(low[below], high[above]), (low == high)[rows])

    def excess(self, points: Floats) -> Floats:
        return np.asarray(self.signs * (self.values(points)[:, self.rows] - self.ends))


class Constraints:
    """All the constraints of a problem, as m inequalities and equalities on points (k, variables).

    The constructor tries them at a few fixed points of the box. Those values set each equality's
    tolerance, and their hash is the `summary` by which a journal recognises the constraints.
    """

    def __init__(self, parts: Sequence[_Constraint], space: Space) -> None:
        self._parts = parts
        self.equality: Mask = np.concatenate([np.empty(0, bool), *(p.equality for p in parts)])
        matrices = [part.values.matrix[part.rows] for part in parts]
        self._weights = np.abs(np.vstack([np.empty((0, len(space.names))), *matrices])).T
        ends = np.abs(np.concatenate([np.empty(0), *(part.ends for part in parts)]))
        probed = self.excess(_probe_points(space))
        scale = np.median(np.where(np.isfinite(probed), np.abs(probed), 0), axis=0)
        self._slack = np.where(self.equality, _EQUAL * np.maximum(scale, ends), _ULPS * ends)
        # Rounded, since processors differ in the last digits.
        text = " ".join(f"{value + 0.0:.9g}" for value in [*probed.flat, *self.equality])
        self.summary = f"{len(ends)} in all, {hashlib.sha256(text.encode()).hexdigest()[:12]}"

    @classmethod
    def of(cls, given: Any, space: Space) -> "Constraints | None":
        """Read one of SciPy's constraints or a sequence of them. Return None if none can bind."""
        if given is None or isinstance(given, Constraints):
            return given
        if is_sequence(given):
            parts = [_Constraint.of(f"constraints[{i}]", c, space) for i, c in enumerate(given)]
        else:
            parts = [_Constraint.of("the constraint", given, space)]
        return cls(parts, space) if any(len(part.rows) for part in parts) else None

    @classmethod
    def from_summary(cls, summary: str, space: Space) -> "Constraints":
        """Make a placeholder for constraints of which only the stored hash, `summary`, is known.

        It has no functions, and serves results that are read back from a journal.
        """
        constraints = cls([], space)
        constraints.summary = summary
        return constraints

    def excess(self, points: Floats) -> Floats:
        """Return the constraints' values (k, m). Inequalities hold at ≤ 0, and equalities at 0."""
        return np.concatenate([points[:, :0], *(part.excess(points) for part in self._parts)], 1)

    def violation(self, points: Floats) -> Floats:
        """Return each point's worst constraint violation, or 0 if it is only rounding error.

        A constraint that gives NaN counts as violated infinitely.
        """
        excess = self.excess(points)
        excess = np.where(self.equality, np.abs(excess), excess)
        holds = excess <= self._slack + (_ULPS * np.abs(points)) @ self._weights
        return violation_of(np.where(holds, 0.0, excess))


class DomainConstraintsOfSpace:
    """A problem's constraints as functions of the coordinates that an algorithm searches.

    Those coordinates leave out fixed variables, and use logarithms and the indices of choices. Each
    point is rounded and clipped first, so the user's functions see only valid values.
    """

    def __init__(self, constraints: Constraints, space: Space) -> None:
        self._constraints, self._space = constraints, space
        self.equality = constraints.equality

    def excess(self, points: Floats) -> Floats:
        return self._constraints.excess(_to_space(points, self._space))

    def violation(self, points: Floats) -> Floats:
        return self._constraints.violation(_to_space(points, self._space))


def _to_space(points: Floats, space: Space) -> Floats:
    """Convert points in an algorithm's coordinates to the nearest valid values of the variables."""
    low, high, whole = space.domain
    return space.embed(np.where(whole, np.rint(points) + 0.0, points).clip(low, high))


def _read(label: str, given: Any, space: Space) -> tuple[_Linear | _Nonlinear, Any, Any]:
    """Read a constraint in one of SciPy's forms. Return its function and its low and high ends."""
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
            f"with type and fun; got {checks.quote(given)}. {advice}"
        )
    if hasattr(given, "fun"):
        return _Nonlinear(label, given.fun, (), space), given.lb, given.ub
    matrix = given.A if hasattr(given, "A") else np.eye(len(space.names))
    return _Linear(label, matrix, space), given.lb, given.ub


def _probe_points(space: Space) -> Floats:
    """Return a few points spread over the space, which are the same in every release of NumPy."""
    low, high, whole = space.domain
    fractions = np.random.RandomState(0).random_sample((_PROBES, len(low)))
    return _to_space((low - whole / 2) * (1 - fractions) + (high + whole / 2) * fractions, space)


class Limits(Mapping[str, tuple[float, float]]):
    """Maps the name of each limited output to its (low, high), of which one may be infinite.

    `ends` lists every finite end as (name, sign, end), with sign −1 for a low and 1 for a high end.

    >>> Limits({"stress": (None, 250)}).excess({"stress": np.array([240.0, 251.0])}, (2,)).tolist()
    [[-10.0], [1.0]]
    """

    def __init__(self, given: Any = None) -> None:
        if not isinstance(given, Mapping | None):
            raise checks.BadType(
                "limits must map each output's name to (low, high), as in {'stress': (None, 250)}; "
                f"got {checks.quote(given)}"
            )
        self._pairs = {name: _read_limit(name, pair) for name, pair in (given or {}).items()}
        self.ends = [
            (name, sign, end)
            for name, pair in self._pairs.items()
            for sign, end in zip((-1, 1), pair, strict=True)
            if math.isfinite(end)
        ]

    @classmethod
    def of(cls, given: Any) -> "Limits":
        """Return `given` if it is a `Limits`, or else make one from a mapping or from None."""
        return given if isinstance(given, Limits) else cls(given)

    def __hash__(self) -> int:
        return hash(frozenset(self.items()))

    def __getitem__(self, name: str) -> tuple[float, float]:
        return self._pairs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._pairs)

    def __len__(self) -> int:
        return len(self._pairs)

    def excess(self, outputs: Mapping[str, Floats], shape: tuple[int, ...]) -> Floats:
        """Return how far outputs of this shape lie past each finite bound, along a new last axis.

        The result is negative within a bound, and NaN where the output is missing.
        """
        excess = np.empty((*shape, len(self.ends)))
        for index, (name, sign, end) in enumerate(self.ends):
            excess[..., index] = sign * (outputs.get(name, math.nan) - end)
        return excess

    def missing_output_message(self, outputs: Collection[str]) -> str:
        """Return a message if an output that has a limit is missing from `outputs`, or else ""."""
        for name in self:
            if name not in outputs:
                if outputs:
                    advice = f"The outputs are {checks.quote(list(outputs))}."
                else:
                    advice = f"The objective must return it, as in {{'fun': ..., {name!r}: ...}}."
                if nearest := difflib.get_close_matches(name, outputs, n=1):
                    advice += f" Did you mean {nearest[0]!r}?"
                return f"There is a limit on {name!r}, which no evaluation gave. {advice}"
        return ""

    def describe(self) -> dict[str, list[float | None]]:
        """Return the limits as plain data, with None for no end."""
        return {
            name: [end if math.isfinite(end) else None for end in pair]
            for name, pair in self.items()
        }


NO_LIMITS = Limits()


def _read_limit(name: Any, given: Any) -> tuple[float, float]:
    """Check the limit on one output, and return it with infinity in place of None."""
    if not isinstance(name, str) or name == "fun":
        raise checks.BadValue(
            f"a limit must name an output other than fun, got {checks.quote(name)}"
        )
    got = f"got {checks.quote(given)}"
    if len(pair := entries(given)) != 2:
        raise checks.BadValue(
            f"the limit on {name} must be a (low, high) pair, with None for no end; {got}"
        )
    low, high = (
        none if end in (None, none) else checks.real(f"an end of the limit on {name}", end)
        for end, none in zip(pair, (-math.inf, math.inf), strict=True)
    )
    if low > high:
        raise checks.BadValue(f"the limit on {name} must not have its low above its high, {got}")
    if math.isinf(low) and math.isinf(high):
        raise checks.BadValue(f"the limit on {name} needs a low or a high end, {got}")
    return low, high
