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
    """A classical genetic algorithm on bit strings, as a baseline that uses no circuits.

    Each parent wins a tournament of two. A child comes from uniform crossover and bit flips, and
    the children replace all individuals but the best.

    Attributes:
        individuals: the size of the population.
        crossover: the probability that a child mixes two parents, instead of copying one.
        mutation: the probability that each of a child's bits flips. By default it is 1 / length,
            and at most 0.5.
        bits: the number of bits of a real variable.
    """

    name: ClassVar[str] = "ga"

    individuals: int = 10
    crossover: float = 0.9
    mutation: float | None = None
    bits: int = 10

    def search_many(self, run: Run) -> Requests:
        code, rng = run.encoding(self.bits), run.rng
        flip_chance = min(0.5, 1 / code.length) if self.mutation is None else self.mutation
        strings = rng.random((run.count, self.individuals, code.length)) < 0.5
        values = yield code.decode(strings)
        runs = np.arange(run.count)[:, None]
        per_child = (run.count, self.individuals - 1)
        while True:
            # Selection: each of a child's two parents is the better of two random individuals.
            rivals = rng.integers(self.individuals, size=(*per_child, 2, 2))
            first, second = rivals[..., 0], rivals[..., 1]
            first_wins = values[runs[..., None], first] <= values[runs[..., None], second]
            parents = strings[runs[..., None], np.where(first_wins, first, second)]

            # Crossover and mutation.
            crosses = rng.random((*per_child, 1)) < self.crossover
            from_second_parent = crosses & (rng.random((*per_child, code.length)) < 0.5)
            children = np.where(from_second_parent, parents[:, :, 1], parents[:, :, 0])
            children ^= rng.random(children.shape) < flip_chance
            child_values = yield code.decode(children)

            # Elitism: the best individual survives, and is not evaluated again.
            elite = runs, values.argmin(axis=1)[:, None]
            strings = np.concatenate([children, strings[elite]], axis=1)
            values = np.concatenate([child_values, values[elite]], axis=1)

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
