"""`history.csv` of `task=optimize`, written from the runs' arrays."""

import csv
import itertools
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hgqga import files
from hgqga.arrays import Mask
from hgqga.running.result import Results

_ORIGIN = ("run", "evaluation", "level", "generation", "chromosome")


def write_history(path: Path, results: Results) -> None:
    """A row for each evaluation of each run. One that belongs to no generation has no level.

    A file that holds these very evaluations stays: it may know the generations of those that
    have since been adopted from a journal.
    """
    made = np.arange(results.histories.fun.shape[1]) < results.nfev[:, None]
    run, slot = made.nonzero()
    numbers, evaluated = {"run": run, "evaluation": slot + 1}, _evaluations(results, made)
    if path.is_file() and _holds(path, numbers | evaluated):
        return
    level, generation, chromosome = (array[made] for array in results.origins())
    origin = [np.ma.masked_array(column, level == 0) for column in (level, generation)]
    first = dict(zip(_ORIGIN, [*numbers.values(), *origin, chromosome], strict=True))
    files.write_csv(path, first | evaluated)


def _evaluations(results: Results, made: Mask) -> dict[str, Any]:
    """The columns of the variables, the value, the outputs and `maxcv`. Text is in lists."""
    histories, space = results.histories, results.settings.space
    last = {"maxcv": results.violations()[made]} if results.settings.limits else {}
    ours, columns = (*_ORIGIN, "fun", *last), {}
    for place, (name, x) in enumerate(zip(space.names, histories.x[made].T, strict=True)):
        if choices := space.texts.get(place):
            x = [_cell(choices.value(index)) for index in x.tolist()]
        columns[f"x.{name}" if name in ours else name] = x
    columns["fun"] = histories.fun[made]
    for name, output in histories.outputs.items():
        columns[f"out.{name}" if name in (*ours, *space.names) else name] = output[made]
    return columns | last


def _cell(choice: Any) -> Any:
    return "None" if choice is None else choice  # an empty cell could be the empty text


def _holds(path: Path, columns: Mapping[str, Any]) -> bool:
    """Whether a history file has these columns, with the same numbers in them."""
    arrays = [isinstance(column, np.ndarray) for column in columns.values()]
    table = np.column_stack([*itertools.compress(columns.values(), arrays)])
    try:
        with path.open(encoding="utf-8", newline="") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a file without rows
            places = [0, 1, *range(len(_ORIGIN), len(next(csv.reader(file), ())))]
            numbers = [place for place, is_array in zip(places, arrays, strict=True) if is_array]
            text: dict[str, Any] = {"delimiter": ",", "quotechar": '"', "comments": None}
            found = np.loadtxt(file, usecols=numbers, ndmin=2, **text)
    except (ValueError, csv.Error):
        return False
    return np.array_equal(found, table, equal_nan=True)
