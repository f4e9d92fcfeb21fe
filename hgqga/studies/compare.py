"""The comparison (section 5.3), and beside it the fair one: at an equal budget."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.algorithms import HGQGA, HQGA, Adaptive
from hgqga.algorithms.random_search import RandomSearch
from hgqga.backends import get_backend
from hgqga.running.runner import Runner
from hgqga.studies import grid
from hgqga.studies.findings import TOLERANCES, Contest, Findings, hold_contests
from hgqga.studies.statistics import improvement, signed_rank
from hgqga.studies.trial import Trial
from hgqga.studies.tune import tuning_trials
from hgqga.tables import Table

_RIVALS = {
    "hqga": "HQGA, the paper's protocol",
    "hqga_equal": "HQGA, equal budget",
    "random": "random search, equal budget",
    "adaptive": "Adaptive, equal budget",
}
_FORMULA = (
    "Improvement = (rival's mean − HGQGA's mean) / the larger of the two in size, with the sign "
    "turned for a maximised problem. Above zero, HGQGA is better."
)


def compare(
    runner: Runner, bases: Sequence[Trial], axes: Mapping[str, Any], tuning_runs: int
) -> Findings:
    """Tune HGQGA on each problem (unless `tuning_runs` is 0), then set it against its rivals."""
    given = bases[0].settings.algorithm
    start = HGQGA(**{k: v for k, v in given.settings().items() if k != "name"})
    tuning_runs = checks.whole("task.tuning_runs", tuning_runs, 0)
    settings: dict[str, Any] = grid.expand(axes if tuning_runs else {}, start)
    # The winners are not known yet, so the plan is that of the longest setting.
    longest = max(settings.values(), key=lambda setting: (setting.generations, setting.iterations))
    runner.announce([trial for base in bases for trial in _contenders(base, longest).values()])
    winners = [next(iter(settings))] * len(bases)
    if tuning_runs:  # on the simulator, as in the paper
        simulated = [b.changed(runs=tuning_runs, backend=get_backend("numpy")) for b in bases]
        tunings, _ = hold_contests(
            runner, [tuning_trials(b, settings) for b in simulated], "setting"
        )
        winners = [contest.winner for contest in tunings]
    fields = [_contenders(b, settings[winner]) for b, winner in zip(bases, winners, strict=True)]
    contests, rows = hold_contests(runner, fields, "algorithm")
    problems = {
        contest.problem.name: {"setting": winner, **_against_each(contest, field)}
        for contest, winner, field in zip(contests, winners, fields, strict=True)
    }
    overall = {rival: _overall(rival, contests, problems) for rival in _RIVALS}
    tuned = f"the best of {len(settings)} settings over {tuning_runs} runs on other seeds"
    return Findings(
        title="Comparison",
        method=(
            f"{bases[0].settings.runs} runs of each algorithm on each problem. HGQGA has "
            f"{tuned if tuning_runs else 'the given settings'}. Under the paper's protocol, HQGA "
            "has the same settings and one level, and so a fraction of the evaluations. The other "
            "rivals get as many evaluations as HGQGA."
        ),
        rows=rows,
        summary={"formula": _FORMULA, "overall": overall, "problems": problems},
        tables=[_means(problems), _verdicts(overall, len(contests))],
        details=[_improvements(problems), *_precision(contests, problems)],
        contests=contests,
    )


def _contenders(base: Trial, hgqga: HGQGA) -> dict[str, Trial]:
    ours = base.varied("hgqga", algorithm=hgqga)
    budget = ours.settings.budget
    hqga = HQGA(**{k: v for k, v in dataclasses.asdict(hgqga).items() if k != "levels"})
    longer = dataclasses.replace(hqga, iterations=hgqga.generations - 1)
    return {
        "hgqga": ours,
        "hqga": base.varied("hqga", algorithm=hqga),
        "hqga_equal": base.varied("hqga_equal", algorithm=longer),
        "random": base.varied("random", algorithm=RandomSearch(budget)),
        "adaptive": base.varied("adaptive", algorithm=Adaptive(), maxfev=budget),
    }


def _against_each(contest: Contest, field: Mapping[str, Trial]) -> dict[str, Any]:
    described = {
        label: {"evaluations": trial.settings.budget, **contest.describe(label)}
        for label, trial in field.items()
    }
    sign, values = contest.sign, contest.values
    for rival in _RIVALS:
        gain = improvement(sign * contest.mean("hgqga"), sign * contest.mean(rival))
        p_value = signed_rank(sign * values["hgqga"], sign * values[rival])
        described[rival] |= {"improvement_percent": gain, "p_value": p_value}
    return described


def _overall(
    rival: str, contests: Sequence[Contest], problems: Mapping[str, Any]
) -> dict[str, Any]:
    ours, theirs = (
        np.array([c.sign * c.mean(side) for c in contests]) for side in ("hgqga", rival)
    )
    gains = [problem[rival]["improvement_percent"] for problem in problems.values()]
    gains = [gain for gain in gains if gain is not None]
    return {
        "hgqga_wins": int(np.sum(ours < theirs)),
        "mean_improvement_percent": float(np.mean(gains)) if gains else None,
        "median_improvement_percent": float(np.median(gains)) if gains else None,
        "p_value": signed_rank(ours, theirs),
    }


def _percent(value: float | None) -> str | None:
    return None if value is None else f"{value:+.3g}%"


def _means(problems: Mapping[str, Any]) -> Table:
    labels = ["hgqga", *_RIVALS]
    rows = [[name, *(p[label]["mean"] for label in labels)] for name, p in problems.items()]
    return Table("Mean of the best values", ["problem", *labels], rows)


def _verdicts(overall: Mapping[str, Any], problems: int) -> Table:
    rows = [
        [
            _RIVALS[rival],
            f"{verdict['hgqga_wins']} of {problems}",
            _percent(verdict["mean_improvement_percent"]),
            _percent(verdict["median_improvement_percent"]),
            f"{verdict['p_value']:.3g}",
        ]
        for rival, verdict in overall.items()
    ]
    header = ["rival", "HGQGA wins", "mean improvement", "median", "Wilcoxon p"]
    return Table("HGQGA against each rival, over the problems' means", header, rows, _FORMULA)


def _improvements(problems: Mapping[str, Any]) -> Table:
    def against(rival: Mapping[str, Any]) -> str:
        return f"{_percent(rival['improvement_percent']) or '-'} (p = {rival['p_value']:.2g})"

    rows = [[name, p["setting"], *(against(p[r]) for r in _RIVALS)] for name, p in problems.items()]
    title = "HGQGA's improvement on each rival, with Wilcoxon's p over the runs"
    return Table(title, ["problem", "HGQGA's setting", *_RIVALS], rows)


def _precision(contests: Sequence[Contest], problems: Mapping[str, Any]) -> list[Table]:
    known = [problems[c.problem.name] for c in contests if c.problem.optimum is not None]
    if not known:
        return []
    limits = [f"{tolerance:.0e}" for tolerance in TOLERANCES]
    rows = [
        [label, *(f"{np.mean([p[label]['within'][t] for p in known]):.0%}" for t in limits)]
        for label in ["hgqga", *_RIVALS]
    ]
    header = ["algorithm", *(f"within {limit}" for limit in limits)]
    return [Table("Share of runs that end near the optimum", header, rows)]
