"""A plain genetic algorithm on HGQGA's encoding: the classical baseline. It makes no circuits."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hgqga import checks
from hgqga.algorithms.base import Algorithm
from hgqga.algorithms.domain import MAX_BITS
from hgqga.algorithms.generators import Requests, Run


@dataclass(frozen=True, kw_only=True)
class GA(Algorithm, built_in=True):
    """Tournaments of two, uniform crossover and bit flips. Children replace all but the best."""

    name: ClassVar[str] = "ga"

    individuals: int = 10
    crossover: float = 0.9  # the chance that a child has two parents
    mutation: float | None = None  # the chance that a bit flips; by default 1 / length
    bits: int = 10  # of a real variable

    def search_many(self, run: Run) -> Requests:
        code, rng, runs = run.encoding(self.bits), run.rng, np.arange(run.count)[:, None]
        flip = min(0.5, 1 / code.length) if self.mutation is None else self.mutation
        strings = rng.random((run.count, self.individuals, code.length)) < 0.5
        values = yield code.decode(strings)
        brood = (run.count, self.individuals - 1)
        while True:
            # Each child's two parents have each won a tournament.
            drawn = rng.integers(self.individuals, size=(*brood, 2, 2))
            wins = values[runs[..., None], drawn[..., 0]] <= values[runs[..., None], drawn[..., 1]]
            parents = strings[runs[..., None], np.where(wins, drawn[..., 0], drawn[..., 1])]
            crosses = rng.random((*brood, 1)) < self.crossover
            from_second = crosses & (rng.random((*brood, code.length)) < 0.5)
            children = np.where(from_second, parents[:, :, 1], parents[:, :, 0])
            children ^= rng.random(children.shape) < flip
            new_values = yield code.decode(children)
            elite = runs, values.argmin(axis=1)[:, None]
            strings = np.concatenate([children, strings[elite]], axis=1)
            values = np.concatenate([new_values, values[elite]], axis=1)

    def __post_init__(self) -> None:
        checked = {
            "individuals": checks.whole("individuals", self.individuals, 2, 10**4),
            "crossover": checks.real("crossover", self.crossover, 0, 1),
            "bits": checks.whole("bits", self.bits, 1, MAX_BITS),
        }
        if self.mutation is not None:
            checked["mutation"] = checks.real("mutation", self.mutation, 0, 1)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
