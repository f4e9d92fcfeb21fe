"""Evaluations as a journal stores them: readable if they are few, and packed if they are many."""

import base64
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hgqga.arrays import Floats, Ints
from hgqga.running.history import Outputs, taken
from hgqga.running.journal.file import Entry

_MOST_READABLE = 1000  # numbers in one array; writing them as text takes thirty times as long


class Evaluations(NamedTuple):
    """Points (k, d) and their values, each with its run and its slot in that run's history."""

    run: Ints
    slot: Ints
    x: Floats
    fun: Floats
    outputs: dict[str, Floats]

    @classmethod
    def of(cls, entries: Sequence[Entry], variables: int) -> "Evaluations":
        """The evaluations in some `values` entries, run after run."""

        def joined(key: str, kind: str) -> np.ndarray:
            return np.concatenate([np.empty(0, kind), *(unpacked(e[key], kind) for e in entries)])

        run, slot = joined("run", "<i4").astype(np.int64), joined("slot", "<i4").astype(np.int64)
        order = np.lexsort((slot, run))
        x = joined("x", "<f8").reshape(-1, variables)
        outputs = taken(joined_outputs(entries), order)
        return cls(run[order], slot[order], x[order], joined("fun", "<f8")[order], outputs)

    def entry(self, step: int) -> Entry:
        """The `values` entry that holds them."""
        labels = {"run": packed(self.run), "slot": packed(self.slot)}
        return {
            "kind": "values",
            "step": step,
            **labels,
            **as_entry(self.x, self.fun, self.outputs),
        }


def as_entry(x: Floats, fun: Floats, outputs: Outputs) -> Entry:
    """The keys under which an entry holds points, values and any outputs."""
    own = {name: packed(output) for name, output in outputs.items()}
    return {"x": packed(x), "fun": packed(fun), **({"outputs": own} if own else {})}


def joined_outputs(entries: Sequence[Entry]) -> dict[str, Floats]:
    """The outputs of all the entries' evaluations, with NaN for those that an entry lacks."""

    def part(entry: Entry, name: str) -> np.ndarray:
        if name in entry.get("outputs", ()):
            return unpacked(entry["outputs"][name])
        return np.full(len(unpacked(entry["fun"])), np.nan)

    names = dict.fromkeys(name for entry in entries for name in entry.get("outputs", ()))
    return {name: np.concatenate([part(entry, name) for entry in entries]) for name in names}


def packed(array: np.ndarray) -> Any:
    """An array as strict JSON: a list with NaN and infinity as text, or its bytes in base 64."""
    if array.size > _MOST_READABLE:
        kind = "<i4" if array.dtype.kind == "i" else "<f8"
        return base64.b64encode(array.astype(kind).tobytes()).decode()
    if array.ndim > 1:
        return [packed(row) for row in array]
    return [number if math.isfinite(number) else str(number) for number in array.tolist()]


def unpacked(stored: Any, kind: str = "<f8") -> np.ndarray:
    """The flat array that `packed` stored."""
    if isinstance(stored, str):
        return np.frombuffer(base64.b64decode(stored), kind)
    return np.array(stored, kind).ravel()
