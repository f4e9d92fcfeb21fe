"""Tells two values of `args` apart, without storing users' data."""

import hashlib
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np


def fingerprint(value: object) -> Any:
    """Plain data that tells two values of `args` apart, without storing users' text or arrays."""
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, numbers.Real):
        return str(value).removesuffix(".0")
    if isinstance(value, tuple | list):
        return [fingerprint(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): fingerprint(item) for key, item in value.items()}
    if isinstance(value, str):
        return "text " + hashlib.sha256(value.encode(errors="replace")).hexdigest()[:12]
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return f"array {value.shape} " + hashlib.sha256(value.tobytes()).hexdigest()[:12]
    return "object"
