"""Runs a study's trials, and keeps of each what its verdicts need."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats, Ints
from hgqga.call import MAX_RUNS
from hgqga.engine.runner import Runner
from hgqga.problems.problem import Problem
from hgqga.studies.progress import Curve
from hgqga.studies.statistics import Sample, mean_costs
from hgqga.studies.trial import Answers, Trial
from hgqga.tables import Table

# Under noise a run's best value is its luckiest draw, so its answer is evaluated afresh.


TOLERANCES = {f"{limit:.0e}": limit for limit in (1e-4, 1e-6)}  # of the distance from an optimum


@dataclass(frozen=True, eq=False)
class Contest:
    """Each contender's answers on one problem, judged by so many `rechecks`."""

    problem: Problem
    answers: dict[str, Answers]
    rechecks: int = 0

    @cached_property
    def samples(self) -> dict[str, Sample]:
        """Each contender's values."""
        return {label: each.sample for label, each in self.answers.items()}

    @property
    def evaluations(self) -> dict[str, int]:
        """The most that a run of each has made."""
        return {label: int(each.nfev.max()) for label, each in self.answers.items()}

    @property
    def curves(self) -> dict[str, Curve]:
        """Each one's convergence, if it was kept."""
        return {label: each.course[0] for label, each in self.answers.items() if each.course}

    @cached_property
    def best(self) -> str:
        """The contender with the best mean, the first of equals. Whether it wins takes a test."""
        return list(self.samples)[mean_costs([*self.samples.values()]).argmin()]

    def describe(self, label: str) -> dict[str, Any]:
        """A contender's runs in a few numbers, and how near they came to a known optimum."""
        own, answers = self.samples[label], self.answers[label]
        found: dict[str, Any] = {
            "mean": own.mean,
            "median": own.median,
            "sd": own.sd,
            "failed": own.failed,
        }
        if answers.maxcv is not None:
            found["infeasible"] = own.infeasible
        if self.problem.constraints:  # whose free points may end a run before its budget does
            found["spent"] = float(answers.nfev.mean())
        if self.problem.optimum is not None:
            with np.errstate(over="ignore"):
                errors = Sample(np.abs(own.values - self.problem.optimum))
            within = {
                key: float(np.mean(errors.values <= most)) for key, most in TOLERANCES.items()
            }
            found |= {"mean_error": errors.mean, "median_error": errors.median, "within": within}
        return found


def hold_contests(
    runner: Runner,
    fields: Sequence[Mapping[str, Trial]],
    rechecks: Sequence[int],
    *,
    with_courses: bool = False,
) -> list[Contest]:
    """Run each problem's labelled trials, and judge their answers by that problem's `rechecks`."""
    trials = [trial for field in fields for trial in field.values()]
    runs = sum(trial.settings.runs for trial in trials)
    checks.whole("the number of runs in a study", runs, 1, MAX_RUNS)
    found = iter(runner.run(trials, lambda _, results: Answers.from_results(results, with_courses)))
    return [
        Contest(
            next(iter(field.values())).problem,
            {
                label: next(found).with_rechecks(runner, trial, times)
                for label, trial in field.items()
            },
            times,
        )
        for field, times in zip(fields, rechecks, strict=True)
    ]


def run_rows(contests: Sequence[Contest], column: str) -> list[dict[str, Any]]:
    """A row for each run, with its contender in this column."""
    return [
        row
        for contest in contests
        for label, answers in contest.answers.items()
        for row in answers.rows(contest.problem, **{column: label})
    ]


# What a study hands to the files, the terminal and the report.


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
    ecdf: Mapping[str, tuple[Ints, Floats]] = field(default_factory=dict)  # of a comparison
    latex: str = ""  # its table
    errors: Mapping[str, Any] = field(default_factory=dict)  # a validation's map for each backend
    failure: str = ""
    headline: Mapping[str, float | str | None] = field(default_factory=dict)  # for a sweep's table
