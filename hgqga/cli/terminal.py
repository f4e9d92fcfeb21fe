"""What the command prints, fitted to the terminal's width. `rich` measures and wraps the text."""

import difflib
import itertools
import os
import re
import shutil
import sys
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor

import yaml
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException
from rich.cells import cell_len, set_cell_size

from hgqga import checks
from hgqga.backends import BackendError
from hgqga.cli import conf
from hgqga.cli.user_code import UserCodeError
from hgqga.evaluation.failures import EvaluationError
from hgqga.tables import Table

# What the command prints, fitted to the terminal's width. `rich` measures and wraps the text.


_PASTED = "overrides"  # the heading of a column whose cells are never broken
_GAP = "  "
_NARROWEST = 20
_BETWEEN_WORDS = r"(?<!±)\s(?!±|\(.\))"  # "1.5 ± 0.2 (+)" is one


def show(*paragraphs: object) -> None:
    """Print with a blank line between. A table is fitted, and anything else is left as it is.

    A reader that has left, such as `head`, fails no job.
    """
    texts = [fitted(each, _columns()) if isinstance(each, Table) else each for each in paragraphs]
    try:
        print(*texts, sep="\n\n", flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def warn(text: str) -> None:
    """Write to the error stream."""
    print(text, file=sys.stderr, flush=True)


def prose(text: str, width: int | None = None) -> str:
    """Text in lines that fit. Its words stay whole."""
    wrapper = textwrap.TextWrapper(
        width or _columns(), break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(map(wrapper.fill, text.split("\n")))


def listing(facts: Mapping[str, str]) -> str:
    """A fact beside each name."""
    rows = [[f"{name}:", fact] for name, fact in facts.items()]
    widths = _widths(rows, _columns() + 1)
    return "\n".join(line for row in rows for line in _row(row, widths, gap=" "))


def fitted(table: Table, width: int) -> str:
    """The table within a width: with its cells wrapped, and in several blocks if need be.

    Overrides that do not fit stand whole on a line under their row, for the terminal to fold.
    """
    rows = [list(table.header), *table.cells()]
    under = [""] * len(rows)
    if _PASTED in rows[0][1:] and _span(_widest(rows, "\n")) > width:
        place = rows[0].index(_PASTED, 1)
        under = ["", *[row.pop(place) for row in rows][1:]]
    blocks: list[str] = []
    for places in _blocks(_widest(rows, None), width):
        block = [[row[place] for place in places] for row in rows]
        widths, lines = _widths(block, width), list[str]()
        for row, extra in zip(block, under, strict=True):
            lines += _row(row, widths)
            lines += [_GAP + extra] * (extra not in ("", "-") and not blocks)
        blocks.append("\n".join(lines))
    parts = prose(table.title, width), "\n\n".join(blocks), prose(table.note, width)
    return "\n".join(filter(None, parts))


def _columns() -> int:
    return max(_NARROWEST, shutil.get_terminal_size().columns)


def _widest(rows: Sequence[Sequence[str]], separator: str | None) -> list[int]:
    """Each column's widest line or, with no separator, its widest word."""
    pattern = separator or _BETWEEN_WORDS
    columns = (re.split(pattern, " \n".join(column)) for column in zip(*rows, strict=True))
    return [max((cell_len(part.rstrip()) for part in parts), default=0) for parts in columns]


def _span(widths: Sequence[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _blocks(least: Sequence[int], width: int) -> list[list[int]]:
    """The columns in groups that fit. Each repeats the first, which names the rows."""
    blocks = [[0]]
    for place in range(1, len(least)):
        if len(blocks[-1]) > 1 and _span([least[p] for p in (*blocks[-1], place)]) > width:
            blocks.append([0])
        blocks[-1].append(place)
    return blocks


def _widths(rows: Sequence[Sequence[str]], width: int) -> list[int]:
    """Narrow the columns with the most to spare. Words break only when none has any."""
    widths, least = [min(each, width) for each in _widest(rows, "\n")], _widest(rows, None)
    while _span(widths) > width:
        spare = [each - floor for each, floor in zip(widths, least, strict=True)]
        losers = spare if max(spare) > 0 else widths
        widths[losers.index(max(losers))] -= 1
    return widths


def _row(cells: Sequence[str], widths: Sequence[int], gap: str = _GAP) -> Iterator[str]:
    columns = [_lines(cell, width) for cell, width in zip(cells, widths, strict=True)]
    for parts in itertools.zip_longest(*columns, fillvalue=""):
        yield gap.join(map(set_cell_size, parts, widths)).rstrip()


def _lines(text: str, width: int) -> list[str]:
    if cell_len(text) <= width:
        return text.split("\n")
    from rich.console import Console  # late: most tables fit
    from rich.text import Text

    return [line.plain.rstrip() for line in Text(text).wrap(Console(), width, overflow="fold")]


# A user's mistake, in a line or two.


class Unsuccessful(Exception):
    """A task ran to its end and wrote its files, but what it found is a failure."""


# Anything else is a fault of ours or of a plugin, and keeps its traceback.
EXPECTED = (
    checks.InputError,
    Unsuccessful,
    BackendError,
    UserCodeError,
    EvaluationError,
    OSError,
    BrokenExecutor,
    HydraException,
    OmegaConfBaseException,
    yaml.YAMLError,
)


class Reported(Exception):
    """A job failed, and has said why."""


def message(error: BaseException) -> str:
    """What went wrong."""
    text = str(error)
    if isinstance(error, HydraException | OmegaConfBaseException):
        text = _from_hydra(text)
    elif not isinstance(error, EXPECTED):
        text = f"{type(error).__name__}: {text}"
    for note in getattr(error, "__notes__", ()):
        text = f"{text.rstrip('.')}. {note}"
    return " ".join(text.split())


def _from_hydra(text: str) -> str:
    if unknown := re.match(r"Could not override '([\w.]+)'", text):
        key, keys = unknown[1], conf.all_keys()
        if key in keys:
            group = key.partition(".")[0]
            return f"{key} is not a key of the chosen {group}. --cfg job lists the keys that it has"
        same_end = [known for known in keys if known.split(".")[-1] == key.split(".")[-1]]
        misspelt = difflib.get_close_matches(key, keys, n=1, cutoff=0.8)
        nearest = misspelt or same_end or difflib.get_close_matches(key, keys, n=1)
        hint = f"Did you mean {nearest[0]}?" if nearest else "--cfg job lists the keys."
        return f"there is no key {key}. {hint}"
    if re.search(r"Could not (find|load) '?hydra/launcher/(joblib|submitit)", text):
        return 'that launcher is not installed. Install it with: pip install "hgqga[all]"'
    if stray := re.search(r"Error parsing override '(.*)'\nmissing EQUAL", text):
        return f"arguments must have the form KEY=VALUE, got {stray[1]}. {_meant(stray[1])}"
    if variable := re.match(r"Interpolation key '([A-Z][A-Z\d_]*)' not found", text):
        return f"{variable[0]}. For an environment variable, write ${{oc.env:{variable[1]}}}"
    if text.startswith("Ambiguous value for argument"):
        first = text.splitlines()[0]
        advice = "add -m to sweep over the values, or write a list as [a,b]"
        return f"{first}: {_as_one_number(first)}{advice}"
    text = re.sub(
        r"^Error when parsing index: .*?(?=Error parsing override)", "", text
    )  # Hydra 1.4
    return re.split(r"\nConfig search path|\n\s+full_key:|\nSee https:", text)[0]


def _meant(word: str) -> str:
    groups = [group for group in conf.GROUPS if word.lower() in conf.options(group)]
    if groups or word.lower().endswith((".yaml", ".yml", ".json")):
        return f"Did you mean {(groups or ['problem'])[0]}={word}?"
    return f"Type {word}=VALUE" if word in conf.all_keys() else "See hgqga --help"


def _as_one_number(text: str) -> str:
    """Advice for a comma that may belong to a number."""
    advice = ""
    if found := re.search(r"'([^=]+=[-+]?[1-9]\d{0,2}(,\d{3})+)'$", text):
        advice += f"for thousands, leave out the comma ({found[1].replace(',', '')}); "
    if found := re.search(r"'([^=]+=[-+]?\d*,\d+([eE][-+]?\d+)?)'$", text):
        advice += f"for a fraction, use a decimal point ({found[1].replace(',', '.')}); "
    return advice and f"{advice}or "
