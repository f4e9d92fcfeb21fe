"""The tuning study (section 5.2): every setting of a grid on every problem."""

from collections.abc import Mapping, Sequence
from typing import Any

from hgqga.algorithms import Algorithm
from hgqga.running.runner import Runner
from hgqga.studies import grid
from hgqga.studies.findings import Contest, Findings, hold_contests
from hgqga.studies.trial import Trial
from hgqga.tables import Table


def tuning_trials(base: Trial, settings: Mapping[str, Algorithm]) -> dict[str, Trial]:
    """One trial for each setting, with a seed of its own."""
    return {label: base.varied(label, algorithm=setting) for label, setting in settings.items()}


def tune(runner: Runner, bases: Sequence[Trial], axes: Mapping[str, Any]) -> Findings:
    """Find each problem's setting with the best mean."""
    settings = grid.expand(axes, bases[0].settings.algorithm)
    fields = [tuning_trials(base, settings) for base in bases]
    runner.announce([trial for field in fields for trial in field.values()])
    contests, rows = hold_contests(runner, fields, "setting")
    summary = {
        contest.problem.name: {
            "winner": contest.winner,
            "overrides": grid.overrides(settings[contest.winner]),
            "settings": {label: contest.describe(label) for label in settings},
        }
        for contest in contests
    }
    runs = bases[0].settings.runs
    return Findings(
        title="Tuning study",
        method=(
            f"{len(settings)} settings × {runs} runs × {len(bases)} problems = {len(rows):,} runs. "
            "The best mean wins. A label gives the elitism (D, P or R), δ, μ, ρ (with R only), the "
            "levels and the iterations. The best of many means is partly luck, so expect a winner "
            "to do a little worse on fresh seeds."
        ),
        rows=rows,
        summary={"problems": summary},
        tables=[_winners(contests, summary)],
        details=[_means(contests)],
        contests=contests,
    )


def _winners(contests: Sequence[Contest], summary: Mapping[str, Any]) -> Table:
    rows = [
        [c.problem.name, c.winner, c.mean(c.winner), summary[c.problem.name]["overrides"]]
        for c in contests
    ]
    return Table("Winners", ["problem", "setting", "mean", "overrides"], rows)


def _means(contests: Sequence[Contest]) -> Table:
    rows = [[label, *(f"{c.mean(label):.5g}" for c in contests)] for label in contests[0].values]
    return Table("Mean of every setting", ["setting", *(c.problem.name for c in contests)], rows)
