"""The boxes that algorithms search, and the Gray code that turns bits into points of a box."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hgqga.arrays import Bits, Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Granule:
    """A box to search: the paper's information granule (section 4.1).

    The variables are the last axis of the arrays, and `whole` marks the integer ones.
    """

    low: Floats
    high: Floats
    whole: Mask

    def repeated(self, runs: int) -> "Granule":
        """Return one copy of the box for each run: `low` and `high` become (runs, 1, variables)."""
        return Granule(
            np.tile(self.low, (runs, 1, 1)), np.tile(self.high, (runs, 1, 1)), self.whole
        )

    def point(self, fraction: Floats) -> Floats:
        """Return the point that lies `fraction` of the way from `low` to `high`, inside the box."""
        # Not low + fraction * (high - low): the width of (-1e308, 1e308) overflows.
        x = self.low * (1 - fraction) + self.high * fraction
        return self.rounded(x.clip(self.low, self.high))

    def rounded(self, x: Floats) -> Floats:
        """Return the points with each integer variable rounded to the nearest whole number."""
        return np.where(self.whole, np.rint(x) + 0.0, x)  # + 0.0 turns -0.0 into 0.0

    def step(self, steps: Floats) -> Floats:
        """Return the spacing of a grid that divides each variable's range into this many steps.

        For an integer variable it is rounded up, so that the grid's cells leave out no value.
        """
        with np.errstate(over="ignore"):  # one step may span all of float64
            width = self.high - self.low
            step = np.where(np.isinf(width), self.high / steps - self.low / steps, width / steps)
        return np.where(self.whole, np.ceil(step), step)


class DomainConstraints(Protocol):
    """A problem's m constraints, as functions of the domain's points (k, variables)."""

    @property
    def equality(self) -> Mask:
        """True for each constraint that is an equality."""

    def excess(self, points: Floats) -> Floats:
        """Return the constraints' values (k, m). Inequalities hold at ≤ 0, and equalities at 0."""

    def violation(self, points: Floats) -> Floats:
        """Return each point's largest violation. The loop evaluates a point only if that is 0."""


@dataclass(frozen=True, eq=False)
class Domain(Granule):
    """All that an algorithm is told of a problem: the box of its free variables, and constraints.

    A variable with choices or a step appears as an integer that counts its values from 0.
    """

    unordered: Mask  # the choices, whose numbers say nothing of which are alike
    constraints: DomainConstraints | None = None
    limits: int = 0  # how many finite ends the outputs' limits have; each has an excess


MAX_BITS = 52  # of a variable: a float64 tells no more grid points apart


class GrayCode:
    """Decodes Gray-coded bit strings into an integer for each variable.

    A bit string holds one variable after another, each with its most significant bit first.

    >>> GrayCode([5]).decode(np.array([[0, 0, 1, 0, 1], [1, 1, 0, 0, 0]], bool)).tolist()
    [[6], [16]]
    """

    def __init__(self, bits: Sequence[int]) -> None:
        self.length = sum(bits)
        self.largest: Floats = 2.0 ** np.array(bits) - 1  # each variable's last index
        # A row for each variable: the positions and the weights of its bits, after leading zeros.
        powers = np.arange(max(bits))[::-1]
        self._positions = np.cumsum(bits)[:, None] - 1 - powers
        self._weights = 2**powers * (powers < np.array(bits)[:, None])

    def decode(self, chromosomes: Bits) -> Ints:
        """Convert bits (..., length) to each variable's index on its grid, (..., variables)."""
        code = np.vecdot(chromosomes.take(self._positions, axis=-1, mode="clip"), self._weights)
        index: Ints = code
        for shift in range(1, self._positions.shape[1]):
            index = index ^ (code >> shift)  # a binary digit is the XOR of the Gray ones so far
        return index
