"""The tuning study (section 5.2 of the paper): every setting of a grid on every problem."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any

from hgqga.algorithms import HGQGA
from hgqga.engine.runner import Runner
from hgqga.studies.contest import (
    Contest,
    Findings,
    Lead,
    all_trials,
    find_leads,
    run_contests,
    run_rows,
    unequal_budgets_warning,
)
from hgqga.studies.plan import StudyPlan, as_overrides
from hgqga.studies.statistics import ALPHA
from hgqga.studies.trial import recheck_count, recheck_note
from hgqga.tables import Table

_KEY_TO_LABELS = (
    "A label gives the elitism (D, P or R), δ, μ, ρ (with R only), the levels and the iterations. "
)
_KEY_TO_LEADS = (
    "A lead is significant if the setting's runs beat those of every other (Mann-Whitney's test at "
    f"{ALPHA}, with Holm's correction over the problems)."
)


def run_tuning(runner: Runner, plan: StudyPlan) -> Findings:
    """Run every setting of the plan's grid on each problem, and find the one with the best mean."""
    bases = plan.bases
    algorithm, runs = bases[0].settings.algorithm, bases[0].settings.runs
    plan.grid.check([algorithm])
    settings = plan.grid.expand(algorithm)
    problems = [
        {label: base.variant(label, algorithm=setting) for label, setting in settings.items()}
        for base in bases
    ]
    rechecks = [recheck_count(plan.rechecks, base.problem, settings.values()) for base in bases]
    runner.announce(all_trials(problems))
    contests = run_contests(runner, problems, rechecks)

    leads = find_leads(contests)
    summary: dict[str, dict[str, Any]] = {}
    for contest in contests:
        summary[contest.name] = {
            "winner": contest.best,
            "overrides": as_overrides(settings[contest.best], plan.subject.typed_name),
            "settings": {label: contest.describe(label) for label in settings},
        }
        if lead := leads.get(contest):
            summary[contest.name] |= {"p_value": lead.p, "significant": lead.is_significant}
    rows = run_rows(contests, "setting")
    key_to_labels = _KEY_TO_LABELS if isinstance(algorithm, HGQGA) else ""
    return Findings(
        title="Tuning study",
        method=(
            f"{algorithm.name}: {len(settings)} settings × {runs} runs × {len(bases)} problems = "
            f"{len(rows):,} runs. The best mean wins. {key_to_labels}The best of many means is "
            "partly luck, so expect a winner to do a little worse on fresh seeds."
            + recheck_note(rechecks)
        ),
        rows=rows,
        summary={"problems": summary},
        tables=[_winners_table(contests, leads, summary)],
        details=[_means_table(contests)],
        contests=contests,
        headline=_headline(contests),
    )


def _headline(contests: Sequence[Contest]) -> dict[str, Any]:
    """Return the setting that wins most problems, and the number of its wins.

    For a single problem, its mean and median replace that number.
    """
    ((winner, wins),) = collections.Counter(contest.best for contest in contests).most_common(1)
    if len(contests) > 1:
        return {"winner": winner, "wins": wins}
    sample = contests[0].samples[winner]
    return {"winner": winner, "mean": sample.mean, "median": sample.median}


def _winners_table(
    contests: Sequence[Contest], leads: Mapping[Contest, Lead], summary: Mapping[str, Any]
) -> Table:
    rows = [
        [*contest.winner_row(contest.best, leads.get(contest)), summary[contest.name]["overrides"]]
        for contest in contests
    ]
    note = _KEY_TO_LEADS if leads else "Nothing was varied: add task.grid.SETTING=[a,b]."
    warning = unequal_budgets_warning((contest.best, contest.evaluations) for contest in contests)
    header = ["problem", "setting", "mean", "lead", "overrides"]
    return Table("Winners", header, rows, f"{note} {warning}".strip())


def _means_table(contests: Sequence[Contest]) -> Table:
    rows = []
    for label in contests[0].samples:
        samples = (contest.samples[label] for contest in contests)
        rows.append([label, *(sample.with_failures(f"{sample.mean:.5g}") for sample in samples)])
    header = ["setting", *(contest.name for contest in contests)]
    return Table("Mean of every setting", header, rows)
