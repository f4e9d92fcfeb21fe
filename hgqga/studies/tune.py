"""The tuning study (section 5.2): every setting of a grid on every problem."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any

from hgqga.algorithms import HGQGA, Algorithm
from hgqga.running.runner import Runner
from hgqga.studies.findings import Contest, Findings, hold_contests
from hgqga.studies.grid import Grid, overrides
from hgqga.studies.trial import Trial
from hgqga.tables import Table

_KEY = (
    "A label gives the elitism (D, P or R), δ, μ, ρ (with R only), the levels and the iterations. "
)


def tuning_trials(base: Trial, settings: Mapping[str, Algorithm]) -> dict[str, Trial]:
    """One trial for each setting, with a seed of its own."""
    return {label: base.varied(label, algorithm=setting) for label, setting in settings.items()}


def tune(runner: Runner, bases: Sequence[Trial], grid: Grid, typed: str) -> Findings:
    """Find each problem's setting with the best mean. `typed` names the algorithm in overrides."""
    algorithm = bases[0].settings.algorithm
    grid.check([algorithm])
    settings = grid.expand(algorithm)
    fields = [tuning_trials(base, settings) for base in bases]
    runner.announce([trial for field in fields for trial in field.values()])
    contests, rows = hold_contests(runner, fields, "setting")
    summary = {
        contest.problem.name: {
            "winner": contest.winner,
            "overrides": overrides(settings[contest.winner], typed),
            "settings": {label: contest.describe(label) for label in settings},
        }
        for contest in contests
    }
    runs = bases[0].settings.runs
    return Findings(
        title="Tuning study",
        method=(
            f"{algorithm.name}: {len(settings)} settings × {runs} runs × {len(bases)} problems = "
            f"{len(rows):,} runs. The best mean wins. {_KEY * isinstance(algorithm, HGQGA)}The "
            "best of many means is partly luck, so expect a winner to do a little worse on fresh "
            "seeds."
        ),
        rows=rows,
        summary={"problems": summary},
        tables=[_winners(contests, summary)],
        details=[_means(contests)],
        contests=contests,
        headline=_headline(contests),
    )


def _headline(contests: Sequence[Contest]) -> dict[str, Any]:
    """The setting that wins most often, with its results if there is one problem."""
    ((winner, wins),) = collections.Counter(c.winner for c in contests).most_common(1)
    if len(contests) > 1:
        return {"winner": winner, "wins": wins}
    return {
        "winner": winner,
        "mean": contests[0].mean(winner),
        "median": contests[0].median(winner),
    }


def _winners(contests: Sequence[Contest], summary: Mapping[str, Any]) -> Table:
    rows = [
        [c.problem.name, c.winner, c.mean(c.winner), summary[c.problem.name]["overrides"]]
        for c in contests
    ]
    note = "" if len(contests[0].values) > 1 else "Nothing was varied: add task.grid.SETTING=[a,b]."
    return Table("Winners", ["problem", "setting", "mean", "overrides"], rows, note)


def _means(contests: Sequence[Contest]) -> Table:
    rows = [[label, *(f"{c.mean(label):.5g}" for c in contests)] for label in contests[0].values]
    return Table("Mean of every setting", ["setting", *(c.problem.name for c in contests)], rows)
