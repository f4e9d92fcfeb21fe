"""Runs a study's trials, and keeps of each what its verdicts need."""

import dataclasses
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from hgqga import checks
from hgqga.algorithms import Algorithm, Run
from hgqga.algorithms.generators import Requests
from hgqga.arrays import Floats, Ints, Mask, Outputs
from hgqga.backends import get_backend
from hgqga.call import MAX_RUNS, Settings
from hgqga.engine.runner import Runner
from hgqga.history import Histories
from hgqga.problems.problem import Problem
from hgqga.problems.space import Space
from hgqga.result import Results
from hgqga.studies.progress import EARLY, Curve, Improvements, convergence, improvements
from hgqga.studies.statistics import Sample, feasible_values, mean, mean_costs, scale_of
from hgqga.studies.trial import Trial
from hgqga.tables import Table

# Under noise a run's best value is its luckiest draw, so its answer is evaluated afresh.


USUAL, _MOST = 10, 10_000


def count(given: object, problem: Problem, contenders: Iterable[Algorithm] = ()) -> int:
    """The fresh evaluations of each answer: as given, or else some if there is a sign of noise."""
    if given is not None:
        return checks.whole("task.rechecks", given, 0, _MOST)
    return USUAL * (problem.noisy or any(each.expects_noise for each in contenders))


def in_words(counts: Iterable[int]) -> str:
    """A sentence to add to a study's method, if any of its problems has rechecks."""
    times = max(counts)
    words = f" Under noise, a run counts by the mean of {times} fresh evaluations of its answer."
    return words if times else ""


@dataclass(frozen=True, eq=False)
class _Repeat(Algorithm):
    """Evaluates one point for each run so many times. As a call, it has a journal and workers."""

    name: ClassVar[str] = "recheck"

    points: Floats
    times: int

    def search_many(self, run: Run) -> Requests:
        yield self.points[:, None].repeat(self.times, axis=1)
        return None

    def settings(self) -> dict[str, Any]:
        return {"name": self.name, "times": self.times}


class Recheck(NamedTuple):
    """For each run, the means of the fresh evaluations, and how far those lie past the limits."""

    fun: Floats
    outputs: dict[str, Floats]
    maxcv: Floats


def recheck(runner: Runner, trial: Trial, x: Floats, fun: Floats, times: int) -> Recheck:
    """Evaluate each run's answer `x` so many times. A failed run keeps its `fun`."""
    answered, found, outputs = np.isfinite(fun), fun.copy(), {}
    if answered.any():
        histories = _repeated(runner, trial, x, answered, times)
        found[answered] = _means(histories.values())
        for name, fresh in histories.outputs.items():
            outputs[name] = np.full(len(fun), np.nan)
            outputs[name][answered] = _means(fresh)
    return Recheck(found, outputs, trial.problem.violations(found, outputs))


def _repeated(runner: Runner, trial: Trial, x: Floats, chosen: Mask, times: int) -> Histories:
    """The call has no constraints: an answer has kept them, and rounding must not bar it now."""
    space = trial.problem.space
    repeat = _Repeat(space.project(x[chosen]), times)
    runs, seed = len(repeat.points), trial.settings.seed
    settings = Settings(trial.problem.without_constraints(), repeat, runs, seed, times)
    # A larger maxfev may give other answers, and then they get another journal.
    journal = trial.journal_for(f"recheck-{trial.key}-{times}-{zlib.crc32(x.tobytes())}")
    call = dataclasses.replace(
        trial, settings=settings, backend=get_backend("numpy"), journal=journal, superseded=()
    )
    return runner.run([call])[0].histories


def _means(rows: Floats) -> list[float]:
    """Of the numbers in each row. Clipped, or equal outputs might round to just past a limit."""
    known = (row[~np.isnan(row)] for row in rows)
    return [np.clip(mean(own), own.min(), own.max()) if len(own) else np.nan for own in known]


# Runs a study's trials, and keeps of each what its verdicts need.


TOLERANCES = {f"{limit:.0e}": limit for limit in (1e-4, 1e-6)}  # of the distance from an optimum


@dataclass(frozen=True, eq=False)
class Answers:
    """How the runs of one call ended. Arrays have an entry for each run."""

    seed: int | None
    maximize: bool
    x: Floats
    fun: Floats
    nfev: Ints
    fun_error: list[float | None]
    outputs: Outputs
    maxcv: Floats | None  # None without constraints and limits
    scale: float  # the usual size of the function's values
    batches: int  # of circuits
    jobs: list[dict[str, Any]]  # a provider's
    course: tuple[Curve, Improvements] | None = None
    rechecked: Recheck | None = None

    @classmethod
    def of(cls, results: Results, with_course: bool = False) -> Self:
        """The little that is kept of some results."""
        problem, values, course = results.problem, results.histories.values(), None
        maxcv = results.maxcv if problem.is_constrained else None
        if with_course:
            past = results.violations()[:, : values.shape[1]] if problem.limits else None
            usable = feasible_values(values, past)
            course = convergence(usable, problem.maximize), improvements(usable, problem.maximize)
        ends = results.x, results.fun, results.nfev, results.fun_error, results.outputs, maxcv
        about = scale_of(values[:, :EARLY]), results.batches, results.jobs
        return cls(results.seed, problem.maximize, *ends, *about, course)

    def judged(self, runner: Runner, trial: Trial, rechecks: int) -> Self:
        """These answers with so many fresh evaluations of each, if any."""
        if not rechecks:
            return self
        fresh = recheck(runner, trial, self.x, self.fun, rechecks)
        return dataclasses.replace(self, rechecked=fresh)

    @cached_property
    def sample(self) -> Sample:
        """What the runs are judged by: the rechecks of their answers, if there are any."""
        fun, maxcv, fresh = self.fun, self.maxcv, self.rechecked
        if fresh is not None:
            fun = fresh.fun
            maxcv = None if maxcv is None else np.where(np.isfinite(self.fun), fresh.maxcv, maxcv)
        return Sample(fun, self.maximize, self.scale, maxcv)

    def columns(self, problem: Problem, **labels: Any) -> dict[str, Any]:
        """The columns of `runs.csv`. With a row's seed, `hgqga seed=... runs=...` repeats it."""
        shared, count = {"problem": problem.name, **labels, "seed": self.seed}, len(self.fun)
        optimum, judged = problem.optimum, self.sample.values
        with np.errstate(over="ignore"):
            columns = {key: [value] * count for key, value in shared.items()} | {
                "run": np.arange(count),
                "fun": self.fun,
                "error": [None] * count if optimum is None else np.abs(judged - optimum),
                "nfev": self.nfev,
                "x": listed(problem.space, self.x),
            }
        if any(each is not None for each in self.fun_error):
            columns["fun_error"] = np.array(self.fun_error, float)
        if self.maxcv is not None:
            columns["maxcv"] = self.maxcv
        outputs = {f"out.{name}": output for name, output in self.outputs.items()}
        return columns | self.recheck_columns | outputs

    @property
    def recheck_columns(self) -> dict[str, Floats]:
        """What the files say of the rechecks."""
        if self.rechecked is None:
            return {}
        found, maxcv = self.sample.found, self.sample.maxcv
        return {"rechecked": found} | ({} if maxcv is None else {"rechecked_maxcv": maxcv})

    def rows(self, problem: Problem, **labels: Any) -> list[dict[str, Any]]:
        """The same as a row for each run, to be joined with those of other calls."""
        columns = self.columns(problem, **labels)
        lists = (own.tolist() if isinstance(own, np.ndarray) else own for own in columns.values())
        return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]


def listed(space: Space, points: Floats) -> list[list[Any]]:
    """Points as lists for a table, with text in place of its index."""
    return [[*space.params(x).values()] for x in points] if space.has_text else points.tolist()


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
    found = iter(runner.run(trials, lambda _, results: Answers.of(results, with_courses)))
    return [
        Contest(
            next(iter(field.values())).problem,
            {label: next(found).judged(runner, trial, times) for label, trial in field.items()},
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
