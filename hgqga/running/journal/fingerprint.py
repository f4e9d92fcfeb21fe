"""Tells two values of `args` apart, without storing users' data.

Equal data must give one fingerprint in any process, which a pickle does not. So an object is taken
apart as pickle would, and hashed twice. The *firm* digest covers what is surely data. The *full*
one adds a library's private state, whose caches and random ids may differ though the data do not.
"""

import functools
import hashlib
import numbers
import random
import re
import sys
import types
import uuid
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

_OBJECT = "object"  # alone, it is all that format 1 stored of one
_UNKNOWN = "?"  # the full digest of what cannot be taken apart, such as an open file
_OPEN_LIBRARIES = ("hgqga", "numpy", "pandas", "scipy")  # whose objects' state is their data
_ARRAY_LIBRARIES = ("cupy", "jax", "jaxlib", "polars", "pyarrow", "tensorflow", "torch")
_CHANCE = (np.random.Generator, np.random.RandomState, random.Random, uuid.UUID)
_DEEPEST = 50  # of plain lists and mappings, which may hold themselves


def of(value: object, depth: int = 0) -> Any:
    """Plain data, shaped like `value`."""
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, numbers.Real):
        return str(value).removesuffix(".0")
    if isinstance(value, tuple | list) and depth < _DEEPEST:
        return [of(item, depth + 1) for item in value]
    if isinstance(value, Mapping) and depth < _DEEPEST:
        return {str(key): of(item, depth + 1) for key, item in value.items()}
    if isinstance(value, str):
        return "text " + _hash(value.encode(errors="replace"))
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return f"array {value.shape} " + _hash(value.tobytes())
    try:
        return " ".join([_OBJECT, *_Digester().digest(value)])
    except RecursionError:
        return _OBJECT


def may_match(stored: Any, given: Any) -> bool:
    """Whether nothing in two fingerprints surely differs."""
    return all(
        old == new or (_is_object(old) and _is_object(new) and _firmly_alike(old, new))
        for _, old, new in _leaves(stored, given, "args")
    )


def doubts(stored: Any, given: Any) -> list[str]:
    """The parts of two fingerprints that may match, but cannot be shown to."""
    return [
        name
        for name, old, new in _leaves(stored, given, "args")
        if _is_object(old) and (old != new or old.endswith((_OBJECT, _UNKNOWN)))
    ]


def _leaves(stored: Any, given: Any, name: str) -> Iterator[tuple[str, Any, Any]]:
    if isinstance(stored, list) and isinstance(given, list) and len(stored) == len(given):
        for index, pair in enumerate(zip(stored, given, strict=True)):
            yield from _leaves(*pair, f"{name}[{index}]")
    elif isinstance(stored, dict) and isinstance(given, dict) and stored.keys() == given.keys():
        for key in stored:
            yield from _leaves(stored[key], given[key], f"{name}[{key!r}]")
    else:
        yield name, stored, given


def _is_object(leaf: Any) -> bool:
    return isinstance(leaf, str) and leaf.startswith(_OBJECT)


def _firmly_alike(old: str, new: str) -> bool:
    return _OBJECT in (old, new) or old.split()[1] == new.split()[1]


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]


class _Digest(NamedTuple):
    firm: str
    full: str

    @classmethod
    def leaf(cls, text: str) -> "_Digest":
        digest = _hash(text.encode(errors="backslashreplace"))
        return cls(digest, digest)

    @classmethod
    def joined(cls, label: str, parts: Iterable["_Digest"]) -> "_Digest":
        firm, full = zip((label, label), *parts, strict=True)
        whole = _UNKNOWN if _UNKNOWN in full else cls.leaf(" ".join(full)).full
        return cls(cls.leaf(" ".join(firm)).firm, whole)


class _Digester:
    """Digests one object, and each object within it once."""

    def __init__(self) -> None:
        self._met: dict[int, tuple[object, _Digest]] = {}  # kept alive, so that no id is reused

    def digest(self, value: Any) -> _Digest:
        if isinstance(value, np.generic) and value.dtype.kind in "biufcSU":
            value = value.item()
        if value is None or type(value) in (bool, int, float, complex, str, bytes):
            return _Digest.leaf(repr(value).removesuffix(".0"))
        if id(value) not in self._met:
            self._met[id(value)] = value, _Digest.leaf("itself")
            self._met[id(value)] = value, self._first_digest(value)
        return self._met[id(value)][1]

    def _first_digest(self, value: Any) -> _Digest:
        kind = type(value)
        if isinstance(value, set | frozenset):
            return _Digest.joined("set", sorted(map(self.digest, value)))
        if kind is dict:
            return _Digest.joined("dict", sorted(map(self.digest, value.items())))
        if kind in (list, tuple):
            return _Digest.joined("list", map(self.digest, value))
        try:
            parts = _data(value)
            foreign = parts is None and (_installed(kind) or isinstance(value, _CHANCE))
            found = _Digest.joined(kind.__qualname__, map(self.digest, parts or _state(value)))
        except RecursionError:
            raise
        except Exception:  # an object may refuse in any way
            foreign, found = True, _Digest("", _UNKNOWN)
        return found._replace(firm=_Digest.leaf(_outside(value)).firm) if foreign else found


def _data(value: Any) -> list[Any] | None:
    """What decides an array, a table or a piece of code, however it is laid out in memory."""
    library = type(value).__module__.partition(".")[0]
    if isinstance(value, np.ma.MaskedArray):
        return [value.compressed(), np.ma.getmaskarray(value)]
    if isinstance(value, np.ndarray):
        content = value.tolist() if value.dtype.hasobject else _hash(value.tobytes())
        return [value.shape, str(value.dtype), content]
    if library == "pandas" and hasattr(value, "columns"):
        return [value.index, value.columns, *(column.array for _, column in value.items())]
    if library == "pandas" and hasattr(value, "__array__"):
        return [np.asarray(value), getattr(value, "index", None), getattr(value, "name", None)]
    if library in _ARRAY_LIBRARIES and hasattr(value, "__array__"):
        plain = value.detach().cpu() if library == "torch" else value
        return [np.asarray(plain), getattr(value, "columns", None)]
    if library == "scipy" and hasattr(value, "tocsr"):
        matrix = value.tocsr(copy=True)
        matrix.sum_duplicates()
        return [matrix.shape, matrix.data, matrix.indices.tolist(), matrix.indptr.tolist()]
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.FunctionType) and not _installed(value):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells]
    if isinstance(value, types.FunctionType):
        return [value.__module__, value.__qualname__]
    return [value.__qualname__] if isinstance(value, type) else None


def _state(value: Any) -> list[Any]:
    """What pickle would store, without the values that `cached_property` has left behind."""
    if isinstance(value, re.Pattern):
        return [value.pattern, value.flags]
    reduced = value.__name__ if isinstance(value, np.ufunc) else value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return [reduced]
    _, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
    if isinstance(state, dict):
        state = {
            name: item
            for name, item in state.items()
            if not isinstance(getattr(type(value), str(name), None), functools.cached_property)
        }
    return [arguments, state or None, list(items or ()), list(pairs or ())]


def _installed(code: Any) -> bool:
    """Whether a class or function belongs to a library whose insides we do not know."""
    library = str(code.__module__).partition(".")[0]
    file = getattr(sys.modules.get(library), "__file__", None) or ""
    return library not in _OPEN_LIBRARIES and bool(re.search(r"(site|dist)-packages", file))


def _outside(value: Any) -> str:
    """What a library's object says of itself, but for its address and any random id."""
    if isinstance(value, _CHANCE) or not _installed(type(value)):
        return type(value).__qualname__
    return re.sub(r"0x[0-9a-f]+|[0-9a-f-]{32,}|\d{9,}", "", repr(value), flags=re.IGNORECASE)
