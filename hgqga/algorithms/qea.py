"""QEA: the quantum-inspired evolutionary algorithm of Han and Kim (2002), through circuits."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hgqga import checks
from hgqga.algorithms.base import Algorithm
from hgqga.algorithms.domain import MAX_BITS
from hgqga.algorithms.generators import Requests, Run
from hgqga.arrays import Bits, Floats, Mask
from hgqga.ir import Batch


@dataclass(frozen=True, kw_only=True)
class QEA(Algorithm, built_in=True):
    """The quantum-inspired evolutionary algorithm of Han and Kim (2002), sampled on a backend.

    Each individual is a row of qubits, which is measured to give a bit string. It keeps its best
    string, and turns its qubits towards that one. To change a rule, replace `rotate` or `migrate`.

    Attributes:
        individuals: the number of individuals, each of which is one circuit in a generation.
        step: Δθ, the angle by which a qubit's amplitudes turn. That is an RY by twice as much.
        group: how many neighbouring individuals share their best string in every generation.
        migration: the number of generations after which all individuals share the best string.
        bits: the number of qubits of a real variable.
    """

    name: ClassVar[str] = "qea"

    individuals: int = 10
    step: float | str = math.pi / 100
    group: int = 2
    migration: int = 100
    bits: int = 10

    def search_many(self, run: Run) -> Requests:
        code = run.encoding(self.bits)
        theta = np.zeros((run.count, self.individuals, code.length))  # fair coins
        kept: Bits = yield Batch.from_angles(theta)  # each individual's best string
        kept_values = yield code.decode(kept)
        generation = 0
        while True:
            generation += 1
            strings = yield Batch.from_angles(theta)
            values = yield code.decode(strings)
            worse = (values > kept_values)[..., None]
            theta = self.rotate(theta, strings, kept, worse)
            kept = np.where(worse, kept, strings)
            size = self.group if generation % self.migration else self.individuals
            kept, kept_values = self.migrate(kept, np.minimum(values, kept_values), size)

    def rotate(self, theta: Floats, strings: Bits, kept: Bits, worse: Mask) -> Floats:
        """Turn an individual's qubits towards its best string, if its new string was worse.

        Only the qubits on which the two strings differ are turned.

        Args:
            theta: the qubits' angles, with shape (runs, individuals, length).
            strings: the bits that have just been measured, with the same shape.
            kept: each individual's best string before this generation, with the same shape.
            worse: True where the new string's value is worse, with shape (runs, individuals, 1).

        Returns:
            The angles for the next generation, from −π/2 to π/2.
        """
        towards = np.subtract(kept, strings, dtype=np.int8) * worse  # +1 to a 1, and −1 to a 0
        turned = theta + 2 * float(self.step) * towards  # RY(2Δθ) turns the amplitudes by Δθ
        return np.asarray(turned.clip(-np.pi / 2, np.pi / 2))

    def migrate(self, kept: Bits, values: Floats, size: int) -> tuple[Bits, Floats]:
        """Give every individual the best string that any member of its group has kept.

        Args:
            kept: each individual's best string, with shape (runs, individuals, length).
            values: the values of those strings, with shape (runs, individuals).
            size: the number of neighbouring individuals in a group.

        Returns:
            The new `kept` and `values`.
        """
        starts = range(0, self.individuals, size)
        best = np.column_stack([i + values[:, i : i + size].argmin(axis=1) for i in starts])
        donors = np.arange(len(kept))[:, None], best[:, np.arange(self.individuals) // size]
        return kept[donors], values[donors]

    def __post_init__(self) -> None:
        for name, maximum in (
            ("individuals", 10**4),
            ("group", None),
            ("migration", None),
            ("bits", MAX_BITS),
        ):
            object.__setattr__(self, name, checks.whole(name, getattr(self, name), 1, maximum))
        object.__setattr__(self, "step", checks.angle("step", self.step, 0, math.pi / 2))
