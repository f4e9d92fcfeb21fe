"""What a study hands to the files, the terminal and the report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats
from hgqga.genetics.selection import best_place
from hgqga.problems.problem import Problem
from hgqga.running.result import Results
from hgqga.running.runner import Runner
from hgqga.running.settings import MAX_RUNS
from hgqga.studies.statistics import mean
from hgqga.studies.trial import Trial
from hgqga.tables import Table

TOLERANCES = (1e-4, 1e-6)


@dataclass(frozen=True, eq=False)
class Contest:
    """Each contender's final values on one problem."""

    problem: Problem
    values: Mapping[str, Floats]

    @property
    def sign(self) -> float:
        """What makes a lower value the better one."""
        return -1.0 if self.problem.maximize else 1.0

    def mean(self, label: str) -> float:
        """A contender's mean value."""
        return mean(self.values[label])

    @property
    def winner(self) -> str:
        """The contender with the best mean, the first of equals."""
        means = np.array([self.mean(label) for label in self.values])
        return list(self.values)[best_place(means, self.problem.maximize)]

    def describe(self, label: str) -> dict[str, Any]:
        """A contender's mean and, where the optimum is known, how near its runs came."""
        described: dict[str, Any] = {"mean": self.mean(label)}
        if self.problem.optimum is not None:
            errors = np.abs(self.values[label] - self.problem.optimum)
            described["mean_error"] = float(errors.mean())
            described["within"] = {f"{t:.0e}": float(np.mean(errors <= t)) for t in TOLERANCES}
        return described


@dataclass(frozen=True)
class Findings:
    """`tables` are short enough for a terminal; `details` are for the report alone."""

    title: str
    method: str
    rows: Sequence[Mapping[str, Any]]
    summary: Mapping[str, Any]
    tables: Sequence[Table]
    details: Sequence[Table] = ()
    contests: Sequence[Contest] = ()
    failure: str = ""
    headline: Mapping[str, float | str | None] = field(default_factory=dict)  # for a sweep's table


def run_rows(problem: Problem, results: Results, **labels: Any) -> list[dict[str, Any]]:
    """A row for each run. With its seed, `hgqga seed=... runs=...` makes the same runs again."""
    return [
        {
            "problem": problem.name,
            **labels,
            "seed": result.seed,
            "run": result.run,
            "fun": result.fun,
            "error": None if problem.optimum is None else abs(result.fun - problem.optimum),
            "nfev": result.nfev,
            "x": result.x.tolist(),
        }
        for result in results
    ]


def hold_contests(
    runner: Runner, fields: Sequence[Mapping[str, Trial]], column: str
) -> tuple[list[Contest], list[dict[str, Any]]]:
    """Run each problem's labelled trials. Returns the contests, and a row for each run."""
    entries = [(i, *entry) for i, trials in enumerate(fields) for entry in trials.items()]
    runs = sum(trial.settings.runs for _, _, trial in entries)
    checks.whole("the number of runs in a study", runs, 1, MAX_RUNS)
    values: list[dict[str, Floats]] = [{} for _ in fields]
    rows = []
    for results, (i, label, trial) in zip(
        runner.run([e[2] for e in entries]), entries, strict=True
    ):
        values[i][label] = results.fun
        rows += run_rows(trial.problem, results, **{column: label})
    problems = [next(iter(trials.values())).problem for trials in fields]
    return list(map(Contest, problems, values)), rows
