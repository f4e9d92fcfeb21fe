"""Finds algorithms by name, among the built-in ones and the entry points `hgqga.algorithms`."""

import functools
from importlib import metadata
from typing import Any

from hgqga import checks
from hgqga.algorithms.adaptive import Adaptive
from hgqga.algorithms.base import Algorithm
from hgqga.algorithms.ga import GA
from hgqga.algorithms.hgqga import HGQGA, HQGA
from hgqga.algorithms.qea import QEA
from hgqga.algorithms.random_search import RandomSearch

_CORE: dict[str, type[Algorithm]] = {
    kind.name: kind for kind in (HGQGA, HQGA, Adaptive, RandomSearch)
}
# Users may have their own versions of these, so a plugin with the same name takes precedence.
_BASELINES: dict[str, type[Algorithm]] = {kind.name: kind for kind in (QEA, GA)}


@functools.cache  # reading every package's metadata takes longer than a whole run
def _entry_points() -> dict[str, metadata.EntryPoint]:
    entries = metadata.entry_points(group="hgqga.algorithms")
    return {entry.name: entry for entry in entries if entry.name.lower() not in _CORE}


def algorithm_names() -> list[str]:
    """Return the names of all algorithms: first the built-in ones, then those of plugins."""
    taken = {name.lower() for name in _entry_points()}
    return [
        *_CORE,
        *(name for name in _BASELINES if name not in taken),
        *sorted(_entry_points()),
    ]


def algorithm_class(name: str) -> type[Algorithm]:
    """Return the algorithm class with this name. A plugin is imported only when it is chosen."""
    name = checks.choice("algorithm", name, algorithm_names())
    if name not in _entry_points():
        return (_CORE | _BASELINES)[name]
    entry = _entry_points()[name]
    try:
        found = entry.load()
    except (ImportError, AttributeError) as error:
        raise checks.BadValue(
            f"the algorithm {name} is registered as {entry.value}, which does not load: {error}"
        ) from error
    return as_class(found, f"the algorithm {name} ({entry.value})")


def as_class(found: object, what: str) -> type[Algorithm]:
    """Return `found` if it is an algorithm's class, or else raise an error that calls it `what`."""
    if not (isinstance(found, type) and issubclass(found, Algorithm)):
        raise checks.BadType(
            f"{what} must be a subclass of hgqga.Algorithm or hgqga.HGQGA, "
            f"got {checks.quote(found)}"
        )
    return found


def get_algorithm(name: str, **settings: Any) -> Algorithm:
    """Make the algorithm with this name and these settings."""
    return algorithm_class(name)(**settings)


def as_algorithm(spec: object) -> Algorithm:
    """Return the algorithm that the keyword `algorithm` gives, as an instance or by its name."""
    if isinstance(spec, Algorithm):
        return spec
    if not isinstance(spec, str):
        raise checks.BadType(
            f"algorithm must be a name or an instance such as HGQGA(), got {checks.quote(spec)}"
        )
    return get_algorithm(spec)
