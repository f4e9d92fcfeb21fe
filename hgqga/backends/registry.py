"""Finds backends by entry point, and imports an SDK only when its backend is chosen."""

import functools
import inspect
from collections.abc import Callable, Mapping
from importlib import metadata
from typing import Any

from hgqga import checks
from hgqga.backends.base import Backend

_EXTRAS = {"ibm_fake": "ibm", **{name: name for name in ("pennylane", "cirq", "qiskit", "ibm")}}


@functools.cache  # reading every package's metadata takes longer than a whole run
def _entry_points() -> dict[str, metadata.EntryPoint]:
    return {entry.name: entry for entry in metadata.entry_points(group="hgqga.backends")}


def backend_names() -> list[str]:
    """Every registered backend, whether or not its SDK is installed."""
    return sorted(_entry_points())


def backend_maker(name: str) -> Callable[..., Backend]:
    """Import the backend of that name: its class, or a function that chooses one."""
    name = checks.choice("backend", name, backend_names())
    with checks.require_extra(_EXTRAS.get(name), f"backend {name}"):
        maker: Callable[..., Backend] = _entry_points()[name].load()
    return maker


def get_backend(name: str, **options: Any) -> Backend:
    """The backend of that name, with these options.

    >>> str(get_backend("numpy"))
    'numpy'
    """
    name = checks.choice("backend", name, backend_names())
    maker = backend_maker(name)
    parameters = inspect.signature(maker).parameters if options else {}
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        checks.keys(f"option of backend {name}", options, parameters)
    backend = maker(**options)
    backend.name = name
    return backend


def as_backend(spec: object) -> Backend:
    """A backend from itself, its name, `name:device`, or a mapping of its name and options."""
    if isinstance(spec, Backend):
        return spec
    if isinstance(spec, Mapping) and "name" in spec:
        return get_backend(**spec)
    if not isinstance(spec, str):
        raise checks.BadType(
            f"backend must be a name or come from get_backend, got {checks.quote(spec)}"
        )
    name, _, device = spec.partition(":")
    return get_backend(name, device=device) if device else get_backend(name)
