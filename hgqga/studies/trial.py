"""One call of a study, and the little that is kept of its runs.

A *trial* is a call that runs one contender on one problem, with a seed and a journal of its own.
A run's *answer* is the best point that it returns. Under noise the value seen there is a lucky
draw, so the answer is judged by the mean of some fresh evaluations, its *rechecks*.
"""

import dataclasses
import math
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from hgqga import checks, seeds
from hgqga.algorithms import Algorithm, Run
from hgqga.algorithms.generators import Requests
from hgqga.arrays import Floats, Ints, Mask, Outputs
from hgqga.backends import Backend, get_backend
from hgqga.call import Call, Settings
from hgqga.engine.runner import Runner
from hgqga.history import Histories
from hgqga.journal.series import JournalSeries
from hgqga.problems.problem import Problem
from hgqga.problems.space import Space
from hgqga.result import Results
from hgqga.studies import progress
from hgqga.studies.progress import EARLY_EVALUATIONS, Curve, Improvements
from hgqga.studies.statistics import Sample, feasible_values, mean, scale_of

DEFAULT_RECHECKS = 10  # under noise
_MAX_RECHECKS = 10_000


@dataclass(frozen=True, eq=False)
class Trial(Call):
    """The runs of one algorithm on one problem within a study, with a seed of their own.

    If the study keeps journals in `folder`, the name of this trial's journal is made from `key`.
    """

    key: str = ""
    folder: Path | None = None

    def with_settings(self, backend: Backend | None = None, **settings: Any) -> "Trial":
        """Return a copy with other `Settings` fields or another backend, but the same journal."""
        changed = dataclasses.replace(self.settings, **settings)
        return dataclasses.replace(self, settings=changed, backend=backend or self.backend)

    def variant(self, label: str, *, seed_key: str | None = None, **changes: Any) -> "Trial":
        """Return a copy of these runs with their own journal and seed, both derived from `label`.

        Copies with the same `seed_key` share a seed. `changes` are a `backend`, or fields of
        `Settings`.
        """
        changed = self.with_settings(seed=self.seed_for(seed_key or label), **changes)
        key = f"{self.key}-{label}"
        return dataclasses.replace(changed, key=key, journal=self.journal_for(key))

    def with_matching_journal(self, *, budget_may_shrink: bool) -> "Trial":
        """Return a copy that uses an existing journal of the same algorithm settings, or a new one.

        Resuming a study with a larger `maxfev` can change those settings. With `budget_may_shrink`,
        a journal whose budget is larger than this trial's is passed over too. The copy lists the
        journals that were passed over in `superseded`, and reuses their evaluations.
        """
        if self.journal is None:
            return self
        max_budget = self.settings.budget if budget_may_shrink else math.inf
        series = JournalSeries(self.journal)
        journal, superseded = series.choose(self.settings.algorithm, max_budget)
        return dataclasses.replace(self, journal=journal, superseded=superseded)

    def journal_for(self, key: str) -> Path | None:
        """Return the path of the study's journal with this key, or None if it keeps no journals."""
        if self.folder is None:
            return None
        readable = "".join(c if c.isascii() and c.isalnum() else "-" for c in key)[:80]
        return self.folder / "journals" / f"{readable}-{zlib.crc32(key.encode()):08x}.jsonl"

    def seed_for(self, label: str) -> int:
        """Derive a seed from the study's seed, the problem's name and `label`, and nothing else."""
        assert self.settings.seed is not None  # a job settles its seed before it starts
        keys = (zlib.crc32(text.encode()) for text in (self.problem.name, label))
        return seeds.derive(self.settings.seed, seeds.Stream.STUDY, *keys)


def base_trial(settings: Settings, backend: Backend, folder: Path | None = None) -> Trial:
    """Return the template for a study's runs on one problem, to be copied for each algorithm.

    The copies keep their journals below `folder`, if it is given.
    """
    return Trial(settings, backend, key=settings.problem.name, folder=folder)


# Rechecks


def recheck_count(requested: object, problem: Problem, algorithms: Iterable[Algorithm] = ()) -> int:
    """Return how often each run's best point is to be evaluated afresh, to judge the run.

    That is the number `requested`, if any. Otherwise it is 10 for a noisy problem or algorithm, and
    0 for others.
    """
    if requested is not None:
        return checks.whole("task.rechecks", requested, 0, _MAX_RECHECKS)
    is_noisy = problem.noisy or any(algorithm.expects_noise for algorithm in algorithms)
    return DEFAULT_RECHECKS if is_noisy else 0


def recheck_note(counts: Iterable[int]) -> str:
    """Return a sentence on how often each run's best point was evaluated again, or "" if never."""
    if not (count := max(counts)):
        return ""
    return f" Under noise, a run counts by the mean of {count} fresh evaluations of its answer."


class Rechecks(NamedTuple):
    """The mean value and outputs of new evaluations at each run's best point.

    `maxcv` is how far those mean outputs lie past their limits.
    """

    fun: Floats
    outputs: dict[str, Floats]
    maxcv: Floats


@dataclass(frozen=True, eq=False)
class _Repeat(Algorithm):
    """An algorithm that evaluates one given point for each run, `times` times.

    It is an algorithm so that these evaluations get a journal and workers like any others.
    """

    name: ClassVar[str] = "recheck"

    points: Floats
    times: int

    def search_many(self, run: Run) -> Requests:
        yield self.points[:, None].repeat(self.times, axis=1)
        return None

    def settings(self) -> dict[str, Any]:
        return {"name": self.name, "times": self.times}


def _recheck(runner: Runner, trial: Trial, x: Floats, fun: Floats, times: int) -> Rechecks:
    """Evaluate each run's best point `x` afresh `times` times, and return the means.

    A run whose `fun` is not finite keeps that value.
    """
    has_answer = np.isfinite(fun)
    means, outputs = fun.copy(), {}
    if has_answer.any():
        histories = _evaluate_repeatedly(runner, trial, x, has_answer, times)
        means[has_answer] = _row_means(histories.values())
        for name, values in histories.outputs.items():
            outputs[name] = np.full(len(fun), np.nan)
            outputs[name][has_answer] = _row_means(values)
    return Rechecks(means, outputs, trial.problem.violations(means, outputs))


def _evaluate_repeatedly(
    runner: Runner, trial: Trial, x: Floats, selected: Mask, times: int
) -> Histories:
    """Evaluate the objective `times` times at each `selected` row of `x`, with a journal."""
    repeat = _Repeat(trial.problem.space.project(x[selected]), times)
    # The answers have kept the constraints, and rounding must not get them rejected now.
    problem = trial.problem.without_constraints()
    settings = Settings(problem, repeat, len(repeat.points), trial.settings.seed, times)
    # A larger maxfev may give other answers, and then they get another journal.
    journal = trial.journal_for(f"recheck-{trial.key}-{times}-{zlib.crc32(x.tobytes())}")
    call = dataclasses.replace(
        trial, settings=settings, backend=get_backend("numpy"), journal=journal, superseded=()
    )
    return runner.run([call])[0].histories


def _row_means(rows: Floats) -> list[float]:
    """Return the mean of each row, ignoring NaN.

    Each mean is clipped to its row's range. Otherwise rounding could push the mean of equal outputs
    just past a limit.
    """
    numbers = (row[~np.isnan(row)] for row in rows)
    return [np.clip(mean(row), row.min(), row.max()) if len(row) else np.nan for row in numbers]


# Answers


@dataclass(frozen=True, eq=False)
class Answers:
    """How some runs ended: each one's best point `x`, value `fun` and evaluations `nfev`.

    Unlike `Results`, it holds no histories. Arrays have an entry for each run.
    """

    seed: int | None
    maximize: bool
    x: Floats
    fun: Floats
    nfev: Ints
    fun_error: list[float | None]
    outputs: Outputs
    maxcv: Floats | None  # None without constraints and limits
    scale: float  # the usual magnitude of the objective's values
    batches: int  # of circuits
    jobs: list[dict[str, Any]]  # sent to a provider
    curve: Curve | None = None
    improvements: Improvements | None = None
    rechecked: Rechecks | None = None

    @classmethod
    def from_results(cls, results: Results, with_progress: bool = False) -> Self:
        """Extract each run's best point and value from `results`.

        If `with_progress` is set, also keep the data for convergence plots.
        """
        problem, values = results.problem, results.histories.values()
        curve = improvements = None
        if with_progress:
            violations = results.violations()[:, : values.shape[1]] if problem.limits else None
            feasible = feasible_values(values, violations)
            curve = progress.convergence(feasible, problem.maximize)
            improvements = progress.improvements(feasible, problem.maximize)
        return cls(
            seed=results.seed,
            maximize=problem.maximize,
            x=results.x,
            fun=results.fun,
            nfev=results.nfev,
            fun_error=results.fun_error,
            outputs=results.outputs,
            maxcv=results.maxcv if problem.is_constrained else None,
            scale=scale_of(values[:, :EARLY_EVALUATIONS]),
            batches=results.batches,
            jobs=results.jobs,
            curve=curve,
            improvements=improvements,
        )

    def with_rechecks(self, runner: Runner, trial: Trial, times: int) -> Self:
        """Evaluate each run's best point afresh `times` times, and return a copy with the means."""
        if not times:
            return self
        return dataclasses.replace(self, rechecked=_recheck(runner, trial, self.x, self.fun, times))

    @cached_property
    def sample(self) -> Sample:
        """The runs' final values: the means of new evaluations if any, or else the best values."""
        fun, maxcv = self.fun, self.maxcv
        if self.rechecked is not None:
            fun = self.rechecked.fun
            if maxcv is not None:
                maxcv = np.where(np.isfinite(self.fun), self.rechecked.maxcv, maxcv)
        return Sample(fun, self.maximize, self.scale, maxcv)

    @property
    def recheck_columns(self) -> dict[str, Floats]:
        """CSV columns with the means of new evaluations at each run's best point, if any."""
        if self.rechecked is None:
            return {}
        columns = {"rechecked": self.sample.raw_values}
        if self.sample.maxcv is not None:
            columns["rechecked_maxcv"] = self.sample.maxcv
        return columns

    def columns(self, problem: Problem, **labels: Any) -> dict[str, Any]:
        """Return the columns of `runs.csv`, with a constant column for each of the `labels`."""
        count, optimum = len(self.fun), problem.optimum
        constants = {"problem": problem.name, **labels, "seed": self.seed}
        with np.errstate(over="ignore"):
            errors = [None] * count if optimum is None else np.abs(self.sample.values - optimum)
        columns = {key: [value] * count for key, value in constants.items()} | {
            "run": np.arange(count),
            "fun": self.fun,
            "error": errors,
            "nfev": self.nfev,
            "x": points_as_lists(problem.space, self.x),
        }
        if any(error is not None for error in self.fun_error):
            columns["fun_error"] = np.array(self.fun_error, float)
        if self.maxcv is not None:
            columns["maxcv"] = self.maxcv
        outputs = {f"out.{name}": output for name, output in self.outputs.items()}
        return columns | self.recheck_columns | outputs

    def rows(self, problem: Problem, **labels: Any) -> list[dict[str, Any]]:
        """Return a row of `runs.csv` for each run, with the `labels` as further columns."""
        columns = self.columns(problem, **labels)
        cells = (
            column.tolist() if isinstance(column, np.ndarray) else column
            for column in columns.values()
        )
        return [dict(zip(columns, row, strict=True)) for row in zip(*cells, strict=True)]


def points_as_lists(space: Space, points: Floats) -> list[list[Any]]:
    """Return points as lists for a table, with a text choice in place of its index."""
    return [[*space.params(x).values()] for x in points] if space.has_text else points.tolist()
