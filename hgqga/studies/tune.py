"""The tuning study (section 5.2): every setting of a grid on every problem."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any

from hgqga.algorithms import HGQGA
from hgqga.running import helpers
from hgqga.running.runner import Runner
from hgqga.studies import rechecks as rechecking
from hgqga.studies import statistics
from hgqga.studies.contests import Contest, hold_contests, run_rows
from hgqga.studies.findings import Findings
from hgqga.studies.grid import Grid, overrides
from hgqga.studies.trial import Trial
from hgqga.tables import Table

_KEY = (
    "A label gives the elitism (D, P or R), δ, μ, ρ (with R only), the levels and the iterations. "
)
_LEAD = (
    "A lead is significant if the setting's runs beat those of every other (Mann-Whitney's test at "
    f"{statistics.ALPHA}, with Holm's correction over the problems)."
)


def tune(
    runner: Runner, bases: Sequence[Trial], grid: Grid, typed: str, rechecks: int | None
) -> Findings:
    """Find each problem's setting with the best mean. `typed` names the algorithm in overrides."""
    if len(bases) > 1:  # a helper starts while SciPy loads, and would later only wait for it
        helpers.preload(__name__)
        statistics.scipy_stats()
    algorithm = bases[0].settings.algorithm
    grid.check([algorithm])
    settings = grid.expand(algorithm)
    fields = [{k: base.varied(k, algorithm=own) for k, own in settings.items()} for base in bases]
    times = [rechecking.count(rechecks, base.problem, settings.values()) for base in bases]
    runner.announce([trial for field in fields for trial in field.values()])
    contests = hold_contests(runner, fields, times)
    summary: dict[str, dict[str, Any]] = {
        contest.problem.name: {
            "winner": contest.best,
            "overrides": overrides(settings[contest.best], typed),
            "settings": {label: contest.describe(label) for label in settings},
        }
        for contest in contests
    }
    leads = statistics.leads([c.samples for c in contests]) if len(settings) > 1 else []
    for problem, lead in zip(summary.values(), leads, strict=False):
        problem |= {"p_value": lead.p, "significant": not lead.level}
    runs, rows = bases[0].settings.runs, run_rows(contests, "setting")
    return Findings(
        title="Tuning study",
        method=(
            f"{algorithm.name}: {len(settings)} settings × {runs} runs × {len(bases)} problems = "
            f"{len(rows):,} runs. The best mean wins. {_KEY * isinstance(algorithm, HGQGA)}The "
            "best of many means is partly luck, so expect a winner to do a little worse on fresh "
            f"seeds.{rechecking.in_words(times)}"
        ),
        rows=rows,
        summary={"problems": summary},
        tables=[_winners(contests, summary, leads)],
        details=[_means(contests)],
        contests=contests,
        headline=_headline(contests),
    )


def _headline(contests: Sequence[Contest]) -> dict[str, Any]:
    """The setting that wins most often, with its results if there is one problem."""
    ((winner, wins),) = collections.Counter(c.best for c in contests).most_common(1)
    if len(contests) > 1:
        return {"winner": winner, "wins": wins}
    own = contests[0].samples[winner]
    return {"winner": winner, "mean": own.mean, "median": own.median}


def _winners(
    contests: Sequence[Contest], summary: Mapping[str, Any], leads: Sequence[statistics.Lead[str]]
) -> Table:
    words = [lead.in_short() for lead in leads] or ["-"] * len(contests)
    rows = [
        [name, c.best, own.with_failures(own.mean), lead, summary[name]["overrides"]]
        for c, lead in zip(contests, words, strict=True)
        for name, own in [(c.problem.name, c.samples[c.best])]
    ]
    note = _LEAD if leads else "Nothing was varied: add task.grid.SETTING=[a,b]."
    unequal = (statistics.unequal_budgets(c.evaluations, c.best) for c in contests)
    note = f"{note} {next(filter(None, unequal), '')}".strip()
    return Table("Winners", ["problem", "setting", "mean", "lead", "overrides"], rows, note)


def _means(contests: Sequence[Contest]) -> Table:
    rows = [
        [
            label,
            *(c.samples[label].with_failures(f"{c.samples[label].mean:.5g}") for c in contests),
        ]
        for label in contests[0].samples
    ]
    return Table("Mean of every setting", ["setting", *(c.problem.name for c in contests)], rows)
