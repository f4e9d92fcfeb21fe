"""Gives a subclass of `Algorithm` a name of its own, and makes its fields its settings."""

import copy
import dataclasses
import enum
import functools
import inspect
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from hgqga import checks

# These stand for our own algorithms in journals and tables, or are keys beside them.
_RESERVED = frozenset({"hgqga", "hqga", "hqga_equal", "adaptive", "random", "coin", "setting"})
# The loop reads these from an algorithm, so a setting would change their meaning.
_TAKEN = frozenset({"budget", "qubits", "workload", "start", "search", "settings", "defaults"})


def packaged(kind: type) -> bool:
    """Whether the class is one of the algorithms that come with hgqga."""
    return kind.__module__.startswith("hgqga.algorithms.")


def adopt(kind: Any) -> None:
    """Prepare a new subclass, before any decorator sees it."""
    for parent in reversed(kind.__mro__[1:]):
        _complete(parent)
    own = vars(kind)
    name = own.get("name", kind.__name__)
    if not isinstance(name, str) or not name.strip():
        raise checks.BadType(f"the name of {kind.__name__} must be text, got {checks.shown(name)}")
    kind.name = f"own_{name}" if name.lower() in _RESERVED and not packaged(kind) else name
    annotations = {k: v for k, v in inspect.get_annotations(kind).items() if k != "name"}
    if taken := _TAKEN & set(annotations):
        raise checks.BadValue(
            f"{kind.__name__} cannot have a setting called {min(taken)}, which is a method of "
            "every algorithm: choose another name"
        )
    # `mu = 0.3` means a new default, though it lacks an annotation.
    for field in dataclasses.fields(kind):
        if field.name in own and field.name not in annotations:
            if inspect.isfunction(own[field.name]):
                raise checks.BadValue(
                    f"{field.name} is a setting, so {kind.__name__} cannot have a method of that "
                    "name. HGQGA's steps are first_angles, keep_elite, crossover, mutate and "
                    "next_granule"
                )
            annotations[field.name] = field.type
    kind.__annotations__ = annotations
    for key, annotation in annotations.items():
        mutable = isinstance(own.get(key), list | dict | set | np.ndarray)
        if mutable and "ClassVar" not in str(annotation):  # a dataclass refuses such a default
            fresh = functools.partial(copy.deepcopy, own[key])
            setattr(kind, key, dataclasses.field(default_factory=fresh))


def check_method(kind: type, name: str, *parameters: str) -> None:
    """Refuse, where the class is defined, a method that cannot be called with these arguments."""
    if inspect.isfunction(method := vars(kind).get(name)):
        try:
            inspect.signature(method).bind("self", *parameters)
        except TypeError:
            raise checks.BadType(
                f"{kind.__name__}.{name} must take (self, {', '.join(parameters)}), "
                f"got {inspect.signature(method)}"
            ) from None


def _complete(kind: type) -> None:
    """Make a dataclass of an algorithm that has fields and no decorator.

    Not in `adopt`, since a decorator that came after would then fail.
    """
    undecorated = "__dataclass_fields__" not in vars(kind) and dataclasses.is_dataclass(kind)
    if undecorated and inspect.get_annotations(kind):
        dataclasses.dataclass(frozen=True, kw_only=True)(kind)


def of(kind: Any) -> Mapping[str, dataclasses.Field[Any]]:
    """The class's settings, by name."""
    _complete(kind)
    return {field.name: field for field in dataclasses.fields(kind) if field.init}


def default(field: dataclasses.Field[Any]) -> Any:
    """The field's default, or `dataclasses.MISSING`."""
    factory = field.default_factory
    return field.default if factory is dataclasses.MISSING else factory()


def plain(value: Any) -> Any:
    """A setting as JSON can hold it, and the same in every process."""
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(plain, value), key=repr)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        parts = {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"type": type(value).__qualname__, **parts}
    if hasattr(value, "__qualname__"):
        return value.__qualname__
    return type(value).__qualname__ if " at 0x" in repr(value) else repr(value)


def from_plain(kind: Any, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Keywords for the class, from settings as a configuration holds them.

    A default that plain data cannot hold, such as a function, stays the class's own.
    """
    if packaged(kind):  # these check their settings themselves
        return dict(settings)
    keywords = {}
    for key, value in settings.items():
        field = of(kind)[key]
        usual = default(field)
        if usual is not dataclasses.MISSING and plain(usual) == value:
            keywords[key] = usual
        else:
            keywords[key] = _typed(key, value, getattr(field.type, "__name__", field.type), usual)
    return keywords


def _typed(key: str, value: Any, annotation: object, usual: Any) -> Any:
    """The value as the type that its field's annotation or default shows."""
    if isinstance(usual, enum.Enum):
        return type(usual)[checks.choice(key, value, type(usual).__members__)]
    if isinstance(value, list) and isinstance(usual, tuple | np.ndarray):
        return tuple(value) if isinstance(usual, tuple) else np.array(value)
    if value is None and usual is None:
        return None
    if annotation == "bool":
        return checks.flag(key, value)
    if annotation == "int":
        return checks.whole(key, value, -(2**63))
    if annotation == "float" and not isinstance(value, float):
        return checks.angle(key, value)
    return value
