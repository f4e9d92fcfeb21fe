"""Randomness as a function of a seed and a key, so that no generator's state is ever stored.

A generator fills an array row by row. With the runs on the first axis, run i therefore draws the
same numbers however many runs there are.
"""

import enum
import secrets
from typing import Any

import numpy as np


class Stream(enum.IntEnum):
    """Labels that keep the random streams of different purposes apart, under one seed.

    Stored journals depend on these values.
    """

    ALGORITHM = 0
    BACKEND = 1
    TIES = 2
    STUDY = 3
    LEG = 4
    BANK = 5
    INSTANCE = 6


def fresh() -> int:
    """Return a new seed from the operating system, short enough to type again."""
    return secrets.randbits(32)


def generator(seed: int, *key: int) -> np.random.Generator:
    """Return the generator for this seed and key, which is independent of those of other keys."""
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key)))


def derive(seed: int, *key: int) -> int:
    """Return a seed from 1 to 2³¹ − 1 for this key, which is independent of those of other keys.

    That range suits every SDK: Aer ignores seed 0, and Cirq refuses 2³² and above.
    """
    state = np.random.SeedSequence(seed, spawn_key=key).generate_state(1)
    return int(state[0]) % (2**31 - 1) + 1


class Draws:
    """Offers the methods of NumPy's `Generator`, but calls each on a newly seeded generator.

    So the size of one draw, which grows with the number of runs, never affects the next.
    """

    def __init__(self, seed: int, *key: int) -> None:
        self._seed, self._key, self._draws = seed, key, 0

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if not callable(getattr(np.random.Generator, name)):
            return getattr(self._next(), name)
        return lambda *args, **options: getattr(self._next(), name)(*args, **options)

    def _next(self) -> np.random.Generator:
        self._draws += 1
        return generator(self._seed, *self._key, self._draws)
