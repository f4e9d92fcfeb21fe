"""A program as the objective: one start for each point, with its output kept on disk."""

import itertools
import os
import re
import subprocess
import tempfile
import threading
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from hgqga import checks
from hgqga.arrays import Floats
from hgqga.problems.space import Space
from hgqga.running.evaluation import printed
from hgqga.running.evaluation.children import Children
from hgqga.running.evaluation.failures import CannotEvaluate, ProgramFailed, TimedOut
from hgqga.running.evaluation.spelling import spelt

if TYPE_CHECKING:  # it loads Jinja
    from hgqga.running.evaluation.template import Template

FOLDER = -1  # in a word, the evaluation's folder
Word = Sequence[str | int]  # pieces of one argument: text, the index of a variable, or FOLDER

_LINES, _WIDTH = 5, 200  # of its output, in an error
_STRAGGLER_SECONDS = 0.5  # a `tee` that it started may still be writing


@dataclass(frozen=True)
class Program:
    """`words` are the program and its arguments. With no `cwd`, it starts in its own folder.

    `value` names the output that is the objective; otherwise that is the last line. `limited` are
    the outputs that have limits. With neither, no named output is read.
    """

    name: str
    words: Sequence[Word]
    space: Space
    cwd: Path | None
    templates: Sequence["Template"] = ()
    exit_codes: Sequence[int] = (0,)
    value: str | None = None
    limited: Sequence[str] = ()

    def __call__(self, x: Floats) -> float | dict[str, float]:
        """What `run` gives at one point, outside any job. Its files are not kept."""
        with tempfile.TemporaryDirectory() as folder, closing(Children()) as children:
            return self.run(x, Path(folder, "1"), children, None)

    def run(
        self, x: Floats, folder: Path, children: Children, timeout: float | None
    ) -> float | dict[str, float]:
        """The value at `x`, and any outputs. `folder` is made afresh, with the output beside it."""
        out, err = (folder.with_name(folder.name + suffix) for suffix in (".out", ".err"))
        try:
            _set_aside([folder, out, err])
            folder.mkdir(parents=True)
            # Straight to files: no pipe can fill, and no output passes through our memory.
            with out.open("ab") as stdout, err.open("ab") as stderr:
                # One at a time: a script cannot start while another's fork holds it open to write.
                process = children.start(lambda: self._start(x, folder, stdout, stderr))
        except OSError as error:
            raise CannotEvaluate(f"{self.name} cannot be started: {error}") from error
        if not _finishes(process, children, timeout):
            raise TimedOut(f"{self.name} timed out after {timeout:g} s", *_endings(out, err))
        if process.returncode not in self.exit_codes:
            fate = children.fate(process.returncode)
            hint = ["If that is no failure, list it in problem.exit_codes"]
            may_be_fine = self.value is not None and process.returncode > 0
            raise ProgramFailed(f"{self.name} {fate}", *hint * may_be_fine, *_endings(out, err))
        if self.value is None and not self.limited:
            return self._last_number(out, err)
        outputs = self._outputs(out, err)
        fun = self._last_number(out, err) if self.value is None else outputs[self.value]
        if self.value not in self.limited:
            outputs.pop(self.value or "", None)
        return {**outputs, "fun": fun}

    def _start(
        self, x: Floats, folder: Path, stdout: BinaryIO, stderr: BinaryIO
    ) -> subprocess.Popen[bytes]:
        params = self.space.params(x)
        for template in self.templates:
            template.write(template_values(params, folder), folder)
        values = [*map(spelt, params.values()), str(folder)]
        arguments = [
            "".join(piece if isinstance(piece, str) else values[piece] for piece in word)
            for word in self.words
        ]
        return subprocess.Popen(
            arguments,
            cwd=self.cwd or folder,
            env={**os.environ, "PWD": str(self.cwd or folder)},
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
            start_new_session=True,
        )

    def _last_number(self, out: Path, err: Path) -> float:
        last = "".join(printed.last_lines(out, 1))
        if (value := printed.number(last)) is None:
            what = "printed no number as its last line" if last else "printed no value"
            raise ProgramFailed(f"{self.name} {what}", printed.advice(last), *_endings(out, err))
        return value

    def _outputs(self, out: Path, err: Path) -> dict[str, float]:
        asked = [*self.limited, *([] if self.value is None else [self.value])]
        found, others = printed.named_outputs(out, asked, ignored={"fun", *self.space.names})
        outputs = {name: value for name, value in found.items() if value is not None}
        outputs |= others or {}
        if missing := [name for name in dict.fromkeys(asked) if name not in outputs]:
            lines = " or ".join(f'"{name} = NUMBER"' for name in missing)
            numbers = ", ".join(f"{name} = {value:g}" for name, value in outputs.items())
            seen = [f"It printed {numbers}"] * bool(outputs)
            raise ProgramFailed(f"{self.name} printed no line {lines}", *seen, *_endings(out, err))
        if others is None:
            checks.warn(
                f"{self.name} prints over {printed.MAX_UNASKED} further outputs, so only those in "
                "limits are kept. To keep another, give it a limit that it never reaches"
            )
        return outputs


def template_values(params: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The names that a template may use. Variables without names are the list `x`."""
    named = {"x": list(params.values())} if "x[0]" in params else params
    return {**named, "folder": str(folder)}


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
