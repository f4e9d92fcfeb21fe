"""What a comparison's runs say, as the plain data of `summary.json`. Its tables read only that."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hgqga.studies import statistics
from hgqga.studies.contest import TOLERANCES, Contest
from hgqga.studies.statistics import ALPHA, BETTER, MIXED, TIE, WORSE, Lead, unequal_budgets
from hgqga.studies.trial import Trial
from hgqga.tables import Table, p_value, with_failures

# What a comparison's runs say, as the plain data of `summary.json`. Its tables read only that.


Summary = Mapping[str, Any]

TOO_FEW = "too few problems"


def summarise(
    contests: Sequence[Contest],
    fields: Sequence[Mapping[str, Trial]],
    settings: Sequence[Mapping[str, str]],
) -> dict[str, Any]:
    """The first contender against each other. `settings` hold each one's label on a problem."""
    ours, *rivals = labels = list(contests[0].samples)
    problems: dict[str, dict[str, Any]] = {}
    for contest, field, chosen in zip(contests, fields, settings, strict=True):
        problems[contest.problem.name] = {"setting": chosen[ours]} | {
            label: {
                "evaluations": field[label].settings.budget,
                "algorithm": field[label].settings.algorithm.settings(),
                **contest.describe(label),
            }
            for label in labels
        }
    _add_duels(contests, problems, ours, rivals)
    leads = statistics.leads([contest.samples for contest in contests])
    summary = {
        "algorithm": ours,
        "alpha": ALPHA,
        "formula": (
            f"Improvement = (rival's mean − {ours}'s mean) / the larger of the two in size, with "
            f"the sign turned for a maximised problem. Above zero, {ours} is better."
        ),
        "overall": _overall(contests, problems, ours, rivals),
        "within": {label: _within(problems, label) for label in labels},
        "problems": problems,
        "winners": {
            contest.problem.name: _winner(contest, lead, problems[contest.problem.name], ours)
            for contest, lead in zip(contests, leads, strict=True)
        },
    }
    if len(labels) > 2 and len(contests) > 1:
        summary["friedman"] = _friedman(contests, labels)
    return summary


def _add_duels(
    contests: Sequence[Contest], problems: Summary, ours: str, rivals: list[str]
) -> None:
    """Each rival's test on each problem. Holm's correction covers them all together."""
    cells = [problems[contest.problem.name][rival] for contest in contests for rival in rivals]
    pairs = [(contest.samples[ours], contest.samples[r]) for contest in contests for r in rivals]
    duels = [statistics.mann_whitney([pair]) for pair in pairs]
    corrected = statistics.holm([duel.p for duel in duels]).tolist()
    for cell, pair, duel, p in zip(cells, pairs, duels, corrected, strict=True):
        cell["improvement_percent"] = statistics.improvement(*pair)
        cell |= {"p_value": duel.p, "p_holm": p, "verdict": duel.verdict(p)}


def _winner(contest: Contest, lead: Lead[str], problem: Summary, ours: str) -> dict[str, Any]:
    """The best mean, if it beats every other. Our own duels count as the table marks them."""

    def is_beaten(other: str) -> bool:
        if lead.best == ours:
            return bool(problem[other]["verdict"] == BETTER)
        return problem[lead.best]["verdict"] == WORSE if other == ours else other not in lead.level

    return {
        "better": "higher" if contest.problem.maximize else "lower",
        "variables": len(contest.problem.bounds),
        "optimum": contest.problem.optimum,
        "rechecks": contest.rechecks,
        "winner": lead.best if all(map(is_beaten, lead.duels)) else None,
    }


def _overall(
    contests: Sequence[Contest], problems: Summary, ours: str, rivals: list[str]
) -> dict[str, dict[str, Any]]:
    """On one problem the test is over its runs, and on several over their means."""
    test = statistics.wilcoxon_over_problems if len(contests) > 1 else statistics.mann_whitney
    pairs = {
        r: [(contest.samples[ours], contest.samples[r]) for contest in contests] for r in rivals
    }
    duels = [test(pairs[rival]) for rival in rivals]
    corrected = statistics.holm([duel.p for duel in duels]).tolist()
    is_in_vain = len(contests) > 1 and len(rivals) * 2 * 0.5 ** len(contests) > ALPHA
    found = {}
    for rival, duel, p in zip(rivals, duels, corrected, strict=True):
        means = np.array([statistics.tied_means(pair) for pair in pairs[rival]]).T
        medians = np.array([statistics.tied_medians(pair) for pair in pairs[rival]]).T
        cells = [problem[rival] for problem in problems.values()]
        gains = [c["improvement_percent"] for c in cells if c["improvement_percent"] is not None]
        verdicts, wins = [cell["verdict"] for cell in cells], int(np.sum(means[0] < means[1]))
        found[rival] = {
            f"{ours}_wins": wins,
            "wins": wins,
            "median_wins": int(np.sum(medians[0] < medians[1])),
            "mean_improvement_percent": float(np.mean(gains)) if gains else None,
            "median_improvement_percent": float(np.median(gains)) if gains else None,
            "p_value": duel.p,
            "p_holm": p,
            "verdict": TOO_FEW if is_in_vain else duel.verdict(p),
            "verdicts": {word: verdicts.count(word) for word in (BETTER, TIE, MIXED, WORSE)},
        }
    return found


def _friedman(contests: Sequence[Contest], labels: list[str]) -> dict[str, Any]:
    test = statistics.friedman([list(contest.samples.values()) for contest in contests])
    return {
        "statistic": test.statistic,
        "p_value": test.p,
        "mean_ranks": dict(zip(labels, test.mean_ranks, strict=True)),
        "p_holm": dict(zip(labels[1:], test.corrected, strict=True)),
        "verdicts": dict(zip(labels[1:], test.verdicts, strict=True)),
    }


def _within(problems: Summary, label: str) -> dict[str, float]:
    """The share of runs near the optimum, over the problems that have a known one."""
    known = [p[label]["within"] for p in problems.values() if "within" in p[label]]
    return {limit: float(np.mean([k[limit] for k in known])) for limit in TOLERANCES if known}


def headline(summary: Summary) -> dict[str, Any]:
    """The subject's results, and on how many problems its mean beats each rival's."""
    ours, (first, *others) = summary["algorithm"], summary["problems"].values()
    found = {} if others else {key: first[ours][key] for key in ("mean", "median")}
    found |= {f"within_{k}": share for k, share in list(summary["within"][ours].items())[:1]}
    return found | {f"beats_{rival}": each["wins"] for rival, each in summary["overall"].items()}


# A comparison's summary as tables, for the terminal, a notebook and the report.


MARKS = {BETTER: "+", TIE: "=", MIXED: "?", WORSE: "−"}


def labels(summary: Summary) -> list[str]:
    """The subject, and then its rivals."""
    return [summary["algorithm"], *summary["overall"]]


def key_to_marks(summary: Summary) -> str:
    """What the marks beside the means say."""
    return (
        f"Beside a rival's mean, + says that {summary['algorithm']} is better, − that it is "
        "worse, = that these runs show no difference, and ? that the ranks and the means disagree "
        f"(Mann-Whitney's test at {summary['alpha']}, with Holm's correction over the whole "
        "table). A winner has the best mean and beats every other."
    )


def rounded(value: float | None, sd: float | None) -> str:
    """A value as far as the second digit of its runs' spread, or nothing if it is not finite.

    >>> [rounded(*pair) for pair in [(5674.04, 230), (230.4, 230.4), (-1.8995993, 1e-5), (8, 0)]]
    ['5674', '230', '-1.899599', '8']
    """
    if value is None or not math.isfinite(value):
        return ""
    if not (value and sd and math.isfinite(sd)):
        return f"{value:.7g}"
    size, spread = (math.floor(math.log10(abs(each))) for each in (value, sd))
    digits = max(2, 2 + size - spread, size + 1 if size < 6 else 0)
    return f"{value:.{min(digits, 7)}g}"


def tables(summary: Summary) -> list[Table]:
    """The results, the budgets and the tests."""
    found = [_means(summary), _medians(summary), _shares(summary), _overall_table(summary)]
    return found + ([_friedman_table(summary)] if "friedman" in summary else [])


def details(summary: Summary) -> list[Table]:
    """Each problem's own figures, for the report alone."""

    def against(rival: Summary) -> str:
        return f"{_percent(rival['improvement_percent']) or '-'} (p = {rival['p_value']:.2g})"

    (ours, *rivals), problems = labels(summary), summary["problems"]
    rows = [
        [name, problem["setting"], *(against(problem[rival]) for rival in rivals)]
        for name, problem in problems.items()
    ]
    title = f"The improvement of {ours} on each rival, with Mann-Whitney's p before any correction"
    found = [Table(title, ["problem", "its setting", *rivals], rows)]
    near = [
        [name, *(f"{problem[label]['within']['1e-04']:.0%}" for label in (ours, *rivals))]
        for name, problem in problems.items()
        if "within" in problem[ours]
    ]
    title = "Share of runs that end within 1e-04 of the optimum"
    return found + [Table(title, ["problem", ours, *rivals], near)] * (len(near) > 1)


def budget_warning(summary: Summary) -> str:
    """Says so if on some problem the contenders could not make the same number of evaluations."""
    return f"{_unequal_budgets(summary)} {_unspent_budget(summary)}".strip()


def _unequal_budgets(summary: Summary) -> str:
    for problem in summary["problems"].values():
        budgets = {label: problem[label]["evaluations"] for label in labels(summary)}
        if words := unequal_budgets(budgets, summary["algorithm"]):
            return words
    return ""


def _unspent_budget(summary: Summary) -> str:
    shares = {
        (name, label): problem[label]["spent"] / problem[label]["evaluations"]
        for name, problem in summary["problems"].items()
        for label in labels(summary)
        if "spent" in problem[label]
    }
    if min(shares.values(), default=1) == 1:
        return ""
    name, label = min(shares, key=shares.__getitem__)
    own = summary["problems"][name][label]
    return (
        "A point that violates a constraint costs nothing, and not every run spent its budget: "
        f"on {name}, {label} made {own['spent']:,.1f} of {own['evaluations']:,} evaluations on "
        "average."
    )


def _means(summary: Summary) -> Table:
    def cell(own: Summary) -> str:
        text = rounded(own["mean"], own["sd"]) or "-"
        if spread := rounded(own["sd"], own["sd"]):
            text += f" ± {spread}"
        mark = f" ({MARKS[own['verdict']]})" if "verdict" in own else ""
        return f"{_with_failures(text, own)}{mark}"

    rows = []
    for name, problem in summary["problems"].items():
        about, cells = summary["winners"][name], (cell(problem[k]) for k in labels(summary))
        rows.append([name, about["better"], about["winner"] or TIE, *cells])
    note = f"{key_to_marks(summary)} {budget_warning(summary)}".strip()
    header = ["problem", "better", "winner", *labels(summary)]
    return Table("Mean ± SD of the best values", header, rows, note)


def _medians(summary: Summary) -> Table:
    rows = [
        [
            name,
            *(_with_failures(problem[k]["median"], problem[k]) for k in labels(summary)),
        ]
        for name, problem in summary["problems"].items()
    ]
    return Table("Median of the best values", ["problem", *labels(summary)], rows)


def _shares(summary: Summary) -> Table:
    """A mean of noisy values is never that near the optimum, so there the shares are left out."""
    is_noisy = any(about["rechecks"] for about in summary["winners"].values())
    limits = [] if is_noisy else list(summary["within"][summary["algorithm"]])
    counts = ["evaluations", "spent"]  # the second only with constraints
    problems = summary["problems"].values()
    counts = [key for key in counts if any(key in own[summary["algorithm"]] for own in problems)]
    rows = [
        [
            label,
            *(_range([own[label][key] for own in problems if key in own[label]]) for key in counts),
            *(f"{within[limit]:.0%}" for limit in limits),
        ]
        for label, within in summary["within"].items()
    ]
    title = "Budget, and share of runs that end near the optimum" if limits else "Budget"
    return Table(title, ["algorithm", *counts, *(f"within {k}" for k in limits)], rows)


def _range(counts: list[float]) -> str:
    return " to ".join(f"{n:,}" for n in sorted({round(min(counts)), round(max(counts))}))


def _overall_table(summary: Summary) -> Table:
    ours, count = summary["algorithm"], len(summary["problems"])
    rows = [
        [
            rival,
            "/".join(str(own["verdicts"][word]) for word in MARKS),
            f"{own['wins']} of {count}",
            f"{own['median_wins']} of {count}",
            _percent(own["mean_improvement_percent"]),
            _percent(own["median_improvement_percent"]),
            f"{own['p_value']:.3g}",
            f"{own['p_holm']:.3g}",
            own["verdict"],
        ]
        for rival, own in summary["overall"].items()
    ]
    test, over = ("Wilcoxon", "the problems' means") if count > 1 else ("Mann-Whitney", "the runs")
    header = ["rival", "/".join(MARKS.values()), "better mean", "better median", "mean improvement"]
    header += ["its median", f"{test} p", "Holm's p", "verdict"]
    note = summary["formula"]
    if rows[0][-1] == TOO_FEW:
        note += f" No result on {count} problems could pass this test, so go by the marks."
    return Table(f"{ours} against each rival, over {over}", header, rows, note)


def _friedman_table(summary: Summary) -> Table:
    test, ours = summary["friedman"], summary["algorithm"]
    rows = [
        [
            label,
            f"{rank:.2f}",
            f"{test['p_holm'][label]:.3g}" if label != ours else None,
            test["verdicts"].get(label),
        ]
        for label, rank in sorted(test["mean_ranks"].items(), key=lambda item: item[1])
    ]
    title = f"Mean ranks, from 1 for the best mean. Friedman's test: {p_value(test['p_value'])}"
    return Table(title, ["algorithm", "mean rank", "Holm's p", f"verdict on {ours}"], rows)


def _with_failures(figure: object, own: Summary) -> object:
    return with_failures(figure, own["failed"], own.get("infeasible", 0))


def _percent(value: float | None) -> str | None:
    return None if value is None else f"{value:+.3g}%"
