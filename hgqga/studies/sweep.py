"""A sweep as a study: which of its settings is best, on each problem and over all of them.

A sweep runs a job for each combination of the values of some *swept* keys. Some of those keys
choose a problem, `seed` adds runs, and the rest make up a *setting*. The settings are the
contenders, and each is labelled with the overrides that reproduce it.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self

from hgqga.studies.contest import Contest, Lead, find_lead, find_leads, unequal_budgets_warning
from hgqga.studies.statistics import ALPHA, Sample, pool
from hgqga.studies.trial import DEFAULT_RECHECKS
from hgqga.tables import Table

METHOD = (
    "The best setting has the best mean of its runs or, over several problems, the best mean rank. "
    "Its lead is significant if its runs beat every other setting's by Mann-Whitney's test, at "
    f"p ≤ {ALPHA}. Over several problems, a run counts by its mean rank on them."
)
_NOT_COMPARABLE = (
    "The jobs' values are not alike: under noise, a run's luckiest draw would beat an honest "
    f"estimate. To judge every answer afresh, resume with task.rechecks={DEFAULT_RECHECKS}."
)
_FEW_RUNS = 10  # with fewer, the verdict suggests more

# Objective values cannot be compared across the values of these keys, so they are no settings.
_PROBLEM_KEYS = ("name", "function", "command", "maximize", "data", "instance", "suite", "number")
_NOT_SETTINGS = ("problem", *(f"problem.{key}" for key in _PROBLEM_KEYS), "seed", "task")
_NOT_SETTING_PREFIXES = ("problem.value", "problem.constraints", "problem.limits")

# What a run's value is: the best that it saw, its algorithm's estimate, or a mean of rechecks.
ValueKind = Literal["seen", "estimated", "rechecked"]


@dataclass(frozen=True, eq=False)
class JobRuns:
    """The runs of one optimisation job. `evaluations` is the most that any of them made."""

    problem: str
    sample: Sample
    kind: ValueKind
    evaluations: int
    optimum: float | None


@dataclass(frozen=True, eq=False)
class SweepJob:
    """What sets one job of a sweep apart from the others, and what it found.

    Attributes:
        labels: the job's value of each swept key, as text.
        overrides: for each swept key, the shell word that gives it that value.
        seed: the seed as the user typed it, or None if the job drew its own.
        task: the name of the job's task.
        runs: the runs of an optimisation that has ended, or else None.
        headline: the main numbers of a job that is itself a study, by name.
    """

    labels: dict[str, str]
    overrides: dict[str, str]
    seed: str | None
    task: str
    runs: JobRuns | None
    headline: dict[str, float]

    def values_of(self, keys: Sequence[str]) -> tuple[str, ...]:
        """Return the job's value of each of these swept keys, as text."""
        return tuple(self.labels[key] for key in keys)


@dataclass(frozen=True, eq=False)
class SweepContest(Contest):
    """The results of a sweep's settings on one problem, each pooled over all its seeds.

    Attributes:
        jobs: the runs of each job, by its setting's label and then by its seed.
        maximize: True if higher values are better.
        optimum: the best possible value, if it is known and the same for every job.
        is_comparable: True if the values of all the jobs are of the same `ValueKind`.
    """

    jobs: Mapping[str, Mapping[str, JobRuns]]
    maximize: bool
    optimum: float | None
    is_comparable: bool

    @classmethod
    def from_jobs(cls, name: str, jobs: Mapping[str, Mapping[str, JobRuns]]) -> Self:
        """Pool the jobs' runs on one problem. `jobs` is keyed by setting, and then by seed."""
        samples, evaluations = {}, {}
        for label, by_seed in jobs.items():
            samples[label] = pool([runs.sample for runs in by_seed.values()])
            evaluations[label] = max(runs.evaluations for runs in by_seed.values())
        all_runs = [runs for by_seed in jobs.values() for runs in by_seed.values()]
        optima = {runs.optimum for runs in all_runs}
        return cls(
            name,
            samples,
            evaluations,
            jobs,
            maximize=all_runs[0].sample.maximize,
            optimum=optima.pop() if len(optima) == 1 else None,
            is_comparable=len({runs.kind for runs in all_runs}) == 1,
        )


def setting_keys(swept_keys: Sequence[str]) -> list[str]:
    """Return the swept keys that are settings to compare, and not a problem, a seed or a task.

    `problem.dimensions` counts as a setting only if no other setting is swept.
    """
    keys = [
        key
        for key in swept_keys
        if key not in _NOT_SETTINGS and not key.startswith(_NOT_SETTING_PREFIXES)
    ]
    return [key for key in keys if key != "problem.dimensions" or len(keys) == 1]


class Sweep:
    """The jobs of a parameter sweep, grouped by problem so that their settings can be compared.

    Attributes:
        jobs: every job, with or without runs.
        swept_keys: the keys whose values differ between jobs.
        setting_keys: the swept keys that make up a setting.
        labels: each setting's label, by its values of `setting_keys`.
        contests: a contest for each problem on which some job has runs.
    """

    def __init__(self, jobs: Sequence[SweepJob]) -> None:
        self.jobs = jobs
        self.swept_keys = list(jobs[0].labels)
        self.setting_keys = keys = setting_keys(self.swept_keys)
        self.labels = {
            job.values_of(keys): " ".join(job.overrides[key] for key in keys) for job in jobs
        }
        problems: dict[str, dict[str, dict[str, JobRuns]]] = defaultdict(dict)
        for job in jobs:
            if job.runs is not None:
                label = self.labels[job.values_of(keys)]
                by_seed = problems[self.problem_name(job)].setdefault(label, {})
                # Jobs that drew their own seeds are numbered instead.
                by_seed[str(len(by_seed)) if job.seed is None else job.seed] = job.runs
        self.contests = [SweepContest.from_jobs(name, runs) for name, runs in problems.items()]

    def problem_name(self, job: SweepJob) -> str:
        """Return the name of a job's problem, with the swept values that tell it from others."""
        name = job.labels.get("problem", job.runs.problem if job.runs else "")
        details = [
            f"{key.removeprefix('problem.')}={job.labels[key]}"
            for key in self.swept_keys
            if key not in (*self.setting_keys, "problem", "seed", "task")
        ]
        return ", ".join(filter(None, [name, *details]))

    @cached_property
    def leads(self) -> dict[Contest, Lead]:
        """For each problem, the setting with the best mean, and whether it wins significantly."""
        return find_leads(contest for contest in self.contests if contest.is_comparable)

    @cached_property
    def winners(self) -> list[Table]:
        """A list with the table of each problem's best setting, or empty for a single problem."""
        if not self.leads or len(self.contests) < 2:
            return []
        rows = [contest.winner_row(lead.best, lead) for contest, lead in self.leads.items()]
        header = ["problem", "overrides", "mean", "lead"]
        note = "The p-values have Holm's correction for the number of problems."
        return [Table("Best setting for each problem", header, rows, note)]

    @cached_property
    def verdict(self) -> dict[str, str]:
        """The best setting over all problems and its significance, as text by heading.

        It is empty if fewer than two settings can be compared.
        """
        contests = [contest for contest in self.contests if len(contest.samples) > 1]
        if not all(contest.is_comparable for contest in contests):
            return {"No best setting": _NOT_COMPARABLE}
        problems = _common_samples(contests)
        if not problems or len(problems[0]) < 2:
            return {}
        lead = find_lead(problems)
        count = len(contests)
        heading = f"Best setting over {count} problems" if count > 1 else "Best setting"
        has_few_runs = len(problems[0][lead.best].values) < _FEW_RUNS
        verdict = {heading: lead.best, "Its lead": lead.explain(has_few_runs)}
        if note := unequal_budgets_warning((lead.best, c.evaluations) for c in contests):
            verdict["Note"] = note
        return verdict


def _common_samples(contests: Sequence[SweepContest]) -> list[dict[str, Sample]]:
    """Return each problem's samples, cut to the settings, seeds and runs that every problem has.

    Run i of a setting then has the same seed on every problem, as `mann_whitney` assumes.
    """
    if not contests:
        return []
    run_counts: dict[str, dict[str, int]] = defaultdict(dict)  # by label, and then by seed
    for label, by_seed in contests[0].jobs.items():
        for seed in by_seed:
            if all(seed in contest.jobs.get(label, ()) for contest in contests):
                samples = (contest.jobs[label][seed].sample for contest in contests)
                run_counts[label][seed] = min(len(sample.values) for sample in samples)

    def common_sample(contest: SweepContest, label: str) -> Sample:
        jobs, counts = contest.jobs[label], run_counts[label]
        return pool([jobs[seed].sample.first_runs(count) for seed, count in counts.items()])

    return [{label: common_sample(contest, label) for label in run_counts} for contest in contests]
