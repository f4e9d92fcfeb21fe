"""Finds a random generator that an objective holds. In workers, its copies repeat one another."""

import gc
import random
import sys
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_MOST_OBJECTS = 20_000  # to look at; a generator lies near the function, and not deep in its data


def holds_generator(objective: object) -> bool:
    """Whether a generator is within reach: in arguments, attributes, a closure or a global.

    >>> rng = np.random.default_rng(1)
    >>> holds_generator([rng.normal]), holds_generator(lambda x: np.random.default_rng().normal())
    (True, False)
    """
    queue, seen = [objective], {id(objective)}
    for each in queue:
        if isinstance(each, _GENERATORS) and not isinstance(each, random.SystemRandom):
            return True
        for held in _held(each):
            if id(held) not in seen and len(queue) < _MOST_OBJECTS:
                seen.add(id(held))
                queue.append(held)
    return False


def _held(value: Any) -> list[Any]:
    """What an object refers to, without the code and the modules of libraries."""
    if isinstance(value, types.FunctionType):
        if _is_installed(value):
            return []
        names = set(_names(value.__code__))
        used = [value.__globals__[name] for name in names if name in value.__globals__]
        modules = [m for m in used if isinstance(m, types.ModuleType) and not _is_installed(m)]
        used += [vars(module)[name] for module in modules for name in names & set(vars(module))]
        return [value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value), *used]
    if isinstance(value, type):
        return [] if _is_installed(value) else list(vars(value).values())
    return [] if isinstance(value, types.ModuleType) else gc.get_referents(value)


def _is_installed(code: Any) -> bool:
    """Whether a function, class or module belongs to Python or to an installed package."""
    name = code.__name__ if isinstance(code, types.ModuleType) else code.__module__
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    return str(name).partition(".")[0] in sys.stdlib_module_names or "-packages" in file


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
