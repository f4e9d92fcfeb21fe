"""The journal's meaning: a call's settings, its jobs, its measured bits and its values.

A run is a function of its seed, bits and values. To resume it, the loop starts over and takes
from the journal whatever it finds there.
"""

import base64
import json
import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hgqga import checks, seeds
from hgqga.arrays import Bits, Floats, Ints
from hgqga.backends import Ledger
from hgqga.running.journal.file import Entry, JournalError, JournalFile, read_entries


class Journal:
    """An open journal, whose settings have been checked against the call's."""

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        self._file = JournalFile(path)
        self._samples: dict[int, Entry] = {}
        self._notes: dict[int, dict[str, Any]] = defaultdict(dict)
        self._values: dict[int, list[Entry]] = defaultdict(list)
        try:
            self.seed = self._begin(settings)
        except BaseException:
            self.close()
            raise
        for entry in self._file.entries[1:]:
            if entry["kind"] == "bits":
                self._samples[entry["batch"]] = entry
            elif entry["kind"] == "job":
                self._notes[entry["batch"]][entry["key"]] = entry["note"]
            else:
                self._values[entry["step"]].append(entry)

    def _begin(self, settings: dict[str, Any]) -> int:
        """Write the settings, or check them against the stored ones. Returns the seed."""
        stored = self._file.entries[0]["settings"] if self._file.entries else None
        seed: int | None = settings["seed"]
        if seed is None:
            seed = seeds.fresh() if stored is None else stored["seed"]
        settings = json.loads(json.dumps({**settings, "seed": seed}))  # as they would be read back
        if stored is None:
            self._file.append({"kind": "settings", "settings": settings})
        elif differences := list(_differences(stored, settings)):
            raise JournalError(
                f"the journal {self._file.path} was written with other settings: "
                + "; ".join(differences)
            )
        return seed

    @property
    def finished_batches(self) -> int:
        """How many batches had been sampled when the journal was opened."""
        return len(self._samples)

    def bits(self, batch: int, shape: tuple[int, int, int]) -> Bits | None:
        """The stored samples of a batch, if there are any."""
        entry = self._samples.get(batch)
        if entry is None:
            return None
        if tuple(entry["shape"]) != shape:
            raise self._diverged(f"the circuits of batch {batch}")
        packed = np.frombuffer(base64.b64decode(entry["bits"]), np.uint8)
        return np.unpackbits(packed, count=math.prod(shape)).astype(bool).reshape(shape)

    def add_bits(self, batch: int, bits: Bits) -> None:
        """Keep a batch's samples."""
        packed = base64.b64encode(np.packbits(bits).tobytes()).decode()
        self._file.append({"kind": "bits", "batch": batch, "shape": bits.shape, "bits": packed})

    def ledger(self, batch: int) -> Ledger:
        """The backend's notes on a batch."""

        def save(key: str, note: Any) -> None:
            self._file.append({"kind": "job", "batch": batch, "key": key, "note": note})

        return Ledger(self._notes[batch], save)

    def has_values(self, step: int) -> bool:
        """Whether any of a step's values are stored."""
        return step in self._values

    def values(self, step: int, points: Floats) -> Iterator[tuple[Ints, Floats]]:
        """The stored values of a step's points, with their places among them."""
        for entry in self._values.get(step, []):
            places = np.array(entry["at"], np.int64)
            if places.max() >= len(points) or not np.array_equal(points[places], entry["x"]):
                raise self._diverged(f"the points of step {step}")
            yield places, np.array([float(value) for value in entry["fun"]])

    def add_values(self, step: int, places: Ints, points: Floats, values: Floats) -> None:
        """Keep values, with the points that gave them."""
        fun = [value if math.isfinite(value) else str(value) for value in values.tolist()]
        entry = {"kind": "values", "step": step, "at": places.tolist(), "x": points.tolist()}
        self._file.append({**entry, "fun": fun})

    def _diverged(self, what: str) -> JournalError:
        return JournalError(
            f"the journal {self._file.path} does not replay here: {what} differ from the stored "
            "ones. Resume it on the kind of machine, and with the NumPy and SciPy, that wrote it"
        )

    def close(self) -> None:
        """Let another run open the journal."""
        self._file.close()


def finished_batches(path: Path | None) -> int:
    """How many batches a journal holds the bits of."""
    return sum(entry["kind"] == "bits" for entry in read_entries(path)) if path else 0


def _differences(stored: Any, given: Any, name: str = "") -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(given, dict):
        renamed = stored.get("name") != given.get("name")
        for key in ["name"] if renamed else {**stored, **given}:
            yield from _differences(stored.get(key), given.get(key), f"{name}.{key}".lstrip("."))
    elif stored != given:
        yield f"{name} was {checks.shown(stored)} and is now {checks.shown(given)}"
