"""A job's `hgqga.log`, and the warnings that it shows."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from hgqga import checks

log = logging.getLogger("hgqga")


class LogFile(logging.FileHandler):
    """Holds its records back until it is opened, so that a refused job writes nothing."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, encoding="utf-8", errors="backslashreplace", delay=True)
        self.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        self.is_open = False
        self._held: list[logging.LogRecord] = []

    def open(self) -> None:
        """Write what has been held back, and from now on every record as it comes."""
        Path(self.baseFilename).touch()
        self.is_open = True
        while self._held:
            self.handle(self._held.pop(0))

    def emit(self, record: logging.LogRecord) -> None:
        if self.is_open:
            super().emit(record)
        else:
            self._held.append(record)


@contextmanager
def logging_to(file: logging.Handler, *, terminal: bool) -> Iterator[None]:
    """Everything goes to the file, tracebacks too; job ids and warnings also to the `terminal`."""
    stream = logging.StreamHandler()
    stream.setLevel(logging.INFO)
    before = log.level, log.propagate, log.handlers
    log.setLevel(logging.DEBUG)
    log.propagate, log.handlers = False, [file, stream] if terminal else [file]
    try:
        with closing(file), _logging_warnings():
            yield
    finally:
        level, log.propagate, log.handlers = before
        log.setLevel(level)


@contextmanager
def _logging_warnings() -> Iterator[None]:
    """Our own warnings take one line, once each."""
    seen: set[str] = set()
    others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, checks.InputWarning):
            others(message, category, *place, **more)
        elif str(message) not in seen:
            seen.add(str(message))
            log.warning("Warning: %s", message)

    # Not `catch_warnings`: it would undo the filters that a user's module sets as it loads, once.
    warnings.simplefilter("always", checks.InputWarning)
    warnings.showwarning = show
    try:
        yield
    finally:
        warnings.showwarning = others
