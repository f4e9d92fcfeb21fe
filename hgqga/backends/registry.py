"""Finds backends by entry point, and imports an SDK only when its backend is chosen."""

import functools
import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import metadata
from typing import Any

from hgqga import checks
from hgqga.backends.base import Backend

_EXTRAS = {"pennylane": "pennylane", "cirq": "cirq", "ibm_fake": "ibm", "ibm": "ibm"}


class MissingExtra(checks.InputError, ImportError):
    """An optional SDK is not installed."""


@contextmanager
def needing_extra(extra: str | None, feature: str) -> Iterator[None]:
    """Turn a failed import into a message with the install command."""
    try:
        yield
    except ModuleNotFoundError as error:
        remedy = f'pip install "hgqga[{extra}]"' if extra else f"pip install {error.name}"
        raise MissingExtra(
            f"{feature} needs {error.name}, which is not installed. Install it with: {remedy}"
        ) from error


@functools.cache  # reading every package's metadata takes longer than a whole run
def _entry_points() -> dict[str, metadata.EntryPoint]:
    return {entry.name: entry for entry in metadata.entry_points(group="hgqga.backends")}


def backend_names() -> list[str]:
    """Every registered backend, whether or not its SDK is installed."""
    return sorted(_entry_points())


def backend_class(name: str) -> type[Backend]:
    """Import the backend of that name."""
    name = checks.choice("backend", name, backend_names())
    with needing_extra(_EXTRAS.get(name), f"backend {name}"):
        kind: type[Backend] = _entry_points()[name].load()
    return kind


def get_backend(name: str, **options: Any) -> Backend:
    """The backend of that name, with these options.

    >>> str(get_backend("numpy"))
    'numpy'
    """
    name = checks.choice("backend", name, backend_names())
    kind = backend_class(name)
    parameters = inspect.signature(kind).parameters if options else {}
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        checks.keys(f"option of backend {name}", options, parameters)
    backend = kind(**options)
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
            f"backend must be a name or come from get_backend, got {checks.shown(spec)}"
        )
    name, _, device = spec.partition(":")
    return get_backend(name, device=device) if device else get_backend(name)
