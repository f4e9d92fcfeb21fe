"""A program as the objective: one start for each point, with its output kept on disk."""

import itertools
import os
import re
import subprocess
import tempfile
import threading
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hgqga.arrays import Floats
from hgqga.running.evaluation import printed
from hgqga.running.evaluation.children import Children
from hgqga.running.evaluation.failures import CannotEvaluate, ProgramFailed, TimedOut

FOLDER = -1  # in a word, the evaluation's folder
Word = Sequence[str | int]  # pieces of one argument: text, the index of a variable, or FOLDER

_LONGEST_NUMBER = 30  # characters
_LINES, _WIDTH = 5, 200  # of its output, in an error
_STRAGGLER_SECONDS = 0.5  # a `tee` that it started may still be writing


@dataclass(frozen=True)
class Program:
    """`words` are the program and its arguments. `whole` marks the integer variables."""

    name: str
    words: Sequence[Word]
    whole: Sequence[bool]
    cwd: Path

    def __call__(self, x: Floats) -> float:
        """The value at one point, outside any job. Its files are not kept."""
        with tempfile.TemporaryDirectory() as folder, closing(Children()) as children:
            return self.run(x, Path(folder, "1"), children, None)

    def run(self, x: Floats, folder: Path, children: Children, timeout: float | None) -> float:
        """The value at `x`. `folder` is made afresh, and the output is kept beside it."""
        out, err = (folder.with_name(folder.name + suffix) for suffix in (".out", ".err"))
        try:
            _set_aside([folder, out, err])
            folder.mkdir(parents=True)
            # Straight to files: no pipe can fill, and no output passes through our memory.
            with out.open("ab") as stdout, err.open("ab") as stderr:
                process = children.start(
                    lambda: subprocess.Popen(
                        self._arguments(x, folder),
                        cwd=self.cwd,
                        env={**os.environ, "PWD": str(self.cwd)},
                        stdin=subprocess.DEVNULL,
                        stdout=stdout,
                        stderr=stderr,
                        start_new_session=True,
                    )
                )
        except OSError as error:
            raise CannotEvaluate(f"{self.name} cannot be started: {error}") from error
        if not _finishes(process, children, timeout):
            raise TimedOut(f"{self.name} timed out after {timeout:g} s", *_endings(out, err))
        if process.returncode:
            fate = children.fate(process.returncode)
            raise ProgramFailed(f"{self.name} {fate}", *_endings(out, err))
        last = "".join(printed.last_lines(out, 1))
        if (value := printed.number(last)) is None:
            what = "printed no number as its last line" if last else "printed no value"
            raise ProgramFailed(f"{self.name} {what}", printed.advice(last), *_endings(out, err))
        return value

    def _arguments(self, x: Floats, folder: Path) -> list[str]:
        pairs = zip(x.tolist(), self.whole, strict=True)
        values = [*(str(int(v)) if whole else spelt(v) for v, whole in pairs), str(folder)]
        return [
            "".join(piece if isinstance(piece, str) else values[piece] for piece in word)
            for word in self.words
        ]


def spelt(number: float) -> str:
    """A number as an argument: at full precision, and with no exponent where that is in the way.

    Parsers such as argparse take -2.4e-05 for an option. Some programs cut a long argument short.

    >>> spelt(-2.4e-05), spelt(2.4e-05), spelt(2.4e-50)
    ('-0.000024', '0.000024', '2.4e-50')
    """
    plain = np.format_float_positional(number, trim="0")
    return plain if number < 0 or len(plain) <= _LONGEST_NUMBER else repr(number)


def _finishes(process: subprocess.Popen[bytes], children: Children, timeout: float | None) -> bool:
    """Wait for the program, and leave none of its family. Returns whether it ended in time."""
    # `wait(timeout)` polls, which would add up to 50 ms to each evaluation.
    waiter = threading.Thread(target=process.wait, daemon=True)
    waiter.start()
    finished = False
    try:
        waiter.join(timeout)
        finished = not waiter.is_alive()
    finally:
        children.end(process.pid, _STRAGGLER_SECONDS if finished else 0)
    return finished


def _set_aside(paths: Sequence[Path]) -> None:
    """Rename what an earlier attempt left, 7.out to 7~1.out, so that it is not read again."""
    if stale := [path for path in paths if os.path.lexists(path)]:
        for attempt in itertools.count(1):
            names = {path: path.with_stem(f"{path.stem}~{attempt}") for path in paths}
            if not any(map(os.path.lexists, names.values())):
                break
        for path in stale:
            path.rename(names[path])


def _endings(out: Path, err: Path) -> list[str]:
    """The end of the output, and where the rest is."""
    said = []
    for path, stream in ((out, "output"), (err, "error output")):
        if path.exists() and (lines := printed.last_lines(path, _LINES)):
            short = [line if len(line) <= _WIDTH else f"...{line[-_WIDTH:]}" for line in lines]
            text = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", " | ".join(short))
            said.append(f'Its {stream} ends with "{text}"')
    return [*said, f"See {out} and {err.name}"]
