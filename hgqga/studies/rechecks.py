"""Under noise a run's best value is its luckiest draw, so its answer is evaluated afresh."""

import dataclasses
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hgqga import checks
from hgqga.algorithms import Algorithm, Run
from hgqga.algorithms.generators import Requests
from hgqga.arrays import Floats, Mask
from hgqga.backends import get_backend
from hgqga.problems.problem import Problem
from hgqga.running import order
from hgqga.running.call import Settings
from hgqga.running.history import Histories
from hgqga.running.runner import Runner
from hgqga.studies.statistics import mean
from hgqga.studies.trial import Trial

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
    return Recheck(found, outputs, order.violations(trial.settings, found, outputs))


def _repeated(runner: Runner, trial: Trial, x: Floats, chosen: Mask, times: int) -> Histories:
    """The call has no constraints: an answer has kept them, and rounding must not bar it now."""
    space = trial.problem.space
    repeat = _Repeat(space.project(x[chosen]), times)
    runs, seed = len(repeat.points), trial.settings.seed
    settings = Settings(space, repeat, runs, seed, times, maximize=trial.problem.maximize)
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
