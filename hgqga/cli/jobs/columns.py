"""`history.csv` and `runs.csv` of a batch, written from its arrays."""

import csv
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hgqga.arrays import Floats
from hgqga.cli.jobs import files
from hgqga.problems.problem import Problem
from hgqga.running.result import Results

_ORIGIN = ("run", "evaluation", "level", "generation", "chromosome")


def write_history(path: Path, results: Results) -> None:
    """A row for each evaluation of each run. One that belongs to no generation has no level.

    A file that holds these very evaluations stays: it may know the generations of those that
    have since been adopted from a journal.
    """
    record, names = results.record, results.settings.space.names
    made = np.arange(record.fun.shape[1]) < results.nfev[:, None]
    run, slot = made.nonzero()
    values = [*record.x[made].T, record.fun[made]]
    if path.is_file() and _holds(path, np.column_stack([run, slot + 1, *values])):
        return
    level, generation, chromosome = (array[made] for array in results.origins())
    origin = [np.ma.masked_array(column, level == 0) for column in (level, generation)]
    header = [f"x.{name}" if name in (*_ORIGIN, "fun") else name for name in names]
    columns = [run, slot + 1, *origin, chromosome, *values]
    files.write_columns(path, [*_ORIGIN, *header, "fun"], columns)


def write_runs(path: Path, problem: Problem, results: Results) -> None:
    """A row for each run, with the columns of a study's."""
    with np.errstate(over="ignore"):
        error = None if problem.optimum is None else np.abs(results.fun - problem.optimum)
    columns: dict[str, Any] = {
        "problem": problem.name,
        "seed": results.settings.seed,
        "run": np.arange(len(results)),
        "fun": results.fun,
        "error": error,
        "nfev": results.nfev,
        "x": results.x,
    }
    if any(each is not None for each in results.fun_error):
        columns["fun_error"] = np.array(results.fun_error, float)
    files.write_columns(path, list(columns), list(columns.values()))


def _holds(path: Path, table: Floats) -> bool:
    """Whether a history file has these runs, evaluations, points and values."""
    try:
        with path.open(encoding="utf-8", newline="") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a file without rows
            numbers = [0, 1, *range(len(_ORIGIN), len(next(csv.reader(file), ())))]
            found: NDArray[Any] = np.loadtxt(file, delimiter=",", usecols=numbers, ndmin=2)
    except (ValueError, csv.Error):
        return False
    return np.array_equal(found, table, equal_nan=True)
