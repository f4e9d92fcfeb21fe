"""The way from labelled runs to a verdict, which every study and every sweep takes.

A *contest* holds the runs of several *contenders* on one problem. A contender is an algorithm, a
setting or a backend, and is known by its label. The best contender's *lead* is significant if
its runs beat those of every other.

A study gets its contests from `run_contests`, and a sweep from its jobs (see `sweep.py`).
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats, Ints
from hgqga.call import MAX_RUNS
from hgqga.engine.runner import Runner
from hgqga.problems.problem import Problem
from hgqga.studies import statistics
from hgqga.studies.progress import Curve
from hgqga.studies.statistics import BETTER, MIXED, TIE, WORSE, PairTest, Sample
from hgqga.studies.trial import Answers, Trial
from hgqga.tables import Table, p_value

# The distances from a known optimum within which a run counts as a success, by their names.
TOLERANCES = {f"{tolerance:.0e}": tolerance for tolerance in (1e-4, 1e-6)}

Trials = Mapping[str, Trial]  # each contender's trial on one problem, by label


@dataclass(frozen=True)
class Lead:
    """The best of several algorithms or settings, with the tests of whether it beats the rest.

    Attributes:
        best: the label of the contender with the best mean or, on several problems, mean rank.
        tests: its test against each other contender, from the runner-up down to the first that it
            does not beat. No correction is needed for their number, since all must succeed.
        correction: the factor on the p-values that allows for leads claimed on other problems.
    """

    best: str
    tests: dict[str, PairTest]
    correction: float = 1.0

    @property
    def p(self) -> float:
        """The corrected p-value of the claim that the best contender beats every other one."""
        if not all(test.by_ranks == test.by_means == 1 for test in self.tests.values()):
            return 1.0
        return min(1.0, self.correction * max(test.p for test in self.tests.values()))

    @property
    def unbeaten(self) -> list[str]:
        """The labels of the rivals that the one with the best mean has not been shown to beat."""
        return self.rivals_with(TIE, MIXED, WORSE)

    @property
    def is_significant(self) -> bool:
        """True if the tests show that the best one beats every other."""
        return not self.unbeaten

    def rivals_with(self, *verdicts: str) -> list[str]:
        """Return the rivals against which the leader's verdict is one of these, such as "tie"."""
        return [
            label
            for label, test in self.tests.items()
            if test.verdict(self.correction * test.p) in verdicts
        ]

    def describe(self) -> str:
        """Say in a few words whether the best contender's lead is significant, for a table cell."""
        if self.rivals_with(MIXED):
            return "mixed: the ranks and the means disagree"
        if any(test.by_means == 0 for test in self.tests.values()):
            return TIE
        return f"{'significant' if self.is_significant else 'within chance'} ({p_value(self.p)})"

    def explain(self, has_few_runs: bool) -> str:
        """Say in a sentence whether the best setting wins significantly, and if not, why not.

        With `has_few_runs`, it also suggests more runs.
        """
        if self.is_significant:
            return f"significant against every other setting ({p_value(self.p)})"
        if mixed := self.rivals_with(MIXED):
            return f"mixed: the ranks and the means disagree against {mixed[0]}"
        for label, test in self.tests.items():
            if test.by_ranks == test.by_means == 0:
                return f"none: a tie with {label}"
        advice = "; it takes more runs to tell, such as runs=100" if has_few_runs else ""
        return f"within chance against {self.unbeaten[0]} ({p_value(self.p)}){advice}"


@dataclass(frozen=True, eq=False)
class Contest:
    """The results of several algorithms or settings (the contenders) on one problem.

    Attributes:
        name: the problem's name in tables and plots.
        samples: the final values of each contender's runs, by label.
        evaluations: the most evaluations that a run of each contender has made.
    """

    name: str
    samples: Mapping[str, Sample]
    evaluations: Mapping[str, int]

    @cached_property
    def best(self) -> str:
        """The label whose runs have the best mean. In a tie, the earliest label wins."""
        means = statistics.mean_costs(list(self.samples.values()))
        return list(self.samples)[means.argmin()]

    def winner_row(self, winner: str, lead: Lead | None) -> list[Any]:
        """Return a table row: the problem, the winner, its mean, and its lead's significance."""
        sample = self.samples[winner]
        verdict = lead.describe() if lead else "-"
        return [self.name, winner, sample.with_failures(sample.mean), verdict]


def find_lead(problems: Sequence[Mapping[str, Sample]]) -> Lead:
    """Find the label with the best mean rank over all problems, and test it against the rest.

    Each item of `problems` maps the same labels to their runs' results on one problem.
    """
    labels = list(problems[0])
    means = [statistics.tied_means([samples[label] for label in labels]) for samples in problems]
    order = np.argsort(statistics.mean_ranks(means), kind="stable")
    best, *rivals = (labels[index] for index in order)
    tests = {}
    for rival in rivals:
        test = statistics.mann_whitney([(samples[best], samples[rival]) for samples in problems])
        tests[rival] = test
        if test.verdict(test.p) != BETTER:
            break  # the lead is not significant, whatever the other tests would show
    return Lead(best, tests)


def find_leads(contests: Iterable[Contest]) -> dict[Contest, Lead]:
    """Find the best contender on each problem that has several, and test it against the rest.

    The p-values get Holm's correction for the number of problems.
    """
    leads = {
        contest: find_lead([contest.samples]) for contest in contests if len(contest.samples) > 1
    }
    corrected = statistics.holm([lead.p for lead in leads.values()]).tolist()
    return {
        contest: Lead(lead.best, lead.tests, p / lead.p if 0 < lead.p < 1 else len(leads))
        for (contest, lead), p in zip(leads.items(), corrected, strict=True)
    }


def unequal_budgets_warning(problems: Iterable[tuple[str, Mapping[str, int]]]) -> str:
    """Return a warning about the first problem on which the budgets differ, or "" if none does.

    `problems` has a pair for each problem. The pair's first item is the label that the warning is
    about, and its second maps every label to its evaluations in a run.
    """
    for label, evaluations in problems:
        other = min(evaluations, key=evaluations.__getitem__)
        if evaluations[other] == evaluations[label]:
            other = max(evaluations, key=evaluations.__getitem__)
        if evaluations[other] != evaluations[label]:
            return (
                f"The budgets are unequal: {label} made up to {evaluations[label]:,} evaluations "
                f"a run, and {other} up to {evaluations[other]:,}."
            )
    return ""


@dataclass(frozen=True, eq=False)
class StudyContest(Contest):
    """The runs of several algorithms on one problem, with the problem and each run's best point.

    `rechecks` is the number of fresh evaluations by which each such point is judged.
    """

    problem: Problem
    answers: dict[str, Answers]
    rechecks: int

    @classmethod
    def from_answers(cls, problem: Problem, answers: dict[str, Answers], rechecks: int) -> Self:
        """Collect how each labelled algorithm's runs ended into one comparison on a problem."""
        samples = {label: runs.sample for label, runs in answers.items()}
        evaluations = {label: int(runs.nfev.max()) for label, runs in answers.items()}
        return cls(problem.name, samples, evaluations, problem, answers, rechecks)

    @property
    def curves(self) -> dict[str, Curve]:
        """Each algorithm's convergence curve by label, if the study has kept them."""
        return {label: runs.curve for label, runs in self.answers.items() if runs.curve}

    def describe(self, label: str) -> dict[str, Any]:
        """Return the statistics of the runs with this label, as `summary.json` has them."""
        sample, answers = self.samples[label], self.answers[label]
        summary: dict[str, Any] = {
            "mean": sample.mean,
            "median": sample.median,
            "sd": sample.sd,
            "failed": sample.failed,
        }
        if answers.maxcv is not None:
            summary["infeasible"] = sample.infeasible
        if self.problem.constraints:  # rejected points are free, so a run may not spend its budget
            summary["spent"] = float(answers.nfev.mean())
        if self.problem.optimum is not None:
            with np.errstate(over="ignore"):
                errors = Sample(np.abs(sample.values - self.problem.optimum))
            summary["mean_error"] = errors.mean
            summary["median_error"] = errors.median
            summary["within"] = {
                name: float(np.mean(errors.values <= tolerance))
                for name, tolerance in TOLERANCES.items()
            }
        return summary


def all_trials(problems: Iterable[Trials]) -> list[Trial]:
    """Flatten a list of `{label: trial}` mappings, one for each problem, into a list of trials."""
    return [trial for trials in problems for trial in trials.values()]


def run_contests(
    runner: Runner,
    problems: Sequence[Trials],
    rechecks: Sequence[int],
    *,
    with_progress: bool = False,
) -> list[StudyContest]:
    """Run every algorithm's trial on every problem, and return the results grouped by problem.

    `rechecks` gives, for each problem, how often each run's best point is evaluated afresh, to
    judge it by the mean. `with_progress` keeps the data for convergence plots.
    """
    calls = all_trials(problems)
    runs = sum(trial.settings.runs for trial in calls)
    checks.whole("the number of runs in a study", runs, 1, MAX_RUNS)
    answers_in_order = iter(
        runner.run(calls, lambda _, results: Answers.from_results(results, with_progress))
    )
    contests = []
    for trials, count in zip(problems, rechecks, strict=True):
        answers = {
            label: next(answers_in_order).with_rechecks(runner, trial, count)
            for label, trial in trials.items()
        }
        problem = next(iter(trials.values())).problem
        contests.append(StudyContest.from_answers(problem, answers, count))
    return contests


def run_rows(contests: Sequence[StudyContest], label_column: str) -> list[dict[str, Any]]:
    """Return a row of `runs.csv` for each run, with its algorithm's label in `label_column`."""
    return [
        row
        for contest in contests
        for label, answers in contest.answers.items()
        for row in answers.rows(contest.problem, **{label_column: label})
    ]


@dataclass(frozen=True)
class Findings:
    """Everything that a finished study hands to its files, the terminal and its report.

    Attributes:
        title: the kind of study, as a heading.
        method: what was done, in a few sentences.
        rows: the rows of `runs.csv`.
        summary: the study's own part of `summary.json`.
        tables: the tables that are short enough for a terminal.
        details: further tables, for the report alone.
        contests: the runs on each problem, for the plots.
        ecdf: a comparison's evaluation counts and shares of targets reached, by label.
        latex: a comparison's `table.tex`.
        errors: a validation's map of error rates for each backend.
        signals: a validation's measured against exact probabilities, for each backend.
        failure: the reason why the command should fail, if there is one.
        headline: the few results that a sweep over studies shows in its table.
    """

    title: str
    method: str
    rows: Sequence[Mapping[str, Any]]
    summary: Mapping[str, Any]
    tables: Sequence[Table]
    details: Sequence[Table] = ()
    contests: Sequence[StudyContest] = ()
    ecdf: Mapping[str, tuple[Ints, Floats]] = field(default_factory=dict)
    latex: str = ""
    errors: Mapping[str, Any] = field(default_factory=dict)
    signals: Mapping[str, Any] = field(default_factory=dict)
    failure: str = ""
    headline: Mapping[str, float | str | None] = field(default_factory=dict)
