"""Keeps the processes that evaluate, so that none outlives the call or a killed parent."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from hgqga.running.evaluation import family
from hgqga.running.evaluation.failures import CannotEvaluate

Process = TypeVar("Process", bound=Any)

# A scheduler sends these to every process of a job. Seconds within which ours would arrive:
_SENT_TO_ALL = dict.fromkeys(("SIGTERM", "SIGUSR1", "SIGUSR2", "SIGHUP", "SIGINT"), 1.0)
_SENT_TO_ALL["SIGKILL"] = 0.1


class Children:
    """Each child leads a session, which marks its descendants. Any thread may use this."""

    def __init__(self) -> None:
        self._pids: set[int] = set()
        self._watcher: subprocess.Popen[bytes] | None = None
        self._lock, self._closed = threading.Lock(), threading.Event()

    def start(self, launch: Callable[[], Process]) -> Process:
        """The process that `launch` starts."""
        with self._lock:
            if self._closed.is_set():
                raise CannotEvaluate("the call has been stopped")
            if self._watcher is None:
                # A process, since a thread would not run beside C code that holds the GIL.
                self._watcher = subprocess.Popen(
                    [sys.executable, "-P", family.__file__, str(os.getpid())],
                    bufsize=0,
                    stdin=subprocess.PIPE,
                    start_new_session=True,
                )
            process = launch()
            self._pids.add(process.pid)
            self._tell_watcher(process.pid)
        return process

    def end(self, pid: int, patience: float = 0) -> None:
        """End a child and its family, if they have not finished within `patience` seconds."""
        family.end([pid], patience)
        with self._lock:
            self._pids.discard(pid)
            self._tell_watcher(-pid)

    def fate(self, status: int) -> str:
        """How a child ended. If a signal may be on its way to us too, this waits for it first."""
        name = None
        with suppress(ValueError):
            name = signal.Signals(-status if status < 0 else status - 128).name  # as shells tell
        self._closed.wait(_SENT_TO_ALL.get(name or "", 0))
        if status >= 0:
            return f"ended with exit status {status}"
        hint = " (often for lack of memory)" if name == "SIGKILL" else ""
        return f"was killed by {name or f'signal {-status}'}{hint}"

    def close(self) -> None:
        """End every child. No more can start."""
        self._closed.set()
        with self._lock:
            pids = set(self._pids)
        if pids:
            family.end(pids)
        with self._lock:
            for pid in pids:
                self._tell_watcher(-pid)
            self._tell_watcher(0)
            watcher, self._watcher = self._watcher, None
        if watcher is not None:
            watcher.communicate()

    def _tell_watcher(self, number: int) -> None:
        if self._watcher is not None and self._watcher.stdin is not None:
            with suppress(OSError):  # someone has killed it
                self._watcher.stdin.write(b"%d\n" % number)
