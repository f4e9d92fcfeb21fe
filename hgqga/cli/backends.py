"""Backends in the configuration, whose device may be a function of the user's: `lab.py:make`."""

from collections.abc import Iterator, Mapping
from typing import Any

from hgqga import checks
from hgqga.backends import Backend, credentials
from hgqga.backends.registry import as_backend
from hgqga.cli import user_code
from hgqga.cli.conf import Config, as_list

_DOORS = ("pennylane", "qiskit", "cirq")  # a plugin's device may be any text
NO_CREDENTIALS = (
    "a credential is never a setting, since settings are saved. Put it in the provider's "
    "environment variable, such as QISKIT_IBM_TOKEN or IONQ_API_KEY, or in its saved account; or "
    "make the device in a function of yours: backend.device=lab.py:make"
)


def build(spec: object) -> Backend:
    """The backend that a name, `name:device` or a mapping describes."""
    node = _node(spec)
    if code := _code(node):
        node["device"] = user_code.device(code)
    elif node.get("name") == "pool" and isinstance(node.get("backends"), list):
        node["backends"] = list(map(build, node["backends"]))
    return as_backend(node or spec)


def is_code(device: object) -> bool:
    """Whether a device's name is a place in the user's code, or tries to be."""
    return isinstance(device, str) and (":" in device or device.endswith(".py"))


def nodes(config: Config) -> Iterator[tuple[str, dict[str, Any]]]:
    """Every backend that a job names, a pool's members too, each with its key."""
    task = config.get("task") or {}
    specs = {"backend": config.get("backend"), "task.noiseless": task.get("noiseless")}
    specs |= {f"task.backends.{i}": spec for i, spec in enumerate(as_list(task.get("backends")))}
    waiting = list(specs.items())
    for key, spec in waiting:
        yield key, (node := _node(spec))
        if node.get("name") == "pool":
            members = enumerate(as_list(node.get("backends")))
            waiting += [(f"{key}.backends.{i}", member) for i, member in members]


def code_of(config: Config) -> dict[str, str]:
    """The places of the job's devices in the user's code, by their keys."""
    return {f"{key}.device": code for key, node in nodes(config) if (code := _code(node))}


def refuse_credentials(config: Config) -> None:
    """Refuse a device's option that is named like a credential, wherever it was written."""
    for key, node in nodes(config):
        if node.get("name") in _DOORS:
            for name in credentials.named_in(node.get("options")):
                raise checks.BadValue(f"{key}.options has {name}, but {NO_CREDENTIALS}")


def _node(spec: object) -> dict[str, Any]:
    if isinstance(spec, str):
        name, _, device = spec.partition(":")
        return {"name": name, **({"device": device} if device else {})}
    return dict(spec) if isinstance(spec, Mapping) else {}


def _code(node: Mapping[str, Any]) -> str | None:
    is_own = str(node.get("name")).lower() in _DOORS and is_code(node.get("device"))
    return node["device"] if is_own else None
