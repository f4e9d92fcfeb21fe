"""The robustness study (section 5.4): the same runs without noise and on another backend."""

from collections.abc import Sequence
from typing import Any

from hgqga import checks
from hgqga.backends import Backend
from hgqga.engine.runner import Runner
from hgqga.studies.contest import Findings, hold_contests, run_rows
from hgqga.studies.statistics import holm, wilcoxon_over_runs
from hgqga.studies.trial import Trial, recheck_count, recheck_note
from hgqga.tables import Table


def robustness(
    runner: Runner, bases: Sequence[Trial], noiseless: Backend, alpha: float, rechecks: int | None
) -> Findings:
    """Test, problem by problem, whether the trials' backend changes the results."""
    alpha = checks.real("task.alpha", alpha, 0, 1)
    other = str(bases[0].backend)
    # Both sides share a seed, which pairs their runs as the signed-rank test assumes.
    fields = [
        {
            "noiseless": base.variant("noiseless", seed_key="robustness", backend=noiseless),
            other: base.variant("other", seed_key="robustness"),
        }
        for base in bases
    ]
    times = [recheck_count(rechecks, b.problem, [b.settings.algorithm]) for b in bases]
    runner.announce([trial for field in fields for trial in field.values()])
    contests = hold_contests(runner, fields, times)
    p_values = [wilcoxon_over_runs(*contest.samples.values()).p for contest in contests]
    problems: dict[str, dict[str, Any]] = {}
    lines = []
    for contest, p, corrected in zip(contests, p_values, holm(p_values).tolist(), strict=True):
        name, differs = contest.problem.name, corrected <= alpha
        sides = {"noiseless": contest.describe("noiseless"), "other": contest.describe(other)}
        problems[name] = {**sides, "p_value": p, "p_holm": corrected, "differs": differs}
        means = (each.with_failures(each.mean) for each in contest.samples.values())
        lines.append([name, *means, f"{p:.3g}", f"{corrected:.3g}", "yes" if differs else "no"])
    alike = sum(not problem["differs"] for problem in problems.values())
    header = ["problem", "noiseless", other, "Wilcoxon p", "Holm's p", "differs"]
    note = (
        f"{alike} of {len(problems)} problems have p > {alpha:g} with Holm's correction, and "
        f"{sum(p > alpha for p in p_values)} without it, as the paper counts."
    )
    return Findings(
        title="Robustness",
        method=(
            f"{bases[0].settings.runs} runs of each problem on {noiseless} and on {other}, paired "
            "by seed, under Wilcoxon's signed-rank test. A large p says that these runs show no "
            f"difference, not that there is none.{recheck_note(times)}"
        ),
        rows=run_rows(contests, "backend"),
        summary={"alpha": alpha, "alike": alike, "problems": problems},
        tables=[Table("Mean of the best values", header, lines, note)],
        contests=contests,
        headline={
            "alike": alike,
            "problems": len(problems),
            "least_p": min(problem["p_value"] for problem in problems.values()),
        },
    )
