"""Single variables, checked as users give them: a list or table of bounds, or a mapping by name.

A variable's *coordinate* is the float that a point holds for it. A *grid* is a variable's finite
list of values: `Choices` or evenly spaced `Steps`. Algorithms number a grid's values from 0. Its
method `at` turns such indices into coordinates, and `index` turns them back.
"""

import contextlib
import math
import numbers
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats, Mask

Choice = str | float | bool | None

MAX_VARIABLES = 10_000
MAX_INTEGER = 1e15  # float64 still holds every whole number between any two such bounds

_KEYS = ("low", "high", "log", "integer", "step", "choices")
_LOW_LABELS = ("low", "lo", "lower", "lb", "min", "minimum")
_HIGH_LABELS = ("high", "hi", "upper", "ub", "max", "maximum")
_STEP_TOLERANCE = Fraction(1, 10**9)  # of a step: pi/8 times 8 need not be pi to the last digit
_EMPTY_CELLS = ("", "nan", "null", "<na>")  # what tables make of None


@dataclass(frozen=True)
class Choices:
    """The values of a choice variable, which have no order.

    If all are numbers, a point holds the chosen value. Otherwise it holds that value's index.
    """

    values: tuple[Choice, ...]

    @classmethod
    def of(cls, name: str, given: Sequence[Any]) -> "Choices":
        """Check and return the choices that a user gave for the variable `name`."""
        values = [value.item() if isinstance(value, np.generic) else value for value in given]
        if not values:
            raise checks.BadValue(f"variable {name} must have at least one choice, got none")
        for value in values:
            if not isinstance(value, str | int | float | None):
                raise checks.BadType(
                    f"a choice of variable {name} must be text, a number, true, false or None, got "
                    f"{checks.quote(value)}. Choose among names, and look it up in the function"
                )
            if _is_number(value):
                checks.real(f"a choice of variable {name}", value)
        ((commonest, count),) = Counter(map(_spelling, values)).most_common(1)
        if count > 1:
            raise checks.BadValue(f"variable {name} has the choice {commonest} more than once")
        return cls(tuple(values))

    @property
    def count(self) -> int:
        return len(self.values)

    @cached_property
    def has_text(self) -> bool:
        """True if any of the values is not a number, such as a string, a bool or None."""
        return not all(map(_is_number, self.values))

    @property
    def whole(self) -> bool:
        """True if all values are integers, or are not numbers and so are stored by their index."""
        return self.has_text or all(isinstance(value, int) for value in self.values)

    @cached_property
    def coordinates(self) -> Floats:
        """The float that encodes each value: itself if all are numbers, and else its index."""
        return np.array(range(self.count) if self.has_text else self.values, float)

    def at(self, indices: Floats) -> Floats:
        """Round and clip the indices, and return the floats that encode the values at them."""
        return self.coordinates.take(np.rint(indices).astype(np.int64), mode="clip")

    def index(self, x: Floats) -> Floats:
        """Return the index of the choice whose float is nearest to each entry of `x`."""
        return np.asarray(np.abs(x[..., None] - self.coordinates).argmin(axis=-1), float)

    def value(self, x: float) -> Choice:
        """Return the user's choice that the float `x` stands for, or `x` if it stands for none."""
        return self._by_coordinate.get(x, x)

    @cached_property
    def _by_coordinate(self) -> dict[float, Choice]:
        return dict(zip(self.coordinates.tolist(), self.values, strict=True))

    @cached_property
    def _by_spelling(self) -> dict[str, float]:
        return {_spelling(value): x for x, value in self._by_coordinate.items()}

    def find(self, given: Any) -> float | None:
        """Match a value or a table's cell to one of the choices, and return its float, or None."""
        text = _spelling(given)
        readings = [text, text.removeprefix("'"), text.strip()]  # spreadsheets put ' before text
        with contextlib.suppress(ValueError):
            readings.append(_spelling(float(text)))
        for reading in readings:
            if reading in self._by_spelling:
                return self._by_spelling[reading]
        word = text.strip().lower()
        for x, value in self._by_coordinate.items():
            if isinstance(value, bool | None) and word == str(value).lower():
                return x
            if value is None and word in _EMPTY_CELLS:
                return x
        return None


@dataclass(frozen=True)
class Steps:
    """The values of a stepped variable: `low`, `low + step`, and so on, ending with `high`."""

    low: float
    high: float
    step: float

    @classmethod
    def of(cls, name: str, low: float, high: float, step: Any) -> "Steps":
        """Check the step of the variable `name`, and round `high` down to a whole step.

        >>> Steps.of("gap", 0.0, 0.35, 0.1).at(np.arange(4)).tolist()
        [0.0, 0.1, 0.2, 0.3]
        """
        size = checks.real(f"the step of variable {name}", step)
        if isinstance(step, bool) or size <= 0:
            raise checks.BadValue(f"the step of variable {name} must be above 0, got {step}")
        if size < 4 * math.ulp(max(-low, high)):
            raise checks.BadValue(
                f"the step of variable {name} is too fine to tell its values apart, got {step}"
            )
        steps = (_decimal(high) - _decimal(low)) / _decimal(size)
        if abs(steps - round(steps)) > _STEP_TOLERANCE or not round(steps):
            high = float(_decimal(low) + math.floor(steps) * _decimal(size))
        if steps and high == low:
            checks.warn(f"the step of variable {name} is wider than its bounds, so it is fixed")
        return cls(low, high, size)

    @cached_property
    def count(self) -> int:
        """The number of allowed values from `low` to `high`, both included."""
        return round((_decimal(self.high) - _decimal(self.low)) / _decimal(self.step)) + 1

    @cached_property
    def _fractions(self) -> tuple[int, int, int]:
        """The numerators of `low` and `step`, and their common denominator."""
        low, step = _decimal(self.low), _decimal(self.step)
        denominator = math.lcm(low.denominator, step.denominator)
        return int(low * denominator), int(step * denominator), denominator

    def at(self, indices: Floats) -> Floats:
        """Round and clip the indices, and return `low + index * step` for each."""
        low, step, denominator = self._fractions  # in whole numbers, 3 times 0.1 is 0.3
        counts = np.rint(indices).clip(0, self.count - 1).astype(np.int64)
        x = [(low + count * step) / denominator for count in counts.ravel().tolist()]
        return np.where(counts == self.count - 1, self.high, np.reshape(x, counts.shape))

    def index(self, x: Floats) -> Floats:
        """Return the index of the value that is nearest to each `x`."""
        return np.asarray(np.rint((x.clip(self.low, self.high) - self.low) / self.step))


Grid = Choices | Steps


def _decimal(number: float) -> Fraction:
    """Return a float as the decimal that was typed, so that 0.1 is exactly one tenth."""
    return Fraction(repr(number))


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _spelling(value: Any) -> str:
    """Return a value as text, such that equal numbers like 2 and 2.0 give the same text."""
    return repr(float(value) + 0.0).removesuffix(".0") if _is_number(value) else str(value)


# Reading the variables as users give them.


class Variable(NamedTuple):
    """One checked variable: its name, its bounds as floats, and whether it is an integer.

    `grid` holds its values if it is stepped or categorical.
    """

    name: str
    low: float
    high: float
    whole: bool
    log: bool = False
    grid: Grid | None = None


def listed_variables(
    bounds: Any, integrality: Any, names: Sequence[str] | None, log: Any
) -> list[Variable]:
    """Check bounds that are given by position, and return a `Variable` for each.

    They may be (low, high) pairs, one bare pair, a table or SciPy's `Bounds`.
    """
    pairs = _bound_pairs(bounds)
    labels = [f"x[{i}]" for i in range(len(pairs))] if names is None else list(names)
    whole = _flag_per_variable("integrality", integrality, len(pairs))
    log = _flag_per_variable("log", log, len(pairs))
    return [_range_variable(*fields) for fields in zip(labels, pairs, whole, log, strict=True)]


def named_variables(variables: Mapping[Any, Any]) -> list[Variable]:
    """Return the variables of a mapping from each name to a (low, high) pair or to a mapping."""
    checks.whole("the number of variables", len(variables), 1, MAX_VARIABLES)
    for name in variables:
        if not isinstance(name, str) or not name.strip():
            raise checks.BadType(f"a variable's name must be text, got {checks.quote(name)}")
    return [_named_variable(name, given) for name, given in variables.items()]


def _named_variable(name: str, given: Any) -> Variable:
    """Make a checked `Variable` from a (low, high) pair, or a mapping with keys such as `low`."""
    if not isinstance(given, Mapping):
        pair = entries(given)
        if len(pair) != 2 or any(isinstance(edge, str | bool) for edge in pair):
            raise checks.BadValue(
                f"variable {name} must be a (low, high) pair, a mapping with low and high, or one "
                f"with a list of choices; got {checks.quote(given)}"
            )
        return _range_variable(name, pair, False, False)
    checks.keys(f"a key of variable {name}", given, _KEYS)
    if "choices" in given:
        return _choice_variable(name, given)
    if missing := [key for key in ("low", "high") if key not in given]:
        raise checks.BadValue(f"variable {name} needs {' and '.join(missing)}, or else choices")
    whole, log = (
        checks.flag(f"{key} of variable {name}", given.get(key, False))
        for key in ("integer", "log")
    )
    variable = _range_variable(name, (given["low"], given["high"]), whole, log)
    if (step := given.get("step")) is None:
        return variable
    if log:
        raise checks.BadValue(
            f"variable {name} cannot have both step and log. List its values as choices"
        )
    steps = Steps.of(name, variable.low, variable.high, step)
    if whole and not steps.step.is_integer():
        raise checks.BadValue(f"the step of integer variable {name} must be whole, got {step}")
    whole = whole or all(isinstance(value, numbers.Integral) for value in (given["low"], step))
    return Variable(name, steps.low, steps.high, whole, grid=steps)


def _choice_variable(name: str, given: Mapping[str, Any]) -> Variable:
    if others := [key for key in given if key != "choices"]:
        raise checks.BadValue(f"variable {name} has choices, so it takes no {' or '.join(others)}")
    if not is_sequence(given["choices"]):
        raise checks.BadType(
            f"the choices of variable {name} must be a list, got {checks.quote(given['choices'])}"
        )
    choices = Choices.of(name, list(given["choices"]))
    low, high = choices.coordinates.min(), choices.coordinates.max()
    return Variable(name, low, high, choices.whole, grid=choices)


def _range_variable(name: str, pair: Any, whole: bool, log: bool) -> Variable:
    low, high = (edge + 0.0 for edge in _check_bounds(name, pair, whole))  # no -0.0
    if log and low <= 0:
        raise checks.BadValue(
            f"the bounds of log variable {name} must be above 0, got ({low:g}, {high:g})"
        )
    return Variable(name, low, high, whole, log)


def is_sequence(value: object) -> bool:
    """Return True if a value holds items in an order, and is not text or a mapping."""
    if isinstance(value, str | bytes | Mapping | set | frozenset):
        return False
    return hasattr(value, "__iter__") and getattr(value, "ndim", 1) > 0


def entries(value: Any) -> list[Any]:
    """Return a sequence's items, a table's cells or a single value as a list."""
    if hasattr(value, "columns"):
        return list(np.asarray(value).ravel())
    return list(value) if is_sequence(value) else [value]


def _table_pairs(table: Any) -> Any:
    """Return a table of bounds as rows of (low, high), going by labels such as min and max."""
    cells = np.asarray(table)
    for labels, lines in (table.columns, cells.T), (getattr(table, "index", ()), cells):
        lows, highs = (
            [line for label, line in zip(labels, lines, strict=False) if str(label).lower() in side]
            for side in (_LOW_LABELS, _HIGH_LABELS)
        )
        if len(lows) == len(highs) == 1:
            return np.column_stack(lows + highs)
    return cells


def _bound_pairs(bounds: Any) -> list[Any]:
    """Return a list with each variable's bounds, which are not yet checked."""
    if hasattr(bounds, "columns"):
        bounds = _table_pairs(bounds)
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    if not is_sequence(bounds):
        raise checks.BadType(
            f"bounds must be a (low, high) pair for each variable, got {checks.quote(bounds)}"
        )
    pairs = bounds if isinstance(bounds, Sequence | np.ndarray) else list(bounds)
    if len(pairs) == 0:
        raise checks.BadValue("bounds must describe at least one variable, got an empty sequence")
    checks.whole("the number of variables", len(pairs), 1, MAX_VARIABLES)
    return [pairs] if not any(is_sequence(pair) for pair in pairs) else list(pairs)


def _flag_per_variable(name: str, given: Any, count: int) -> Mask:
    """Return a flag for each of `count` variables, from None, one flag or a list of flags."""
    if given is None:
        return np.zeros(count, bool)
    flags = entries(given)
    if len(flags) not in (1, count):
        raise checks.BadValue(
            f"{name} must have one entry for each of the {count} variable(s), "
            f"got {checks.quote(given)}"
        )
    mask = np.resize([checks.flag(f"an entry of {name}", flag) for flag in flags], count)
    if is_sequence(given) and len(flags) < count and not isinstance(flags[0], bool | np.bool_):
        checks.warn(
            f"{name}={checks.quote(given)} is {str(mask[0]).lower()} for all {count} variables. "
            "It takes true or false for each variable, and not their indices"
        )
    return mask


def _check_bounds(name: str, pair: Any, whole: bool) -> tuple[float, float]:
    """Check and return a variable's (low, high), rounded inwards if it is `whole`."""
    edges = tuple(pair) if is_sequence(pair) else ()
    if len(edges) != 2:
        raise checks.BadValue(
            f"the bounds of variable {name} must be a (low, high) pair, got {checks.quote(pair)}"
        )
    if any(edge is None for edge in edges):  # SciPy's way to say that there is no bound
        raise checks.BadValue(
            f"hgqga searches a box, so variable {name} needs finite bounds, "
            f"got {checks.quote(pair)}"
        )
    limit = MAX_INTEGER if whole else math.inf
    low = checks.real(f"the low bound of variable {name}", edges[0], -limit, limit)
    high = checks.real(f"the high bound of variable {name}", edges[1], -limit, limit)
    got = f"got ({checks.quote(edges[0])}, {checks.quote(edges[1])})"
    if low > high:
        raise checks.BadValue(
            f"the low bound of variable {name} must not be above the high one, {got}"
        )
    if not whole:
        return low, high
    if math.ceil(low) > math.floor(high):
        raise checks.BadValue(f"the bounds of integer variable {name} hold no whole number, {got}")
    return float(math.ceil(low)), float(math.floor(high))
