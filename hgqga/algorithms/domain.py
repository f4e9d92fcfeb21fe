"""The domain: all that an algorithm is told of a problem."""

from dataclasses import dataclass
from typing import Protocol

from hgqga.arrays import Floats, Mask
from hgqga.genetics.granule import Granule


class DomainConstraints(Protocol):
    """The constraints that are known beforehand, as functions of points (k, variables)."""

    @property
    def equality(self) -> Mask:
        """Marks the equalities among the m constraints."""

    def excess(self, points: Floats) -> Floats:
        """(k, m): an inequality holds at 0 and below, and an equality at 0. NaN never holds."""

    def violation(self, points: Floats) -> Floats:
        """(k,): the greatest violation. It is 0 exactly where the loop will evaluate a point."""


@dataclass(frozen=True, eq=False)
class Domain(Granule):
    """The box of the free variables. A choice or a stepped variable counts its values from 0."""

    unordered: Mask  # the choices, whose numbers say nothing of which are alike
    constraints: DomainConstraints | None = None
    limits: int = 0  # the finite ends of the outputs' limits, each of which has an excess
