"""What differs between operating systems: safe writing, the number of cores, and shell quoting."""

import contextlib
import errno
import os
import re
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

WINDOWS = sys.platform == "win32"


def sync(descriptor: int) -> None:
    """Wait until an open file is on the disk, also on macOS, whose `fsync` stops at a cache."""
    if not WINDOWS:
        import fcntl

        if hasattr(fcntl, "F_FULLFSYNC"):
            with contextlib.suppress(OSError):  # network file systems lack it
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
                return
    os.fsync(descriptor)


def sync_folder(folder: Path) -> None:
    """Wait until a folder's new entries are on the disk, if its file system supports that."""
    if WINDOWS:
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        sync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def write_atomically(path: Path) -> Iterator[TextIO]:
    """Open a text file that replaces `path` when the block ends, so a kill never leaves half."""
    draft = path.with_name(f"{path.name}.tmp")
    with draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        yield file
        file.flush()
        sync(file.fileno())
    draft.replace(path)


def usable_cores() -> int:
    """Return the number of cores that `taskset`, a container or Slurm lets this process use."""
    import loky  # late: it is slow to load

    # Slurm binds a job to its cores only where the cluster is set up to.
    granted = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    cores = int(loky.cpu_count())
    return min(cores, int(granted)) if granted.isdigit() else cores


def shell_word(text: str) -> str:
    """Quote text as one argument of a command that a user pastes into this system's shell."""
    if not WINDOWS:
        return shlex.quote(text)
    if re.fullmatch(r"[-+\w.:=/\\]+", text):
        return text
    # cmd.exe knows only double quotes. Backslashes are doubled where they would escape one.
    return '"' + re.sub(r'(\\+)(?="|$)', r"\1\1", text).replace('"', '""') + '"'
