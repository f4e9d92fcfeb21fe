"""A sweep's jobs as data: what set each one apart, and what its runs found."""

import csv
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from hgqga import checks, files
from hgqga.arrays import Floats
from hgqga.cli import arguments
from hgqga.cli.arguments import unquote
from hgqga.cli.job import DONE, FAILED, Job
from hgqga.cli.sweep.listing import ListedJob
from hgqga.cli.terminal import warn
from hgqga.problems.catalogue import get_problem
from hgqga.studies import statistics
from hgqga.studies.statistics import MIXED, Lead, Sample
from hgqga.studies.trial import DEFAULT_RECHECKS
from hgqga.system import shell_word
from hgqga.tables import Table, p_value

# A sweep's jobs as data: what set each one apart, and what its runs found.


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
            added = added and arguments.hydra_key(key, self.entry.typed) == key  # and not by us
            typed = self.typed(key)
            value = typed if "," in typed else unquote(typed)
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
        labels = {key: unquote(_typed(entry, key)) for key in swept}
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


# Which setting of a sweep is best, on each problem and over all of them.


METHOD = (
    "The best setting has the best mean of its runs or, over several problems, the best mean rank. "
    "Its lead is significant if its runs beat every other setting's by Mann-Whitney's test, at "
    f"p ≤ {statistics.ALPHA}. Over several problems, a run counts by its mean rank on them."
)
# Values under different choices of these cannot be compared.
_OF_A_PROBLEM = ("name", "function", "command", "maximize", "data", "instance", "suite", "number")
_OF_ITS_ANSWERS = ("problem.value", "problem.constraints", "problem.limits")  # and keys below them
_NO_SETTINGS = ("problem", *(f"problem.{key}" for key in _OF_A_PROBLEM), "seed", "task")
_FEW_RUNS = 10
_UNLIKE = (
    "The jobs' values are not alike: under noise, a run's luckiest draw would beat an honest "
    f"estimate. To judge every answer afresh, resume with task.rechecks={DEFAULT_RECHECKS}."
)

Labels = tuple[str, ...]  # a setting: its value of each key


def setting_keys(swept: Sequence[str]) -> list[str]:
    """The swept keys that make a setting. `problem.dimensions` alone is worth a curve."""
    keys = [key for key in swept if key not in _NO_SETTINGS and not key.startswith(_OF_ITS_ANSWERS)]
    return [key for key in keys if key != "problem.dimensions" or len(keys) == 1]


@dataclass(frozen=True, eq=False)
class Field:
    """The jobs on one problem, by their setting and then by their typed seed, or else a number."""

    title: str
    jobs: dict[Labels, dict[str, Runs]]

    @cached_property
    def _every(self) -> list[Runs]:
        return [runs for jobs in self.jobs.values() for runs in jobs.values()]

    @property
    def maximize(self) -> bool:
        """Whether a higher value is the better one."""
        return self._every[0].sample.maximize

    @property
    def optimum(self) -> float | None:
        """The best value, if it is known and the same for every job."""
        optima = {runs.optimum for runs in self._every}
        return optima.pop() if len(optima) == 1 else None

    @property
    def is_alike(self) -> bool:
        """Whether the values of all its jobs mean the same."""
        return len({runs.kind for runs in self._every}) == 1

    @cached_property
    def samples(self) -> dict[Labels, Sample]:
        """Each setting's runs."""
        return {
            setting: self.pooled(setting, dict.fromkeys(jobs))
            for setting, jobs in self.jobs.items()
        }

    def pooled(self, setting: Labels, runs: Mapping[str, int | None]) -> Sample:
        """A setting's first so many runs with each seed, or all of them."""
        parts = [self.jobs[setting][seed].sample for seed in runs]
        return statistics.pooled(parts, list(runs.values()))


class Standings:
    """Of the `swept` keys, `keys` make a setting and `problem_keys` choose a problem."""

    def __init__(self, jobs: Sequence[Outcome]) -> None:
        self.jobs, self.swept = jobs, list(jobs[0].labels)
        self.keys = setting_keys(self.swept)
        self.problem_keys = [key for key in self.swept if key not in (*self.keys, "seed", "task")]
        self._examples = {job.setting(self.keys): job for job in jobs}
        grouped: dict[str, dict[Labels, dict[str, Runs]]] = defaultdict(lambda: defaultdict(dict))
        for job in jobs:
            if job.runs is not None:
                own = grouped[self.problem(job)][job.setting(self.keys)]
                own[str(len(own)) if job.typed("seed") == "null" else job.typed("seed")] = job.runs
        self.fields = [Field(title, dict(runs)) for title, runs in grouped.items()]
        self._contested = [field for field in self.fields if len(field.jobs) > 1]

    def problem(self, job: Outcome) -> str:
        """What tells the job's problem from the others."""
        name = job.labels.get("problem", job.runs.problem if job.runs else "")
        rest = [key for key in self.problem_keys if key != "problem"]
        parts = [f"{key.removeprefix('problem.')}={job.labels[key]}" for key in rest]
        return ", ".join(filter(None, [name, *parts]))

    @cached_property
    def leads(self) -> dict[Field, Lead[Labels]]:
        """The best setting on each problem that has two."""
        fields = [field for field in self._contested if field.is_alike]
        leads = statistics.leads([field.samples for field in fields])
        return dict(zip(fields, leads, strict=True))

    @cached_property
    def verdict(self) -> dict[str, str]:
        """The best setting and its lead, if there are settings to compare."""
        fields = self._contested
        if not all(field.is_alike for field in fields):
            return {"No best setting": _UNLIKE}
        problems = self._shared()
        if not problems or len(problems[0]) < 2:
            return {}
        lead = statistics.lead(problems)
        heading = f"Best setting over {len(fields)} problems" if fields[1:] else "Best setting"
        runs = len(problems[0][lead.best].values)
        found = {heading: self._overrides(lead.best), "Its lead": self._judged(lead, runs)}
        unequal = next(filter(None, (self._unequal_budgets(f, lead.best) for f in fields)), None)
        return found | ({"Note": unequal} if unequal else {})

    def _shared(self) -> list[dict[Labels, Sample]]:
        """The runs that were made on every problem. Run i of each may share its random numbers."""
        fields, shared = self._contested, defaultdict[Labels, dict[str, int | None]](dict)
        for setting, jobs in fields[0].jobs.items() if fields else ():
            for seed in jobs:
                found = [field.jobs.get(setting, {}).get(seed) for field in fields]
                if all(found):
                    shared[setting][seed] = min(len(own.sample.values) for own in found if own)
        return [{k: field.pooled(k, runs) for k, runs in shared.items()} for field in fields]

    @cached_property
    def winners(self) -> list[Table]:
        """Each problem's own best setting, if there are several problems."""
        rows = [
            [
                field.title,
                self._overrides(lead.best),
                own.with_failures(own.mean),
                lead.in_short(),
            ]
            for field, lead in self.leads.items()
            for own in [field.samples[lead.best]]
        ]
        header = ["problem", "overrides", "mean", "lead"]
        note = "The p-values have Holm's correction for the number of problems."
        table = Table("Best setting for each problem", header, rows, note)
        return [table] if rows and len(self.fields) > 1 else []

    def _overrides(self, setting: Labels) -> str:
        return self._examples[setting].overrides(self.keys)

    def _unequal_budgets(self, field: Field, best: Labels) -> str:
        made = {
            self._overrides(setting): max(runs.evaluations for runs in jobs.values())
            for setting, jobs in field.jobs.items()
        }
        return statistics.unequal_budgets(made, self._overrides(best))

    def _judged(self, lead: Lead[Labels], runs: int) -> str:
        if not lead.level:
            return f"significant against every other setting ({p_value(lead.p)})"
        if mixed := lead.others(MIXED):
            return f"mixed: the ranks and the means disagree against {self._overrides(mixed[0])}"
        if equal := [k for k, duel in lead.duels.items() if duel.by_ranks == duel.by_means == 0]:
            return f"none: a tie with {self._overrides(equal[0])}"
        advice = "; it takes more runs to tell, such as runs=100" * (runs < _FEW_RUNS)
        rival = self._overrides(lead.level[0])
        return f"within chance against {rival} ({p_value(lead.p)}){advice}"
