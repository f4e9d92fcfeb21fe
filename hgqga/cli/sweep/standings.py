"""Which setting of a sweep is best, on each problem and over all of them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hgqga.arrays import Floats
from hgqga.cli.sweep.outcomes import Outcome, Runs
from hgqga.studies import leads
from hgqga.studies.statistics import mean
from hgqga.tables import Table

METHOD = (
    "The best setting has the best mean of its runs or, over several problems, the best mean rank. "
    "Its lead is significant if its runs are ahead of every other setting's, by their ranks or by "
    f"their mean, at p ≤ {leads.ALPHA}."
)
# Values under different choices of these cannot be compared.
_PROBLEM_KEYS = ("problem", *(f"problem.{k}" for k in ("name", "function", "command", "maximize")))
_FEW_RUNS = 10

Labels = tuple[str, ...]  # a setting: its value of each key


@dataclass(frozen=True)
class Field:
    """The jobs on one problem, by their setting. Jobs that differ only in seed are pooled."""

    title: str
    jobs: dict[Labels, list[Runs]]

    @property
    def maximize(self) -> bool:
        """Whether a higher value is the better one."""
        return next(iter(self.jobs.values()))[0].maximize

    @property
    def optimum(self) -> float | None:
        """The best value, if it is known and the same for every job."""
        optima = {runs.optimum for jobs in self.jobs.values() for runs in jobs}
        return optima.pop() if len(optima) == 1 else None

    @cached_property
    def values(self) -> dict[Labels, Floats]:
        """Each setting's runs."""
        return {s: np.concatenate([runs.values for runs in jobs]) for s, jobs in self.jobs.items()}

    @cached_property
    def costs(self) -> dict[Labels, Floats]:
        """The same, with lower as better."""
        return {s: -values if self.maximize else values for s, values in self.values.items()}

    @cached_property
    def lead(self) -> leads.Lead[Labels] | None:
        """The best setting, if there are two."""
        return leads.lead([self.costs])


class Standings:
    """Of the `swept` keys, `keys` make a setting and `problem_keys` choose a problem."""

    def __init__(self, jobs: Sequence[Outcome]) -> None:
        self.jobs, self.swept = jobs, list(jobs[0].labels)
        self.keys = [key for key in self.swept if key not in (*_PROBLEM_KEYS, "seed", "task")]
        if len(self.keys) > 1 and "problem.dimensions" in self.keys:
            self.keys.remove("problem.dimensions")  # alone, it is worth a curve
        self.problem_keys = [key for key in self.swept if key not in (*self.keys, "seed", "task")]
        self._examples = {job.setting(self.keys): job for job in jobs}
        grouped: dict[str, dict[Labels, list[Runs]]] = defaultdict(lambda: defaultdict(list))
        for job in jobs:
            if job.runs is not None:
                grouped[self.problem(job)][job.setting(self.keys)].append(job.runs)
        self.fields = [Field(title, dict(runs)) for title, runs in grouped.items()]

    def problem(self, job: Outcome) -> str:
        """What tells the job's problem from the others."""
        name = job.labels.get("problem", job.runs.problem if job.runs else "")
        rest = [key for key in self.problem_keys if key != "problem"]
        parts = [f"{key.removeprefix('problem.')}={job.labels[key]}" for key in rest]
        return ", ".join(filter(None, [name, *parts]))

    @cached_property
    def verdict(self) -> dict[str, str]:
        """The best setting and its lead, if there are settings to compare."""
        fields = [field for field in self.fields if field.lead]
        if not fields:
            return {}
        many = len(fields) > 1
        lead = leads.lead([field.costs for field in fields]) if many else fields[0].lead
        if lead is None:
            return {}
        heading = f"Best setting over {len(fields)} problems" if many else "Best setting"
        return {heading: self._overrides(lead.best), "Its lead": self._judged(lead, fields)}

    @cached_property
    def winners(self) -> list[Table]:
        """Each problem's own best setting, if there are several problems."""
        rows = [
            [
                field.title,
                self._overrides(lead.best),
                mean(field.values[lead.best]),
                f"{'within chance' if lead.level else 'significant'} ({_p(lead.p)})",
            ]
            for field in self.fields
            if (lead := field.lead)
        ]
        header = ["problem", "overrides", "mean", "lead"]
        table = Table("Best setting for each problem", header, rows)
        return [table] if rows and len(self.fields) > 1 else []

    def _overrides(self, setting: Labels) -> str:
        return self._examples[setting].overrides(self.keys)

    def _judged(self, lead: leads.Lead[Labels], fields: Sequence[Field]) -> str:
        if not lead.level:
            return f"significant against every other setting ({_p(lead.p)})"
        others = len(lead.level) - 1
        rivals = self._overrides(lead.level[0]) + f" and {others} more" * (others > 0)
        few = min(len(field.values[lead.best]) for field in fields) < _FEW_RUNS
        advice = "; it takes more runs to tell, such as runs=100" * few
        return f"within chance against {rivals} ({_p(lead.p)}){advice}"


def _p(p: float) -> str:
    return "p < 0.0001" if p < 1e-4 else f"p = {p:.2g}"
