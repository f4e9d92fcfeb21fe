"""The entries of a journal: settings, hardware jobs, measured bits and evaluations."""

import base64
import json
import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from hgqga import checks, seeds
from hgqga.arrays import Bits, Floats, Ints, Outputs, bits_from_text, bits_to_text, select_outputs
from hgqga.backends import Backend, Ledger
from hgqga.backends.hardware.adapter import ChipMap
from hgqga.backends.hardware.spending import Billed
from hgqga.journal.changes import forbidden_changes
from hgqga.journal.file import Entry, JournalError, JournalFile, read_entries

_MAX_NUMBERS_AS_TEXT = 1000  # in one array; text takes thirty times as long to write as base 64


class ReplayMismatch(JournalError):
    """On resuming, the algorithm asks for other circuits or points than the journal holds."""

    def __init__(self, path: Path, what: str) -> None:
        super().__init__(
            f"the journal {path} does not replay here: {what} differ from the stored ones, and "
            "the algorithm cannot learn from points that it did not propose. Resume it with the "
            "algorithm's code, and the maxfev, that wrote it"
        )


class Journal:
    """A journal file's contents: the settings, the hardware jobs and the measured bits.

    It reads the file once, on opening. What is added is saved only if it was opened for `writing`.
    A batch of circuits is identified by its number or by a name. A `with` block closes it.
    """

    def __init__(self, path: Path, writing: bool = False) -> None:
        self.path = path
        self._file = JournalFile(path) if writing else None
        self.entries = read_entries(path) if self._file is None else self._file.entries
        self.header: Entry = self.entries[0] if self.entries else {}
        self._unwritten: list[Entry] = []
        self._has_written = False
        self._bits = {entry["batch"]: entry for entry in self.stored("bits")}
        self._notes: dict[int | str, dict[str, Any]] = defaultdict(dict)
        for entry in self.stored("job"):
            self._notes[entry["batch"]][entry["key"]] = entry["note"]

    def claim(self, settings: Entry, backend: Backend | None = None, **extras: Any) -> None:
        """Start a new journal with these settings, or check that an existing one has them.

        `extras` are further keys for a new journal's first line. A seed of None stands for the
        stored seed, or for a fresh one.
        """
        stored = self._stored_settings() if self.header else {}
        if (seed := settings["seed"]) is None:
            seed = stored["seed"] if stored else seeds.fresh()
        settings = {**settings, "seed": seed}
        if backend is not None:
            settings["backend"] = backend.settings()
        settings = as_read_back(settings)
        if not stored:
            self.header = {"kind": "settings", "settings": settings, **extras}
            self.append(self.header)
            return
        changeable = backend.changeable_settings if backend else ()
        if changes := forbidden_changes(stored, settings, changeable):
            described = "; ".join(
                f"{key} was {checks.quote(old)} and is now {checks.quote(new)}"
                for key, old, new in changes
            )
            raise JournalError(
                f"the journal {self.path} was written with other settings: {described}"
            )

    def _stored_settings(self) -> Entry:
        """Return the settings that the journal was begun with, from its first line."""
        return dict(self.header.get("settings", {}))

    def stored(self, kind: str) -> list[Entry]:
        """Return the entries of one kind that the journal had when it was opened."""
        return [entry for entry in self.entries if entry["kind"] == kind]

    def append(self, entry: Entry) -> None:
        """Add an entry, which is on disk when this returns."""
        self._unwritten.append(entry)
        self.flush()

    def flush(self) -> None:
        """Write the entries that are queued in memory to the file."""
        while self._unwritten:
            entry = self._unwritten.pop(0)
            if self._file is not None:
                self._file.append(entry)
                self._has_written = True

    def has_bits(self, batch: int | str) -> bool:
        """Return True if a batch's measured bits are stored."""
        return batch in self._bits

    def is_sent(self, batch: int | str) -> bool:
        """Return True if a batch's bits are stored, or its hardware job has been submitted."""
        return self.has_bits(batch) or Ledger(self._notes.get(batch, {})).sent

    def shape_of_bits(self, batch: int | str) -> tuple[int, ...]:
        """Return the shape (circuits, shots, width) of a batch's stored bits."""
        return tuple(self._bits[batch]["shape"])

    def bits(self, batch: int | str, shape: tuple[int, ...]) -> Bits | None:
        """Return a batch's stored bits, which must have this shape, or None if there are none."""
        if not self.has_bits(batch):
            return None
        if self.shape_of_bits(batch) != shape:
            raise ReplayMismatch(self.path, f"the circuits of batch {batch}")
        return bits_from_text(self._bits[batch]["bits"])[: math.prod(shape)].reshape(shape)

    def add_bits(self, batch: int | str, bits: Bits) -> None:
        """Store a batch's measured bits."""
        text = bits_to_text([bits])
        self.append({"kind": "bits", "batch": batch, "shape": bits.shape, "bits": text})

    def ledger(self, batch: int | str) -> Ledger:
        """Return a batch's records of hardware jobs, as a store that saves to this journal."""

        def save(key: str, note: Any) -> None:
            self.append({"kind": "job", "batch": batch, "key": key, "note": note})

        return Ledger(self._notes[batch], save)

    def job_notes(self) -> list[dict[str, Any]]:
        """Return the backend's record of each hardware job, such as its id, for all batches."""
        return [note for notes in self._notes.values() for note in Ledger(notes).jobs()]

    def chips(self) -> dict[str, ChipMap]:
        """Return the latest stored layout and calibration of each device, by the device's name."""
        notes = [entry["note"] for entry in self.stored("job")]
        return {
            note["device"]: ChipMap(note["readout_errors"], note["couplers"])
            for note in notes
            if isinstance(note, dict) and note.keys() == {"device", *ChipMap._fields}
        }

    def report_spending(self, backend: Backend) -> None:
        """Pass the stored jobs' costs to a paid backend, so that they count towards `max_cost`."""
        if isinstance(backend, Billed):
            for notes in self._notes.values():
                backend.recall(Ledger(notes))

    def close(self) -> None:
        """Release the file, so that another run can write to it."""
        if self._file is not None:
            self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def as_read_back(settings: Entry) -> Entry:
    """Return settings as they would come back from JSON, with lists in place of tuples."""
    return dict(json.loads(json.dumps(settings)))


class Evaluations(NamedTuple):
    """Evaluated points (k, variables) and their values, as a journal stores them.

    `run` is each point's run, and `slot` is its index in that run's history.
    """

    run: Ints
    slot: Ints
    x: Floats
    fun: Floats
    outputs: dict[str, Floats]

    @classmethod
    def from_entries(cls, entries: Sequence[Entry], variables: int) -> "Evaluations":
        """Read the evaluations in some `values` lines, sorted by run and then by their order."""

        def column(key: str, dtype: str) -> np.ndarray:
            parts = [unpack_array(entry[key], dtype) for entry in entries]
            return np.concatenate([np.empty(0, dtype), *parts])

        run, slot = column("run", "<i4").astype(np.int64), column("slot", "<i4").astype(np.int64)
        order = np.lexsort((slot, run))
        x = column("x", "<f8").reshape(-1, variables)
        outputs = select_outputs(unpack_outputs(entries), order)
        return cls(run[order], slot[order], x[order], column("fun", "<f8")[order], outputs)

    def to_entry(self, step: int) -> Entry:
        """Return the journal line that stores these evaluations under this step's number."""
        return {
            "kind": "values",
            "step": step,
            "run": pack_array(self.run),
            "slot": pack_array(self.slot),
            **pack_evaluations(self.x, self.fun, self.outputs),
        }


def pack_evaluations(x: Floats, fun: Floats, outputs: Outputs) -> Entry:
    """Return points, values and any further outputs as a dict that JSON can hold."""
    entry = {"x": pack_array(x), "fun": pack_array(fun)}
    if outputs:
        entry["outputs"] = {name: pack_array(output) for name, output in outputs.items()}
    return entry


def unpack_outputs(entries: Sequence[Entry]) -> dict[str, Floats]:
    """Read the objective's extra outputs from journal lines, with one array for each name.

    An array has NaN for the points of a line that lacks that output.
    """

    def output_of(entry: Entry, name: str) -> np.ndarray:
        if name in entry.get("outputs", ()):
            return unpack_array(entry["outputs"][name])
        return np.full(len(unpack_array(entry["fun"])), np.nan)

    names = dict.fromkeys(name for entry in entries for name in entry.get("outputs", ()))
    return {name: np.concatenate([output_of(entry, name) for entry in entries]) for name in names}


def pack_array(array: np.ndarray) -> Any:
    """Convert an array to strict JSON.

    A small array becomes a list, with NaN and infinity as text. A large one becomes its bytes in
    base 64.
    """
    if array.size > _MAX_NUMBERS_AS_TEXT:
        dtype = "<i4" if array.dtype.kind == "i" else "<f8"
        return base64.b64encode(array.astype(dtype).tobytes()).decode()
    if array.ndim > 1:
        return [pack_array(row) for row in array]
    return [number if math.isfinite(number) else str(number) for number in array.tolist()]


def unpack_array(stored: Any, dtype: str = "<f8") -> np.ndarray:
    """Read what `pack_array` returned back into a flat array."""
    if isinstance(stored, str):
        return np.frombuffer(base64.b64decode(stored), dtype)
    return np.array(stored, dtype).ravel()
