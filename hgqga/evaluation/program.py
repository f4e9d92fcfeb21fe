"""A program as the objective: one start for each point, with its output kept on disk."""

import codecs
import itertools
import math
import os
import re
import subprocess
import tempfile
import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats
from hgqga.evaluation.failures import CannotEvaluate, ProgramFailed, TimedOut
from hgqga.evaluation.workers import Children
from hgqga.problems.space import Space

# What a program printed: its last lines, its named outputs, and the numbers in them.


MAX_UNASKED = 20  # named outputs that are kept though nothing refers to them

_BLOCK = 1 << 16  # bytes; whatever a program prints, no more than two blocks are ever in memory
_MAX_NUMBER = 2_000  # characters: printf("%f") takes over 300 for a large number
_BLANK = " \t\r\n\f\v\0\x1a\u00a0\ufeff"  # with C's terminator and DOS's end of file
_COLOUR = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")

_FLAGS = re.ASCII | re.IGNORECASE
_DECIMAL = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([-+]?\d+))?", _FLAGS)
_WITHOUT_E = re.compile(r"([-+]?(?:\d+\.\d*|\.\d+))([-+][1-9]\d\d)", _FLAGS)  # Fortran's 1.5-310
_HEXADECIMAL = re.compile(r"[-+]?0x(?:[\da-f]+(?:\.[\da-f]*)?|\.[\da-f]+)p[-+]?\d+", _FLAGS)
_INFINITE = re.compile(r"([-+]?)(?:inf|infinity|∞|1\.#inf0*(?:e\+0+)?)", _FLAGS)
_NAN = re.compile(r"[-+]?(?:[qs]?nan[qs]?(?:\(\w*\))?|1\.#(?:ind|[qs]nan)0*(?:e\+0+)?)", _FLAGS)

# A number may be followed by a unit or a remark, but not by another number.
_ASSIGNED = re.compile(r"\s*(\S+?)[,;]?(\s+[^-+.\d\s].*)?")
_NO_REMARK = re.compile(r"\s+\w+\s*=.*|")  # but for details, such as ngspice's at= and targ=
_PLAIN_NAME = re.compile(r"[^\W\d][\w.#()\[\]]{0,39}")


def last_lines(path: Path, count: int) -> list[str]:
    """The last lines of a file that are not blank. One that lacks its start begins with dots."""
    with path.open("rb") as file:
        encoding = _encoding(file.read(64))

        def before(end: int, size: int) -> str:
            start = file.seek(max(0, end - size))
            return _COLOUR.sub("", file.read(end - start).decode(encoding, errors="replace"))

        end = file.seek(0, os.SEEK_END)
        end -= 0 if encoding == "utf-8" else end % 2
        while end > _BLOCK and not before(end, _BLOCK).strip(_BLANK):
            end -= _BLOCK
        text = "..." * (end > 2 * _BLOCK) + before(end, 2 * _BLOCK)
    lines = (line.strip(_BLANK) for line in re.split(r"[\r\n]+", text))
    return [line for line in lines if line][-count:]


def named_outputs(
    path: Path, asked: Collection[str], ignored: Collection[str]
) -> tuple[dict[str, float | None], dict[str, float] | None]:
    """The outputs that are `asked` for and were printed as `name = number`, and the others.

    A name's last line counts, and gives None if it has no number. A name that is asked for may be
    printed in lower case, as SPICE does. The others are None if they are too many.
    """
    spellings = {*asked, *map(str.lower, asked)}
    found: dict[str, float | None] = {}
    others: dict[str, float] = {}
    for name, text in _assignments(path):
        is_asked = name in spellings
        has_room = len(others) <= MAX_UNASKED
        if not (is_asked or (has_room and name not in ignored and _PLAIN_NAME.fullmatch(name))):
            continue
        parts = _ASSIGNED.fullmatch(text)
        value = number(parts[1]) if parts else None
        if is_asked:
            found[name] = value
        elif parts and value is not None and _NO_REMARK.fullmatch(parts[2] or ""):
            others[name] = value
    for name in asked:
        if name not in found and name.lower() not in asked and name.lower() in found:
            found[name] = found[name.lower()]
    printed = {name: found[name] for name in asked if name in found}
    return printed, others if len(others) <= MAX_UNASKED else None


def _assignments(path: Path) -> Iterator[tuple[str, str]]:
    """What stands before and after the first `=` of each line. Overlong lines are passed over."""
    with path.open("rb") as start:
        encoding = _encoding(start.read(64))
    with path.open(encoding=encoding, errors="replace") as file:
        is_rest = False
        while line := file.readline(_BLOCK):
            is_cut = len(line) == _BLOCK and not line.endswith("\n")
            if "=" in line and not (is_rest or is_cut):
                name, _, text = _COLOUR.sub("", line).strip(_BLANK).partition("=")
                yield name.rstrip(), text
            is_rest = is_cut


def _encoding(start: bytes) -> str:
    """Windows programs may print UTF-16, with or without its mark."""
    even, odd = set(start[::2]), set(start[1::2])
    if start.startswith(codecs.BOM_UTF16_LE) or (odd == {0} and 0 not in even):
        return "utf-16-le"
    if start.startswith(codecs.BOM_UTF16_BE) or (even == {0} and odd and 0 not in odd):
        return "utf-16-be"
    return "utf-8"


def number(line: str) -> float | None:
    """The one number that a line spells, as C, Fortran or a Windows program would.

    >>> [number(line) for line in ("1.0D+03", "1.5-310", "-1.#INF00", "-nan(ind)", "1,5")]
    [1000.0, 1.5e-310, -inf, nan, None]
    """
    line = line.replace("\u2212", "-")
    if len(line) > _MAX_NUMBER:
        return None
    if found := _DECIMAL.fullmatch(line) or _WITHOUT_E.fullmatch(line):
        return float(f"{found[1]}e{found[2] or 0}")
    if found := _INFINITE.fullmatch(line):
        return float(f"{found[1]}inf")
    if _HEXADECIMAL.fullmatch(line):
        try:
            return float.fromhex(line)
        except OverflowError:
            return -math.inf if line.startswith("-") else math.inf
    return math.nan if _NAN.fullmatch(line) else None


def advice(line: str) -> str:
    """What to do about a last line that is no number."""
    if re.fullmatch(r"[-+]?[\d.]*,[\d.,]+(e[-+]?\d+)?", line[-_MAX_NUMBER:], _FLAGS):
        return "A comma is ambiguous: print a decimal point, and no separator of thousands"
    if set(line) == {"*"}:
        return "Fortran prints stars for a number that does not fit its format"
    if named := re.match(rf"({_PLAIN_NAME.pattern})\s*=", line):
        return f"If {named[1]} is the value, give the problem the key value: {named[1]}"
    return "Print the value last, alone on its line, to standard output"


# How a variable's value is written for a program, in its arguments and in its input files.


_LONGEST_NUMBER = 30  # characters; some programs cut a longer one short


def spelt(value: object, *, is_argument: bool = True) -> str:
    """Text as it is, and a number at full precision, with an exponent only if it would be long.

    A negative argument never has one, since parsers such as argparse take -2.4e-05 for an option.

    >>> spelt(-2.4e-05), spelt(2.4e-05), spelt(2.4e-50), spelt(8), spelt(True), spelt("4.7n")
    ('-0.000024', '0.000024', '2.4e-50', '8', 'true', '4.7n')
    """
    if isinstance(value, float):
        plain = np.format_float_positional(value, trim="0")
        return plain if (is_argument and value < 0) or len(plain) <= _LONGEST_NUMBER else str(value)
    if value is None:
        return "null"
    return str(value).lower() if isinstance(value, bool) else str(value)


# A program as the objective: one start for each point, with its output kept on disk.


if TYPE_CHECKING:  # it loads Jinja
    from hgqga.evaluation.template import Template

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
        last = "".join(last_lines(out, 1))
        if (value := number(last)) is None:
            what = "printed no number as its last line" if last else "printed no value"
            raise ProgramFailed(f"{self.name} {what}", advice(last), *_endings(out, err))
        return value

    def _outputs(self, out: Path, err: Path) -> dict[str, float]:
        asked = [*self.limited, *([] if self.value is None else [self.value])]
        found, others = named_outputs(out, asked, ignored={"fun", *self.space.names})
        outputs = {name: value for name, value in found.items() if value is not None}
        outputs |= others or {}
        if missing := [name for name in dict.fromkeys(asked) if name not in outputs]:
            lines = " or ".join(f'"{name} = NUMBER"' for name in missing)
            numbers = ", ".join(f"{name} = {value:g}" for name, value in outputs.items())
            seen = [f"It printed {numbers}"] * bool(outputs)
            raise ProgramFailed(f"{self.name} printed no line {lines}", *seen, *_endings(out, err))
        if others is None:
            checks.warn(
                f"{self.name} prints over {MAX_UNASKED} further outputs, so only those in "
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
        if path.exists() and (lines := last_lines(path, _LINES)):
            short = [line if len(line) <= _WIDTH else f"...{line[-_WIDTH:]}" for line in lines]
            text = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", " | ".join(short))
            said.append(f'Its {stream} ends with "{text}"')
    return [*said, f"See {out} and {err.name}"]
