"""What a sweep's `report.html` shows. Importing this loads matplotlib."""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

import numpy as np

from hgqga import checks
from hgqga.cli import conf
from hgqga.cli.job import DONE
from hgqga.cli.sweep.outcomes import METHOD, Labels, Outcome, Standings
from hgqga.reports.style import LARGEST
from hgqga.reports.sweep import Key, Panel, Panels, Setting, write_sweep_report
from hgqga.studies.statistics import Sample
from hgqga.tables import Link, Table

_COLUMNS = "The best run's value is fun, and the runs' standard deviation is spread."


def write(folder: Path, standings: Standings, table: Table) -> None:
    """`table` has a row for each job, which begins with its name."""
    jobs, swept = standings.jobs, standings.swept
    lead = f"{len(jobs)} job(s)" + f" over {', '.join(swept)}" * bool(swept) + "."
    if left := sum(job.entry.job.status != DONE and not job.runs for job in jobs):
        lead += f" Left out for want of a result: {left}."
    rows = [[_link(job), *row[1:]] for job, row in zip(jobs, table.rows, strict=True)]
    note = f"{table.note} {_COLUMNS * ('spread' in table.header)}".strip()
    tables = [Table("Jobs", table.header, rows, note)]
    failed = [job for job in jobs if "error" in job.entry.job.outcome]
    if errors := [[_link(job), job.entry.job.outcome["error"]] for job in failed]:
        tables.append(Table("Jobs that did not finish", ["job", "why"], errors))
    if shared := [[key, jobs[0].typed(key)] for key in jobs[0].entry.typed if key not in swept]:
        tables.append(Table("Overrides of every job", ["key", "value"], shared))
    write_sweep_report(
        folder,
        f"{lead} {METHOD}" if standings.verdict else lead,
        standings.verdict,
        _problems(standings),
        _studies(standings),
        (standings.winners, tables),
    )


def _link(job: Outcome) -> Link | str:
    """To the job's report, or else to the best that it has."""
    entry = job.entry
    has_files = entry.job.status == DONE or job.runs is not None
    names = ["report.html", "result.json", "summary.json"] * has_files
    for name in (*names, "hgqga.log"):
        is_due = name == "report.html" and entry.job.config["report"]  # it may be in the making
        if is_due or (entry.job.folder / name).exists():
            return Link(entry.name, quote(f"{Path(entry.name).as_posix()}/{name}"))
    return entry.name


def _problems(standings: Standings) -> Panels:
    keys = [_key(name, standings.jobs) for name in standings.keys]
    return keys, [
        Panel(
            field.title,
            "maximum found" if field.maximize else "minimum found",
            {_places(keys, setting): own for setting, own in field.samples.items()},
            field.maximize,
            field.optimum,
            _places(keys, standings.leads[field].best) if field in standings.leads else None,
        )
        for field in standings.fields
    ]


def _studies(standings: Standings) -> Panels:
    """A panel for each number that the studies give as a headline, on each problem."""
    names = standings.keys or standings.swept
    keys = [_key(name, standings.jobs) for name in names]
    results: dict[Labels, dict[Setting, list[float]]] = defaultdict(lambda: defaultdict(list))
    for job in standings.jobs:
        task = job.entry.job.config["task"]["name"]
        where = standings.problem(job) if standings.keys else ""
        for name, value in job.entry.job.outcome.items() if task != "optimize" else ():
            if name not in ("seed", "runs") and type(value) in (int, float):
                title = f"{task} on {where}: {name}" if where else f"{task}: {name}"
                results[title, name][_places(keys, job.setting(names))].append(value)
    return keys, [
        Panel(title, name, {key: Sample(np.array(each, float)) for key, each in found.items()})
        for (title, name), found in results.items()
    ]


def _key(name: str, jobs: Sequence[Outcome]) -> Key:
    labels = list(dict.fromkeys(job.labels[name] for job in jobs))
    numbers = {number for number in map(_number, labels) if abs(number) < LARGEST}
    if len(numbers) == len(labels) > 1 and name not in (*conf.GROUPS, "seed"):
        return Key(name, sorted(labels, key=_number), sorted(numbers))
    return Key(name, labels)


def _number(label: str) -> float:
    try:
        return checks.angle("a swept value", label)
    except checks.BadValue:
        return math.nan


def _places(keys: Sequence[Key], setting: Labels) -> Setting:
    return tuple(key.labels.index(label) for key, label in zip(keys, setting, strict=True))
