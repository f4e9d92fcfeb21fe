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
    """Each individual is a row of qubits, which turn towards the best string that it has kept."""

    name: ClassVar[str] = "qea"

    individuals: int = 10
    step: float | str = math.pi / 100  # Δθ, in the angle of the amplitudes
    group: int = 2  # individuals that share their best string in every generation
    migration: int = 100  # generations after which all share the best
    bits: int = 10  # qubits of a real variable

    def search_many(self, run: Run) -> Requests:
        code = run.encoding(self.bits)
        theta = np.zeros((run.count, self.individuals, code.length))  # fair coins
        kept: Bits = yield Batch.from_angles(theta)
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
        """After a worse string, each qubit that differs from the kept one turns towards it."""
        towards = np.subtract(kept, strings, dtype=np.int8) * worse  # +1 to a 1, and −1 to a 0
        turned = theta + 2 * float(self.step) * towards  # RY(2Δθ) turns the amplitudes by Δθ
        return np.asarray(turned.clip(-np.pi / 2, np.pi / 2))

    def migrate(self, kept: Bits, values: Floats, size: int) -> tuple[Bits, Floats]:
        """Each group of `size` neighbours takes the best string that any of them has kept."""
        starts = range(0, self.individuals, size)
        best = np.column_stack([at + values[:, at : at + size].argmin(axis=1) for at in starts])
        donors = np.arange(len(kept))[:, None], best[:, np.arange(self.individuals) // size]
        return kept[donors], values[donors]

    def __post_init__(self) -> None:
        for name, most in (
            ("individuals", 10**4),
            ("group", None),
            ("migration", None),
            ("bits", MAX_BITS),
        ):
            object.__setattr__(self, name, checks.whole(name, getattr(self, name), 1, most))
        object.__setattr__(self, "step", checks.angle("step", self.step, 0, math.pi / 2))
