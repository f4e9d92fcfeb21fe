"""The methods: ways to search on from known points, each in a subspace of the cube."""

from typing import Protocol

from hgqga.algorithms.adaptive.archive import Evaluation
from hgqga.algorithms.adaptive.cube import Box
from hgqga.arrays import Floats


class Method(Protocol):
    """It asks, and learns all that it asked, in turn."""

    @property
    def best(self) -> Evaluation:
        """The best evaluation that it has made or started from."""

    def granule(self) -> Box:
        """The box in the cube that it is searching."""

    def ask(self, room: int) -> list[Floats]:
        """Its next points, claimed, or none if it has ended. `room` can be evaluated at once."""

    def learn(self, evaluations: list[Evaluation]) -> None:
        """Take the evaluations of those points, in order."""
