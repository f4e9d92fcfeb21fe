"""Fingerprints the objective's `args`, so that a journal notices a change without storing data.

Equal data must give the same fingerprint in every process, which a pickle does not. So an object is
taken apart as pickle would, and hashed twice. The *data* digest covers only what is certainly data,
and a change in it forbids resuming. The *full* digest adds a library's private state, whose caches
and random ids can differ between equal objects, so a change in it only gives a warning.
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
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

# An object's fingerprint is the text "object DATA FULL". Format 1 stored only the first word. If
# the object holds hgqga's own objects, a fourth word identifies the source code that laid them out.
_OBJECT = "object"
_UNKNOWN = "?"  # the full digest of something that cannot be taken apart, such as an open file
_TRANSPARENT_LIBRARIES = ("hgqga", "numpy", "pandas", "scipy")  # their objects' state is data
_ARRAY_LIBRARIES = ("cupy", "jax", "jaxlib", "polars", "pyarrow", "tensorflow", "torch")
_RANDOM_TYPES = (np.random.Generator, np.random.RandomState, random.Random, uuid.UUID)
_MAX_DEPTH = 50  # of nested lists and mappings, which may contain themselves


def of(value: object, depth: int = 0) -> Any:
    """Return a JSON-safe stand-in for a value, which is equal for equal data in any process.

    Lists and mappings keep their nesting, numbers become text, and anything else a hash. `depth`
    counts the nesting so far.
    """
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, numbers.Real):
        return str(value).removesuffix(".0")
    if isinstance(value, tuple | list) and depth < _MAX_DEPTH:
        return [of(item, depth + 1) for item in value]
    if isinstance(value, Mapping) and depth < _MAX_DEPTH:
        return {str(key): of(item, depth + 1) for key, item in value.items()}
    if isinstance(value, str):
        return "text " + _hash(value.encode(errors="replace"))
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return f"array {value.shape} " + _hash(value.tobytes())
    digester = _Digester()
    try:
        words = [_OBJECT, *digester.digest(value)]
    except RecursionError:
        return _OBJECT
    return " ".join([*words, _source_digest()] if digester.has_met_hgqga else words)


def may_match(stored: Any, given: Any) -> bool:
    """Return False if two fingerprints certainly belong to different data, and True otherwise."""
    return all(
        old == new or (_is_object(old) and _is_object(new) and _objects_may_match(old, new))
        for _, old, new in _pair_leaves(stored, given, "args")
    )


def unverified_parts(stored: Any, given: Any) -> list[str]:
    """Name the objects in `args` whose hashes can neither confirm nor rule out a change."""
    names = []
    for name, old, new in _pair_leaves(stored, given, "args"):
        if _is_object(old):
            digests = old.split()[1:3]
            if not digests or _UNKNOWN in digests or digests != new.split()[1:3]:
                names.append(name)
    return names


def _pair_leaves(stored: Any, given: Any, name: str) -> Iterator[tuple[str, Any, Any]]:
    """Walk two nested lists or dicts together, and yield each leaf's path and its two values."""
    if isinstance(stored, list) and isinstance(given, list) and len(stored) == len(given):
        for index, pair in enumerate(zip(stored, given, strict=True)):
            yield from _pair_leaves(*pair, f"{name}[{index}]")
    elif isinstance(stored, dict) and isinstance(given, dict) and stored.keys() == given.keys():
        for key in stored:
            yield from _pair_leaves(stored[key], given[key], f"{name}[{key!r}]")
    else:
        yield name, stored, given


def _is_object(leaf: Any) -> bool:
    return isinstance(leaf, str) and leaf.startswith(_OBJECT)


def _objects_may_match(old: str, new: str) -> bool:
    if _OBJECT in (old, new):
        return True
    (_, old_data, _, *old_source), (_, new_data, _, *new_source) = old.split(), new.split()
    # Another release lays out hgqga's own objects differently, even for the same data.
    return old_data == new_data or (bool(new_source) and old_source != new_source)


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]


@functools.cache
def _source_digest() -> str:
    """Return a hash of hgqga's source code."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return _hash(b"".join(file.read_bytes() for file in files))


class _Digest(NamedTuple):
    data: str
    full: str

    @classmethod
    def of_text(cls, text: str) -> "_Digest":
        digest = _hash(text.encode(errors="backslashreplace"))
        return cls(digest, digest)

    @classmethod
    def of_parts(cls, label: str, parts: Iterable["_Digest"]) -> "_Digest":
        data, full = zip((label, label), *parts, strict=True)
        full_digest = _UNKNOWN if _UNKNOWN in full else cls.of_text(" ".join(full)).full
        return cls(cls.of_text(" ".join(data)).data, full_digest)


class _Digester:
    """Digests an object and everything that it holds, visiting each object once."""

    def __init__(self) -> None:
        # The objects are kept alive here, so that Python reuses none of their ids.
        self._visited: dict[int, tuple[object, _Digest]] = {}
        self.has_met_hgqga = False

    def digest(self, value: Any) -> _Digest:
        if isinstance(value, np.generic) and value.dtype.kind in "biufcSU":
            value = value.item()
        if value is None or type(value) in (bool, int, float, complex, str, bytes):
            return _Digest.of_text(repr(value).removesuffix(".0"))
        if id(value) not in self._visited:
            self._visited[id(value)] = value, _Digest.of_text("itself")  # if it contains itself
            self._visited[id(value)] = value, self._digest_new_object(value)
        return self._visited[id(value)][1]

    def _digest_new_object(self, value: Any) -> _Digest:
        kind = type(value)
        if isinstance(value, set | frozenset):
            return _Digest.of_parts("set", sorted(map(self.digest, value)))
        if kind is dict:
            return _Digest.of_parts("dict", sorted(map(self.digest, value.items())))
        if kind in (list, tuple):
            return _Digest.of_parts("list", map(self.digest, value))
        code = value if isinstance(value, types.FunctionType | type) else kind
        self.has_met_hgqga |= _library(code) == "hgqga"
        try:
            parts = _known_contents(value)
            is_opaque = parts is None and (
                _is_third_party(kind) or isinstance(value, _RANDOM_TYPES)
            )
            digests = map(self.digest, parts or _pickled_state(value))
            digest = _Digest.of_parts(kind.__qualname__, digests)
        except RecursionError:
            raise
        except Exception:  # an object may refuse to be taken apart in any way
            is_opaque, digest = True, _Digest("", _UNKNOWN)
        if is_opaque:
            return digest._replace(data=_Digest.of_text(_stable_repr(value)).data)
        return digest


def _known_contents(value: Any) -> list[Any] | None:
    """Return the parts to hash of an array, a table or a piece of code, or else None.

    The contents do not depend on how the object is laid out in memory.
    """
    library = _library(type(value))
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
    if isinstance(value, types.FunctionType) and not _is_third_party(value):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells]
    if isinstance(value, types.FunctionType):
        return [value.__module__, value.__qualname__]
    return [value.__qualname__] if isinstance(value, type) else None


def _pickled_state(value: Any) -> list[Any]:
    """Return what pickle would store of an object, without the values of cached properties."""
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


def _library(code: Any) -> str:
    """Return the name of the top-level package that defines a class or a function."""
    return str(code.__module__).partition(".")[0]


def _is_third_party(code: Any) -> bool:
    """Return True if a class or function comes from an installed library.

    hgqga, NumPy, pandas and SciPy do not count, since their objects are known to hold only data.
    """
    library = _library(code)
    file = getattr(sys.modules.get(library), "__file__", None) or ""
    return library not in _TRANSPARENT_LIBRARIES and bool(re.search(r"(site|dist)-packages", file))


def _stable_repr(value: Any) -> str:
    """Return a third-party object's `repr` without addresses and random ids, or else its type."""
    if isinstance(value, _RANDOM_TYPES) or not _is_third_party(type(value)):
        return type(value).__qualname__
    return re.sub(r"0x[0-9a-f]+|[0-9a-f-]{32,}|\d{9,}", "", repr(value), flags=re.IGNORECASE)
