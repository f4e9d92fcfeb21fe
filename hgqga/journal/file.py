"""The journal on disk: locked, append-only JSON lines, each synced and checksummed.

A line's `crc` covers that line and, through the one before it, every earlier line. A changed,
lost or repeated line therefore shows.
"""

import json
import os
import shutil
import threading
import weakref
import zlib
from pathlib import Path
from typing import IO, Any, NoReturn

from hgqga import checks, system

FORMAT, VERSION = "hgqga-journal", 2
NEWEST = 3  # written only with constraints, limits, choices or steps, which release 0.2 misreads
_OPENING = json.dumps({"format": FORMAT}, separators=(",", ":")).encode()[:-1]

Entry = dict[str, Any]


class JournalError(checks.BadValue):
    """Raised when a journal cannot be used. The file has been left as it was."""


_locks: "weakref.WeakSet[IO[bytes]]" = weakref.WeakSet()


def _close_inherited_locks() -> None:
    # A forked worker shares our lock, and would go on holding it after we were killed.
    for file in list(_locks):
        file.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_inherited_locks)


class JournalFile:
    """A journal opened for appending, with a lock that ends when the process does."""

    def __init__(self, path: Path) -> None:
        self.path, self._writing = path, threading.Lock()
        self._lock, self._file = _lock(path), _open(path)
        try:
            self._file.seek(0)
            self.entries, self._end_of_entries = _parse(self._file.read(), path)
        except BaseException:
            self.close()
            raise
        self._crc: int = self.entries[-1]["crc"] if self.entries else 0

    def append(self, entry: Entry) -> None:
        """Add a line, which is on disk when this returns. A first line also names the format."""
        with self._writing:
            if self.entries and self.entries[0]["version"] < VERSION:
                self._upgrade()
            first = self._end_of_entries == 0
            if first:
                entry = {"format": FORMAT, "version": VERSION, **entry}
            line, crc = _encode(entry, self._crc)
            line = (b"" if first else b"\n") + line + b"\n"
            # Only a newline or a half-written line can follow the last whole entry.
            if not first and self._after_entries() == b"\n":
                _write(self._file, memoryview(line)[1:])
            else:
                self._file.truncate(self._end_of_entries)
                _write(self._file, memoryview(line))
            self._end_of_entries, self._crc = self._end_of_entries + len(line) - 1, crc
            if first:
                system.sync_folder(self.path.parent)

    def _upgrade(self) -> None:
        """Rewrite a journal of version 1 as version 2, which an older release will refuse.

        The entries stay as they are. A kill leaves either the old file or the new one, whole.
        """
        entries, lines, crc = [{**self.entries[0], "version": VERSION}, *self.entries[1:]], [], 0
        for entry in entries:
            line, crc = _encode(entry, crc)
            lines.append(line + b"\n")
        target = self.path.resolve()
        draft = target.with_name(f"{target.name}.tmp")
        with _open(draft) as file:
            file.truncate(0)
            _write(file, memoryview(b"".join(lines)))
        shutil.copymode(target, draft)
        lock = self._lock if system.WINDOWS else _lock(draft)  # a lock stays with its file
        self._file.close()  # Windows replaces no open file
        draft.replace(target)
        system.sync_folder(target.parent)
        if lock is not self._lock:
            self._lock.close()
        self._lock, self._file = lock, _open(target)
        self.entries, self._end_of_entries, self._crc = entries, sum(map(len, lines)) - 1, crc

    def _after_entries(self) -> bytes:
        self._file.seek(self._end_of_entries)
        return self._file.read(2)

    def close(self) -> None:
        """Close the file and release its lock."""
        self._file.close()
        self._lock.close()

    def __reduce__(self) -> NoReturn:
        raise checks.BadType(
            f"an optimiser with a journal cannot be pickled or copied, and need not be: a new one "
            f"with journal={str(self.path)!r} goes on where it stands"
        )


def refuse_if_live(path: Path) -> None:
    """Raise `JournalError` if another run is writing to this journal."""
    _lock(path).close()


def _open(path: Path) -> IO[bytes]:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        return path.open("a+b", buffering=0)
    except OSError as error:
        raise JournalError(f"the journal {path} cannot be written: {error}") from error


def _lock(journal: Path) -> IO[bytes]:
    """Lock a journal against other writers, and return the open file that holds the lock."""
    import portalocker  # imported late, since most calls keep no journal

    # Windows lets nobody read what is locked, and `load` reads live journals.
    path = journal.with_name(f"{journal.name}.lock") if system.WINDOWS else journal
    file = _open(path)
    opened = os.fstat(file.fileno())
    held_here = any(
        not other.closed and os.path.samestat(opened, os.fstat(other.fileno()))
        for other in list(_locks)
    )
    try:
        if not held_here:
            portalocker.lock(file, portalocker.LOCK_EX | portalocker.LOCK_NB)
        # If the path now leads to another file, the journal's writer has just upgraded it.
        taken = held_here or not os.path.samestat(opened, path.stat())
    except portalocker.AlreadyLocked:
        taken = True
    except portalocker.LockException:  # as on some NFS and Lustre mounts
        taken = False
        checks.warn(
            f"the file system of {path.parent} has no locks, so nothing stops a second run from "
            "writing to a journal there and damaging it"
        )
    if taken:
        file.close()
        remedy = " in this process: call close() on the Optimizer that has it" if held_here else ""
        raise JournalError(f"the journal {journal} is in use by another live run{remedy}")
    _locks.add(file)
    return file


def _write(file: IO[bytes], unwritten: memoryview) -> None:
    while unwritten:
        unwritten = unwritten[file.write(unwritten) :]
    system.sync(file.fileno())


def read_entries(path: Path) -> list[Entry]:
    """Read a journal's complete entries without locking it. A missing file has none."""
    return _parse(path.read_bytes(), path)[0] if path.is_file() else []


def _encode(entry: Entry, previous: int) -> tuple[bytes, int]:
    """Return an entry's line and its checksum, which continues from the `previous` line's."""
    content = {key: value for key, value in entry.items() if key != "crc"}
    body = json.dumps(content, separators=(",", ":")).encode()
    crc = zlib.crc32(body, previous)
    return b'%b,"crc":%d}' % (body[:-1], crc), crc


def _parse(data: bytes, path: Path) -> tuple[list[Entry], int]:
    """Return the entries in a file, and the offset at which the last ends, before its newline."""
    if not _OPENING.startswith(data[: len(_OPENING)]) and FORMAT.encode() not in data[:200]:
        raise JournalError(f"{path} is not an hgqga journal")
    entries: list[Entry] = []
    lines, end = data.split(b"\n"), -1
    for number, line in enumerate(lines, 1):
        entry = _decode(line)
        if number == 1 and isinstance(entry.get("version"), int) and entry["version"] > NEWEST:
            raise JournalError(
                f"the journal {path} has format version {entry['version']}, which is newer "
                f"than this release reads ({NEWEST}): upgrade hgqga"
            )
        if entry.get("crc") == _encode(entry, entries[-1]["crc"] if entries else 0)[1]:
            entries.append(entry)
            end += len(line) + 1
        elif number < len(lines) or entry:  # a half-written line is the last, and is not JSON
            raise JournalError(f"the journal {path} is damaged at line {number}")
    return entries, max(end, 0)


def _decode(line: bytes) -> Entry:
    try:
        entry = json.loads(line)
    except ValueError:
        return {}
    return entry if isinstance(entry, dict) else {}
