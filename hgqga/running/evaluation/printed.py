"""The end of what a program printed, and the number in its last line."""

import codecs
import math
import os
import re
from pathlib import Path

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
    return "Print the value last, alone on its line, to standard output"
