"""`compare` and `tune`: the command's studies, from Python."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from hgqga import checks, files, parallel, seeds
from hgqga.algorithms import Algorithm, fields
from hgqga.algorithms.registry import as_algorithm, get_algorithm
from hgqga.api.minimize import build_runner, pick
from hgqga.backends import Backend
from hgqga.backends.registry import as_backend
from hgqga.call import SETTING_KEYWORDS, Settings
from hgqga.evaluation import EvaluationOptions
from hgqga.problems.catalogue import as_problems
from hgqga.studies import compare as comparison
from hgqga.studies import compare as rivalry
from hgqga.studies import tune as tuning
from hgqga.studies.compare import Contender
from hgqga.studies.contest import Findings
from hgqga.studies.trial import Trial
from hgqga.studies.tune import PAPER, Grid, unusual

# A finished study: its summary, its tables, and the files that it is saved as.


_QUARTILES = ("lower_quartile", "median", "upper_quartile")


class Study:
    """`summary` holds what `summary.json` does. Printed, or in a notebook, it shows its tables."""

    def __init__(self, findings: Findings, settings: Mapping[str, Any]) -> None:
        self._findings = findings
        self._provenance = {"settings": settings, "versions": files.versions()}
        answers = [own for contest in findings.contests for own in contest.answers.values()]
        jobs = {job["id"]: job for own in answers for job in own.jobs}
        self.summary: dict[str, Any] = {
            "task": settings["task"]["name"],
            "seed": settings["seed"],
            "method": findings.method,
            **findings.summary,
            **({"jobs": list(jobs.values())} if jobs else {}),
            **self._provenance,
        }
        self.heading = f"{findings.title}, seed {settings['seed']}"

    def save(self, folder: str | os.PathLike[str], report: bool = True) -> Path:
        """Write the files that the command writes, with `report.html` and its figures or not."""
        findings, path = self._findings, checks.path("folder", folder)
        path.mkdir(parents=True, exist_ok=True)
        files.write_records(path / "runs.csv", findings.rows)
        files.write_json(path / "summary.json", self.summary)
        for name, rows in ("convergence", self._curve_rows()), ("ecdf", self._ecdf_rows()):
            if rows:
                files.write_records(path / f"{name}.csv", rows)
        if findings.latex:
            (path / "table.tex").write_text(findings.latex, encoding="ascii")
        if report:
            self.write_report(path)
        return path

    def write_report(self, folder: Path) -> None:
        """The slow part of `save`."""
        if len(self._findings.contests) > 1:
            parallel.preload("hgqga.reports.study")
        from hgqga.reports.study import write_study_report  # late: it loads matplotlib

        write_study_report(folder, self._findings, self._provenance)

    def _curve_rows(self) -> list[dict[str, Any]]:
        return [
            {"problem": contest.problem.name, "algorithm": label, "evaluation": evaluation}
            | dict(zip(_QUARTILES, values, strict=True))
            for contest in self._findings.contests
            for label, (evaluations, quartiles) in contest.curves.items()
            for evaluation, values in zip(evaluations.tolist(), quartiles.T.tolist(), strict=True)
        ]

    def _ecdf_rows(self) -> list[dict[str, Any]]:
        return [
            {"algorithm": label, "evaluation": evaluation, "share": share}
            for label, (evaluations, shares) in self._findings.ecdf.items()
            for evaluation, share in zip(evaluations.tolist(), shares.tolist(), strict=True)
        ]

    def __repr__(self) -> str:
        return "\n\n".join(map(str, [self.heading, *self._findings.tables]))

    def _repr_html_(self) -> str:
        from hgqga.reports.page import fragment  # late, as above

        return fragment(self.heading, self._findings.method, self._findings.tables)


# `compare` and `tune`: the command's studies, from Python.


class StudyOptions(EvaluationOptions, total=False):
    """`rechecks` is the command's `task.rechecks`. `minimize` describes the others."""

    seed: int | None
    maxfev: int | None
    rechecks: int | None
    backend: str | Backend
    bank: bool
    cache: bool
    target: float | None
    x0: ArrayLike | None
    prior: Any
    progress: bool


def compare(
    algorithm: str | Algorithm = "hgqga",
    rivals: Any = None,
    problems: Any = None,
    *,
    runs: int = 25,
    tuning_runs: int = 15,
    grid: Mapping[str, Any] | None = None,
    **options: Unpack[StudyOptions],
) -> Study:
    """An algorithm against its rivals at an equal budget, as `task=compare` does it.

    >>> study = compare("qea", ["random"], ["knapsack"], maxfev=500, seed=1)
    >>> study.summary["winners"]["knapsack"]["winner"]
    'qea'

    Args:
        algorithm: a name, or an instance.
        rivals: names, instances, or mappings such as `{"name": "hgqga", "mu": 0.1}`. Tuning keeps
            the settings in a mapping, and those of an instance that are not its defaults.
        problems: names, suites, results of `get_problem`, `(function, bounds)` pairs, or mappings
            with `function`, `bounds` and more, such as `constraints` and `limits`.
        runs: of each algorithm on each problem.
        tuning_runs: of each setting of the grid. With 0, nothing is tuned.
        grid: as in `tune`.
    """
    bases, listed = _bases(algorithm, problems, runs, options), rivals
    if isinstance(rivals, str | Algorithm | Mapping):
        listed = [rivals]
    others = None if listed is None else [_contender(rival) for rival in listed]
    subject, axes = _contender(bases[0].settings.algorithm), _grid(grid)
    with build_runner(options) as runner:
        findings = comparison.compare(
            runner, bases, subject, others, axes, tuning_runs, options.get("rechecks")
        )
    return Study(findings, _settings(bases, options, axes, name="compare", tuning_runs=tuning_runs))


def tune(
    algorithm: str | Algorithm = "hgqga",
    grid: Mapping[str, Any] | None = None,
    problems: Any = None,
    *,
    runs: int = 15,
    **options: Unpack[StudyOptions],
) -> Study:
    """Every setting of a grid on every problem, as `task=tune` does it.

    `grid` holds the values of each setting that is to vary. By default it is the paper's, which
    varies only HGQGA and its subclasses. The other arguments are those of `compare`.
    """
    bases, axes = _bases(algorithm, problems, runs, options), _grid(grid)
    name = bases[0].settings.algorithm.name
    with build_runner(options) as runner:
        findings = tuning.tune(runner, bases, axes, name, options.get("rechecks"))
    return Study(findings, _settings(bases, options, axes, name="tune"))


def _bases(algorithm: object, problems: Any, runs: int, options: Mapping[str, Any]) -> list[Trial]:
    for key in sorted({"constraints", "limits"} & set(options)):
        raise checks.BadType(
            f"{key} belong to a problem, as in "
            f"problems={{'function': f, 'bounds': [(0, 1)], {key!r}: ...}}"
        )
    checks.keywords("a keyword", options, StudyOptions.__annotations__)
    chosen = pick(options, SETTING_KEYWORDS)
    if chosen.get("seed") is None:
        chosen["seed"] = seeds.fresh()
    subject, backend = as_algorithm(algorithm), as_backend(options.get("backend", "numpy"))
    trials = []
    for problem in as_problems(problems):
        settings = Settings(problem, subject, runs, **chosen)
        trials.append(Trial(settings, backend, key=problem.name))
    return trials


def _contender(given: object) -> Contender:
    if isinstance(given, str):
        return rivalry.named(given, "rivals")
    if isinstance(given, Mapping) and "name" in given:
        algorithm, pinned = get_algorithm(**given), tuple(given)
    else:
        algorithm = as_algorithm(given)
        pinned = ("name", *unusual(algorithm))
    return Contender(algorithm.name, algorithm, pinned, algorithm.name)


def _grid(given: Mapping[str, Any] | None) -> Grid:
    if given is None:
        return Grid(PAPER, published=PAPER)
    if not isinstance(given, Mapping):
        raise checks.BadType(f"grid must map settings to lists, got {checks.quote(given)}")
    return Grid({key: _as_list(values) for key, values in given.items()})


def _as_list(values: Any) -> Any:
    if isinstance(values, np.ndarray):
        return values.tolist()
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else values


def _settings(
    bases: list[Trial], options: Mapping[str, Any], grid: Grid, **task: Any
) -> dict[str, Any]:
    """What the study was given, in the shape of the command's configuration."""
    settings, problems = bases[0].settings.describe(), [base.problem.name for base in bases]
    task |= {"problems": problems, "grid": grid.axes, "rechecks": options.get("rechecks")}
    shared = pick(settings, ("runs", *SETTING_KEYWORDS, "algorithm"))
    return dict(fields.plain({**shared, "backend": bases[0].backend.settings(), "task": task}))
