"""`task=tune`, `task=compare` and `task=robustness`, and the files of every study."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hgqga.backends import Backend
from hgqga.backends.registry import as_backend
from hgqga.cli.conf import Config
from hgqga.cli.errors import Unsuccessful
from hgqga.cli.jobs import files
from hgqga.cli.problem.config import problems
from hgqga.cli.tasks import building
from hgqga.cli.terminal import show
from hgqga.running.runner import Runner
from hgqga.studies import compare as comparison
from hgqga.studies import robustness as robustness_study
from hgqga.studies import tune as tuning
from hgqga.studies.findings import Findings
from hgqga.studies.trial import Trial

_ONE_VARIABLE = [f"f{number}" for number in range(1, 11)]
_SUITE = [*_ONE_VARIABLE, "sphere", "rastrigin", "rosenbrock", "ackley"]


def tune(config: Config, folder: Path, runner: Runner) -> dict[str, Any]:
    """Every setting of the grid on every problem."""
    findings = tuning.tune(runner, _bases(config, folder, _SUITE), config["task"]["grid"])
    return publish(findings, config, folder)


def compare(config: Config, folder: Path, runner: Runner) -> dict[str, Any]:
    """The algorithm against its rivals."""
    task, bases = config["task"], _bases(config, folder, _SUITE)
    findings = comparison.compare(runner, bases, task["grid"], task["tuning_runs"])
    return publish(findings, config, folder)


def robustness(config: Config, folder: Path, runner: Runner) -> dict[str, Any]:
    """The same runs without noise and on the backend."""
    noiseless = as_backend(config["task"]["noiseless"])
    bases = _bases(config, folder, _ONE_VARIABLE, noiseless)
    findings = robustness_study.robustness(runner, bases, noiseless, config["task"]["alpha"])
    return publish(findings, config, folder)


def _bases(config: Config, folder: Path, suite: Sequence[str], *others: Backend) -> list[Trial]:
    chosen = problems(config, suite)
    return building.trials(config, folder, chosen, as_backend(config["backend"]), *others)


def publish(findings: Findings, config: Config, folder: Path) -> dict[str, Any]:
    """Write and show a study's findings. Returns what a sweep's table shows of them."""
    files.write_records(folder / "runs.csv", findings.rows)
    about = {"task": config["task"]["name"], "seed": config["seed"], "method": findings.method}
    provenance = {"settings": config, "versions": files.versions()}
    files.write_json(folder / "summary.json", {**about, **findings.summary, **provenance})
    show(f"{findings.title}, seed {config['seed']}", *findings.tables)
    if config["report"]:
        from hgqga.reports.study import write_study_report  # late: it loads matplotlib

        boxes = [(c.problem.name, c.values, c.winner) for c in findings.contests]
        tables = findings.tables, findings.details
        write_study_report(folder, findings.title, findings.method, boxes, *tables, provenance)
    show(f"\nOutput: {folder}")
    if findings.failure:
        raise Unsuccessful(findings.failure)
    return {"seed": config["seed"], "runs": len(findings.rows), **findings.headline}
