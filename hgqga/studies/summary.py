"""A comparison's results: the plain data of `summary.json`, and the tables that are made from it.

The *subject* is the compared algorithm. An *entry* is the part of the summary that describes one
contender on one problem, `summary["problems"][problem][label]`.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hgqga.studies import statistics
from hgqga.studies.contest import (
    TOLERANCES,
    Lead,
    StudyContest,
    Trials,
    find_leads,
    unequal_budgets_warning,
)
from hgqga.studies.statistics import ALPHA, BETTER, MIXED, TIE, WORSE
from hgqga.tables import Table, p_value, with_failures

Summary = Mapping[str, Any]  # the summary, or a part of it

MARKS = {BETTER: "+", TIE: "=", MIXED: "?", WORSE: "−"}  # the sign of each verdict in a table
_TOO_FEW_PROBLEMS = "too few problems"


# The summary


def summarise(
    contests: Sequence[StudyContest],
    trials: Sequence[Trials],
    setting_labels: Sequence[Mapping[str, str]],
) -> dict[str, Any]:
    """Test the first algorithm against each other one, and return the results as plain data.

    Each argument has an item for each problem. `setting_labels` name each algorithm's setting.
    """
    labels = list(contests[0].samples)
    subject, *rivals = labels
    problems: dict[str, dict[str, Any]] = {}
    for contest, trial_of, setting_of in zip(contests, trials, setting_labels, strict=True):
        problems[contest.name] = {"setting": setting_of[subject]} | {
            label: {
                "evaluations": trial_of[label].settings.budget,
                "algorithm": trial_of[label].settings.algorithm.settings(),
                **contest.describe(label),
            }
            for label in labels
        }
    _add_tests(contests, problems, subject, rivals)
    leads = find_leads(contests)
    summary = {
        "algorithm": subject,
        "alpha": ALPHA,
        "formula": (
            f"Improvement = (rival's mean − {subject}'s mean) / the larger of the two in size, "
            f"with the sign turned for a maximised problem. Above zero, {subject} is better."
        ),
        "overall": _overall(contests, problems, subject, rivals),
        "within": {label: _success_shares(problems, label) for label in labels},
        "problems": problems,
        "winners": {
            contest.name: _winner(contest, leads[contest], problems[contest.name], subject)
            for contest in contests
        },
    }
    if len(labels) > 2 and len(contests) > 1:
        summary["friedman"] = _friedman(contests, labels)
    return summary


def _add_tests(
    contests: Sequence[StudyContest], problems: Summary, subject: str, rivals: list[str]
) -> None:
    """Test the algorithm `subject` against each rival, and add the results to `problems`.

    `problems` is changed in place. One Holm correction covers all the tests.
    """
    entries = [problems[contest.name][rival] for contest in contests for rival in rivals]
    pairs = [(c.samples[subject], c.samples[rival]) for c in contests for rival in rivals]
    tests = [statistics.mann_whitney([pair]) for pair in pairs]
    corrected = statistics.holm([test.p for test in tests]).tolist()
    for entry, pair, test, p in zip(entries, pairs, tests, corrected, strict=True):
        entry["improvement_percent"] = statistics.improvement(*pair)
        entry |= {"p_value": test.p, "p_holm": p, "verdict": test.verdict(p)}


def _winner(contest: StudyContest, lead: Lead, entries: Summary, subject: str) -> dict[str, Any]:
    """Return a problem's entry under "winners" in a comparison's summary.

    It says whether lower or higher is better, and has the number of variables, the optimum and the
    winner. The winner is None unless one algorithm beats every other. Tests of `subject`, the
    algorithm under study, are taken from `entries`, so that they agree with the printed table.
    """

    def is_beaten(other: str) -> bool:
        if lead.best == subject:
            return bool(entries[other]["verdict"] == BETTER)
        if other == subject:
            return bool(entries[lead.best]["verdict"] == WORSE)
        return other not in lead.unbeaten

    return {
        "better": "higher" if contest.problem.maximize else "lower",
        "variables": len(contest.problem.bounds),
        "optimum": contest.problem.optimum,
        "rechecks": contest.rechecks,
        "winner": lead.best if all(map(is_beaten, lead.tests)) else None,
    }


def _overall(
    contests: Sequence[StudyContest], problems: Summary, subject: str, rivals: list[str]
) -> dict[str, dict[str, Any]]:
    """Return the wins, improvements and test of the algorithm `subject` against each rival.

    The test is on the problems' means or, if there is only one problem, on its runs.
    """
    apply_test = statistics.wilcoxon_over_problems if len(contests) > 1 else statistics.mann_whitney
    pairs = {r: [(c.samples[subject], c.samples[r]) for c in contests] for r in rivals}
    tests = [apply_test(pairs[rival]) for rival in rivals]
    corrected = statistics.holm([test.p for test in tests]).tolist()
    # Even a win on every problem gives Wilcoxon's test no smaller corrected p-value than this.
    smallest_p = len(rivals) * 2 * 0.5 ** len(contests)
    has_too_few_problems = len(contests) > 1 and smallest_p > ALPHA
    records = {}
    for rival, test, p in zip(rivals, tests, corrected, strict=True):
        means = np.array([statistics.tied_means(pair) for pair in pairs[rival]]).T
        medians = np.array([statistics.tied_medians(pair) for pair in pairs[rival]]).T
        entries = [problem[rival] for problem in problems.values()]
        gains = [e["improvement_percent"] for e in entries if e["improvement_percent"] is not None]
        verdicts = [entry["verdict"] for entry in entries]
        wins = int(np.sum(means[0] < means[1]))
        records[rival] = {
            f"{subject}_wins": wins,
            "wins": wins,
            "median_wins": int(np.sum(medians[0] < medians[1])),
            "mean_improvement_percent": float(np.mean(gains)) if gains else None,
            "median_improvement_percent": float(np.median(gains)) if gains else None,
            "p_value": test.p,
            "p_holm": p,
            "verdict": _TOO_FEW_PROBLEMS if has_too_few_problems else test.verdict(p),
            "verdicts": {verdict: verdicts.count(verdict) for verdict in MARKS},
        }
    return records


def _friedman(contests: Sequence[StudyContest], labels: list[str]) -> dict[str, Any]:
    test = statistics.friedman([list(contest.samples.values()) for contest in contests])
    return {
        "statistic": test.statistic,
        "p_value": test.p,
        "mean_ranks": dict(zip(labels, test.mean_ranks, strict=True)),
        "p_holm": dict(zip(labels[1:], test.corrected, strict=True)),
        "verdicts": dict(zip(labels[1:], test.verdicts, strict=True)),
    }


def _success_shares(problems: Summary, label: str) -> dict[str, float]:
    """Return the share of an algorithm's runs within 1e-04, and within 1e-06, of the optimum.

    Those two numbers, as text, are the keys. The shares are averaged over the problems whose
    optimum is known.
    """
    shares = [p[label]["within"] for p in problems.values() if "within" in p[label]]
    if not shares:
        return {}
    return {name: float(np.mean([share[name] for share in shares])) for name in TOLERANCES}


def headline(summary: Summary) -> dict[str, Any]:
    """Return the few numbers by which a sweep's table shows a comparison, by column name.

    On one problem, they include the studied algorithm's `mean` and `median`. With known optima,
    they include its share of successful runs. `beats_RIVAL` counts the problems on which its mean
    is better.
    """
    subject, results = summary["algorithm"], {}
    first, *other_problems = summary["problems"].values()
    if not other_problems:
        results = {key: first[subject][key] for key in ("mean", "median")}
    if shares := summary["within"][subject]:
        loosest = next(iter(shares))
        results[f"within_{loosest}"] = shares[loosest]
    for rival, record in summary["overall"].items():
        results[f"beats_{rival}"] = record["wins"]
    return results


# Text that the tables share with table.tex


def contender_labels(summary: Summary) -> list[str]:
    """Return the label of the algorithm under study, followed by those of its rivals."""
    return [summary["algorithm"], *summary["overall"]]


def key_to_marks(summary: Summary) -> str:
    """Return the sentences that explain the marks +, =, ? and − beside the rivals' means."""
    return (
        f"Beside a rival's mean, + says that {summary['algorithm']} is better, − that it is "
        "worse, = that these runs show no difference, and ? that the ranks and the means disagree "
        f"(Mann-Whitney's test at {summary['alpha']}, with Holm's correction over the whole "
        "table). A winner has the best mean and beats every other."
    )


def format_to_spread(value: float | None, sd: float | None) -> str:
    """Format a value with the digits that its standard deviation `sd` justifies.

    That is down to the second digit of `sd`, but whole digits are not rounded away. Without an `sd`
    it has seven digits. A value that is not finite gives "".

    >>> pairs = (5674.04, 230), (230.4, 230.4), (-1.8995993, 1e-5), (8, 0)
    >>> [format_to_spread(*pair) for pair in pairs]
    ['5674', '230', '-1.899599', '8']
    """
    if value is None or not math.isfinite(value):
        return ""
    if not (value and sd and math.isfinite(sd)):
        return f"{value:.7g}"
    exponent, sd_exponent = (math.floor(math.log10(abs(number))) for number in (value, sd))
    digits = max(2, 2 + exponent - sd_exponent, exponent + 1 if exponent < 6 else 0)
    return f"{value:.{min(digits, 7)}g}"


def budget_warning(summary: Summary) -> str:
    """Return a warning if the algorithms had unequal budgets or left some unspent, or else ""."""
    labels = contender_labels(summary)
    unequal = unequal_budgets_warning(
        (summary["algorithm"], {label: problem[label]["evaluations"] for label in labels})
        for problem in summary["problems"].values()
    )
    return f"{unequal} {_unspent_budget_warning(summary)}".strip()


def _unspent_budget_warning(summary: Summary) -> str:
    shares_spent = {
        (name, label): problem[label]["spent"] / problem[label]["evaluations"]
        for name, problem in summary["problems"].items()
        for label in contender_labels(summary)
        if "spent" in problem[label]
    }
    if min(shares_spent.values(), default=1) == 1:
        return ""
    name, label = min(shares_spent, key=shares_spent.__getitem__)
    entry = summary["problems"][name][label]
    return (
        "A point that violates a constraint costs nothing, and not every run spent its budget: "
        f"on {name}, {label} made {entry['spent']:,.1f} of {entry['evaluations']:,} evaluations on "
        "average."
    )


# The tables


def main_tables(summary: Summary) -> list[Table]:
    """Return the tables of means, medians, budgets and tests, for the terminal and the report."""
    tables = [
        _means_table(summary),
        _medians_table(summary),
        _budgets_table(summary),
        _overall_table(summary),
    ]
    if "friedman" in summary:
        tables.append(_friedman_table(summary))
    return tables


def detail_tables(summary: Summary) -> list[Table]:
    """Return the tables of improvements and success rates that only the HTML report shows."""

    def improvement(entry: Summary) -> str:
        return f"{_percent(entry['improvement_percent']) or '-'} (p = {entry['p_value']:.2g})"

    subject, *rivals = contender_labels(summary)
    problems = summary["problems"]
    rows = [
        [name, problem["setting"], *(improvement(problem[rival]) for rival in rivals)]
        for name, problem in problems.items()
    ]
    title = (
        f"The improvement of {subject} on each rival, with Mann-Whitney's p before any correction"
    )
    tables = [Table(title, ["problem", "its setting", *rivals], rows)]
    rows = [
        [name, *(f"{problem[label]['within']['1e-04']:.0%}" for label in (subject, *rivals))]
        for name, problem in problems.items()
        if "within" in problem[subject]
    ]
    if len(rows) > 1:
        title = "Share of runs that end within 1e-04 of the optimum"
        tables.append(Table(title, ["problem", subject, *rivals], rows))
    return tables


def _means_table(summary: Summary) -> Table:
    def cell(entry: Summary) -> str:
        text = format_to_spread(entry["mean"], entry["sd"]) or "-"
        if spread := format_to_spread(entry["sd"], entry["sd"]):
            text += f" ± {spread}"
        mark = f" ({MARKS[entry['verdict']]})" if "verdict" in entry else ""
        return f"{_with_failures(text, entry)}{mark}"

    labels, rows = contender_labels(summary), []
    for name, problem in summary["problems"].items():
        outcome = summary["winners"][name]
        cells = (cell(problem[label]) for label in labels)
        rows.append([name, outcome["better"], outcome["winner"] or TIE, *cells])
    note = f"{key_to_marks(summary)} {budget_warning(summary)}".strip()
    header = ["problem", "better", "winner", *labels]
    return Table("Mean ± SD of the best values", header, rows, note)


def _medians_table(summary: Summary) -> Table:
    labels = contender_labels(summary)
    rows = [
        [name, *(_with_failures(problem[label]["median"], problem[label]) for label in labels)]
        for name, problem in summary["problems"].items()
    ]
    return Table("Median of the best values", ["problem", *labels], rows)


def _budgets_table(summary: Summary) -> Table:
    """Tabulate each algorithm's evaluations, and its share of runs that end near the optimum."""
    subject, problems = summary["algorithm"], summary["problems"].values()
    # A mean of noisy values is never that near the optimum, so under noise the shares are left out.
    is_noisy = any(outcome["rechecks"] for outcome in summary["winners"].values())
    tolerances = [] if is_noisy else list(summary["within"][subject])
    count_keys = ["evaluations"]
    if any("spent" in problem[subject] for problem in problems):  # only with constraints
        count_keys.append("spent")
    rows = []
    for label, shares in summary["within"].items():
        entries = [problem[label] for problem in problems]
        counts = (_range([entry[key] for entry in entries if key in entry]) for key in count_keys)
        rows.append([label, *counts, *(f"{shares[name]:.0%}" for name in tolerances)])
    title = "Budget, and share of runs that end near the optimum" if tolerances else "Budget"
    header = ["algorithm", *count_keys, *(f"within {name}" for name in tolerances)]
    return Table(title, header, rows)


def _overall_table(summary: Summary) -> Table:
    subject, count = summary["algorithm"], len(summary["problems"])
    rows = [
        [
            rival,
            "/".join(str(record["verdicts"][verdict]) for verdict in MARKS),
            f"{record['wins']} of {count}",
            f"{record['median_wins']} of {count}",
            _percent(record["mean_improvement_percent"]),
            _percent(record["median_improvement_percent"]),
            f"{record['p_value']:.3g}",
            f"{record['p_holm']:.3g}",
            record["verdict"],
        ]
        for rival, record in summary["overall"].items()
    ]
    test, over = ("Wilcoxon", "the problems' means") if count > 1 else ("Mann-Whitney", "the runs")
    header = ["rival", "/".join(MARKS.values()), "better mean", "better median", "mean improvement"]
    header += ["its median", f"{test} p", "Holm's p", "verdict"]
    note = summary["formula"]
    if rows[0][-1] == _TOO_FEW_PROBLEMS:
        note += f" No result on {count} problems could pass this test, so go by the marks."
    return Table(f"{subject} against each rival, over {over}", header, rows, note)


def _friedman_table(summary: Summary) -> Table:
    test, subject = summary["friedman"], summary["algorithm"]
    rows = [
        [
            label,
            f"{rank:.2f}",
            f"{test['p_holm'][label]:.3g}" if label != subject else None,
            test["verdicts"].get(label),
        ]
        for label, rank in sorted(test["mean_ranks"].items(), key=lambda item: item[1])
    ]
    title = f"Mean ranks, from 1 for the best mean. Friedman's test: {p_value(test['p_value'])}"
    return Table(title, ["algorithm", "mean rank", "Holm's p", f"verdict on {subject}"], rows)


def _range(counts: list[float]) -> str:
    """Format counts as "smallest to largest", or as one number if those round to the same."""
    return " to ".join(f"{n:,}" for n in sorted({round(min(counts)), round(max(counts))}))


def _with_failures(cell: object, entry: Summary) -> object:
    return with_failures(cell, entry["failed"], entry.get("infeasible", 0))


def _percent(value: float | None) -> str | None:
    return None if value is None else f"{value:+.3g}%"
