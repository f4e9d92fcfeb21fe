"""A study's calls, each with a seed and a journal of its own."""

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
from hgqga.studies.progress import EARLY, Curve, Improvements, convergence, improvements
from hgqga.studies.statistics import Sample, feasible_values, mean, scale_of


@dataclass(frozen=True, eq=False)
class Trial(Call):
    """A call among many. `key` names its journal in `folder`, if the study keeps journals."""

    key: str = ""
    folder: Path | None = None

    def changed(self, backend: Backend | None = None, **settings: Any) -> "Trial":
        """This trial with other settings, or on another backend."""
        changed = dataclasses.replace(self.settings, **settings)
        return dataclasses.replace(self, settings=changed, backend=backend or self.backend)

    def variant(self, label: str, *, seed_key: str | None = None, **changes: Any) -> "Trial":
        """A changed trial with a journal and a seed of its own."""
        changed = self.changed(seed=self.seed_for(seed_key or label), **changes)
        key = f"{self.key}-{label}"
        return dataclasses.replace(changed, key=key, journal=self.journal_for(key))

    def refitted(self, *, follows_budget: bool) -> "Trial":
        """This trial with a journal of its own settings, which a larger `maxfev` may have changed.

        If it `follows_budget` of another trial, which may have had another winner, that may shrink.
        """
        if self.journal is None:
            return self
        most = self.settings.budget if follows_budget else math.inf
        journal, superseded = JournalSeries(self.journal).choose(self.settings.algorithm, most)
        return dataclasses.replace(self, journal=journal, superseded=superseded)

    def journal_for(self, key: str) -> Path | None:
        """Where the study keeps the journal with this key."""
        if self.folder is None:
            return None
        readable = "".join(c if c.isascii() and c.isalnum() else "-" for c in key)[:80]
        return self.folder / "journals" / f"{readable}-{zlib.crc32(key.encode()):08x}.jsonl"

    def seed_for(self, label: str) -> int:
        """A seed that depends on the problem and the label, and not on what else a study runs."""
        assert self.settings.seed is not None  # a job settles its seed before it starts
        keys = (zlib.crc32(text.encode()) for text in (self.problem.name, label))
        return seeds.derive(self.settings.seed, seeds.Stream.STUDY, *keys)


DEFAULT_RECHECKS, _MOST = 10, 10_000


def recheck_count(given: object, problem: Problem, contenders: Iterable[Algorithm] = ()) -> int:
    """The fresh evaluations of each answer: as given, or else some if there is a sign of noise."""
    if given is not None:
        return checks.whole("task.rechecks", given, 0, _MOST)
    return DEFAULT_RECHECKS * (problem.noisy or any(each.expects_noise for each in contenders))


def recheck_note(counts: Iterable[int]) -> str:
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
    def from_results(cls, results: Results, with_course: bool = False) -> Self:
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

    def with_rechecks(self, runner: Runner, trial: Trial, rechecks: int) -> Self:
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
                "x": points_as_lists(problem.space, self.x),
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
        found, maxcv = self.sample.raw_values, self.sample.maxcv
        return {"rechecked": found} | ({} if maxcv is None else {"rechecked_maxcv": maxcv})

    def rows(self, problem: Problem, **labels: Any) -> list[dict[str, Any]]:
        """The same as a row for each run, to be joined with those of other calls."""
        columns = self.columns(problem, **labels)
        lists = (own.tolist() if isinstance(own, np.ndarray) else own for own in columns.values())
        return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]


def points_as_lists(space: Space, points: Floats) -> list[list[Any]]:
    """Points as lists for a table, with text in place of its index."""
    return [[*space.params(x).values()] for x in points] if space.has_text else points.tolist()


def base_trial(settings: Settings, backend: Backend, folder: Path | None = None) -> Trial:
    """Return the trial on one problem of which a study makes its variants."""
    return Trial(settings, backend, key=settings.problem.name, folder=folder)
