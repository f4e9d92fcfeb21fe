"""A problem's variables taken together, and the conversions between the forms of a point.

A *point* is an array of floats with one entry for each variable. The entry is the variable's value,
except for a choice with text, whose index it is. Algorithms search the *domain*, which has only the
free variables, with the logarithm of a `log` one and the index of a choice or a step.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats, Ints, Mask
from hgqga.problems.variables import (
    Choices,
    Grid,
    Steps,
    entries,
    listed_variables,
    named_variables,
)
from hgqga.tables import bit_string, point

_ROUNDING, _FLOAT32_ROUNDING = 1e-14, 2.0**-22  # relative errors


@dataclass(frozen=True, eq=False)
class Space:
    """The real, integer, stepped and choice variables of a problem.

    A variable whose bounds are equal is fixed, and the others are free.

    Attributes:
        low: each variable's lowest entry in a point.
        high: each variable's highest entry in a point.
        whole: True for each variable whose entries are whole numbers.
        names: the variables' names, which are "x[0]", "x[1]" and so on if none are given.
        log: True for each variable that is searched on a logarithmic scale.
        grids: the allowed values of each stepped or choice variable, by the variable's index.
        by_name: True if the user's functions get a dict by name, and False for an array.
    """

    low: Floats
    high: Floats
    whole: Mask
    names: tuple[str, ...]
    log: Mask
    grids: Mapping[int, Grid] = field(default_factory=dict)
    by_name: bool = False

    @classmethod
    def of(
        cls,
        bounds: Any,
        integrality: Any = None,
        names: Sequence[str] | None = None,
        log: Any = None,
    ) -> "Space":
        """Check a user's bounds and make a space of them.

        The bounds may be (low, high) pairs, a table, SciPy's `Bounds` or a mapping by name.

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
        if by_name:
            variables = named_variables(bounds)
        else:
            variables = listed_variables(bounds, integrality, names, log)
        labels, low, high, whole, log, grids = zip(*variables, strict=True)
        return cls(
            np.array(low),
            np.array(high),
            np.array(whole),
            ("x",) if labels == ("x[0]",) and not by_name else labels,
            np.array(log),
            {index: grid for index, grid in enumerate(grids) if grid is not None},
            by_name,
        )

    def kind_settings(self) -> dict[str, Any]:
        """Return the variables' log scales, names, choices and steps as plain data for storing.

        A key that no variable needs is left out.
        """
        grids = [self.grids.get(index) for index in range(len(self.names))]
        lists: dict[str, list[Any]] = {
            "log": self.log.tolist(),
            "variables": list(self.names) if self.by_name else [],
            "choices": [list(g.values) if isinstance(g, Choices) else None for g in grids],
            "steps": [g.step if isinstance(g, Steps) else None for g in grids],
        }
        return {key: values for key, values in lists.items() if any(values)}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any], names: Sequence[str] | None) -> "Space":
        """Rebuild the variables from the plain settings that a journal or a result has stored."""
        box = cls.of(settings["bounds"], None, names, settings.get("log"))
        grids: dict[int, Grid] = {}
        for index, values in enumerate(settings.get("choices", ())):
            if values:
                grids[index] = Choices(tuple(values))
        for index, step in enumerate(settings.get("steps", ())):
            if step:
                grids[index] = Steps(*box.bounds[index], step)
        whole = np.array(settings["integrality"], bool)
        return replace(box, whole=whole, grids=grids, by_name="variables" in settings)

    # What the variables are.

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """A (low, high) pair for each variable."""
        return list(zip(self.low.tolist(), self.high.tolist(), strict=True))

    @property
    def is_named(self) -> bool:
        """True if the user has given the variables names."""
        has_default_names = self.names == ("x",) or self.names[0] == "x[0]"
        return self.by_name or bool(self.grids) or not has_default_names

    @cached_property
    def text_choices(self) -> dict[int, Choices]:
        """The categorical variables that have a value which is no number, by variable index."""
        return {
            index: grid
            for index, grid in self.grids.items()
            if isinstance(grid, Choices) and grid.has_text
        }

    @property
    def has_text(self) -> bool:
        """True if any variable has a choice that is text, True, False or None."""
        return bool(self.text_choices)

    @property
    def is_bit_string(self) -> bool:
        """True if every variable takes the values 0 and 1, and none has a name."""
        return not self.is_named and bool((self.whole & (self.low == 0) & (self.high == 1)).all())

    @property
    def is_discrete(self) -> bool:
        """True if every variable that is not fixed is an integer, stepped or categorical one."""
        return bool((self.domain[2] | self.whole[self.free]).all())

    @cached_property
    def has_free_variables(self) -> bool:
        """True unless every variable is fixed, which leaves only one point to evaluate."""
        return bool(self.free.any())

    @cached_property
    def free(self) -> Mask:
        """True for each variable that has more than one value."""
        return self.low < self.high

    # Points as users see them.

    def format_point(self, x: Floats) -> str:
        """Return a point as text, such as "rate = 0.5, layers = 3" or the bit string "011"."""
        if self.is_bit_string:
            return bit_string(x.tolist())
        return point(list(self.params(x).values()), self.names)

    def for_message(self, x: Floats) -> Any:
        """Return points to quote in a message: as they are, or as dicts if any choice is text."""
        if not self.has_text:
            return x
        return self.params(x) if x.ndim == 1 else list(map(self.params, x))

    def params(self, x: Floats) -> dict[str, Any]:
        """Return a point as a dict by name, with integers as `int` and choices as given."""
        values = np.asarray(x, float).tolist()
        return {name: self._value(i, values[i]) for i, name in enumerate(self.names)}

    def _value(self, index: int, x: float) -> Any:
        if isinstance(grid := self.grids.get(index), Choices):
            return grid.value(x)
        return int(x) if self.whole[index] and x.is_integer() else x

    def columns(self, points: Floats) -> dict[str, np.ndarray]:
        """Return points of shape (k, variables) as a dict with an array of k values by name."""
        columns = {}
        for index, (name, x) in enumerate(zip(self.names, points.T, strict=True)):
            if choices := self.text_choices.get(index):
                has_one_type = len(set(map(type, choices.values))) == 1
                values = np.array(choices.values, None if has_one_type else object)
                columns[name] = values[x.astype(int)]
            else:
                columns[name] = x.astype(np.int64 if self.whole[index] else float)
        return columns

    def argument(self, x: Floats) -> Any:
        """Return a copy of one point, or of many (k, variables), as a user's function takes it.

        That is a dict if the variables go by name, and otherwise an array with the variables first.
        """
        if not self.by_name:
            return x.T.copy()
        return self.params(x) if x.ndim == 1 else self.columns(x)

    # The domain, which algorithms search.

    @cached_property
    def _log_indices(self) -> Ints:
        """The indices of the log variables, except those whose bounds have equal logarithms."""
        (log,) = self.log.nonzero()
        return log[np.log10(self.low[log]) < np.log10(self.high[log])]

    @cached_property
    def _domain_corners(self) -> tuple[Floats, Floats]:
        """The lower and upper bounds in an algorithm's coordinates, fixed variables included."""
        low, high, logs = self.low.copy(), self.high.copy(), self._log_indices
        margin = self.whole[logs] / 2  # gives the outermost whole numbers their full share
        low[logs], high[logs] = np.log10(low[logs] - margin), np.log10(high[logs] + margin)
        for index, grid in self.grids.items():
            low[index], high[index] = 0, grid.count - 1
        return low, high

    @cached_property
    def domain(self) -> tuple[Floats, Floats, Mask]:
        """The lower bounds, upper bounds and integer mask of the box that algorithms search.

        Fixed variables are left out. A log variable appears as its logarithm, and a stepped or
        categorical one as the index of its value.
        """
        whole = self.whole.copy()
        whole[self._log_indices] = False
        whole[list(self.grids)] = True
        low, high = self._domain_corners
        return low[self.free], high[self.free], whole[self.free]

    @property
    def unordered(self) -> Mask:
        """True for each variable that is categorical, among those that are not fixed."""
        grids = map(self.grids.get, np.flatnonzero(self.free).tolist())
        return np.array([isinstance(grid, Choices) for grid in grids], bool)

    def embed(self, points: Floats) -> Floats:
        """Convert points in an algorithm's coordinates to the problem's own variables.

        This adds the fixed variables, undoes logarithms, and looks up steps and choices.
        """
        logs = self._log_indices
        if points.shape[-1] == len(self.low) and not len(logs) and not self.grids:
            return points
        full = np.tile(self.low, (*points.shape[:-1], 1))
        full[..., self.free] = points
        for index, grid in self.grids.items():
            full[..., index] = grid.at(full[..., index])
        if not len(logs):
            return full
        exponents, low, high = full[..., logs], self.low[logs], self.high[logs]
        with np.errstate(over="ignore", under="ignore"):
            x = np.clip(10**exponents, low, high)
        # The domain's edges give the bounds exactly, whatever the rounding.
        x = np.where(exponents <= self._domain_corners[0][logs], low, x)
        x = np.where(exponents >= self._domain_corners[1][logs], high, x)
        full[..., logs] = np.where(self.whole[logs], np.rint(x), x)
        return full

    def project(self, points: Floats) -> Floats:
        """Convert points of the problem to an algorithm's coordinates. This undoes `embed`."""
        points, logs = points.copy(), self._log_indices
        points[..., logs] = np.log10(points[..., logs])
        for index, grid in self.grids.items():
            points[..., index] = grid.index(points[..., index])
        return np.clip(points, *self._domain_corners)[..., self.free]

    # Comparing and checking points.

    def same_points(self, first: Floats, second: Floats) -> bool:
        """Return True if two arrays hold the same points.

        A log variable may differ by rounding, since processors differ in the last digit of a power.
        """
        return bool((np.abs(first - second) <= self.log * _ROUNDING * np.abs(first)).all())

    def nearest(self, points: Floats) -> Floats:
        """Return each point moved to the nearest values that the variables allow."""
        nearest = np.clip(np.where(self.whole, np.rint(points), points), self.low, self.high)
        for index, grid in self.grids.items():
            nearest[..., index] = grid.at(grid.index(nearest[..., index]))
        return nearest

    def snap(self, points: Floats) -> Floats:
        """Move each value that misses a bound or a step only by rounding error exactly onto it."""
        nearest = self.nearest(points)
        with np.errstate(over="ignore", invalid="ignore"):
            slack = _ROUNDING * np.where(self.log, nearest, np.maximum(-self.low, self.high))
            is_float32 = points.astype(np.float32) == points  # so it may have been stored as one
            slack = np.where(
                is_float32, np.maximum(slack, _FLOAT32_ROUNDING * np.abs(nearest)), slack
            )
            is_near = ~self.whole & (np.abs(points - nearest) <= slack)
            return np.where(is_near, nearest, points) + 0.0  # the sum turns -0.0 into 0.0

    def contains(self, points: Floats) -> Mask:
        """Return True for each point whose values all the variables allow."""
        return np.asarray((points == self.nearest(points)).all(axis=-1))

    def to_array(self, label: str, given: Any) -> Floats:
        """Convert a user's list or mapping of values to a point, which may be out of bounds.

        Text that is none of its variable's choices gets the index -1. Errors call the input
        `label`.
        """
        values = self._values_in_order(label, given)
        # An array is a point already. A list may hold a choice, or else its index.
        is_array = isinstance(given, np.ndarray) and given.dtype.kind == "f"
        x = np.empty(len(values))
        for index, (name, value) in enumerate(zip(self.names, values, strict=True)):
            choices = None if is_array else self.text_choices.get(index)
            if choices and (choice_index := choices.find(value)) is not None:
                x[index] = choice_index
            elif choices and (self._has_names(given) or isinstance(value, str | bool | None)):
                x[index] = -1
            else:
                x[index] = checks.real(f"{name} in {label}", value)
        return x

    def _has_names(self, given: Any) -> bool:
        """Return True if `given` is a mapping, or a table's row labelled by the variables."""
        if isinstance(given, Mapping):
            return True
        return self.by_name and hasattr(given, "keys") and set(self.names) <= set(given.keys())

    def _values_in_order(self, label: str, given: Any) -> list[Any]:
        """Return a user's value for each variable in order, or raise if any is missing."""
        if self._has_names(given):
            if missing := [name for name in self.names if name not in given]:
                raise checks.BadValue(
                    f"{label} has no value for {', '.join(missing[:6])}, got {checks.quote(given)}"
                )
            return [given[name] for name in self.names]
        if len(values := entries(given)) != len(self.low):
            raise checks.BadValue(
                f"{label} must have one value for each of the {len(self.low)} variable(s), "
                f"got {checks.quote(given)}"
            )
        return values

    def check_point(self, label: str, given: Any) -> Floats:
        """Convert a user's list or mapping of values to a point, or raise if it is not allowed.

        Errors call the input `label`.
        """
        if isinstance(given, Mapping):
            checks.keys(f"a variable in {label}", given, self.names)
        point = self.snap(self.to_array(label, given))
        for index in np.flatnonzero(point != self.nearest(point)).tolist():
            name, grid = f"{self.names[index]} in {label}", self.grids.get(index)
            if isinstance(grid, Choices):
                got = checks.quote(self._values_in_order(label, given)[index])
                raise checks.BadValue(
                    f"{name} must be one of {checks.quote(list(grid.values))}, got {got}"
                )
            checks.real(name, point[index], self.low[index], self.high[index])
            rule = f"{grid.low:g} plus a multiple of {grid.step:g}" if grid else "a whole number"
            raise checks.BadValue(f"{name} must be {rule}, got {point[index]}")
        return point
