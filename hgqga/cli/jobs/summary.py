"""What ends a sweep: its table, its best setting, `sweep.csv` and `report.html`."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats
from hgqga.cli import conf
from hgqga.cli.jobs import files, outcomes
from hgqga.cli.jobs.job import DONE
from hgqga.cli.jobs.outcomes import Outcome, Runs
from hgqga.cli.jobs.plan import Entry
from hgqga.cli.terminal import show
from hgqga.studies import leads
from hgqga.tables import Link, Table

_FILE_ONLY = ("x", "error", "folder", "q1", "q3")  # too wide for a terminal
_OF_EVERY_JOB = ("status", "seed", "runs", "fun", "mean", "nfev", "x", "error")
# Values under different choices of these cannot be compared.
_PROBLEM_KEYS = tuple(
    f"problem{end}" for end in ("", ".name", ".function", ".command", ".maximize")
)
_METHOD = (
    "The best setting has the best mean of its runs or, over several problems, the best mean rank. "
    "Its lead is significant if a Mann-Whitney test puts it ahead of every other setting at "
    f"p ≤ {leads.ALPHA}."
)

Labels = tuple[str, ...]


@dataclass(frozen=True)
class _Contest:
    """The jobs on one problem, by their values of the keys. Jobs that differ in seed are pooled."""

    title: str
    jobs: dict[Labels, list[Runs]]

    @property
    def maximize(self) -> bool:
        return next(iter(self.jobs.values()))[0].maximize

    @cached_property
    def values(self) -> dict[Labels, Floats]:
        return {s: np.concatenate([runs.values for runs in jobs]) for s, jobs in self.jobs.items()}

    @cached_property
    def costs(self) -> dict[Labels, Floats]:
        return {s: -values if self.maximize else values for s, values in self.values.items()}

    @cached_property
    def lead(self) -> leads.Lead[Labels] | None:
        return leads.lead([self.costs])


class _Sweep:
    """Sorts the swept keys into those that choose a problem and those that make a setting."""

    def __init__(self, jobs: Sequence[Outcome]) -> None:
        self.jobs, self.swept = jobs, list(jobs[0].labels)
        keys = [key for key in self.swept if key not in (*_PROBLEM_KEYS, "seed", "task")]
        if len(keys) > 1 and "problem.dimensions" in keys:
            keys.remove("problem.dimensions")
        apart = [key for key in self.swept if key not in (*keys, "seed", "task")]
        self.keys = keys
        self._examples = {self.setting(job): job for job in jobs}
        grouped: dict[str, dict[Labels, list[Runs]]] = defaultdict(lambda: defaultdict(list))
        for job in jobs:
            if job.runs is not None:
                name = job.labels.get("problem", job.runs.problem)
                parts = [f"{key[8:]}={job.labels[key]}" for key in apart if key != "problem"]
                grouped[", ".join([name, *parts])][self.setting(job)].append(job.runs)
        self.contests = [_Contest(title, dict(runs)) for title, runs in grouped.items()]

    def setting(self, job: Outcome) -> Labels:
        return tuple(job.labels[key] for key in self.keys)

    def overrides(self, setting: Labels) -> str:
        return self._examples[setting].overrides(self.keys)

    @cached_property
    def verdict(self) -> dict[str, str]:
        """The best setting and its lead, if there are settings to compare."""
        contests = [contest for contest in self.contests if contest.lead]
        if not contests:
            return {}
        many = len(contests) > 1
        lead = leads.lead([contest.costs for contest in contests]) if many else contests[0].lead
        if lead is None:
            return {}
        heading = f"Best setting over {len(contests)} problems" if many else "Best setting"
        return {heading: self.overrides(lead.best), "Its lead": self._judged(lead, contests)}

    @cached_property
    def winners(self) -> list[Table]:
        """Each problem's own best setting, if there are several problems."""
        rows = [
            [
                contest.title,
                self.overrides(lead.best),
                leads.described(contest.values[lead.best], contest.maximize)["mean"],
                f"{'within chance' if lead.level else 'significant'} ({_p(lead.p)})",
            ]
            for contest in self.contests
            if (lead := contest.lead)
        ]
        header = ["problem", "overrides", "mean", "lead"]
        table = Table("Best setting for each problem", header, rows)
        return [table] if rows and len(self.contests) > 1 else []

    def _judged(self, lead: leads.Lead[Labels], contests: Sequence[_Contest]) -> str:
        if not lead.level:
            return f"significant against every other setting ({_p(lead.p)})"
        others = len(lead.level) - 1
        rivals = self.overrides(lead.level[0]) + f" and {others} more" * (others > 0)
        few = min(len(contest.values[lead.best]) for contest in contests) < 5
        advice = "; it takes more runs to tell, such as runs=100" * few
        return f"within chance against {rivals} ({_p(lead.p)}){advice}"


def conclude(folder: Path, entries: Sequence[Entry], report: bool | None) -> None:
    """Print and write the summary. With `report` None, there is a report if a job asks for one."""
    sweep = _Sweep(outcomes.of(entries))
    records = [_record(job) for job in sweep.jobs]
    _write_csv(folder, records)
    table = _table(records)
    show("", table, *sweep.winners)
    if sweep.verdict:
        show("\n" + "\n".join(f"{name}: {text}" for name, text in sweep.verdict.items()))
    show(f"\nOutput: {folder / 'sweep.csv'}")
    if report is None:
        report = any(entry.job.config["report"] for entry in entries)
    if report:
        _write_report(folder, sweep, table)
        show(f"Report: {folder / 'report.html'}")


def _record(job: Outcome) -> dict[str, Any]:
    entry, runs = job.entry, job.runs
    found = {**entry.job.outcome, **(leads.described(runs.values, runs.maximize) if runs else {})}
    found = {key: value for key, value in found.items() if key not in job.columns}
    return {"job": entry.name, **job.columns, **found, "folder": str(entry.job.folder)}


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
    notes = [f"Job {record['job']}: {record['error']}" for record in records if "error" in record]
    rows = [[record.get(key) for key in header] for record in records]
    return Table("Sweep", header, rows, "\n".join(notes))


def _write_report(folder: Path, sweep: _Sweep, table: Table) -> None:
    from hgqga.reports.sweep import write_sweep_report  # late: it loads matplotlib

    jobs = sweep.jobs
    done = sum(job.entry.status == DONE for job in jobs)
    lead = f"{len(jobs)} job(s)" + f" over {', '.join(sweep.swept)}" * bool(sweep.swept) + "."
    if done < len(jobs):
        lead += f" {len(jobs) - done} of them have no result, and are left out of the comparison."
    rows = [[_link(job.entry), *row[1:]] for job, row in zip(jobs, table.rows, strict=True)]
    key = "fun is the best run's value, and spread the standard deviation of the runs."
    listed = [Table("Jobs", table.header, rows, key if "spread" in table.header else "")]
    if errors := [[_link(j.entry), j.entry.job.outcome["error"]] for j in jobs if _has_error(j)]:
        listed.append(Table("Jobs that did not finish", ["job", "why"], errors))
    shared = [[k, v] for k, v in jobs[0].entry.typed.items() if k not in sweep.swept]
    if shared:
        listed.append(Table("Overrides of every job", ["key", "value"], shared))
    write_sweep_report(
        folder,
        f"{lead} {_METHOD}" if sweep.verdict else lead,
        sweep.verdict,
        _problem_panels(sweep),
        _study_panels(sweep),
        (sweep.winners, listed),
    )


def _has_error(job: Outcome) -> bool:
    return "error" in job.entry.job.outcome


def _link(entry: Entry) -> Link | str:
    """To the job's report, or else to the best that it has."""
    names = ["report.html", "result.json", "summary.json"] * (entry.status == DONE)
    for name in (*names, "hgqga.log"):
        if (entry.job.folder / name).exists():
            return Link(entry.name, quote(f"{Path(entry.name).as_posix()}/{name}"))
    return entry.name


def _problem_panels(sweep: _Sweep) -> Any:
    from hgqga.reports.sweep_plots import Panel

    axes, place = _axes(sweep.keys, sweep.jobs)
    panels = []
    for contest in sweep.contests:
        optima = {runs.optimum for jobs in contest.jobs.values() for runs in jobs}
        panels.append(
            Panel(
                contest.title,
                "maximum found" if contest.maximize else "minimum found",
                {place(setting): values for setting, values in contest.values.items()},
                contest.maximize,
                optima.pop() if len(optima) == 1 else None,
                place(contest.lead.best) if contest.lead else None,
            )
        )
    return axes, panels


def _study_panels(sweep: _Sweep) -> Any:
    """A panel for each number that the studies give as a headline."""
    from hgqga.reports.sweep_plots import Panel

    keys = [key for key in sweep.swept if key != "seed"] or sweep.swept
    axes, place = _axes(keys, sweep.jobs)
    results: dict[str, dict[Any, list[float]]] = defaultdict(lambda: defaultdict(list))
    for job in sweep.jobs:
        if job.entry.job.config["task"]["name"] != "optimize":
            for name, value in job.entry.job.outcome.items():
                if name not in ("seed", "runs") and type(value) in (int, float):
                    results[name][place(tuple(job.labels[key] for key in keys))].append(value)
    return axes, [
        Panel(name, name, {setting: np.array(each, float) for setting, each in found.items()})
        for name, found in results.items()
    ]


def _axes(keys: Sequence[str], jobs: Sequence[Outcome]) -> Any:
    """The keys as plots take them, and a function from a setting to its places among them."""
    from hgqga.reports.sweep_plots import Key

    axes = []
    for key in keys:
        labels = list(dict.fromkeys(job.labels[key] for job in jobs))
        numbers = {label: _number(label) for label in labels}
        finite = {number for number in numbers.values() if abs(number) < 1e150}
        if len(finite) == len(labels) > 1 and key not in (*conf.GROUPS, "seed"):
            labels.sort(key=numbers.__getitem__)
            axes.append(Key(key, labels, sorted(finite)))
        else:
            axes.append(Key(key, labels))

    def place(setting: Labels) -> tuple[int, ...]:
        return tuple(axis.labels.index(label) for axis, label in zip(axes, setting, strict=True))

    return axes, place


def _number(label: str) -> float:
    try:
        return checks.angle("a swept value", label)
    except checks.BadValue:
        return math.nan


def _p(p: float) -> str:
    return "p < 0.0001" if p < 1e-4 else f"p = {p:.2g}"
