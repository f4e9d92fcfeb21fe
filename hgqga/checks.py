"""Checks on users' input. An error gives the rule, then the offending value."""

import codecs
import difflib
import inspect
import math
import numbers
import os
import re
import reprlib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_MULTIPLE_OF_PI = re.compile(rf"([-+]?)\s*(?:({_NUMBER})\s*\*?\s*)?(?:pi|π)\s*(?:/\s*({_NUMBER}))?")


class InputError(Exception):
    """A mistake in what the user gave, as opposed to a fault of ours or of their objective."""


class BadValue(InputError, ValueError):
    """Input of the right type that breaks a rule."""


class BadType(InputError, TypeError):
    """Input of the wrong type."""


class InputWarning(UserWarning):
    """Input that is taken, but may not be what the user meant."""


class MissingExtra(InputError, ImportError):
    """An optional package is not installed."""


@contextmanager
def require_extra(extra: str | None, feature: str) -> Iterator[None]:
    """Turn a failed import into a message with the install command."""
    try:
        yield
    except ModuleNotFoundError as error:
        remedy = f'pip install "hgqga[{extra}]"' if extra else f"pip install {error.name}"
        raise MissingExtra(
            f"{feature} needs {error.name}, which is not installed. Install it with: {remedy}"
        ) from error


def warn(message: str) -> None:
    """Give an `InputWarning` that points at the user's line which called into hgqga."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("hgqga."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, InputWarning, stacklevel=level)


def quote(value: object) -> str:
    """Return a short, one-line `repr` of a value, for an error message."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    short = reprlib.Repr()
    short.maxlist = short.maxtuple = short.maxdict = 12
    short.maxstring = short.maxother = 80
    return " ".join(short.repr(value).split())


def whole(name: str, value: object, least: int, most: int | None = None) -> int:
    """Check that the setting `name` is a whole number within limits, such as 7 or 1e3."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise BadType(f"{name} must be a whole number, got {quote(value)}")
    number = int(value)
    if number < least:
        raise BadValue(f"{name} must be at least {least:,}, got {quote(number)}")
    if most is not None and number > most:
        raise BadValue(f"{name} must be at most {most:,} (the limit), got {quote(number)}")
    return number


def real(name: str, value: object, least: float = -math.inf, most: float = math.inf) -> float:
    """Check that the setting `name` is a finite number within limits, and return it as a float."""
    if isinstance(value, str | bytes | np.complexfloating) or not hasattr(value, "__float__"):
        raise BadType(f"{name} must be a number, got {quote(value)}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    except TypeError:
        raise BadType(f"{name} must be one number, got {quote(value)}") from None
    if not math.isfinite(number):
        raise BadValue(f"{name} must be finite, got {quote(value)}")
    if not least <= number <= most:
        rule = f"at least {least:g}" if most == math.inf else f"between {least:g} and {most:g}"
        raise BadValue(f"{name} must be {rule}, got {quote(value)}")
    return number


def angle(name: str, value: object, least: float = -math.inf, most: float = math.inf) -> float:
    """Return an angle as a float. It may be a number, or text such as "0.2" or "3*pi/8".

    >>> angle("delta", "3*pi/8") == 3 * math.pi / 8
    True
    """
    if isinstance(value, str):
        try:
            value = _parse_angle(value.strip().lower())
        except (ValueError, ZeroDivisionError):
            raise BadValue(
                f"{name} must be a number or a multiple of pi, such as 0.196 or 3*pi/8, "
                f"got {quote(value)}"
            ) from None
    return real(name, value, least, most)


def _parse_angle(text: str) -> float:
    match = _MULTIPLE_OF_PI.fullmatch(text)
    if match is None:
        return float(text)
    sign, factor, divisor = match.groups()
    return float(sign + (factor or "1")) * math.pi / float(divisor or "1")


def flag(name: str, value: object) -> bool:
    """Check that the setting `name` is true or false, and return it as a bool."""
    if isinstance(value, np.bool_ | numbers.Real) and value in (0, 1):
        return bool(value)
    raise BadType(f"{name} must be true or false, got {quote(value)}")


def path(name: str, value: object) -> Path:
    """Check that the setting `name` is a path, and return it with `~` expanded."""
    if not isinstance(value, str | os.PathLike):
        raise BadType(f"{name} must be a file's path, got {quote(value)}")
    return Path(value).expanduser()


def decode_text(data: bytes) -> str:
    """Decode a text file's bytes: UTF-8, or an encoding that Windows programs save in."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def choice(name: str, value: object, valid: Iterable[str]) -> str:
    """Return the valid name that `value` spells in any case, or raise with the nearest one."""
    spellings = {option.lower(): option for option in valid}
    listed = ", ".join(spellings.values())
    if not isinstance(value, str):
        raise BadType(f"{name} must be one of {listed}; got {quote(value)}")
    typed = value.strip().lower()
    if typed in spellings:
        return spellings[typed]
    nearest = difflib.get_close_matches(typed, spellings, n=1)
    hint = f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""
    raise BadValue(f"{name} must be one of {listed}; got {quote(value)}.{hint}")


def keys(name: str, given: Iterable[object], valid: Iterable[str]) -> None:
    """Refuse any key that is not spelt exactly as a valid one."""
    valid = list(valid)
    for key in given:
        if key not in valid:
            if not valid:
                raise BadValue(f"there is no {name}; got {quote(key)}")
            nearest = choice(name, key, valid)
            raise BadValue(f"{name} {key!r} must be spelt {nearest!r}")


def keywords(name: str, given: Iterable[object], valid: Iterable[str]) -> None:
    """Raise a TypeError for any keyword that is not a valid one. Errors call a keyword `name`."""
    try:
        keys(name, given, valid)
    except BadValue as error:
        raise BadType(str(error)) from None
