"""An external program as the objective: it is started once for each point.

The program gets the variables' values as arguments, or in input files that are filled from
templates. It prints its value on its last line, or prints named outputs as `name = number`. Each
evaluation has a folder such as `7`, and what the program prints is kept in `7.out` and `7.err`.
"""

import codecs
import functools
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

if TYPE_CHECKING:
    import jinja2

FOLDER = -1  # the piece of a `Word` that stands for the evaluation's folder
Word = Sequence[str | int]  # the pieces of one argument: text, the index of a variable, or FOLDER

_STRAGGLER_SECONDS = 0.5  # a `tee` that the program started may still be writing
_QUOTED_LINES, _QUOTED_WIDTH = 5, 200  # how much of the program's output an error quotes
_MAX_EXTRA_OUTPUTS = 20  # named outputs that are kept though nothing asks for them
_MAX_WRITTEN_NUMBER = 30  # characters; some programs cut a longer number short
_MAX_READ_NUMBER = 2_000  # characters: printf("%f") takes over 300 for a large number
_BLOCK = 1 << 16  # bytes; whatever a program prints, no more than two blocks are ever in memory

# Jinja would make all line ends alike. It takes this character for a space, and leaves it alone.
_CARRIAGE_RETURN = "\u2029"
_BLANK = " \t\r\n\f\v\0\x1a\u00a0\ufeff"  # with C's terminator and DOS's end of file
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")

_FLAGS = re.ASCII | re.IGNORECASE
_DECIMAL = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([-+]?\d+))?", _FLAGS)
_WITHOUT_E = re.compile(r"([-+]?(?:\d+\.\d*|\.\d+))([-+][1-9]\d\d)", _FLAGS)  # Fortran's 1.5-310
_HEXADECIMAL = re.compile(r"[-+]?0x(?:[\da-f]+(?:\.[\da-f]*)?|\.[\da-f]+)p[-+]?\d+", _FLAGS)
_INFINITE = re.compile(r"([-+]?)(?:inf|infinity|∞|1\.#inf0*(?:e\+0+)?)", _FLAGS)
_NAN = re.compile(r"[-+]?(?:[qs]?nan[qs]?(?:\(\w*\))?|1\.#(?:ind|[qs]nan)0*(?:e\+0+)?)", _FLAGS)

# A number may be followed by a unit or a remark, but not by another number.
_VALUE_AND_REMARK = re.compile(r"\s*(\S+?)[,;]?(\s+[^-+.\d\s].*)?")
_NO_REMARK = re.compile(r"\s+\w+\s*=.*|")  # nothing, or details such as ngspice's at= and targ=
_PLAIN_NAME = re.compile(r"[^\W\d][\w.#()\[\]]{0,39}")


@dataclass(frozen=True)
class Program:
    """A command that is run as the objective, and the way to read its results.

    `words` are the executable and its arguments. With no `cwd`, the program starts in the
    evaluation's folder. The objective value is the output named `value` or, if that is None, the
    last printed line. `limited` names the outputs that have limits. Named outputs are read only if
    `value` or `limited` is given.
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
        """Run the program at `x` in a temporary folder, and return its value or outputs."""
        with tempfile.TemporaryDirectory() as folder, closing(Children()) as children:
            return self.run(x, Path(folder, "1"), children, None)

    def run(
        self, x: Floats, folder: Path, children: Children, timeout: float | None
    ) -> float | dict[str, float]:
        """Run the program at the point `x`, in a `folder` that is made afresh.

        Return the objective value or, if named outputs are read, a dict of them with the
        objective value under "fun".
        """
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
        if not _wait_for(process, children, timeout):
            raise TimedOut(f"{self.name} timed out after {timeout:g} s", *_quote_output(out, err))
        if process.returncode not in self.exit_codes:
            sentences = [f"{self.name} {children.describe_exit(process.returncode)}"]
            if self.value is not None and process.returncode > 0:
                sentences.append("If that is no failure, list it in problem.exit_codes")
            raise ProgramFailed(*sentences, *_quote_output(out, err))
        if self.value is None and not self.limited:
            return self._read_last_number(out, err)
        outputs = self._read_outputs(out, err)
        fun = self._read_last_number(out, err) if self.value is None else outputs[self.value]
        if self.value is not None and self.value not in self.limited:
            del outputs[self.value]
        return {**outputs, "fun": fun}

    def _start(
        self, x: Floats, folder: Path, stdout: BinaryIO, stderr: BinaryIO
    ) -> subprocess.Popen[bytes]:
        """Fill in the templates and the arguments for the point `x`, and start the program."""
        params = self.space.params(x)
        for template in self.templates:
            template.write(template_values(params, folder), folder)
        values = [*map(format_value, params.values()), str(folder)]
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

    def _read_last_number(self, out: Path, err: Path) -> float:
        """Return the number on the last line of the file `out`, or raise `ProgramFailed`."""
        line = "".join(last_lines(out, 1))
        if (value := parse_number(line)) is None:
            fault = "printed no number as its last line" if line else "printed no value"
            raise ProgramFailed(f"{self.name} {fault}", _advice(line), *_quote_output(out, err))
        return value

    def _read_outputs(self, out: Path, err: Path) -> dict[str, float]:
        """Return the named outputs in the file `out`, or raise if a required one is missing."""
        required = [*self.limited] if self.value is None else [*self.limited, self.value]
        printed, extras = named_outputs(out, required, ignored={"fun", *self.space.names})
        outputs = {name: value for name, value in printed.items() if value is not None}
        outputs |= extras or {}
        if missing := [name for name in dict.fromkeys(required) if name not in outputs]:
            lines = " or ".join(f'"{name} = NUMBER"' for name in missing)
            sentences = [f"{self.name} printed no line {lines}"]
            if outputs:
                numbers = ", ".join(f"{name} = {value:g}" for name, value in outputs.items())
                sentences.append(f"It printed {numbers}")
            raise ProgramFailed(*sentences, *_quote_output(out, err))
        if extras is None:
            checks.warn(
                f"{self.name} prints over {_MAX_EXTRA_OUTPUTS} further outputs, so only those in "
                "limits are kept. To keep another, give it a limit that it never reaches"
            )
        return outputs


def _wait_for(process: subprocess.Popen[bytes], children: Children, timeout: float | None) -> bool:
    """Wait for a program, then end all that it started. Return False if it timed out."""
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


def _quote_output(out: Path, err: Path) -> list[str]:
    """Return sentences for an error message that quote the ends of a program's two output files."""
    sentences = []
    for path, stream in ((out, "output"), (err, "error output")):
        if path.exists() and (lines := last_lines(path, _QUOTED_LINES)):
            ends = [
                line if len(line) <= _QUOTED_WIDTH else f"...{line[-_QUOTED_WIDTH:]}"
                for line in lines
            ]
            text = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", " | ".join(ends))
            sentences.append(f'Its {stream} ends with "{text}"')
    return [*sentences, f"See {out} and {err.name}"]


# The program's input: its arguments and its templates.


def format_value(value: object, *, is_argument: bool = True) -> str:
    """Return a variable's value as text for a program. A number keeps its full precision.

    A number gets an exponent only if it would otherwise be long. A negative command-line argument
    never gets one, since parsers such as argparse take -2.4e-05 for an option.

    >>> [format_value(value) for value in (-2.4e-05, 2.4e-05, 2.4e-50, 8, True, "4.7n")]
    ['-0.000024', '0.000024', '2.4e-50', '8', 'true', '4.7n']
    """
    if isinstance(value, float):
        plain = np.format_float_positional(value, trim="0")
        if (is_argument and value < 0) or len(plain) <= _MAX_WRITTEN_NUMBER:
            return plain
    if value is None:
        return "null"
    return str(value).lower() if isinstance(value, bool) else str(value)


def template_values(params: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Return the values that a template may use, by name. Unnamed variables are the list `x`."""
    variables = {"x": list(params.values())} if "x[0]" in params else params
    return {**variables, "folder": str(folder)}


@dataclass(frozen=True)
class Template:
    """A program's input file with `{{ name }}` in it, which Jinja's sandbox fills for each point.

    `name` is the path of the filled file within an evaluation's folder.
    """

    name: Path
    text: str
    encoding: str
    is_executable: bool

    @classmethod
    def read(cls, path: Path, name: Path) -> "Template":
        """Read a template so that `write` gives the same bytes, except where it fills in values."""
        data = path.read_bytes()
        encoding = _template_encoding(data)
        text = data.decode(encoding, "surrogateescape").replace("\r", _CARRIAGE_RETURN)
        return cls(name, text, encoding, os.access(path, os.X_OK))

    def check(self, values: Mapping[str, Any]) -> set[str]:
        """Raise if the template cannot be filled with these values. Return the names it uses."""
        from jinja2 import TemplateSyntaxError, meta, nodes  # late: Jinja is slow to load

        try:
            tree = _jinja().parse(self.text)
            unknown = sorted(meta.find_undeclared_variables(tree) - set(values))
            checks.keys(f"a name in the template {self.name}", unknown, values)
            self._fill(values)
        except checks.InputError:
            raise
        except TemplateSyntaxError as error:
            raise checks.BadValue(
                f"the template {self.name}, line {error.lineno} is not valid Jinja: "
                f"{error.message}. Put braces that are meant as such between {{% raw %}} and "
                "{% endraw %}, and a space between a single brace and {{"
            ) from None
        except ArithmeticError:  # the fault of these values, such as a division by a bound of 0
            pass
        except Exception as error:
            raise checks.BadValue(f"the template {self.name} cannot be filled: {error}") from None
        return {node.name for node in tree.find_all(nodes.Name)}

    def write(self, values: Mapping[str, Any], folder: Path) -> None:
        """Fill the template with these values, and save it in an evaluation's folder."""
        try:
            content = self._fill(values)
        except Exception as error:
            raise ProgramFailed(f"the template {self.name} cannot be filled", str(error)) from error
        path = folder / self.name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(0o777 if self.is_executable else 0o666)
        path.write_bytes(content)

    def _fill(self, values: Mapping[str, Any]) -> bytes:
        text = _compile(self.text).render(values).replace(_CARRIAGE_RETURN, "\r")
        return text.encode(self.encoding, "surrogateescape")


@functools.cache
def _jinja() -> "jinja2.Environment":
    """Return the sandboxed Jinja environment that fills all templates."""
    from jinja2 import StrictUndefined, sandbox  # late: Jinja is slow to load

    return sandbox.ImmutableSandboxedEnvironment(
        undefined=StrictUndefined,
        keep_trailing_newline=True,
        comment_start_string="\0{#",  # so no comments: {# is common in scripts and netlists
        finalize=functools.partial(format_value, is_argument=False),
    )


@functools.lru_cache  # here and not in `Template`, which must pickle
def _compile(text: str) -> "jinja2.Template":
    return _jinja().from_string(text)


def _template_encoding(data: bytes) -> str:
    """Guess a template's encoding, choosing one that keeps a byte order mark in the text."""
    for mark, encoding in (codecs.BOM_UTF16_LE, "utf-16-le"), (codecs.BOM_UTF16_BE, "utf-16-be"):
        if data.startswith(mark):
            return encoding
    return "utf-8" if data.decode(errors="replace").encode() == data else "cp1252"


# The program's output: its last lines, its named outputs, and the numbers in them.


def last_lines(path: Path, count: int) -> list[str]:
    """Return the last `count` lines of a file that are not blank, without their colour codes.

    Only the end of the file is read. A line whose start was not read begins with "...".
    """
    with path.open("rb") as file:
        encoding = _output_encoding(file.read(64))

        def read_before(end: int, size: int) -> str:
            start = file.seek(max(0, end - size))
            return _COLOUR_CODE.sub("", file.read(end - start).decode(encoding, errors="replace"))

        end = file.seek(0, os.SEEK_END)
        if encoding != "utf-8":
            end -= end % 2
        while end > _BLOCK and not read_before(end, _BLOCK).strip(_BLANK):
            end -= _BLOCK
        text = read_before(end, 2 * _BLOCK)
    if end > 2 * _BLOCK:
        text = f"...{text}"
    lines = (line.strip(_BLANK) for line in re.split(r"[\r\n]+", text))
    return [line for line in lines if line][-count:]


def named_outputs(
    path: Path, required: Collection[str], ignored: Collection[str]
) -> tuple[dict[str, float | None], dict[str, float] | None]:
    """Read a file's lines of the form `name = number`, and return two dicts of numbers by name.

    The first has the `required` names that were printed, with None where no number follows. A name
    may also be printed in lower case, as SPICE does. The second has all other names but the
    `ignored`. It is None if there are more than 20. The last line with a name is the one that
    counts.
    """
    spellings = {*required, *map(str.lower, required)}
    printed: dict[str, float | None] = {}
    extras: dict[str, float] = {}
    for name, text in _assignments(path):
        is_required = name in spellings
        has_room = len(extras) <= _MAX_EXTRA_OUTPUTS
        if not (is_required or (has_room and name not in ignored and _PLAIN_NAME.fullmatch(name))):
            continue
        parts = _VALUE_AND_REMARK.fullmatch(text)
        value = parse_number(parts[1]) if parts else None
        if is_required:
            printed[name] = value
        elif parts and value is not None and _NO_REMARK.fullmatch(parts[2] or ""):
            extras[name] = value
    for name in required:
        if name not in printed and name.lower() not in required and name.lower() in printed:
            printed[name] = printed[name.lower()]
    outputs = {name: printed[name] for name in required if name in printed}
    return outputs, extras if len(extras) <= _MAX_EXTRA_OUTPUTS else None


def _assignments(path: Path) -> Iterator[tuple[str, str]]:
    """Yield the text before and after the first `=` of each line, and skip overlong lines."""
    with path.open("rb") as start:
        encoding = _output_encoding(start.read(64))
    with path.open(encoding=encoding, errors="replace") as file:
        continues_long_line = False
        while line := file.readline(_BLOCK):
            is_cut = len(line) == _BLOCK and not line.endswith("\n")
            if "=" in line and not (continues_long_line or is_cut):
                name, _, text = _COLOUR_CODE.sub("", line).strip(_BLANK).partition("=")
                yield name.rstrip(), text
            continues_long_line = is_cut


def _output_encoding(start: bytes) -> str:
    """Guess an output's encoding from its first bytes. Windows programs may print UTF-16."""
    even, odd = set(start[::2]), set(start[1::2])
    if start.startswith(codecs.BOM_UTF16_LE) or (odd == {0} and 0 not in even):
        return "utf-16-le"
    if start.startswith(codecs.BOM_UTF16_BE) or (even == {0} and odd and 0 not in odd):
        return "utf-16-be"
    return "utf-8"


def parse_number(text: str) -> float | None:
    """Parse a number as C, Fortran or a Windows program prints it. Return None if it is none.

    >>> [parse_number(text) for text in ("1.0D+03", "1.5-310", "-1.#INF00", "-nan(ind)", "1,5")]
    [1000.0, 1.5e-310, -inf, nan, None]
    """
    text = text.replace("\u2212", "-")
    if len(text) > _MAX_READ_NUMBER:
        return None
    if match := _DECIMAL.fullmatch(text) or _WITHOUT_E.fullmatch(text):
        return float(f"{match[1]}e{match[2] or 0}")
    if match := _INFINITE.fullmatch(text):
        return float(f"{match[1]}inf")
    if _HEXADECIMAL.fullmatch(text):
        try:
            return float.fromhex(text)
        except OverflowError:
            return -math.inf if text.startswith("-") else math.inf
    return math.nan if _NAN.fullmatch(text) else None


def _advice(line: str) -> str:
    """Return a sentence that tells the user what to do about a last line that is no number."""
    if re.fullmatch(r"[-+]?[\d.]*,[\d.,]+(e[-+]?\d+)?", line[-_MAX_READ_NUMBER:], _FLAGS):
        return "A comma is ambiguous: print a decimal point, and no separator of thousands"
    if set(line) == {"*"}:
        return "Fortran prints stars for a number that does not fit its format"
    if match := re.match(rf"({_PLAIN_NAME.pattern})\s*=", line):
        return f"If {match[1]} is the value, give the problem the key value: {match[1]}"
    return "Print the value last, alone on its line, to standard output"
