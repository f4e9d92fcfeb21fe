"""Telling credentials by their names, to keep them out of every file and message."""

import os
import re
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any

_NAME = re.compile(
    r"token|secret|passw|credential|(api|access|private|subscription)[-_]?key"
    r"|(^|[-_])(auth|authorization|pwd)($|[-_])|^key$",
    re.IGNORECASE,
)
_VARIABLE = re.compile(r"(TOKEN|SECRET|PASSWORD|API_?KEY|ACCESS_KEY)$", re.IGNORECASE)
_SHORTEST = 6  # a shorter value, such as `true`, would match innocent text
_DEEPEST = 5  # a backend's device's provider's credentials' token


def is_credential(name: object) -> bool:
    """Whether an option of this name may hold one.

    >>> [is_credential(name) for name in ("api_key", "AuthToken", "backend", "author")]
    [True, True, False, False]
    """
    return bool(_NAME.search(str(name)))


def storable(value: Any) -> Any:
    """Options as plain data, without credentials. Of an object only its type is told.

    >>> storable({"backend": "forte-1", "api_key": "x", "session": object()})
    {'backend': 'forte-1', 'session': '<object>'}
    """
    if isinstance(value, Mapping):
        return {str(key): storable(item) for key, item in value.items() if not is_credential(key)}
    if isinstance(value, list | tuple):
        return [storable(item) for item in value]
    if hasattr(value, "tolist"):  # NumPy's numbers and arrays
        return storable(value.tolist())
    is_plain = value is None or isinstance(value, str | int | float)
    return value if is_plain else f"<{type(value).__name__}>"


def named_in(options: Any) -> Iterator[str]:
    """The names of the credentials among options, however deep."""
    if isinstance(options, Mapping):
        for key, value in options.items():
            yield from [str(key)] if is_credential(key) else named_in(value)
    elif isinstance(options, list | tuple):
        for value in options:
            yield from named_in(value)


def in_environment() -> list[str]:
    """The values of the variables that are named like credentials."""
    found = (value for name, value in os.environ.items() if _VARIABLE.search(name))
    return [value for value in found if len(value) >= _SHORTEST]


def scrubbed(text: str, holder: object = None) -> str:
    """The text without the credentials of the environment, or those that `holder` holds."""
    for secret in *_held_by(holder), *in_environment():
        text = text.replace(secret, "[token]")
    return text


def _held_by(holder: object) -> list[str]:
    """The credentials in an object's attributes and options, and in theirs."""
    found, level = [], [holder]
    for _ in range(_DEEPEST):
        tables = (each if isinstance(each, dict) else _attributes(each) for each in level)
        items = [item for table in tables for item in list(table.items())]
        found += [value for key, value in items if isinstance(value, str) and is_credential(key)]
        level = list({id(value): value for _, value in items}.values())
    return [value for value in found if len(value) >= _SHORTEST]


def _attributes(holder: object) -> dict[str, Any]:
    is_code = isinstance(holder, type | ModuleType)
    return {} if is_code else getattr(holder, "__dict__", {})
