"""What a program printed: its last lines, its named outputs, and the numbers in them."""

import codecs
import math
import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path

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
