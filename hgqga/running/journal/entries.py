"""What every journal holds: its settings, its backend's jobs, and the measured bits."""

import base64
import json
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hgqga import checks, seeds
from hgqga.arrays import Bits
from hgqga.backends import Ledger
from hgqga.running.journal.file import Entry, JournalError, JournalFile, read_entries


class Parted(JournalError):
    """A replay has led elsewhere than the stored run went."""

    def __init__(self, path: Path, what: str) -> None:
        super().__init__(
            f"the journal {path} does not replay here: {what} differ from the stored ones, and "
            "the algorithm cannot learn from points that it did not propose. Resume it with the "
            "algorithm's code, and the maxfev, that wrote it"
        )


class Journal:
    """An open journal, whose settings are the given ones. Without any, it is only read.

    A batch has a number, or a name if it is not one of the run's own. `extras` go into the first
    line of a new journal.
    """

    def __init__(self, path: Path, settings: dict[str, Any] | None, **extras: Any) -> None:
        self.path = path
        self._file = None if settings is None else JournalFile(path)
        self.entries = read_entries(path) if self._file is None else self._file.entries
        self.due: list[Entry] = []  # written with the next entry, and only if there is one
        self.extended = False
        try:
            self.header = self._header(settings, extras)
        except BaseException:
            self.close()
            raise
        self.seed: int = self.header["settings"]["seed"]
        self._samples = {entry["batch"]: entry for entry in self.stored("bits")}
        self._notes: dict[int | str, dict[str, Any]] = defaultdict(dict)
        for entry in self.stored("job"):
            self._notes[entry["batch"]][entry["key"]] = entry["note"]

    def _header(self, settings: dict[str, Any] | None, extras: Entry) -> Entry:
        """Write the first line, or check the settings against it."""
        header = self.entries[0] if self.entries else None
        if settings is None:
            if header is None:
                raise JournalError(f"there is no journal at {self.path}")
            return header
        if (seed := settings["seed"]) is None:
            seed = seeds.fresh() if header is None else header["settings"]["seed"]
        settings = json.loads(json.dumps({**settings, "seed": seed}))  # as they would be read back
        if header is None:
            self.append(header := {"kind": "settings", "settings": settings, **extras})
        elif changed := self._changes(header["settings"], settings):
            raise JournalError(
                f"the journal {self.path} was written with other settings: {'; '.join(changed)}"
            )
        return header

    def _changes(self, stored: Entry, given: Entry) -> list[str]:
        backend = given.get("backend")
        if isinstance(backend, dict) and backend["name"] == "ibm" and "backend" in stored:
            # IBM retires devices, and each job's note names its own.
            stored = {**stored, "backend": {**stored["backend"], "device": backend["device"]}}
        return list(_differences(stored, given))

    def stored(self, kind: str) -> list[Entry]:
        """The entries of one kind that the journal had when it was opened."""
        return [entry for entry in self.entries if entry["kind"] == kind]

    def append(self, entry: Entry) -> None:
        """Keep an entry. It is on disk when this returns."""
        if self._file is not None:
            while self.due:
                self._file.append(self.due.pop(0))
            self._file.append(entry)
            self.extended = True

    @property
    def finished_batches(self) -> int:
        """How many of the planned batches had been sampled when the journal was opened."""
        return sum(isinstance(batch, int) for batch in self._samples)

    def has_bits(self, batch: int | str) -> bool:
        """Whether a batch's samples are stored."""
        return batch in self._samples

    def bits(self, batch: int | str, shape: tuple[int, int, int]) -> Bits | None:
        """The stored samples of a batch, if there are any."""
        entry = self._samples.get(batch)
        if entry is None:
            return None
        if tuple(entry["shape"]) != shape:
            raise Parted(self.path, f"the circuits of batch {batch}")
        packed = np.frombuffer(base64.b64decode(entry["bits"]), np.uint8)
        return np.unpackbits(packed, count=math.prod(shape)).astype(bool).reshape(shape)

    def add_bits(self, batch: int | str, bits: Bits) -> None:
        """Keep a batch's samples."""
        packed = base64.b64encode(np.packbits(bits).tobytes()).decode()
        self.append({"kind": "bits", "batch": batch, "shape": bits.shape, "bits": packed})

    def ledger(self, batch: int | str) -> Ledger:
        """The backend's notes on a batch."""

        def save(key: str, note: Any) -> None:
            self.append({"kind": "job", "batch": batch, "key": key, "note": note})

        return Ledger(self._notes[batch], save)

    def close(self) -> None:
        """Let another run open the journal."""
        if self._file is not None:
            self._file.close()


def _differences(stored: Any, given: Any, name: str = "") -> Iterator[str]:
    """Each setting that differs, in words."""
    if isinstance(stored, Mapping) and isinstance(given, Mapping):
        renamed = stored.get("name") != given.get("name")
        for key in ["name"] if renamed else {**stored, **given}:
            yield from _differences(stored.get(key), given.get(key), f"{name}.{key}".lstrip("."))
    elif stored != given:
        yield f"{name} was {checks.shown(stored)} and is now {checks.shown(given)}"
