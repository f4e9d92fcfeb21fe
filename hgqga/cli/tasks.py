"""Starts the task that a configuration names."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from hgqga import checks
from hgqga.backends import Backend, get_backend
from hgqga.backends.registry import as_backend
from hgqga.cli import building, files
from hgqga.cli.building import Config
from hgqga.cli.draw import draw
from hgqga.cli.errors import Unsuccessful
from hgqga.cli.optimize import optimize
from hgqga.cli.terminal import show
from hgqga.studies.bench import Bench, Trial
from hgqga.studies.compare import compare
from hgqga.studies.findings import Findings
from hgqga.studies.robustness import robustness
from hgqga.studies.tune import tune

_ONE_VARIABLE = [f"f{number}" for number in range(1, 11)]
_SUITE = [*_ONE_VARIABLE, "sphere", "rastrigin", "rosenbrock", "ackley"]


def run(config: Config, folder: Path, bench: Bench) -> dict[str, Any]:
    """Do the task and write its files. Returns what a sweep's table shows of it."""
    name = checks.choice("task", config["task"]["name"], ["optimize", "draw", *_STUDIES])
    if name in _STUDIES:
        return _publish(_STUDIES[name](config, folder, bench), config, folder)
    problem = building.problem(config["problem"])
    trial = building.trial(config, problem, as_backend(config["backend"]))
    if name == "draw":
        _journal_if_costly(bench, folder, [trial])
        return draw(bench, trial, config, folder)
    bench.folder = folder
    return optimize(bench, trial, config, folder)


def _journal_if_costly(
    bench: Bench, folder: Path, trials: Sequence[Trial], others: Sequence[Backend] = ()
) -> None:
    """Our own functions on a noiseless simulator are quicker to run again than to journal."""
    backends = [*(trial.backend for trial in trials), *others]
    if any(b.paid or b.noisy for b in backends) or not all(t.problem.built_in for t in trials):
        bench.folder = folder


def _bases(
    config: Config, folder: Path, bench: Bench, suite: Sequence[str], *others: Backend
) -> list[Trial]:
    problems, backend = building.problems(config, suite), as_backend(config["backend"])
    trials = [building.trial(config, problem, backend, problem.name) for problem in problems]
    _journal_if_costly(bench, folder, trials, others)
    return trials


def _tune(config: Config, folder: Path, bench: Bench) -> Findings:
    return tune(bench, _bases(config, folder, bench, _SUITE), config["task"]["grid"])


def _compare(config: Config, folder: Path, bench: Bench) -> Findings:
    task = config["task"]
    return compare(bench, _bases(config, folder, bench, _SUITE), task["grid"], task["tuning_runs"])


def _robustness(config: Config, folder: Path, bench: Bench) -> Findings:
    noiseless = as_backend(config["task"]["noiseless"])
    bases = _bases(config, folder, bench, _ONE_VARIABLE, noiseless)
    return robustness(bench, bases, noiseless, config["task"]["alpha"])


def _validate(config: Config, folder: Path, bench: Bench) -> Findings:
    from hgqga.studies.validate import noiseless_backends, validate  # late: it loads scipy.stats

    task = config["task"]
    chosen = building.as_list(task["backends"]) + building.as_list(config.get("backend"))
    backends = [as_backend(spec) for spec in chosen] or noiseless_backends()
    problem = building.problem(config["problem"])
    base = building.trial(config, problem, get_backend("numpy"), problem.name)
    _journal_if_costly(bench, folder, [base], backends)
    return validate(bench, base, backends, task["shots"], task["alpha"], task["max_flip_rate"])


_STUDIES: dict[str, Callable[[Config, Path, Bench], Findings]] = {
    "tune": _tune,
    "compare": _compare,
    "robustness": _robustness,
    "validate": _validate,
}


def _publish(findings: Findings, config: Config, folder: Path) -> dict[str, Any]:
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
    return {"seed": config["seed"], "runs": len(findings.rows)}
