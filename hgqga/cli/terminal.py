"""What the command prints: text and tables fitted to the terminal, and errors in a line or two."""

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

_OVERRIDES_HEADING = "overrides"  # of a column whose cells get pasted, and so are never broken
_GAP = "  "
_MIN_WIDTH = 20
_BETWEEN_WORDS = r"(?<!±)\s(?!±|\(.\))"  # "1.5 ± 0.2 (+)" is one word


class Unsuccessful(Exception):
    """The error of a task that ended and wrote its files, but whose result is a failure."""


class AlreadyReported(Exception):
    """The error of a job or a sweep that has failed and has already printed why."""


# These get a short message. Any other is a fault of ours or of a plugin, and keeps its traceback.
EXPECTED_ERRORS = (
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


def show(*paragraphs: object) -> None:
    """Print paragraphs with blank lines between them, fitting each `Table` to the terminal."""
    texts = [
        format_table(paragraph, _terminal_width()) if isinstance(paragraph, Table) else paragraph
        for paragraph in paragraphs
    ]
    try:
        print(*texts, sep="\n\n", flush=True)
    except BrokenPipeError:  # a reader that has left, such as `head`, must not fail the job
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def warn(text: str) -> None:
    """Print text to the standard error stream."""
    print(text, file=sys.stderr, flush=True)


# Fitting text and tables to a width.


def wrap(text: str, width: int | None = None) -> str:
    """Return text wrapped between words to `width`, which by default is the terminal's."""
    wrapper = textwrap.TextWrapper(
        width or _terminal_width(), break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(map(wrapper.fill, text.split("\n")))


def format_facts(facts: Mapping[str, str]) -> str:
    """Return aligned lines of the form "name: text" that fit the terminal."""
    rows = [[f"{name}:", fact] for name, fact in facts.items()]
    widths = _fit_widths(rows, _terminal_width() + 1)  # the gap is one less than a table's
    return "\n".join(line for row in rows for line in _row_lines(row, widths, gap=" "))


def format_table(table: Table, width: int) -> str:
    """Return a table as text within `width`, wrapping cells and splitting it into blocks as needed.

    A column headed "overrides" is never wrapped, since its cells get pasted into a shell. If it
    does not fit, each cell goes on a line under its row.
    """
    rows = [list(table.header), *table.cells()]
    overrides = [""] * len(rows)
    if _OVERRIDES_HEADING in rows[0][1:] and _total_width(_widest(rows, "\n")) > width:
        column = rows[0].index(_OVERRIDES_HEADING, 1)
        overrides = [row.pop(column) for row in rows]
        overrides[0] = ""  # the heading is left out
    blocks: list[str] = []
    for columns in _group_columns(_widest(rows, _BETWEEN_WORDS), width):
        block = [[row[column] for column in columns] for row in rows]
        widths, lines = _fit_widths(block, width), list[str]()
        for row, row_overrides in zip(block, overrides, strict=True):
            lines += _row_lines(row, widths)
            if row_overrides not in ("", "-") and not blocks:
                lines.append(_GAP + row_overrides)
        blocks.append("\n".join(lines))
    parts = wrap(table.title, width), "\n\n".join(blocks), wrap(table.note, width)
    return "\n".join(filter(None, parts))


def _terminal_width() -> int:
    return max(_MIN_WIDTH, shutil.get_terminal_size().columns)


def _widest(rows: Sequence[Sequence[str]], separator: str) -> list[int]:
    """Return each column's width if its cells are broken wherever the regex `separator` matches."""
    columns = (re.split(separator, " \n".join(column)) for column in zip(*rows, strict=True))
    return [max((cell_len(part.rstrip()) for part in parts), default=0) for parts in columns]


def _total_width(widths: Sequence[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _group_columns(min_widths: Sequence[int], width: int) -> list[list[int]]:
    """Split the column indices into groups that fit `width`. Each group starts with column 0."""
    groups = [[0]]
    for column in range(1, len(min_widths)):
        needed = _total_width([min_widths[index] for index in (*groups[-1], column)])
        if len(groups[-1]) > 1 and needed > width:
            groups.append([0])
        groups[-1].append(column)
    return groups


def _fit_widths(rows: Sequence[Sequence[str]], width: int) -> list[int]:
    """Return column widths that fit `width` together, breaking words only as a last resort."""
    widths = [min(line_width, width) for line_width in _widest(rows, "\n")]
    word_widths = _widest(rows, _BETWEEN_WORDS)
    while _total_width(widths) > width:
        spare = [current - word for current, word in zip(widths, word_widths, strict=True)]
        column = spare.index(max(spare)) if max(spare) > 0 else widths.index(max(widths))
        widths[column] -= 1
    return widths


def _row_lines(cells: Sequence[str], widths: Sequence[int], gap: str = _GAP) -> Iterator[str]:
    columns = [_cell_lines(cell, width) for cell, width in zip(cells, widths, strict=True)]
    for parts in itertools.zip_longest(*columns, fillvalue=""):
        yield gap.join(map(set_cell_size, parts, widths)).rstrip()


def _cell_lines(text: str, width: int) -> list[str]:
    if cell_len(text) <= width:
        return text.split("\n")
    from rich.console import Console  # late: most tables fit
    from rich.text import Text

    return [line.plain.rstrip() for line in Text(text).wrap(Console(), width, overflow="fold")]


# Wording errors.


def error_message(error: BaseException) -> str:
    """Return a one-line message for an error and its notes, with Hydra's errors reworded."""
    text = str(error)
    if isinstance(error, HydraException | OmegaConfBaseException):
        text = _reword_hydra_error(text)
    elif not isinstance(error, EXPECTED_ERRORS):
        text = f"{type(error).__name__}: {text}"
    for note in getattr(error, "__notes__", ()):
        text = f"{text.rstrip('.')}. {note}"
    return " ".join(text.split())


def _reword_hydra_error(text: str) -> str:
    if unknown := re.match(r"Could not override '([\w.]+)'", text):
        return _unknown_key_message(unknown[1])
    if re.search(r"Could not (find|load) '?hydra/launcher/(joblib|submitit)", text):
        return 'that launcher is not installed. Install it with: pip install "hgqga[all]"'
    if stray := re.search(r"Error parsing override '(.*)'\nmissing EQUAL", text):
        word = stray[1]
        return f"arguments must have the form KEY=VALUE, got {word}. {_advice_for_word(word)}"
    if variable := re.match(r"Interpolation key '([A-Z][A-Z\d_]*)' not found", text):
        return f"{variable[0]}. For an environment variable, write ${{oc.env:{variable[1]}}}"
    if text.startswith("Ambiguous value for argument"):
        first_line = text.splitlines()[0]
        return f"{first_line}: {_advice_for_comma(first_line)}"
    # Hydra 1.4 puts this before a parser's error.
    text = re.sub(r"^Error when parsing index: .*?(?=Error parsing override)", "", text)
    return re.split(r"\nConfig search path|\n\s+full_key:|\nSee https:", text)[0]


def _unknown_key_message(key: str) -> str:
    keys = conf.all_keys()
    if key in keys:
        group = key.partition(".")[0]
        return f"{key} is not a key of the chosen {group}. --cfg job lists the keys that it has"
    same_end = [other for other in keys if other.split(".")[-1] == key.split(".")[-1]]
    misspelt = difflib.get_close_matches(key, keys, n=1, cutoff=0.8)
    nearest = misspelt or same_end or difflib.get_close_matches(key, keys, n=1)
    hint = f"Did you mean {nearest[0]}?" if nearest else "--cfg job lists the keys."
    return f"there is no key {key}. {hint}"


def _advice_for_word(word: str) -> str:
    """Suggest what to type in place of an argument that has no `=`."""
    groups = [group for group in conf.GROUPS if word.lower() in conf.options(group)]
    if groups or word.lower().endswith((".yaml", ".yml", ".json")):
        return f"Did you mean {(groups or ['problem'])[0]}={word}?"
    return f"Type {word}=VALUE" if word in conf.all_keys() else "See hgqga --help"


def _advice_for_comma(line: str) -> str:
    """Suggest a fix for an override such as `mu=0,3`, which Hydra quotes at the end of `line`."""
    advice = ""
    if match := re.search(r"'([^=]+=[-+]?[1-9]\d{0,2}(,\d{3})+)'$", line):
        advice += f"for thousands, leave out the comma ({match[1].replace(',', '')}); "
    if match := re.search(r"'([^=]+=[-+]?\d*,\d+([eE][-+]?\d+)?)'$", line):
        advice += f"for a fraction, use a decimal point ({match[1].replace(',', '.')}); "
    if advice:
        advice += "or "
    return advice + "add -m to sweep over the values, or write a list as [a,b]"
