"""Recognises credentials by their names, to keep them out of every file and message."""

import os
import re
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any

_OPTION_NAME = re.compile(
    r"token|secret|passw|credential|(api|access|private|subscription)[-_]?key"
    r"|(^|[-_])(auth|authorization|pwd)($|[-_])|^key$",
    re.IGNORECASE,
)
_VARIABLE_NAME = re.compile(r"(TOKEN|SECRET|PASSWORD|API_?KEY|ACCESS_KEY)$", re.IGNORECASE)
_MIN_LENGTH = 6  # a shorter value, such as `true`, would match innocent text
_MAX_DEPTH = 5  # enough to reach backend.device.provider.credentials.token


def is_credential(name: object) -> bool:
    """Return True if the name of an option or attribute suggests that it holds a credential.

    >>> [is_credential(name) for name in ("api_key", "AuthToken", "backend", "author")]
    [True, True, False, False]
    """
    return bool(_OPTION_NAME.search(str(name)))


def to_plain_data(value: Any) -> Any:
    """Convert options to data for JSON. Drop credentials, and reduce objects to their type's name.

    >>> to_plain_data({"backend": "forte-1", "api_key": "x", "session": object()})
    {'backend': 'forte-1', 'session': '<object>'}
    """
    if isinstance(value, Mapping):
        return {
            str(key): to_plain_data(item) for key, item in value.items() if not is_credential(key)
        }
    if isinstance(value, list | tuple):
        return [to_plain_data(item) for item in value]
    if hasattr(value, "tolist"):  # NumPy's numbers and arrays
        return to_plain_data(value.tolist())
    is_plain = value is None or isinstance(value, str | int | float)
    return value if is_plain else f"<{type(value).__name__}>"


def find_credential_keys(options: Any) -> Iterator[str]:
    """Yield every key that is named like a credential, at any depth of nested options."""
    if isinstance(options, Mapping):
        for key, value in options.items():
            if is_credential(key):
                yield str(key)
            else:
                yield from find_credential_keys(value)
    elif isinstance(options, list | tuple):
        for value in options:
            yield from find_credential_keys(value)


def environment_secrets() -> list[str]:
    """Return the values of the environment variables that are named like credentials."""
    values = (value for name, value in os.environ.items() if _VARIABLE_NAME.search(name))
    return [value for value in values if len(value) >= _MIN_LENGTH]


def redact(text: str, holder: object = None) -> str:
    """Replace every known credential in a text with "[token]".

    Credentials are looked for in the environment, and in the attributes of the object `holder`.
    """
    for secret in *_find_in_attributes(holder), *environment_secrets():
        text = text.replace(secret, "[token]")
    return text


def _find_in_attributes(holder: object) -> list[str]:
    """Return the credentials in an object's attributes, and in the objects and dicts it holds."""
    secrets, objects = [], [holder]
    for _ in range(_MAX_DEPTH):
        items = [item for obj in objects for item in list(_contents(obj).items())]
        secrets += [value for key, value in items if isinstance(value, str) and is_credential(key)]
        objects = list({id(value): value for _, value in items}.values())
    return [secret for secret in secrets if len(secret) >= _MIN_LENGTH]


def _contents(obj: object) -> dict[Any, Any]:
    """Return a dict itself, or an object's attributes. Classes and modules count as empty."""
    if isinstance(obj, dict):
        return obj
    return {} if isinstance(obj, type | ModuleType) else getattr(obj, "__dict__", {})
