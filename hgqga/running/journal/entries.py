"""What every journal holds: its settings, its backend's notes, and the measured bits."""

import base64
import json
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from hgqga import checks, seeds
from hgqga.arrays import Bits
from hgqga.backends import Backend, Ledger
from hgqga.backends.hardware.billing import Billed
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
    """A journal as it stood when it was opened. Unless it is `writing`, new entries are dropped.

    A batch has a number, or a name if it is not one of the runs' own. A `with` block closes it.
    """

    def __init__(self, path: Path, writing: bool = False) -> None:
        self.path = path
        self._file = JournalFile(path) if writing else None
        self.entries = read_entries(path) if self._file is None else self._file.entries
        self.header: Entry = self.entries[0] if self.entries else {}
        self._due: list[Entry] = []
        self._extended = False
        self._samples = {entry["batch"]: entry for entry in self.stored("bits")}
        self._notes: dict[int | str, dict[str, Any]] = defaultdict(dict)
        for entry in self.stored("job"):
            self._notes[entry["batch"]][entry["key"]] = entry["note"]

    def claim(self, settings: Entry, backend: Backend | None = None, **extras: Any) -> None:
        """Refuse a journal of other settings, or write them and the `extras` as its first line.

        A seed of None stands for the journal's own, or a fresh one.
        """
        stored = self.header.get("settings", {})
        if (seed := settings["seed"]) is None:
            seed = stored["seed"] if stored else seeds.fresh()
        settings = {**settings, "seed": seed}
        if backend is not None:
            settings["backend"] = backend.settings()
        settings = json.loads(json.dumps(settings))  # as they would be read back
        if not stored:
            self.header = {"kind": "settings", "settings": settings, **extras}
            self.append(self.header)
            return
        free = [f"backend.{key}" for key in backend.changeable_settings] if backend else []
        changes = self._differences(stored, settings)
        if said := [
            f"{name} was {checks.shown(old)} and is now {checks.shown(new)}"
            for name, old, new in changes
            # Release 0.2 did not note what PennyLane's config.toml sets.
            if name not in free and not (name.endswith(".configured") and old is None)
        ]:
            raise JournalError(
                f"the journal {self.path} was written with other settings: {'; '.join(said)}"
            )

    def _differences(self, stored: Entry, given: Entry) -> Iterator[tuple[str, Any, Any]]:
        return differences(stored, given)

    def stored(self, kind: str) -> list[Entry]:
        """The entries of one kind that the journal had when it was opened."""
        return [entry for entry in self.entries if entry["kind"] == kind]

    def append(self, entry: Entry) -> None:
        """Keep an entry. It is on disk when this returns."""
        self._due.append(entry)
        self.flush()

    def flush(self) -> None:
        """Write the entries that have been held back until the call really went on."""
        while self._due:
            entry = self._due.pop(0)
            if self._file is not None:
                self._file.append(entry)
                self._extended = True

    def has_bits(self, batch: int | str) -> bool:
        """Whether a batch's samples are stored."""
        return batch in self._samples

    def is_sent(self, batch: int | str) -> bool:
        """Whether a batch needs no new hardware job: it is stored, or its job is out."""
        return self.has_bits(batch) or Ledger(self._notes.get(batch, {})).sent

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

    def job_notes(self) -> list[dict[str, Any]]:
        """The backend's notes on the hardware jobs of all batches."""
        return [note for notes in self._notes.values() for note in Ledger(notes).jobs()]

    def remind(self, backend: Backend) -> None:
        """Tell a backend that bills of the jobs here, so that `max_cost` outlasts a restart."""
        if isinstance(backend, Billed):
            for notes in self._notes.values():
                backend.recall(Ledger(notes))

    def close(self) -> None:
        """Let another run open the journal."""
        if self._file is not None:
            self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def differences(old: Any, new: Any, name: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Each setting that differs: its dotted name, and both values.

    Of a group that has another `name`, such as another algorithm, only that name counts.

    >>> list(differences({"seed": 1, "algorithm": {"mu": 0.1}}, {"seed": 1, "algorithm": {}}))
    [('algorithm.mu', 0.1, None)]
    """
    if name.endswith(".backends") and type(old) is type(new) is list and len(old) == len(new):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        for key in ["name"] if old.get("name") != new.get("name") else {**old, **new}:
            yield from differences(old.get(key), new.get(key), f"{name}.{key}".lstrip("."))
    elif old != new and repr(old) != repr(new):  # NaN equals nothing
        yield name, old, new
