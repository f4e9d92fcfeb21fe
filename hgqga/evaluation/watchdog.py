"""Ends a process together with its *family*: the session that it leads, and all descendants.

Run as a script, this file is the watchdog: a process that ends the families of its parent's
children if the parent is killed. The script imports nothing of hgqga.
"""

import os
import select
import signal
import sys
import time
from collections.abc import Collection
from contextlib import suppress
from typing import Any

_GRACE_SECONDS = 1.0  # from SIGTERM to SIGKILL: a launcher such as mpirun needs a moment to tidy
_POLL_SECONDS = 0.01


def end_families(leaders: Collection[int], patience: float = 0) -> None:
    """End these processes and all that they started, unless they finish in `patience` seconds.

    They are asked to terminate first, and killed if they do not.
    """
    family = _find_members(leaders)
    try:
        _wait_for(family, patience)
        _signal(family, "terminate")
        _wait_for(family, _GRACE_SECONDS)
    finally:  # a second Ctrl-C only cuts the wait short
        deadline = time.monotonic() + _GRACE_SECONDS
        while family and time.monotonic() < deadline:  # any of them may have just forked
            family = _find_members(
                {*leaders, *(process.pid for process in filter(_is_alive, family))}
            )
            _signal(family, "kill")
            _wait_for(family, 10 * _POLL_SECONDS)


def _find_members(leaders: Collection[int]) -> set[Any]:
    """Return the live processes in the leaders' sessions, with all their descendants."""
    import psutil  # late: most calls start no process

    members = set()
    for pid in psutil.pids():
        with suppress(OSError, psutil.Error):
            if pid in leaders or (os.name == "posix" and os.getsid(pid) in leaders):
                members.add(psutil.Process(pid))
    for process in list(members):
        with suppress(psutil.Error):
            if process.pid in leaders or process.parent() not in members:
                members.update(process.children(recursive=True))
    return set(filter(_is_alive, members))


def _is_alive(process: Any) -> bool:
    import psutil

    with suppress(psutil.Error):
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return False


def _signal(family: set[Any], method: str) -> None:
    """Call psutil's `method`, "terminate" or "kill", on each process that still exists."""
    import psutil

    for process in family:
        with suppress(psutil.Error):
            getattr(process, method)()


def _wait_for(family: set[Any], seconds: float) -> None:
    """Wait until all the processes have ended, for at most so many seconds."""
    deadline = time.monotonic() + seconds
    while any(map(_is_alive, family)) and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)


def _watch(parent: int) -> None:
    """Wait until the parent process has gone, and then end the children that it left.

    The parent lists them on standard input. It writes a child's pid when the child starts, the
    negated pid when it has ended, and 0 to stop this process.
    """
    for name in {"SIGTERM", "SIGINT", "SIGHUP", "SIGUSR1", "SIGUSR2"} & set(dir(signal)):
        signal.signal(getattr(signal, name), signal.SIG_IGN)  # what ends the parent must not end us
    leaders: set[int] = set()
    partial_line = b""
    while True:
        if os.name == "posix" and not select.select([0], [], [], 0.5)[0]:
            if os.getppid() != parent:  # a fork of the parent may hold the pipe open
                break
            continue
        if not (data := os.read(0, 4096)):
            break
        *lines, partial_line = (partial_line + data).split(b"\n")
        for pid in map(int, lines):
            if pid > 0:
                leaders.add(pid)
            else:
                leaders.discard(-pid)
        if b"0" in lines:
            break
    if leaders:
        end_families(leaders)


if __name__ == "__main__":
    _watch(int(sys.argv[1]))
