"""Ends a process together with all that it started.

As a script, this does so for a parent that was killed. It then loads nothing of hgqga.
"""

import os
import select
import signal
import sys
import time
from collections.abc import Collection
from contextlib import suppress
from typing import Any

GRACE_SECONDS = 1.0  # from SIGTERM to SIGKILL: a launcher such as mpirun needs a moment to tidy
_POLL_SECONDS = 0.01


def members(leaders: Collection[int]) -> set[Any]:
    """The live processes in the leaders' sessions, orphans too, and all their descendants."""
    import psutil  # late: most calls start no process

    found = set()
    for pid in psutil.pids():
        with suppress(OSError, psutil.Error):
            if pid in leaders or (os.name == "posix" and os.getsid(pid) in leaders):
                found.add(psutil.Process(pid))
    for process in list(found):
        with suppress(psutil.Error):
            if process.pid in leaders or process.parent() not in found:
                found.update(process.children(recursive=True))
    return set(filter(_lives, found))


def end(leaders: Collection[int], patience: float = 0) -> None:
    """Give the families `patience` seconds to finish, then ask them to end, then kill them."""
    family = members(leaders)
    try:
        _outlast(family, patience)
        _signal(family, "terminate")
        _outlast(family, GRACE_SECONDS)
    finally:  # a second Ctrl-C only cuts the wait short
        deadline = time.monotonic() + GRACE_SECONDS
        while family and time.monotonic() < deadline:  # any of them may have just forked
            family = members({*leaders, *(process.pid for process in filter(_lives, family))})
            _signal(family, "kill")
            _outlast(family, 10 * _POLL_SECONDS)


def _lives(process: Any) -> bool:
    import psutil

    with suppress(psutil.Error):
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return False


def _signal(family: set[Any], how: str) -> None:
    import psutil

    for process in family:
        with suppress(psutil.Error):
            getattr(process, how)()


def _outlast(family: set[Any], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while any(map(_lives, family)) and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)


def _watch(parent: int) -> None:
    """Read a line PID for each leader that starts, and -PID when it is over, and 0 at the end."""
    for name in {"SIGTERM", "SIGINT", "SIGHUP", "SIGUSR1", "SIGUSR2"} & set(dir(signal)):
        signal.signal(getattr(signal, name), signal.SIG_IGN)  # what ends the parent must not end us
    leaders: set[int] = set()
    rest = b""
    while True:
        if os.name == "posix" and not select.select([0], [], [], 0.5)[0]:
            if os.getppid() != parent:  # a fork of the parent may hold the pipe open
                break
            continue
        if not (data := os.read(0, 4096)):
            break
        *lines, rest = (rest + data).split(b"\n")
        for pid in map(int, lines):
            leaders = leaders | {pid} if pid > 0 else leaders - {-pid}
        if b"0" in lines:
            break
    if leaders:
        end(leaders)


if __name__ == "__main__":
    _watch(int(sys.argv[1]))
