"""Finds backends by their entry points, and imports an SDK only when its backend is chosen."""

import functools
import inspect
from collections.abc import Callable, Mapping
from importlib import metadata
from typing import Any

from hgqga import checks
from hgqga.backends.base import Backend

_EXTRAS = {  # the extra of hgqga that installs each backend's SDK
    "pennylane": "pennylane",
    "cirq": "cirq",
    "qiskit": "qiskit",
    "ibm": "ibm",
    "ibm_fake": "ibm",
}


def get_backend(name: str, **options: Any) -> Backend:
    """Make a backend from its name and options.

    >>> str(get_backend("numpy", readout=0.02))
    'numpy (readout=0.02)'

    Args:
        name: "numpy", "pennylane", "cirq", "qiskit", "ibm_fake", "ibm", "pool", or a name that a
            plugin has registered in the entry-point group `hgqga.backends`.
        options: the backend's keywords, such as `device`, a simulator's error rates `depolarizing`
            and `readout`, or the limits, prices and caps that `HardwareBackend` lists.

    Returns:
        A new backend, to pass to `minimize` or to `run` circuits on.

    Raises:
        ValueError: if the name or an option is unknown.
        ImportError: if the backend's SDK is not installed. The message has the install command.
    """
    name = checks.choice("backend", name, backend_names())
    backend = make_backend(backend_maker(name), name, options)
    backend.name = name
    return backend


def make_backend(maker: Callable[..., Backend], name: str, options: Mapping[str, Any]) -> Backend:
    """Call a backend's class or function with options. Raise, with `name`, for an unknown one."""
    parameters = inspect.signature(maker).parameters if options else {}
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        checks.keys(f"option of backend {name}", options, parameters)
    return maker(**options)


def as_backend(spec: object) -> Backend:
    """Return the backend for a name, "name:device", a mapping of name and options, or a backend."""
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


def backend_names() -> list[str]:
    """Return the names of all registered backends, whether or not their SDKs are installed."""
    return sorted(_entry_points())


def backend_maker(name: str) -> Callable[..., Backend]:
    """Import and return the class or function that makes the backend of this name."""
    name = checks.choice("backend", name, backend_names())
    with checks.require_extra(_EXTRAS.get(name), f"backend {name}"):
        maker: Callable[..., Backend] = _entry_points()[name].load()
    return maker


def rescan_plugins() -> None:
    """Forget the registered backends, so that the next look-up sees newly installed plugins."""
    _entry_points.cache_clear()


@functools.cache  # reading every package's metadata takes longer than a whole run
def _entry_points() -> dict[str, metadata.EntryPoint]:
    return {entry.name: entry for entry in metadata.entry_points(group="hgqga.backends")}
