"""The journal on disk: locked, append-only JSON lines, each synced and checksummed.

A line's `crc` covers that line and, through the one before it, every earlier line. A changed,
lost or repeated line therefore shows.
"""

import json
import os
import threading
import weakref
import zlib
from pathlib import Path
from typing import IO, Any

from hgqga import checks

FORMAT, VERSION = "hgqga-journal", 1
_OPENING = json.dumps({"format": FORMAT}, separators=(",", ":")).encode()[:-1]

Entry = dict[str, Any]


class JournalError(checks.BadValue):
    """A journal cannot be used. It has been left as it was."""


_open_files: "weakref.WeakSet[IO[bytes]]" = weakref.WeakSet()


def _close_inherited_files() -> None:
    # A forked worker shares our lock, and would go on holding it after we were killed.
    for file in list(_open_files):
        file.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_inherited_files)


class JournalFile:
    """The one writer of a journal. The operating system frees its lock when the process dies."""

    def __init__(self, path: Path) -> None:
        import portalocker  # late: most calls keep no journal

        self.path = path
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file: IO[bytes] = path.open("a+b", buffering=0)
        except OSError as error:
            raise JournalError(f"the journal {path} cannot be written: {error}") from error
        _open_files.add(self._file)
        self._writing = threading.Lock()
        try:
            portalocker.lock(self._file, portalocker.LOCK_EX | portalocker.LOCK_NB)
            self._file.seek(0)
            self.entries, self._intact = _parse(self._file.read(), path)
        except portalocker.LockException:
            self.close()
            raise JournalError(f"the journal {path} is in use by another live run") from None
        except BaseException:
            self.close()
            raise
        self._crc: int = self.entries[-1]["crc"] if self.entries else 0

    def append(self, entry: Entry) -> None:
        """Add a line, which is on disk when this returns. The first gets the format's name."""
        with self._writing:
            first = self._intact == 0
            if first:
                entry = {"format": FORMAT, "version": VERSION, **entry}
            crc = _checksum(entry, self._crc)
            line = (b"" if first else b"\n") + _encode({**entry, "crc": crc}) + b"\n"
            # Back to the end of the last whole entry: what follows it is a torn line at most.
            if not first and self._tail() == b"\n":
                unwritten = memoryview(line)[1:]
            else:
                self._file.truncate(self._intact)
                unwritten = memoryview(line)
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
            os.fsync(self._file.fileno())
            self._intact, self._crc = self._intact + len(line) - 1, crc
            if first:
                _sync_folder(self.path.parent)

    def _tail(self) -> bytes:
        self._file.seek(self._intact)
        return self._file.read(2)

    def close(self) -> None:
        """Give up the lock."""
        self._file.close()


def read_entries(path: Path) -> list[Entry]:
    """The whole entries of a journal, without taking its lock."""
    return _parse(path.read_bytes(), path)[0] if path.exists() else []


def _encode(entry: Entry) -> bytes:
    return json.dumps(entry, separators=(",", ":")).encode()


def _checksum(entry: Entry, previous: int) -> int:
    return zlib.crc32(_encode({k: v for k, v in entry.items() if k != "crc"}), previous)


def _parse(data: bytes, path: Path) -> tuple[list[Entry], int]:
    """The entries, and the offset at which the last of them ends, before its newline."""
    if not _OPENING.startswith(data[: len(_OPENING)]) and FORMAT.encode() not in data[:200]:
        raise JournalError(f"{path} is not an hgqga journal")
    entries: list[Entry] = []
    lines, end = data.split(b"\n"), -1
    for number, line in enumerate(lines, 1):
        entry = _decode(line)
        if number == 1 and isinstance(entry.get("version"), int) and entry["version"] > VERSION:
            raise JournalError(
                f"the journal {path} has format version {entry['version']}, which is newer "
                f"than this release reads ({VERSION}): upgrade hgqga"
            )
        if entry.get("crc") == _checksum(entry, entries[-1]["crc"] if entries else 0):
            entries.append(entry)
            end += len(line) + 1
        elif number < len(lines) or entry:  # only the last line can be torn, and it never parses
            raise JournalError(f"the journal {path} is damaged at line {number}")
    return entries, max(end, 0)


def _decode(line: bytes) -> Entry:
    try:
        entry = json.loads(line)
    except ValueError:
        return {}
    return entry if isinstance(entry, dict) else {}


def _sync_folder(folder: Path) -> None:
    """Without this a power cut could lose the new file's name."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
