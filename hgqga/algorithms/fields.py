"""Turns the annotated fields of an `Algorithm` subclass into settings, and those into JSON."""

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

# Journals and tables use these for hgqga's algorithms or as keys, so a user's class gets a prefix.
_RESERVED_NAMES = {"hgqga", "hqga", "hqga_equal", "adaptive", "random", "coin", "setting"}
# The loop calls these methods, so no setting may hide them.
_METHODS = frozenset({"budget", "qubits", "workload", "start", "search", "settings", "defaults"})


def is_built_in(kind: Any) -> bool:
    """Return True if an algorithm's class comes with hgqga. A user's subclass of one does not."""
    return bool(kind._built_in)


def prepare_subclass(kind: Any) -> None:
    """Prepare a new algorithm class, so that its settings can become a dataclass's fields.

    Its `name` defaults to the class's name. A setting that only overrides a parent's default gets
    the parent's annotation, and a mutable default is copied for each instance.
    """
    for parent in reversed(kind.__mro__[1:]):
        _make_dataclass(parent)
    defined = vars(kind)
    name = defined.get("name", kind.__name__)
    if not isinstance(name, str) or not name.strip():
        raise checks.BadType(f"the name of {kind.__name__} must be text, got {checks.quote(name)}")
    is_taken = name.lower() in _RESERVED_NAMES and not is_built_in(kind)
    kind.name = f"own_{name}" if is_taken else name
    annotations = {k: v for k, v in inspect.get_annotations(kind).items() if k != "name"}
    if hidden := _METHODS & set(annotations):
        raise checks.BadValue(
            f"{kind.__name__} cannot have a setting called {min(hidden)}, which is a method of "
            "every algorithm: choose another name"
        )
    # `mu = 0.3` means a new default, though it lacks an annotation.
    for field in dataclasses.fields(kind):
        if field.name in defined and field.name not in annotations:
            if inspect.isfunction(defined[field.name]):
                raise checks.BadValue(
                    f"{field.name} is a setting, so {kind.__name__} cannot have a method of that "
                    "name. HGQGA's steps are first_angles, keep_elite, crossover, mutate and "
                    "next_granule"
                )
            annotations[field.name] = field.type
    kind.__annotations__ = annotations
    for key, annotation in annotations.items():
        is_mutable = isinstance(defined.get(key), list | dict | set | np.ndarray)
        if is_mutable and "ClassVar" not in str(annotation):  # a dataclass refuses such a default
            copy_of_default = functools.partial(copy.deepcopy, defined[key])
            setattr(kind, key, dataclasses.field(default_factory=copy_of_default))


def check_method(kind: type, name: str, *parameters: str) -> None:
    """Raise if the class defines this method, but it cannot be called with these parameters."""
    if inspect.isfunction(method := vars(kind).get(name)):
        try:
            inspect.signature(method).bind("self", *parameters)
        except TypeError:
            raise checks.BadType(
                f"{kind.__name__}.{name} must take (self, {', '.join(parameters)}), "
                f"got {inspect.signature(method)}"
            ) from None


def _make_dataclass(kind: type) -> None:
    """Make a dataclass of an algorithm class that has fields and no decorator.

    This is called when the class is first used, and not when it is defined. By then a user's own
    `@dataclass` has run, which would fail on a class that is a dataclass already.
    """
    undecorated = "__dataclass_fields__" not in vars(kind) and dataclasses.is_dataclass(kind)
    if undecorated and inspect.get_annotations(kind):
        dataclasses.dataclass(frozen=True, kw_only=True)(kind)


def of(kind: Any) -> Mapping[str, dataclasses.Field[Any]]:
    """Return the dataclass fields that are an algorithm's settings, by name."""
    _make_dataclass(kind)
    return {field.name: field for field in dataclasses.fields(kind) if field.init}


def default(field: dataclasses.Field[Any]) -> Any:
    """Return a field's default, or `dataclasses.MISSING`."""
    factory = field.default_factory
    return field.default if factory is dataclasses.MISSING else factory()


def plain(value: Any) -> Any:
    """Convert a value to data that JSON can hold, and that is the same in every process."""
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
    """Convert the settings in a configuration to keyword arguments for an algorithm's class.

    A setting that is still at its default gets the default object, which may be a function.
    """
    if is_built_in(kind):  # these check their settings themselves
        return dict(settings)
    keywords = {}
    for key, value in settings.items():
        field = of(kind)[key]
        default_value = default(field)
        if default_value is not dataclasses.MISSING and plain(default_value) == value:
            keywords[key] = default_value
        else:
            annotation = getattr(field.type, "__name__", field.type)
            keywords[key] = _convert(key, value, annotation, default_value)
    return keywords


def _convert(key: str, value: Any, annotation: object, default_value: Any) -> Any:
    """Convert a plain value to the type that its field's annotation or default shows."""
    if isinstance(default_value, enum.Enum):
        return type(default_value)[checks.choice(key, value, type(default_value).__members__)]
    if isinstance(value, list) and isinstance(default_value, tuple | np.ndarray):
        return tuple(value) if isinstance(default_value, tuple) else np.array(value)
    if value is None and default_value is None:
        return None
    if annotation == "bool":
        return checks.flag(key, value)
    if annotation == "int":
        return checks.whole(key, value, -(2**63))
    if annotation == "float" and not isinstance(value, float):
        return checks.angle(key, value)
    return value
