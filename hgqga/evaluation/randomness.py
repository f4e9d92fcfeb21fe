"""Finds a random generator inside an objective, whose copies in workers would repeat each other."""

import gc
import random
import sys
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_MAX_OBJECTS = 20_000  # to inspect; a generator lies near the function, not deep in its data


def holds_generator(objective: object) -> bool:
    """Return True if an object holds a random number generator, directly or indirectly.

    Its arguments, attributes, closures and globals are searched.

    >>> rng = np.random.default_rng(1)
    >>> holds_generator([rng.normal]), holds_generator(lambda x: np.random.default_rng().normal())
    (True, False)
    """
    queue, seen = [objective], {id(objective)}
    for value in queue:
        if isinstance(value, _GENERATORS) and not isinstance(value, random.SystemRandom):
            return True
        for referent in _referents(value):
            if id(referent) not in seen and len(queue) < _MAX_OBJECTS:
                seen.add(id(referent))
                queue.append(referent)
    return False


def _referents(value: Any) -> list[Any]:
    """Return the objects that `value` refers to, without the code and modules of libraries."""
    if isinstance(value, types.FunctionType):
        if _is_installed(value):
            return []
        names = set(_global_names(value.__code__))
        used = [value.__globals__[name] for name in names if name in value.__globals__]
        modules = [m for m in used if isinstance(m, types.ModuleType) and not _is_installed(m)]
        used += [vars(module)[name] for module in modules for name in names & set(vars(module))]
        return [value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value), *used]
    if isinstance(value, type):
        return [] if _is_installed(value) else list(vars(value).values())
    return [] if isinstance(value, types.ModuleType) else gc.get_referents(value)


def _is_installed(code: Any) -> bool:
    """Return True if a function, class or module belongs to Python or to an installed package."""
    name = code.__name__ if isinstance(code, types.ModuleType) else code.__module__
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    return str(name).partition(".")[0] in sys.stdlib_module_names or "-packages" in file


def _global_names(code: types.CodeType) -> Iterator[str]:
    """Yield the global and attribute names that some code, and the functions inside it, use."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)
