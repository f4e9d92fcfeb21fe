"""What ends a sweep: its table, its best setting, `sweep.csv` and `report.html`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from hgqga import files
from hgqga.cli.jobs.job import DRY_RUN
from hgqga.cli.sweep import outcomes
from hgqga.cli.sweep.listing import ListedJob
from hgqga.cli.sweep.outcomes import Outcome
from hgqga.cli.sweep.standings import Standings
from hgqga.cli.terminal import show
from hgqga.studies.statistics import Sample
from hgqga.tables import Table

_FILE_ONLY = ("x", "error", "folder", "q1", "q3")  # too wide for a terminal
_OF_EVERY_JOB = ("status", "seed", "runs", "fun", "mean", "nfev", "x", "error")
_COUNTS = ("failed", "infeasible")  # of runs


def conclude(folder: Path, entries: Sequence[ListedJob], report: bool | None) -> None:
    """Print and write the summary. With `report` None, there is a report if a job asks for one."""
    standings = Standings(outcomes.of(entries))
    records = [_record(job) for job in standings.jobs]
    _write_csv(folder, records)
    table = _narrowed(_table(records), standings.swept)
    errors = [f"Job {record['job']}: {record['error']}" for record in records if "error" in record]
    show()
    show(replace(table, note="\n".join([table.note, *errors]).strip()), *standings.winners)
    if standings.verdict:
        show("\n" + "\n".join(f"{name}: {text}" for name, text in standings.verdict.items()))
    show(f"\nOutput: {folder / 'sweep.csv'}")
    if report is None:
        report = any(entry.job.config["report"] for entry in entries if entry.job.status != DRY_RUN)
    if report:
        from hgqga.cli.sweep.report import write  # late: it loads matplotlib

        write(folder, standings, table)
        show(f"Report: {folder / 'report.html'}")


def _record(job: Outcome) -> dict[str, Any]:
    entry, runs = job.entry, job.runs
    found = {**entry.job.outcome, **(_described(runs.sample) if runs else {})}
    found = {key: value for key, value in found.items() if key not in job.columns}
    return {"job": entry.name, **job.columns, **found, "folder": str(entry.job.folder)}


def _described(sample: Sample) -> dict[str, Any]:
    found = {"mean": sample.mean, "median": sample.median}
    found |= {key: count for key in _COUNTS if (count := getattr(sample, key))}
    return {**found, "spread": sample.sd, "q1": sample.quantile(0.25), "q3": sample.quantile(0.75)}


def _write_csv(folder: Path, records: Sequence[dict[str, Any]]) -> None:
    """Statistics and headline results follow the folder, so that no other column moves."""
    keys = list(dict.fromkeys(key for record in records for key in record))
    first = keys[: keys.index("status")]
    first += [key for key in keys if key in (*_OF_EVERY_JOB, "folder") and key not in first]
    if not any(record.get("spread") is not None for record in records) and "mean" in first:
        first.remove("mean")
    header = first + [key for key in keys if key not in first]
    files.write_records(folder / "sweep.csv", [{k: r.get(k) for k in header} for r in records])


def _table(records: Sequence[dict[str, Any]]) -> Table:
    keys = dict.fromkeys(key for record in records for key in record)
    header = [key for key in keys if key not in _FILE_ONLY]
    header = [key for key in header if any(record.get(key) is not None for record in records)]
    if "spread" not in header and "fun" in header:  # one run is its own mean
        header = [key for key in header if key not in ("mean", "median")]
    header.sort(key=lambda key: key == "nfev")
    for key in _COUNTS[::-1]:  # whichever job first had such a run
        if key in header and "median" in header:
            header.remove(key)
            header.insert(header.index("median") + 1, key)
    rows = [[record.get(key) for key in header] for record in records]
    return Table("Sweep", header, rows)


def _narrowed(table: Table, swept: Sequence[str]) -> Table:
    """What every job shares is said once, and fresh seeds are left to the files."""
    columns = dict(zip(table.header, zip(*table.rows, strict=True), strict=True))
    shared = []
    for key in ("problem", "algorithm", "backend", "seed"):
        values = {str(value) for value in columns.get(key, ()) if value is not None}
        if key not in swept and (len(values) == 1 or key == "seed"):
            columns.pop(key, None)
            shared += [f"{key} {value}" for value in values if len(values) == 1]
    note = f"Every job has {', '.join(shared)}." * bool(shared)
    rows = list(zip(*columns.values(), strict=True))
    return Table(table.title, list(columns), rows, note)
