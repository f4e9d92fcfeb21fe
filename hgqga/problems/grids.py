"""Variables that take one of a list of values: choices, and evenly spaced steps.

An algorithm counts such values from 0. `at` gives the coordinates that a point holds for those
indices, and `index` goes back.
"""

import contextlib
import math
import numbers
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats

Choice = str | float | bool | None

_NEARLY = Fraction(1, 10**9)  # of a step: pi/8 times 8 need not be pi to the last digit
_EMPTY_CELLS = ("", "nan", "null", "<na>")  # what tables make of None


@dataclass(frozen=True)
class Choices:
    """Values in no order. If all are numbers a point holds the value, and otherwise its index."""

    values: tuple[Choice, ...]

    @classmethod
    def of(cls, name: str, given: Sequence[Any]) -> "Choices":
        """Check the choices of the variable `name`."""
        values = [value.item() if isinstance(value, np.generic) else value for value in given]
        if not values:
            raise checks.BadValue(f"variable {name} must have at least one choice, got none")
        for value in values:
            if not isinstance(value, str | int | float | None):
                raise checks.BadType(
                    f"a choice of variable {name} must be text, a number, true, false or None, got "
                    f"{checks.shown(value)}. Choose among names, and look it up in the function"
                )
            if _is_number(value):
                checks.real(f"a choice of variable {name}", value)
        ((commonest, count),) = Counter(map(_spelt, values)).most_common(1)
        if count > 1:
            raise checks.BadValue(f"variable {name} has the choice {commonest} more than once")
        return cls(tuple(values))

    @property
    def count(self) -> int:
        return len(self.values)

    @cached_property
    def has_text(self) -> bool:
        """Whether any is text, true, false or None."""
        return not all(map(_is_number, self.values))

    @property
    def whole(self) -> bool:
        """Whether every coordinate is an integer."""
        return self.has_text or all(isinstance(value, int) for value in self.values)

    @cached_property
    def coordinates(self) -> Floats:
        """What a point holds for each choice."""
        return np.array(range(self.count) if self.has_text else self.values, float)

    def at(self, indices: Floats) -> Floats:
        return self.coordinates.take(np.rint(indices).astype(np.int64), mode="clip")

    def index(self, x: Floats) -> Floats:
        return np.asarray(np.abs(x[..., None] - self.coordinates).argmin(axis=-1), float)

    def value(self, x: float) -> Choice:
        """The choice that a coordinate stands for, as it was given."""
        return self._by_coordinate.get(x, x)

    @cached_property
    def _by_coordinate(self) -> dict[float, Choice]:
        return dict(zip(self.coordinates.tolist(), self.values, strict=True))

    @cached_property
    def _by_spelling(self) -> dict[str, float]:
        return {_spelt(value): x for x, value in self._by_coordinate.items()}

    def find(self, given: Any) -> float | None:
        """The coordinate of a choice, also as a table's cell spells it. None if it is no choice."""
        text = _spelt(given)
        readings = [text, text.removeprefix("'"), text.strip()]  # ' guards against formulas
        with contextlib.suppress(ValueError):
            readings.append(_spelt(float(text)))
        for reading in readings:
            if reading in self._by_spelling:
                return self._by_spelling[reading]
        word = text.strip().lower()
        for x, value in self._by_coordinate.items():
            words = (str(value).lower(), *(_EMPTY_CELLS if value is None else ()))
            if isinstance(value, bool | None) and word in words:
                return x
        return None


@dataclass(frozen=True)
class Steps:
    """The values `low`, `low + step`, and so on up to `high`, which is the last of them."""

    low: float
    high: float
    step: float

    @classmethod
    def of(cls, name: str, low: float, high: float, step: Any) -> "Steps":
        """Check the step of the variable `name`, whose `high` may lie beyond its last value.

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
        if abs(steps - round(steps)) > _NEARLY or not round(steps):
            high = float(_decimal(low) + math.floor(steps) * _decimal(size))
        if steps and high == low:
            checks.warn(f"the step of variable {name} is wider than its bounds, so it is fixed")
        return cls(low, high, size)

    @cached_property
    def count(self) -> int:
        return round((_decimal(self.high) - _decimal(self.low)) / _decimal(self.step)) + 1

    @cached_property
    def _fractions(self) -> tuple[int, int, int]:
        """The numerators of `low` and `step`, and their common denominator."""
        low, step = _decimal(self.low), _decimal(self.step)
        denominator = math.lcm(low.denominator, step.denominator)
        return int(low * denominator), int(step * denominator), denominator

    def at(self, indices: Floats) -> Floats:
        low, step, denominator = self._fractions  # in whole numbers, 3 times 0.1 is 0.3
        places = np.rint(indices).clip(0, self.count - 1).astype(np.int64)
        x = [(low + place * step) / denominator for place in places.ravel().tolist()]
        return np.where(places == self.count - 1, self.high, np.reshape(x, places.shape))

    def index(self, x: Floats) -> Floats:
        return np.asarray(np.rint((x.clip(self.low, self.high) - self.low) / self.step))


Grid = Choices | Steps


def _decimal(number: float) -> Fraction:
    """The number as it was typed, and not its nearest binary fraction."""
    return Fraction(repr(number))


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _spelt(value: Any) -> str:
    return repr(float(value) + 0.0).removesuffix(".0") if _is_number(value) else str(value)
