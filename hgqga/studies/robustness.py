"""The robustness study (section 5.4): the same runs without noise and on another backend."""

from collections.abc import Sequence
from typing import Any

from hgqga import checks
from hgqga.backends import Backend
from hgqga.running.runner import Runner
from hgqga.studies.findings import Findings, hold_contests
from hgqga.studies.statistics import signed_rank
from hgqga.studies.trial import Trial
from hgqga.tables import Table


def robustness(
    runner: Runner, bases: Sequence[Trial], noiseless: Backend, alpha: float
) -> Findings:
    """Test, problem by problem, whether the trials' backend changes the results."""
    alpha = checks.real("task.alpha", alpha, 0, 1)
    other = str(bases[0].backend)
    # Both sides share a seed, which pairs their runs as the signed-rank test assumes.
    fields = [
        {
            "noiseless": base.varied("noiseless", seed_key="robustness", backend=noiseless),
            other: base.varied("other", seed_key="robustness"),
        }
        for base in bases
    ]
    runner.announce([trial for field in fields for trial in field.values()])
    contests, rows = hold_contests(runner, fields, "backend")
    problems: dict[str, dict[str, Any]] = {}
    lines = []
    for contest in contests:
        p_value = signed_rank(*(contest.sign * values for values in contest.values.values()))
        sides = {"noiseless": contest.describe("noiseless"), "other": contest.describe(other)}
        problems[contest.problem.name] = {**sides, "p_value": p_value, "differs": p_value <= alpha}
        means = map(contest.mean, contest.values)
        lines.append(
            [contest.problem.name, *means, f"{p_value:.3g}", "yes" if p_value <= alpha else "no"]
        )
    alike = sum(not problem["differs"] for problem in problems.values())
    header = ["problem", "noiseless", other, "Wilcoxon p", "differs"]
    note = f"{alike} of {len(problems)} problems have p > {alpha:g}."
    return Findings(
        title="Robustness",
        method=(
            f"{bases[0].settings.runs} runs of each problem on {noiseless} and on {other}, paired "
            "by seed, under Wilcoxon's signed-rank test. A large p says that these runs show no "
            "difference, not that there is none."
        ),
        rows=rows,
        summary={"alpha": alpha, "alike": alike, "problems": problems},
        tables=[Table("Mean of the best values", header, lines, note)],
        contests=contests,
        headline={
            "alike": alike,
            "problems": len(problems),
            "least_p": min(problem["p_value"] for problem in problems.values()),
        },
    )
