"""Reads the job folders of a sweep for `studies.sweep`, and lists them in the sweep's report."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from hgqga import checks, files
from hgqga.arrays import Floats
from hgqga.cli import arguments, conf
from hgqga.cli.job import DONE, FAILED, Job
from hgqga.cli.sweep.listing import ListedJob
from hgqga.cli.terminal import warn
from hgqga.problems.catalogue import get_problem
from hgqga.studies.statistics import Sample
from hgqga.studies.sweep import JobRuns, Sweep, SweepJob, ValueKind
from hgqga.system import shell_word
from hgqga.tables import Link, Table

_NAMED_GROUPS = ("problem", "algorithm", "backend")  # the table names each job's choice of these
_KEY_TO_COLUMNS = "The best run's value is fun, and the runs' standard deviation is spread."


@dataclass(frozen=True, eq=False)
class Outcome(SweepJob):
    """A sweep's job as read from its folder: its results, and its row's cells in `sweep.csv`."""

    entry: ListedJob
    columns: dict[str, Any]


def swept_keys(entries: Sequence[ListedJob]) -> list[str]:
    """Return the keys that the user typed with more than one value."""
    keys = dict.fromkeys(key for entry in entries for key in entry.typed)
    return [key for key in keys if len({entry.typed.get(key) for entry in entries}) > 1]


def read_outcomes(entries: Sequence[ListedJob]) -> list[Outcome]:
    """Read the swept values and the results of each job."""
    swept = swept_keys(entries)
    # A problem file is labelled with the name inside it, unless another problem has that name too.
    problems = {(entry.typed.get("problem"), _name(entry.job, "problem")) for entry in entries}
    names = {name for _, name in problems}
    labels_by_name = "problem" in swept and len(names) == len(problems) and None not in names
    outcomes = []
    for entry in entries:
        columns = {group: _name(entry.job, group) for group in _NAMED_GROUPS}
        labels = {key: arguments.unquote(_typed_value(entry, key)) for key in swept}
        if labels_by_name:
            labels["problem"] = str(columns["problem"])
        for key in swept:
            columns[key] = labels[key] if key in _NAMED_GROUPS else _config_value(entry, key)
        seed, task = _typed_value(entry, "seed"), entry.job.config["task"]["name"]
        outcome = Outcome(
            labels=labels,
            overrides={key: _override(entry, key) for key in swept},
            seed=None if seed == "null" else seed,
            task=task,
            runs=_read_runs(entry.job) if task == "optimize" else None,
            headline={} if task == "optimize" else _headline(entry.job),
            entry=entry,
            columns=columns,
        )
        outcomes.append(outcome)
    return outcomes


def _name(job: Job, group: str) -> Any:
    """Return the name of the job's problem, algorithm or backend, or None if it has none."""
    return (job.config.get(group) or {}).get("name")


def _typed_value(entry: ListedJob, key: str) -> str:
    """Return the job's value of a key as it is typed on the command line."""
    if key == "maxfev":  # it may have grown since it was typed
        return "null" if entry.job.config[key] is None else str(entry.job.config[key])
    return entry.typed.get(key, "null")


def _config_value(entry: ListedJob, key: str) -> Any:
    """Return the job's value of a dotted key, with a number as a number and not as text.

    As text, a negative number would be escaped in a CSV file.
    """
    value: Any = entry.job.config
    for part in key.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    return entry.typed.get(key) if value is None or isinstance(value, dict) else value


def _override(entry: ListedJob, key: str) -> str:
    """Return the shell word that gives a key the value that it has in this job."""
    has_plus = any(word.startswith((f"+{key}=", f"++{key}=")) for word in entry.job.overrides)
    # Some keys get their ++ from the command, and the user need not type it.
    prefix = "++" if has_plus and arguments.hydra_key(key, entry.typed) == key else ""
    typed = _typed_value(entry, key)
    value = typed if "," in typed else arguments.unquote(typed)
    return shell_word(f"{prefix}{key}={value}")


def _headline(job: Job) -> dict[str, float]:
    """Return the numbers in a study job's outcome, such as its wins, except `seed` and `runs`."""
    return {
        name: value
        for name, value in job.outcome.items()
        if name not in ("seed", "runs") and type(value) in (int, float)
    }


def _read_runs(job: Job) -> JobRuns | None:
    """Read an optimisation's runs. Return None if it has not ended or its files are unreadable."""
    try:
        if (result := _read_result(job)) is None:
            return None
        rows = [result]
        if job.config["runs"] > 1:
            with (job.folder / "runs.csv").open(encoding="utf-8", newline="") as file:
                rows = list(csv.DictReader(file))
        is_rechecked = "rechecked" in result
        values = _column(rows, "rechecked" if is_rechecked else "fun")
        maxcv_column = "rechecked_maxcv" if is_rechecked else "maxcv"
        maxcv = _column(rows, maxcv_column) if rows and maxcv_column in rows[0] else None
        evaluations = max((int(row["nfev"]) for row in rows), default=0)
        checks.whole("the number of its runs", len(values), 1)
    except (OSError, ValueError, TypeError, KeyError, csv.Error) as error:
        warn(f"Warning: the runs of {job.folder} cannot be read, and are left out: {error}")
        return None
    sample = Sample(values, _maximizes(job, result), result.get("scale", 0.0), maxcv)
    kind: ValueKind = "seen"
    if is_rechecked:
        kind = "rechecked"
    elif result.get("fun_error") is not None:
        kind = "estimated"
    return JobRuns(str(result["problem"]), sample, kind, evaluations, result["optimum"])


def _read_result(job: Job) -> dict[str, Any] | None:
    """Return the `result.json` of a job that ran to its end, or None for any other job.

    A job that found no usable point counts too. Leaving it out would judge its setting by its lucky
    seeds alone.
    """
    path = job.folder / "result.json"
    if job.status != DONE and not (job.status == FAILED and path.is_file()):
        return None
    result = files.read_json(path)
    return result if job.status == DONE or job.outcome["error"] == result["message"] else None


def _column(rows: Sequence[Mapping[str, Any]], name: str) -> Floats:
    return np.array([float("nan" if row[name] == "" else row[name]) for row in rows])


def _maximizes(job: Job, result: Mapping[str, Any]) -> bool:
    if result.get("maximize") is not None:
        return bool(result["maximize"])
    node = job.config["problem"]  # release 0.2 did not store the direction
    return bool(node.get("maximize") if "function" in node else get_problem(node["name"]).maximize)


def write_report(folder: Path, sweep: Sweep, jobs: Sequence[Outcome], table: Table) -> None:
    """Write the sweep's `report.html`. `table` has a row for each job, starting with its name."""
    from hgqga.reports.sweep import write_sweep_report  # late: it loads matplotlib

    swept = sweep.swept_keys
    lead = f"{len(jobs)} job(s) over {', '.join(swept)}." if swept else f"{len(jobs)} job(s)."
    if left_out := sum(job.entry.job.status != DONE and not job.runs for job in jobs):
        lead += f" Left out for want of a result: {left_out}."

    rows = [[_link(job), *row[1:]] for job, row in zip(jobs, table.rows, strict=True)]
    note = f"{table.note} {_KEY_TO_COLUMNS}".strip() if "spread" in table.header else table.note
    tables = [Table("Jobs", table.header, rows, note)]
    failed = [job for job in jobs if "error" in job.entry.job.outcome]
    if errors := [[_link(job), job.entry.job.outcome["error"]] for job in failed]:
        tables.append(Table("Jobs that did not finish", ["job", "why"], errors))
    first = jobs[0].entry
    if shared := [[key, _typed_value(first, key)] for key in first.typed if key not in swept]:
        tables.append(Table("Overrides of every job", ["key", "value"], shared))
    write_sweep_report(folder, sweep, lead, tables, categorical_keys=(*conf.GROUPS, "seed"))


def _link(outcome: Outcome) -> Link | str:
    """Return a link to the job's report, or else its result or its log, or else just its name."""
    name, job = outcome.entry.name, outcome.entry.job
    has_results = job.status == DONE or outcome.runs is not None
    result_files = ["report.html", "result.json", "summary.json"] if has_results else []
    for file in (*result_files, "hgqga.log"):
        is_expected = file == "report.html" and job.config["report"]  # it may not be written yet
        if is_expected or (job.folder / file).exists():
            return Link(name, quote(f"{Path(name).as_posix()}/{file}"))
    return name
