"""The variables of a problem: their bounds, kinds and names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats, Ints, Mask
from hgqga.problems import variables
from hgqga.problems.variables import Choices, Grid, Steps
from hgqga.tables import bit_string, point

_ROUNDING, _SINGLE_ROUNDING = 1e-14, 2.0**-22  # relative errors


@dataclass(frozen=True, eq=False)
class Space:
    """A box of real, integer, stepped and choice variables. One with a single value is fixed.

    A point `x` holds each variable's value, but for a choice with text, whose index it holds. An
    algorithm searches the *domain*: the free variables, with the logarithm of a `log` one and the
    index of a choice or a step.
    """

    low: Floats
    high: Floats
    whole: Mask
    names: tuple[str, ...]
    log: Mask
    grids: Mapping[int, Grid] = field(default_factory=dict)  # by the variable's place
    by_name: bool = False  # whether the user's functions get a dict, and not the array

    @classmethod
    def of(
        cls,
        bounds: Any,
        integrality: Any = None,
        names: Sequence[str] | None = None,
        log: Any = None,
    ) -> "Space":
        """Check the bounds as users give them: pairs, a table, SciPy's `Bounds` or a mapping.

        >>> Space.of({"n": {"low": 8, "high": 64, "step": 8}}).params(np.array([16.0]))
        {'n': 16}
        >>> Space.of([(0, 1), (5, -5)])
        Traceback (most recent call last):
        hgqga.checks.BadValue: the low bound of variable x[1] must not be above the high one, got (5, -5)
        """  # noqa: E501
        by_name = isinstance(bounds, Mapping)
        if by_name and not (integrality is None and log is None):
            raise checks.BadValue(
                "variables with names take no integrality or log beside them. Give each its own, "
                "as in {'low': 1, 'high': 99, 'integer': True, 'log': True}"
            )
        own = (
            variables.named(bounds)
            if by_name
            else variables.listed(bounds, integrality, names, log)
        )
        labels, low, high, whole, log, grids = zip(*own, strict=True)
        return cls(
            np.array(low),
            np.array(high),
            np.array(whole),
            ("x",) if labels == ("x[0]",) and not by_name else labels,
            np.array(log),
            {place: grid for place, grid in enumerate(grids) if grid is not None},
            by_name,
        )

    def kind_settings(self) -> dict[str, Any]:
        """As plain data, all that the bounds and `whole` leave unsaid."""
        grids = [self.grids.get(place) for place in range(len(self.names))]
        lists: dict[str, list[Any]] = {
            "log": self.log.tolist(),
            "variables": list(self.names) * self.by_name,
            "choices": [list(g.values) if isinstance(g, Choices) else None for g in grids],
            "steps": [g.step if isinstance(g, Steps) else None for g in grids],
        }
        return {key: each for key, each in lists.items() if any(each)}

    @classmethod
    def from_settings(cls, stored: Mapping[str, Any], names: Sequence[str] | None) -> "Space":
        """The space whose `bounds`, `integrality` and `kinds` have been stored."""
        box = cls.of(stored["bounds"], None, names, stored.get("log"))
        grids: dict[int, Grid] = {}
        for place, values in enumerate(stored.get("choices", ())):
            if values:
                grids[place] = Choices(tuple(values))
        for place, step in enumerate(stored.get("steps", ())):
            if step:
                grids[place] = Steps(*box.bounds[place], step)
        whole = np.array(stored["integrality"], bool)
        return replace(box, whole=whole, grids=grids, by_name="variables" in stored)

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """A (low, high) pair for each variable."""
        return list(zip(self.low.tolist(), self.high.tolist(), strict=True))

    @property
    def is_named(self) -> bool:
        """Whether the user has given the variables names."""
        return (
            self.by_name or bool(self.grids) or (self.names != ("x",) and self.names[0] != "x[0]")
        )

    @cached_property
    def text_choices(self) -> dict[int, Choices]:
        """The choices of which a point holds the index, by their places."""
        return {i: g for i, g in self.grids.items() if isinstance(g, Choices) and g.has_text}

    @property
    def has_text(self) -> bool:
        """Whether any choice is text, true, false or None."""
        return bool(self.text_choices)

    @property
    def is_bit_string(self) -> bool:
        """Whether every variable is 0 or 1, and has no name."""
        return not self.is_named and bool((self.whole & (self.low == 0) & (self.high == 1)).all())

    @property
    def is_discrete(self) -> bool:
        """Whether no free variable is real."""
        return bool((self.domain[2] | self.whole[self.free]).all())

    def format_point(self, x: Floats) -> str:
        """A point, as an answer shows it."""
        if self.is_bit_string:
            return bit_string(x.tolist())
        return point(list(self.params(x).values()), self.names)

    def for_message(self, x: Floats) -> Any:
        """One point or many as a message quotes them: the array, or dicts if there is text."""
        if not self.has_text:
            return x
        return self.params(x) if x.ndim == 1 else list(map(self.params, x))

    def params(self, x: Floats) -> dict[str, Any]:
        """Each variable's value by its name, with integers as `int` and choices as given."""
        values = np.asarray(x, float).tolist()
        return {name: self._value(i, values[i]) for i, name in enumerate(self.names)}

    def _value(self, place: int, x: float) -> Any:
        if isinstance(grid := self.grids.get(place), Choices):
            return grid.value(x)
        return int(x) if self.whole[place] and x.is_integer() else x

    def columns(self, points: Floats) -> dict[str, np.ndarray]:
        """As `params`, with an array for each variable, of points (k, variables)."""
        columns = {}
        for place, (name, x) in enumerate(zip(self.names, points.T, strict=True)):
            if choices := self.text_choices.get(place):
                alike = len(set(map(type, choices.values))) == 1
                columns[name] = np.array(choices.values, None if alike else object)[x.astype(int)]
            else:
                columns[name] = x.astype(np.int64 if self.whole[place] else float)
        return columns

    def argument(self, x: Floats) -> Any:
        """What a user's function gets for one point, or for many if it is vectorised: a copy."""
        if not self.by_name:
            return x.T.copy()
        return self.params(x) if x.ndim == 1 else self.columns(x)

    @cached_property
    def has_free_variables(self) -> bool:
        """False if every variable is fixed, which leaves one point to evaluate."""
        return bool(self.free.any())

    @cached_property
    def free(self) -> Mask:
        """Marks the variables that can move."""
        return self.low < self.high

    @cached_property
    def _scaled(self) -> Ints:
        """The log variables, but for any whose range is too narrow for a logarithm to tell."""
        (log,) = self.log.nonzero()
        return log[np.log10(self.low[log]) < np.log10(self.high[log])]

    @cached_property
    def _edges(self) -> tuple[Floats, Floats]:
        low, high, scaled = self.low.copy(), self.high.copy(), self._scaled
        margin = self.whole[scaled] / 2  # gives the outermost whole numbers their full share
        low[scaled], high[scaled] = np.log10(low[scaled] - margin), np.log10(high[scaled] + margin)
        for place, grid in self.grids.items():
            low[place], high[place] = 0, grid.count - 1
        return low, high

    @cached_property
    def domain(self) -> tuple[Floats, Floats, Mask]:
        """The domain's low and high corners, and which of its variables take whole numbers."""
        whole = self.whole.copy()
        whole[self._scaled], whole[list(self.grids)] = False, True
        return self._edges[0][self.free], self._edges[1][self.free], whole[self.free]

    @property
    def unordered(self) -> Mask:
        """Marks the choices among the domain's variables."""
        grids = map(self.grids.get, np.flatnonzero(self.free).tolist())
        return np.array([isinstance(grid, Choices) for grid in grids], bool)

    def embed(self, points: Floats) -> Floats:
        """The problem's points, from points of the domain."""
        scaled = self._scaled
        if points.shape[-1] == len(self.low) and not len(scaled) and not self.grids:
            return points
        full = np.tile(self.low, (*points.shape[:-1], 1))
        full[..., self.free] = points
        for place, grid in self.grids.items():
            full[..., place] = grid.at(full[..., place])
        if not len(scaled):
            return full
        exponents, low, high = full[..., scaled], self.low[scaled], self.high[scaled]
        with np.errstate(over="ignore", under="ignore"):
            x = np.clip(10**exponents, low, high)
        x = np.where(exponents <= self._edges[0][scaled], low, x)  # exactly, whatever the rounding
        x = np.where(exponents >= self._edges[1][scaled], high, x)
        full[..., scaled] = np.where(self.whole[scaled], np.rint(x), x)
        return full

    def project(self, points: Floats) -> Floats:
        """Points of the domain, from the problem's."""
        points, scaled = points.copy(), self._scaled
        points[..., scaled] = np.log10(points[..., scaled])
        for place, grid in self.grids.items():
            points[..., place] = grid.index(points[..., place])
        return np.clip(points, *self._edges)[..., self.free]

    def same_points(self, first: Floats, second: Floats) -> bool:
        """Whether these are the same points. Processors differ in the last digit of a power."""
        return bool((np.abs(first - second) <= self.log * _ROUNDING * np.abs(first)).all())

    def nearest(self, points: Floats) -> Floats:
        """The nearest points of this space."""
        nearest = np.clip(np.where(self.whole, np.rint(points), points), self.low, self.high)
        for place, grid in self.grids.items():
            nearest[..., place] = grid.at(grid.index(nearest[..., place]))
        return nearest

    def snap(self, points: Floats) -> Floats:
        """The points, with any that only rounding has put off a bound or a step moved onto it."""
        inside = self.nearest(points)
        with np.errstate(over="ignore", invalid="ignore"):
            slack = _ROUNDING * np.where(self.log, inside, np.maximum(-self.low, self.high))
            single = points.astype(np.float32) == points  # as if it had been in single precision
            slack = np.where(single, np.maximum(slack, _SINGLE_ROUNDING * np.abs(inside)), slack)
            return np.where(~self.whole & (np.abs(points - inside) <= slack), inside, points) + 0.0

    def contains(self, points: Floats) -> Mask:
        """Marks the rows that are points of this space."""
        return np.asarray((points == self.nearest(points)).all(axis=-1))

    def to_array(self, label: str, given: Any) -> Floats:
        """The array of a point that may have names and text, and may lie outside the space.

        Text that is none of its variable's choices gets the index -1.
        """
        values = self._in_order(label, given)
        # An array is a point already. A list may hold a choice, or else its index.
        is_array = isinstance(given, np.ndarray) and given.dtype.kind == "f"
        x = np.empty(len(values))
        for place, (name, value) in enumerate(zip(self.names, values, strict=True)):
            choices = None if is_array else self.text_choices.get(place)
            if choices and (found := choices.find(value)) is not None:
                x[place] = found
            elif choices and (self._has_names(given) or isinstance(value, str | bool | None)):
                x[place] = -1
            else:
                x[place] = checks.real(f"{name} in {label}", value)
        return x

    def _has_names(self, given: Any) -> bool:
        """Whether a point is a mapping, or a table's row with our names as its labels."""
        if isinstance(given, Mapping):
            return True
        return self.by_name and hasattr(given, "keys") and set(self.names) <= set(given.keys())

    def _in_order(self, label: str, given: Any) -> list[Any]:
        if self._has_names(given):
            if missing := [name for name in self.names if name not in given]:
                raise checks.BadValue(
                    f"{label} has no value for {', '.join(missing[:6])}, got {checks.quote(given)}"
                )
            return [given[name] for name in self.names]
        if len(values := variables.entries(given)) != len(self.low):
            raise checks.BadValue(
                f"{label} must have one value for each of the {len(self.low)} variable(s), "
                f"got {checks.quote(given)}"
            )
        return values

    def check_point(self, label: str, given: Any) -> Floats:
        """Check that `given`, a list of values or a mapping by name, is a point of this space."""
        if isinstance(given, Mapping):
            checks.keys(f"a variable in {label}", given, self.names)
        point = self.snap(self.to_array(label, given))
        for place in np.flatnonzero(point != self.nearest(point)).tolist():
            name, grid = f"{self.names[place]} in {label}", self.grids.get(place)
            if isinstance(grid, Choices):
                got = checks.quote(self._in_order(label, given)[place])
                raise checks.BadValue(
                    f"{name} must be one of {checks.quote(list(grid.values))}, got {got}"
                )
            checks.real(name, point[place], self.low[place], self.high[place])
            rule = f"{grid.low:g} plus a multiple of {grid.step:g}" if grid else "a whole number"
            raise checks.BadValue(f"{name} must be {rule}, got {point[place]}")
        return point
