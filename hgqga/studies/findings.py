"""What a study hands to the files, the terminal and the report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats, Ints
from hgqga.genetics.selection import best_place
from hgqga.problems.problem import Problem
from hgqga.running.call import MAX_RUNS, Call
from hgqga.running.result import Results
from hgqga.running.runner import Runner
from hgqga.studies.statistics import mean, median
from hgqga.studies.trial import Trial
from hgqga.tables import Table

TOLERANCES = (1e-4, 1e-6)
_CURVE_POINTS = 200

Row = dict[str, Any]
Rows = list[Row]


class Curve(NamedTuple):
    """The best value so far after so many evaluations: `quartiles` is (3, evaluations)."""

    evaluations: Ints
    quartiles: Floats


@dataclass(frozen=True, eq=False)
class Contest:
    """Each contender's final values on one problem."""

    problem: Problem
    values: dict[str, Floats]
    curves: dict[str, Curve] = field(default_factory=dict)
    jobs: dict[str, dict[str, Any]] = field(default_factory=dict)  # a provider's, by id

    @property
    def sign(self) -> float:
        """What makes a lower value the better one."""
        return -1.0 if self.problem.maximize else 1.0

    def mean(self, label: str) -> float:
        """A contender's mean value."""
        return mean(self.values[label])

    def median(self, label: str) -> float:
        """A contender's median value."""
        return self.sign * median(self.sign * self.values[label])

    @cached_property
    def winner(self) -> str:
        """The contender with the best mean, the first of equals."""
        means = np.array([self.mean(label) for label in self.values])
        return list(self.values)[best_place(means, self.problem.maximize)]

    def describe(self, label: str) -> dict[str, Any]:
        """A contender's mean and median, and how near its runs came to a known optimum."""
        described: dict[str, Any] = {"mean": self.mean(label), "median": self.median(label)}
        if self.problem.optimum is not None:
            errors = np.abs(self.values[label] - self.problem.optimum)
            with np.errstate(over="ignore"):
                described["mean_error"] = float(errors.mean())
            described["median_error"] = median(errors)
            described["within"] = {
                f"{t:.0e}": int(np.count_nonzero(errors <= t)) / len(errors) for t in TOLERANCES
            }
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
    errors: Mapping[str, Any] = field(default_factory=dict)  # a validation's map for each backend
    failure: str = ""
    headline: Mapping[str, float | str | None] = field(default_factory=dict)  # for a sweep's table


def run_rows(problem: Problem, results: Results, **labels: Any) -> list[Row]:
    """A row for each run. With its seed, `hgqga seed=... runs=...` makes the same runs again."""
    shared = {"problem": problem.name, **labels, "seed": results.settings.seed}
    columns = results.fun.tolist(), results.nfev.tolist(), results.x.tolist()
    optimum = problem.optimum
    return [
        {
            **shared,
            "run": run,
            "fun": fun,
            "error": None if optimum is None else abs(fun - optimum),
            "nfev": nfev,
            "x": x,
        }
        for run, (fun, nfev, x) in enumerate(zip(*columns, strict=True))
    ]


def convergence(results: Results) -> Curve:
    """The quartiles, over the runs, of the best value so far. A run that has ended keeps its."""
    sign = results.settings.sign
    best = np.fmin.accumulate(sign * results.histories.values(), axis=1)
    longest = best.shape[1]
    evaluations = np.unique(np.linspace(1, longest, _CURVE_POINTS).round().astype(np.int64))
    ordered = np.sort(best[:, evaluations - 1], axis=0)  # NaN last, as the worst
    places = np.array([0.25, 0.5, 0.75]) * (len(ordered) - 1)
    below, above = (ordered[rounded(places).astype(np.int64)] for rounded in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        return Curve(evaluations, (sign * (below / 2 + above / 2))[:: int(sign)])


def hold_contests(
    runner: Runner,
    fields: Sequence[Mapping[str, Trial]],
    column: str | None,
    *,
    curves: bool = False,
) -> tuple[list[Contest], list[Row]]:
    """Run each problem's labelled trials.

    Returns the contests, and a row for each run with its label in `column`, unless that is None.
    """
    entries = [(i, *entry) for i, trials in enumerate(fields) for entry in trials.items()]
    runs = sum(trial.settings.runs for _, _, trial in entries)
    checks.whole("the number of runs in a study", runs, 1, MAX_RUNS)

    def summarise(trial: Call, results: Results) -> tuple[Floats, Curve | None, Rows, Rows]:
        own = [] if column is None else run_rows(trial.problem, results, **{column: None})
        return results.fun, convergence(results) if curves else None, results.jobs, own

    contests = [Contest(next(iter(trials.values())).problem, {}) for trials in fields]
    summaries, rows = runner.run([trial for _, _, trial in entries], summarise), []
    for (i, label, _), (values, curve, jobs, own) in zip(entries, summaries, strict=True):
        contests[i].values[label] = values
        contests[i].jobs.update((job["id"], job) for job in jobs)
        if curve is not None:
            contests[i].curves[label] = curve
        rows += [{**row, str(column): label} for row in own]
    return contests, rows
