"""The robustness study (section 5.4 of the paper): the same runs with and without noise."""

from collections.abc import Sequence
from typing import Any

from hgqga import checks
from hgqga.backends import Backend
from hgqga.engine.runner import Runner
from hgqga.studies.contest import Findings, all_trials, run_contests, run_rows
from hgqga.studies.statistics import holm, wilcoxon_over_runs
from hgqga.studies.trial import Trial, recheck_count, recheck_note
from hgqga.tables import Table


def run_robustness(
    runner: Runner, bases: Sequence[Trial], noiseless: Backend, alpha: float, rechecks: int | None
) -> Findings:
    """Test whether each problem's results differ between a noisy backend and `noiseless`.

    `bases` describes the runs on the noisy backend, for each problem. `alpha` is the significance
    level. `rechecks` is how often each run's best point is evaluated again, to judge the run by the
    mean.
    """
    alpha = checks.real("task.alpha", alpha, 0, 1)
    other = str(bases[0].backend)
    # Both sides share a seed, which pairs their runs as the signed-rank test assumes.
    trials = [
        {
            "noiseless": base.variant("noiseless", seed_key="robustness", backend=noiseless),
            other: base.variant("other", seed_key="robustness"),
        }
        for base in bases
    ]
    counts = [recheck_count(rechecks, base.problem, [base.settings.algorithm]) for base in bases]
    runner.announce(all_trials(trials))
    contests = run_contests(runner, trials, counts)

    p_values = [wilcoxon_over_runs(*contest.samples.values()).p for contest in contests]
    problems: dict[str, dict[str, Any]] = {}
    rows = []
    for contest, p, corrected in zip(contests, p_values, holm(p_values).tolist(), strict=True):
        name, differs = contest.name, corrected <= alpha
        sides = {"noiseless": contest.describe("noiseless"), "other": contest.describe(other)}
        problems[name] = {**sides, "p_value": p, "p_holm": corrected, "differs": differs}
        means = (sample.with_failures(sample.mean) for sample in contest.samples.values())
        rows.append([name, *means, f"{p:.3g}", f"{corrected:.3g}", "yes" if differs else "no"])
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
            f"difference, not that there is none.{recheck_note(counts)}"
        ),
        rows=run_rows(contests, "backend"),
        summary={"alpha": alpha, "alike": alike, "problems": problems},
        tables=[Table("Mean of the best values", header, rows, note)],
        contests=contests,
        headline={"alike": alike, "problems": len(problems), "least_p": min(p_values)},
    )
