"""`task=tune`, `task=compare` and `task=robustness`, and the files of every study."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hgqga import checks
from hgqga.algorithms.registry import algorithm_names
from hgqga.backends import Backend
from hgqga.cli import algorithms, backends, conf, files
from hgqga.cli.conf import Config
from hgqga.cli.errors import Unsuccessful
from hgqga.cli.problem.config import problems
from hgqga.cli.tasks import building
from hgqga.cli.terminal import show
from hgqga.running import helpers
from hgqga.running.runner import Runner
from hgqga.studies import compare as comparison
from hgqga.studies import robustness as robustness_study
from hgqga.studies import tune as tuning
from hgqga.studies.findings import Findings
from hgqga.studies.grid import Grid
from hgqga.studies.rivals import DERIVED, Contender
from hgqga.studies.trial import Trial

_ONE_VARIABLE = [f"f{number}" for number in range(1, 11)]
_SUITE = [*_ONE_VARIABLE, "sphere", "rastrigin", "rosenbrock", "ackley"]
_QUARTILES = ("lower_quartile", "median", "upper_quartile")


def tune(config: Config, folder: Path, runner: Runner) -> dict[str, Any]:
    """Every setting of the grid on every problem."""
    bases, typed = _bases(config, folder, _SUITE), algorithms.typed(config["algorithm"])
    findings = tuning.tune(runner, bases, _grid(config), typed)
    return publish(findings, config, folder)


def compare(config: Config, folder: Path, runner: Runner) -> dict[str, Any]:
    """The algorithm against its rivals."""
    task, bases = config["task"], _bases(config, folder, _SUITE)
    subject, rivals = _contender(config["algorithm"], "algorithm"), None
    if task.get("rivals") is not None:
        rivals = [_contender(rival, "task.rivals") for rival in conf.as_list(task["rivals"])]
    findings = comparison.compare(
        runner, bases, subject, rivals, _grid(config), task["tuning_runs"]
    )
    return publish(findings, config, folder)


def robustness(config: Config, folder: Path, runner: Runner) -> dict[str, Any]:
    """The same runs without noise and on the backend."""
    noiseless = backends.build(config["task"]["noiseless"])
    bases = _bases(config, folder, _ONE_VARIABLE, noiseless)
    findings = robustness_study.robustness(runner, bases, noiseless, config["task"]["alpha"])
    return publish(findings, config, folder)


def _grid(config: Config) -> Grid:
    axes, paper = config["task"]["grid"] or {}, conf.load("task/grid/paper")
    if not isinstance(axes, dict):
        raise checks.BadType(f"task.grid must map settings to lists, got {checks.shown(axes)}")
    return Grid(axes, [key for key in paper if axes.get(key) == paper[key]])


def _contender(value: object, key: str) -> Contender:
    if isinstance(value, str) and not algorithms.is_class(value):
        value = checks.choice(f"a name in {key}", value, [*algorithm_names(), *DERIVED])
        if value in DERIVED:
            return Contender(value)
    algorithm, node = algorithms.from_value(value, key)
    name = (
        algorithm.name if "class" in node else checks.choice(key, node["name"], algorithm_names())
    )
    return Contender(name, algorithm, pinned=tuple(node), typed=algorithms.typed(node))


def _bases(config: Config, folder: Path, suite: Sequence[str], *others: Backend) -> list[Trial]:
    chosen = problems(config, suite)
    return building.trials(config, folder, chosen, backends.build(config["backend"]), *others)


def publish(findings: Findings, config: Config, folder: Path) -> dict[str, Any]:
    """Write and show a study's findings. Returns what a sweep's table shows of them."""
    files.write_records(folder / "runs.csv", findings.rows)
    head = {"task": config["task"]["name"], "seed": config["seed"], "method": findings.method}
    provenance = {"settings": config, "versions": files.versions()}
    jobs = {key: job for contest in findings.contests for key, job in contest.jobs.items()}
    summary = {**head, **findings.summary, **({"jobs": list(jobs.values())} if jobs else {})}
    files.write_json(folder / "summary.json", {**summary, **provenance})
    if any(contest.curves for contest in findings.contests):
        files.write_records(folder / "convergence.csv", _curve_rows(findings))
    show(f"{findings.title}, seed {config['seed']}", *findings.tables)
    if config["report"]:
        if len(findings.contests) > 1:
            helpers.preload("hgqga.reports.study")
        from hgqga.reports.study import write_study_report  # late: it loads matplotlib

        boxes = [(c.problem.name, c.values, c.winner) for c in findings.contests]
        curves = [
            (c.problem.name, c.curves, c.problem.optimum) for c in findings.contests if c.curves
        ]
        tables = findings.tables, findings.details
        about = findings.title, findings.method
        write_study_report(folder, *about, boxes, *tables, provenance, curves, findings.errors)
    show(f"\nOutput: {folder}")
    if findings.failure:
        raise Unsuccessful(findings.failure)
    return {"seed": config["seed"], "runs": len(findings.rows), **findings.headline}


def _curve_rows(findings: Findings) -> list[dict[str, Any]]:
    return [
        {"problem": contest.problem.name, "algorithm": label, "evaluation": evaluation}
        | dict(zip(_QUARTILES, values, strict=True))
        for contest in findings.contests
        for label, (evaluations, quartiles) in contest.curves.items()
        for evaluation, values in zip(evaluations.tolist(), quartiles.T.tolist(), strict=True)
    ]
