"""A sweep's jobs as data: what set each one apart, and what its runs found."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from hgqga import checks, files
from hgqga.arrays import Floats
from hgqga.cli import groups
from hgqga.cli.arguments import unquoted
from hgqga.cli.jobs.job import DONE, FAILED, Job
from hgqga.cli.sweep.listing import ListedJob
from hgqga.cli.terminal import warn
from hgqga.problems.catalogue import get_problem
from hgqga.studies.statistics import Sample
from hgqga.system import shell_word

_NAMED_GROUPS = ("problem", "algorithm", "backend")


@dataclass(frozen=True, eq=False)
class Runs:
    """The runs of an optimisation. `kind` says what their values are."""

    problem: str
    sample: Sample
    kind: Literal["seen", "estimated", "rechecked"]
    evaluations: int  # of the longest
    optimum: float | None


@dataclass(frozen=True, eq=False)
class Outcome:
    """`columns` are the job's settings in the table, and `labels` its swept values as text."""

    entry: ListedJob
    columns: dict[str, Any]
    labels: dict[str, str]
    runs: Runs | None

    def setting(self, keys: Sequence[str]) -> tuple[str, ...]:
        """The job's value of each of these swept keys."""
        return tuple(self.labels[key] for key in keys)

    def typed(self, key: str) -> str:
        """The job's value of a key, as it would be typed."""
        return _typed(self.entry, key)

    def overrides(self, keys: Sequence[str]) -> str:
        """What to type for the job's values of these keys."""
        job, words = self.entry.job, []
        for key in keys:
            added = any(each.startswith((f"+{key}=", f"++{key}=")) for each in job.overrides)
            added = added and groups.hydra_key(key, self.entry.typed) == key  # and not by us
            typed = self.typed(key)
            value = typed if "," in typed else unquoted(typed)
            words.append(shell_word(f"{'++' * added}{key}={value}"))
        return " ".join(words)


def swept_keys(entries: Sequence[ListedJob]) -> list[str]:
    """The keys that were typed with more than one value."""
    keys = dict.fromkeys(key for entry in entries for key in entry.typed)
    return [key for key in keys if len({entry.typed.get(key) for entry in entries}) > 1]


def of(entries: Sequence[ListedJob]) -> list[Outcome]:
    """The outcome of each job."""
    swept = swept_keys(entries)
    choices = {(entry.typed.get("problem"), _name(entry.job, "problem")) for entry in entries}
    names = {name for _, name in choices}
    outcomes = []
    for entry in entries:
        columns = {group: _name(entry.job, group) for group in _NAMED_GROUPS}
        labels = {key: unquoted(_typed(entry, key)) for key in swept}
        # A problem file's own name serves, unless another problem has it too.
        if "problem" in swept and len(names) == len(choices) and None not in names:
            labels["problem"] = str(columns["problem"])
        for key in swept:
            columns[key] = labels[key] if key in _NAMED_GROUPS else _value(entry, key)
        outcomes.append(Outcome(entry, columns, labels, _runs(entry.job)))
    return outcomes


def _name(job: Job, group: str) -> Any:
    return (job.config.get(group) or {}).get("name")


def _typed(entry: ListedJob, key: str) -> str:
    if key == "maxfev":  # it may have grown since it was typed
        return "null" if entry.job.config[key] is None else str(entry.job.config[key])
    return entry.typed.get(key, "null")


def _value(entry: ListedJob, key: str) -> Any:
    """The key's value in the job: a number as a number, so that a negative one stays one in CSV."""
    value: Any = entry.job.config
    for part in key.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    return entry.typed.get(key) if value is None or isinstance(value, dict) else value


def _result(job: Job) -> dict[str, Any] | None:
    """The `result.json` of a job that ran to its end, even if it found no usable point.

    Leaving such a job out would judge its setting by its lucky seeds alone.
    """
    path = job.folder / "result.json"
    if job.status != DONE and not (job.status == FAILED and path.is_file()):
        return None
    result = files.read_json(path)
    return result if job.status == DONE or job.outcome["error"] == result["message"] else None


def _column(rows: Sequence[Mapping[str, Any]], name: str) -> Floats:
    return np.array([float("nan" if row[name] == "" else row[name]) for row in rows])


def _runs(job: Job) -> Runs | None:
    if job.config["task"]["name"] != "optimize":
        return None
    try:
        if (result := _result(job)) is None:
            return None
        rows = [result]
        if job.config["runs"] > 1:
            with (job.folder / "runs.csv").open(encoding="utf-8", newline="") as file:
                rows = list(csv.DictReader(file))
        column = "rechecked" if "rechecked" in result else "fun"
        found, violation = _column(rows, column), "maxcv" if column == "fun" else "rechecked_maxcv"
        maxcv = _column(rows, violation) if rows and violation in rows[0] else None
        evaluations = max((int(row["nfev"]) for row in rows), default=0)
        checks.whole("the number of its runs", len(found), 1)
    except (OSError, ValueError, TypeError, KeyError, csv.Error) as error:
        warn(f"Warning: the runs of {job.folder} cannot be read, and are left out: {error}")
        return None
    node, maximize = job.config["problem"], result.get("maximize")
    if maximize is None:  # release 0.2 did not store it
        maximize = (
            node.get("maximize") if "function" in node else get_problem(node["name"]).maximize
        )
    sample = Sample(found, bool(maximize), result.get("scale", 0.0), maxcv)
    kind: Any = "seen" if result.get("fun_error") is None else "estimated"
    kind = "rechecked" if column == "rechecked" else kind
    return Runs(str(result["problem"]), sample, kind, evaluations, result["optimum"])
